"""The edges of a field: the zero sets of its switches, and where they meet each other or a wall.

A minimum that lies on an edge is taken a hair to one side of it, where the field has that side's value.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.space.inner_minimum_grid import node_points, on_grid
from kantoropt.bounds.space.inner_minimum_polish import Chart, Landscape, squares
from kantoropt.numerics.arrays import Array, PointFunction, tensor_points

_HAIRS = (1e-9, 1e-7, 1e-5)  # the thinnest that rounding allows is used
_DIFFERENCE = 1e-6
_MOST_SITES = 20_000
_SCOUTS = 256


@dataclass(frozen=True)
class Edge:
    """The common zeros of some switches."""

    land: Landscape
    switches: tuple[PointFunction, ...]
    hair: float

    def levels(self, points: Array) -> Array:
        wrapped = self.land.wrap(points)
        return np.stack([switch(wrapped) for switch in self.switches], axis=1)

    def normals(self, points: Array, levels: Array) -> tuple[Array, Array]:
        """The gradients (n, k, d), and the moves (n, k, d) that raise one level each by one."""
        step = max(_DIFFERENCE, 10 * self.hair)
        columns = []
        for axis, unit in enumerate(np.eye(self.land.dim)):
            # Differences look away from walls and seams, beyond which a switch is not smooth.
            room = self.land.box.upper[axis] - self.land.wrap(points)[:, axis]
            signed = np.where(room < 2 * step, -step, step)[:, None]
            columns.append((self.levels(points + signed * unit) - levels) / signed)
        gradients = np.stack(columns, axis=2)
        if len(self.switches) == 1:
            return gradients, gradients / squares(gradients[:, 0])[:, None, None]
        sizes = np.linalg.norm(gradients, axis=2, keepdims=True)
        units = np.nan_to_num(gradients / sizes, posinf=0, neginf=0)
        gram = units @ units.transpose(0, 2, 1)
        crossing = (np.linalg.det(gram) > 1e-8)[:, None, None]
        moves = np.linalg.solve(np.where(crossing, gram, np.eye(len(self.switches))), units) / sizes
        return gradients, np.where(crossing, moves, np.nan)

    def project(self, points: Array, sides: Array, steps: int) -> tuple[Array, Array]:
        """Newton's method towards the edge, on the given sides (n, k), and which points arrived."""
        places, arrived = points.copy(), np.zeros(len(points), bool)
        at = np.arange(len(points))
        for _ in range(steps):
            here = places[at]
            levels = self.levels(here)
            gradients, moves = self.normals(here, levels)
            goals = self.hair * sides[at] * np.sqrt(np.einsum("nkd,nkd->nk", gradients, gradients))
            step = np.einsum("nk,nkd->nd", goals - levels, moves)
            lengths = squares(step)
            going = lengths < 1e40
            places[at[going]] = self.land.clip(here[going] + step[going])
            arrived[at] = lengths < (self.hair / 4) ** 2
            at = at[going & ~arrived[at]]
            if not len(at):
                break
        return places, arrived

    def best_side(self, places: Array) -> tuple["Sites", Array]:
        """For points on the edge, the side where the field is least, and whether it jumps at each switch."""
        gradients, moves = self.normals(places, self.levels(places))
        moves = np.nan_to_num(moves * np.linalg.norm(gradients, axis=2, keepdims=True) * self.hair)
        count = len(self.switches)
        choices = np.array(list(itertools.product((-1.0, 1.0), repeat=count)))
        beside = places + np.einsum("ck,nkd->cnd", choices, moves)
        heights = np.stack([self.land(side) for side in beside])
        best, rows = heights.argmin(axis=0), np.arange(len(places))
        steps = np.stack([self.land.steps(side) for side in beside]).reshape(*[2] * count, -1)
        jumps = [
            (steps.take(0, k) != steps.take(1, k)).reshape(2 ** (count - 1), -1).any(axis=0)
            for k in range(count)
        ]
        slack = np.abs(self.land.without_steps(beside[best, rows]) - self.land.without_steps(places))
        # A change of more than a hair's worth is a jump, not a slope.
        slope = np.abs(
            self.land.without_steps(3 * beside[best, rows] - 2 * places)
            - self.land.without_steps(beside[best, rows])
        )
        slack = 2 * np.nan_to_num(np.fmin(slack, slope), posinf=0)
        return Sites(beside[best, rows], heights[best, rows], choices[best], slack), np.stack(jumps, axis=1)

    def reach(self, points: Array, steps: int) -> tuple[Array, Array]:
        """The points that can be projected onto the edge itself, as indices, and where they land."""
        places, arrived = self.project(points, np.zeros((len(points), len(self.switches))), steps)
        return np.flatnonzero(arrived), places[arrived]


@dataclass(frozen=True)
class Side:
    """An edge as a surface to descend along, with the sides that each seed keeps to."""

    edge: Edge
    sides: Array
    freedom: int

    def chart(self, places: Array, rows: Array) -> Chart:
        edge, start = self.edge, places.copy()
        levels = edge.levels(start)
        gradients, moves = edge.normals(start, levels)
        tangents = _tangents(gradients)

        def near(offsets: Array) -> Array:
            there = start + np.einsum("kn,knd->nd", offsets, tangents)
            return there + np.einsum("nk,nkd->nd", levels - edge.levels(there), moves)

        def far(offsets: Array, at: Array) -> Array:
            there = start[at] + np.einsum("kn,knd->nd", offsets, tangents[:, at])
            found, arrived = edge.project(there, self.sides[rows[at]], 8)
            return np.where(arrived[:, None], found, start[at])

        return Chart(near, far)


