"""Grow a sparse set of pairs until no other pair would lower the cost."""

import numpy as np
from scipy.spatial import KDTree

from kantoropt.bounds.grid.problem import GridProblem
from kantoropt.engines.coupling.programs import Solved, solve_on
from kantoropt.engines.coupling.transport import exact_plan
from kantoropt.numerics.arrays import Array

_DENSE = 12_000  # up to this many pairs, take them all
_NEIGHBOURS = {1: 10, 2: 12, 3: 16}
_MOST_ROUNDS = 25


def _merged(problem: GridProblem, *groups: Array) -> Array:
    size = len(problem.initial)
    pairs = np.stack(np.divmod(np.unique(np.concatenate([g[0] * size + g[1] for g in groups])), size))
    return pairs[:, np.isfinite(problem.costs(*pairs))]


def _near(problem: GridProblem, images: Array) -> Array:
    """Each source with the targets near its image, and each target with the sources that land near it."""
    starts, ends = np.flatnonzero(problem.initial), np.flatnonzero(problem.allowed)
    box, grid = problem.task.box, problem.target
    units = grid.steps * np.where(problem.task.frozen, 1e-6, 1.0)
    periods = box.period / units

    def scaled(points: Array) -> Array:
        cells = (points - grid.edges[:, 0]) / units
        return np.where(box.periodic, cells % np.maximum(periods, 1) * (1 - 1e-12), cells)

    def closest(among: Array, points: Array, count: int) -> Array:
        tree = KDTree(scaled(among), boxsize=periods if periods.any() else None)
        return tree.query(scaled(points), np.arange(1, min(count, len(among)) + 1))[1]

    count = _NEIGHBOURS[int((~problem.task.frozen).sum())]
    forth = ends[closest(grid.points[ends], images[starts], count)]
    back = starts[closest(images[starts], grid.points[ends], count // 2)]
    sources = np.concatenate([starts.repeat(forth.shape[1]), back.ravel()])
    return np.stack([sources, np.concatenate([forth.ravel(), ends.repeat(back.shape[1])])])


def _all(problem: GridProblem) -> Array | None:
    sources = np.bincount(problem.slices, problem.initial > 0)
    if sources @ np.bincount(problem.slices, problem.allowed) > _DENSE:
        return None
    same = problem.slices[:, None] == problem.slices
    return np.stack(np.nonzero(same & (problem.initial > 0)[:, None] & problem.allowed))


def _missing(solved: Solved) -> tuple[Array, float]:
    """The pairs that undercut those in use, and the most that they could save."""
    problem, potential = solved.problem, solved.prices.potential
    size, count = len(potential), _NEIGHBOURS[problem.task.dim] // 2
    paid = np.full(size, np.inf)
    np.minimum.at(paid, solved.pairs[0], problem.costs(*solved.pairs) + potential[solved.pairs[1]])
    found, saving = [], 0.0
    deepest, suitors = np.zeros(size), np.zeros(size, int)
    for starts, costs in problem.blocks():
        reduced = costs + potential - paid[starts, None]
        least = reduced.min(axis=1)
        saving -= problem.initial[starts] @ least
        short = least < 0
        best = np.argpartition(reduced[short], min(count, size - 1), axis=1)[:, :count]
        found.append(np.stack([starts[short].repeat(best.shape[1]), best.ravel()]))
        lowest = reduced.min(axis=0)
        suitors = np.where(lowest < deepest, starts[reduced.argmin(axis=0)], suitors)
        deepest = np.minimum(lowest, deepest)
    found.append(np.stack([suitors, np.arange(size)])[:, deepest < 0])
    return np.concatenate(found, axis=1), float(saving)


def grow(problem: GridProblem, images: Array, guess: Array, feasible: Array, rtol: float) -> Solved | None:
    """Solve over all pairs, starting near `images`. `feasible` are masses that meet the task."""
    pairs = _all(problem)
    if pairs is not None:
        return solve_on(problem, pairs, guess, rtol)
    pairs = _merged(problem, _near(problem, images))
    if problem.fixed is not None:
        pairs = _merged(problem, pairs, exact_plan(problem, problem.fixed)[0])
    solved = solve_on(problem, pairs, guess, rtol)
    if solved is None:
        # Some way towards masses that meet the task, there are others that meet it too.
        blends = [exact_plan(problem, share * feasible + (1 - share) * guess)[0] for share in (1, 0.1, 0)]
        solved = solve_on(problem, _merged(problem, pairs, *blends), guess, rtol)
    for _ in range(_MOST_ROUNDS):
        if solved is None:
            break
        more, saving = _missing(solved)
        if saving <= rtol * abs(solved.program.value) + 1e-12:
            break
        # The best plan for the present masses holds the long moves that pricing finds only slowly.
        pairs = _merged(problem, solved.pairs, more, exact_plan(problem, solved.masses)[0])
        better = solve_on(problem, pairs, solved.masses, rtol) if pairs.size > solved.pairs.size else None
        if better is None:
            break
        solved = better
    return solved
