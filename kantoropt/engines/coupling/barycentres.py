"""From a plan to a map: the barycentric projection, with the steps of the grid smoothed away."""

import numpy as np
from scipy import sparse
from scipy.optimize import isotonic_regression
from scipy.sparse.linalg import spsolve

from kantoropt.bounds.grid.cells import CouplingGrid
from kantoropt.bounds.grid.problem import GridProblem
from kantoropt.engines.coupling.boxes import needs_cells
from kantoropt.engines.coupling.programs import summing
from kantoropt.numerics.arrays import Array

_TRUSTED_MASS = 2e-7  # where a cell holds less, the solver's tolerance decides where it goes
_TUBE = 0.6  # the smooth map stays within this many target cells of the barycentres
_FINE_TUBE = 0.03
_WIDEST = 1 / 25  # of the box: the most that is smoothed over
_RAMP = 1e-6  # of a cell


def reach(problem: GridProblem) -> Array:
    """The corners of the box that the walls, and forbidden places at the ends of the grid, leave open."""
    box, grid = problem.task.box, problem.target
    corners = np.where(box.periodic, [[-np.inf], [np.inf]], [box.lower, box.upper])
    for k in np.flatnonzero(~box.periodic & ~problem.task.frozen):
        cells = grid.groups((k,))[problem.allowed]
        inset = _RAMP * grid.steps[k]
        ends = (grid.edges[k, :-1] + inset, grid.edges[k, 1:] - inset)
        low, high = ends if needs_cells(problem.program) else (grid.nodes[k], grid.nodes[k])
        corners[0, k] = low[cells.min()] if cells.min() > 0 else corners[0, k]
        corners[1, k] = high[cells.max()] if cells.max() < grid.count - 1 else corners[1, k]
    return corners


def barycentric_images(problem: GridProblem, pairs: Array, weights: Array, is_smooth: bool = False) -> Array:
    """Where each source cell goes. Empty cells go where their neighbours suggest.

    `is_smooth` says that the final masses follow a density from cell to cell, and are no comb.
    """
    task, source, target = problem.task, problem.source, problem.target
    average = summing(pairs[0], len(problem.initial)) * weights / np.maximum(problem.initial, 1e-300)[:, None]
    average = sparse.csr_array(average)
    moves, tube = problem.moves(*pairs), _TUBE
    if needs_cells(problem.program) and (~task.frozen).sum() == 1:
        moves = moves + np.outer(_within_cells(problem, pairs, weights), ~task.frozen)
        tube = _FINE_TUBE if is_smooth else _TUBE / 2
    moves = average @ moves
    trust = problem.initial**2 / (problem.initial**2 + _TRUSTED_MASS**2)
    stencils, corners = _stencils(source, task.box.periodic), reach(problem)
    images = source.points.copy()
    for k in np.flatnonzero(~task.frozen):
        # Mass that gathers on a wall or on the edge of a region stays exactly there.
        ends = target.points[pairs[1], k]
        on_edge = (target.nodes[k] != CouplingGrid.centred(target.edges).nodes[k])[target.groups((k,))][
            pairs[1]
        ]
        main = average.argmax(axis=1)
        pinned = on_edge[main] & (average @ (ends == ends[main][pairs[0]]) > 1 - 1e-4) & (trust > 0.5)
        pinned &= not task.box.periodic[k]
        smooth = _smoothed(
            moves[:, k], trust * np.where(pinned, 1e6, 1), stencils, problem, tube * target.steps[k]
        )
        images[:, k] = np.where(pinned, ends[main], np.clip(images[:, k] + smooth, *corners[:, k]))
        if task.dim == 1:
            images[:, 0] = _rising(images[:, 0], pinned, problem, corners[:, 0])
    return images


