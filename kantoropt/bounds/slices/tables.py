"""Many distributions on a line, one for each slice, and the monotone maps between them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from kantoropt.numerics.arrays import Array, batches, shortest
from kantoropt.numerics.roots import bisect

# Lobatto's five-point rule. Its distance from Simpson's, with a margin for jumps, estimates its error.
NODES = (1 + np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])) / 2
WEIGHTS = np.array([9, 49, 64, 49, 9]) / 180
SIMPSON = np.array([1, 0, 4, 0, 1]) / 6
MARGIN = 1.5
NULL = MARGIN * (WEIGHTS - SIMPSON)
TINY = 1e-300

_CLEARANCE = 1e-9  # cells end this far from a break, so that rounding cannot put a node on the wrong side
_STEEPEST = 30.0
_FAINT = 1e-15
_BLOCK = 60_000  # cells at a time, which keeps temporaries small


def clearance(places: Array) -> Array:
    return _CLEARANCE * (1 + np.abs(places))


def is_thin(edges: Array) -> Array:
    """Which cells along the last axis are no more than the clearance round a break."""
    return np.diff(edges) < 3 * clearance(edges[..., 1:])


def blocks(count: int, cells: int) -> list[slice]:
    """Batches of rows that have so many cells each."""
    return batches(count, _BLOCK // cells)


def by_row(rows: Array, values: Array, count: int) -> Array:
    """Each value in its row, padded by NaN."""
    order = np.argsort(rows, kind="stable")
    rank = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    table = np.full((count, rank.max(initial=-1) + 1), np.nan)
    table[rows[order], rank] = values[order]
    return table


def clipped_tilts(tilts: Array) -> Array:
    tilts = np.clip(np.nan_to_num(tilts), -_STEEPEST, _STEEPEST)
    return np.where(np.abs(tilts) < 1e-9, 1e-9, tilts)


def sigmoid(logits: Array) -> Array:
    return np.exp(-np.logaddexp(0, -logits))


def score_logits(count: int, farthest: float = 6.5) -> Array:
    """Levels that would be evenly spaced for a Gaussian, out to so many standard deviations."""
    scores = np.linspace(-farthest, farthest, count)
    return log_ndtr(scores) - log_ndtr(-scores)


def last_at_most(rising: Array, rows: Array, values: Array) -> Array:
    """The last column of each given row that is at most the value, or 0."""
    count = rising.shape[1]
    if len(rising) == 1:
        found = np.searchsorted(rising[0], values + 0 * rows, side="right")
        return np.maximum(found - 1, 0)
    flat, first = rising.ravel(), rows * count
    found = first + np.zeros(np.broadcast_shapes(rows.shape, values.shape), int)
    while count > 1:
        half = count // 2
        found += half * (flat[half:][found] <= values)
        count -= half
    return found - first


@dataclass(frozen=True, eq=False)
class Densities:
    """A density in each row that is exponential within each cell. All arrays are (rows, cells).

    Methods that take `rows` read that row for each value. By default, values have a row for each row.
    """

    low: Array
    high: Array
    masses: Array
    tilts: Array  # the rise of ln p across each cell, as `clipped_tilts` leaves it
    drift: Array  # if it stands for another density: each cell's mass times its distance from that one

    @classmethod
    def exact(cls, low: Array, high: Array, masses: Array, tilts: Array) -> Densities:
        masses = masses / np.maximum(masses.sum(axis=1, keepdims=True), TINY)
        return cls(low, high, masses, clipped_tilts(tilts), np.broadcast_to(0.0, masses.shape))

    @classmethod
    def log_linear(cls, edges: Array, logs: Array) -> Densities:
        """From ln p at the edges, less any constant. Cells that are thin or forbidden stay empty."""
        with np.errstate(invalid="ignore"):
            tilts = np.diff(logs)
            is_open = np.isfinite(tilts) & ~is_thin(edges)
            tops = np.where(is_open, np.maximum(logs[:, 1:], logs[:, :-1]), -1e300)
        falls = np.maximum(np.abs(np.where(is_open, tilts, 0.0)), 1e-12)
        masses = np.exp(tops - tops.max(axis=1, keepdims=True)) * -np.expm1(-falls) / falls * np.diff(edges)
        return cls.exact(edges[:, :-1], edges[:, 1:], masses * is_open, tilts)

    def __getitem__(self, rows: slice | Array) -> Densities:
        return Densities(
            self.low[rows], self.high[rows], self.masses[rows], self.tilts[rows], self.drift[rows]
        )

    @cached_property
    def below(self) -> Array:
        return np.pad(np.cumsum(self.masses, axis=1), ((0, 0), (1, 0)))

    @cached_property
    def above(self) -> Array:
        return np.pad(np.cumsum(self.masses[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))

    @cached_property
    def logits(self) -> Array:
        """ln(mass below / mass above) at the start of each cell and the end of the last."""
        return np.log(np.maximum(self.below, TINY)) - np.log(np.maximum(self.above, TINY))

    @property
    def _every_row(self) -> Array:
        return np.arange(len(self.masses))[:, None]

    def place(self, cells: tuple, shares: Array) -> Array:
        """The point with this share of its cell's mass below it."""
        low, tilts = self.low[cells], self.tilts[cells]
        along = np.log1p(np.clip(shares, 0, 1) * np.expm1(tilts)) / tilts
        return low + (self.high[cells] - low) * np.minimum(along, 1)

    def nodes(self) -> Array:
        """The nodes of the rule in each cell's mass, shape (rows, cells, 5)."""
        return self.place(np.s_[:, :, None], NODES)

    def quantile(self, logits: Array, rows: Array | None = None) -> Array:
        rows = self._every_row if rows is None else rows
        cell = last_at_most(self.logits[:, :-1], rows, logits)
        mass = np.maximum(self.masses[rows, cell], TINY)
        smaller = sigmoid(-np.abs(logits))
        inside = np.where(logits < 0, smaller - self.below[rows, cell], self.above[rows, cell] - smaller)
        return self.place((rows, cell), np.clip(inside, 0, mass) / mass)

    def wound_quantile(self, levels: Array, period: float, rows: Array | None = None) -> Array:
        """On a circle: the point with this mass below it, where each whole unit of mass is a turn."""
        turns = np.floor(levels)
        rest = np.clip(levels - turns, 1e-16, 1 - 1e-16)
        return self.quantile(np.log(rest) - np.log1p(-rest), rows) + turns * period

    def locate(self, points: Array, rows: Array) -> tuple[Array, Array]:
        """The cell of each point, and how far along it the point lies, in widths."""
        cell = last_at_most(self.low, rows, points)
        low = self.low[rows, cell]
        return cell, np.clip((points - low) / np.maximum(self.high[rows, cell] - low, 1e-100), -1, 2)

    def split(self, points: Array, rows: Array | None = None) -> tuple[Array, Array]:
        """The masses below and above each point."""
        rows = self._every_row if rows is None else rows
        cell, along = self.locate(points, rows)
        tilts, mass = self.tilts[rows, cell], self.masses[rows, cell]
        share = np.expm1(tilts * np.clip(along, 0, 1)) / np.expm1(tilts)
        return self.below[rows, cell] + mass * share, self.above[rows, cell + 1] + mass * (1 - share)

    def logit_at(self, points: Array, rows: Array | None = None) -> Array:
        below, above = self.split(points, rows)
        return np.log(np.maximum(below, TINY)) - np.log(np.maximum(above, TINY))

    def between(self, points: Array) -> Array:
        """The mass between neighbouring points of each row, which rise."""
        below, above = self.split(points)
        return np.maximum(np.where(below[:, 1:] < 0.5, np.diff(below), -np.diff(above)), 0)

    def density(self, points: Array) -> Array:
        rows = self._every_row
        cell, along = self.locate(points, rows)
        inside = (along >= 0) & (along <= 1)
        return np.where(inside, self._start_density[rows, cell] * np.exp(self.tilts[rows, cell] * along), 0.0)

    @cached_property
    def _start_density(self) -> Array:
        return self.masses / np.maximum(self.high - self.low, 1e-100) * self.tilts / np.expm1(self.tilts)

    def negentropy(self) -> Array:
        """The integral of p ln p in each row, which is infinite if a point holds mass."""
        logs = np.log(np.maximum(self._start_density, TINY)) - self.tilts / np.expm1(-self.tilts) - 1
        singular = ((self.high <= self.low) & (self.masses > 0)).any(axis=1)
        return np.where(singular, np.inf, (self.masses * logs).sum(axis=1))

    def mean(self, values: Array) -> tuple[Array, Array]:
        """Each row's mean of values at `nodes()`, and its error."""
        if not np.isfinite(values).all():
            values = np.where(self.masses[:, :, None] > 0, values, 0.0)
        with np.errstate(invalid="ignore", over="ignore"):
            errors = np.einsum("kn,kn->k", np.abs(values @ NULL), self.masses)
            return np.einsum("kn,kn->k", values @ WEIGHTS, self.masses), errors

    def cut(self, points: Array) -> Densities:
        """The same distributions, with cells that also end at these points of each row."""
        return self.at_edges(np.sort(np.concatenate([self.low, self.high, points], axis=1), axis=1))

    def at_edges(self, edges: Array) -> Densities:
        """The same distributions, between edges that include the table's own."""
        rows = self._every_row
        cell = last_at_most(self.low, rows, (edges[:, 1:] + edges[:, :-1]) / 2)
        parts = np.diff(edges) / np.maximum((self.high - self.low)[rows, cell], 1e-100)
        tilts = self.tilts[rows, cell] * np.minimum(parts, 1)
        return Densities.exact(edges[:, :-1], edges[:, 1:], self.between(edges), tilts)


