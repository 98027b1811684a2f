"""Arrays of boxes, and what the enclosure of a function on them says beyond its samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from kantoropt.numerics.arrays import Array, PointFunction, tensor_points

# When a box is halved, the radius of a smooth function's enclosure falls to 1/4, and at a kink to 1/2.
_PERSISTS = 0.7


@dataclass(frozen=True, eq=False)
class Boxes:
    lower: Array  # (n, d)
    upper: Array

    @classmethod
    def between(cls, edges: Sequence[Array]) -> Boxes:
        """The cells of a tensor grid."""
        return cls(tensor_points([line[:-1] for line in edges]), tensor_points([line[1:] for line in edges]))

    @classmethod
    def joined(cls, groups: Sequence[Boxes]) -> Boxes:
        return cls(np.concatenate([g.lower for g in groups]), np.concatenate([g.upper for g in groups]))

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, chosen: Array | slice) -> Boxes:
        return Boxes(self.lower[chosen], self.upper[chosen])

    @property
    def dim(self) -> int:
        return int(self.lower.shape[1])

    @property
    def middle(self) -> Array:
        return (self.lower + self.upper) / 2

    @property
    def half(self) -> Array:
        return (self.upper - self.lower) / 2

    @property
    def log_volume(self) -> Array:
        return np.log(self.upper - self.lower).sum(axis=1)

    @property
    def divisible(self) -> Array:
        """Along which axes each box is still wider than rounding."""
        return self.half > 1e-14 * np.abs(self.middle) + 1e-100

    def at(self, offsets: Array) -> Array:
        """The points (n, k, d) at offsets (k, d) from the middles, in half widths."""
        return np.stack(
            [
                m[:, None] + np.outer(h, s)
                for m, h, s in zip(self.middle.T, self.half.T, offsets.T, strict=True)
            ]
        ).transpose(1, 2, 0)

    def inset(self, share: float) -> Boxes:
        return Boxes(self.lower + share * self.half, self.upper - share * self.half)

    def split(self, along: Array | bool = True, jitter: float = 0.0) -> tuple[Boxes, Array]:
        """The parts of each box, cut in two along the chosen axes (n, d), and the box that each is from.

        `jitter` moves the cuts off the middle, by up to that share of the half width.
        """
        boxes, parents = self, np.arange(len(self))
        along = np.broadcast_to(along, self.lower.shape)
        for k in range(self.dim):
            at = np.flatnonzero(along[parents, k])
            cuts = boxes.middle[at, k]
            if jitter:  # it depends on the box alone, so that similar integrands get the same cells
                noise = np.sin(1e4 * (np.arcsinh(boxes.middle[at]) @ np.sqrt(np.arange(self.dim) + 2.0) + k))
                cuts = cuts + jitter * noise * boxes.half[at, k]
            boxes, parents = Boxes.joined([boxes, boxes[at]]), np.append(parents, parents[at])
            boxes.upper[at, k] = boxes.lower[len(boxes) - len(at) :, k] = cuts
        return boxes, parents


def shells(lower: Array, upper: Array, least: Array, most: Array) -> Boxes:
    """Boxes that grow fourfold, and fill the room between a box and a larger one from `least` to `most`."""
    found = [Boxes(np.zeros((0, len(lower))), np.zeros((0, len(lower))))]
    while (lower > least).any() or (upper < most).any():
        reach = 1.5 * (upper - lower)
        low, high = np.maximum(lower - reach, least), np.minimum(upper + reach, most)
        ring = Boxes.between([np.unique(ends) for ends in zip(low, lower, upper, high, strict=True)])
        found.append(ring[((ring.lower != lower) | (ring.upper != upper)).any(axis=1)])
        lower, upper = low, high
    return Boxes.joined(found)


class Enclosure(NamedTuple):
    """On each box a function lies in [low, high], and within `radius` of centre + slopes . offset."""

    low: Array
    high: Array
    centre: Array
    slopes: Array  # (n, d)
    radius: Array  # inf where there are no such planes


Enclose = Callable[[Boxes], Enclosure]


@cache
def stencil(dim: int, count: int = 3) -> Array:
    """Even offsets in a box. They keep off its faces, so that a jump there is seen from its own side."""
    return tensor_points([np.linspace(-1, 1, count) * (1 - 2e-9)] * dim)


def sampled(function: PointFunction, boxes: Boxes, offsets: Array) -> Array:
    """The values (n, k) at the offsets in each box."""
    return function(boxes.at(offsets).reshape(-1, boxes.dim)).reshape(len(boxes), len(offsets))


def guessed_enclosure(function: PointFunction, boxes: Boxes) -> Enclosure:
    """For a function that is known only by samples: their plane, and twice their spread about it."""
    offsets = stencil(boxes.dim)
    values = sampled(function, boxes, offsets)
    slopes = np.nan_to_num(values @ offsets / (offsets**2).sum(axis=0), nan=0, posinf=0, neginf=0)
    rest = values - slopes @ offsets.T
    spread = np.nan_to_num(np.ptp(rest, axis=1), nan=np.inf, posinf=np.inf)
    centre, margin = np.where(np.isfinite(spread), rest.mean(axis=1), 0), np.where(spread < np.inf, spread, 0)
    return Enclosure(values.min(axis=1) - margin / 2, values.max(axis=1) + margin / 2, centre, slopes, spread)


def _amplitude(found: Enclosure) -> Array:
    """How far the function may be from a plane. It is 0 on a box that is wholly forbidden."""
    return np.where(found.low < np.inf, np.fmin(found.radius, (found.high - found.low) / 2), 0.0)


def unseen(enclose: Enclose, boxes: Boxes, offsets: Array, samples: Array) -> tuple[Array, Enclosure]:
    """The height of any feature that slips between the samples (n, k) of each box, and the enclosure.

    An enclosure may be much wider than the samples just because it is loose. But looseness falls as the box
    shrinks, while a thin well, wall or region stays in one of the parts.
    """
    boxes = boxes.inset(2e-9)
    found = enclose(boxes)
    amplitude = _amplitude(found)
    rest = samples - np.where(np.isfinite(found.radius)[:, None], found.slopes, 0) @ offsets.T
    seen = np.nan_to_num(np.ptp(rest, axis=1), nan=np.inf, posinf=np.inf)
    seen[np.isinf(samples).all(axis=1)] = 0
    rounding = 1e-10 * np.nan_to_num(np.abs(samples).min(axis=1), posinf=0) + 1e-200
    at = np.flatnonzero(amplitude > 1.5 * seen + rounding)
    suspects, heights = boxes[at], np.zeros(len(boxes))
    for _ in range(3):
        if not len(at):
            break
        parts, parents = suspects.split()
        order = np.argsort(parents, kind="stable")
        inner = _amplitude(enclose(parts))[order].reshape(len(at), -1)
        stays = inner.max(axis=1) >= _PERSISTS * amplitude[at]
        suspects = parts[order.reshape(inner.shape)[np.arange(len(at)), inner.argmax(axis=1)][stays]]
        at = at[stays]
    heights[at] = 2 * amplitude[at]
    return heights, found


def telling_axes(enclose: Enclose, boxes: Boxes) -> Array:
    """The axes (n, d) along which to cut each box: those without which its enclosure is much tighter."""
    flattened = [boxes]
    for flat in np.eye(boxes.dim, dtype=bool):
        flattened.append(Boxes(*(np.where(flat, boxes.middle, side) for side in (boxes.lower, boxes.upper))))
    whole, *without = _amplitude(enclose(Boxes.joined(flattened))).reshape(boxes.dim + 1, -1)
    along = np.transpose(without) < 0.75 * whole[:, None]
    longest = boxes.half > 0.3 * boxes.half.max(axis=1, keepdims=True)
    return np.where(along.any(axis=1, keepdims=True), along, longest) & boxes.divisible
