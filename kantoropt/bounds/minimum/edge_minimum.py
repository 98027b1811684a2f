"""The inner minimum along the edges of a field: the best of many points on each, polished."""

import collections
import itertools
import weakref
from dataclasses import replace

import numpy as np

from kantoropt.bounds.minimum.descent import Minimum, descend
from kantoropt.bounds.minimum.edges import Edge, EdgePoints, Side, Traced, seams, trace, walls
from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.bounds.minimum.sites import Sites, cheapest
from kantoropt.numerics.arrays import Array, squares

_MOST_EDGE_POINTS = {2: 200, 3: 400}  # on an edge; each point is compared with all of them

# The edges stay where they are while the multipliers change.
_traced: weakref.WeakKeyDictionary[Sites, dict[object, list[Traced]]] = weakref.WeakKeyDictionary()


class EdgeMinimum:
    def __init__(self, edge: Edge, samples: EdgePoints, reaches: Array) -> None:
        self.edge, self.samples, self.freedom = edge, samples, edge.land.dim - len(edge.switches)
        self.spacing = 2 * reaches * bool(self.freedom)
        self.margins = self.spacing**2 + samples.slack
        if self.freedom and not edge.land.field.is_step:  # the field varies between the edge points
            tangents, _ = Side(edge, samples.sides, self.freedom).chart(samples.places)
            beside = samples.places + np.concatenate([tangents, -tangents]) * self.spacing[:, None]
            heights = edge.land.without_steps(beside.reshape(-1, edge.land.dim)).reshape(len(beside), -1)
            changes = np.abs(heights - edge.land.without_steps(samples.places))
            self.margins = self.margins + np.nan_to_num(changes, posinf=0).max(axis=0)

    def at(self, points: Array, to_beat: Array) -> tuple[Array, Minimum]:
        """The indices of the points for which this edge is in the running, and their minima on it."""
        edge, samples, land = self.edge, self.samples, self.edge.land
        (running,) = np.nonzero(~(to_beat <= (samples.heights - self.margins + self.spacing**2).min()))
        if not len(running):
            return running, Minimum(points[:0], to_beat[:0], to_beat[:0])
        points, to_beat = points[running], to_beat[running]
        nearest = cheapest(points, samples.places, samples.heights, land.box)[:, 0]
        moves = land.box.shortest(samples.places[nearest] - points)
        places = np.where(land.box.periodic, points + moves, samples.places[nearest])
        moved, spacing = squares(moves), self.spacing[nearest]
        values = moved + samples.heights[nearest]
        rows = np.flatnonzero(values - self.margins[nearest] - spacing * np.sqrt(moved) <= to_beat)
        x, nearest, places, values, moved, spacing = (
            each[rows] for each in (points, nearest, places, values, moved, spacing)
        )
        sides = samples.sides[nearest]
        close = np.flatnonzero(moved < (2 * spacing) ** 2)
        if len(close):  # the edge points are too sparse to tell the nearest part of the edge
            reached, feet = edge.reach(x[close], 8)
            own, _ = edge.best_side(feet)
            costs = squares(own.places - x[close[reached]]) + own.heights
            better = costs < values[close[reached]]
            at = close[reached[better]]
            places[at], values[at], sides[at] = own.places[better], costs[better], own.sides[better]
        found = descend(land, x, places, values, Side(edge, sides, self.freedom))
        if len(edge.switches) == 1 and len(rows):
            self._try_facing_edge(x, found, sides, spacing)
        clearance = samples.slack[nearest] + 8 * edge.clearance * np.sqrt(squares(found.places - x))
        return running[rows], found._replace(errors=found.errors + clearance)

    def _try_facing_edge(self, x: Array, found: Minimum, sides: Array, spacing: Array) -> None:
        """Improve the minima in place where a thin sheet has two faces, too close for edge points to rank."""
        edge, land, places = self.edge, self.edge.land, found.places
        normals = edge.normals(places, edge.levels(places))[0][:, 0]
        normals = np.nan_to_num(normals / np.sqrt(squares(normals))[:, None])
        across = land.clip(places + normals * sides * spacing[:, None])
        thin = np.flatnonzero(land.steps(across) > land.steps(places))
        if not len(thin):
            return
        reached, feet = edge.reach(across[thin], 8)
        at, (seeds, _) = thin[reached], edge.best_side(feet)
        costs = squares(seeds.places - x[at]) + seeds.heights
        other = descend(land, x[at], seeds.places, costs, Side(edge, seeds.sides, self.freedom))
        found.improve(at, other, edge.clearance)


def _thinned(places: Array, reaches: Array, most: int) -> tuple[Array, Array]:
    """At most so many of the places, one in each cell of a grid; and their reaches then."""
    kept, side = np.arange(len(places)), float(np.quantile(reaches, 0.2))
    if len(kept) <= most:
        return kept, reaches
    while len(kept) > most:
        side *= 1.3
        kept = np.unique(np.floor(places / side), axis=0, return_index=True)[1]
    return kept, np.maximum(reaches[kept], side / 2 * np.sqrt(places.shape[1]))


def edge_minima(land: Landscape, sites: Sites) -> list[EdgeMinimum]:
    """Every edge, and every meeting of edges, where a minimum may lie. Lone walls need no such search."""
    own = [*land.field.switches, *seams(land, sites.ends)]
    if not own:
        return []
    switches, known, key = own + walls(land), _traced.setdefault(sites, {}), (land.field.switches, len(own))
    if key not in known:
        known[key] = list(trace(land, sites, switches, len(own)))
    # Where a region's formula has a switch but the region has no edge, there is nothing to search.
    may_idle = [switch in land.field.switches and switch not in land.gradual.switches for switch in switches]
    edges = {}
    groups: dict[tuple[int, ...], list[tuple[Array, ...]]] = collections.defaultdict(list)
    for indices, edge, places, reaches in known[key]:
        edges[indices] = replace(edge, land=land)
        samples, jumps = edges[indices].best_side(places)
        idle = np.array([may_idle[index] for index in indices])
        # A meeting also seeds the edges that end in it, however short they are.
        for size in range(1, len(indices) + 1):
            for part in map(list, itertools.combinations(range(len(indices)), size)):
                at = np.flatnonzero(
                    np.isfinite(samples.heights) & (jumps[:, part].any(axis=1) | ~idle[part].any())
                )
                if len(at):
                    kept, wide = _thinned(places[at], reaches[at], _MOST_EDGE_POINTS[land.dim])
                    at = at[kept]
                    found = (
                        land.wrap(samples.places[at]),
                        samples.heights[at],
                        samples.sides[at][:, part],
                        samples.slack[at],
                    )
                    groups[tuple(indices[k] for k in part)].append((*found, wide))
    joined = {
        indices: list(map(np.concatenate, zip(*group, strict=True))) for indices, group in groups.items()
    }
    return [
        EdgeMinimum(edge, EdgePoints(*joined[indices][:4]), joined[indices][4])
        for indices, edge in edges.items()
        if indices in joined
    ]
