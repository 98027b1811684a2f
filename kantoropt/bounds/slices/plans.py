"""Plans that move one axis. Each names a final distribution for every slice, and maps to it by quantiles."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import ClassVar

import numpy as np

from kantoropt.bounds.evidence import UNKNOWN, Plan, PlanIntegrals
from kantoropt.bounds.slices.information import across, information
from kantoropt.bounds.slices.lines import SliceLines, round_breaks, shared_breaks, tabulate
from kantoropt.bounds.slices.maps import SliceMap, quantile_moves
from kantoropt.bounds.slices.rule import Rule, Sliced, interpolate
from kantoropt.bounds.slices.shear import shear_cost, shear_matrix, sheared
from kantoropt.bounds.slices.tables import Densities, blocks, last_at_most, transport, winding
from kantoropt.canonical.field import Field, combine
from kantoropt.canonical.task import Information, Linear, Task
from kantoropt.numerics.arrays import Array, with_points
from kantoropt.numerics.estimate import Estimate

_SAME_MARGINAL = 1e-9


def weighted_fields(task: Task, weights: Array, with_entropy: bool) -> Field:
    """A sum of the task's own fields, which is infinite wherever they forbid mass.

    `weights` has a row for each condition, and a column for each of its entries.
    """
    if weights.shape != (len(task.conditions), task.dim):
        raise ValueError("A sliced plan needs a row of weights for each of the task's conditions.")
    parts = []
    for c, row in zip(task.conditions, weights, strict=True):
        if isinstance(c, Linear):
            entries = zip(row, c.functionals, strict=False)
            parts += [
                (float(weight), entry.field) for weight, entry in entries if with_entropy or not entry.kappa
            ]
            parts += [(1.0, c.barrier)] if c.barrier is not None else []
    return combine(parts, task.dim)


@dataclass(frozen=True, eq=False)
class SlicePlan(Sliced, Plan):
    shear: Array = field(default_factory=lambda: np.zeros(0), kw_only=True)  # the other axis's move, if any
    _spans_a_turn: ClassVar[bool] = True  # on a circle; else its tables lie on the unrolled line

    @abstractmethod
    def _final(self, task: Task, lines: SliceLines, source: Densities) -> Densities:
        """The final distribution on each of these slices."""

    def _winds(self, task: Task) -> bool:
        return self._spans_a_turn and bool(task.box.periodic[int(self.axis)])

    def final(self, task: Task) -> Densities:
        """The final distribution on each slice of the rule."""
        return _final_on_rule(self, task)

    def means_by_slice(self, task: Task, fields: Sequence[Field]) -> Array:
        """Each field's mean on each slice of the rule, and its error: shape (fields, 2, slices)."""
        rule, final = self.rule(task), self.final(task)
        found = np.empty((len(fields), 2, len(rule.lines)))
        for rows in blocks(*final.masses.shape):
            part = final[rows]
            nodes = part.nodes()
            for index, each in enumerate(fields):
                found[index, :, rows] = part.mean(rule.lines[rows].at(each, nodes))
        return found

    def expectations(self, task: Task, fields: Sequence[Field]) -> list[Estimate]:
        return [self.rule(task).mean(*pair) for pair in self.means_by_slice(task, fields)] if fields else []

    def negentropy(self, task: Task) -> Estimate:
        if task.box.periodic[int(self.axis)] and not self._spans_a_turn:
            return Estimate(np.inf)
        rule = self.rule(task)
        return rule.mean(self.final(task).negentropy() + rule.log_marginal)

    def information(self, task: Task) -> Estimate:
        if task.box.periodic[int(self.axis)] and not self._spans_a_turn:
            return self._unrolled_information(task)
        rule = self.rule(task)
        straight = shared_breaks(rule.lines.breaks(task.stated_fields, self.knots))
        final = self.final(task)
        return information(rule, final, self._marginal_edges(final, straight))

    def _marginal_edges(self, final: Densities, straight: Array) -> Array:
        return with_points(self.knots, round_breaks(straight))

    def _unrolled_information(self, task: Task) -> Estimate:
        """Rolling the line up can only lose information."""
        ceiling = information(self.rule(task), self.final(task), self.knots).high
        return Estimate(ceiling / 2, ceiling / 2)

    def _on_target(self, task: Task) -> bool:
        return False

    def cost(self, task: Task) -> Estimate:
        return self.rule(task).mean(*self.costs_by_slice(task))

    def costs_by_slice(self, task: Task) -> Array:
        """The mean squared move on each slice of the rule, and its error."""
        rule, final = self.rule(task), self.final(task)
        period = float(task.box.period[int(self.axis)])
        found = np.empty((2, len(rule.lines)))
        for rows in blocks(*final.masses.shape):
            pair = rule.source[rows], final[rows]
            found[:, rows] = transport(*pair, period, winding(*pair, period) if self._winds(task) else None)
        return found

    def _moves(self, task: Task, lines: SliceLines, source: Densities, rows: Array, places: Array) -> Array:
        """The move of each place, on the line in its row."""
        return quantile_moves(
            task, lines, source, self._final(task, lines, source), self._winds(task), rows, places
        )

    def _after_shear(self, task: Task) -> Task:
        return sheared(task, int(self.axis), tuple(self.shear.ravel()))

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        if not self.shear.size:
            return self._integrate(task, fields)
        rest, first = self._integrate(self._after_shear(task), fields), shear_cost(task, self.shear)
        moves = rest.moves + np.diag(np.arange(2) != self.axis) * first.value
        return replace(rest, transport=rest.transport + first, moves=moves)

    def _integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        axis, final, cost = int(self.axis), self.final(task), self.cost(task)
        held = final.masses > 0
        low, high = final.low[held].min(initial=np.inf), final.high[held].max(initial=-np.inf)
        inside = low >= task.box.lower[axis] and high <= task.box.upper[axis]
        inside = inside or (task.box.periodic[axis] and not self._spans_a_turn)
        limits = across(task, axis)
        measured = self.information(task) if limits else UNKNOWN
        return PlanIntegrals(
            cost,
            np.diag(np.where(np.arange(task.dim) == axis, cost.value, 0.0)),
            self.negentropy(task),
            self.expectations(task, fields),
            admissible=bool(inside and held.any(axis=1).all() and not task.frozen[axis]),
            on_target=self._on_target(task),
            information={index: _as_judged(measured, limit) for index, limit in limits.items()},
        )

    def _slice_map(self, task: Task, points: Array) -> tuple[SliceMap, Array]:
        """With the points as any shear leaves them."""
        if self.shear.size:
            task, points = self._after_shear(task), points @ shear_matrix(int(self.axis), self.shear).T
        return _map_of(self, task), points

    def map(self, task: Task, points: Array) -> Array:
        slice_map, points = self._slice_map(task, points)
        return slice_map(points)

    def rough_map(self, task: Task, points: Array) -> Array:
        slice_map, points = self._slice_map(task, points)
        return points + np.outer(slice_map.exact_moves(points), np.arange(task.dim) == self.axis)

    def jacobian(self, task: Task, points: Array) -> Array:
        jacobian, axis = super().jacobian(task, points), int(self.axis)
        if not self.shear.size:  # each slice's map rises
            jacobian[:, axis, axis] = np.maximum(jacobian[:, axis, axis], 0)
        return jacobian


