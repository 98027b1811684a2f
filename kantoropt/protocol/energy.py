"""-ln p0, continued so that it is finite everywhere and rises far out."""

from functools import cached_property

import numpy as np

from kantoropt.canonical.measure import Measure
from kantoropt.numerics.arrays import Array, PointFunction

_WALL = 1e3  # the slope that stands in for a hard edge
_DENSE = 15.0  # an edge is hard if -ln p0 there is within this of its usual value
_VOID = 100.0  # and a forbidden place is this far above it


def differences(function: PointFunction, points: Array, steps: Array, lower: Array, upper: Array) -> Array:
    """The gradient, from points inside a box. It is 0 where the function is not finite."""
    columns = []
    for k, step in enumerate(np.diag(steps)):
        ahead, behind = (np.clip(points + side * step, lower, upper) for side in (1, -1))
        with np.errstate(all="ignore"):
            columns.append((function(ahead) - function(behind)) / (ahead - behind)[:, k])
    return np.nan_to_num(np.stack(columns, axis=1), posinf=0, neginf=0)


class Energy:
    def __init__(self, source: Measure) -> None:
        self._source, periodic = source, source.box.periodic
        self._steps = 1e-5 * np.diag(np.linalg.inv(source.cov)) ** -0.5
        unbounded = periodic | (source.components is not None)
        lower, upper = source.support
        self._lower = np.where(unbounded, -np.inf, lower + 1e-11 * (upper - lower))
        self._upper = np.where(unbounded, np.inf, upper - 1e-11 * (upper - lower))

    @cached_property
    def _usual(self) -> float:
        return float(np.median(self._exact(self._source.sample(101, np.random.default_rng(0)))))

    def _exact(self, points: Array) -> Array:
        return self._source.energy(self._source.box.wrap(points)) + self._source.log_norm.value

    def _inside(self, points: Array) -> Array:
        values = self._exact(points)
        void = ~np.isfinite(values)
        if void.any():
            offsets = (points[void] - self._source.mean) * ~self._source.box.periodic
            values[void] = self._usual + _VOID + (offsets**2).sum(axis=1) / 2
        return values

    def _ramps(self, edges: Array, values: Array) -> Array:
        """The slope beyond the support, along each axis. A thin tail goes on like a Gaussian's."""
        heights = (values - self._usual)[:, None]
        return np.where(heights < _DENSE, _WALL, 2 * heights / np.abs(edges - self._source.mean).clip(1e-3))

    def is_dense(self, points: Array, depth: float) -> Array:
        return self(np.clip(points, self._lower, self._upper)) - self._usual < depth

    def __call__(self, points: Array) -> Array:
        if self._source.components is not None:
            return self._exact(points)
        edges = np.clip(points, self._lower, self._upper)
        values, beyond = self._inside(edges), np.abs(points - edges)
        return values + (beyond * (self._ramps(edges, values) + beyond / 2)).sum(axis=1)

    def gradient(self, points: Array) -> Array:
        if self._source.components is not None:
            if bowl := self._source.energy.quadratic:
                return 2 * points @ bowl.matrix + bowl.vector
            return differences(self._exact, points, self._steps, self._lower, self._upper)
        edges = np.clip(points, self._lower, self._upper)
        gradient, beyond = (
            differences(self._exact, edges, self._steps, self._lower, self._upper),
            points - edges,
        )
        outside = np.abs(beyond) > 1e-8
        if outside.any():
            gradient = np.where(
                outside, np.sign(beyond) * self._ramps(edges, self._inside(edges)) + beyond, gradient
            )
        return gradient
