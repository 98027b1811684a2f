"""The terms of a lower bound with one moving axis x, and the others, y, frozen.

With the Lagrangian's entropy weight kappa and potential u, and a price beta on information, any P(x, y)
gives  E min_x' [(x - x')^2 + P(x', y)] - kappa ln integral exp(n / kappa) + constants,  where
n(x) = (kappa + beta) ln E_y exp((P - u) / (kappa + beta)). This is the dual of Blahut (1972). If kappa is
0, P - n takes the place of P, which leaves no supremum over x to take.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.slices.conditional import Conditional
from kantoropt.bounds.slices.crossings import column_means, runs_aslant
from kantoropt.bounds.slices.features import landmarks
from kantoropt.bounds.slices.lines import reach, round_breaks, shared_breaks, span
from kantoropt.bounds.slices.minimum import (
    EVERY_ROW,
    Potential,
    floor_of,
    least_total,
    log_integrals,
    sample_places,
)
from kantoropt.bounds.slices.response import best_response, first_nodes, with_rivals
from kantoropt.bounds.slices.rule import Rule
from kantoropt.bounds.slices.tables import blocks, is_thin
from kantoropt.canonical.field import Field
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, log_sum_exp, with_points
from kantoropt.numerics.estimate import Estimate

_LADDER = np.concatenate([np.arange(1, 9) / 32, 0.25 * 1.5 ** np.arange(1, 44)])
_FEW_SLICES = 0.05  # the weight of those that may just graze a region


def whole_line(task: Task, axis: int, knots: Array, fields: list[Field]) -> Array:
    """The knots, others across the source, and ever wider cells out to the walls or very far away."""
    low, high = span(task.source, axis)
    inner = np.concatenate([knots, np.linspace(low, high, 49), landmarks(fields, task.box, axis, 128)])
    steps = (high - low) * _LADDER
    beyond = [low - steps, high + steps, inner.min() - steps[:8], inner.max() + steps[:8]]
    edges = np.unique(np.clip(np.concatenate([inner, *beyond]), *reach(task.box, axis)))
    return edges[np.diff(edges, prepend=-np.inf) > 1e-12]


@dataclass(frozen=True)
class BoundTerms:
    """The terms of the bound. Without the cost of moving, a positive sum shows the rows infeasible."""

    task: Task
    rule: Rule
    field: Field
    line: Array
    with_moves: bool

    def pointwise(self) -> Estimate:
        """With the Lagrangian's own potential, whose best response shows where the cells must be fine."""
        lines, source, fields = self.rule.lines, self.rule.source, [self.field, *self.task.stated_fields]
        nodes = first_nodes(lines, fields, self.line)
        if not self.with_moves:
            return self.inner(nodes, lines.potential(self.field))
        period, found = self.task.box.period[lines.axis], np.empty((2, len(lines)))
        for rows in blocks(len(lines), 2 * source.masses.shape[1]):
            potential, cells = lines[rows].potential(self.field), nodes[rows]
            if period:
                cells = np.hstack([cells - period, cells, cells + period])
            response = best_response(source[rows], cells, potential, source.masses.shape[1])
            quadrature = Conditional.of(
                self.task.source, lines[rows], source[rows], response.cut(source[rows])[0]
            )
            cells, points = with_rivals(source[rows], response, potential), quadrature.points
            floor = floor_of(potential(sample_places(cells), EVERY_ROW), is_thin(cells))
            values, places = least_total(cells, floor, points.reshape(len(points), -1))
            if self._runs_off(floor.height, places):
                return Estimate(-np.inf)
            found[:, rows] = quadrature.mean(values.reshape(points.shape))
        return self.rule.mean(*found)

    def _runs_off(self, heights: Array, places: Array) -> bool:
        """Whether the potential is bottomless, or the last cell before an open end draws any mass."""
        low, high = self._last_cells
        return bool((places < low).any() or (places > high).any() or not (heights > -1e199).all())

    def by_slice(self, potential: Potential, kappa: float) -> Estimate:
        lines = self.rule.lines
        edges = lines.smooth_cells([self.field], self.line)
        logs = np.empty(len(lines))
        for rows in blocks(*edges.shape):
            places = sample_places(edges[rows])
            excess = potential(places, rows) - lines[rows].at(self.field, places)
            logs[rows] = self._log_integral(edges[rows], excess / kappa)
        return self.inner(self.line[None], potential) - self.rule.mean(logs) * kappa

    @property
    def hides_features(self) -> bool:
        """Whether a thin feature runs aslant, so that a mean over the slices at one place may miss it."""
        hiding = np.isfinite(self.rule.lines.features([self.field], self.line)).any(axis=1)
        return bool(self.rule.weights @ hiding > _FEW_SLICES)

    def coupled(self, potential: Potential, kappa: float, price: float) -> Estimate:
        lines = self.rule.lines
        edges = with_points(self.line, round_breaks(shared_breaks(lines.breaks([self.field], self.line))))[
            None
        ]
        places = sample_places(edges)
        excess = np.empty((len(lines), *places.shape[1:]))
        for rows in blocks(len(lines), edges.size):
            excess[rows] = potential(places, rows) - lines[rows].at(self.field, places)
        columns = excess.reshape(len(lines), -1)
        aslant = runs_aslant(lines, [self.field], self.line)
        parts = [
            self._soft_mean(places.ravel()[part], columns[:, part], kappa + price, aslant)
            for part in blocks(places.size, len(lines) // 4 + 1)
        ]
        level = np.concatenate(parts).reshape(places.shape)
        if kappa:
            return self.inner(edges, potential) - kappa * float(self._log_integral(edges, level / kappa)[0])
        return self.inner(edges, lambda places, rows: potential(places, rows) - level)

    def _soft_mean(self, places: Array, excess: Array, softness: float, aslant: bool) -> Array:
        """An upper estimate of softness * ln E exp(excess / softness), at each place."""
        if softness == np.inf:
            means, errors = column_means(self.rule, self.field, places, excess, lambda part, _: part, aslant)
            return np.where((excess == -np.inf).any(axis=0), -np.inf, means + errors)
        tops = (excess + softness * np.log(self.rule.weights)[:, None]).max(axis=0)
        finite = np.where(tops > -np.inf, tops, 0.0)
        means, errors = column_means(
            self.rule,
            self.field,
            places,
            excess,
            lambda part, at: np.exp((part - finite[at]) / softness),
            aslant,
        )
        return tops + softness * np.log(np.maximum(means, 0) + errors)

    @property
    def _last_cells(self) -> Array:
        """Where the last cell before each open end begins."""
        is_open = self.line[[0, -1]] != reach(self.task.box, self.rule.lines.axis)
        return np.where(is_open, self.line[[1, -2]], [-np.inf, np.inf])

    def _log_integral(self, edges: Array, exponents: Array) -> Array:
        cells = log_integrals(edges, exponents, is_thin(edges))
        whole = log_sum_exp(cells, axis=1)
        low, high = self._last_cells
        far = (edges[:, 1:] <= low) | (edges[:, :-1] >= high)
        return np.where((far & (cells > whole[:, None] - 30)).any(axis=1), np.inf, whole)

    def inner(self, edges: Array, potential: Potential) -> Estimate:
        """The mean over the source of the least squared move plus potential."""
        source, period = self.rule.source, self.task.box.period[self.rule.lines.axis]
        found = np.empty((2, len(source.masses)))
        low, high = self._last_cells
        for rows in blocks(len(source.masses), edges.shape[1] + source.masses.shape[1]):
            cells = edges[rows] if len(edges) > 1 else edges
            samples = potential(sample_places(cells), rows)
            if not (samples > -1e199).all():
                return Estimate(-np.inf)
            if period:  # each turn is joined to the next by a thin cell
                cells = np.hstack([cells - period, cells, cells + period])
                seam = np.minimum(samples[:, :1, :1], samples[:, -1:, -1:]) * np.ones(5)
                samples = np.concatenate([samples, seam, samples, seam, samples], axis=1)
            floor = floor_of(samples, is_thin(cells))
            if not self.with_moves:
                least = floor.least()
                far = (cells[:, 1:] <= low) | (cells[:, :-1] >= high)
                falling = (
                    np.where(far, least, np.inf).min(axis=1) < np.where(far, np.inf, least).min(axis=1) - 1e-9
                )
                found[0, rows], found[1, rows] = np.where(falling, -np.inf, least.min(axis=1)), 0.0
                continue
            part = source[rows]
            nodes = part.nodes()
            points = np.hstack([nodes[:, :, :4].reshape(len(nodes), -1), part.high[:, -1:]])
            values, places = least_total(cells, floor, points)
            if self._runs_off(floor.height, places):
                return Estimate(-np.inf)
            by_cell = 4 * np.arange(nodes.shape[1])[:, None] + np.arange(5)
            found[:, rows] = part.mean(values[:, by_cell])
            found[1, rows] += 2 * (np.abs(places - points)[:, by_cell].max(axis=2) * part.drift).sum(axis=1)
        return self.rule.mean(*found)