def _as_judged(measured: Estimate, limit: Information) -> Estimate:
    """A limit of zero has no finite price, so no error may be counted in the plan's favour."""
    return Estimate(measured.high) if limit.bound == 0 and measured.high > 0 else measured


@lru_cache(maxsize=2)
def _final_on_rule(plan: SlicePlan, task: Task) -> Densities:
    rule = plan.rule(task)
    return plan._final(task, rule.lines, rule.source)


@lru_cache(maxsize=4)
def _map_of(plan: SlicePlan, task: Task) -> SliceMap:
    return SliceMap(task, int(plan.axis), int(plan.cells), partial(plan._moves, task))


@dataclass(frozen=True, eq=False)
class SliceDensity(SlicePlan):
    """Each slice ends in a density like exp(logs - weights . fields), log-linear in each cell."""

    kind = "slice_density"

    logs: Array  # a row for each slice of the grid, interpolated linearly
    weights: Array  # of the task's own fields, which put jumps where no grid could

    def _final(self, task: Task, lines: SliceLines, source: Densities) -> Densities:
        self.require_rows(self.logs)
        knots = self.knots
        edges = lines.smooth_cells(task.stated_fields, knots)
        smooth, rows = interpolate(self.grid, self.logs, lines), np.arange(len(lines))[:, None]
        cell = last_at_most(knots[None, :-1], np.zeros((1, 1), int), edges)
        along = (edges - knots[cell]) / np.diff(knots)[cell]
        logs = smooth[rows, cell] * (1 - along) + smooth[rows, cell + 1] * along
        logs -= lines.at(weighted_fields(task, self.weights, True), edges)
        return Densities.log_linear(edges, logs)


