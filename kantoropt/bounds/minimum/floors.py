"""Lower bounds on |x - y|^2 + u(y) over boxes of y, from the enclosure of u."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.canonical.frame import Box
from kantoropt.numerics.arrays import Array, Batch, batches, shortest, squares
from kantoropt.numerics.boxes import Boxes, amplitude_of, bends_of, stencil
from kantoropt.numerics.cubature import HORIZON

TABLE = 1 << 16  # entries of a matrix of costs, so that it stays in the cache


@dataclass(frozen=True, eq=False)
class Floors(Batch):
    """Below u on each box lie a level floor, which is better on a large box, and a sloping one."""

    lower: Array
    upper: Array
    lows: Array
    levels: Array  # of the sloping floor, at the middle
    slopes: Array
    amplitudes: Array  # how far u may be from a plane
    bends: Array  # how far its samples are, along each axis

    @classmethod
    def under(cls, land: Landscape, boxes: Boxes, samples: Array, near: Array | None) -> Floors:
        """Beyond the horizon of the points `near`, or with none, the floors are below the samples only."""
        found = land.enclose(boxes)
        is_planar = np.isfinite(found.centre + found.radius + found.slopes.sum(axis=1))
        slopes = np.where(is_planar[:, None], found.slopes, 0)
        horizon = -1 if near is None else HORIZON * (1 + np.abs(near).max())
        is_far = np.abs(np.clip(0, boxes.lower, boxes.upper)).max(axis=1) > horizon
        by_samples = samples.min(axis=1), (samples - slopes @ stencil(land.dim).T).min(axis=1)
        floors = np.where(
            is_far, by_samples, [found.low, np.where(is_planar, found.centre - found.radius, -np.inf)]
        )
        lows, levels = np.where(np.isnan(floors), -np.inf, floors)
        shape = amplitude_of(found), bends_of(samples, land.dim)
        return cls(boxes.lower, boxes.upper, lows, levels, slopes / boxes.half, *shape)

    @property
    def boxes(self) -> Boxes:
        return Boxes(self.lower, self.upper)

    def raised(self, heights: Array, slopes: Array) -> Floors:
        """By planes, given at the middles."""
        lows = self.lows + heights - (np.abs(slopes) * self.boxes.half).sum(axis=1)
        return replace(self, lows=lows, levels=self.levels + heights, slopes=self.slopes + slopes)

    def least(self, points: Array, box: Box) -> Array:
        """For points (n, k, d), or (1, k, d) for all boxes, the bounds (n, k)."""
        level, sloping, middles, halves = (
            self.lows[:, None],
            self.levels[:, None],
            self.boxes.middle,
            self.boxes.half,
        )
        for axis, period in enumerate(box.period):
            half, slope = halves[:, axis, None], self.slopes[:, axis, None]
            gaps, costs = shortest(points[..., axis] - middles[:, axis, None], period), []
            for gap in (gaps, gaps - period * np.sign(gaps)) if period else (gaps,):
                offset = np.minimum(np.maximum(gap - slope / 2, -half), half)
                costs.append((gap - offset) ** 2 + slope * offset)
            sloping = sloping + (np.minimum(*costs) if period else costs[0])
            level = level + np.maximum(np.abs(gaps) - half, 0) ** 2
        return np.fmax(level, sloping)

    def gains(self, points: Array, to_beat: Array, weights: Array, box: Box) -> Array:
        """The most that each box could gain for any of the points; -inf if one distance shows it to lose."""
        apart = np.maximum(np.maximum(self.lower - points.max(axis=0), points.min(axis=0) - self.upper), 0)
        to_beat = np.minimum(to_beat, 1e200)
        to_beat, found = to_beat - 1e-12 * np.abs(to_beat), np.full(len(self.lows), -np.inf)
        near = np.flatnonzero(self.lows + squares(apart * ~box.periodic) < to_beat.max())
        for part in batches(len(near), TABLE // 4 // len(points)):
            at = near[part]
            found[at] = ((to_beat - self[at].least(points[None], box)) * weights).max(axis=1)
        return found
