"""The map of a sliced plan at any point.

Working it out exactly takes a table for each distinct slice. Where it is smooth, a cubic spline through
exact values stands in for it, which is fast and has the second derivatives that a force needs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from kantoropt.bounds.slices.lines import SliceLines, span, tabulate
from kantoropt.bounds.slices.rule import frozen_range, others, rarity
from kantoropt.bounds.slices.tables import Densities, blocks, winding
from kantoropt.canonical.field import combine
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, shortest, tensor_points

_TAIL_LOGIT = 21.0  # beyond this level the map goes on with slope one
_ROUGH = 0.03  # a fourth difference of this size would leave the spline about 1e-3 off
_FLAT = 1e-4
_RINGING = 12.0
_MOST_CELLS = 256


def quantile_moves(
    task: Task,
    lines: SliceLines,
    source: Densities,
    final: Densities,
    winds: bool,
    rows: Array,
    places: Array,
) -> Array:
    """The moves that take each quantile of the source to that of the final distribution."""
    box, axis = task.box, lines.axis
    period = float(box.period[axis])
    if winds:
        levels = source.split(places, rows)[0] - winding(source, final, period)[rows, 0]
        return final.wound_quantile(levels, period, rows) - places
    limits = source.quantile(np.array([[-1, 1]]) * (_TAIL_LOGIT - np.log(rarity(task))))[rows]
    held = np.clip(places, limits[:, 0], limits[:, 1])
    ends = final.quantile(source.logit_at(held, rows), rows)
    onward = ends + (places - held)
    onward = onward if period else np.clip(onward, box.lower[axis], box.upper[axis])
    out = np.flatnonzero(places != held)
    forbidding = combine([(0.0, part) for part in task.stated_fields], task.dim)
    shut = out[lines[rows[out]].at(forbidding, onward[out]) == np.inf]
    onward[shut] = ends[shut]
    return onward - places


@dataclass(frozen=True, eq=False)
class SliceMap:
    task: Task
    axis: int
    cells: int
    moves_on: Callable[
        [SliceLines, Densities, Array, Array], Array
    ]  # of places on the given rows of some lines

    def exact_moves(self, points: Array) -> Array:
        wrapped = self.task.box.wrap(points)
        places, feet = wrapped[:, self.axis], np.delete(wrapped, self.axis, axis=1)
        low, high = np.transpose([frozen_range(self.task, k) for k in others(self.task, self.axis)])
        feet = np.clip(feet, low, high)
        _, chosen, owners = np.unique(feet @ [1, 1j][: feet.shape[1]], return_index=True, return_inverse=True)
        lines = SliceLines(self.task.box, self.axis, np.insert(feet[chosen], self.axis, 0.0, axis=1))
        moves = np.empty(len(points))
        for rows in blocks(len(lines), 64):
            mine = (owners >= rows.start) & (owners < rows.stop)
            moves[mine] = self._moves_on(lines[rows], owners[mine] - rows.start, places[mine])
        return moves

    def _moves_on(self, lines: SliceLines, rows: Array, places: Array) -> Array:
        source = tabulate(self.task.source, lines, min(self.cells, _MOST_CELLS))[0]
        return shortest(self.moves_on(lines, source, rows, places), self.task.box.period[self.axis])

    @cached_property
    def _spline(self) -> tuple[Array, Array, Array, Array]:
        """The corner and steps of a grid, the spline's coefficients, and the share of the exact map."""
        task = self.task
        low, high = (np.array(corner) for corner in task.source.support)
        low[self.axis], high[self.axis] = span(task.source, self.axis)
        shape = np.where(np.arange(task.dim) == self.axis, *((640, 256) if task.dim == 2 else (192, 40)))
        steps = (high - low) / shape
        grid = [a + step * (np.arange(count) + 0.5) for a, step, count in zip(low, steps, shape, strict=True)]
        moves = self.exact_moves(tensor_points(grid)).reshape(shape)
        # A flat is a point mass, which must stay on its own side of a region's edge.
        slopes = 1 + np.gradient(moves, steps[self.axis], axis=self.axis)
        rough = slopes < _FLAT
        for k in range(task.dim):
            padding = [(2, 2) if k == other else (0, 0) for other in range(task.dim)]
            rough |= np.pad(np.abs(np.diff(moves, 4, axis=k)) > _ROUGH, padding, constant_values=True)
            # Beside a gentle slope, the spline's ringing could fold the map.
            rough |= np.pad(np.abs(np.diff(slopes, 4, axis=k)), padding) > _RINGING * slopes
        share = ndimage.uniform_filter(ndimage.maximum_filter(rough, 5).astype(float), 3, mode="nearest")
        return low + steps / 2, steps, ndimage.spline_filter(moves, mode="nearest"), np.round(share, 9)

    def __call__(self, points: Array) -> Array:
        corner, steps, coefficients, shares = self._spline
        box = self.task.box
        indices = np.clip((box.wrap(points) - corner) / steps, 0, np.array(shares.shape) - 1).T
        moves = ndimage.map_coordinates(coefficients, indices, mode="nearest", prefilter=False)
        share = ndimage.map_coordinates(shares, indices, order=1, mode="nearest")
        rough = np.flatnonzero(share > 0)
        if len(rough):
            moves[rough] += share[rough] * (self.exact_moves(points[rough]) - moves[rough])
        ends = np.array(points, float)
        ends[:, self.axis] += moves
        if not box.periodic[self.axis]:
            ends[:, self.axis] = np.clip(ends[:, self.axis], box.lower[self.axis], box.upper[self.axis])
        return ends
