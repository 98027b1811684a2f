"""Entropy terms, a limit on information, or both."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from kantoropt.bounds.evidence import Dual
from kantoropt.bounds.slice_duals import SlicePotential
from kantoropt.bounds.slice_lines import Lines, reach, round_breaks, shared_breaks, span, tabulate
from kantoropt.bounds.slice_plans import SliceDensity, SlicePlan
from kantoropt.bounds.slice_rule import interpolate, lines_through, stated_fields
from kantoropt.bounds.slice_tables import Table
from kantoropt.canonical.field import Field, Functional, combine
from kantoropt.canonical.program import Cone, Program
from kantoropt.engines.base import Answer, Diverged, Settings
from kantoropt.engines.multipliers import first_guess
from kantoropt.engines.slices.level import Level, precision
from kantoropt.engines.slices.masses import Exhausted, Masses, next_knots
from kantoropt.engines.slices.newton import Mesh, State
from kantoropt.engines.slices.quantiles import Quantiles
from kantoropt.engines.slices.seek import is_settled, seek
from kantoropt.numerics.arrays import Array, subdivide, with_points
from kantoropt.numerics.estimate import Estimate

_NEARLY_NONE = 1e-7  # stands in for a limit of zero, whose price is infinite
_SMEARS = 96
_MOST_SCOUTS = 6
_MOST_REPAIRS = 10
_FIRST_REACH = 12  # in widths of the source


class Entropic:
    """`limit` is the index of the condition on information, if one binds."""

    def __init__(self, program: Program, settings: Settings, limit: int | None) -> None:
        self.settings, self.limit = settings, limit
        self.program = program if limit is None else _with_information(program, limit)
        start = settings.start if limit is None else None
        self.multipliers = first_guess(self.program, start)
        self.masses: Masses | None = None
        self.grid: list[Array] = []
        self.converged = False

    def solve(self, level: Level) -> Answer:
        if self.masses is None:
            self._scout(level)
        masses = self._remesh(level, rough=False)
        offsets = masses.offsets
        with contextlib.suppress(Exhausted):
            self._search(1e-6)
            for _ in range(_MOST_REPAIRS):
                residuals, precisions = self._read(level)
                self.converged = is_settled(self.program, self.multipliers, residuals, precisions)
                if self.converged:
                    break
                masses.offsets = offsets = offsets + residuals - masses.respond(self.multipliers).residuals
                if not self._search(precisions.min() / 3):
                    break
        count = len(level.program.rows)
        prices = {} if self.limit is None else {self.limit: float(self.multipliers[-1])}
        return level.answer(self.plan(level), self.dual(level), self.multipliers[:count], prices)

    def _scout(self, level: Level) -> None:
        """Find where the mass goes, on coarse meshes that close in on it."""
        level, guess = replace(level, cells=max(level.cells, 48)), self.multipliers
        low, high = span(level.task.source, level.axis)
        walls = reach(level.task.box, level.axis)
        knots = level.scan[(level.scan >= walls[0]) & (level.scan <= walls[1])]
        marks = [field.marks[level.axis] for field in level.program.fields if field.marks]
        farthest = max([_FIRST_REACH * (high - low), *(np.abs(line).max(initial=0) for line in marks)])
        self._place(level, subdivide(knots[np.abs(knots) <= farthest], 1), rough=True)
        for _ in range(_MOST_SCOUTS):
            assert self.masses is not None
            converged, before = False, self.masses.mesh.knots
            with contextlib.suppress(Exhausted, Diverged):
                converged = self._search(1e-3, most_steps=12)
            knots = self._remesh(level, rough=True).mesh.knots
            if converged and 0.7 < np.ptp(knots) / np.ptp(before) < 1.2:
                return
            if not converged:
                self.runaway, self.multipliers = self.multipliers, guess
        if not converged:
            raise Diverged(self.runaway)

    def _search(self, tolerance: float, most_steps: int = 25) -> bool:
        assert self.masses is not None
        try:
            return seek(
                self.program, self.masses.respond, self.multipliers, tolerance, None, most_steps
            ).converged
        finally:
            if self.masses.multipliers is not None:
                self.multipliers = self.masses.multipliers

    def _read(self, level: Level) -> tuple[Array, Array]:
        plan = self.plan(level)
        residuals, precisions = level.residuals(plan)
        if self.limit is None:
            return residuals, precisions
        excess = plan.information(level.task) - float(level.task.conditions[self.limit].bound)
        return np.append(residuals, excess.value), np.append(precisions, precision(np.array(excess.error)))

    def slices(self, level: Level) -> tuple[Lines, Table, Array]:
        """The slices that masses are found for, the source on them, and their weights."""
        lines = lines_through(level.task, level.axis, level.grid)
        source, logs, _ = tabulate(level.task.source, lines, 2 * level.source_cells)
        lengths = [np.gradient(np.pad(line, 1, mode="edge"))[1:-1] for line in level.grid]
        weights = np.exp(logs - logs.max()) * np.prod(np.meshgrid(*lengths, indexing="ij"), axis=0).ravel()
        live, empty = np.flatnonzero(weights > 0), np.flatnonzero(weights == 0)
        nearest = np.arange(len(lines))  # an empty slice follows its neighbour
        nearest[empty] = live[
            ((lines.through[empty, None] - lines.through[live]) ** 2).sum(axis=2).argmin(axis=1)
        ]
        return lines[nearest], source[nearest], np.maximum(weights / weights.sum(), 1e-30)

    def sample(self, level: Level, lines: Lines, field: Field, knots: Array) -> Array:
        if self.limit is None or not level.aslant or field.quadratic:
            return lines.at(field, knots[None]).T
        # The marginal would gather wherever a slice happens to meet an edge, so edges are smeared across them.
        sharp = lines.at(field, knots[None]).T
        steps = np.meshgrid(*(np.gradient(line) for line in level.grid), indexing="ij")
        spacing = np.insert(np.stack([step.ravel() for step in steps], axis=1), level.axis, 0.0, axis=1)
        ranks = np.arange(_SMEARS)[:, None]
        total = np.zeros(sharp.shape)
        for scores in ndtri((np.mod(ranks * [1, 1, 37][-level.task.dim :], _SMEARS) + 0.5) / _SMEARS):
            through = lines.through + 0.8 * spacing * scores
            through = np.where(
                lines.box.periodic, through, np.clip(through, lines.box.lower, lines.box.upper)
            )
            values = Lines(lines.box, lines.axis, through).at(field, knots[None]).T
            total += np.where(np.isfinite(values), values, sharp)
        return np.where(np.isfinite(sharp), total / _SMEARS, sharp)

    def _remesh(self, level: Level, rough: bool) -> Masses:
        assert self.masses is not None
        knots = next_knots(self.masses.state, reach(level.task.box, level.axis), level.cells)
        return self._place(level, knots, rough)

    def _place(self, level: Level, knots: Array, rough: bool) -> Masses:
        lines, source, weights = self.slices(level)
        knots = _with_edges(knots, shared_breaks(level.rule.lines.breaks(stated_fields(level.task), knots)))
        period = float(level.task.box.period[level.axis])
        mesh = Mesh(knots, weights, Quantiles(source, period, 1e-2 if rough else 0.3 / level.cells**1.5))
        fields = np.stack([self.sample(level, lines, field, knots) for field in self.program.fields])
        forbidden = ~(np.abs(fields) < 1e200).all(axis=0)
        if (forbidden.all(axis=0) & (weights > 1e-9)).any():
            raise Diverged(0 * self.multipliers)
        for column in np.flatnonzero(forbidden.any(axis=0)):
            free = ~forbidden[:, column]
            for values in fields[:, :, column]:
                values[:] = np.interp(knots, knots[free], values[free]) if free.any() else 0.0
        blur = 0.03 if rough else min(0.3 * self.settings.rtol**0.5, 5 / level.cells**1.5)
        blur = max(blur, 0.03) if level.aslant else blur
        negentropy = level.rule.mean(level.rule.log_marginal).value
        state = _first_state(mesh, source)
        masses = Masses(
            self.program, self.limit is not None, fields[1:], forbidden, negentropy, state, blur,
            1e-4 if rough else 1e-7, np.zeros(len(self.multipliers)),
        )  # fmt: skip
        if self.masses is not None and self.masses.multipliers is not None:
            if np.array_equal(self.masses.multipliers, self.multipliers):
                masses.state = self._carried(level, masses, lines)
        self.masses, self.grid, self.lines = masses, level.grid, lines
        return masses

    def _carried(self, level: Level, masses: Masses, lines: Lines) -> State:
        """The last solution on a new mesh."""
        assert self.masses is not None
        old, knots = self.masses.mesh.knots, masses.mesh.knots
        rows = np.hstack([self._smooth_logs(level), self.masses.state.offsets[:, None]])
        rows = interpolate(self.grid, rows, lines) if len(rows) > 1 else rows
        outside = np.maximum(old[0] - knots, 0) + np.maximum(knots - old[-1], 0)
        logs = np.stack([np.interp(knots, old, row[:-1]) for row in rows], axis=1)
        logs -= 100 * outside[:, None] / np.ptp(old) + self._jumps(level, masses)
        return State(masses.mesh, logs + masses.mesh.log_widths, rows[:, -1])

    def _rough_share(self, level: Level, masses: Masses) -> Array:
        """The multipliers of the rows that jump or kink, over the total entropy weight."""
        terms = masses.terms(self.multipliers)
        rough = [row.field.is_step or bool(row.field.switches) for row in self.program.rows]
        return self.multipliers * rough / (terms.kappa + terms.price)

    def _jumps(self, level: Level, masses: Masses) -> Array:
        terms = masses.terms(self.multipliers)
        jumps = np.tensordot(self._rough_share(level, masses), masses.fields, 1)
        return jumps + terms.walls / (terms.kappa + terms.price)

    def _smooth_logs(self, level: Level) -> Array:
        assert self.masses is not None
        state = self.masses.state
        return (state.logs - state.mesh.log_widths + self._jumps(level, self.masses)).T

    def plan(self, level: Level) -> SlicePlan:
        assert self.masses is not None
        weights = level.by_field(self._rough_share(level, self.masses)[: len(level.program.rows)])[0]
        return SliceDensity(*level.head(self.masses.mesh.knots), self._smooth_logs(level), weights)

    def dual(self, level: Level) -> Dual:
        assert self.masses is not None
        state = self.masses.state
        middles, count = state.mesh.middles[:, 0], len(level.program.rows)
        densities = (state.log_marginal - state.mesh.log_widths)[:, 0]
        log_masses = (densities[1:] + densities[:-1]) / 2 + np.log(state.mesh.gaps[:, 0])
        price = np.array(self.multipliers[-1] if self.limit is not None else 0.0)
        return SlicePotential(
            *level.head(middles),
            self.multipliers[:count],
            state.starts.T,
            onward_rates(state),
            price,
            log_masses,
        )


def onward_rates(state: State) -> Array:
    """How fast the source's point is taken to move beyond each end: slower than it does, to be safe."""
    if state.mesh.quantiles.period:
        return np.ones(2)
    starts, middles = state.starts @ state.mesh.weights, state.mesh.middles[:, 0]
    return np.clip(0.5 * (starts[[2, -1]] - starts[[0, -3]]) / (middles[[2, -1]] - middles[[0, -3]]), 1e-3, 1)


