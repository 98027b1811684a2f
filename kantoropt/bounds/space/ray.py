"""The least value of a functional over all distributions on two or more axes, which proves infeasibility."""

import numpy as np

from kantoropt.bounds.space.inner_minimum import DEFAULT_GRID, far_probes, site_lines
from kantoropt.bounds.space.inner_minimum_edges import Side
from kantoropt.bounds.space.inner_minimum_grid import node_points, on_grid
from kantoropt.bounds.space.inner_minimum_polish import Landscape, descend
from kantoropt.bounds.space.inner_minimum_sites import find_edges
from kantoropt.bounds.space.lattice import measure_lattice
from kantoropt.canonical.field import Field, Functional, combine
from kantoropt.canonical.space_measure import MOST_GRID_AXES, SpaceMeasure
from kantoropt.canonical.space_spots import lowest_wells
from kantoropt.canonical.task import Task
from kantoropt.errors import InputError
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic

_STEEPNESS = 1e8  # against a field scaled by this, the cost of the move in `descend` holds nothing back
_MARGIN = 1e-6
_SEEDS = 300


def least_value(functional: Functional, task: Task) -> float:
    """A lower bound on a functional over all distributions between the walls. It is -inf if unsure."""
    field, kappa = functional.field, functional.kappa
    if kappa < 0:
        return -np.inf
    with np.errstate(all="ignore"):
        if field.quadratic and task.box.is_open:
            least = _least_of_quadratic(field.quadratic, kappa)
        elif task.dim > MOST_GRID_AXES:
            return -np.inf
        else:
            least = _least_free_energy(field, kappa, task) if kappa else _least_height(field, task)
    return least if np.isinf(least) else (functional.constant + Estimate(least, 1e-13 * abs(least))).low


def _least_of_quadratic(quadratic: Quadratic, kappa: float) -> float:
    used = quadratic.matrix.any(axis=0) | (quadratic.vector != 0) | (kappa > 0)
    bends, axes = np.linalg.eigh(quadratic.matrix[np.ix_(used, used)])
    slopes, size = quadratic.vector[used] @ axes, np.abs(bends).max(initial=0)
    # A direction that is level to within rounding is level: the rows did not depend on it.
    level = (
        (np.abs(bends) <= 1e-15 * size)
        & (np.abs(slopes) <= 1e-15 * np.abs(slopes).max(initial=0))
        & (not kappa)
    )
    bends, slopes = bends[~level], slopes[~level]
    if (bends <= 1e-12 * size).any():
        return -np.inf
    fall = float((slopes**2 / (4 * bends)).sum()) * (1 + 1e-14 * size / bends.min(initial=np.inf))
    entropy = kappa / 2 * float(np.log(np.pi * kappa / bends).sum()) if kappa else 0.0
    return quadratic.constant - fall - entropy - 1e-14 * (abs(quadratic.constant) + abs(entropy))


def _least_free_energy(field: Field, kappa: float, task: Task) -> float:
    """-kappa ln integral exp(-field / kappa)."""
    try:
        return -kappa * SpaceMeasure(combine([(1 / kappa, field)], task.dim), task.box, "").log_norm.high
    except (InputError, np.linalg.LinAlgError):
        return -np.inf


def _least_height(field: Field, task: Task) -> float:
    if any(leaf.is_step and leaf.is_opaque for _, leaf in field.leaves()):
        return -np.inf
    land = Landscape(combine([(_STEEPNESS, field)], task.dim), task.box)
    cloud = land.wrap(measure_lattice(task.source, 1 << 12).points)
    far = far_probes(land, task.source.mean)[1] / _STEEPNESS
    for ray in far.T:
        ends = ray[np.isfinite(ray)][-2:]
        if len(ends) == 2 and ends[1] < ends[0] - 1e-9 * (1 + abs(ends[0])):
            return -np.inf

    lines = site_lines(land, cloud, cloud, 3 * DEFAULT_GRID[task.dim] // 2)
    heights = on_grid(land, lines)
    wells = lowest_wells(heights, _SEEDS)
    seeds = node_points(lines, wells)
    found = [descend(land, seeds, seeds, heights.ravel()[wells])]
    for search in find_edges(land, lines):
        sites = search.sites
        order = np.argsort(sites.heights)
        at = np.union1d(order[:_SEEDS], order[:: len(order) // _SEEDS + 1])
        side = Side(search.edge, sites.sides[at], search.freedom)
        places, values, doubt = descend(land, sites.places[at], sites.places[at], sites.heights[at], side)
        found.append((places, values, doubt + sites.slack[at]))
    places, _, doubt = (np.concatenate(part) for part in zip(*found, strict=True))
    values, doubt = land(places) / _STEEPNESS, doubt / _STEEPNESS
    settled = doubt < 10 * _MARGIN * (1 + np.abs(values))
    least = min(float((values - 2 * doubt)[settled].min(initial=np.inf)), float(far.min()))
    margin = _MARGIN * (1 + abs(least))
    # A descent that stalled below every settled one, or a probe that none matched, leaves the depth unknown.
    deepest = values.min(initial=np.inf)
    if np.isinf(least) or deepest < least - margin or far.min() < deepest - 1e-3:
        return -np.inf
    return least - 2 * margin
