"""One resolution of a sliced program: its slices, and how a plan does on its rows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kantoropt.bounds.evidence import Dual
from kantoropt.bounds.slices.bound import whole_line
from kantoropt.bounds.slices.crossings import runs_aslant
from kantoropt.bounds.slices.lines import span
from kantoropt.bounds.slices.plans import SlicePlan
from kantoropt.bounds.slices.rule import FEWEST_PANELS, Rule, frozen_knots, rule_for
from kantoropt.bounds.upper import row_tolerances
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Linear, Task
from kantoropt.engines.base import MEMORY_LIMIT, Answer, Settings
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import EPSILON, Array, with_points
from kantoropt.numerics.estimate import Estimate

_CELLS = {2: (64, 128, 256, 512, 1024), 3: (32, 64, 96, 128, 160)}
_MOST_CELLS = {2: 2048, 3: 160}
_VAGUE = 2e-3  # a limit that is measured no better than this must be met with room to spare
_PANEL_SHARE = 0.2  # of the width that is allowed
_MOST_CUT = {2: 12, 3: 3}  # panels on an axis, at a time
_MOST_SLICES = 4000
_FARTHEST = 1e4  # in widths of the source


@dataclass(frozen=True, eq=False)
class SliceLevel:
    program: Program
    axis: int
    cells: int  # along the moving axis
    rtol: float
    cuts: tuple[Array, ...] = ()  # more knots on each frozen axis, where the quadrature needs them

    @property
    def task(self) -> Task:
        return self.program.task

    @cached_property
    def grid(self) -> list[Array]:
        panels = self.cells // 4
        knots = frozen_knots(self.task, self.axis, max(panels - panels % FEWEST_PANELS, FEWEST_PANELS))
        return [with_points(*pair) for pair in zip(knots, self.cuts, strict=True)] if self.cuts else knots

    @property
    def source_cells(self) -> int:
        return int(np.clip(self.cells, 96, 512 if self.task.dim == 2 else 96))

    @property
    def rule(self) -> Rule:
        return rule_for(self.task, self.axis, self.grid, self.source_cells)

    def head(self, knots: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The arrays that every sliced plan and dual starts with."""
        second = self.grid[1] if len(self.grid) > 1 else np.zeros(0)
        return np.array(self.axis), np.array(self.source_cells), knots, self.grid[0], second

    @cached_property
    def scan(self) -> Array:
        """Knots across the source, and sparser ones as far as mass may go. A circle is unrolled."""
        low, high = span(self.task.source, self.axis)
        line = whole_line(self.task, self.axis, np.linspace(low, high, 97), self.program.fields)
        if period := self.task.box.period[self.axis]:
            line = np.concatenate([line - period, line, line + period])
            return line[np.abs(line - (low + high) / 2) < 1.05 * period]
        return line[np.abs(line) <= _FARTHEST * (high - low)]

    @cached_property
    def aslant(self) -> bool:
        return runs_aslant(self.rule.lines, self.task.stated_fields, self.scan)

    @cached_property
    def _is_fixed(self) -> Array:
        """Which rows depend on the frozen axes alone."""
        lines = self.rule.lines[:: len(self.rule.lines) // 64 + 1]
        with np.errstate(invalid="ignore"):
            changes = [
                np.ptp(lines.at(row.field, self.scan[None]), axis=1).max() for row in self.program.rows
            ]
        return (np.array(changes) == 0) & (self.program.kappas == 0)

    def residuals(self, plan: SlicePlan) -> tuple[Array, Array]:
        """The value of each row, and how closely it is worth meeting."""
        rows = self.program.rows
        negentropy = plan.negentropy(self.task) if self.program.has_entropy else Estimate(0.0)
        means = plan.expectations(self.task, [row.field for row in rows])
        found = [row.of(negentropy, mean) for row, mean in zip(rows, means, strict=True)]
        values = np.nan_to_num([estimate.value for estimate in found], nan=1e100, posinf=1e100, neginf=-1e100)
        errors = np.nan_to_num([estimate.error for estimate in found], posinf=0)
        scales, exact = self.program.scales, row_tolerances(self.program, 3e-10)
        is_vague = errors > np.minimum(_VAGUE, 3 * _VAGUE * scales)
        values += np.where(self.program.may_have_room & is_vague, 1.05 * errors, 0.0)
        settled = self._is_fixed & (np.abs(values) <= errors + 3 * exact)
        closely = exact + np.minimum(0.1 * errors, 1e-5 * scales)
        return np.where(settled, 0.0, values), np.where(self._is_fixed, 1e-6 * scales, closely)

    def sharpened(self, plan: SlicePlan, multipliers: Array) -> SliceLevel | None:
        """This level with its worst panels cut, if it is the mean over slices that is too rough."""
        rule, program = self.rule, self.program
        if not program.rows:
            return None
        costs = plan.costs_by_slice(self.task)[0]
        means = plan.means_by_slice(self.task, [row.field for row in program.rows])[:, 0]
        # Where the plan does nothing yet, the multipliers tell what is at stake; or else it is rounding.
        allowed = (
            _PANEL_SHARE * self.rtol * max(rule.weights @ costs, 1e-3 * np.abs(multipliers) @ program.scales)
        )
        shares = rule.errors_by_panel(costs + multipliers @ means) / (allowed + EPSILON**1.5)
        for values, scale in zip(means, program.scales, strict=True):
            shares = np.maximum(shares, rule.errors_by_panel(values) / (_VAGUE * scale))
        if not 1 < shares.sum() < np.inf or len(rule.lines) > _MOST_SLICES:
            return None
        cuts = []
        for k, edges in enumerate(rule.panels):
            own = np.moveaxis(shares, k, 0).reshape(len(edges) - 1, -1).sum(axis=1)
            worst = np.argsort(own)[::-1][: _MOST_CUT[self.task.dim]]
            worst = worst[(own[worst] > 0.02 * own.max()) & (own[worst] > 0.1)]
            new = edges[worst, None] + np.diff(edges)[worst, None] * np.linspace(0, 1, 5)
            cuts.append(np.append(self.cuts[k] if self.cuts else [], new))
        return replace(self, cuts=tuple(cuts))

    def by_field(self, multipliers: Array) -> tuple[Array, Array]:
        """The rows' weighted sum: weights for the task's own fields, and the rest as a form in (z, 1)."""
        conditions = self.task.conditions
        weights = np.zeros((len(conditions), self.task.dim))
        for index, share in enumerate(self.program.by_condition(multipliers)):
            if isinstance(conditions[index], Linear):
                weights[index, : share.size] = share.ravel()
        rest = self.program.unstated_part(multipliers)
        return weights, np.pad(np.vstack([rest.matrix, rest.vector]), ((0, 0), (0, 1)))

    def answer(
        self, plan: SlicePlan | None, dual: Dual, multipliers: Array, prices: dict[int, float]
    ) -> Answer:
        """`prices` are the multipliers of conditions on information, by their index."""
        found = self.program.by_condition(multipliers)
        for index, price in prices.items():
            found[index] = np.array(price)
        return Answer(plan, dual, found, f"{len(self.rule.lines)} slices of {self.cells}", multipliers)


def precision(errors: Array) -> Array:
    return 3e-10 + np.minimum(0.1 * errors, 1e-5)


def levels(program: Program, axis: int, settings: Settings) -> Iterator[SliceLevel]:
    dim, grid = program.task.dim, settings.grid
    if grid is not None and grid > _MOST_CELLS[dim]:
        raise InputError(
            f"grid: with a frozen axis, {grid} points per axis need more than {MEMORY_LIMIT / 1e9:g} GB of "
            f"memory. The limit in {dim} dimensions is {_MOST_CELLS[dim]}."
        )
    counts = _CELLS[dim] if grid is None else (*(count for count in _CELLS[dim] if count < grid), grid)
    return (SliceLevel(program, axis, count, settings.rtol) for count in counts)