def _within_cells(problem: GridProblem, pairs: Array, weights: Array) -> Array:
    """How far off centre each pair lands: on a line, the sources that share a cell fill it in order."""
    axis = int(np.argmin(problem.task.frozen))
    order = np.lexsort((-problem.moves(*pairs)[:, axis], pairs[1]))
    ends, masses = pairs[1, order], weights[order]
    shares = masses / np.bincount(ends, masses)[ends]
    before = np.cumsum(shares) - shares
    offsets = np.empty(len(order))
    offsets[order] = before - before[np.searchsorted(ends, ends)] + shares / 2 - 0.5
    return offsets * np.diff(problem.target.edges[axis])[problem.target.groups((axis,))[pairs[1]]]


def _stencils(grid: CouplingGrid, periodic: Array) -> tuple[Array, Array]:
    """Each three cells in a row along some axis, and their weights in a second difference."""
    numbers, cells, weights = np.arange(len(grid.points)).reshape(grid.shape), [], []
    for k, turns in enumerate(periodic):
        rows = np.stack([np.roll(numbers, shift, axis=k).ravel() for shift in (1, 0, -1)], axis=1)
        gaps = np.diff(grid.points[rows, k], axis=1)
        rows, gaps = (
            (rows, np.ones(gaps.shape)) if turns else (rows[(gaps > 0).all(1)], gaps[(gaps > 0).all(1)])
        )
        sides = 2 * gaps[:, ::-1] / gaps.sum(axis=1, keepdims=True)
        cells.append(rows)
        weights.append(np.column_stack([sides[:, 0], np.full(len(rows), -2.0), sides[:, 1]]))
    return np.concatenate(cells), np.concatenate(weights)


def _smoothed(
    moves: Array, trust: Array, stencils: tuple[Array, Array], problem: GridProblem, tube: float
) -> Array:
    """Least squares with a penalty on bending, which is eased wherever it hides a true bend or jump."""
    cells, weights = stencils
    bend = sparse.csr_array(
        (weights.ravel(), (np.arange(len(cells)).repeat(3), cells.ravel())), shape=(len(cells), len(moves))
    )
    stiffness = np.full(len(cells), max(_WIDEST * problem.source.count, 1.0) ** 4)
    mean = problem.initial @ moves
    for _ in range(12):
        system = sparse.diags_array(trust + 1e-9) + bend.T @ sparse.diags_array(stiffness) @ bend
        smooth = mean + spsolve(sparse.csc_array(system), trust * (moves - mean))
        astray = (np.abs(smooth - moves) > tube) & (trust > 0.9)
        if not astray.any():
            break
        stiffness[astray[cells].any(axis=1)] /= 6
    # Smoothing flattens the map a little. Give back the mean move, and its trend across the source.
    design = np.column_stack([problem.source.points * ~problem.task.box.periodic, np.ones(len(moves))])
    root = np.sqrt(problem.initial)
    return smooth + design @ np.linalg.lstsq(root[:, None] * design, root * (moves - smooth))[0]


def _rising(images: Array, pinned: Array, problem: GridProblem, corners: Array) -> Array:
    rising = isotonic_regression(images, weights=problem.initial + 1e-14).x
    rising = np.maximum(rising, np.maximum.accumulate(np.where(pinned, images, -np.inf)))
    rising = np.minimum(rising, np.minimum.accumulate(np.where(pinned, images, np.inf)[::-1])[::-1])
    rising = np.maximum.accumulate(np.where(pinned, images, rising))
    if period := problem.task.box.period[0]:
        over = max(rising[-1] - rising[0] - period, 0.0) / 2
        corners = rising[0] + over + np.array([0, period])
    if not needs_cells(problem.program):
        return np.clip(rising, *corners)
    # A flat piece would be a point mass, which has no density.
    ramp = _RAMP * problem.target.steps[0] * np.arange(1, len(images) + 1)
    return np.maximum.accumulate(np.clip(rising - ramp, corners[0], corners[1] - ramp[-1] - ramp[0])) + ramp