@dataclass(frozen=True, eq=False)
class SliceCommon(SlicePlan):
    """Every slice ends in the same distribution, so no information is left."""

    kind = "slice_common"

    ends: Array  # of its cells, shape (n, 2)
    masses: Array
    tilts: Array

    @property
    def table(self) -> Densities:
        count = self.masses.size
        shapes = self.ends.shape == (count, 2) and self.masses.shape == self.tilts.shape == (count,)
        if not shapes or (np.diff(self.ends.ravel()) < 0).any() or (self.masses < 0).any():
            raise ValueError("The cells of a final distribution must be in order, with no negative mass.")
        return Densities.exact(
            self.ends[None, :, 0], self.ends[None, :, 1], self.masses[None], self.tilts[None]
        )

    def _final(self, task: Task, lines: SliceLines, source: Densities) -> Densities:
        final = self.table[np.zeros(len(lines), int)]
        breaks = lines.breaks(task.stated_fields, self.knots)
        cuts = np.hstack([round_breaks(breaks), lines.features(task.stated_fields, self.knots)])
        cuts = np.clip(np.nan_to_num(cuts, nan=np.inf), self.ends[0, 0], self.ends[-1, 1])
        if not cuts.size or (cuts.shape[1] == 2 * breaks.shape[1] and np.ptp(cuts, axis=0).max() < 1e-10):
            return final
        return final.cut(cuts)

    def information(self, task: Task) -> Estimate:
        return Estimate(0.0)


@dataclass(frozen=True, eq=False)
class SliceTarget(SlicePlan):
    """The Knothe-Rosenblatt map to the task's fixed distribution."""

    kind = "slice_target"

    def _final(self, task: Task, lines: SliceLines, source: Densities) -> Densities:
        if task.target is None:
            raise ValueError("The plan is for a task with a fixed final distribution.")
        return tabulate(task.target, lines, int(self.cells))[0]

    def _on_target(self, task: Task) -> bool:
        return marginal_distance(task, self.rule(task)).low <= _SAME_MARGINAL


def marginal_distance(task: Task, rule: Rule) -> Estimate:
    """The mass by which the frozen coordinates of the source and the target differ."""
    assert task.target is not None
    _, logs, errors = tabulate(task.target, rule.lines, rule.source.masses.shape[1])
    ratios = np.exp(np.minimum(logs - task.target.log_norm.value - rule.log_marginal, 600))
    whole = rule.mean(ratios, ratios * errors)
    if not whole.value > 0:
        return Estimate(1.0)
    # Shapes are compared free of both norms, whose errors are far larger than a slice's.
    shape = float(rule.weights @ np.abs(ratios / whole.value - 1))
    elsewhere = (
        abs(whole.value - 1) - whole.error - task.target.log_norm.error - np.abs(rule.null.sum(1)).sum()
    )
    error = 2 * float(rule.weights @ errors + rule.weight_errors.sum())
    return Estimate(shape / 2 + max(float(elsewhere), 0.0), error)
