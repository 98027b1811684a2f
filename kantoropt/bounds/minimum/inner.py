"""The minimum over the continuum of |x - y|^2 + u(y), polished from the sites that a search has found."""

import numpy as np

from kantoropt.bounds.minimum.descent import Minimum, descend
from kantoropt.bounds.minimum.edge_minimum import edge_minima
from kantoropt.bounds.minimum.funnels import Funnels
from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.bounds.minimum.sites import Sites, cheapest
from kantoropt.numerics.arrays import EPSILON, Array, batches, squares
from kantoropt.numerics.boxes import Boxes
from kantoropt.numerics.quadratic import Quadratic

_CHUNK = 1 << 14
_SEEDS = 4  # for each point, each the best of its own share of the sites
_LARGEST_TIE = 1e-3  # a larger error is that of a descent that failed, and makes no tie


def is_convex(quadratic: Quadratic) -> bool:
    """Whether it is strictly convex once |y|^2 is added."""
    return bool(np.linalg.eigvalsh(quadratic.matrix)[0] > 1e-12 - 1)


class InnerMinimum:
    """With any sites it is a map. It is the true minimum if they are those of a search of this potential."""

    def __init__(self, land: Landscape, sites: Sites) -> None:
        self.land = land
        with np.errstate(all="ignore"):
            self.edges = edge_minima(land, sites)
            places, first = np.unique(land.wrap(sites.ends), axis=0, return_index=True)
            order = np.random.default_rng(0).permutation(len(places))
            self.places, self.reaches = places[order], sites.reaches[first[order]]
            self.heights = land(self.places)
        # Off the edges, a quadratic with steps has no minimum but the quadratic's own.
        form = land.gradual.quadratic
        is_simple = form and is_convex(form) and (land.box.is_open or not form.degree)
        self.quadratic = form if is_simple and not land.field.is_opaque else None
        with np.errstate(all="ignore"):
            self.funnels = None if self.quadratic else Funnels(land, sites)

    def at(self, points: Array) -> Minimum:
        box, wrapped = self.land.box, self.land.wrap(points)
        if not len(points):
            return Minimum(points, np.zeros(0), np.zeros(0))
        with np.errstate(all="ignore"):
            parts = [self._at(wrapped[part]) for part in batches(len(points), _CHUNK)]
        places, values, errors = map(np.concatenate, zip(*parts, strict=True))
        if box.periodic.any():
            places = np.where(box.periodic, points + box.shortest(places - wrapped), places)
        return Minimum(places, values, errors)

    def _at(self, points: Array) -> Minimum:
        (places, values, errors), reaches = self._in_space(points)
        for edge in self.edges:
            rows, (there, found, unsure) = edge.at(points, values + errors.clip(max=_LARGEST_TIE))
            # A descent that stalled at an edge ties with the edge's own, which knows that it is done.
            excess = found - values[rows]
            clearance = 5e-8 * (
                np.sqrt(squares(there - points[rows])) + np.abs(np.nan_to_num(found, posinf=0))
            )
            level = np.abs(excess) <= clearance + np.minimum(unsure, errors[rows]).clip(max=_LARGEST_TIE)
            better = np.where(level, (unsure < errors[rows]) | (unsure <= -excess), excess < 0)
            errors[rows] = np.where(
                better, unsure + excess.clip(min=0), errors[rows] - np.where(level, excess.clip(max=0), 0)
            )
            places[rows[better]], values[rows[better]] = there[better], found[better]
        errors = np.where(np.isfinite(values), 2 * errors, 0.0)
        rows = np.flatnonzero(errors > 1e-6)
        errors[rows] = np.minimum(errors[rows], self._fall(points[rows], places[rows], reaches[rows]))
        return Minimum(places, values, errors)

    def _fall(self, points: Array, places: Array, reaches: Array) -> Array:
        """How far the cost can fall within the seed's box, which is all that is known if Newton fails."""
        here, fall = (
            self.land.without_steps(places),
            reaches * (2 * np.sqrt(squares(places - points)) + reaches),
        )
        for step in np.eye(self.land.dim)[:, None] * reaches[:, None]:
            changes = [np.abs(self.land.without_steps(places + side * step) - here) for side in (-1, 1)]
            fall += np.nan_to_num(np.fmin(*changes), posinf=0)
        return fall

    def _in_space(self, points: Array) -> tuple[Minimum, Array]:
        land, rows = self.land, np.arange(len(points))
        if (form := self.quadratic) is not None:
            moves = -(points @ form.matrix + form.vector / 2) @ np.linalg.inv(np.eye(land.dim) + form.matrix)
            places = land.clip(points + moves)
            moved, heights = squares(places - points), land(places)
            errors = 8 * EPSILON * np.nan_to_num(moved + np.abs(heights), posinf=0)
            return Minimum(places, moved + heights, errors), np.full(len(points), np.median(self.reaches))

        chosen = cheapest(points, self.places, self.heights, land.box, _SEEDS).T
        seeds = np.concatenate([land.clip(points)[None], land.nearest_copies(self.places[chosen], points)])
        costs = squares(seeds - points) + np.concatenate([land(seeds[0])[None], self.heights[chosen]])
        best = costs.argmin(axis=0)
        found = descend(land, points, seeds[best, rows], costs[best, rows])

        # Near a ridge the sites may rank two basins wrongly. The cost is not convex on the way between them.
        halfway = (seeds + found.places) / 2
        between = squares(halfway - points) + land(halfway.reshape(-1, land.dim)).reshape(costs.shape)
        is_rival = between > (costs + found.values) / 2 + 1e-12 * np.abs(between).clip(max=1e200)
        # A seed that stalled at an edge says nothing of the smooth part beside it.
        is_rival[0] |= bool(land.field.switches) & (found.errors > 1e-9) & np.isfinite(costs[0])
        is_rival[best, rows] = False
        at = np.flatnonzero(is_rival.any(axis=0))
        second = np.where(is_rival[:, at], costs[:, at], np.inf).argmin(axis=0)
        found.improve(at, descend(land, points[at], seeds[second, at], costs[second, at]))
        if self.funnels:
            self.funnels.improve(points, found)
        return found, self.reaches[chosen[costs[1:].argmin(axis=0), rows]]


def floor_in(land: Landscape, boxes: Boxes, points: Array) -> Array:
    """What the enclosure allows the cost to be in boxes that hide something, from each point.

    A box beside a thin feature that has been found gains only by being nearer, which is left out.
    """
    found = np.full(len(points), np.inf)
    if len(boxes) and len(points):
        with np.errstate(all="ignore"):
            lows, reaches = land.enclose(boxes).low, np.linalg.norm(boxes.half, axis=1)
            best = cheapest(points, boxes.middle, np.maximum(lows, -1e200), land.box)[:, 0]
            near = squares(
                np.maximum(np.abs(land.box.shortest(points - boxes.middle[best])) - boxes.half[best], 0)
            )
            found = (np.sqrt(near) + 4 * reaches[best]) ** 2 + lows[best]
    return found
