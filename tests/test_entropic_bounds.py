"""Wrong potentials and plans may widen the entropic engine's bracket, and never break it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from test_entropic import problem

import kantoropt as ko
from kantoropt.bounds.entropic.cell_plan import CellPlan
from kantoropt.bounds.entropic.spline_map import SplineMap
from kantoropt.bounds.upper import evaluate_plan
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.translate import translate
from kantoropt.engines.base import Settings
from kantoropt.engines.entropic import answers
from kantoropt.numerics.arrays import shortest
from kantoropt.numerics.even_grid import EvenGrid
from kantoropt.numerics.grid_transform import GibbsKernel

START = ko.Gaussian([0, 0], std=1)
STD = (1 + np.sqrt(7)) / 6  # the best spread on each axis, in the trap below
WORK = 2 * ((STD - 1) ** 2 + 2 * STD**2 - np.log(2 * STD) - 0.5) + 2 / 3


def solved(asked):
    task = translate(asked)
    program = relax(task, Choice())
    return task, program, next(answers(program, Settings(1e-3, 32)))


@pytest.fixture(scope="module")
def trap():
    """Its canonical optimum is WORK."""
    return solved(problem(START, cost=ko.Work("2*((x - 1)^2 + y^2)")))


@pytest.fixture(scope="module")
def fixed():
    """Its canonical optimum is 1.5."""
    return solved(problem(START, ko.Distribution() == ko.Gaussian([1, 0], std=0.5)))


def spoiled(values, size):
    generator = np.random.default_rng(0)
    wave = np.sin(np.linspace(0, 9, len(values)))[:, None]
    return [values + size * wave, values + size * generator.standard_normal(values.shape), 0 * values]


@pytest.mark.parametrize("size", [1e-3, 0.3])
def test_wrong_potentials(trap, fixed, size):
    for (_, program, answer), truth in ((trap, WORK), (fixed, 1.5)):
        dual = answer.dual
        assert truth - 0.01 < dual.lower(program) <= truth
        for potential in spoiled(dual.potential, size):
            assert replace(dual, potential=potential).lower(program) <= truth


@pytest.mark.parametrize("move", [lambda c: c / 4, lambda c: c + 3, lambda c: c + 50, lambda c: 30 * c])
def test_a_wrong_box_is_no_wall(trap, fixed, move):
    for (_, program, answer), truth in ((trap, WORK), (fixed, 1.5)):
        assert replace(answer.dual, corners=move(answer.dual.corners)).lower(program) <= truth


@pytest.mark.parametrize("size", [1e-3, 0.3])
def test_wrong_maps(trap, size):
    task, _, answer = trap
    assert isinstance(answer.plan, SplineMap)
    for potential in spoiled(answer.plan.potential, size):
        assert evaluate_plan(task, replace(answer.plan, potential=potential), []).upper >= WORK


@pytest.mark.parametrize("size", [0, 1e-5, 1e-3, 0.3])
def test_wrong_maps_onto_a_fixed_target(fixed, size):
    """The exact map is (1, 0) + z / 2. Scaled down it is cheaper, and misses the target."""
    task, _, answer = fixed
    grid = EvenGrid(np.full(2, -7.0), np.full(2, 7.0), (40, 40), np.zeros(2))
    exact = (2 * grid.points[:, 0] - (grid.points**2).sum(axis=1) / 2).reshape(grid.shape)
    for potential in (exact * (1 - size), *spoiled(exact, size)[:2]):
        upper = evaluate_plan(
            task, SplineMap(grid.corners, np.zeros((2, 2)), potential), answer.multipliers
        ).upper
        assert 1.5 <= upper <= (1.501 if size < 1e-4 else np.inf)


def test_a_fold_is_seen(trap):
    task, _, answer = trap
    x = EvenGrid(*answer.plan.corners, (32, 32), np.zeros(2)).points[:, 0].reshape(32, 32)
    assert evaluate_plan(task, replace(answer.plan, potential=-2 * np.abs(x)), []).upper == np.inf


def test_wrong_kernels(trap, fixed):
    task, _, answer = fixed
    plan = answer.plan
    for price in spoiled(np.where(np.isfinite(plan.price), plan.price, 99), 0.3):
        assert 1.5 <= evaluate_plan(task, replace(plan, price=price), answer.multipliers).upper < np.inf
    assert evaluate_plan(task, replace(plan, corners=plan.corners / 3), answer.multipliers).upper >= 1.5
    for tilt in spoiled(np.ones((32, 32)), 1.0):
        free = replace(plan, tilt=tilt, weights=np.ones(1))
        assert isinstance(free, CellPlan)
        assert WORK <= evaluate_plan(trap[0], free, []).upper < np.inf


def test_maps_are_monotone_far_out(trap, fixed):
    line = np.outer(np.linspace(-40, 40, 801), [1, 0.3])
    for task, _, answer in (trap, fixed):
        assert (np.diff(answer.plan.map(task, line), axis=0) @ [1, 0.3] > 0).all()


def test_malformed_arrays_are_refused(trap):
    _, program, answer = trap
    with pytest.raises(ValueError, match="shape"):
        replace(answer.dual, potential=np.zeros(9)).lower(program)


@pytest.mark.parametrize("period", [0.0, 3.0])
def test_kernel_against_the_dense_sum(period):
    periods = np.array([period, 0.0])
    xs = EvenGrid(np.zeros(2), np.array([3.0, 2]), (17, 12), periods)
    ys = EvenGrid(np.ones(2), np.array([4.0, 5]), (14, 19), periods)
    values = np.random.default_rng(1).random(ys.shape)
    values[3], values[:, 5] = np.inf, np.inf
    moves = shortest(ys.points - xs.points[:, None], periods)
    logs = -(values.ravel() + (moves**2).sum(axis=2)) / 0.03
    kernel = GibbsKernel(values, ys, xs, 0.03)
    assert kernel.least.ravel() == pytest.approx(-0.03 * logsumexp(logs, axis=1), abs=1e-7)
    mean_move = (softmax(logs, axis=1) * moves[..., 0]).sum(axis=1)
    assert kernel.mean(np.ones(ys.shape), (0,)).ravel() == pytest.approx(mean_move, abs=1e-6)
