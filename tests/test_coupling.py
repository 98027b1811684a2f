"""The coupling engine against closed forms, and its own bracket against tampering."""

import dataclasses
import functools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import kantoropt as ko
from kantoropt.canonical.relax import Choice, relax

pytestmark = pytest.mark.filterwarnings("error")
NORMAL = ko.Gaussian(0, std=1)


def solve(initial, constraints, grid, method="coupling", rtol=None, **more):
    problem = ko.Problem(initial, constraints, **{"duration": 1, "diffusion": 1, **more})
    solution = ko.solve(problem, rtol=rtol, method=method, grid=grid)
    assert (solution.status, solution.scope) == ("optimal", "grid")
    assert solution.lower <= solution.value <= solution.upper
    return solution


@functools.cache
def moving_trap(grid, method="coupling"):
    """The optimum is a shift by 5/3, at a work of 25/3 (Schmiedl and Seifert, 2007)."""
    return solve(ko.Boltzmann("x^2/2"), [], grid, method, cost=ko.Work("(x - 5)^2/2"))


def test_the_error_is_of_second_order():
    # From N(0, 1) in the trap x^2, the final width s minimises (s - 1)^2 + s^2 - ln s - 1/2.
    width = (2 + np.sqrt(20)) / 8
    exact = (width - 1) ** 2 + width**2 - np.log(width) - 0.5
    errors = [solve(ko.Boltzmann("x^2/2"), [], n, cost=ko.Work("x^2")).value - exact for n in (40, 160)]
    assert 0 < errors[1] < 1e-3
    assert 10 < errors[0] / errors[1] < 25


@settings(derandomize=True, deadline=None, max_examples=5)
@given(apart=st.floats(0, 2), shift=st.floats(0.5, 30))
def test_a_grid_overcharges_a_shift_by_less_than_a_cell(apart, shift):
    initial = ko.Mixture([ko.Gaussian(-apart, std=0.4), ko.Gaussian(apart, std=0.7)])
    solution = solve(initial, [ko.Mean() == shift], 50)
    cell = np.diff(solution.coupling.target).max()
    assert shift**2 * (1 - 1e-7) <= solution.value <= shift**2 + cell**2 / 3


def test_the_coupling_has_its_marginals_and_lives_where_the_potential_says():
    coupling = moving_trap(101).coupling
    matrix = coupling.matrix.toarray()
    assert matrix.sum(axis=1) == pytest.approx(coupling.initial, abs=1e-13)
    assert matrix.sum(axis=0) == pytest.approx(coupling.final, abs=1e-13)
    assert coupling.final @ coupling.target == pytest.approx(5 / 3, abs=1e-2)
    assert coupling.mass_variable.value == pytest.approx(coupling.final, abs=1e-7)
    assert isinstance(coupling.problem, cp.Problem)
    assert coupling.pairs.shape == (2, coupling.coupling_variable.size)
    priced = (coupling.source[:, None] - coupling.target) ** 2 + coupling.potential
    assert (matrix * (priced - priced.min(axis=1, keepdims=True))).sum() < 1e-6
    assert 0 <= coupling.gap < 1e-5


def test_sparse_pairs_reach_the_optimum_of_the_dense_program():
    solution = solve(NORMAL, [ko.Expectation("x^4") <= 1, ko.Mean() == 0.3], 120)
    x, y = solution.coupling.source, solution.coupling.target
    plan = cp.Variable((120, 120), nonneg=True)
    mass = plan.sum(axis=0)
    constraints = [plan.sum(axis=1) == solution.coupling.initial, y**4 @ mass <= 1, y @ mass == 0.3]
    dense = cp.Problem(cp.Minimize(cp.sum(cp.multiply((x[:, None] - y) ** 2, plan))), constraints)
    optimum = dense.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert solution.value == pytest.approx(optimum, rel=1e-6)
    assert solution.coupling.pairs.shape[1] < plan.size / 4


def test_sinkhorn_gives_a_blurred_plan_with_the_same_marginals_and_map():
    exact, blurred = moving_trap(101), moving_trap(101, "coupling-sinkhorn")
    assert blurred.value == pytest.approx(25 / 3, rel=1e-3)
    assert blurred.coupling.matrix.nnz > 3 * exact.coupling.matrix.nnz
    assert blurred.coupling.matrix.sum(axis=0) == pytest.approx(exact.coupling.final, abs=1e-12)
    assert blurred.coupling.matrix.sum(axis=1) == pytest.approx(exact.coupling.initial, abs=1e-12)
    x = np.linspace(-3, 3, 13)
    for solution in (exact, blurred):
        assert solution.map(x) == pytest.approx(x + 5 / 3, abs=0.02)
        assert (np.diff(solution.map(np.linspace(-50, 50, 2001))) > 0).all()


