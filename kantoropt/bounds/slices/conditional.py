"""Means over the source's own distribution on each slice, and not over a table that stands for it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.slices.lines import SliceLines
from kantoropt.bounds.slices.tables import TINY, Densities
from kantoropt.canonical.measure import Measure
from kantoropt.numerics.arrays import Array, Batch
from kantoropt.numerics.quadrature import NODES, NULL_RULE, WEIGHTS


def nodes_between(low: Array, high: Array) -> Array:
    return low[:, :, None] + (high - low)[:, :, None] * NODES


@dataclass(frozen=True, eq=False)
class Conditional(Batch):
    """A quadrature on each line. Values at its nodes have the shape (lines, cells, nodes)."""

    edges: Array
    log_densities: Array  # normalised on each line
    weights: Array  # the density times the cell's width

    @classmethod
    def of(cls, measure: Measure, lines: SliceLines, table: Densities, edges: Array) -> Conditional:
        """The edges include those of the measure's table, whose empty cells stay empty."""
        points, rows = nodes_between(edges[:, :-1], edges[:, 1:]), np.arange(len(lines))[:, None]
        is_held = table.masses[rows, table.locate(points[:, :, len(NODES) // 2], rows)[0]] > 0
        logs = np.where(is_held[:, :, None], -lines.at(measure.energy, points), -np.inf)
        logs -= logs.max(axis=(1, 2), keepdims=True)
        weights = np.exp(logs) * np.diff(edges)[:, :, None]
        totals = (weights @ WEIGHTS).sum(axis=1)[:, None, None]
        return cls(edges, logs - np.log(totals), weights / totals)

    @property
    def points(self) -> Array:
        return nodes_between(self.edges[:, :-1], self.edges[:, 1:])

    def mean(self, values: Array) -> tuple[Array, Array]:
        """Each line's mean of values at the points, and its error."""
        with np.errstate(invalid="ignore", over="ignore"):
            if not np.isfinite(values).all():
                values = np.where(self.weights > 0, values, 0.0)
            means = (self.weights * values @ WEIGHTS).sum(axis=1)
            return means, np.abs(self.weights * (values - means[:, None, None]) @ NULL_RULE).sum(axis=1)

    def carried_to(self, low: Array, high: Array) -> Densities:
        """Where the mass ends if each cell is mapped linearly."""
        logs = np.maximum(self.log_densities, np.log(TINY))
        tilts = (logs[:, :, -2] - logs[:, :, 1]) / (NODES[-2] - NODES[1])
        return Densities.exact(low, high, self.weights @ WEIGHTS, tilts)
