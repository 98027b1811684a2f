"""The source's quantile function on each slice, in the form that Newton's method needs."""

import numpy as np

from kantoropt.bounds.slices.tables import Densities
from kantoropt.numerics.arrays import Array

_LAST_LOGIT = 30.0
_LEAST_SLOPE = 1e-4


class Quantiles:
    """Piecewise linear in the logit of the level, and straight beyond the tails; on a circle, in the level.

    `softness` is each slice's rise in level across a unit gap in the source, which keeps slopes finite.
    """

    def __init__(self, source: Densities, period: float, softness: Array) -> None:
        self.period = period
        count = len(source.masses)
        if period:
            places = np.hstack([source.low, source.high[:, -1:]])
            levels = source.below + softness * (places - places[:, :1])
            levels /= levels[:, -1:]
        else:
            even = np.tile(np.linspace(-_LAST_LOGIT, _LAST_LOGIT, 121), (count, 1))
            levels = np.sort(np.hstack([np.clip(source.logits, -_LAST_LOGIT, _LAST_LOGIT), even]), axis=1)
            places = source.quantile(levels)
            levels = levels + softness * (places - source.quantile(np.zeros((1, 1))))
            inner = source.quantile(np.array([[2 - _LAST_LOGIT, _LAST_LOGIT - 2]]))
            onward = np.maximum(np.abs(places[:, [0, -1]] - inner) / 2, _LEAST_SLOPE)
            levels = np.hstack([levels[:, :1] - 1, levels, levels[:, -1:] + 1])
            places = np.hstack([places[:, :1] - onward[:, :1], places, places[:, -1:] + onward[:, 1:]])
        self.slopes = (np.diff(places) / np.maximum(np.diff(levels), 1e-14)).ravel()
        self.levels, self.places = levels[:, :-1].ravel(), places[:, :-1].ravel()
        self.first, self.last = levels[:, 0] + 1e-9, levels[:, -2] + 1e-9
        self.shifts = np.arange(count) * (np.ptp(levels) + 1)
        self.keys = (levels[:, :-1] + self.shifts[:, None]).ravel()

    def __call__(self, levels: Array) -> tuple[Array, Array]:
        """The points at levels of shape (n, slices), and their derivatives."""
        turns = np.floor(levels) if self.period else 0.0
        levels = levels - turns
        keys = (np.clip(levels, self.first, self.last) + self.shifts).T
        piece = np.searchsorted(self.keys, keys, side="right").T - 1
        slopes = self.slopes[piece]
        return self.places[piece] + slopes * (levels - self.levels[piece]) + turns * self.period, slopes
