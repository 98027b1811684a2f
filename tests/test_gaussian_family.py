"""Measurement, feedback and Gaussian final distributions. The closed forms are those of Tojo et al."""

import numpy as np
import pytest
from scipy.optimize import brentq

import kantoropt as ko
from kantoropt.bounds.affine.gaussian_volume import best_widths, least_rise

INFORMATION = ko.MutualInformation((["x"], ["y"]))
NORMAL = ko.Gaussian(0, std=1)
APART = ko.Gaussian([0, 0], cov=[[1, 0], [0, 1.5]])
GAUSSIAN = {"final_family": "gaussian"}


def problem(source, constraints, **more):
    return ko.Problem(source, constraints, duration=1, diffusion=1, **more)


def frozen(axis):
    return ko.EntropyProduction(frozen=[axis])


def assert_holds(solution, truth):
    assert solution.status == "optimal"
    assert solution.lower - 1e-11 <= truth <= solution.upper + 1e-11
    assert solution.value == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize("nats", [0.05, 0.7, 2.0])
def test_measurement(nats):
    squared = 1 - np.exp(-2 * nats)
    for limit, more in ((nats <= INFORMATION, GAUSSIAN), (ko.Correlation(("x", "y")) >= squared**0.5, {})):
        solution = ko.solve(problem(APART, [limit], cost=frozen("x"), **more))
        assert_holds(solution, 1.5 * squared)
        assert solution.final.cov[1, 1] == pytest.approx(1.5 * (1 - squared), rel=1e-4)
        assert solution.scope == ("gaussian" if more else "continuous")


@pytest.mark.parametrize("nats", [0, 0.01, 0.3, 1.0])
def test_feedback(nats):
    start, end = 8**0.5 / 3, np.sqrt(1 - np.exp(-2 * nats))
    variance = (start * end + np.sqrt((1 - start**2) * (1 - end**2))) ** 2
    source = ko.Gaussian([0, 0], cov=[[1, start], [start, 1]])
    solution = ko.solve(problem(source, [nats >= INFORMATION], cost=frozen("y")))
    assert_holds(solution, 1 - variance)
    assert solution.final.cov[0, 0] == pytest.approx(variance, rel=1e-7)
    assert solution.scope == "continuous"


def test_one_memory_measures_two_independent_axes():
    """It may follow any mix of the two, so the optimum is not unique."""
    stored = ko.MutualInformation([["x", "y"], ["z"]]) >= 0.7
    cost = ko.EntropyProduction(frozen=["x", "y"])
    assert_holds(
        ko.solve(problem(ko.Gaussian([0, 0, 0], std=1), [stored], cost=cost, **GAUSSIAN)), -np.expm1(-1.4)
    )


def test_storing_free_energy_narrows_the_gaussian(tmp_path):
    spread = brentq(lambda s: (s * s - 1) / 2 - np.log(s) - 1, 0.01, 1, xtol=1e-15)
    solution = ko.solve(problem(NORMAL, [ko.KL(NORMAL) >= 1], **GAUSSIAN))
    assert_holds(solution, (1 - spread) ** 2)
    solution.save(tmp_path / "result.npz")
    assert ko.load_solution(tmp_path / "result.npz").check().lower == pytest.approx(solution.lower)


def test_low_entropy_in_two_dimensions_matches_a_scan():
    product = np.exp(1) / (2 * np.pi * np.e)
    spreads = np.linspace(0.01, 2, 400001)
    truth = np.min((spreads - 1) ** 2 + (product / spreads - 1.5**0.5) ** 2)
    solution = ko.solve(problem(APART, [ko.Entropy() <= 1], **GAUSSIAN))
    assert solution.lower <= truth == pytest.approx(solution.upper, rel=1e-7)
    assert solution.status == "optimal"


@pytest.mark.parametrize("cap", [-0.2, -1.9, -2.2, -5.0])
@pytest.mark.parametrize("pulls", [(1, 1, 1), (2, 1.1, 1)])
def test_no_widths_under_a_cap_beat_the_best(pulls, cap):
    pulls = np.array(pulls, float)
    widths, _, doubt = best_widths(pulls, 0.0, cap)
    first, second = np.meshgrid(*[np.linspace(0.005, 2.2, 600)] * 2)
    scanned = np.sum((np.stack([first, second, np.exp(cap) / first / second], -1) - pulls) ** 2, -1).min()
    assert scanned - 1e-3 <= np.sum((widths - pulls) ** 2) - doubt <= scanned


@pytest.mark.parametrize(("cap", "depth", "price"), [(-0.2, 0.1, 0.5), (-1.2, 0.5, 0.3), (-2.0, 3.0, 0.1)])
def test_the_rise_below_a_cap_is_never_overstated(cap, depth, price):
    pulls, first = np.array([1.2, 1.0]), np.geomspace(0.01, 2, 20001)
    widths = best_widths(pulls, 0.0, cap)[0]
    scanned = min(
        np.min((first - 1.2) ** 2 + (np.exp(cap - depth + up) / first - 1) ** 2) + price * up
        for up in np.linspace(0, depth, 50)
    ) - np.sum((widths - pulls) ** 2)
    assert scanned - depth**2 / 8 <= least_rise(pulls, widths, depth, price, 0.0) <= scanned + 1e-9


def test_storing_a_little_free_energy_on_two_axes_narrows_only_one():
    spread = brentq(lambda s: (s * s - 1) / 2 - np.log(s) - 0.1, 0.01, 1, xtol=1e-15)
    source = ko.Gaussian([0, 0], std=1)
    assert_holds(ko.solve(problem(source, [ko.KL(source) >= 0.1], **GAUSSIAN)), (1 - spread) ** 2)


def test_a_line_of_any_shape_can_end_in_a_gaussian():
    # For Laplace's distribution the covariance with the normal score is a plain Gaussian integral.
    from scipy import integrate, stats

    overlap = (
        2 * integrate.quad(lambda s: s * stats.laplace.isf(stats.norm.sf(s)) * stats.norm.pdf(s), 0, 12)[0]
    )
    solution = ko.solve(problem(ko.Density("exp(-abs(x))"), [ko.Variance() <= 1], **GAUSSIAN))
    assert_holds(solution, 3 - 2 * overlap)


@pytest.mark.parametrize(
    ("source", "limit", "more", "cause"),
    [
        (NORMAL, ko.Mean() == 1, {"domain": ko.Domain(x=(-3, 3))}, "walls"),
        (APART, ko.Expectation("x^4") <= 1, {}, "quadratic"),
        (NORMAL, ko.Probability("x > 0") == 0, {}, "everywhere"),
        (ko.Mixture([APART, ko.Gaussian([2, 0], std=1)]), INFORMATION >= 1, {}, "Gaussian initial"),
    ],
)
def test_what_is_not_solved_is_refused(source, limit, more, cause):
    with pytest.raises(ko.InputError, match=cause):
        ko.solve(problem(source, [limit], **GAUSSIAN, **more))
