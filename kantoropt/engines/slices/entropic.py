"""Entropy terms, a limit on information, or both."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from kantoropt.bounds.evidence import Dual
from kantoropt.bounds.slices.duals import SlicePotential
from kantoropt.bounds.slices.lines import SliceLines, reach
from kantoropt.bounds.slices.plans import SliceDensity, SlicePlan
from kantoropt.bounds.slices.rule import interpolate
from kantoropt.bounds.slices.tables import Densities
from kantoropt.canonical.field import Field, Functional, combine
from kantoropt.canonical.program import Cone, Program
from kantoropt.engines.base import Answer, Diverged, Settings
from kantoropt.engines.multipliers import first_guess, search
from kantoropt.engines.repair import Trial, repair
from kantoropt.engines.slices import sampling
from kantoropt.engines.slices.level import SliceLevel, precision
from kantoropt.engines.slices.masses import Exhausted, SliceMasses, bowl_of, next_knots
from kantoropt.engines.slices.newton import Mesh, SliceState
from kantoropt.engines.slices.quantiles import Quantiles
from kantoropt.engines.slices.refutation import try_to_refute
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import Estimate

_NEARLY_NONE = 1e-7  # stands in for a limit of zero, whose price is infinite
_MOST_SCOUTS = 6
_RUNAWAY = 1e3
_MOST_REPAIRS = 12
_ROUGH_BLUR = 0.03
_SOFTEST = 0.3


class EntropicSolver:
    """`limit` is the index of the condition on information, if one binds."""

    masses: SliceMasses

    def __init__(self, program: Program, settings: Settings, limit: int | None) -> None:
        self.limit = limit
        self.program = program if limit is None else _with_information(program, limit)
        self.multipliers = first_guess(self.program, settings.start if limit is None else None)
        self.grid: list[Array] = []  # that of the slices of `masses`

    def solve(self, level: SliceLevel) -> Answer:
        if not self.grid:
            self._scout(replace(level, cells=max(level.cells, 32)))
        knots = next_knots(self.masses.state, reach(level.task.box, level.axis), level.cells, trim=True)
        self._place(level, knots, rough=False)
        with contextlib.suppress(Exhausted):
            self._search(1e-6)
            self._repair(level)
        prices = {} if self.limit is None else {self.limit: float(self.multipliers[-1])}
        rows = self.multipliers[: len(level.program.rows)]
        return level.answer(self.plan(level), self.dual(level), rows, prices)

    def _scout(self, level: SliceLevel) -> None:
        """Find where the mass goes, on coarse meshes that close in on it."""
        guess = runaway = self.multipliers
        walls = reach(level.task.box, level.axis)
        self._place(level, sampling.first_knots(level, walls), rough=True)
        for rounds_left in reversed(range(_MOST_SCOUTS)):
            converged, before = False, self.masses.mesh.knots
            with contextlib.suppress(Exhausted, Diverged):
                converged = self._search(1e-3, most_steps=12)
            if not converged:
                try_to_refute(level, self.multipliers, self.priced(), self.masses.state)
                runaway = self.multipliers
                self.multipliers = guess if np.abs(runaway).max() > _RUNAWAY else runaway
            knots = next_knots(self.masses.state, walls, max(level.cells, 64), trim=converged)
            if converged and (not rounds_left or 0.7 < np.ptp(knots) / np.ptp(before) < 1.2):
                return
            self._place(level, knots, rough=True)
        raise Diverged(runaway)

    def priced(self) -> int | None:
        """The condition on information that a refutation may use."""
        return self.limit

    def _search(self, tolerance: float, most_steps: int = 25) -> bool:
        try:
            return search(
                self.program, self.masses.respond, self.multipliers, tolerance, None, most_steps
            ).converged
        finally:
            self._follow_masses()

    def _repair(self, level: SliceLevel) -> None:
        """The plan and the dual are made of the state in which this leaves the masses."""

        def measure(multipliers: Array) -> Trial[None]:
            self.multipliers = multipliers
            plan = self.plan(level)
            residuals, tolerances = level.residuals(plan)
            if self.limit is not None:
                excess = plan.information(level.task) - float(level.task.conditions[self.limit].bound)
                residuals = np.append(residuals, excess.value)
                tolerances = np.append(tolerances, precision(np.array(excess.error)))
            return Trial(None, multipliers, self.masses.eased(multipliers, residuals), tolerances)

        try:
            repair(self.program, self.multipliers, measure, _MOST_REPAIRS, self.masses.respond)
        finally:
            self._follow_masses()

    def _follow_masses(self) -> None:
        if self.masses.multipliers is not None:
            self.multipliers = self.masses.multipliers

    def slices(self, level: SliceLevel) -> tuple[SliceLines, Densities, Array]:
        return sampling.grid_slices(level)

    def sample(self, level: SliceLevel, lines: SliceLines, field: Field, knots: Array) -> Array:
        """A field's values, with a row for each slice."""
        if self.limit is None or not level.aslant or field.quadratic:
            return lines.at(field, knots[None])
        return sampling.smeared(level, lines, field, knots)

    def _place(self, level: SliceLevel, knots: Array, rough: bool) -> None:
        lines, source, weights = self.slices(level)
        knots, fineness = sampling.with_straight_edges(level, knots), level.cells**-1.5
        period = float(level.task.box.period[level.axis])
        softness = np.full((len(weights), 1), 1e-2 if rough else 0.3 * fineness)
        if self.limit is not None:  # a gap in one slice holds back the steps of all, though it be light
            lightness = np.sqrt(weights.max() / weights[:, None])
            softness = np.clip(softness * lightness, 0.25 / level.cells, _SOFTEST)
        mesh = Mesh(knots, weights, Quantiles(source, period, softness))
        fields = np.stack([self.sample(level, lines, field, knots).T for field in self.program.fields])
        forbidden = sampling.fill_forbidden(fields, knots, _may_jump(self.program.fields))
        if (forbidden.all(axis=0) & (weights > 1e-9)).any():
            raise Diverged(0 * self.multipliers)
        masses = SliceMasses(
            self.program,
            informed=self.limit is not None,
            fields=fields[1:],
            forbidden=forbidden,
            frozen_negentropy=level.rule.mean(level.rule.log_marginal).value,
            state=_first_state(mesh, source),
            # With less blur, the marginal would echo the spacing of the slices.
            blur=_ROUGH_BLUR if rough or level.aslant else min(1 / level.cells, _ROUGH_BLUR),
            least_kappa=(10 if rough else 2) * fineness * self._rough_cost(),
            tolerance=1e-4 if rough else 1e-7,
        )
        if self.grid and self.masses.multipliers is self.multipliers:
            masses.state = self._carried(masses, lines)
            masses.bowl = 0.0 if rough or period else bowl_of(masses.state)
        self.masses, self.grid = masses, level.grid

    def _rough_cost(self) -> float:
        if not self.grid or self.masses.multipliers is not self.multipliers:
            return 1e-2
        state = self.masses.state
        masses = np.diff(
            (state.levels[1:] + state.levels[:-1]) / 2,
            axis=0,
            prepend=state.offsets[None],
            append=state.offsets[None] + 1,
        )
        return float((masses * (state.starts - state.mesh.middles) ** 2).sum(axis=0) @ state.mesh.weights)

    def _carried(self, masses: SliceMasses, lines: SliceLines) -> SliceState:
        """The last solution on a new mesh."""
        old, knots = self.masses.mesh.knots, masses.mesh.knots
        rows = np.hstack([self._smooth_logs(), self.masses.state.offsets[:, None]])
        rows = interpolate(self.grid, rows, lines) if len(rows) > 1 else rows
        outside = np.maximum(old[0] - knots, 0) + np.maximum(knots - old[-1], 0)
        logs = np.stack([np.interp(knots, old, row[:-1]) for row in rows], axis=1)
        logs -= 100 * outside[:, None] / np.ptp(old) + self._jumps(masses)[1]
        return SliceState(masses.mesh, logs + masses.mesh.log_widths, rows[:, -1])

    def _jumps(self, masses: SliceMasses) -> tuple[Array, Array]:
        """The weights in -ln p of the rows that jump or kink, and their sum with the forbidden places."""
        terms, solved = masses.terms(self.multipliers), self.masses.terms(self.multipliers)
        rough = _may_jump(self.program.fields[1:])
        shares = self.multipliers * rough / (solved.kappa + solved.price)
        return shares, np.tensordot(shares, masses.fields, 1) + terms.walls / (terms.kappa + terms.price)

    def _smooth_logs(self) -> Array:
        state = self.masses.state
        return (state.logs - state.mesh.log_widths + self._jumps(self.masses)[1]).T

    def plan(self, level: SliceLevel) -> SlicePlan:
        weights = level.by_field(self._jumps(self.masses)[0][: len(level.program.rows)])[0]
        return SliceDensity(*level.head(self.masses.mesh.knots), self._smooth_logs(), weights)

    def dual(self, level: SliceLevel) -> Dual:
        state = self.masses.state
        head, rows = level.head(state.mesh.middles[:, 0]), self.multipliers[: len(level.program.rows)]
        densities = (state.log_marginal - state.mesh.log_widths)[:, 0]
        log_masses = (densities[1:] + densities[:-1]) / 2 + np.log(state.mesh.gaps[:, 0])
        price = np.array(self.multipliers[-1] if self.limit is not None else 0.0)
        return SlicePotential(*head, rows, state.starts.T, onward_rates(state), price, log_masses)


def _may_jump(fields: list[Field]) -> Array:
    return np.array([field.is_step or bool(field.switches) for field in fields], bool)


def onward_rates(state: SliceState) -> Array:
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


def _first_state(mesh: Mesh, source: Densities) -> SliceState:
    """A logistic distribution about each slice's median, which leaves no knot without mass."""
    low, middle, high = source.quantile(np.array([[-2.0, 0.0, 2.0]])).T
    scores = np.abs(mesh.knots[:, None] - middle) / np.maximum((high - low) / 4, np.median(mesh.gaps))
    logs = 0 * scores if mesh.quantiles.period else -scores - 2 * np.log1p(np.exp(-scores))
    return SliceState(mesh, logs + mesh.log_widths, np.zeros(len(middle)))
