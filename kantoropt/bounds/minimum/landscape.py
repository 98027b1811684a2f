"""A potential between walls, as the inner minimum sees it."""

import numpy as np

from kantoropt.canonical.enclosure import enclosure_of
from kantoropt.canonical.field import Field, combine, split_steps, weigh
from kantoropt.canonical.frame import Box
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.boxes import (
    Boxes,
    Enclosure,
    guessed_enclosure,
    sampled,
    stencil,
    thin_features,
    unseen,
)


class Landscape:
    """A field that is +inf beyond the walls and wherever it has no finite value."""

    def __init__(self, field: Field, box: Box) -> None:
        self.field, self.box, self.dim = field, box, len(box.lower)
        self.lower = np.where(box.periodic, -np.inf, box.lower)
        self.upper = np.where(box.periodic, np.inf, box.upper)
        self.has_walls = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        self.turns = [(int(k), box.lower[k], box.period[k]) for k in np.flatnonzero(box.periodic)]
        self.gradual, self.stepped = split_steps(field, self.dim)
        self._enclosed, self._sampled = (
            combine([term for term in self.gradual.leaves() if term[1].can_enclose == can], self.dim)
            for can in (True, False)
        )

    def wrap(self, points: Array) -> Array:
        if not self.turns:
            return points
        wrapped = points.copy()
        for axis, start, period in self.turns:
            wrapped[:, axis] -= period * np.floor((points[:, axis] - start) / period)
        return wrapped

    def nearest_copies(self, places: Array, points: Array) -> Array:
        """Of each place, the one that its point reaches the short way round."""
        return np.where(self.box.periodic, points + self.box.shortest(places - points), places)

    def clip(self, points: Array) -> Array:
        return np.clip(points, self.lower, self.upper) if self.has_walls else points

    def __call__(self, points: Array) -> Array:
        values = self.field(self.wrap(points))
        allowed = np.isfinite(values)
        return np.where(allowed & self.box.contains(points) if self.has_walls else allowed, values, np.inf)

    def steps(self, points: Array) -> Array:
        return self.stepped(self.wrap(points))

    def without_steps(self, points: Array) -> Array:
        """The part of the field that has a slope."""
        return self.gradual(self.wrap(points))

    def enclose(self, boxes: Boxes) -> Enclosure:
        """Where samples show both sides of every step that may cross a box, the steps are taken as sampled.

        No enclosure can tell two regions that touch from two that overlap. The search along edges does.
        """
        enclose = enclosure_of(self._enclosed) if self._enclosed.parts or not self.field.is_step else None
        found = enclose(boxes.inset(2e-9)) if enclose else guessed_enclosure(self._enclosed, boxes)
        if self._sampled.parts:
            found = Enclosure(*map(np.add, found, guessed_enclosure(self._sampled, boxes)))
        steps = [(weight, leaf) for weight, leaf in self.stepped.leaves() if leaf.is_step]
        if not steps:
            return found
        low, high, is_seen = np.zeros(len(boxes)), np.zeros(len(boxes)), np.ones(len(boxes), bool)
        values = np.zeros((len(boxes), 3**self.dim))
        for weight, leaf in steps:
            samples = sampled(leaf, boxes, stencil(self.dim))
            least, most = samples.min(axis=1), samples.max(axis=1)
            if enclose := enclosure_of(leaf):
                own = enclose(boxes.inset(2e-9))
                is_seen &= (least < most) | (own.low > own.high - 0.5) | (own.low == np.inf)
                least, most = own.low, own.high
            ends = weigh(weight, least), weigh(weight, most)
            low, high, values = (
                low + np.minimum(*ends),
                high + np.maximum(*ends),
                values + weigh(weight, samples),
            )
        low, high = np.where(is_seen, [values.min(axis=1), values.max(axis=1)], [low, high])
        # A step that forbids a part of the box leaves the lower plane as it is, so the planes stay finite.
        rise = np.nan_to_num(high - low, posinf=1e100) / 2
        centre, radius = found.centre + low + np.minimum(rise, 1e6), found.radius + np.minimum(rise, 1e6)
        return Enclosure(found.low + low, found.high + high, centre, found.slopes, radius)

    def thin_features(self, boxes: Boxes) -> tuple[Boxes, Array]:
        """Those of the part that has a slope. Steps have a search of their own."""
        enclose = None if self._enclosed.quadratic else enclosure_of(self._enclosed)
        return thin_features(enclose, boxes) if enclose else (boxes[:0], np.zeros(0))

    def hides(self, boxes: Boxes) -> Array:
        """Whether each box holds a feature that its samples miss."""
        offsets = stencil(self.dim)
        return unseen(self.enclose, boxes, offsets, sampled(self, boxes, offsets))[0] > 0
