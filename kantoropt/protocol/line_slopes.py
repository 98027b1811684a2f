"""ln T' of a polyline: smooth between its nodes, but with the steps that are really there."""

import numpy as np
from scipy.interpolate import PchipInterpolator

from kantoropt.numerics.arrays import Array
from kantoropt.protocol.flow import STEEPEST

SLIVER = 2e-6  # the slope of a shorter piece is rounding, or an engine's probe of an edge
_STEP = 1.5  # neighbours whose ln T' differ by more than this are not joined smoothly
_RIPPLE = 2e-3  # pieces are merged over this much variation, which averages out an uneven mesh
_WIDEST = 0.15


class LogSlope:
    """A function of the place at half time. `tails` is the lesser mass on either side of each node."""

    def __init__(self, starts: Array, ends: Array, tails: Array, period: float) -> None:
        labels = (starts + ends) / 2
        self._range = labels[0], labels[-1]
        pieces = np.stack([labels[:-1], labels[1:], np.diff(starts), np.diff(ends), tails[1:] + tails[:-1]])
        pieces = pieces[:, np.diff(labels) >= min(SLIVER, np.diff(labels).max())]
        if period:
            pieces = np.hstack(
                [pieces + np.array([[turn], [turn], [0], [0], [0]]) for turn in (-period, 0, period)]
            )
        left, right, logs = _merged(*pieces)
        steps = np.flatnonzero(np.abs(np.diff(logs)) > _STEP)
        knots = [(left + right) / 2, right[steps] - SLIVER / 8, left[steps + 1] + SLIVER / 8]
        knots += [left[:1] - 1, right[-1:] + 1]
        places, first = np.unique(np.concatenate(knots), return_index=True)
        owners = np.concatenate([np.arange(len(logs)), steps, steps + 1, [0, -1]])[first]
        inner, heights = left[:, None] + (right - left)[:, None] * (np.arange(6) + 0.5) / 6, logs
        for _ in range(4):  # on a coarse mesh, smoothing would change the mass that each piece delivers
            self._curve = PchipInterpolator(places, heights[owners])
            gains = np.log(np.exp(logs[:, None] - self._curve(inner)).mean(axis=1))
            heights = heights + np.where(np.abs(gains) > _RIPPLE, gains, 0.0) * (np.abs(logs) < STEEPEST)

    def __call__(self, labels: Array) -> Array:
        return self._curve(np.clip(labels, *self._range))

    def derivative(self, labels: Array) -> Array:
        return self._curve(np.clip(labels, *self._range), 1)


def _log_ratio(rises: Array, runs: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.clip(np.log(rises) - np.log(runs), -STEEPEST, STEEPEST)


def _merged(left: Array, right: Array, runs: Array, rises: Array, tails: Array) -> tuple[Array, Array, Array]:
    """The two ends and ln T' of runs of pieces that are much alike. The tails are noisier, and merge more."""
    leeway = np.maximum(tails[1:], 1e-12) ** -0.2
    changes = np.abs(np.diff(_log_ratio(rises, runs))) / (_RIPPLE * leeway)
    effort = np.append(0, np.cumsum(changes + np.diff(left + right) / (2 * _WIDEST * leeway**0.5)))
    # The pieces beside a large change stay whole, so that merging never blurs it.
    abrupt = np.pad(changes > 1, 1)
    cut = (np.diff(np.floor(effort)) > 0) | abrupt[:-2] | abrupt[2:]
    first = np.append(0, 1 + np.flatnonzero(cut))
    logs = _log_ratio(np.add.reduceat(rises, first), np.add.reduceat(runs, first))
    return left[first], right[np.append(first[1:], len(left)) - 1], logs
