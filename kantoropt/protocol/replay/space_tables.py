"""A potential or a force on two or three axes, tabulated at some times and interpolated between them."""

import numba
import numpy as np
from scipy import ndimage

from kantoropt.numerics.arrays import Array, tensor_points
from kantoropt.protocol.replay.course import Course

_CELLS = {2: 80, 3: 28}
_LONGEST, _SHORTEST = 1 / 8, 1 / 40  # between tables
_TOLERANCE = 3e-3  # of its variation, for the interpolation in time
_SPIKE, _CLIFF = 1.0, 10.0  # kT


class SpaceTables:
    """Quadratic B-splines on cells that move with the course's window. Time must not run backwards.

    They hold the potential if the course has one, and else the force.
    """

    def __init__(self, course: Course) -> None:
        self._course, self._dim = course, len(course.diffusion)
        self._count = _CELLS[self._dim] * (2 if course.blends else 1)
        self._nodes = tensor_points([(np.arange(self._count) + 0.5) / self._count] * self._dim)
        self._times, self._tables = (0.0, 0.0), (self._tabulate(0.0),) * 2
        self._share, self._table = 0.0, self._tables[0]

    def _exact(self, share: float, fractions: Array) -> Array:
        lower, upper = self._course.window(share)
        function = self._course.potential or self._course.force
        return function(share, lower + fractions * (upper - lower)).reshape(len(fractions), -1)

    def _padded(self, table: Array) -> Array:
        for axis, is_periodic in enumerate(self._course.box.periodic):
            widths = [(int(k == axis),) * 2 for k in range(table.ndim)]
            table = (
                np.pad(table, widths, "wrap")
                if is_periodic
                else np.pad(table, widths, "reflect", reflect_type="odd")
            )
        return table

    def _tabulate(self, share: float) -> Array:
        table = self._exact(share, self._nodes).reshape(*(self._count,) * self._dim, -1)
        if self._course.potential is not None:
            table = self._tamed(table[..., 0])[..., None]
        return self._padded(table).reshape(self._count + 2, self._count + 2, -1, table.shape[-1])

    def _tamed(self, values: Array) -> Array:
        """Without the spikes of single cells, and with no cliff so high that a spline would move its foot."""
        inner, padded = (slice(1, -1),) * self._dim, self._padded(values)
        middle = ndimage.median_filter(padded, 3)[inner]
        usual = np.abs(values - middle)
        values = np.where(usual > _SPIKE + 5 * np.median(usual), middle, values)
        modes = ["wrap" if is_periodic else "nearest" for is_periodic in self._course.box.periodic]
        lowest = ndimage.minimum_filter(values, 3, mode=modes)
        return np.minimum(values, lowest + _CLIFF + 5 * np.median(values - lowest))

    def _next_time(self, fractions: Array) -> float:
        """As late as leaves what these particles feel nearly linear in time."""
        if self._course.blends:
            return 1.0
        before, now = self._times
        span, here = min(2 * (now - before) or _LONGEST, _LONGEST, 1 - now), self._exact(now, fractions)
        there = self._exact(now + span, fractions)
        while span > _SHORTEST:
            middle = self._exact(now + span / 2, fractions)
            if (middle - (here + there) / 2).std(axis=0).max() <= _TOLERANCE * middle.std(axis=0).max():
                break
            span, there = span / 2, middle
        return now + span

    def __call__(self, share: float, points: Array) -> tuple[Array, Array]:
        """The values, and for a potential its gradient."""
        lower, upper = self._course.window(share)
        while share > self._times[1]:
            later = self._next_time((points[:100] - lower) / (upper - lower))
            self._times, self._tables = (self._times[1], later), (self._tables[1], self._tabulate(later))
        if share != self._share:
            weight = (share - self._times[0]) / (self._times[1] - self._times[0])
            self._share, self._table = share, (1 - weight) * self._tables[0] + weight * self._tables[1]
        return _evaluate(self._table, points, lower, self._count / (upper - lower))


@numba.njit(cache=True, inline="always")
def _cell(place: float, count: int) -> tuple[int, float]:
    """A spline goes on straight for some cells beyond its table."""
    cell = int(min(max(place, 0.0), count - 1.0))
    return cell, min(max(place - cell, -20.0), 21.0)


@numba.njit(cache=True, inline="always")
def _blend(before: float, here: float, after: float, along: float) -> tuple[float, float]:
    """The value and the slope of a quadratic B-spline, some way along a cell."""
    slope, bend = here - before, before - 2 * here + after
    return (before + here) / 2 + along * (slope + along * bend / 2), slope + along * bend


@numba.njit(cache=True, inline="always")
def _plane(table: Array, i: int, a: float, j: int, b: float, k: int, c: int) -> tuple[float, float, float]:
    low, low_slope = _blend(table[i, j, k, c], table[i, j + 1, k, c], table[i, j + 2, k, c], b)
    mid, mid_slope = _blend(table[i + 1, j, k, c], table[i + 1, j + 1, k, c], table[i + 1, j + 2, k, c], b)
    top, top_slope = _blend(table[i + 2, j, k, c], table[i + 2, j + 1, k, c], table[i + 2, j + 2, k, c], b)
    value, slope = _blend(low, mid, top, a)
    return value, slope, _blend(low_slope, mid_slope, top_slope, a)[0]


@numba.njit(cache=True)
def _evaluate(table: Array, points: Array, lower: Array, per_width: Array) -> tuple[Array, Array]:
    values, gradient, count = np.empty((len(points), table.shape[3])), np.empty_like(points), len(table) - 2
    for n in range(len(points)):
        i, a = _cell((points[n, 0] - lower[0]) * per_width[0], count)
        j, b = _cell((points[n, 1] - lower[1]) * per_width[1], count)
        for c in range(table.shape[3]):
            if points.shape[1] == 2:
                values[n, c], first, second = _plane(table, i, a, j, b, 0, c)
            else:
                k, along = _cell((points[n, 2] - lower[2]) * per_width[2], count)
                low, mid = _plane(table, i, a, j, b, k, c), _plane(table, i, a, j, b, k + 1, c)
                top = _plane(table, i, a, j, b, k + 2, c)
                values[n, c], third = _blend(low[0], mid[0], top[0], along)
                first, second = (
                    _blend(low[1], mid[1], top[1], along)[0],
                    _blend(low[2], mid[2], top[2], along)[0],
                )
                gradient[n, 2] = third * per_width[2]
            gradient[n, 0], gradient[n, 1] = first * per_width[0], second * per_width[1]
    return values, gradient
