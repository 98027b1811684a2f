"""Gaussian final distributions on a line, with fields that are not quadratic."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import kantoropt as ko
from kantoropt.bounds.affine.gaussian_boxes import GaussianBoxes
from kantoropt.bounds.affine.gaussian_rows import GaussianRows
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.translate import translate

NORMAL = ko.Gaussian(0, std=1)
WELL = ko.Mixture([ko.Gaussian(-1, std=0.3), ko.Gaussian(1, std=0.3)])
SCORE = stats.norm.ppf(0.95)


def problem(constraints, source=NORMAL, **more):
    return ko.Problem(source, constraints, duration=1, diffusion=1, final_family="gaussian", **more)


def assert_holds(solution, truth):
    assert (solution.status, solution.scope) == ("optimal", "gaussian")
    assert solution.lower <= truth == pytest.approx(solution.upper, rel=1e-7)


@pytest.mark.parametrize(
    ("limits", "truth"),
    [
        ([ko.Expectation("x^4") <= 1], (1 - 3**-0.25) ** 2),
        ([ko.Expectation("abs(x)") == 2, ko.Mean() == 0], (2 * np.sqrt(np.pi / 2) - 1) ** 2),
        ([ko.Probability("x > 0") <= 0.05], SCORE**2 / (1 + SCORE**2)),
        ([ko.Probability("x > 0") <= 0.05, ko.Variance() >= 1], SCORE**2),
    ],
)
def test_closed_forms(limits, truth):
    assert_holds(ko.solve(problem(limits)), truth)


def test_storing_free_energy_in_a_double_well(tmp_path):
    scores = np.linspace(-9, 9, 3001)

    def divergence(spread):
        well = np.logaddexp(*(stats.norm.logpdf(spread * scores, at, 0.3) for at in (-1, 1))) - np.log(2)
        return -np.trapezoid(stats.norm.pdf(scores) * well, scores) - stats.norm.entropy(0, spread)

    # From a narrow start on the barrier, narrowing it further is cheaper than any shift.
    spread = optimize.brentq(lambda s: divergence(s) - 5, 0.01, 0.3, xtol=1e-14)
    solution = ko.solve(problem([ko.KL(WELL) >= 5], ko.Gaussian(0, std=0.3)))
    assert_holds(solution, (0.3 - spread) ** 2)
    solution.save(tmp_path / "result.npz")
    assert ko.load_solution(tmp_path / "result.npz").check()


def test_work_into_a_double_well():
    def work(point):
        mean, variance = point[0], point[1] ** 2
        quartic = mean**4 + 6 * mean**2 * variance + 3 * variance**2 - 2 * (mean**2 + variance) + 1
        return mean**2 + (point[1] - 1) ** 2 + 4 * quartic - 0.5 - np.log(variance) / 2

    truth = min(optimize.minimize(work, [mean, 0.3], tol=1e-12).fun for mean in (0, 1))
    assert_holds(ko.solve(problem([], ko.Boltzmann("x^2/2"), cost=ko.Work("4*(x^2 - 1)^2"))), truth)


@pytest.mark.parametrize(("goal", "price"), [(0.01, 0.0), (0.06, -5.0), (3.0, 40.0), (-1.0, 1.0)])
def test_any_goal_and_multiplier_give_a_true_bound(goal, price):
    program = relax(translate(problem([ko.Expectation("x^4") <= 1])), Choice())
    assert GaussianBoxes(np.array(goal), np.array([price])).lower(program) <= (1 - 3**-0.25) ** 2


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.floats(-2, 2), st.floats(0.05, 2), st.floats(0.001, 1), st.floats(-1, 1), st.floats(-0.99, 1))
def test_the_bounds_on_a_box_hold_throughout_it(mean, spread, size, along, up):
    task = translate(problem([ko.Probability("x > 0.5") <= 0]))
    rows = GaussianRows(task, np.array([-4.0, 0.0]), np.array([4.0, 4.0]))
    centre, half = np.array([[mean, spread]]), np.full((1, 2), size * spread)
    step = half[0] * [along, up]
    truth = stats.norm.sf(0.5, *(centre[0] + step))
    with np.errstate(all="ignore"):
        planes, (least, most) = rows.tangents(centre, half), rows.ranges(centre, half)
    assert least[1, 0] <= truth <= most[1, 0]
    assert abs(truth - planes.values[1, 0] - planes.slopes[1, 0] @ step) <= planes.errors[1, 0] + 1e-15