def winding(source: Densities, final: Densities, period: float) -> Array:
    """On a circle, the source's mass before the point that goes to the seam, in the cheapest map.

    That is where the moves average to zero round the circle.
    """
    widths = final.high - final.low
    levels, middles = final.below[:, :-1] + final.masses / 2, (final.low + final.high) / 2

    def starts_early(offsets: Array) -> Array:
        starts = source.wound_quantile(levels + offsets, period)
        return ((starts - middles) * widths).sum(axis=1, keepdims=True) < 0

    whole = np.ones((len(widths), 1))
    return np.mean(bisect(starts_early, -whole, whole, 34), axis=0)


def transport(
    source: Densities, final: Densities, period: float, offsets: Array | None
) -> tuple[Array, Array]:
    """The mean squared move of the monotone map in each row, and its error.

    With `offsets`, as from `winding`, both tables span one turn. Else `final` lies on the unrolled line.
    """
    levels = source.below
    if offsets is not None:
        levels = np.concatenate([levels[:, :-1] - 1, levels[:, :-1], levels + 1], axis=1) - offsets
        low, high = (np.hstack([end - period, end, end + period]) for end in (source.low, source.high))
        source = Densities(
            low, high, *(np.tile(part, 3) for part in (source.masses, source.tilts, source.drift))
        )
    merged = np.concatenate([levels[:, 1:-1], final.below[:, 1:-1]], axis=1)
    order = np.argsort(merged, axis=1, kind="stable")
    cuts = np.clip(np.take_along_axis(merged, order, axis=1), 0, 1)
    cuts = np.pad(cuts, ((0, 0), (1, 1)), constant_values=((0, 0), (0, 1)))
    to_cell = np.pad(np.cumsum(order >= levels.shape[1] - 2, axis=1), ((0, 0), (1, 0)))
    from_cell = np.arange(to_cell.shape[1]) - to_cell
    # Rounding blurs levels by 1e-16, so a cell with hardly more mass is charged apart, at its farthest.
    faint = final.masses < _FAINT
    farthest = np.maximum(final.high - source.low[:, :1], source.high[:, -1:] - final.low)
    unseen = (final.masses * faint * farthest**2).sum(axis=1)
    rows, columns = np.nonzero((np.diff(cuts) > 0) & ~np.take_along_axis(faint, to_cell, axis=1))
    masses = np.diff(cuts)[rows, columns]
    at = cuts[rows, columns][:, None] + masses[:, None] * NODES

    moves, drift = np.zeros(at.shape), np.zeros(len(masses))
    for sign, table, starts, cell in ((-1, source, levels, from_cell), (1, final, final.below, to_cell)):
        cells = rows[:, None], cell[rows, columns][:, None]
        whole = np.maximum(table.masses[cells], 1e-100)
        moves += sign * table.place(cells, (at - starts[cells]) / whole)
        drift += table.drift[cells][:, 0] * np.minimum(masses / whole[:, 0], 1)
    squares = shortest(moves, period) ** 2
    errors = masses * np.abs(squares @ NULL) + 2 * drift * np.sqrt(squares.max(axis=1, initial=0))
    count = len(levels)
    return np.bincount(rows, masses * (squares @ WEIGHTS), count), np.bincount(rows, errors, count) + unseen


def winding_error(source: Densities, final: Densities, period: float) -> Array:
    """How much less than at `winding` the cost may be at the best offset. It is convex in the offset."""
    offsets = winding(source, final, period)
    cost = transport(source, final, period, offsets)[0]
    error = cost
    for step in (3e-2, 2e-3, 1e-4):
        rises = (
            np.array([transport(source, final, period, offsets + side)[0] for side in (-step, step)]) - cost
        )
        error = np.where(rises.min(axis=0) >= 0, np.minimum(rises.max(axis=0), error), error)
    return error
