"""The affine engine and its bounds, against closed forms and the semidefinite program."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import sqrtm

import kantoropt as ko
from kantoropt.bounds.affine.dual import MomentDual
from kantoropt.bounds.affine.lagrangian import Lagrangian
from kantoropt.bounds.affine.plan import AffineMap
from kantoropt.bounds.affine.shapes import Shapes
from kantoropt.bounds.upper import evaluate_plan
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.translate import translate
from kantoropt.engines import affine
from kantoropt.engines.affine.newton import ascend
from kantoropt.engines.base import Settings

NORMAL = ko.Gaussian(0, std=1)
COV = np.array([[1.0, 0.5], [0.5, 2.0]])
CLOUD = ko.Gaussian([0, 0], cov=COV)
CORRELATION = ko.Correlation(("x", "y"))
X_FROZEN = ko.EntropyProduction(frozen=["x"])
seeded = settings(derandomize=True, deadline=None, max_examples=15)


def problem(source, constraints, **more):
    return ko.Problem(source, constraints, duration=1, diffusion=1, **more)


def last_answer(stated):
    program = relax(translate(stated), Choice())
    *_, answer = affine.answers(program, Settings(1e-4))
    return program, answer


def assert_holds(solution, truth, width=1e-8):
    assert solution.lower - 1e-12 * truth <= truth <= solution.upper + 1e-12 * truth
    assert solution.upper - solution.lower <= width * truth


def random_cov(generator, dim):
    root = generator.standard_normal((dim, dim + 2))
    return root @ root.T / dim


@seeded
@given(st.integers(0, 10**6), st.integers(2, 6))
def test_a_fixed_covariance_costs_the_bures_distance(seed, dim):
    generator = np.random.default_rng(seed)
    start, end, mean = random_cov(generator, dim), random_cov(generator, dim), generator.normal(size=dim)
    truth = mean @ mean + np.trace(start + end - 2 * sqrtm(sqrtm(start) @ end @ sqrtm(start))).real
    limits = [ko.Mean() == mean, ko.Covariance() == end]
    axes = [f"q{k}" for k in range(dim)]
    solution = ko.solve(problem(ko.Gaussian(np.zeros(dim), cov=start), limits, axes=axes))
    assert_holds(solution, truth)
    np.testing.assert_allclose(solution.final.cov, end, atol=1e-10)


@pytest.mark.parametrize(
    ("source", "limits", "truth"),
    [
        (NORMAL, [ko.Mean() >= 1e-6], 1e-12),
        (NORMAL, [ko.Mean() >= 1e8, ko.Variance() == 0.25], 1e16),
        (NORMAL, [ko.Variance() >= 1e12], (1e6 - 1) ** 2),
        (NORMAL, [ko.Variance() <= 1e-20], (1 - 1e-10) ** 2),
        (NORMAL, [ko.Expectation("x^2") >= 5, ko.Variance() <= 1], 4.0),
        (CLOUD, [ko.Variance("x") <= 0], 1.0),
        (CLOUD, [ko.Covariance() == np.ones((2, 2))], 1.0),
    ],
)
def test_extreme_singular_and_concave_limits(source, limits, truth):
    assert_holds(ko.solve(problem(source, limits)), truth, 2e-7)


def test_a_frozen_axis_gives_the_triangular_map():
    solution = ko.solve(problem(CLOUD, [ko.Covariance() <= np.diag([1, 0.5])], cost=X_FROZEN))
    assert_holds(solution, 0.25 + (1.75**0.5 - 0.5**0.5) ** 2)
    assert solution.partial_entropy_production[0] == 0


def test_a_multiplier_is_the_slope_of_the_optimum():
    def solved(limit):
        return ko.solve(problem(CLOUD, [ko.KL(ko.Gaussian([1, 1], std=0.5)) <= limit, ko.Mean("x") == 1.1]))

    slope = (solved(0.3001).value - solved(0.2999).value) / 2e-4
    assert solved(0.3).constraints[0].multiplier == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(
    ("limits", "more"),
    [
        ([ko.Covariance() <= [[0.3, -0.2], [-0.2, 3]], ko.Expectation("(x - 1)^2 + y") <= 0.2], {}),
        ([ko.KL(ko.Gaussian([1, 1], std=0.5)) <= 0.3], {"cost": ko.Work("x^2 + y^2")}),
        ([ko.MutualInformation((["x"], ["y"])) <= 0.01], {"cost": X_FROZEN}),
    ],
)
def test_the_semidefinite_program_agrees_with_newton(limits, more):
    from kantoropt.engines.affine.sdp import propose

    lagrangian = Lagrangian(Shapes(translate(problem(CLOUD, limits, **more))), [])
    direct = lagrangian.lower(ascend(lagrangian, 1e-12).multipliers)
    assert lagrangian.lower(propose(lagrangian)) == pytest.approx(direct, rel=1e-5)


@pytest.mark.parametrize(
    ("source", "limits"),
    [
        (NORMAL, [ko.Mean() >= -5, ko.KL(NORMAL) <= 0.1, ko.Mean() == 3]),
        (NORMAL, [ko.Mean() >= 0, ko.Expectation("x^2") <= 1, ko.Variance() >= 2]),
        (CLOUD, [ko.Variance("x") <= 3, CORRELATION >= 0.9, CORRELATION <= 0.5]),
    ],
)
def test_a_clash_names_only_what_clashes(source, limits):
    with pytest.raises(ko.Infeasible) as refusal:
        last_answer(problem(source, limits))
    assert [str(limit) in str(refusal.value) for limit in limits] == [False, True, True]


def test_a_wall_spoils_the_plan_but_not_the_bound():
    program, answer = last_answer(problem(ko.Density("1"), [ko.Mean() == 0.5], domain=ko.Domain(x=(0, 2))))
    assert evaluate_plan(program.task, answer.plan, answer.multipliers).upper == np.inf
    assert program.task.unit * answer.dual.lower(program) == pytest.approx(0.25)


def test_only_an_affine_image_is_taken_as_a_target():
    def wells(first, second, std):
        return ko.Mixture([ko.Gaussian(first, std=std), ko.Gaussian(second, std=std)])

    image = problem(wells(-1, 1, 0.3), [ko.Distribution() == wells(-1, 3, 0.6)])
    assert_holds(ko.solve(image), 1 + 1.09)
    assert not affine.applies(translate(problem(wells(-1, 1, 0.3), [ko.Distribution() == wells(-1, 3, 0.5)])))
    assert not AffineMap(np.array([[2.0]]), np.zeros(1)).integrate(translate(image), []).on_target


@pytest.mark.parametrize(
    "stated",
    [
        problem(CLOUD, [ko.Covariance() <= np.diag([0.3, 3]), ko.KL(ko.Gaussian([1, 0], std=1)) <= 0.6]),
        problem(CLOUD, [ko.MutualInformation((["x"], ["y"])) <= 0.01], cost=X_FROZEN),
        problem(CLOUD, [ko.Variance("x") <= 0]),
        problem(CLOUD, [CORRELATION >= 0.8], cost=X_FROZEN),
    ],
)
def test_wrong_multipliers_and_maps_leave_the_bracket_true(stated):
    program, answer = last_answer(stated)
    lower, upper = (
        answer.dual.lower(program),
        evaluate_plan(program.task, answer.plan, answer.multipliers).upper,
    )
    generator, table = np.random.default_rng(0), answer.dual.multipliers
    for size in (1e-6, 1e-2, 1, 1e3, 1e30):
        wrong = MomentDual(answer.dual.splits, table + size * generator.standard_normal(table.shape))
        assert wrong.lower(program) <= upper
        bent = AffineMap(answer.plan.matrix + min(size, 1) * generator.normal(size=(2, 2)), answer.plan.shift)
        assert evaluate_plan(program.task, bent, answer.multipliers).upper >= lower
    with pytest.raises(ValueError, match="branches"):
        MomentDual(answer.dual.splits[:-1], table[:-1]).lower(program)
