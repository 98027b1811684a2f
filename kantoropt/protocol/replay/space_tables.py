"""A force on two or three axes, tabulated at some times and interpolated between them."""

import numba
import numpy as np

from kantoropt.numerics.arrays import Array, tensor_points
from kantoropt.protocol.replay.course import Course

_NODES = {2: 80, 3: 24}
_LONGEST, _SHORTEST = 1 / 8, 1 / 128  # between tables
_TOLERANCE = 3e-3  # of the force, for its interpolation in time


class SpaceTables:
    """The nodes are the centres of cells that move with the course's window. Time must not run backwards."""

    def __init__(self, course: Course) -> None:
        self._course, self._dim = course, len(course.diffusion)
        self._count = _NODES[self._dim] * (2 if course.blends and self._dim == 2 else 1)
        # On a periodic axis the first and the last node meet at the seam.
        self._inset = np.where(course.box.periodic, 0.0, 0.5 / self._count)
        self._nodes = tensor_points([np.linspace(inset, 1 - inset, self._count) for inset in self._inset])
        self._times, self._tables = (0.0, 0.0), (self._exact(0.0, self._nodes),) * 2
        self._share, self._table = 0.0, self._tables[0]

    def _exact(self, share: float, fractions: Array) -> Array:
        lower, upper = self._course.window(share)
        return self._course.force(share, lower + fractions * (upper - lower))

    def _next_time(self, fractions: Array) -> float:
        """As late as leaves the force on these particles nearly linear in time."""
        if self._course.blends:
            return 1.0
        before, now = self._times
        span, here = min(2 * (now - before) or _LONGEST, _LONGEST, 1 - now), self._exact(now, fractions)
        there = self._exact(now + span, fractions)
        while span > _SHORTEST:
            middle = self._exact(now + span / 2, fractions)
            if np.abs(middle - (here + there) / 2).mean() <= _TOLERANCE * np.abs(middle).mean():
                break
            span, there = span / 2, middle
        return now + span

    def __call__(self, share: float, points: Array) -> Array:
        lower, upper = self._course.window(share)
        while share > self._times[1]:
            later = self._next_time((points[:100] - lower) / (upper - lower))
            self._times, self._tables = (
                (self._times[1], later),
                (self._tables[1], self._exact(later, self._nodes)),
            )
        if share != self._share:
            weight = (share - self._times[0]) / (self._times[1] - self._times[0])
            self._share, self._table = share, (1 - weight) * self._tables[0] + weight * self._tables[1]
        first = lower + self._inset * (upper - lower)
        per_width = (self._count - 1) / ((1 - 2 * self._inset) * (upper - lower))
        table = self._table.reshape(*(self._count,) * self._dim, self._dim)
        return (_bilinear if self._dim == 2 else _trilinear)(table, points, first, per_width)


@numba.njit(cache=True, inline="always")
def _cell(place: float, count: int) -> tuple[int, float]:
    """A force goes on straight for a few cells beyond the table."""
    cell = int(min(max(place, 0.0), count - 2.0))
    return cell, min(max(place - cell, -4.0), 5.0)


@numba.njit(cache=True, inline="always")
def _square(table: Array, i: int, a: float, j: int, b: float, axis: int) -> float:
    near = (1 - b) * table[i, j, axis] + b * table[i, j + 1, axis]
    return (1 - a) * near + a * ((1 - b) * table[i + 1, j, axis] + b * table[i + 1, j + 1, axis])


@numba.njit(cache=True)
def _bilinear(table: Array, points: Array, first: Array, per_width: Array) -> Array:
    found = np.empty_like(points)
    for n in range(len(points)):
        i, a = _cell((points[n, 0] - first[0]) * per_width[0], len(table))
        j, b = _cell((points[n, 1] - first[1]) * per_width[1], len(table))
        for axis in range(2):
            found[n, axis] = _square(table, i, a, j, b, axis)
    return found


@numba.njit(cache=True)
def _trilinear(table: Array, points: Array, first: Array, per_width: Array) -> Array:
    found, count = np.empty_like(points), len(table)
    sheets = table.reshape(count * count, count, 3)
    for n in range(len(points)):
        i, a = _cell((points[n, 0] - first[0]) * per_width[0], count)
        j, b = _cell((points[n, 1] - first[1]) * per_width[1], count)
        k, c = _cell((points[n, 2] - first[2]) * per_width[2], count)
        for axis in range(3):
            near = _square(sheets, i * count + j, b, k, c, axis)
            found[n, axis] = (1 - a) * near + a * _square(sheets, (i + 1) * count + j, b, k, c, axis)
    return found
