"""The plan between the source and given final masses, by POT. It is only ever given canonical costs."""

import warnings
from collections.abc import Iterator

import numpy as np
import ot

from kantoropt.bounds.grid.problem import GridProblem
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array

Sparse = tuple[Array, Array]  # pairs (2, m) of a source cell and a target cell, and the mass of each

_NOTHING = 1e-16
_SINKHORN_WORK = 1.5e8  # pairs times iterations
_SINKHORN_ERROR = 1e-5


def _slices(problem: GridProblem, masses: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """The cells of each slice that hold mass at the start and at the end, and those masses, balanced."""
    for index in np.flatnonzero(problem.slice_masses):
        inside = problem.slices == index
        starts, ends = (
            np.flatnonzero(inside & (problem.initial > 0)),
            np.flatnonzero(inside & problem.allowed),
        )
        final = np.maximum(masses[ends], 0) + 1e-300
        final = final / final.sum()
        ends, final = ends[final > _NOTHING], final[final > _NOTHING]
        yield starts, ends, problem.initial[starts], final * (problem.slice_masses[index] / final.sum())


def _reduced_costs(problem: GridProblem, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Costs less what each row and column has in common, which changes no plan; and the columns' part."""
    costs = np.concatenate([problem.costs(block[:, None], ends[None]) for block in np.array_split(starts, 8)])
    costs -= costs.min(axis=1, keepdims=True)
    common = costs.min(axis=0)
    costs -= common
    return costs, common


def exact_plan(problem: GridProblem, masses: Array) -> Sparse:
    if np.array_equal(masses, problem.initial) and np.array_equal(problem.source.nodes, problem.target.nodes):
        cells = np.flatnonzero(masses)
        if problem.allowed[cells].all():
            return np.stack([cells, cells]), masses[cells]
    moving = np.flatnonzero(~problem.task.frozen)
    on_a_line = len(moving) == 1 and not problem.task.box.periodic[moving[0]]
    pairs, weights = [], []
    for starts, ends, initial, final in _slices(problem, masses):
        total = initial.sum()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if on_a_line:
                places = problem.source.points[starts, moving[0]], problem.target.points[ends, moving[0]]
                plan = ot.emd_1d(*places, initial / total, final / total, dense=False)
                rows, columns, found = plan.row, plan.col, plan.data
            else:
                costs = _reduced_costs(problem, starts, ends)[0]
                costs /= max(costs.max(), 1e-300)
                plan, log = ot.emd(initial / total, final / total, costs, numItermax=10**8, log=True)
                if log["warning"]:
                    raise InputError(f"POT found no plan on this grid ({log['warning']}). Try another grid.")
                rows, columns = np.nonzero(plan)
                found = plan[rows, columns]
        pairs.append(np.stack([starts[rows], ends[columns]])[:, found > 0])
        weights.append(found[found > 0] * total)
    return np.concatenate(pairs, axis=1), np.concatenate(weights)


def sinkhorn_plan(problem: GridProblem, masses: Array, potential: Array) -> Sparse:
    """The entropic plan, blurred over about one cell. The potential of the exact plan starts it off."""
    moving = ~problem.task.frozen
    blur = float(
        np.mean((problem.target.steps * np.maximum(problem.source.steps, problem.target.steps))[moving])
    )
    work = (problem.initial > 0).sum() * problem.allowed.sum() / np.count_nonzero(problem.slice_masses)
    pairs, weights = [], []
    for starts, ends, initial, final in _slices(problem, masses):
        total = initial.sum()
        initial, final = initial / total, final / total
        costs, common = _reduced_costs(problem, starts, ends)
        cheapest = (costs + (common + potential[ends])).min(axis=1)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            plan = ot.bregman.sinkhorn_log(
                initial,
                final,
                costs,
                blur,
                numItermax=int(np.clip(_SINKHORN_WORK / work, 50, 3000)),
                stopThr=_SINKHORN_ERROR / np.sqrt(len(ends)),
                warn=False,
                warmstart=(cheapest / blur + np.log(initial) / 2, np.zeros(len(ends))),
            )
        plan = _rounded(plan, initial, final)
        rows, columns = np.nonzero(plan > _NOTHING)
        pairs.append(np.stack([starts[rows], ends[columns]]))
        weights.append(plan[rows, columns] * total)
    return np.concatenate(pairs, axis=1), np.concatenate(weights)


def _rounded(plan: Array, initial: Array, final: Array) -> Array:
    """Give a plan its exact marginals: trim what is over, and spread that over what is short."""
    plan = plan * np.minimum(1, initial / np.maximum(plan.sum(axis=1), 1e-300))[:, None]
    plan *= np.minimum(1, final / np.maximum(plan.sum(axis=0), 1e-300))
    spare, wanted = np.maximum(initial - plan.sum(axis=1), 0), np.maximum(final - plan.sum(axis=0), 0)
    return plan + np.outer(spare, wanted) / max(spare.sum(), 1e-300)
