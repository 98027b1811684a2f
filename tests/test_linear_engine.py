"""Expectations and probabilities on two and three axes."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import kantoropt as ko
from kantoropt.bounds.space.pointwise import PointwiseDual, PointwisePlan, Potential
from kantoropt.bounds.upper import evaluate_plan
from kantoropt.canonical.field import Field
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.translate import translate

P, E = ko.Probability, ko.Expectation
ROUND = ko.Gaussian([0, 0], std=1)
RTOL = 5e-3


def problem(constraints, start=ROUND, **more):
    return ko.Problem(start, constraints, duration=1, diffusion=1, **more)


def past_a_plane(share):
    """The cost of leaving only this share of a standard Gaussian on one side of a plane through 0."""
    return integrate.quad(lambda x: x * x * stats.norm.pdf(x), 0, stats.norm.isf(share))[0]


def into_a_ball(share, dim):
    radius = stats.chi(dim)
    return integrate.quad(lambda r: (r - 1) ** 2 * radius.pdf(r), 1, radius.ppf(share))[0]


def assert_brackets(solution, truth):
    assert solution.status == "optimal"
    assert solution.lower <= truth <= solution.upper


def assert_agree(one, other):
    assert one.status == other.status == "optimal"
    assert max(one.lower, other.lower) <= min(one.upper, other.upper)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=3)
@given(st.floats(0.1, 6.2), st.floats(0.02, 0.2))
def test_turning_a_half_plane_leaves_the_value(angle, share):
    region = f"{np.cos(angle)}*x + {np.sin(angle)}*y > 0"
    assert_brackets(ko.solve(problem([P(region) <= share]), rtol=RTOL), past_a_plane(share))


@pytest.mark.parametrize(
    ("constraint", "start", "truth"),
    [
        (P("x^2 + y^2 < 1") == 0.9, ROUND, into_a_ball(0.9, 2)),
        pytest.param(
            P("x^2 + y^2 + z^2 < 1") == 1,
            ko.Gaussian([0, 0, 0], std=1),
            into_a_ball(1, 3),
            marks=pytest.mark.slow,
        ),
        (P("x > 0 or y > 0") == 0, ROUND, 1.0),
        (P("x > y") <= 0.1, ko.Gaussian([0, 0], cov=[[1, 0.9999], [0.9999, 1]]), 1e-4 * past_a_plane(0.1)),
        (P("0.6*x + 0.8*y > 300") == 1, ROUND, 90001.0),
    ],
)
def test_regions_with_known_costs(constraint, start, truth):
    assert_brackets(ko.solve(problem([constraint], start), rtol=RTOL), truth)


def test_mass_gathers_on_the_side_of_the_edge_that_meets_the_task():
    solution = ko.solve(problem([P("x^2 + y^2 < 1") == 1]))
    radii = np.linalg.norm(solution.map(np.array([[3.0, 4.0], [0.3, 0.4], [-60.0, 11.0]])), axis=1)
    assert radii == pytest.approx([1, 0.5, 1], abs=1e-7) and (radii < 1).all()


@pytest.mark.parametrize(("bound", "walls"), [(1.0, None), (2.999, None), (0.3, (-1, 2))])
def test_a_product_agrees_with_the_line(bound, walls):
    domain = walls and ko.Domain(x=walls)
    line = ko.solve(problem([E("x^4") <= bound], ko.Gaussian(0, std=1), domain=domain))
    assert_agree(line, ko.solve(problem([E("x^4") <= bound], domain=domain)))


@pytest.mark.slow
def test_a_covariance_beside_an_expectation():
    """The limit on x^4 leaves y alone, and the variance of y leaves x alone."""
    line = ko.solve(problem([E("x^4") <= 1], ko.Gaussian(0, std=1)))
    both = ko.solve(problem([E("x^4") <= 1, ko.Covariance() >= [[0.1, 0], [0, 4]]]))
    assert both.status == "optimal" and both.lower <= line.upper + 1 and line.lower + 1 <= both.upper


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=2)
@given(st.floats(0.5, 3.1))
def test_turning_a_torus_leaves_the_value(angle):
    torus = ko.Domain(x=(-np.pi, np.pi), y=(-np.pi, np.pi), periodic=["x", "y"])
    start = ko.Density(f"exp(2*cos(x - {angle}) + cos(y))")
    turned = ko.solve(problem([E(f"cos(x - {angle + 2.5})") >= 0.5], start, domain=torus), rtol=RTOL)
    ring = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])
    assert_agree(
        turned, ko.solve(problem([E("cos(x - 2.5)") >= 0.5], ko.Density("exp(2*cos(x))"), domain=ring))
    )


@pytest.mark.parametrize("multiplier", [-3.0, 0.0, 0.3, 1.64, 50.0])
def test_any_multiplier_and_table_give_true_bounds(multiplier):
    task = translate(problem([P("x + y > 0") <= 0.1]))
    program, prices = relax(task, Choice()), np.array([multiplier])
    assert PointwiseDual(prices, np.array(0.01), np.array(2)).lower(program) <= past_a_plane(0.1)
    potential = Potential.of(program, prices)
    plan = PointwisePlan.of(potential, potential.search(task).sites, 0.01)
    for wrong in (
        plan,
        replace(plan, vector=plan.vector + 0.5),
        replace(plan, matrix=-2 * np.eye(2)),
        replace(plan, ends=plan.ends + 3),
    ):
        assert evaluate_plan(task, wrong, [np.array(1.64)]).upper >= past_a_plane(0.1)


@pytest.mark.slow
def test_a_saved_result_is_checked_again(tmp_path):
    solution = ko.solve(problem([E("(x^2 + y^2)^2") <= 1]), grid=100)
    solution.save(tmp_path / "result.npz")
    loaded = ko.load_solution(tmp_path / "result.npz")
    loaded.check()
    assert loaded.map(np.eye(2)) == pytest.approx(solution.map(np.eye(2)))


@pytest.mark.slow
def test_refusals():
    with pytest.raises(ko.Infeasible):
        ko.solve(problem([P("x > 1") >= 0.6, P("x + y^2 < 0") >= 0.6]))
    with pytest.raises(ko.InputError, match="as a formula"):
        ko.solve(problem([P(lambda points: points[:, 0] > 0) <= 0.1]))
    with pytest.raises(ko.InputError, match="grid"):
        ko.solve(problem([E("x^4") <= 1]), grid=100_000)


@pytest.mark.slow
def test_moving_a_little_of_the_probability_across_a_diagonal():
    assert_brackets(ko.solve(problem([P("x + y > 0") <= 0.48]), rtol=RTOL), past_a_plane(0.48))


@pytest.mark.parametrize("start", [ROUND, ko.Density("exp(-(x^2 + y^2)/2) * (1 + 0*tanh(x))")])
def test_a_plan_that_moves_nothing_measures_any_function_within_its_error(start):
    task = translate(problem([P("(x - 0.3)^2 + (y + 1)^2 < 1.44") <= 0.1], start))
    program = relax(task, Choice())
    potential = Potential.of(program, np.zeros(1))
    plan = PointwisePlan.of(potential, potential.search(task).sites, 1e-3)
    waves = Field(lambda at: np.cos(3 * task.frame.to_user(at) @ [0.8, 0.6]))
    disc, wave = plan.integrate(task, [program.rows[0].field, waves]).expectations
    assert abs(disc.value - stats.ncx2.cdf(1.44, 2, 1.09)) <= disc.error < 3e-4
    assert abs(wave.value - np.exp(-4.5)) <= wave.error < 3e-3
