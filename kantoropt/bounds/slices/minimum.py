"""Minima and integrals over the continuum, of functions sampled at five nodes in each cell of each slice."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.slices.tables import MARGIN, NODES, NULL, TINY, WEIGHTS, by_row, is_thin
from kantoropt.numerics.arrays import Array

_HUGE = 1e200
_MOST_CUTS, _CUT_AT_ONCE = 12, 12  # of one cell, and cells of one row in a round
_LOSS = 1e-5  # the share of a move's cost by which a floor may undercut it
EVERY_ROW = slice(None)

Potential = Callable[[Array, slice | Array], Array]  # of places, whose first axis runs over these slices


def sample_places(edges: Array) -> Array:
    places = edges[:, :-1, None] + np.diff(edges)[:, :, None] * NODES
    places[:, :, -1] = edges[:, 1:]
    return places


@dataclass(frozen=True)
class Parabolas:
    """In each cell, a parabola height + slope t + bend t^2, for t from 0 to 1, that lies below a function."""

    height: Array
    slope: Array
    bend: Array
    miss: Array  # about how far below the function it lies

    def least(self) -> Array:
        along = _lowest_place(self.bend, self.slope)
        return self.height + along * (self.slope + along * self.bend)


def _lowest_place(bend: Array, slope: Array) -> Array:
    """Where bend t^2 + slope t is least, between 0 and 1."""
    with np.errstate(all="ignore"):
        return np.where(bend > 0, np.clip(-slope / (2 * bend), 0, 1), bend + slope < 0)


def floor_of(samples: Array, thin: Array) -> Parabolas:
    """Fit three samples, and lower the fit by its misses at the other two."""
    values = np.clip(samples, -_HUGE, _HUGE)
    start, early, middle, late, end = np.moveaxis(values, -1, 0)
    bend = 2 * (start + end - 2 * middle)
    slope = end - start - bend
    misses = (
        np.abs(start + t * (slope + t * bend) - seen) for t, seen in ((NODES[1], early), (NODES[3], late))
    )
    miss = MARGIN * np.maximum(*misses)
    # A cell with a jump, a wall or a very steep side is better served by a constant.
    rises = (early >= start) & (middle >= early) & (late >= middle) & (end >= late)
    falls = (early <= start) & (middle <= early) & (late <= middle) & (end <= late)
    lowest = np.minimum(np.minimum(np.minimum(start, end), np.minimum(early, late)), middle)
    level = thin | ((rises | falls) & (miss > 0.2 * np.abs(end - start)))
    walled = (miss > 1e-3 * _HUGE) & ~level
    if walled.any():
        lowest[walled] -= (
            np.where(values[walled] < _HUGE, values[walled], -_HUGE).max(axis=-1) - lowest[walled]
        )
    level |= walled
    height, miss = np.where(level, lowest, start - miss), np.where(level, values.max(axis=-1) - lowest, miss)
    return Parabolas(height, np.where(level, 0, slope), np.where(level, 0, bend), np.where(thin, 0, miss))


def _total(away: Array, widths: Array, height: Array, slope: Array, bend: Array) -> tuple[Array, Array]:
    """The least squared move plus floor in a cell, from `away` past its start, and how far along that is."""
    along = _lowest_place(bend + widths**2, slope - 2 * widths * away)
    # In this form a point that stays where it is costs nothing, with no rounding.
    return (away - widths * along) ** 2 + height + along * (slope + along * bend), along


def tightened(
    edges: Array, potential: Potential, tempted: Array, to_beat: Array, costs: Array, is_idle: Array
) -> Array:
    """Branch and bound: cut each cell until its floor is tight, or it cannot be the best for any point.

    For each cell, `tempted` is the point that it tempts most, and `to_beat` what that point pays elsewhere.
    A cell that is idle so far, and yet beats that, also gets an edge at its best place.
    """
    rows = np.repeat(np.arange(len(edges)), edges.shape[1] - 1)
    cells = np.stack([edges[:, :-1].ravel(), edges[:, 1:].ravel()], axis=1)
    tempted, to_beat, is_idle = tempted.ravel(), to_beat.ravel(), is_idle.ravel()
    new_rows, new_edges = [], []
    for _ in range(_MOST_CUTS):
        low, widths = cells[:, 0], cells[:, 1] - cells[:, 0]
        floor = floor_of(potential(sample_places(cells)[:, 0], rows), is_thin(cells)[:, 0])
        least, along = _total(tempted - low, widths, floor.height, floor.slope, floor.bend)
        slack = _LOSS * (10 * costs[rows] + (tempted - low - widths * along) ** 2) + 1e-14 * (
            1 + np.abs(least)
        )
        losses = np.minimum(to_beat - least, floor.miss) / slack
        wins = is_idle & (least < to_beat) & (losses <= 1) & (along > 0) & (along < 1)
        chosen = np.flatnonzero(losses > 1)
        chosen = chosen[np.argsort(least[chosen] - to_beat[chosen])[: _CUT_AT_ONCE * len(edges)]]
        parts = np.linspace(cells[chosen, 0], cells[chosen, 1], 5, axis=1)
        new_rows += [rows[wins], np.repeat(rows[chosen], 3)]
        new_edges += [(low + widths * along)[wins], parts[:, 1:-1].ravel()]
        if not len(chosen):
            break
        cells = np.stack([parts[:, :-1].ravel(), parts[:, 1:].ravel()], axis=1)
        rows, tempted, to_beat, is_idle = (
            np.repeat(part[chosen], 4) for part in (rows, tempted, to_beat, is_idle)
        )
    more = by_row(np.concatenate(new_rows), np.concatenate(new_edges), len(edges))
    return np.sort(np.hstack([edges, np.where(np.isnan(more), edges[:, -1:], more)]), axis=1)


def least_total(edges: Array, floor: Parabolas, points: Array) -> tuple[Array, Array]:
    """For each point x of each row, the minimum over y of (x - y)^2 + floor(y), and that y.

    The points rise, and then so does the best cell. So each point searches only between the best cells
    of two points on either side of it.
    """
    count, cells = floor.height.shape
    edges = np.broadcast_to(edges, (count, cells + 1))
    widths = np.diff(edges).ravel()
    starts, height, slope = edges[:, :-1].ravel(), floor.height.ravel(), floor.slope.ravel()
    bend = floor.bend.ravel()
    values, places, best = np.empty(points.shape), np.empty(points.shape), np.empty(points.shape, int)

    def search(columns: Array, first: Array, last: Array) -> None:
        first, sizes = np.minimum(first, last).ravel(), np.abs(last - first).ravel() + 1
        offsets = np.cumsum(sizes) - sizes
        cell = np.arange(sizes.sum()) + np.repeat(first - offsets, sizes)
        away = np.repeat(points[:, columns].ravel(), sizes) - starts[cell]
        totals, along = _total(away, widths[cell], height[cell], slope[cell], bend[cell])
        least = np.minimum.reduceat(totals, offsets)
        winners = np.flatnonzero(totals <= np.repeat(least, sizes))
        chosen = winners[np.searchsorted(winners, offsets)]
        values[:, columns], best[:, columns] = least.reshape(count, -1), cell[chosen].reshape(count, -1)
        places[:, columns] = (starts[cell[chosen]] + widths[cell[chosen]] * along[chosen]).reshape(count, -1)

    end = points.shape[1] - 1
    row_starts = np.repeat(np.arange(count)[:, None] * cells, 2, axis=1)
    search(np.array([0, end]), row_starts, row_starts + cells - 1)
    for bit in reversed(range((end - 1).bit_length())):
        columns = np.arange(1 << bit, end, 2 << bit)
        search(columns, best[:, columns - (1 << bit)], best[:, np.minimum(columns + (1 << bit), end)])
    return np.where(values > 1e-3 * _HUGE, np.inf, values), places


def log_integrals(edges: Array, exponents: Array, thin: Array) -> Array:
    """For each cell, an upper estimate of ln of the integral of exp(exponent)."""
    under = floor_of(-exponents, thin)
    rise = -(under.slope + under.bend)
    steep = np.maximum(np.abs(rise), 1e-12)
    chord = -under.height + np.maximum(rise, 0) + np.log(-np.expm1(-steep) / steep)
    by_chord = np.minimum(chord + np.maximum(under.bend, 0) / 4, -under.least())
    values = np.clip(exponents, -_HUGE, _HUGE)
    tops = values.max(axis=-1)
    scaled = np.exp(values - tops[..., None])
    by_rule = tops + np.log(scaled @ WEIGHTS + np.abs(scaled @ NULL))
    resolved = tops - values.min(axis=-1) < 3
    return np.where(resolved, np.minimum(by_rule, by_chord), by_chord) + np.log(np.diff(edges) + TINY)