@pytest.mark.parametrize(("length", "origin"), [(1e-9, 0.0), (1.0, 1e6)])
def test_units_and_origin_change_nothing(length, origin):
    def squeezed(length, origin):
        reference = ko.Gaussian(origin + length, std=0.5 * length)
        mean = ko.Convex(lambda mass, grid: [grid.points @ mass == origin + 1.2 * length])
        constraints = [ko.KL(reference) <= 0.2, mean]
        return solve(ko.Gaussian(origin, std=length), constraints, 80, diffusion=length**2).value

    assert squeezed(length, origin) == pytest.approx(squeezed(1.0, 0.0), rel=1e-4)
    assert squeezed(length, origin) == pytest.approx(1.54104, rel=3e-3)


def test_a_cap_on_the_density():
    # The uniform density on (0, 1) spreads to half its height, by T(x) = 2x - 1/2.
    cap = ko.Convex(lambda mass, grid: [mass <= 0.5 * grid.volume])
    solution = solve(stats.uniform(0, 1), [cap], 150, method="auto")
    assert solution.value == pytest.approx(1 / 12, rel=5e-3)
    assert solution.map(np.array([0.2, 0.7])) == pytest.approx([-0.1, 0.9], abs=0.01)


def test_a_functional_of_the_users_own_equals_the_built_in_one():
    def free_energy(mass, grid):
        reference = stats.norm(1, 0.5).logpdf(grid.points) + np.log(grid.volume)
        return [-cp.sum(cp.entr(mass)) - reference @ mass <= 0.2]

    built_in = solve(NORMAL, [ko.KL(ko.Gaussian(1, std=0.5)) <= 0.2], 100)
    assert solve(NORMAL, [ko.Convex(free_energy)], 100).value == pytest.approx(built_in.value, rel=1e-3)


def test_the_box_widens_to_find_the_users_region():
    far = ko.Convex(lambda mass, grid: [(grid.points > 12) @ mass >= 1])
    assert solve(NORMAL, [far], 200).value == pytest.approx(145, rel=0.02)


def test_a_task_that_is_already_met_costs_nothing():
    assert solve(NORMAL, [ko.Convex(lambda mass, grid: [mass <= grid.volume])], 60).value == 0


def test_mass_gathers_on_the_edge_of_a_region():
    cut = stats.norm.ppf(0.9)
    exact = stats.norm.expect(lambda x: x**2, lb=0, ub=cut)
    solution = solve(NORMAL, [ko.Probability("x > 0") <= 0.1], 150)
    assert solution.value == pytest.approx(exact, rel=5e-3)
    assert solution.map(np.array([0.6])) == pytest.approx(0, abs=1e-9)


def test_a_fixed_target_across_the_seam_of_a_circle():
    circle = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])
    target = ko.Distribution() == ko.Gaussian(-2.7, std=0.2)
    solution = solve(ko.Gaussian(2.7, std=0.2), [target], 150, domain=circle)
    assert solution.value == pytest.approx((2 * np.pi - 5.4) ** 2, rel=1e-3)


@functools.cache
def squeezed_work():
    return solve(ko.Boltzmann("x^2/2"), [ko.Variance() <= 0.25], 50, rtol=1e-3, cost=ko.Work("(x - 2)^2/2"))


@pytest.mark.slow
def test_a_variance_about_a_free_mean_is_searched_by_branches():
    exact = 4 / 3 + 0.25 + 0.125 - 0.5 + np.log(2)
    assert squeezed_work().value == pytest.approx(exact, rel=1e-2)
    assert squeezed_work().check().ok


def test_a_semidefinite_limit_on_the_covariance():
    turn = np.array([[0.8, -0.6], [0.6, 0.8]])
    limit = turn @ np.diag([0.09, 4.0]) @ turn.T  # it binds along one slanted direction
    solution = solve(ko.Gaussian([0, 0], cov=np.eye(2)), [ko.Covariance() <= limit], 20)
    cell = np.ptp(solution.coupling.source[:, 0]) / 19
    assert 0 < solution.value - 0.7**2 < cell**2 / 3  # each of two grids adds cell^2 / 12 on each axis
    points, mass = solution.coupling.target, solution.coupling.final
    assert np.linalg.eigvalsh(limit - (points.T * mass) @ points)[0] == pytest.approx(0, abs=1e-6)
    assert solution.map(turn[:, :1].T) == pytest.approx(0.3 * turn[:, :1].T, abs=0.1)


