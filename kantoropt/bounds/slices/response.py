"""The map of each slice if every point minimises its own squared move plus a potential."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from kantoropt.bounds.slices.lines import SliceLines
from kantoropt.bounds.slices.minimum import EVERY_ROW, Potential, tightened
from kantoropt.bounds.slices.tables import TINY, Densities, is_thin, last_at_most
from kantoropt.canonical.field import Field
from kantoropt.numerics.arrays import Array

_POINT_WIDTH = 1e-7  # of the cell that holds a point mass
_ROUNDS = 3  # of new nodes; each gains a factor of about ten beside a jump
_WALL, _FAR, _HEAVY = 1e8, 1e100, 1e150
_TAIL_CUTS, _TAIL_LOGIT = np.linspace(0, 1, 97)[1:-1], 9.0


@dataclass(frozen=True, eq=False)
class Polylines:
    """A rising map on each slice. It takes starts[k]..starts[k + 1] linearly onto low[k]..high[k]."""

    nodes: Array  # the places that were tried, one for each piece
    starts: Array
    low: Array
    high: Array

    def piece(self, points: Array, rows: Array) -> Array:
        return last_at_most(self.starts[:, :-1], rows, points)

    def image(self, points: Array, rows: Array, piece: Array) -> Array:
        start, low, high = self.starts[rows, piece], self.low[rows, piece], self.high[rows, piece]
        stretch = (high - low) / np.maximum(self.starts[rows, piece + 1] - start, TINY)
        return np.clip(low + stretch * (points - start), low, high)

    def cut(self, source: Densities) -> tuple[Array, Array, Array]:
        """Edges between which both the source and the map are smooth, and the images of each cell's ends."""
        first, last = source.low[:, :1], source.high[:, -1:]
        even = first + (last - first) * _TAIL_CUTS  # a table's own cells grow too wide in its tails
        even = np.where(np.abs(source.logit_at(even)) > _TAIL_LOGIT, even, last)
        edges = np.sort(np.hstack([source.low, last, even, np.clip(self.starts, first, last)]), axis=1)
        edges[:, 1:] = np.where(np.diff(edges) > 0, edges[:, 1:], last)
        edges = np.sort(edges, axis=1)
        edges = edges[:, : (edges < last).sum(axis=1).max() + 1]
        rows = np.arange(len(edges))[:, None]
        piece = np.maximum.accumulate(self.piece(edges[:, :-1], rows) * (np.diff(edges) > 0), axis=1)
        return edges, self.image(edges[:, :-1], rows, piece), self.image(edges[:, 1:], rows, piece)

    def push(self, source: Densities) -> Densities:
        """Where a table's mass ends."""
        edges, low, high = self.cut(source)
        parts = source.at_edges(edges)
        return Densities.exact(low, high, parts.masses, parts.tilts)


def with_guards(knots: Array, breaks: Array) -> Array:
    """Edges for each line, with a very narrow cell inside each end and beside each break."""
    ends = np.broadcast_to(knots[[0, -1]], (len(breaks), 2))
    places = np.hstack([np.nan_to_num(breaks, nan=knots[-1]), ends])
    width = _POINT_WIDTH * (1 + np.abs(places))
    return np.clip(np.hstack([places - width, places + width]), knots[0], knots[-1])


def first_nodes(lines: SliceLines, fields: list[Field], knots: Array) -> Array:
    """For each line, places between which the fields are smooth, with room for a point mass at each break."""
    breaks = lines.breaks(fields, knots)
    if lines.box.periodic[lines.axis]:  # a formula may jump at the seam
        seams = [lines.box.lower[lines.axis], lines.box.upper[lines.axis]]
        breaks = np.hstack([breaks, np.tile(seams, (len(lines), 1))])
    edges = lines.edges(lines.resolving(fields, knots), breaks)
    return np.sort(np.hstack([edges, with_guards(knots, breaks)]), axis=1)


def best_response(source: Densities, nodes: Array, potential: Potential, count: int) -> Polylines:
    """`nodes` rise in each row, and have a thin cell at each jump. About `count` more go where they help."""
    nodes = with_rivals(source, _on_hull(source, nodes, potential(nodes, EVERY_ROW)), potential)
    values, each = potential(nodes, EVERY_ROW), count // _ROUNDS
    shares = (np.arange(each) + 0.5) / each
    for _ in range(_ROUNDS):
        wants = _wants(source, _on_hull(source, nodes, values))
        spread = Densities.exact(nodes[:, :-1], nodes[:, 1:], wants[:, 1:] + wants[:, :-1], 0 * wants[:, 1:])
        extra = spread.quantile(np.log(shares / (1 - shares))[None])
        merged = np.hstack([nodes, extra])
        order = np.argsort(merged, axis=1, kind="stable")
        nodes = np.take_along_axis(merged, order, axis=1)
        values = np.take_along_axis(np.hstack([values, potential(extra, EVERY_ROW)]), order, axis=1)
    return _on_hull(source, nodes, values)


