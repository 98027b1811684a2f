"""Smooth features so thin that a Gauss rule would step over them, where a formula says that they lie."""

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.numerics.arrays import Array, PointFunction

_OFFSETS = np.arange(-2.0, 3.0)
_DIFFERENCES = np.array(
    [[-0.5, 1, 0, -1, 0.5], [1, -4, 6, -4, 1]]
)  # the third sees a step, the fourth a ridge
_SPACINGS = np.array([1 / 8, 1 / 2])  # in cells. Between them, a smooth function's differences grow 64-fold.
_SECANT_STEPS = 5


def beside_thin_features(leaf: Field, points: Array) -> Array:
    """Which nodes end a link of their grid that crosses one. The nodes have the shape (*grid, d)."""
    found = np.zeros(points.shape[:-1], bool)
    for crest in leaf.crests:
        levels = crest(points.reshape(-1, points.shape[-1])).reshape(found.shape)
        for axis in range(found.ndim):
            along, nodes, marked = (np.moveaxis(each, axis, 0) for each in (levels, points, found))
            crosses = (along[:-1] * along[1:] <= 0) & (along[:-1] != along[1:])
            if crosses.any():
                crosses[crosses] = _is_thin(leaf, crest, nodes[:-1][crosses], nodes[1:][crosses])
                marked[:-1] |= crosses
                marked[1:] |= crosses
    return found


def _is_thin(leaf: Field, crest: PointFunction, starts: Array, ends: Array) -> Array:
    links, low, high = ends - starts, np.zeros(len(starts)), np.ones(len(starts))
    at_low, at_high = crest(starts), crest(ends)
    for _ in range(_SECANT_STEPS):
        share = low + (high - low) * np.nan_to_num(at_low / (at_low - at_high)).clip(0, 1)
        level = crest(starts + share[:, None] * links)
        is_low = level * at_low > 0
        low, at_low = np.where(is_low, share, low), np.where(is_low, level, at_low)
        high, at_high = np.where(is_low, high, share), np.where(is_low, at_high, level)
    shares = share + np.multiply.outer(_SPACINGS, _OFFSETS)[..., None]
    values = leaf((starts + shares[..., None] * links).reshape(-1, starts.shape[1])).reshape(shares.shape)
    close, wide = np.abs(_DIFFERENCES @ values).sum(axis=1)
    return close > 0.15 * wide + 1e-9 * np.abs(values).max(axis=(0, 1))
