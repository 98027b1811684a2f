"""One-dimensional tasks against closed forms and independent quadrature."""

import numpy as np
import pytest
from known import (
    BIT,
    erasure_by_moment,
    erasure_by_work,
    fitted,
    free_energy_control,
    holds,
    lambert,
    over_bit,
    overlap,
    problem,
)
from scipy import integrate, optimize, stats

import kantoropt as ko

pytestmark = [pytest.mark.usefixtures("no_affine"), pytest.mark.filterwarnings("error")]
NORMAL = ko.Gaussian(0, std=1)
TRAP = ko.Boltzmann("x^2/2")
RING = ko.Domain(x=(0, 2 * np.pi), periodic=["x"])


def gaussian_work(mean, std, stiffness, centre):
    """From the unit trap to a Gaussian in another trap, in unit time."""
    return mean**2 + (std - 1) ** 2 + stiffness * ((mean - centre) ** 2 + std**2) / 2 - 0.5 - np.log(std)


CLOSED_FORMS = {
    "shift": (problem(BIT, ko.Mean() == 2, duration=2, diffusion=0.25), 8),
    "tiny shift": (problem(NORMAL, ko.Mean() >= 1e-3), 1e-6),
    "squeeze": (problem(BIT, ko.Variance() <= 0.1), (np.sqrt(1.09) - np.sqrt(0.1)) ** 2),
    "hard squeeze": (problem(NORMAL, ko.Variance() == 1e-8), (1 - 1e-4) ** 2),
    "spread": (problem(stats.uniform(), ko.Variance() >= 3), 25 / 12),
    "wall": (
        problem(ko.Density("1"), ko.Mean() == 0.5, domain=ko.Domain(x=(0, 2))),
        (2 * np.sqrt(2) - 2) / 3,
    ),
    "onto a wall": (problem(ko.Density("1"), ko.Mean() == 0, domain=ko.Domain(x=(0, 1))), 1 / 3),
    "empty half": (problem(NORMAL, ko.Probability("x > 0") <= 0), 0.5),
    "full half": (problem(NORMAL, ko.Probability(lambda x: x < 0) == 1), 0.5),
    "fixed": (problem(stats.uniform(), ko.Distribution() == stats.expon()), 5 / 6),
    "KL of zero": (problem(NORMAL, ko.KL(ko.Gaussian(1, std=0.5)) <= 0), 1.25),
    "KL far away": (problem(NORMAL, ko.KL(ko.Gaussian(300, std=1)) <= 0.5), 299**2),
    "KL nearly met": (problem(NORMAL, ko.KL(ko.Gaussian(1, std=1)) <= 0.4999), (1 - np.sqrt(0.9998)) ** 2),
    "KL equal": (problem(NORMAL, ko.KL(ko.Gaussian(3, std=1)) == 2), 1),
    "KL raised anyway": (problem(NORMAL, ko.KL(NORMAL) >= 1, ko.Mean() == 3), 9),
    "KL that does not bind": (problem(NORMAL, ko.KL(NORMAL) <= 2, ko.Mean() == 1), 1),
    "entropy": (problem(NORMAL, ko.Entropy() >= stats.norm(0, 3).entropy()), 4),
    "free energy": (
        problem(ko.Gaussian(2, std=1), ko.FreeEnergy("x^2") <= 2 - 2 * stats.norm.entropy(), kT=2),
        1,
    ),
    "moving trap": (problem(TRAP, cost=ko.Work("(x - 5)^2/2")), 25 / 3),
    "sudden trap": (problem(TRAP, cost=ko.Work("(x - 1)^2/2"), duration=1e-6), 1 / (2 + 1e-6)),
    "extraction": (problem(ko.Gaussian(2, std=1), cost=ko.Work("x^2/2", initial_potential="x^2/2")), -2 / 3),
    "entropy cap under work": (
        problem(TRAP, ko.Entropy() <= stats.norm(0, 0.6).entropy(), cost=ko.Work("x^2")),
        gaussian_work(0, 0.6, 2, 0),
    ),
    "free mean": (
        problem(TRAP, ko.Variance() <= 0.25, cost=ko.Work("(x - 2)^2/2")),
        gaussian_work(2 / 3, 0.5, 1, 2),
    ),
    "limited mean": (problem(NORMAL, ko.Mean() >= 1, ko.Variance() == 0.25), 1.25),
    "pole": (problem(stats.chi2(1), ko.Mean() >= 1.01), 1e-4),
    "sharp pole": (problem(stats.gamma(0.3), ko.Variance() <= 0.01), (np.sqrt(0.3) - 0.1) ** 2),
    "far callable region": (problem(NORMAL, ko.Probability(lambda x: (x > 100) & (x < 101)) >= 1), 10001),
    "heavy tails": (problem(stats.t(3), ko.Mean() == 1), 1),
    "over the seam": (
        problem(ko.Gaussian(0.3, std=0.2), ko.Distribution() == ko.Gaussian(6, std=0.2), domain=RING),
        (2 * np.pi - 5.7) ** 2,
    ),
    "KL over the seam": (
        problem(ko.Gaussian(0.3, std=0.2), ko.KL(ko.Gaussian(6, std=0.2)) <= 0.5, domain=RING),
        (2 * np.pi - 5.9) ** 2,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_form(name):
    task, truth = CLOSED_FORMS[name]
    solution = ko.solve(task)
    holds(solution, truth)
    assert solution.check()


def test_the_papers_free_energy_example():
    solution = ko.solve(free_energy_control())
    holds(solution, 0.24896331, slack=4e-8)
    assert f"{solution.value:.6f}" == "0.248963"
    x = np.linspace(-2.5, 2.5, 200_001)
    moves = stats.norm.pdf(x, 0, 0.35) * (solution.map(x) - x) ** 2
    assert np.trapezoid(moves, x) == pytest.approx(solution.value, rel=1e-6)


def test_erasure_follows_lamberts_function():
    best = fitted(lambert, 0.1, 10)
    solution = ko.solve(erasure_by_moment())
    holds(solution, over_bit(lambda x: (best(x) - x) ** 2))
    x = np.linspace(-2, 2, 41)
    assert solution.map(x) == pytest.approx(best(x), abs=1e-5)


def test_a_point_mass_sits_on_the_side_that_meets_the_task():
    cut = optimize.brentq(lambda c: over_bit(lambda x: 1, c, 5) - 0.1, 0, 3, xtol=1e-15)
    for region, inside in (("x > 0.1", np.greater), ("x >= 0.1", np.greater_equal)):
        solution = ko.solve(problem(BIT, ko.Probability(region) <= 0.1))
        holds(solution, over_bit(lambda x: (x - 0.1) ** 2, 0.1, cut))
        assert solution.map(0.7) == pytest.approx(0.1) and not inside(solution.map(0.7), 0.1)


@pytest.mark.parametrize(
    "region", ["abs(x - 3) < 1e-5", "(2*x - 1 - 5)^2 < 4e-10", "cosh(x/3 - 1)^2 < 1 + 1.111e-11"]
)
def test_a_region_thinner_than_any_scan(region):
    distance = optimize.brentq(
        lambda d: stats.norm.cdf(3 + d) - stats.norm.cdf(3 - d) - 0.5, 1, 5, xtol=1e-14
    )
    truth = sum(
        integrate.quad(lambda x: stats.norm.pdf(x) * (abs(x - 3) - 1e-5) ** 2, *ends, epsabs=1e-13)[0]
        for ends in ((3 - distance, 3), (3, 3 + distance))
    )
    holds(ko.solve(problem(NORMAL, ko.Probability(region) >= 0.5)), truth, slack=1e-8)


def test_no_mass_goes_where_a_function_is_undefined():
    # The map solves 2 (T - x) = multiplier / T.
    def mapped(multiplier, x):
        return (x + np.sqrt(x**2 + 2 * multiplier)) / 2

    start = stats.gamma(3)
    multiplier = optimize.brentq(
        lambda m: start.expect(lambda x: np.log(mapped(m, x))) - 1.5, 0, 99, xtol=1e-13
    )
    truth = start.expect(lambda x: (mapped(multiplier, x) - x) ** 2)
    holds(ko.solve(problem(start, ko.Expectation("log(x)") >= 1.5)), truth, slack=1e-8)


@pytest.mark.parametrize(
    ("task", "truth"),
    [
        (problem(NORMAL, ko.Expectation("(x - 1)^8") <= 0), 2),
        (problem(NORMAL, ko.Expectation("max(x, 0)^4") <= 0), 0.5),
        (problem(stats.beta(2, 0.6), ko.Mean() <= 0.76), (2 / 2.6 - 0.76) ** 2),
    ],
)
def test_a_bracket_that_cannot_be_narrow_is_still_true(task, truth):
    with pytest.warns(ko.InaccurateWarning):
        solution = ko.solve(task, grid=1000)
    assert solution.lower <= truth <= solution.upper


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (ko.Expectation("1/(1 + exp(-20*(x - 5)))"), ko.Expectation("(1 + tanh(10*(x - 5)))/2")),
        (ko.Expectation(lambda x: np.log(np.cosh(x))), ko.Expectation("log(cosh(x))")),
        (
            ko.Probability(lambda x: (abs(x - 0.7) < 1e-4) | (x > 5)),
            ko.Probability("abs(x - 0.7) < 1e-4 or x > 5"),
        ),
    ],
)
def test_the_way_a_function_is_written_does_not_matter(one, other):
    overlap(ko.solve(problem(NORMAL, one >= 0.5)), ko.solve(problem(NORMAL, other >= 0.5)))


