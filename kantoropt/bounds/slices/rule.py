"""Quadrature over the frozen axes. Each of its nodes is a slice, with the source's distribution on it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from scipy import sparse

from kantoropt.bounds.slices.features import landmarks
from kantoropt.bounds.slices.lines import (
    SliceLines,
    reach,
    round_breaks,
    shared_breaks,
    span,
    spread_evenly,
    tabulate,
)
from kantoropt.bounds.slices.tables import MARGIN, NODES, SIMPSON, WEIGHTS, Densities, is_thin
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, log_sum_exp, tensor_points, with_points
from kantoropt.numerics.estimate import Estimate

FEWEST_PANELS = 4
_NEGLIGIBLE = 1e-16  # the weight of a slice that is left out
_RARE = 1e-6  # a smaller bound on a probability needs the far tails, and lowers that weight in proportion
_MOST_TANGENTS = 12
_GRADING = 0.1 * 0.3 ** np.arange(7)


def others(task: Task, axis: int) -> list[int]:
    return [k for k in range(task.dim) if k != axis]


def lines_through(task: Task, axis: int, grid: Sequence[Array]) -> SliceLines:
    """The lines along the moving axis through a tensor grid on the others."""
    return SliceLines(task.box, axis, np.insert(tensor_points(grid), axis, 0.0, axis=1))


def rarity(task: Task) -> float:
    """1, or less if the task is about events so rare that the far tails of the source matter."""
    return min([1.0, *(condition.scale / _RARE for condition in task.conditions)])


def frozen_range(task: Task, axis: int) -> Array:
    """The first and the last slice on a frozen axis."""
    if rarity(task) < 1:
        return np.array(span(task.source, axis))
    return np.clip([corner[axis] for corner in task.source.support], *reach(task.box, axis))


@dataclass(frozen=True)
class _TaskKey:
    """A task, equal to any other with the same source and fields. Rules are cached by this."""

    key: tuple[Any, ...]
    task: Task = field(compare=False)

    @classmethod
    def of(cls, task: Task) -> _TaskKey:
        return cls((task.source, task.target, rarity(task), *task.stated_fields), task)


@lru_cache(maxsize=4)
def _survey(key: _TaskKey, axis: int) -> list[tuple[Array, Array, Array]]:
    """For each frozen axis: cells, the share of the panels that each deserves, and straight edges."""
    task = key.task
    source, count = task.source, 192 if task.dim == 2 else 32
    grid = []
    for k in others(task, axis):
        ends = frozen_range(task, k)
        grid.append(
            with_points(
                np.linspace(ends[0], ends[1], count + 1), landmarks([source.energy], task.box, k, count)
            )
        )
    for _ in range(3 if task.dim == 2 else 2):
        scanned, shape = grid, [len(line) for line in grid]
        table, logs, _ = tabulate(source, lines_through(task, axis, grid), 32)
        density = np.exp(logs - logs.max()).reshape(shape)
        quantiles = table.quantile(np.linspace(-3, 3, 7)[None]).reshape(*shape, -1)
        weights = [
            _deserved(line, np.moveaxis(density, index, 0), np.moveaxis(quantiles, index, 0))
            for index, line in enumerate(grid)
        ]
        grid = [spread_evenly(*pair, count, 0.2) for pair in zip(grid, weights, strict=True)]
    edges = [_straight_edges(task, axis, k, line) for k, line in zip(others(task, axis), grid, strict=True)]
    return list(zip(scanned, weights, edges, strict=True))


def _deserved(line: Array, density: Array, quantiles: Array) -> Array:
    """Half of the panels follow the mass, and half the change from one slice to the next."""
    widths, density = np.diff(line), density.reshape(len(line), -1)
    changes = np.abs(np.diff(quantiles, axis=0)).mean(axis=-1).reshape(len(widths), -1)
    by_mass = np.maximum(density[1:], density[:-1]).max(axis=1) ** 0.2 * widths
    masses = np.minimum(density[1:], density[:-1]) * widths[:, None]
    by_change = (masses**0.1 * changes**0.9).max(axis=1)
    # A jump would draw every knot to itself, and slices that hardly differ deserve none.
    by_change = np.minimum(
        by_change, 20 * np.median(by_change[by_mass >= np.median(by_mass)]) + 0.02 * by_change.sum()
    )
    return by_mass / by_mass.sum() + by_change / (by_change.sum() + 0.1 * masses.sum(axis=0).max() ** 0.1)


def _straight_edges(task: Task, axis: int, frozen: int, knots: Array) -> Array:
    low, high = np.array([span(task.source, k) for k in range(task.dim)]).T
    scattered = np.mod(np.arange(1, 49)[:, None] * np.sqrt([2, 3, 5])[: task.dim], 1)
    lines = SliceLines(task.box, frozen, low + (high - low) * scattered)
    fields = [task.source.energy, *task.stated_fields, *([task.target.energy] if task.target else [])]
    straight = shared_breaks(lines.breaks(fields, knots))
    knots = with_points(knots, landmarks(fields, task.box, frozen, 16))
    if task.dim > 2:
        return straight
    # Where a region begins or ends, the number of breaks on a slice changes, and the plan may jump.
    scan = np.union1d(np.linspace(low[axis], high[axis], 97), landmarks(fields, task.box, axis, 16))
    scan = np.unique(np.clip(scan, *reach(task.box, axis)))
    tangents = lines[:1].flips(
        lambda points: SliceLines(task.box, axis, points).count_breaks(fields, scan), knots[None]
    )[0]
    apart = np.abs(tangents[:, None] - straight).min(axis=1, initial=1) > 1e-7
    return np.append(straight, tangents[apart][:_MOST_TANGENTS])


def frozen_knots(task: Task, axis: int, panels: int) -> list[Array]:
    """Panel edges on each frozen axis, closer where the source has mass, and round each straight edge."""
    return [
        with_points(spread_evenly(line, weights, panels, 0.1), round_breaks(edges))
        for line, weights, edges in _survey(_TaskKey.of(task), axis)
    ]


@dataclass(frozen=True, eq=False)
class Rule:
    lines: SliceLines
    source: Densities
    weights: Array  # they sum to one
    log_marginal: Array  # of the frozen coordinates
    null: Any  # a sparse matrix from values on the slices to the signed error of each panel
    weight_errors: Array  # from the integrals along the lines
    mismatch: float  # the mass by which the rule and the source's own norm certainly differ
    neglected: float  # about the mass of the slices and tails that are left out
    panels: list[Array]  # their edges on each frozen axis
    live: Array  # which nodes of the full grid have enough weight to be slices

    def mean(self, values: Array, errors: Array | float = 0.0) -> Estimate:
        with np.errstate(invalid="ignore", over="ignore"):
            value = float(self.weights @ values)
            if not np.isfinite(value):
                return Estimate(value)
            centred = values - value
            slack = (self.weights * errors).sum() + self.weight_errors @ np.abs(centred)
            slack += self.mismatch * np.abs(centred).max() + 1e-14 * self.weights @ np.abs(values)
            return Estimate(value, float(slack), self.null @ centred)

    def errors_by_panel(self, values: Array) -> Array:
        """The share of each panel in the error of a mean, in the shape of the grid of panels."""
        return np.abs(self.null @ (values - self.weights @ values)).reshape(
            [len(edges) - 1 for edges in self.panels]
        )


def rule_for(task: Task, axis: int, grid: Sequence[Array], cells: int) -> Rule:
    """A rule whose panels end at the given knots, and at those that the task itself needs."""
    return _rule(_TaskKey.of(task), axis, tuple(np.asarray(line, float).tobytes() for line in grid), cells)


@lru_cache(maxsize=2)
def _rule(key: _TaskKey, axis: int, grid: tuple[bytes, ...], cells: int) -> Rule:
    task = key.task
    fields = task.stated_fields
    panels = []
    for k, given, needed in zip(
        others(task, axis), grid, frozen_knots(task, axis, FEWEST_PANELS), strict=True
    ):
        marks = landmarks(fields, task.box, k, 32 if task.dim == 2 else 3)
        breaks = needed[1:][is_thin(needed)]  # a region's chord grows as a square root from where it begins
        graded = (breaks[:, None] + np.append(_GRADING, -_GRADING)).ravel() if task.dim == 2 else breaks
        edges = with_points(needed, np.concatenate([np.frombuffer(given), marks, graded]))
        panels.append(edges[np.diff(edges, prepend=-np.inf) > 1e-12])
    nodes = [
        np.append(edges[:-1, None] + np.diff(edges)[:, None] * NODES[:-1], edges[-1]) for edges in panels
    ]
    lines = lines_through(task, axis, nodes)
    source, logs, errors = tabulate(task.source, lines, cells)
    fine, coarse = (
        reduce(sparse.kron, [_panel_weights(edges, weights) for edges in panels]).tocsc()
        for weights in (WEIGHTS, SIMPSON)
    )
    lengths = np.asarray(fine.sum(axis=0)).ravel()
    log_total = float(log_sum_exp(logs + np.log(lengths)))
    density = np.exp(logs - log_total)
    live = np.flatnonzero(density * lengths > _NEGLIGIBLE * rarity(task))
    weights = (density * lengths)[live]
    null = (MARGIN * (fine - coarse)[:, live] @ sparse.diags(density[live])).tocsr()
    norm = task.source.log_norm
    explained = norm.error + np.abs(null.sum(axis=1)).sum() + weights @ errors[live]
    mismatch = max(abs(log_total - norm.value) - explained, 0.0)
    return Rule(
        lines[live],
        source[live],
        weights,
        logs[live] - log_total,
        null,
        weights * errors[live],
        mismatch,
        _neglected(task, axis, lines, source, density * lengths, live),
        panels,
        live,
    )


def _neglected(
    task: Task, axis: int, lines: SliceLines, source: Densities, weights: Array, live: Array
) -> float:
    """Past an open end lies no more mass than in the last slice, or in one more cell as dense as the end."""
    is_outer = np.ones(len(lines), bool)
    is_outer[live] = False
    for k in others(task, axis):
        line = lines.through[:, k]
        is_outer |= np.isin(line, np.setdiff1d([line.min(), line.max()], reach(task.box, k)))
    ends = np.hstack([source.low[:, :1], source.high[:, -1:]])
    widths = (source.high - source.low)[:, [0, -1]]
    is_open = np.array(span(task.source, axis)) != reach(task.box, axis)
    return float(weights[is_outer].sum() + weights @ (source.density(ends) * widths) @ is_open)


def _panel_weights(edges: Array, weights: Array) -> Any:
    count = len(edges) - 1
    columns = (4 * np.arange(count)[:, None] + np.arange(5)).ravel()
    return sparse.csr_matrix((np.outer(np.diff(edges), weights).ravel(), columns, 5 * np.arange(count + 1)))


def interpolate(grid: Sequence[Array], values: Array, lines: SliceLines) -> Array:
    """Rows of values, given on a tensor grid of slices, taken linearly between them and constant beyond."""
    places = np.delete(lines.box.wrap(lines.through), lines.axis, axis=1).T
    cells, shares = [], []
    for knots, place in zip(grid, places, strict=True):
        cell = np.clip(np.searchsorted(knots, place) - 1, 0, len(knots) - 2)
        cells.append(cell)
        shares.append(np.clip((place - knots[cell]) / (knots[cell + 1] - knots[cell]), 0, 1))
    values = values.reshape(*map(len, grid), -1)
    result = np.zeros((len(lines), values.shape[-1]))
    for corner in itertools.product((0, 1), repeat=len(grid)):
        weight = np.prod([s if up else 1 - s for s, up in zip(shares, corner, strict=True)], axis=0)
        result += weight[:, None] * values[tuple(cell + up for cell, up in zip(cells, corner, strict=True))]
    return result


@dataclass(frozen=True, eq=False)
class Sliced:
    """What every plan and dual with one moving axis holds."""

    axis: Array  # the one that moves
    cells: Array  # in the source's table on each slice
    knots: Array  # along the moving axis
    first: Array  # knots along the first of the other axes
    second: Array  # and along the second, or empty

    def __post_init__(self) -> None:
        if any(not np.isfinite(value).all() for value in vars(self).values()):
            raise ValueError("A sliced plan or dual holds a number that is not finite.")
        rising = (
            line.ndim == 1 and (np.diff(line) > 0).all() for line in (self.knots, self.first, self.second)
        )
        if self.axis.shape or self.cells.shape or not all(rising) or not 16 <= self.cells <= 1 << 14:
            raise ValueError("The knots of a sliced plan or dual must rise.")
        if min(len(self.knots), len(self.first)) < 2 or len(self.second) == 1:
            raise ValueError("A sliced plan or dual needs two knots on each axis.")

    @property
    def grid(self) -> list[Array]:
        return [self.first, self.second] if len(self.second) else [self.first]

    def rule(self, task: Task) -> Rule:
        if len(self.grid) != task.dim - 1 or int(self.axis) not in range(task.dim):
            raise ValueError("The axes of a sliced plan or dual are not those of the task.")
        return rule_for(task, int(self.axis), self.grid, int(self.cells))

    def require_rows(self, values: Array) -> None:
        if values.shape != (np.prod([len(line) for line in self.grid]), len(self.knots)):
            raise ValueError("A sliced plan or dual needs a value at each knot of each slice.")
