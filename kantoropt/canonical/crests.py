"""Smooth features so thin that a Gauss rule would step over them, where a formula says that they lie."""

from dataclasses import dataclass, replace

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.canonical.frame import Box
from kantoropt.numerics.arrays import Array, PointFunction

_OFFSETS = np.arange(-2.0, 3.0)
_DIFFERENCES = np.array([[-0.5, 1, 0, -1, 0.5], [1, -4, 6, -4, 1]])  # these see a step, and a ridge
_IN_CELLS = np.array([1 / 8, 1 / 2])  # between these spacings, a smooth function's differences grow 64-fold
_SPACINGS = 0.04 / 2.0 ** np.arange(24)  # in widths of the source
_SECANT_STEPS = 6
_LINES = 12
_FENCE = 5.0  # in widths of the feature


@dataclass(frozen=True, eq=False)
class Fence:
    """A switch across which the field is smooth, but changes within a short way."""

    crest: PointFunction
    level: float

    def __call__(self, points: Array) -> Array:
        return self.crest(points) - self.level


def beside_thin_features(leaf: Field, points: Array) -> Array:
    """Which nodes end a link of their grid that crosses one. The nodes have the shape (*grid, d)."""
    found = np.zeros(points.shape[:-1], bool)
    for crest in leaf.crests:
        levels = crest(points.reshape(-1, points.shape[-1])).reshape(found.shape)
        for axis in range(found.ndim):
            along, nodes, marked = (np.moveaxis(each, axis, 0) for each in (levels, points, found))
            crosses = _changes_sign(along)
            if crosses.any():
                starts, ends = nodes[:-1][crosses], nodes[1:][crosses]
                close, wide = _unevenness(leaf, _zeros(crest, starts, ends), ends - starts, _IN_CELLS)
                crosses[crosses] = close > 0.15 * wide
                marked[:-1] |= crosses
                marked[1:] |= crosses
    return found


def fenced(leaf: Field, box: Box) -> Field:
    """With switches along and beside each feature far thinner than the source, where quadratures cut."""
    dim, generator = len(box.lower), np.random.default_rng(0)
    if dim not in (2, 3) or not leaf.crests:  # a line's scans follow the marks
        return leaf
    directions = generator.standard_normal((_LINES, dim))
    reach = np.sinh(np.linspace(-4, 4, 65))[:, None, None]
    nodes = np.clip(generator.standard_normal((_LINES, dim)) + reach * directions, box.lower, box.upper)
    with np.errstate(all="ignore"):
        fences = [fence for crest in leaf.crests for fence in _fences(leaf, crest, nodes)]
    return replace(leaf, switches=(*leaf.switches, *fences)) if fences else leaf


def _fences(leaf: Field, crest: PointFunction, nodes: Array) -> list[PointFunction]:
    crosses = _changes_sign(crest(nodes.reshape(-1, nodes.shape[-1])).reshape(nodes.shape[:-1]))
    if not crosses.any():
        return []
    starts, ends = nodes[:-1][crosses], nodes[1:][crosses]
    centres, directions = _zeros(crest, starts, ends), ends - starts
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    sizes = _unevenness(leaf, centres, directions, _SPACINGS)
    # The differences stay large down to the width of a feature. At a kink they fall with the spacing.
    halvings = np.count_nonzero(sizes > 0.6 * sizes[0], axis=0)
    is_thin = (halvings > 1) & (halvings < len(_SPACINGS)) & (sizes[0] > 0)
    if not is_thin.mean() > 0.5:
        return []
    beside = centres + _FENCE * _SPACINGS[halvings % len(_SPACINGS), None] * directions
    level = float(np.median(np.abs(crest(beside[is_thin]))))
    return [Fence(crest, side * level) for side in (-1, 0, 1)]


def _changes_sign(levels: Array) -> Array:
    return (levels[:-1] * levels[1:] <= 0) & (levels[:-1] != levels[1:])


def _zeros(crest: PointFunction, starts: Array, ends: Array) -> Array:
    at_start, at_end = crest(starts), crest(ends)
    for _ in range(_SECANT_STEPS):
        share = np.nan_to_num(at_start / (at_start - at_end)).clip(0, 1)
        found = starts + share[:, None] * (ends - starts)
        level = crest(found)
        early = level * at_start > 0
        starts, at_start = np.where(early[:, None], found, starts), np.where(early, level, at_start)
        ends, at_end = np.where(early[:, None], ends, found), np.where(early, at_end, level)
    return found


def _unevenness(leaf: Field, centres: Array, directions: Array, spacings: Array) -> Array:
    """For each spacing and centre, the size of the third and fourth differences, beyond rounding."""
    shares = np.multiply.outer(spacings, _OFFSETS)[..., None, None]
    values = leaf((centres + shares * directions).reshape(-1, centres.shape[1]))
    values = values.reshape(len(spacings), len(_OFFSETS), -1)
    return np.maximum(np.abs(_DIFFERENCES @ values).sum(axis=1) - 1e-9 * np.abs(values).max(axis=(0, 1)), 0)
