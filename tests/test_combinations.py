"""Limits that are first left out, beside others. Simpler tasks on a line give the answers."""

import numpy as np
import pytest
from test_entropic import assert_holds, problem

import kantoropt as ko
from kantoropt.bounds.information_floor import least_information
from kantoropt.bounds.standstill import Standstill
from kantoropt.canonical.translate import translate

LINE, PLANE = ko.Gaussian(0, std=1), ko.Gaussian([0, 0], std=1)
LINKED = ko.Gaussian([0, 0], cov=[[1, 0.6], [0.6, 1]])
INFORMATION = ko.MutualInformation([["x"], ["y"]])
QUARTIC, RIGHT = ko.Expectation("x^4") <= 1.5, ko.Probability("x > 0.2") <= 0.2


def agrees(plane, line):
    found = ko.solve(plane, rtol=5e-3)
    assert found.status == "optimal" and found.check().ok
    assert_holds((found.lower, found.upper), ko.solve(line).value, 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("binding", [QUARTIC, RIGHT], ids=["moment", "probability"])
@pytest.mark.parametrize(
    "idle",
    [ko.Entropy() <= 4, ko.KL(ko.Gaussian([2, 0], std=1)) >= 0.5, INFORMATION >= 0.05],
    ids=["entropy", "kl", "information"],
)
def test_a_concave_limit_that_is_met_anyway_changes_nothing(binding, idle):
    agrees(problem(LINKED, binding, idle), problem(LINE, binding))


@pytest.mark.slow
def test_mass_gathers_at_the_foot_of_a_thin_smooth_step():
    limit = ko.Expectation("x^4 + 0.5*tanh((x - 0.749)/0.002)") <= 0.3
    agrees(problem(ko.Boltzmann("x^2 + y^2"), limit), problem(ko.Boltzmann("x^2"), limit))


@pytest.mark.slow
def test_a_kl_limit_beside_a_moment():
    agrees(
        problem(PLANE, QUARTIC, ko.KL(ko.Gaussian([1, 0], std=1)) <= 0.45),
        problem(LINE, QUARTIC, ko.KL(ko.Gaussian(1, std=1)) <= 0.45),
    )


def test_an_idle_limit_beside_work_and_a_step():
    plane = problem(ko.Boltzmann("x^2 + y^2"), RIGHT, ko.Entropy() <= 4, cost=ko.Work("(x - 1)^2 + y^2"))
    agrees(plane, problem(ko.Boltzmann("x^2"), RIGHT, cost=ko.Work("(x - 1)^2")))


def test_information_that_cannot_be_shown_is_not_called_ill_posed_for_sure():
    with pytest.raises(ko.IllPosed, match="could not be shown"):
        ko.solve(problem(LINKED, QUARTIC, INFORMATION >= 1))


@pytest.mark.parametrize("correlation", [0, 0.3, 0.9, -0.99])
def test_the_floor_on_information(correlation):
    task = translate(problem(ko.Gaussian([0, 0], cov=[[1, correlation], [correlation, 1]]), INFORMATION >= 1))
    floor = least_information(
        task,
        task.conditions[0],
        np.zeros(2),
        task.source.cov,
        lambda f: Standstill().integrate(task, f).expectations,
    )
    truth = -np.log1p(-(correlation**2)) / 2
    assert 0.4 * min(truth, 1) <= floor <= truth  # a few bins cannot show much more than a bit


def test_a_frozen_axis_cannot_leave_a_forbidden_region():
    with pytest.raises(ko.Infeasible, match="y > 1"):
        ko.solve(
            problem(LINKED, QUARTIC, ko.Probability("y > 1") == 0, cost=ko.EntropyProduction(frozen=["y"]))
        )


def test_a_frozen_axis_cannot_spread():
    wider = ko.Covariance() >= np.diag([0.5, 1.2])
    with pytest.raises(ko.Infeasible, match="covariance at least"):
        ko.solve(problem(LINKED, RIGHT, wider, cost=ko.EntropyProduction(frozen=["y"])))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kantoropt.InaccurateWarning")
def test_least_work_with_less_information():
    found = ko.solve(problem(LINKED, INFORMATION <= 0.1, cost=ko.Work("x^4 + y^2")), rtol=0.9)
    free = ko.solve(problem(LINKED, cost=ko.Work("x^4 + y^2")))
    assert free.lower <= found.upper < np.inf


def test_a_kl_limit_holds_back_the_tails_that_a_moment_would_raise():
    def skewed(**more):
        limits = ko.KL(ko.Boltzmann("4*(x^2 - 1)^2")) <= 0.3, ko.Expectation("x^3") >= 0.4
        return ko.solve(problem(ko.Gaussian(0, std=0.4), *limits, **more))

    assert skewed().value == pytest.approx(skewed(domain=ko.Domain(x=(-6, 6))).value, rel=1e-5)


def test_a_heavy_tail_in_a_steep_trap():
    def trapped(**more):
        return ko.solve(problem(ko.Boltzmann("8*log(1 + x^2)"), cost=ko.Work("4*(x^2 - 1)^2"), **more))

    free = trapped()
    assert free.status == "optimal"
    assert free.value == pytest.approx(trapped(domain=ko.Domain(x=(-9, 9))).value, abs=1e-5)
