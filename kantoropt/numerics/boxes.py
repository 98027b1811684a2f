"""Arrays of boxes, and what the enclosure of a function on them says beyond its samples."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from kantoropt.numerics.arrays import Array, Batch, PointFunction, by_turns, squares, tensor_points

# When a box is halved, the radius of a smooth function's enclosure falls to 1/4, and at a kink to 1/2.
PERSISTS = 0.7
_FEW = 32  # boxes

Knots = Sequence[Array]  # for each axis, the sorted places where a function is pieced together


@dataclass(frozen=True, eq=False)
class Boxes(Batch):
    lower: Array  # (n, d)
    upper: Array

    @classmethod
    def between(cls, edges: Sequence[Array]) -> Boxes:
        """The cells of a tensor grid."""
        return cls(tensor_points([line[:-1] for line in edges]), tensor_points([line[1:] for line in edges]))

    def __len__(self) -> int:
        return len(self.lower)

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

    def split(
        self, along: Array | bool = True, jitter: float = 0.0, knots: Knots = ()
    ) -> tuple[Boxes, Array]:
        """The parts of each box, cut in two along the chosen axes (n, d), and the box that each is from.

        `jitter` moves the cuts off the middle, by up to that share of the half width. A knot that is
        near the middle takes the cut.
        """
        boxes, parents = self, np.arange(len(self))
        along = np.broadcast_to(along, self.lower.shape)
        for k in range(self.dim):
            at = np.flatnonzero(along[parents, k])
            cuts = boxes.middle[at, k]
            if jitter:  # it depends on the box alone, so that similar integrands get the same cells
                noise = np.sin(1e4 * (np.arcsinh(boxes.middle[at]) @ np.sqrt(np.arange(self.dim) + 2.0) + k))
                cuts = cuts + jitter * noise * boxes.half[at, k]
            if knots and len(line := knots[k]):
                nearest = line[np.searchsorted((line[1:] + line[:-1]) / 2, cuts)]
                cuts = np.where(
                    np.abs(nearest - boxes.middle[at, k]) < 0.8 * boxes.half[at, k], nearest, cuts
                )
            boxes, parents = Boxes.joined([boxes, boxes[at]]), np.append(parents, parents[at])
            boxes.upper[at, k] = boxes.lower[len(boxes) - len(at) :, k] = cuts
        return boxes, parents


def shells(lower: Array, upper: Array, least: Array, most: Array) -> Boxes:
    """Boxes that grow fourfold, and fill the room between a box and a larger one from `least` to `most`."""
    dim, widest = len(lower), ((most - least) / (upper - lower)).max()
    reaches = np.outer(4.0 ** np.arange(np.ceil(np.log(widest) / np.log(4)) + 2) - 1, upper - lower) / 2
    reaches *= 1 + np.arange(dim) / 7.3  # far out on a diagonal, a formula may lose all its digits
    lows, highs = np.maximum(lower - reaches, least), np.minimum(upper + reaches, most)
    edges = np.stack([lows[1:], lows[:-1], highs[:-1], highs[1:]], axis=1)  # of each shell, along each axis
    places = np.delete(tensor_points([np.arange(3)] * dim), 3**dim // 2, axis=0)
    found = Boxes(*(edges[:, places + side, np.arange(dim)].reshape(-1, dim) for side in (0, 1)))
    return found[(found.upper - found.lower).min(axis=1) > 0]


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


def amplitude_of(found: Enclosure) -> Array:
    """How far the function may be from a plane. It is 0 on a box that is wholly forbidden."""
    amplitude = np.where(found.high < np.inf, np.fmin(found.radius, (found.high - found.low) / 2), np.inf)
    return np.where(found.low < np.inf, amplitude, 0.0)


def unseen(enclose: Enclose, boxes: Boxes, offsets: Array, samples: Array) -> tuple[Array, Enclosure]:
    """The height of any feature that slips between the samples (n, k) of each box, and the enclosure.

    An enclosure may be much wider than the samples just because it is loose. But looseness falls as the box
    shrinks, while a thin well, wall or region stays in one of the parts.
    """
    boxes = boxes.inset(2e-9)
    found = enclose(boxes)
    amplitude = amplitude_of(found)
    rest = samples - np.where(np.isfinite(found.radius)[:, None], found.slopes, 0) @ offsets.T
    seen = np.nan_to_num(np.ptp(rest, axis=1), nan=np.inf, posinf=np.inf)
    seen[np.isinf(samples).all(axis=1)] = 0
    rounding = 1e-10 * np.nan_to_num(np.abs(samples).min(axis=1), posinf=0) + 1e-200
    at = np.flatnonzero(amplitude > 1.5 * seen + rounding)
    suspects, heights = boxes[at], np.zeros(len(boxes))
    for _ in range(2):
        if not len(at):
            break
        suspects, inner = roughest_parts(enclose, suspects)
        stays = inner >= PERSISTS * amplitude[at]
        suspects, at = suspects[stays], at[stays]
    heights[at] = 2 * amplitude[at]
    return heights, found


def grazed(steps: PointFunction, boxes: Boxes, offsets: Array) -> Array:
    """The height of a region that samples touch, but that is too thin for them to show what it does.

    Round the edge of a wide region, each side holds at least a fifth of a box four times as large.
    """
    heights = np.nan_to_num(np.ptp(sampled(steps, boxes, offsets), axis=1), posinf=np.inf)
    if len(at := np.flatnonzero(heights)):
        around = np.sort(sampled(steps, boxes[at], 4 * stencil(boxes.dim, 8)), axis=1)
        fifth = around.shape[1] // 5
        heights[at[around[:, fifth] != around[:, -1 - fifth]]] = 0
    return heights


def roughest_parts(enclose: Enclose, boxes: Boxes) -> tuple[Boxes, Array]:
    """Of each box, the part in which the function may be farthest from a plane, and how far."""
    parts, parents = boxes.split()
    order = np.argsort(parents, kind="stable").reshape(len(boxes), -1)
    amplitudes = amplitude_of(enclose(parts))
    chosen = order[np.arange(len(boxes)), amplitudes[order].argmax(axis=1)]
    return parts[chosen], amplitudes[chosen]


def thin_features(enclose: Enclose, boxes: Boxes) -> tuple[Boxes, Array]:
    """A small box on a step, well or wall that is far thinner than one of these, and its amplitude."""
    found, heights = [boxes[:0]], [np.zeros(0)]
    amplitudes, is_thin = np.full(len(boxes), np.inf), np.zeros(len(boxes), bool)
    for depth in range(40):
        if not len(boxes):
            break
        parts, inner = roughest_parts(enclose, boxes)
        persists = (inner >= PERSISTS * amplitudes) & (inner > 1e-12) & (inner < np.inf)
        found.append(boxes[is_thin & ~persists])
        heights.append(amplitudes[is_thin & ~persists])
        # At first a low feature may be lost in the curvature round it, which falls to a quarter.
        goes_on = persists | (~is_thin & (depth < 4) & ((depth == 0) | (inner > 0.3 * amplitudes)))
        boxes, amplitudes, is_thin = parts[goes_on], inner[goes_on], persists[goes_on]
    return Boxes.joined(found), np.concatenate(heights)


def most_pressing(boxes: Boxes, heights: Array) -> Array:
    """The nearest boxes come first, and those whose features are highest beside the cost of reaching them."""
    costs = squares(np.clip(0, boxes.lower, boxes.upper))
    return by_turns(costs, -heights / (1 + costs))


def bends_of(samples: Array, dim: int) -> Array:
    """From values (n, 3^d) on the stencil, how much the slope along each axis (n, d) varies in the box."""
    values, found = np.clip(samples, -1e300, 1e300).reshape(-1, *[3] * dim), []
    for axis in range(dim):
        found.append(np.ptp(np.diff(values, axis=axis + 1).reshape(len(values), -1), axis=1))
    return np.transpose(found)


def refined(boxes: Boxes, bends: Array, amplitudes: Array, enclose: Enclose, knots: Knots = ()) -> Boxes:
    """The parts of boxes, cut along the axes on which the function is least like a plane.

    A call of `enclose` costs as much as some hundreds of boxes in it, so a few boxes are cut twice at once.
    """
    along = bends >= 0.3 * bends.max(axis=1, keepdims=True)
    blind = np.flatnonzero(~(4 * bends.max(axis=1) >= amplitudes))
    along[blind] = boxes.half[blind] > 0.3 * boxes.half[blind].max(axis=1, keepdims=True)
    if len(blind) > _FEW:  # a trench, perhaps: ask the enclosure which axes it would be tighter without
        some = boxes[blind]
        flat = [
            Boxes(*(np.where(k, some.middle, side) for side in (some.lower, some.upper)))
            for k in np.eye(boxes.dim, dtype=bool)
        ]
        tighter = (
            0.75 * amplitudes[blind, None]
            > amplitude_of(enclose(Boxes.joined(flat))).reshape(boxes.dim, -1).T
        )
        along[blind] = np.where(tighter.any(axis=1, keepdims=True), tighter, along[blind])
    along = np.where((along & boxes.divisible).any(axis=1, keepdims=True), along, True) & boxes.divisible
    parts, parents = boxes.split(along, knots=knots)
    return parts.split(along[parents], knots=knots)[0] if len(parts) <= 2 * _FEW else parts
