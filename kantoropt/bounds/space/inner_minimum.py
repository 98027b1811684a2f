"""The minimum over the continuum of |x - y|^2 + u(y), at scattered points x, on up to three axes.

A grid finds the basins. Newton's method then polishes them, both in space and along every edge of u.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.space.inner_minimum_grid import CHUNK, GridMinimum, cell_sizes, on_grid
from kantoropt.bounds.space.inner_minimum_polish import Landscape, descend, squares
from kantoropt.bounds.space.inner_minimum_sites import find_edges
from kantoropt.canonical.field import Field
from kantoropt.canonical.frame import Box
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.numerics.quadratic import Quadratic

DEFAULT_GRID = {1: 1024, 2: 192, 3: 40}
_SCOUT_GRID = {1: 256, 2: 40, 3: 12}
_SCOUT_POINTS = 300
_MOST_MARKS = 12
_NEAR_RUNGS = np.array([0.03, 0.1, 0.25, 0.6, 1.5])
_FAR_RUNGS = np.concatenate([_NEAR_RUNGS, [3, 6, 12, 30, 100, 1e3, 1e5]])


@dataclass(frozen=True)
class Minimum:
    places: Array  # (n, d), inside the walls and not wrapped, so that place - point is the move
    values: Array  # the cost at each place; all -inf if there is no minimum, +inf if nowhere is allowed
    doubt: Array  # how much lower the true minimum may be: a lower bound uses values - doubt


def inner_minimum(field: Field, box: Box, points: Array, grid: int | None = None) -> Minimum:
    return InnerMinimum(field, box, points, grid).at(points)


class InnerMinimum:
    """Prepared for points spread like `cloud`, such as those of a lattice. It answers for any others too.

    The grid, of `grid` nodes per axis, must resolve the wells of the field, though not its edges.
    """

    def __init__(self, field: Field, box: Box, cloud: Array, grid: int | None = None) -> None:
        self.land = land = Landscape(field, box)
        self._search: _Search | None = None
        cloud = land.wrap(cloud)
        with np.errstate(all="ignore"):
            self.is_bounded = _is_bounded(land, cloud)
            if not self.is_bounded or (field.quadratic and box.is_open):
                return
            few = cloud[np.random.default_rng(0).integers(len(cloud), size=_SCOUT_POINTS)]
            few = np.concatenate([few, cloud[cloud.argmin(axis=0)], cloud[cloud.argmax(axis=0)]])
            images = few
            if not np.isfinite(box.upper - box.lower).all():
                scout = _Search(land, few, few, _SCOUT_GRID[land.dim], _FAR_RUNGS)
                images, room = scout.at(few).places, 0.25 * np.ptp(few, axis=0)
                stay_near = (images >= few.min(axis=0) - room).all() and (
                    images <= few.max(axis=0) + room
                ).all()
                if scout.grid is None and stay_near:  # then the edges need not be traced anew
                    images = few
            self._search = _Search(land, few, images, grid or DEFAULT_GRID[land.dim], _NEAR_RUNGS)

    def at(self, points: Array) -> Minimum:
        if not self.is_bounded or not len(points):
            return Minimum(self.land.clip(points), np.full(len(points), -np.inf), np.zeros(len(points)))
        if self._search is None:
            return _quadratic_minimum(self.land.field, points)
        wrapped = self.land.wrap(points)
        with np.errstate(all="ignore"):
            parts = [self._search.at(wrapped[at : at + CHUNK]) for at in range(0, len(points), CHUNK)]
        places = np.concatenate([part.places for part in parts])
        if self.land.box.periodic.any():
            places = np.where(
                self.land.box.periodic, points + self.land.box.shortest(places - wrapped), places
            )
        return Minimum(
            places,
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.doubt for part in parts]),
        )


def _is_convex(quadratic: Quadratic) -> bool:
    """Whether it is strictly convex once |y|^2 is added."""
    return bool(np.linalg.eigvalsh(quadratic.matrix)[0] > 1e-12 - 1)


def _quadratic_moves(quadratic: Quadratic, points: Array) -> Array:
    inverse = np.linalg.inv(np.eye(points.shape[1]) + quadratic.matrix)
    return -(points @ quadratic.matrix + quadratic.vector / 2) @ inverse


def _quadratic_minimum(field: Field, points: Array) -> Minimum:
    assert field.quadratic is not None
    moves = _quadratic_moves(field.quadratic, points)
    moved, heights = squares(moves), field(points + moves)
    return Minimum(points + moves, moved + heights, 16 * EPSILON * (moved + np.abs(heights)))


def _is_bounded(land: Landscape, cloud: Array) -> bool:
    """Whether |y|^2 + u(y) rises faster than any plane, along every ray that is tried."""
    if np.isfinite(land.box.upper - land.box.lower).all():
        return True
    if land.field.quadratic and land.box.is_open:
        return _is_convex(land.field.quadratic)
    distances, heights = far_probes(land, cloud.mean(axis=0))
    costs = distances * (1 - 1e-12) + heights
    # The last finite cost on each ray tells where it is heading; beyond that the field overflowed.
    last = (len(costs) - 1 - np.isfinite(costs)[::-1].argmax(axis=0), np.arange(costs.shape[1]))
    return not (costs[last] < -1e40).any()


def far_probes(land: Landscape, centre: Array) -> tuple[Array, Array]:
    """The squared distance and the field, each of shape (radii, rays), out to the end of many rays."""
    dim, is_open = land.dim, ~np.isfinite(land.box.upper - land.box.lower)
    regular = np.array([way for way in itertools.product((-1.0, 0.0, 1.0), repeat=dim) if any(way)])
    rays = [regular, np.random.default_rng(0).standard_normal((16 * dim**2, dim))]
    for _, leaf in land.field.leaves():
        if leaf.quadratic:
            rays.append(np.linalg.eigh(leaf.quadratic.matrix * np.outer(is_open, is_open))[1].T)
    directions = np.concatenate([*rays, *(-ray for ray in rays[1:])]) * is_open
    starts = np.where(is_open, centre, np.nan_to_num(land.box.lower, neginf=0))
    # Each ray leaves from its own place between the walls, since the field may fall only beside one of them.
    shares = np.random.default_rng(1).uniform(-0.2, 1.2, directions.shape).clip(0, 1)
    starts = starts + shares * np.where(is_open, 0, land.box.upper - land.box.lower)
    probes = land.clip((starts + np.geomspace(1, 1e30, 100)[:, None, None] * directions).reshape(-1, dim))
    return squares(probes - centre).reshape(100, -1), land(probes).reshape(100, -1)


def _spread(columns: list[Array], low: float, high: float, count: int) -> Array:
    """Nodes from low to high: half of them even, and half where the columns have their points."""
    shares = np.linspace(0, 1, 13)
    knots = [np.quantile(column, shares) + 1e-9 * (high - low) * (shares - 0.5) for column in columns]
    places = np.unique(np.clip(np.concatenate([[low, high], *knots]), low, high))
    rank = (places - low) / (high - low) + np.mean(
        [np.interp(places, knot, shares) for knot in knots], axis=0
    )
    return np.interp(np.linspace(rank[0], rank[-1], count), rank, places)


def _line(land: Landscape, axis: int, columns: list[Array], count: int, rungs: Array) -> Array:
    lower, upper = land.box.lower[axis], land.box.upper[axis]
    if land.box.periodic[axis]:
        return _spread(columns[:1], lower, upper, count)
    low, high = min(column.min() for column in columns), max(column.max() for column in columns)
    width = max(high - low, 1e-3)
    if upper - lower < 4 * width:
        return _spread(columns, lower, upper, count)
    core = _spread(columns, low - 0.01 * width, high + 0.01 * width, count)
    walls = [wall for wall in (lower, upper) if np.isfinite(wall)]
    return np.unique(np.clip([*core, *(low - width * rungs), *(high + width * rungs), *walls], lower, upper))


def _site_line(land: Landscape, axis: int, columns: list[Array], count: int, rungs: Array) -> Array:
    line = _line(land, axis, columns, count, rungs)
    marks = land.field.marks[axis] if land.field.marks else np.zeros(0)
    marks = marks[(marks > land.box.lower[axis]) & (marks < land.box.upper[axis])]
    line = np.union1d(line, marks[:: len(marks) // max(_MOST_MARKS, count // 2) + 1])
    if not land.box.periodic[axis]:
        return line
    period, half = land.box.period[axis], (line[0] + line[-1]) / 2
    turn = line[:-1]
    extra = np.searchsorted(turn, half)
    return np.concatenate([turn[max(extra - 1, 0) :] - period, turn, turn[: extra + 1] + period])


def site_lines(
    land: Landscape, cloud: Array, images: Array, count: int, rungs: Array = _FAR_RUNGS
) -> list[Array]:
    """A grid that is fine over two clouds, and has `rungs` of their width beyond them."""
    return [_site_line(land, k, [cloud[:, k], images[:, k]], count, rungs) for k in range(land.dim)]


def _tie(values: Array, moves: Array) -> Array:
    """The difference in cost that a hair's breadth can make."""
    return 5e-8 * (np.sqrt(squares(moves)) + np.abs(np.nan_to_num(values, posinf=0)))


