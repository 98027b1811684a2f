"""The inner minimum along the edges of a field: the best of many sites on each, polished."""

import collections
import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kantoropt.bounds.space.inner_minimum_edges import Edge, Side, Sites, Traced, seams, trace, walls
from kantoropt.bounds.space.inner_minimum_grid import cell_sizes
from kantoropt.bounds.space.inner_minimum_polish import Landscape, descend, squares
from kantoropt.canonical.crests import Fence
from kantoropt.numerics.arrays import Array, PointFunction

_FEW_SITES = 2500
_MOST_TRACES = 6
_traced: dict[tuple[object, ...], list[Traced]] = {}


def _finder(places: Array, heights: Array) -> PointFunction:
    """For points x, the index of the site with the least |x - place|^2 + height."""
    from scipy.spatial import cKDTree

    if len(places) > _FEW_SITES:
        # With one more coordinate, that is the nearest site. The tree's boxes fit a slanted edge well
        # only along its principal axes.
        axes = np.linalg.eigh(np.cov(places.T))[1]
        tree = cKDTree(np.column_stack([places @ axes, np.sqrt(heights)]), 32, balanced_tree=False)
        return lambda x: tree.query(np.column_stack([x @ axes, np.zeros(len(x))]))[1].clip(
            max=len(places) - 1
        )
    planes, step = np.vstack([-2 * places.T, squares(places) + heights]), (1 << 16) // len(places)

    def compare_all(x: Array) -> Array:
        rows = np.column_stack([x, np.ones(len(x))])
        return np.concatenate(
            [(rows[at : at + step] @ planes).argmin(axis=1) for at in range(0, len(x) + 1, step)]
        )

    return compare_all


def _remembered_trace(
    land: Landscape, lines: Sequence[Array], switches: list[PointFunction], own: int
) -> list[Traced]:
    """The edges stay where they are while the multipliers change."""
    shape = (land.box.lower, land.box.upper, land.box.periodic, *lines)
    key = (
        land.field.switches,
        tuple(map(repr, switches[len(land.field.switches) :])),
        *(part.tobytes() for part in shape),
    )
    found = _traced.pop(key, None) or list(trace(land, lines, switches, own))
    _traced[key] = found
    for old in list(_traced)[:-_MOST_TRACES]:
        _traced.pop(old, None)
    return [(indices, replace(edge, land=land), places) for indices, edge, places in found]