def with_rivals(source: Densities, found: Polylines, potential: Potential) -> Array:
    """The nodes, and more in each cell that may hold a better place than they do."""
    rows, nodes = np.arange(len(found.nodes))[:, None], found.nodes
    tempted = np.clip(found.starts[:, 1:-1], source.low[:, :1], source.high[:, -1:])
    best = nodes[rows, found.piece(tempted, rows)]
    moves = (found.low + found.high - found.starts[:, 1:] - found.starts[:, :-1]) / 2
    costs = (source.between(found.starts) * moves**2).sum(axis=1)
    draws = np.diff(found.starts) > 0
    to_beat = (tempted - best) ** 2 + potential(best, EVERY_ROW)
    return tightened(
        nodes, potential, tempted, to_beat, costs + costs.mean(), ~(draws[:, 1:] & draws[:, :-1])
    )


def _on_hull(source: Densities, nodes: Array, values: Array) -> Polylines:
    """Each node draws the points for which it is best, and spreads them halfway to its neighbours.

    Those points lie between the slopes of the lower hull of (x^2 + potential) / 2, which pooling gives.
    """
    first, last = source.low[:, :1], source.high[:, -1:]
    values = np.clip(values, -_FAR, _FAR)
    # A node that is far higher than any point could prefer is left out: a huge wall would cost all digits.
    farthest = np.maximum(nodes - first, last - nodes) ** 2
    usable = values < np.minimum(
        (values + _WALL * farthest + 1e-9 * np.abs(values)).min(axis=1, keepdims=True), _FAR
    )
    thin = is_thin(nodes)
    closed = thin | ~usable[:, 1:] | ~usable[:, :-1]
    usable[:, 1:-1] &= ~(thin[:, 1:] & thin[:, :-1])
    usable[:, 1:] &= np.diff(nodes) > 1e-13 * (1 + np.abs(nodes[:, 1:]))
    reach = last - first
    starts = _turns(nodes, values, usable, first - reach, last + reach)
    middles = (nodes[:, 1:] + nodes[:, :-1]) / 2
    low, high = nodes.copy(), nodes.copy()
    low[:, 1:], high[:, :-1] = (
        np.where(closed, nodes[:, 1:], middles),
        np.where(closed, nodes[:, :-1], middles),
    )
    return Polylines(nodes, starts, low, high)


def _turns(nodes: Array, values: Array, usable: Array, least: Array, most: Array) -> Array:
    """The point at which each node begins to be the best, between `least` and `most`.

    All rows are pooled as one sequence: each is lifted above the one before, and starts with a heavy entry.
    """
    usable[:, 0] |= ~usable.any(axis=1)  # a slice that is wholly forbidden has an infinite mean
    rows, columns = np.nonzero(usable)
    line, heights = nodes[rows, columns], values[rows, columns]
    is_first = np.diff(rows, prepend=-1) > 0

    def tie(one: Array, other: Array) -> Array:
        with np.errstate(all="ignore"):
            return (line[one] + line[other] + (heights[other] - heights[one]) / (line[other] - line[one])) / 2

    entries = np.arange(len(rows))
    gaps = np.where(is_first, _HEAVY, np.diff(line, prepend=0))
    ties = np.where(is_first, least[rows, 0], tie(entries - 1, entries))
    lifts = np.cumsum(most - least) - most[:, 0]
    blocks = isotonic_regression(ties + lifts[rows], weights=gaps).blocks
    owners = np.maximum.reduceat(np.where(is_first, rows, -1), blocks[:-1])  # of the heavy entry, if any
    pooled, owners = (
        np.repeat(part, np.diff(blocks)) for part in (tie(blocks[:-1] - 1, blocks[1:] - 1), owners)
    )
    pooled = np.select([owners > rows, owners == rows], [most[rows, 0], least[rows, 0]], pooled)

    turns = np.repeat(most, nodes.shape[1] + 1, axis=1)
    turns[rows, columns] = np.clip(pooled, least[rows, 0], most[rows, 0])
    return np.minimum.accumulate(turns[:, ::-1], axis=1)[:, ::-1]


def _wants(source: Densities, found: Polylines) -> Array:
    """The share of new nodes that each node's surroundings deserve.

    A linear piece is exact where the stretch is even. Elsewhere it loses about its mass times its width
    squared.
    """
    drawn, widths = np.diff(found.starts), found.high - found.low
    masses, packing = source.between(found.starts), drawn / np.maximum(widths, TINY)
    change = np.abs(np.diff(packing)) / np.maximum(packing[:, 1:] + packing[:, :-1], TINY)
    change = np.pad(change, ((0, 0), (1, 1)))
    uneven = np.maximum(change[:, 1:], change[:, :-1])
    return np.cbrt(masses * (uneven * widths) ** 2)