class _Search:
    def __init__(self, land: Landscape, cloud: Array, images: Array, count: int, rungs: Array) -> None:
        self.land = land
        axes = range(land.dim)
        self.lines = site_lines(land, cloud, images, count, rungs)
        self.edges = find_edges(land, self.lines)
        self.grid = None
        # Off the edges, a quadratic with steps has no minimum but the quadratic's own.
        is_simple = land.field.is_step or (land.gradual.quadratic and land.box.is_open)
        if land.field.is_opaque or not is_simple:
            queries = [_line(land, k, [cloud[:, k]], count, _NEAR_RUNGS) for k in axes]
            self.grid = GridMinimum(on_grid(land, self.lines), self.lines, queries)

    def at(self, points: Array) -> Minimum:
        places, values, doubt = self._in_space(points)
        for edge in self.edges:
            rows, there, found, unsure = edge.minimum(points, values + doubt.clip(max=1e-3))
            # A search that stalled at an edge ends up level with the edge's own, which knows that it is done.
            excess = found - values[rows]
            margin = _tie(found, there - points[rows]) + np.minimum(unsure, doubt[rows]).clip(max=1e-3)
            level = np.abs(excess) <= margin
            better = np.where(level, unsure < doubt[rows], excess < 0)
            better |= level & (excess < 0) & np.isfinite(unsure) & (unsure <= -excess)
            doubt[rows] = np.where(
                better, unsure + excess.clip(min=0), doubt[rows] - level * excess.clip(max=0)
            )
            places[rows[better]], values[rows[better]] = there[better], found[better]
        if self.land.field.is_opaque and self.land.field.is_step and self.grid:
            doubt = np.where(values > self.grid.heights.min(), np.inf, 0.0)
        doubt = np.where(np.isfinite(values), 2 * doubt, 0.0)
        rows = np.flatnonzero(doubt > 1e-6)
        doubt[rows] = np.minimum(doubt[rows], self._within_cell(points[rows], places[rows]))
        return Minimum(places, values, doubt)

    def _within_cell(self, points: Array, places: Array) -> Array:
        """How far the cost can fall within a cell, which is all that is known if Newton's method failed."""
        cells, here = cell_sizes(self.lines, places), self.land.without_steps(places)
        width = np.sqrt(squares(cells))
        fall = width * (2 * np.sqrt(squares(places - points)) + width)
        for unit in np.eye(self.land.dim):
            changes = [
                np.abs(self.land.without_steps(places + side * cells * unit) - here) for side in (-1, 1)
            ]
            fall += np.nan_to_num(np.fmin(*changes), posinf=0)
        return fall

    def _in_space(self, points: Array) -> tuple[Array, Array, Array]:
        land = self.land
        own = land.clip(points).copy()
        if self.grid is None and land.gradual.quadratic and _is_convex(land.gradual.quadratic):
            own = land.clip(points + _quadratic_moves(land.gradual.quadratic, points))
        staying = squares(own - points) + land(own)
        if self.grid is None:
            return own, staying, np.zeros(len(points))
        seeds, costs = self.grid.seeds(points)
        seeds, costs = np.concatenate([own[None], seeds]), np.concatenate([staying[None], costs])
        rows, best = np.arange(len(points)), costs.argmin(axis=0)
        places, values, doubt = descend(land, points, seeds[best, rows], costs[best, rows])

        # Near a ridge between basins, the grid may have ranked them wrongly.
        cells = cell_sizes(self.lines, places)
        apart = np.abs((seeds - places) / cells).max(axis=2)
        hopeful = (apart > 3) & (costs - values < 4 * (costs[best, rows] - values) + 4 * squares(cells))
        if land.field.switches:
            hopeful[0] |= (best > 0) & (apart[0] <= 3)
        rows = np.flatnonzero(hopeful.any(axis=0))
        second = np.where(hopeful[:, rows], apart[:, rows], -1).argmax(axis=0)
        there, found, unsure = descend(land, points[rows], seeds[second, rows], costs[second, rows])
        better = found < values[rows]
        at = rows[better]
        places[at], values[at], doubt[at] = there[better], found[better], unsure[better]
        return places, values, doubt