def test_a_step_in_a_callable_is_found():
    as_formula = ko.solve(problem(NORMAL, ko.Probability("x > 1") <= 0.01))
    as_callable = ko.solve(problem(NORMAL, ko.Expectation(lambda x: 1.0 * (x > 1)) <= 0.01))
    overlap(as_formula, as_callable)


def test_a_narrow_deep_well_takes_the_mass():
    solution = ko.solve(problem(TRAP, cost=ko.Work("x^2/2 - 30*exp(-1e6*(3*x - 1)^2)")))
    assert solution.status == "optimal" and solution.upper < -15


@pytest.mark.parametrize("error", [0, 0.1])
def test_slow_erasure_approaches_landauers_bound(error):
    quasistatic = np.log(2) - stats.bernoulli(error).entropy()
    excesses = [ko.solve(erasure_by_work(error, duration)).lower - quasistatic for duration in (100, 1000)]
    assert excesses[1] > 0
    assert excesses[0] / excesses[1] == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize(
    "initial", [ko.Boltzmann("60*(x^2 - 1)^2"), ko.Density("(0 < x < 1) + 2*(2 < x < 2.5)")]
)
def test_a_void_in_the_source(initial):
    near = ko.solve(problem(initial, ko.KL(NORMAL) <= 1e-4))
    fixed = ko.solve(problem(initial, ko.Distribution() == NORMAL))
    # Talagrand's inequality: W2 to the standard normal is at most sqrt(2 KL).
    assert (np.sqrt(fixed.lower) - np.sqrt(2e-4)) ** 2 <= near.upper < fixed.lower


