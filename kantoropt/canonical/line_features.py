"""Where a formula on a line has wells, walls or steps that samples would miss, found from its enclosure.

On a cell of width h, a smooth function is within O(h^2) of a line, by much the same factor as on the cells
beside it. A cell that stands out from those holds a feature, however thin, and is cut until samples see it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kantoropt.canonical.field import Field
from kantoropt.formula.planes import EVERYWHERE, PERHAPS, Planes
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.boxes import Boxes, most_pressing

FARTHEST = 1e30
NEAR = 16.0  # widths of the source, within which the first cells are fine

_OUTWARDS = np.concatenate(
    [np.linspace(0.01, NEAR, 480), np.geomspace(NEAR, 1e4, 60)[1:], np.geomspace(1e4, FARTHEST, 90)[1:]]
)
_FIRST_EDGES = np.concatenate([-_OUTWARDS[::-1], _OUTWARDS])
_SAMPLES = np.array([-1, -0.57, 0.03, 0.49, 1])  # uneven, so that no wave falls on all of them
_PARTS = np.linspace(0, 1, 17)
_STANDS_OUT = 4.0
_MOST_CELLS = 200  # that are cut in one round
_MOST_ROUNDS = 30


def features_between(field: Field, lower: float, upper: float) -> Array:
    """Points on or beside each feature, anywhere between the walls."""
    edges = np.linspace(lower, upper, 513) if upper - lower < NEAR else _FIRST_EDGES
    return features(field, np.unique(np.clip(edges, lower, upper)))


def features(field: Field, edges: Array) -> Array:
    """Points on or beside each feature that stands out among the cells between these edges."""
    found, is_first = [np.zeros(0)], True
    lower, upper = edges[None, :-1], edges[None, 1:]  # a row for each cell that was cut
    before, was_hidden = np.zeros((1, 1)), np.ones((1, 1), bool)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ROUNDS):
            points = lower[..., None] + (upper - lower)[..., None] * (1 + _SAMPLES) / 2
            heights, seen, extremes = _unevenness(field, points)
            bends = heights / (upper - lower) ** 2
            stands_out = bends > _STANDS_OUT * _usual(bends, is_first)
            # The teeth of a comb do not stand out from each other, but no loose enclosure is this wide.
            is_hidden = (stands_out & (heights > seen)) | (is_first & (heights > 100 * seen))
            may_jump = stands_out & (heights > before / 4) & bool(field.switches)
            is_wide = upper - lower > 1e-13 * np.maximum(np.abs(lower), np.abs(upper))
            is_wide &= (upper - lower > 1e-14) | ~np.isfinite(extremes[1])  # a pole at 0 has no bottom
            cut = (is_hidden | may_jump) & is_wide
            is_new = was_hidden & ~is_hidden & (np.isfinite(before) | (seen == np.inf))
            forks = may_jump.sum(axis=1, keepdims=True) > 1
            shown = (stands_out & (is_new | ~is_wide)) | (may_jump & forks & ~is_hidden)
            found += [lower[shown], extremes[0][shown], upper[shown]]
            if not cut.any():
                break
            chosen = most_pressing(Boxes(lower[cut, None], upper[cut, None]), heights[cut])[:_MOST_CELLS]
            before, was_hidden, lower, upper = (
                part[cut][chosen, None] for part in (heights, is_hidden, lower, upper)
            )
            parts = np.minimum(lower + (upper - lower) * _PARTS, upper)
            lower, upper, is_first = parts[:, :-1], parts[:, 1:], False
    return np.unique(np.concatenate(found))


def _unevenness(field: Field, points: Array) -> tuple[Array, Array, tuple[Array, Array]]:
    """How far from a line the field may be in each cell, and how far its samples are.

    Then the place of the sample that is furthest from that line, and the least sample.
    """
    shape, points = points.shape[:-1], points.reshape(-1, len(_SAMPLES))
    planes = field.enclose(Planes.of_boxes(points[:, :1], points[:, -1:]))
    values = field.along(points)
    least, is_finite = values.min(axis=1), np.isfinite(values)
    heights = np.where(
        planes.holes == PERHAPS, np.inf, np.nan_to_num(planes.radius, nan=np.inf, posinf=np.inf)
    )
    is_void = (planes.holes == EVERYWHERE) | (planes.low > 1e300) | (planes.high < -1e300)
    rounding = 1e-10 * np.where(np.isfinite(least), np.abs(least), 0) + 1e-200
    heights = np.where(is_void | (heights < rounding), 0, np.where(heights > 1e300, np.inf, heights))
    rest = values - planes.slopes[0][:, None] * _SAMPLES
    seen = np.where(is_finite.all(axis=1), np.ptp(rest, axis=1), np.where(is_finite.any(axis=1), np.inf, 0))
    furthest = np.nan_to_num(np.abs(rest - rest[:, :1])).argmax(axis=1)
    places = points[np.arange(len(points)), furthest]
    return heights.reshape(shape), seen.reshape(shape), (places.reshape(shape), least.reshape(shape))


def _usual(bends: Array, is_first: bool) -> Array:
    """The median over each cell's neighbours, which after a cut are the parts of the same cell."""
    if not is_first:
        return np.sort(bends, axis=1)[:, bends.shape[1] // 2, None]
    return np.sort(sliding_window_view(np.pad(bends[0], 4, mode="reflect"), 9))[:, 4]