class EdgeSearch:
    """The minimum along an edge, polished from the best of many sites on it."""

    def __init__(self, edge: Edge, sites: Sites, lines: Sequence[Array]) -> None:
        from scipy.spatial import cKDTree

        self.edge, self.sites, self.freedom = edge, sites, edge.land.dim - len(edge.switches)
        places, self.floor = sites.places, sites.heights.min()
        self.nearest = _finder(places, np.minimum(sites.heights - self.floor, 1e200))
        self.spacing = np.sqrt(squares(cell_sizes(lines, places))) * bool(self.freedom)
        self.margins = self.spacing**2 + sites.slack
        if self.freedom and not edge.land.field.is_step:  # the field varies between the sites
            others = (
                cKDTree(places)
                .query(places, min(2 * self.freedom + 1, len(places)))[1]
                .reshape(len(places), -1)
            )
            gradual = edge.land.without_steps(places)
            self.margins = self.margins + np.abs(gradual[others] - gradual[:, None]).max(axis=1)
        reach = 2 * self.spacing[:, None]
        self.corners = (places - reach).min(axis=0), (places + reach).max(axis=0)
        self.floor_between = float((sites.heights - self.margins + self.spacing**2).min())

    def minimum(self, points: Array, to_beat: Array) -> tuple[Array, ...]:
        """The indices of the points for which this edge is in the running, and their minima on it."""
        sites = self.sites
        gaps = squares(points - np.clip(points, *self.corners))
        rows = np.flatnonzero(~(to_beat <= self.floor_between + gaps))
        x = points[rows]
        nearest = self.nearest(x)
        moved = squares(sites.places[nearest] - x)
        values = moved + sites.heights[nearest]
        hopeful = values - self.margins[nearest] - self.spacing[nearest] * np.sqrt(moved) <= to_beat[rows]
        rows, x, nearest, values = rows[hopeful], x[hopeful], nearest[hopeful], values[hopeful]
        places, sides = sites.places[nearest], sites.sides[nearest]
        close = np.flatnonzero(moved[hopeful] < (2 * self.spacing[nearest]) ** 2)
        if len(close):  # the sites are too sparse to tell the nearest part of the edge
            reached, feet = self.edge.reach(x[close], 8)
            found, _ = self.edge.best_side(feet)
            costs = squares(found.places - x[close[reached]]) + found.heights
            better = costs < values[close[reached]]
            at = close[reached[better]]
            places[at], values[at], sides[at] = found.places[better], costs[better], found.sides[better]
        places, values, doubt = descend(
            self.edge.land, x, places, values, Side(self.edge, sides, self.freedom)
        )
        if len(self.edge.switches) == 1:
            self._try_facing_edge(x, places, values, doubt, sides, self.spacing[nearest])
        if any(isinstance(switch, Fence) for switch in self.edge.switches):  # the minimum lies beside it
            there, lower, unsure = descend(self.edge.land, x, places, values)
            better = lower < values
            places[better], values[better], doubt[better] = there[better], lower[better], unsure[better]
        hair = sites.slack[nearest] + 8 * self.edge.hair * np.sqrt(squares(places - x))
        return rows, places, values, doubt + hair

    def _try_facing_edge(
        self, x: Array, places: Array, values: Array, doubt: Array, sides: Array, spacing: Array
    ) -> None:
        """Improve the results in place where a thin sheet has two faces, too close for sites to rank."""
        edge, land = self.edge, self.edge.land
        normals = edge.normals(places, edge.levels(places))[0][:, 0]
        across = land.clip(
            places + np.nan_to_num(normals / np.sqrt(squares(normals))[:, None]) * sides * spacing[:, None]
        )
        thin = np.flatnonzero(land.steps(across) > land.steps(places))
        if not len(thin):
            return
        reached, feet = edge.reach(across[thin], 8)
        at, (seeds, _) = thin[reached], edge.best_side(feet)
        costs = squares(seeds.places - x[at]) + seeds.heights
        there, found, unsure = descend(
            land, x[at], seeds.places, costs, Side(edge, seeds.sides, self.freedom)
        )
        better = found < values[at] - edge.hair
        places[at[better]], values[at[better]], doubt[at[better]] = (
            there[better],
            found[better],
            unsure[better],
        )


def find_edges(land: Landscape, lines: Sequence[Array]) -> list[EdgeSearch]:
    """Every edge, and every meeting of edges, where a minimum may lie. Lone walls are left to the grid."""
    own = [*land.field.switches, *seams(land, lines)]
    if not own:
        return []
    switches = own + walls(land)
    # Where a region's formula has a switch but the region has no edge, there is nothing to search.
    may_idle = [switch in land.field.switches and switch not in land.gradual.switches for switch in switches]
    edges = {}
    groups: dict[tuple[int, ...], list[tuple[Array, ...]]] = collections.defaultdict(list)
    for indices, edge, places in _remembered_trace(land, lines, switches, len(own)):
        sites, jumps = edge.best_side(places)
        idle = np.array([may_idle[index] for index in indices])
        kept = np.isfinite(sites.heights) & (jumps.any(axis=1) | ~idle.any())
        edges[indices] = edge
        # A meeting also seeds the edges that end in it, however short they are.
        for size in range(1, len(indices) + 1):
            for part in map(list, itertools.combinations(range(len(indices)), size)):
                at = kept & (jumps[:, part].any(axis=1) | ~idle[part].any())
                found = sites.places[at], sites.heights[at], sites.sides[at][:, part], sites.slack[at]
                groups[tuple(indices[k] for k in part)] += [found] if at.any() else []
    return [
        EdgeSearch(edge, Sites(*map(np.concatenate, zip(*groups[indices], strict=True))), lines)
        for indices, edge in edges.items()
        if groups[indices]
    ]
