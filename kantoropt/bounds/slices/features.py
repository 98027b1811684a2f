"""Wells, walls and regions that slip between samples, found from a field's range on boxes."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from kantoropt.canonical.enclosure import enclosure_of
from kantoropt.canonical.field import Field, curved_leaves
from kantoropt.canonical.frame import Box
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.boxes import (
    PERSISTS,
    Boxes,
    Enclose,
    amplitude_of,
    most_pressing,
    sampled,
    stencil,
    unseen,
)

_MOST_ROUNDS = 60
_THINNEST = 1e-8  # a finer feature is lost in the clearance round a break
_GRACE = 3  # more halvings once samples see a feature, since they may have hit it by luck
_MOST_LANDMARKS = 24  # features on an axis
# Edges of the first boxes, in widths of the source. None is round, as the places of features often are.
_FIRST_EDGES = {
    dim: np.concatenate([-far[::-1], np.linspace(-8, 8, count), far]) + 0.0137
    for dim, count, far in ((2, 33, np.geomspace(11, 1e6, 18)), (3, 9, np.geomspace(16, 1e6, 8)))
}


def rough_leaves(fields: Sequence[Field]) -> list[Field]:
    """The terms of the fields that may hide something, and whose range is known."""
    return [leaf for leaf in curved_leaves(fields) if leaf.can_enclose and leaf.is_rough]


def reveal(leaf: Field, boxes: Boxes, offsets: Array, most: int) -> tuple[Boxes, Array, Array]:
    """Halve the boxes that hide a feature from samples at the offsets, at most `most` in a round.

    Gives the boxes that were halved, the first box that each lies in, and which were the last of their line.
    """
    enclose = enclosure_of(leaf)
    assert enclose is not None
    owners, grace = np.arange(len(boxes)), np.zeros(len(boxes), int)
    before: Array = np.zeros(len(boxes))
    halved, halved_owners, is_last = [boxes[:0]], [owners[:0]], [np.zeros(0, bool)]
    parents = owners[:0]
    with np.errstate(all="ignore"):
        for count in range(_MOST_ROUNDS):
            hidden, found = unseen(enclose, boxes, offsets, sampled(leaf, boxes, offsets))
            heights = amplitude_of(found)
            grace = np.where(hidden > 0, _GRACE + 1, (grace - 1) * (heights > PERSISTS * before))
            chosen = np.flatnonzero(
                (grace > 0) & (boxes.half > _THINNEST * (1 + np.abs(boxes.middle))).any(axis=1)
            )
            chosen = chosen[most_pressing(boxes[chosen], heights[chosen])[: most // (1 + count // 8)]]
            if count:
                is_last[-1][parents[chosen]] = False
            if not len(chosen):
                break
            halved.append(boxes := boxes[chosen])
            halved_owners.append(owners[chosen])
            is_last.append(np.ones(len(chosen), bool))
            boxes, parents = boxes.split(_telling_axes(enclose, boxes, heights[chosen]))
            owners, grace, before = (part[chosen][parents] for part in (owners, grace, heights))
    return Boxes.joined(halved), np.concatenate(halved_owners), np.concatenate(is_last)


def _telling_axes(enclose: Enclose, boxes: Boxes, heights: Array) -> Array:
    """The axes without which each box's enclosure is much tighter, or else all that it can be cut along."""
    along = boxes.divisible
    for axis in np.eye(boxes.dim, dtype=bool) if along.sum(axis=1).max() > 1 else ():
        flat = Boxes(*(np.where(axis, boxes.middle, side) for side in (boxes.lower, boxes.upper)))
        along[:, axis] &= (amplitude_of(enclose(flat)) < PERSISTS * heights)[:, None]
    return np.where(along.any(axis=1, keepdims=True), along, boxes.divisible)


def landmarks(fields: list[Field], box: Box, axis: int, most: int) -> Array:
    """Coordinates on an axis that resolve what is confined to a short stretch of it.

    Those that a table or a Gaussian names are thinned to about `most`.
    """
    named = np.unique(np.concatenate([np.zeros(0), *(field.marks[axis] for field in fields if field.marks)]))
    corners = tuple(box.lower), tuple(box.upper)
    found = [_confined(leaf, *corners)[axis] for leaf in rough_leaves(fields)]
    return np.unique(np.concatenate([named[:: len(named) // most + 1], *found]))


def may_hide(leaf: Field, box: Box) -> bool:
    """False for a smooth term in which no box hides anything. Its slices need no search of their own."""
    return bool(leaf.switches or leaf.is_step or len(_survey(leaf, tuple(box.lower), tuple(box.upper))))


@lru_cache(maxsize=32)
def _survey(leaf: Field, lower: tuple[float, ...], upper: tuple[float, ...]) -> Boxes:
    """Boxes, anywhere between the walls, that each just resolve a thin feature."""
    edges = [np.unique(np.clip(_FIRST_EDGES[len(lower)], *walls)) for walls in zip(lower, upper, strict=True)]
    boxes, _, is_last = reveal(leaf, Boxes.between(edges), stencil(len(lower), 2), 500)
    return boxes[is_last]


@lru_cache(maxsize=32)
def _confined(leaf: Field, lower: tuple[float, ...], upper: tuple[float, ...]) -> list[Array]:
    dim, enclose, boxes, found = len(lower), enclosure_of(leaf), _survey(leaf, lower, upper), []
    assert enclose is not None
    if not len(boxes):
        return [np.zeros(0)] * dim
    for axis in range(dim):
        with np.errstate(all="ignore"):
            heights = amplitude_of(enclose(boxes))
            is_confined = ~_goes_on(enclose, boxes, heights, axis, (lower, upper))
            spans = boxes[is_confined][most_pressing(boxes[is_confined], heights[is_confined])]
        found.append(_knots_over(spans.middle[:, axis], spans.half[:, axis], dim))
    return found


def _goes_on(enclose: Enclose, boxes: Boxes, heights: Array, axis: int, walls: tuple) -> Array:
    """Whether each box's feature is as high some way off along the axis, on both sides: it is a ridge."""
    along, goes_on = np.arange(boxes.dim) == axis, np.ones(len(boxes), bool)
    reach = np.where(along, 0, 64 * boxes.half)
    for side in (-8, 8):
        middle = boxes.middle + side * along * boxes.half
        there = amplitude_of(enclose(Boxes(*(np.clip(middle + sign * reach, *walls) for sign in (-1, 1)))))
        goes_on &= (there >= heights / 2) & (there / 4 <= heights)
    return goes_on


def _knots_over(middles: Array, halves: Array, dim: int) -> Array:
    """Knots across each stretch, in turn, unless an earlier one that is no wider already covers it."""
    knots, steps = [np.zeros(0)], np.arange(-4, 5, 1 if dim == 2 else 2) * 1.5
    while len(middles) and len(knots) <= _MOST_LANDMARKS // (dim - 1) ** 2:
        knots.append(middles[0] + halves[0] * steps)
        left = (np.abs(middles - middles[0]) > 4 * halves[0]) | (halves < halves[0] / 4)
        middles, halves = middles[left], halves[left]
    return np.concatenate(knots)