def test_masses_that_meet_a_variance_only_by_moving_its_mean_give_no_upper_bound():
    solution = solve(NORMAL, [ko.Variance() <= 0.25], 41)
    plan, program = solution._stored.evidence.plan, relax(solution._task, Choice())
    shifted = dataclasses.replace(
        plan, target_edges=plan.target_edges + 0.01, target_nodes=plan.target_nodes + 0.01
    )
    assert plan.bracket(program)[2] < np.inf
    assert shifted.bracket(program)[2] == np.inf


@pytest.mark.parametrize(("limit", "tolerance"), [(0.0, 0.03), (0.2, 0.1)])
def test_gaussian_feedback(limit, tolerance):
    before, after = 0.9, np.sqrt(1 - np.exp(-2 * limit))
    exact = np.sin(np.arcsin(before) - np.arcsin(after)) ** 2
    initial = ko.Gaussian([0, 0], cov=[[1, before], [before, 1]])
    constraint = ko.MutualInformation([["x"], ["y"]]) <= limit
    solution = solve(initial, [constraint], 24, cost=ko.EntropyProduction(frozen=["y"]))
    assert solution.value == pytest.approx(exact, rel=tolerance)
    starts, ends = solution.coupling.matrix.nonzero()
    assert (solution.coupling.source[starts, 1] == solution.coupling.target[ends, 1]).all()


@pytest.mark.parametrize("solved", [lambda: moving_trap(101), squeezed_work])
def test_wrong_prices_widen_the_bracket_and_wrong_masses_void_it(solved):
    plan, program = solved()._evidence.plan, relax(solved()._task, Choice())
    lower, value, _ = plan.bracket(program)
    noise = np.random.default_rng(0)
    wrong = dataclasses.replace(
        plan,
        potentials=plan.potentials + 0.1 * noise.standard_normal(plan.potentials.shape),
        multipliers=plan.multipliers - 1,
    )
    assert -np.inf < wrong.bracket(program)[0] < lower - 1e-3 < value
    assert dataclasses.replace(plan, weights=0.9 * plan.weights).bracket(program)[2] == np.inf
    with pytest.raises(ValueError, match="do not fit"):
        dataclasses.replace(plan, potentials=plan.potentials[:, 1:])


def test_a_saved_grid_result_is_checked(tmp_path):
    moving_trap(101).save(tmp_path / "trap.npz")
    check = ko.load_solution(tmp_path / "trap.npz").check()
    assert check.ok
    assert check.lower == pytest.approx(moving_trap(101).lower, rel=1e-9)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda mass, grid: [1 / 0], "ZeroDivisionError"),
        (lambda mass, grid: [cp.sum_squares(mass) >= 0.1], "not convex"),
        (lambda mass, grid: None, "list of CVXPY constraints"),
        (lambda mass, grid: [True], "not a CVXPY constraint"),
        (lambda mass, grid: [mass <= np.log(grid.points)], "NaN"),
    ],
)
def test_faults_in_the_users_function_are_named(build, words):
    with pytest.raises(ko.InputError, match=words):
        solve(NORMAL, [ko.Convex(build)], 20)


def test_an_infeasible_grid_names_only_what_clashes():
    constraints = [ko.KL(NORMAL) <= 0.1, ko.Mean() == 3, ko.Expectation("cos(x)") <= 5]
    with pytest.raises(ko.Infeasible, match=r"KL .*; mean equals 3\. This is the grid's verdict"):
        solve(NORMAL, constraints, 60)


def test_what_the_engine_cannot_do_is_refused():
    with pytest.raises(ko.InputError, match="4096"):
        solve(NORMAL, [ko.Mean() == 1], 10**5)
    with pytest.raises(ko.InputError, match="not convex"):
        solve(NORMAL, [ko.KL(NORMAL) >= 1], 40)
    with pytest.raises(ko.IllPosed, match="walls"):
        solve(NORMAL, [ko.Expectation("x^4") >= 10], 100)


def test_a_distant_reference_that_is_no_gaussian_is_found():
    rule = ko.KL(ko.Boltzmann("(x - 500)^4")) <= 0.3
    exact = ko.solve(ko.Problem(NORMAL, [rule], duration=1, diffusion=1))
    assert solve(NORMAL, [rule], 41).value == pytest.approx(exact.value, rel=1e-3)
