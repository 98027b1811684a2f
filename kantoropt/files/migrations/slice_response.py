"""The plan `slice_response`, which today's `slice_polylines` replaced.

Both are named by the same potential. But its prices were tuned until this very construction met the
constraints, so it is kept.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import isotonic_regression

from kantoropt.bounds.slices.lines import SliceLines
from kantoropt.bounds.slices.priced import PricedPlan
from kantoropt.bounds.slices.response import first_nodes
from kantoropt.bounds.slices.tables import TINY, Densities, is_thin, score_logits
from kantoropt.canonical.task import Task
from kantoropt.files.migrations import Migration
from kantoropt.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class SliceResponse(PricedPlan):
    kind = "slice_response"

    def _final(self, task: Task, lines: SliceLines, source: Densities) -> Densities:
        nodes = first_nodes(lines, task.stated_fields, self.knots)
        return _best_response(source, nodes, partial(lines.at, self.potential(task)), int(self.cells))


RETIRED: dict[str, Migration] = {"slice_response": lambda arrays, _: SliceResponse(**arrays)}


def _best_response(
    source: Densities, nodes: Array, potential: Callable[[Array], Array], count: int
) -> Densities:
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


def _landing(source: Densities, nodes: Array, values: Array) -> Densities:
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
    return Densities.exact(low, high, parts[:, ::2] + parts[:, 1::2], 2 * (logs[:, 1::2] - logs[:, ::2]))
