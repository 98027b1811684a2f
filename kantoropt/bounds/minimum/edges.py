"""The edges of a field: the zero sets of its switches, and where they meet each other or a wall.

A minimum that lies on an edge is taken just to one side of it, where the field has that side's value.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.bounds.minimum.sites import Sites
from kantoropt.numerics.arrays import Array, PointFunction, shortest, squares
from kantoropt.numerics.newton import newton_each

_CLEARANCES = (1e-9, 1e-7, 1e-5)  # the thinnest that rounding allows is used
_DIFFERENCE = 1e-6


@dataclass(frozen=True)
class Edge:
    """The common zeros of some switches."""

    land: Landscape
    switches: tuple[PointFunction, ...]
    clearance: float

    def levels(self, points: Array) -> Array:
        wrapped = self.land.wrap(points)
        return np.stack([switch(wrapped) for switch in self.switches], axis=1)

    def normals(self, points: Array, levels: Array) -> tuple[Array, Array]:
        """The gradients (n, k, d), and the moves (n, k, d) that raise one level each by one."""
        step = max(_DIFFERENCE, 10 * self.clearance)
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

        def direction(here: Array, rows: Array) -> tuple[Array, Array]:
            levels = self.levels(here)
            gradients, moves = self.normals(here, levels)
            goals = self.clearance * sides[rows] * np.sqrt(squares(gradients))
            step = np.einsum("nk,nkd->nd", goals - levels, moves)
            return step, squares(step) < (self.clearance / 4) ** 2

        def advance(tried: Array, _: Array) -> tuple[Array, Array]:
            return self.land.clip(tried), squares(tried) < 1e40

        return newton_each(points, direction, advance, steps, most_cuts=0)

    def best_side(self, places: Array) -> tuple["EdgePoints", Array]:
        """For points on the edge, the side where the field is least, and whether it jumps at each switch."""
        gradients, moves = self.normals(places, self.levels(places))
        moves = np.nan_to_num(moves * np.linalg.norm(gradients, axis=2, keepdims=True) * self.clearance)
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
        # A change of more than the clearance's worth is a jump, not a slope.
        slope = np.abs(
            self.land.without_steps(3 * beside[best, rows] - 2 * places)
            - self.land.without_steps(beside[best, rows])
        )
        slack = 2 * np.nan_to_num(np.fmin(slack, slope), posinf=0)
        return EdgePoints(beside[best, rows], heights[best, rows], choices[best], slack), np.stack(
            jumps, axis=1
        )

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

    def chart(self, places: Array) -> tuple[Array, Callable[[Array], Array]]:
        levels = self.edge.levels(places)
        gradients, moves = self.edge.normals(places, levels)
        tangents = _tangents(gradients)

        def near(offsets: Array) -> Array:
            there = places + np.einsum("kn,knd->nd", offsets, tangents)
            return there + np.einsum("nk,nkd->nd", levels - self.edge.levels(there), moves)

        return tangents, near

    def retract(self, places: Array, rows: Array) -> Array:
        found, arrived = self.edge.project(places, self.sides[rows], 8)
        return np.where(arrived[:, None], found, np.nan)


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
class EdgePoints:
    """Places just off an edge, with the field there and the side of each switch that they are on."""

    places: Array
    heights: Array
    sides: Array
    slack: Array  # how much the field changes over that clearance


def seams(land: Landscape, places: Array) -> list[PointFunction]:
    """Switches just to each side of those seams of periodic axes where the field is not smooth."""
    found: list[PointFunction] = []
    for axis, seam, period in land.turns:
        across = np.tile(places[:: len(places) // 200 + 1], (4, 1, 1))
        across[..., axis] = seam + period * 1e-7 * np.array([-3, -1, 1, 3])[:, None]
        for function in (land.gradual.values, *land.field.switches):
            values = function(land.wrap(across.reshape(-1, land.dim))).reshape(4, -1)
            values = np.nan_to_num(values, nan=1e100, posinf=1e100, neginf=1e100)
            if (np.abs(np.diff(values, 2, axis=0)) > 1e-9 * (1e-3 + np.abs(values[1:3]))).any():
                found += [
                    functools.partial(_past, axis, seam + side * 3 * _CLEARANCES[0], period)
                    for side in (-1, 1)
                ]
                break
    return found


def _past(axis: int, place: float, period: float, points: Array) -> Array:
    """How far the points are past a place on an axis, the short way round if it has a period."""
    return shortest(points[:, axis] - place, period)


def walls(land: Landscape) -> list[PointFunction]:
    places = [(axis, wall) for side in (land.lower, land.upper) for axis, wall in enumerate(side)]
    return [functools.partial(_past, axis, wall, 0.0) for axis, wall in places if np.isfinite(wall)]


Traced = tuple[
    tuple[int, ...], Edge, Array, Array
]  # which switches, their edge, places on it, and their reaches


def trace(land: Landscape, sites: Sites, switches: list[PointFunction], own: int) -> Iterator[Traced]:
    """The feet of the sites on each of the first `own` switches, and on its meetings with later ones."""

    def feet(edge: Edge, places: Array, reaches: Array) -> tuple[Array, Array]:
        reached, found = edge.reach(places, 40 if len(edge.switches) == 1 else 16)
        reaches, apart = reaches[reached], np.sqrt(squares(found - places[reached]))
        near = np.flatnonzero(apart <= 3 * reaches)
        near = np.union1d(near, np.argsort(apart)[:16])
        near = near[np.unique(np.round(found[near] / (100 * edge.clearance)), axis=0, return_index=True)[1]]
        return found[near], reaches[near]

    pending: list[Traced] = []
    for index, switch in enumerate(switches[:own]):
        tries, few = (
            [Edge(land, (switch,), clearance) for clearance in _CLEARANCES],
            sites.ends[:: len(sites.ends) // 64 + 1],
        )
        counts = [len(edge.reach(few, 30)[0]) for edge in tries]
        edge = next(edge for edge, count in zip(tries, counts, strict=True) if count >= 0.6 * counts[-1])
        pending.append(((index,), edge, *feet(edge, sites.ends, sites.reaches)))
    clearances = [edge.clearance for _, edge, _, _ in pending] + [0.0] * (len(switches) - own)
    while pending:
        indices, edge, places, reaches = traced = pending.pop(0)
        if not len(places):
            continue
        yield traced
        for other in range(indices[-1] + 1, len(switches)) if len(indices) < land.dim else ():
            meeting = Edge(land, (*edge.switches, switches[other]), max(edge.clearance, clearances[other]))
            pending.append(((*indices, other), meeting, *feet(meeting, places, reaches)))