@pytest.mark.parametrize("region", ["x > 0", "x < 0"])
def test_mass_crosses_the_seam_into_a_region(region):
    ring = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])
    start = stats.vonmises(1, loc=np.pi)

    def near_both_edges(function, reach):
        return integrate.quad(lambda d: (start.pdf(d) + start.pdf(np.pi - d)) * function(d), 0, reach)[0]

    reach = optimize.brentq(lambda reach: near_both_edges(lambda d: 1, reach) - 0.3, 0, 1.5, xtol=1e-14)
    solution = ko.solve(problem(ko.Boltzmann("cos(x)"), ko.Probability(region) >= 0.8, domain=ring))
    holds(solution, near_both_edges(lambda d: d**2, reach))


def test_a_function_that_jumps_at_the_seam():
    ring = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])
    solution = ko.solve(problem(ko.Gaussian(2.5, std=0.05), ko.Probability("x < 0") >= 1, domain=ring))
    holds(solution, (np.pi - 2.5) ** 2 + 0.05**2, slack=1e-9)


@pytest.mark.parametrize(
    ("task", "bound"),
    [
        (lambda bound: problem(ko.Gaussian(0, std=0.35), ko.KL(BIT) <= bound, duration=3), 0.3),
        (lambda bound: problem(BIT, ko.Variance() >= bound, diffusion=5), 2.0),
        (lambda bound: problem(BIT, ko.Expectation("1e-9*cos(x)") >= bound), 8e-10),
        (lambda bound: problem(ko.Gaussian(0, std=4), ko.Mean() >= bound, ko.Variance() <= 1), 2.0),
        (lambda bound: erasure_by_work(bound), 0.1),
    ],
)
def test_a_multiplier_is_the_derivative_of_the_optimum(task, bound):
    below, above = (ko.solve(task(bound * factor)).value for factor in (0.99, 1.01))
    found = ko.solve(task(bound)).constraints[0]
    assert found.multiplier == pytest.approx((above - below) / (0.02 * bound), rel=3e-3)
    assert found.achieved == pytest.approx(bound, rel=1e-7)


@pytest.mark.parametrize(
    "task",
    [
        problem(NORMAL, ko.Variance() <= 4),
        problem(BIT, ko.Distribution() == BIT),
        problem(BIT),
        problem(ko.Boltzmann("x^4"), cost=ko.Work("x^4")),
    ],
)
def test_a_task_that_is_met_already_costs_exactly_nothing(task):
    solution = ko.solve(task)
    assert (solution.lower, solution.value, solution.upper, solution.status) == (0, 0, 0, "optimal")


def test_the_error_falls_with_the_square_of_the_grid():
    widths = [
        (s := ko.solve(free_energy_control(), rtol=1e-3, grid=grid)).upper - s.lower for grid in (2000, 8000)
    ]
    assert widths[0] / widths[1] == pytest.approx(16, rel=0.4)


def test_a_wide_bracket_is_labelled():
    with pytest.warns(ko.InaccurateWarning, match="wider than rtol"):
        solution = ko.solve(free_energy_control(), grid=20)
    assert solution.status == "inaccurate" and solution.lower <= 0.24896332 <= solution.upper
