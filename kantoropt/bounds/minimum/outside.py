"""The inner minimum outside a box, bounded from below by enclosures alone.

There the potential is u + level - rate * sum ln(1 + distance / length), with a term for each axis.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kantoropt.bounds.minimum.floors import TABLE, Floors
from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.canonical.line_scan import FARTHEST
from kantoropt.numerics.arrays import Array, batches, by_turns, shortest, squares, tensor_points
from kantoropt.numerics.boxes import Boxes, refined, sampled, shells, stencil
from kantoropt.numerics.even_grid import EvenGrid

DECAY = 0.05  # the length, as a share of the box
_CUTS = 150  # boxes in a round
_MOST_ROUNDS = 30


def _cut_up(boxes: Boxes, times: int) -> Boxes:
    return _cut_up(boxes.split()[0], times - 1) if times else boxes


class Outside:
    """Branch and bound, until no box can gain more than 1 for a probe, in units of that probe's tolerance.

    `to_beat` is the minimum inside the box, from each probe.
    """

    def __init__(
        self,
        land: Landscape,
        inside: EvenGrid,
        level: float,
        rate: float,
        probes: Array,
        to_beat: Array,
        tolerances: Array,
    ) -> None:
        self.land, self.inside, self.level, self.rate = land, inside, level, rate
        self.probes, self.to_beat, self.tolerances = probes, to_beat, tolerances
        self.best = to_beat.copy()
        self.winners = np.zeros((0, land.dim))  # samples that beat the inside for some probe
        box, rest = land.box, (inside.period - inside.width) / 2 * ~inside.closed
        least = np.where(box.periodic, inside.lower - rest, np.maximum(box.lower, -FARTHEST))
        most = np.where(box.periodic, inside.upper + rest, np.minimum(box.upper, FARTHEST))
        boxes = shells(inside.lower, inside.upper, least, most)
        self.floors = self._branch(boxes) if len(boxes) else None

    def _branch(self, boxes: Boxes) -> Floors:
        land, inside = self.land, self.inside
        nearest = (boxes.half / inside.width).max(axis=1) < 1  # these would be cut anyway
        floors = self._survey(Boxes.joined([boxes[~nearest], _cut_up(boxes[nearest], 5 - land.dim)]))
        kept = []
        for rounds_left in range(_MOST_ROUNDS, -1, -1):
            gains = floors.gains(self.probes, self.best, 1 / self.tolerances, land.box)
            is_open = (gains > 1) & floors.boxes.divisible.any(axis=1)
            kept.append(floors[~is_open])
            floors = floors[is_open]
            if not (is_open.any() and rounds_left):
                break
            # Enclosures get looser with distance, so half of the cuts go to the nearest boxes.
            distances = squares(np.clip(inside.middle, floors.lower, floors.upper) - inside.middle)
            ranked = by_turns(-gains[is_open], distances)
            cut = floors[ranked[:_CUTS]]
            parts = refined(cut.boxes, cut.bends, cut.amplitudes, land.enclose)
            floors = Floors.joined([floors[ranked[_CUTS:]], self._survey(parts)])
        if is_open.any():  # where the enclosure is merely loose, the samples stand in for it
            hides = land.hides(floors.boxes)
            kept += [floors[hides], self._survey(floors.boxes, by_samples=True)[~hides]]
        floors = Floors.joined(kept)
        # Between the probes, the minimum inside is higher by no more than the square of their spacing.
        margin = squares(np.ptp(self.probes, axis=0)) / len(self.probes) ** (2 / land.dim)
        return floors[
            floors.gains(self.probes, self.to_beat + margin, np.ones(len(self.probes)), land.box) > 0
        ]

    def _tail(self, points: Array) -> tuple[Array, Array]:
        """The terms beside u, and their gradient. They are convex in each box, so a tangent lies below."""
        beyond, lengths = (
            points - np.clip(points, self.inside.lower, self.inside.upper),
            DECAY * self.inside.width,
        )
        values = self.level - self.rate * np.log1p(np.abs(beyond) / lengths).sum(axis=-1)
        return values, -self.rate * np.sign(beyond) / (lengths + np.abs(beyond))

    def _survey(self, boxes: Boxes, by_samples: bool = False) -> Floors:
        """The samples in the boxes may improve on the best that is known."""
        points, heights = boxes.at(stencil(boxes.dim)), sampled(self.land, boxes, stencil(boxes.dim))
        floors = Floors.under(self.land, boxes, heights, None if by_samples else self.inside.corners)
        heights, rows = heights + self._tail(points)[0], np.arange(len(boxes))
        for ranking in (heights, heights + squares(points - self.probes.mean(axis=0))):
            places, values = (each[rows, ranking.argmin(axis=1)] for each in (points, heights))
            apart = (
                places - np.clip(places, self.probes.min(axis=0), self.probes.max(axis=0))
            ) * ~self.land.box.periodic
            near = values + squares(apart) < self.to_beat.max()
            costs = (
                squares(shortest(places[near, None] - self.probes, self.inside.period)) + values[near, None]
            )
            self.best = np.minimum(self.best, costs.min(axis=0, initial=np.inf))
            self.winners = np.concatenate([self.winners, places[near][(costs < self.to_beat).any(axis=1)]])
        return floors.raised(*self._tail(boxes.middle))

    def least(self, lines: Sequence[Array], points: Array) -> Array:
        """A lower bound from each point. Less |x|^2 it is concave, so it lies above its interpolant."""
        from scipy.ndimage import map_coordinates

        nodes, values = tensor_points(lines), np.full(np.prod([len(line) for line in lines]), np.inf)
        if self.floors is not None:
            for at in batches(len(self.floors.lows), TABLE // 4 // len(nodes)):
                found = self.floors[at].least(nodes[None], self.land.box)
                values = np.minimum(values, found.min(axis=0, initial=np.inf))
        if not np.isfinite(values).all():
            return np.full(len(points), np.inf if (values == np.inf).all() else -np.inf)
        places = [np.interp(x, line, np.arange(len(line))) for x, line in zip(points.T, lines, strict=True)]
        concave = (values - squares(nodes)).reshape([len(line) for line in lines])
        return map_coordinates(concave, places, order=1, mode="nearest") + squares(points)
