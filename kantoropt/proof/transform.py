"""The discrete Legendre transform, rounded down: the least of cost(x, y) - phi(x) over a grid's nodes x."""

from typing import Any

import numpy as np

from kantoropt.formula.interval import ROUNDING, TINY, Array, Interval, down
from kantoropt.proof.certificate import Declined, Grid

_BATCH = 2**16  # nodes and queries at a time
_MOST_PAIRS = 2**24


def transform(grid: Grid, phi: Array, rates: Array, periods: dict[int, Interval], points: Array) -> Array:
    """At points (n, d), one axis after the other. On a circle, the grid is repeated once on either side."""
    lines, values, error = list(grid), -phi, Interval(0.0)
    for axis, period in periods.items():
        turns = np.concatenate([lines[axis] + n * period.middle for n in (-1, 0, 1)])
        lines[axis], values = np.maximum.accumulate(turns), np.concatenate([values] * 3, axis)
        slip = 4 * ROUNDING * np.abs(turns).max() + (
            period.high - period.low
        )  # the most that a copy is off by
        error += (period * 4 + slip) * slip * rates[axis]
    first, number = np.unique(points[:, 0], return_inverse=True)
    table = values.reshape(len(values), -1).T
    rows = np.repeat(np.arange(len(table)), len(first))
    found = _least(lines[0], table, rates[0], rows, np.tile(first, len(table)))
    if len(lines) == 2:
        second, place = np.unique(points[:, 1], return_inverse=True)
        pairs, number = np.unique(number * len(second) + place, return_inverse=True)
        table = found.reshape(len(table), -1).T
        found = _least(lines[1], table, rates[1], pairs // len(second), second[pairs % len(second)])
    return down(found[number] - error.high)


def _least(nodes: Array, table: Array, rate: float, rows: Any, queries: Array) -> Array:
    """min over j of rate (nodes[j] - query)^2 + table[row, j], for queries that rise within each row.

    The best j never falls as the query rises. So the middle query of a run, once answered, leaves the earlier
    ones only the nodes up to the last that may be its best, and the later ones those from the first.
    """
    found, edges = np.empty(len(queries)), np.searchsorted(rows, np.arange(len(table) + 1))
    step = max(1, _BATCH * len(table) // (table.size + len(queries)))
    for top in range(0, len(table), step):
        values, row = table[top : top + step].ravel(), np.arange(min(step, len(table) - top))
        places = np.tile(nodes, len(row))
        start, stop, first, last = (
            edges[top + row],
            edges[top + row + 1],
            row * len(nodes),
            (row + 1) * len(nodes) - 1,
        )
        while len(start):
            middle, counts = (start + stop) // 2, last - first + 1
            if counts.sum() > _MOST_PAIRS:
                raise Declined("the potential is so large that rounding hides where its transform is least")
            offsets = np.cumsum(counts) - counts
            run = np.repeat(np.arange(len(counts)), counts)
            j = np.arange(len(run)) + (first - offsets)[run]
            cost, value = rate * (places[j] - queries[middle][run]) ** 2, values[j]
            total, error = cost + value, 2 * ROUNDING * (cost + np.abs(value)) + TINY * (1 + rate)
            low = np.fmax(total - error, -np.inf)
            found[middle] = np.minimum.reduceat(low, offsets)
            may_be_best = np.flatnonzero(~(low > np.minimum.reduceat(total + error, offsets)[run]))
            bounds = np.searchsorted(may_be_best, np.append(offsets, len(run)))
            earliest, latest = j[may_be_best[bounds[:-1]]], j[may_be_best[bounds[1:] - 1]]
            halves = ((start, middle + 1), (middle, stop), (first, earliest), (latest, last))
            start, stop, first, last = (np.stack(pair, axis=1).ravel() for pair in halves)
            start, stop, first, last = (part[start < stop] for part in (start, stop, first, last))
    return found