def _tangents(gradients: Array) -> Array:
    """Unit vectors along an edge, shape (d - k, n, d)."""
    normal = gradients[:, 0]
    if gradients.shape[2] == 2:
        found = (normal[:, ::-1] * [-1, 1])[None]
    elif gradients.shape[1] == 2:
        found = np.cross(normal, gradients[:, 1])[None]
    else:
        first = np.cross(normal, np.eye(3)[np.abs(normal).argmin(axis=1)])
        found = np.stack([first, np.cross(normal, first)])
    return np.nan_to_num(found / np.linalg.norm(found, axis=2, keepdims=True))


@dataclass(frozen=True)
class Sites:
    """Places a hair off an edge, with the field there and the side of each switch that they are on."""

    places: Array
    heights: Array
    sides: Array
    slack: Array  # how much the field changes over that hair


def seams(land: Landscape, lines: Sequence[Array]) -> list[PointFunction]:
    """Switches just to each side of those seams of periodic axes where the field is not smooth."""
    found: list[PointFunction] = []
    for axis in np.flatnonzero(land.box.periodic).tolist():
        seam, period = land.box.lower[axis], land.box.period[axis]
        across = seam + period * 1e-7 * np.array([-3, -1, 1, 3])
        plane = [across if k == axis else line[:: len(line) // 64 + 1] for k, line in enumerate(lines)]
        for function in (land.gradual, *land.field.switches):
            values = np.moveaxis(on_grid(lambda points, f=function: f(land.wrap(points)), plane), axis, 0)  # type: ignore[misc]
            values = np.nan_to_num(values, nan=1e100, posinf=1e100, neginf=1e100)
            if (np.abs(np.diff(values, 2, axis=0)) > 1e-9 * (1e-3 + np.abs(values[1:3]))).any():
                found += [
                    functools.partial(_past, axis, seam + side * 3 * _HAIRS[0], period) for side in (-1, 1)
                ]
                break
    return found


def _past(axis: int, place: float, period: float, points: Array) -> Array:
    """How far the points are past a place on an axis, the short way round if it has a period."""
    offsets = points[:, axis] - place
    return offsets - period * np.round(offsets / period) if period else offsets


def walls(land: Landscape) -> list[PointFunction]:
    places = [(axis, wall) for side in (land.lower, land.upper) for axis, wall in enumerate(side)]
    return [functools.partial(_past, axis, wall, 0.0) for axis, wall in places if np.isfinite(wall)]


def _thinned(points: Array, most: int) -> Array:
    if len(points) <= most:
        return points
    return points[np.random.default_rng(0).choice(len(points), most, replace=False)]


def _starts(switch: PointFunction, land: Landscape, lines: Sequence[Array]) -> Array:
    """The nodes beside a change of sign, and a few from all over to find zeros that fall between nodes."""
    levels = on_grid(lambda points: switch(land.wrap(points)), lines)
    beside = levels == 0
    for axis in range(land.dim):
        here, marked = np.moveaxis(levels, axis, 0), np.moveaxis(beside, axis, 0)
        crossed, first_nearer = here[:-1] * here[1:] < 0, np.abs(here[:-1]) < np.abs(here[1:])
        marked[:-1] |= crossed & first_nearer
        marked[1:] |= crossed & ~first_nearer
        # A dip that a parabola would take through zero may hide a thin part of the region.
        size = np.abs(here)
        dips = (size[1:-1] < size[:-2]) & (size[1:-1] <= size[2:])
        marked[1:-1] |= dips & (2 * size[1:-1] < np.maximum(size[:-2], size[2:]))
    nodes = node_points(lines, _thinned(np.flatnonzero(beside), _MOST_SITES))
    sparse = tensor_points([line[:: len(line) // round(_SCOUTS ** (1 / land.dim)) + 1] for line in lines])
    return np.concatenate([nodes, sparse])


def _distinct(places: Array, resolution: float) -> Array:
    return places[np.unique(np.round(places / resolution), axis=0, return_index=True)[1]]


Traced = tuple[tuple[int, ...], Edge, Array]


def trace(
    land: Landscape, lines: Sequence[Array], switches: list[PointFunction], own: int
) -> Iterator[Traced]:
    """Points on the zeros of each of the first `own` switches, and wherever others meet them."""
    pending: list[Traced] = []
    for index, switch in enumerate(switches[:own]):
        starts = _starts(switch, land, lines)
        tries = [Edge(land, (switch,), hair) for hair in _HAIRS]
        counts = [len(edge.reach(_thinned(starts, 64), 30)[0]) for edge in tries]
        edge = next(edge for edge, count in zip(tries, counts, strict=True) if count >= 0.6 * counts[-1])
        pending.append(((index,), edge, edge.reach(starts, 50)[1]))
    hairs = [edge.hair for _, edge, _ in pending] + [0.0] * (len(switches) - own)
    while pending:
        indices, edge, places = pending.pop(0)
        if not len(places):
            continue
        places = _distinct(places, 100 * edge.hair)
        yield indices, edge, places
        for other in range(indices[-1] + 1, len(switches)) if len(indices) < land.dim else ():
            meeting = Edge(land, (*edge.switches, switches[other]), max(edge.hair, hairs[other]))
            levels = np.abs(switches[other](land.wrap(places)))
            closest = places[np.argsort(levels)[: 4 * len(lines[0])]]
            starts = np.concatenate([closest, _thinned(places, _SCOUTS)])
            pending.append(((*indices, other), meeting, meeting.reach(starts, 16)[1]))
