"""Tasks with no optimum, and input that is refused."""

import numpy as np
import pytest
from known import BIT, free_energy_control, problem
from scipy import stats

import kantoropt as ko

pytestmark = pytest.mark.filterwarnings("error")
NORMAL = ko.Gaussian(0, std=1)
PLANE = ko.Gaussian([0, 0], std=1)
UNIT = {"domain": ko.Domain(x=(0, 1))}


@pytest.mark.parametrize(
    ("task", "named", "innocent"),
    [
        (
            problem(NORMAL, ko.KL(BIT) <= 0.1, ko.Mean() == 3, ko.Probability("x > 9") <= 0.9),
            ["KL", "mean"],
            "probab",
        ),
        (problem(NORMAL, ko.Mean() >= 1, ko.Mean() <= 0), ["at least 1", "at most 0"], "variance"),
        (problem(NORMAL, ko.Variance() >= 2, ko.Variance() <= 1), ["at least 2", "at most 1"], "mean"),
        (problem(NORMAL, ko.KL(BIT) >= 2, ko.KL(BIT) <= 1), ["at least 2", "at most 1"], "ripple"),
        (
            problem(NORMAL, ko.Mean() == 1, ko.Mean() == 2, cost=ko.Work("abs(x)")),
            ["equals 1", "equals 2"],
            "walls",
        ),
        (problem(NORMAL, ko.Variance() <= -1), ["negative"], "clash"),
        (problem(NORMAL, ko.KL(BIT) <= -0.1), ["KL"], "clash"),
        (problem(NORMAL, ko.Expectation("cos(x)") >= 1.01), ["cos(x)"], "clash"),
        (problem(NORMAL, ko.Probability("x > 0") == 0, ko.Mean() == 1), ["probability", "mean"], "walls"),
        (problem(ko.Density("1"), ko.Variance() >= 0.3, **UNIT), ["variance", "walls"], "clash"),
        (problem(ko.Density("1"), ko.Entropy() >= 0.1, **UNIT), ["entropy", "walls"], "clash"),
        (problem(NORMAL, ko.Distribution() == BIT, ko.Mean() == 1), ["fixed", "mean"], "walls"),
    ],
)
def test_an_infeasible_task_names_what_clashes(task, named, innocent):
    with pytest.raises(ko.Infeasible) as refusal:
        ko.solve(task)
    assert all(word in str(refusal.value) for word in named) and innocent not in str(refusal.value)


@pytest.mark.parametrize(
    ("task", "way_out"),
    [
        (problem(NORMAL, ko.KL(NORMAL) >= 1), "final_family"),
        (problem(BIT, ko.KL(BIT) == 1), "final_family"),
        (problem(NORMAL, ko.Entropy() <= 0), "ripples"),
        (problem(NORMAL, ko.Entropy() <= -3, cost=ko.Work("x^2/2")), "ripples"),
        (problem(NORMAL, ko.FreeEnergy("x^4") >= 5), "ripples"),
        (problem(PLANE, ko.MutualInformation(["x", "y"]) >= 0.5), "Correlation"),
        (problem(NORMAL, ko.Expectation("x^4") >= 10), "walls"),
        (problem(NORMAL, ko.Expectation("exp(x)") == 5), "walls"),
        (problem(NORMAL, ko.Expectation("x^4") >= 10, cost=ko.Work("x^2/2")), "walls"),
        (problem(PLANE, ko.Expectation("(x*y)^2") >= 10), "walls"),
    ],
)
def test_an_ill_posed_task_says_what_to_ask_instead(task, way_out):
    with pytest.raises(ko.IllPosed, match=way_out):
        ko.solve(task)


@pytest.mark.parametrize(
    "options",
    [{"domain": ko.Domain(x=(-6, 6))}, {"cost": ko.Work("x^4/10")}, {"also": ko.Expectation("x^6") <= 100}],
)
def test_whatever_confines_the_tails_makes_a_high_moment_well_posed(options):
    also = [options.pop("also")] if "also" in options else []
    solution = ko.solve(problem(NORMAL, ko.Expectation("x^4") >= 10, *also, **options))
    assert solution.status == "optimal" and solution.constraints[0].achieved == pytest.approx(10)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: problem(NORMAL, ko.Mean() < 1), "write <= or >="),
        (lambda: problem(ko.solve(problem(NORMAL, ko.Probability("x > 0") <= 0)).final), "point mass"),
        (lambda: problem(ko.Boltzmann("-x^2")), "initial does not confine"),
        (lambda: problem(ko.Boltzmann("x^3")), "initial does not confine"),
        (lambda: problem(ko.Density("1")), "initial does not confine"),
        (lambda: problem(stats.cauchy()), "no finite norm and variance"),
        (lambda: problem(NORMAL, cost=ko.Work("-x^4")), "work has no lower limit"),
        (lambda: problem(ko.Density("1 - x^2")), "negative"),
        (lambda: problem(ko.Density("-1"), **UNIT), "negative"),
        (lambda: problem(ko.Density("1/x"), **UNIT), "normalised|confine"),
        (lambda: problem(NORMAL, ko.Expectation("log(x)") <= 0), "expectation.of is undefined"),
        (lambda: problem(NORMAL, ko.KL(ko.Density("sin(x)*exp(-x^2)")) <= 1), "kl.reference is negative"),
        (lambda: problem(NORMAL, ko.Probability(np.sin) <= 0.1), "True or False"),
        (lambda: problem(NORMAL, ko.Distribution() == BIT, ko.Distribution() == NORMAL), "twice"),
        (lambda: problem(NORMAL, ko.Mean() == 1, diffusion=1e-60), "same units"),
    ],
)
def test_bad_problems(build, cause):
    with pytest.raises(ko.InputError, match=cause):
        ko.solve(build())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rtol": 0}, "rtol"),
        ({"rtol": np.nan}, "rtol"),
        ({"method": "copling"}, "Did you mean 'coupling'"),
        ({"grid": 2.5}, "whole number"),
        ({"grid": 10**9}, "memory"),
        ({"time_limit": -1}, "time_limit"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ko.InputError, match=cause):
        ko.solve(free_energy_control(), **options)


def test_a_density_that_jumps_at_its_peak_is_not_taken_for_a_flat_one():
    start = ko.Density("exp(-y^2/2 - (x - sign(y))^2/0.18)")
    solution = ko.solve(problem(start, ko.Mean("x") >= 1), rtol=0.01)
    assert solution.lower <= 1 <= solution.upper