def _with_information(program: Program, limit: int) -> Program:
    """The limit as one more row. Its multiplier adds to the entropy weight of each slice."""
    bound = Estimate(-(float(program.task.conditions[limit].bound) or _NEARLY_NONE))
    row, count = Functional(1.0, combine([], program.task.dim), bound), len(program.rows)
    cone = Cone("positive", slice(count, count + 1), limit, np.eye(1))
    return replace(program, rows=(*program.rows, row), cones=(*program.cones, cone))


def _with_edges(knots: Array, breaks: Array) -> Array:
    """A pair of knots at each break, in place of any that lie close by."""
    near = np.abs(knots[:, None] - breaks).min(axis=1, initial=np.inf) < 0.3 * np.gradient(knots)
    near[[0, -1]] = False
    knots = with_points(knots[~near], round_breaks(breaks))
    return knots[np.diff(knots, prepend=-np.inf) > 1e-10]


def _first_state(mesh: Mesh, source: Table) -> State:
    """A logistic distribution about each slice's median, which leaves no knot without mass."""
    low, middle, high = source.quantile(np.array([[-2.0, 0.0, 2.0]])).T
    scores = np.abs(mesh.knots[:, None] - middle) / np.maximum((high - low) / 4, np.median(mesh.gaps))
    logs = 0 * scores if mesh.quantiles.period else -scores - 2 * np.log1p(np.exp(-scores))
    return State(mesh, logs + mesh.log_widths, np.zeros(len(middle)))
