"""Where each slice's mass goes if every point minimises its own squared move plus a potential."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import isotonic_regression
from scipy.special import log_ndtr

from kantoropt.bounds.slices.tables import TINY, Table, is_thin
from kantoropt.numerics.arrays import Array

_POINT_WIDTH = 1e-7  # of the cell that holds a point mass
_FARTHEST_SCORE = 6.5


def score_logits(count: int) -> Array:
    """Levels that would be evenly spaced for a Gaussian."""
    scores = np.linspace(-_FARTHEST_SCORE, _FARTHEST_SCORE, count)
    return log_ndtr(scores) - log_ndtr(-scores)


def with_guards(knots: Array, breaks: Array) -> Array:
    """Edges for each line, with a very narrow cell inside each end and beside each break."""
    ends = np.broadcast_to(knots[[0, -1]], (len(breaks), 2))
    places = np.hstack([np.nan_to_num(breaks, nan=knots[-1]), ends])
    width = _POINT_WIDTH * (1 + np.abs(places))
    return np.clip(np.hstack([places - width, places + width]), knots[0], knots[-1])


def best_response(source: Table, nodes: Array, potential: Callable[[Array], Array], count: int) -> Table:
    """`nodes` rise in each row, and have a thin cell at each jump. Up to `count` more go where mass lands."""
    values = potential(nodes)
    final = _landing(source, nodes, values)
    for levels in (24, count):
        extra = final.quantile(score_logits(levels)[None])
        merged = np.hstack([nodes, extra])
        order = np.argsort(merged, axis=1, kind="stable")
        heights = np.take_along_axis(np.hstack([values, potential(extra)]), order, axis=1)
        final = _landing(source, np.take_along_axis(merged, order, axis=1), heights)
    return final


def _landing(source: Table, nodes: Array, values: Array) -> Table:
    """Each node draws the points for which it is best, and spreads them halfway to its neighbours.

    Those points lie between the slopes of the lower hull of (x^2 + potential) / 2, which pooling gives.
    """
    thin, usable = is_thin(nodes), values < np.inf
    usable[:, 1:-1] &= ~(thin[:, 1:] & thin[:, :-1])
    usable[:, 1:] &= np.diff(nodes) > 1e-13 * (1 + np.abs(nodes[:, 1:]))
    values = np.clip(values, -1e100, 1e100)
    bounds = np.full((len(nodes), nodes.shape[1] + 1), -1e200)
    for row, (line, heights, kept) in enumerate(zip(nodes, values, usable, strict=True)):
        columns = np.flatnonzero(kept)
        line, heights = line[columns], heights[columns]
        if len(columns) > 1:
            gaps = line[1:] - line[:-1]
            slopes = (line[1:] + line[:-1] + (heights[1:] - heights[:-1]) / gaps) / 2
            bounds[row, columns[:-1] + 1] = isotonic_regression(slopes, weights=gaps).x
        bounds[row, columns[-1:] + 1] = 1e200
    bounds = np.clip(np.maximum.accumulate(bounds, axis=1), source.low[:, :1], source.high[:, -1:])
    halves = np.empty((len(nodes), 2 * nodes.shape[1] + 1))
    halves[:, ::2], halves[:, 1::2] = bounds, (bounds[:, 1:] + bounds[:, :-1]) / 2
    parts = source.between(halves)
    logs = np.log(np.maximum(parts, TINY))

    closed = thin | ~(values[:, 1:] < 1e100) | ~(values[:, :-1] < 1e100)
    middles = (nodes[:, 1:] + nodes[:, :-1]) / 2
    low, high = nodes.copy(), nodes.copy()
    low[:, 1:], high[:, :-1] = (
        np.where(closed, nodes[:, 1:], middles),
        np.where(closed, nodes[:, :-1], middles),
    )
    return Table.exact(low, high, parts[:, ::2] + parts[:, 1::2], 2 * (logs[:, 1::2] - logs[:, ::2]))
