"""A potential on two or three axes, tabulated at some times and interpolated between them."""

import numpy as np
from scipy import ndimage

from kantoropt.numerics.arrays import Array
from kantoropt.protocol.replay.course import Course
from kantoropt.protocol.replay.splines import cell_centres, evaluate, padded, spline_table

_CELLS = {2: 80, 3: 28}
_LONGEST, _SHORTEST = 1 / 8, 1 / 40  # between tables
_TOLERANCE = 3e-3  # of its variation, for the interpolation in time
_SPIKE, _CLIFF = 1.0, 10.0  # kT


class SpaceTables:
    """Quadratic B-splines on cells that move with the course's window. Time must not run backwards.

    They hold the course's push, if it has one, and then its potential.
    """

    def __init__(self, course: Course) -> None:
        self._course, self._dim = course, len(course.diffusion)
        self._count = _CELLS[self._dim] * (2 if course.blends else 1)
        self._nodes = cell_centres(self._count, self._dim)
        self._times, self._tables = (0.0, 0.0), (self._tabulate(0.0),) * 2
        self._share, self._table = 0.0, self._tables[0]

    def _exact(self, share: float, fractions: Array) -> Array:
        lower, upper = self._course.window(share)
        return self._course.potential(share, lower + fractions * (upper - lower)).reshape(len(fractions), -1)

    def _tabulate(self, share: float) -> Array:
        table = self._exact(share, self._nodes).reshape(*(self._count,) * self._dim, -1)
        table[..., -1] = self._tamed(table[..., -1])
        return spline_table(table, self._course.box.periodic)

    def _tamed(self, values: Array) -> Array:
        """Without the spikes of single cells, and with no cliff so high that a spline would move its foot."""
        inner = (slice(1, -1),) * self._dim
        middle = ndimage.median_filter(padded(values, self._course.box.periodic), 3)[inner]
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
        """The values, and the gradient of the potential."""
        lower, upper = self._course.window(share)
        while share > self._times[1]:
            later = self._next_time((points[:100] - lower) / (upper - lower))
            self._times, self._tables = (self._times[1], later), (self._tables[1], self._tabulate(later))
        if share != self._share:
            weight = (share - self._times[0]) / (self._times[1] - self._times[0])
            self._share, self._table = share, (1 - weight) * self._tables[0] + weight * self._tables[1]
        return evaluate(self._table, points, lower, self._count / (upper - lower))
