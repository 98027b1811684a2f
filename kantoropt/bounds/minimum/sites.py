"""Where the inner minimum may lie: a branch and bound on boxes of y, for many probes x at once.

A box is of interest while its enclosure lets it beat the best place that is known for some probe. The boxes
grow geometrically to far away, so a well is found by the range of the potential, wherever it is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.minimum.floors import TABLE, Floors
from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.canonical.frame import Box
from kantoropt.canonical.line_scan import FARTHEST
from kantoropt.numerics.arrays import Array, Batch, squares, tensor_points
from kantoropt.numerics.boxes import Boxes, refined, sampled, shells, stencil
from kantoropt.numerics.grid_transform import Minimisers

_CUTS = 100  # boxes in a round
_FULL_ROUNDS = 3  # after these, only boxes that stand out are cut
_MOST_ROUNDS = 60
_MOST_SITES = {2: 1000, 3: 2000}  # off the edges; each point is compared with all of them
MOST_NODES = 1 << 25  # of an even grid of samples
SAMPLING_GRID = {2: 192, 3: 40}  # points per axis, for a potential that has no enclosure


@dataclass(frozen=True, eq=False)
class Sites(Batch):
    """A rough table of the map: from each start, the end is the best place that the search has seen."""

    starts: Array  # (n, d)
    ends: Array
    reaches: Array  # half the diagonal of the box that each end stands for


@dataclass(frozen=True, eq=False)
class SiteSearch:
    sites: Sites
    least: float  # of the potential at the sites
    escapes: bool  # the best place for some probe is as far away as the search looks
    unsettled: Boxes  # those that could still beat the sites, and hold something that no sample has hit

    @property
    def is_bounded(self) -> bool:
        """A potential that falls until it overflows is hugely negative just before."""
        return not self.escapes and self.least > -1e40


def cheapest(points: Array, places: Array, heights: Array, box: Box, groups: int = 1) -> Array:
    """For each point, the place with the least |point - place|^2 + height in each of some equal groups.

    The result has shape (n, groups). Group g holds every so many of the places, from the one numbered g.
    """
    index = np.arange(len(places))
    for axis in np.flatnonzero(box.periodic):  # each place, and its copy beyond the nearer seam
        turn = np.where(places[:, axis] < box.lower[axis] + box.period[axis] / 2, 1, -1) * box.period[axis]
        copies = places + np.outer(turn, np.arange(places.shape[1]) == axis)
        places, index = np.concatenate([places, copies]), np.tile(index, 2)
    order = np.resize(np.arange(len(places)), (-(-len(places) // groups), groups)).T
    centre, heights = points.mean(axis=0), np.minimum(heights[index] - heights.min(), 1e300)
    planes = np.vstack([-2 * (places - centre).T, squares(places - centre) + np.nan_to_num(heights)])
    planes, rows = planes[:, order.ravel()], np.column_stack([points - centre, np.ones(len(points))])
    step = TABLE // order.size + 1
    best = [
        (rows[at : at + step] @ planes).reshape(-1, *order.shape).argmin(axis=2)
        for at in range(0, len(points), step)
    ]
    return index[order[np.arange(groups), np.concatenate(best)]]


@dataclass(frozen=True, eq=False)
class _Leaves(Batch):
    """Boxes, each with a probe of its own, and its best sample for that."""

    floors: Floors
    starts: Array
    ends: Array
    heights: Array
    gains: Array  # the most that it could gain for a common probe, weighted
    own_gains: Array
    weights: Array  # of its own probe

    @property
    def boxes(self) -> Boxes:
        return self.floors.boxes


class _Probes:
    """Points x that cover the source, and the best place that is known for each."""

    def __init__(self, land: Landscape, points: Array, weights: Array) -> None:
        self.land, self.points, self.weights = land, points, weights
        self.lower, self.upper = points.min(axis=0), points.max(axis=0)
        self.places = land.clip(points).copy()
        self.heights = land(self.places)
        self.reaches = np.full(len(points), np.linalg.norm(self.upper - self.lower) / 30)

    def costs(self, points: Array, places: Array, heights: Array) -> Array:
        return squares(self.land.box.shortest(places - points)) + heights

    def offer(self, places: Array, heights: Array, reaches: Array) -> None:
        best = cheapest(self.points, places, heights, self.land.box)[:, 0]
        better = self.costs(self.points, places[best], heights[best]) < self.values
        for mine, theirs in ((self.places, places), (self.heights, heights), (self.reaches, reaches)):
            mine[better] = theirs[best[better]]

    @property
    def values(self) -> Array:
        return self.costs(self.points, self.places, self.heights)

    def values_at(self, points: Array) -> Array:
        """The cost from other points, of the best among these places and staying."""
        best = cheapest(points, self.places, self.heights, self.land.box)[:, 0]
        return np.minimum(self.costs(points, self.places[best], self.heights[best]), self.land(points))

    def gains(self, floors: Floors) -> Array:
        return floors.gains(self.points, self.values, self.weights, self.land.box)

    def survey(self, boxes: Boxes) -> _Leaves:
        land, offsets, rows = self.land, stencil(boxes.dim), np.arange(len(boxes))
        heights, points = sampled(land, boxes, offsets), boxes.at(offsets)
        floors = Floors.under(land, boxes, heights, self.points)
        rests = heights - floors.slopes * boxes.half @ offsets.T
        # The box's own probe is the one that would end at its worst sample, if the potential were the plane.
        starts = land.wrap(points[rows, rests.argmax(axis=1)] + floors.slopes / 2)
        starts = np.clip(starts, self.lower, self.upper)
        costs = self.costs(starts[:, None], points, heights)
        best = rows, costs.argmin(axis=1)
        lowest, reaches = (rows, rests.argmin(axis=1)), np.linalg.norm(boxes.half, axis=1)
        both = tuple(map(np.append, best, lowest))
        self.offer(points[both], heights[both], np.tile(reaches, 2))
        weights = self.weights[cheapest(starts, self.points, 0 * self.weights, land.box)[:, 0]]
        known = np.minimum(np.minimum(costs[best], self.values_at(starts)), 1e200)
        own = known - 1e-12 * np.abs(known) - floors.least(starts[:, None], land.box)[:, 0]
        return _Leaves(
            floors, starts, points[best], heights[best], self.gains(floors), own * weights, weights
        )


def first_boxes(lower: Array, upper: Array, box: Box) -> Boxes:
    """A few boxes between two corners, and shells round them out to the walls."""
    least, most = np.maximum(box.lower, -FARTHEST), np.minimum(box.upper, FARTHEST)
    pad = 0.013 * (upper - lower).max() + 1e-3  # so that no face lies on a round number
    lower = np.where(box.periodic, least, np.clip(lower - pad, least, most - np.minimum(pad, most - least)))
    upper = np.where(
        box.periodic, most, np.clip(upper + 2 * pad, lower + np.minimum(pad, most - lower), most)
    )
    core = Boxes.between(list(np.linspace(lower, upper, 13 if len(lower) == 2 else 7).T))
    return Boxes.joined([core, shells(lower, upper, least, most)])


def search(
    land: Landscape, points: Array, weights: Array, grid: int = 0, thorough: bool = True
) -> SiteSearch:
    """`weights` say how much each probe matters. `grid` even samples per axis add to the sites."""
    with np.errstate(all="ignore"):
        probes = _Probes(land, land.wrap(points), weights)
        leaves = probes.survey(first_boxes(probes.lower, probes.upper, land.box))
        for rounds in range(_MOST_ROUNDS):
            escapes = bool(np.abs(probes.places).max() > FARTHEST / 100)
            chosen = _to_cut(leaves, probes, rounds < (_FULL_ROUNDS if thorough else 0))
            if escapes or not len(chosen):
                break
            cut = leaves.floors[chosen]
            parts = refined(cut.boxes, cut.bends + _elongation(cut), cut.amplitudes, land.enclose)
            leaves = _Leaves.joined(
                [leaves[np.delete(np.arange(len(leaves.gains)), chosen)], probes.survey(parts)]
            )
        groups = [Sites(probes.points, probes.places, probes.reaches), _own_sites(leaves, probes)]
        groups.append(_thin_sites(leaves, probes))
        if grid or not land.field.can_enclose:
            groups.append(_sampled_sites(probes, grid or SAMPLING_GRID[land.dim]))
        sites = Sites.joined(groups)
        hopeful = leaves.boxes[np.maximum(leaves.gains, leaves.own_gains) > 0]
        unsettled = hopeful[land.hides(hopeful)] if len(hopeful) else hopeful
        return SiteSearch(sites, float(probes.heights.min()), escapes, unsettled)


def _elongation(leaves: Floors) -> Array:
    """Added to the bends of long axes. Each box stands for one site, so none may grow thin."""
    half = leaves.boxes.half
    return np.where(half > 4 * half.min(axis=1, keepdims=True), leaves.bends.max(axis=1, keepdims=True), 0)


def _to_cut(leaves: _Leaves, probes: _Probes, is_full: bool) -> Array:
    """Among the known places, the boxes that could gain most. Beyond them, the nearest that could gain.

    Enclosures get looser with distance, so by gain alone the farthest boxes would take every cut.
    """
    boxes = leaves.boxes
    known = np.concatenate([probes.points, probes.places])
    pad = 0.25 * (probes.upper - probes.lower).max() + 1e-3
    apart = np.maximum(boxes.lower - known.max(axis=0), known.min(axis=0) - boxes.upper).max(axis=1)
    is_near, divisible = apart < pad, boxes.divisible.any(axis=1)

    def ranked() -> tuple[Array, Array]:
        gains = np.where(is_near & divisible, np.maximum(leaves.gains, leaves.own_gains), 0)
        best = np.argsort(-gains, kind="stable")[:_CUTS]
        best = best[gains[best] > (0 if is_full else 8 * max(gains[best[-1]], 0))]
        beyond = np.flatnonzero(~is_near & divisible & (leaves.gains > 0))
        return best, beyond[np.argsort(apart[beyond], kind="stable")[:_CUTS]]

    at = np.concatenate(ranked())  # these may have been overtaken since they were surveyed
    leaves.gains[at] = probes.gains(leaves.floors[at])
    return np.concatenate(ranked())


def _own_sites(leaves: _Leaves, probes: _Probes) -> Sites:
    """The boxes' own samples that most improve on the probes' places, and all that lie near an edge."""
    land, reaches = probes.land, np.linalg.norm(leaves.boxes.half, axis=1)
    hopeful = np.maximum(leaves.gains, leaves.own_gains) > -leaves.weights * np.minimum(reaches, 1) ** 2
    leaves, reaches = leaves[hopeful], reaches[hopeful]
    if not hopeful.any():
        return Sites(leaves.starts, leaves.ends, reaches)
    better = probes.values_at(leaves.starts) - probes.costs(leaves.starts, leaves.ends, leaves.heights)
    kept = np.zeros(len(reaches), bool)
    kept[np.argsort(-np.nan_to_num(better * leaves.weights))[: _MOST_SITES[land.dim]]] = True
    kept &= better > 0
    for switch in land.field.switches:
        levels = sampled(switch, leaves.boxes, stencil(land.dim))
        kept |= np.abs(levels).min(axis=1) <= np.ptp(levels, axis=1) / 2
    return Sites(leaves.starts[kept], leaves.ends[kept], reaches[kept])


def _thin_sites(leaves: _Leaves, probes: _Probes) -> Sites:
    """At the foot of each thin feature among the probes. One that is low gains too little to be cut for."""
    land, boxes = probes.land, leaves.boxes
    is_near = ((boxes.upper > probes.lower) & (boxes.lower < probes.upper)).all(axis=1)
    boxes, amplitudes = land.thin_features(boxes[is_near & (leaves.own_gains > 0)])
    if not len(boxes):
        return Sites(boxes.lower, boxes.upper, amplitudes)
    offsets, rows = 2 * stencil(land.dim, 5), np.arange(len(boxes))
    points, heights = boxes.at(offsets), np.minimum(sampled(land, boxes, offsets), 1e200)
    ends = land.clip(points[rows, heights.argmin(axis=1)])
    uphill = points[rows, heights.argmax(axis=1)] - ends
    reaches = np.sqrt(amplitudes.clip(max=1))  # about as far as mass comes to such a feature
    starts = ends + uphill * (reaches / 2 / np.sqrt(squares(uphill) + 1e-300))[:, None]
    return Sites(land.wrap(starts), land.wrap(ends), reaches)


def _sampled_sites(probes: _Probes, count: int) -> Sites:
    """The best nodes of an even grid over the probes and their places, by a discrete Legendre transform."""
    land, known = probes.land, np.concatenate([probes.land.clip(probes.points), probes.places])
    ys = list(np.linspace(known.min(axis=0), known.max(axis=0), count).T)
    xs = list(np.linspace(probes.lower, probes.upper, round(_MOST_SITES[land.dim] ** (1 / land.dim))).T)
    slabs = np.array_split(ys[0], min(count, count**land.dim // TABLE + 1))
    heights = np.concatenate([land(tensor_points([slab, *ys[1:]])) for slab in slabs])
    nodes = Minimisers(heights.reshape([count] * land.dim), ys, xs, land.box.period).index.ravel()
    ends = np.column_stack(
        [y[i] for y, i in zip(ys, np.unravel_index(nodes, [count] * land.dim), strict=True)]
    )
    return Sites(tensor_points(xs), ends, np.full(len(ends), np.linalg.norm([x[1] - x[0] for x in xs]) / 2))
