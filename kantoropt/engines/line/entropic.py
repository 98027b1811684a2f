"""One dimension with entropy terms: Newton's method on an adaptive mesh."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kantoropt.bounds.line.duals import SlopeDual
from kantoropt.bounds.line.polyline import Polyline
from kantoropt.bounds.upper import row_tolerances
from kantoropt.canonical.line_measure import on_line
from kantoropt.canonical.program import Program
from kantoropt.engines.base import Answer, Settings
from kantoropt.engines.line.box import LineBox, first_multipliers, within_reach
from kantoropt.engines.line.cells import LEAST_LOG_MASS, Cells
from kantoropt.engines.line.mesh import carried, first_nodes, gaps, remesh, uneven
from kantoropt.engines.line.newton import floored_table, minimise
from kantoropt.engines.multipliers import Found, Response, search
from kantoropt.engines.repair import Trial, repair
from kantoropt.numerics.arrays import Array

_COARSE = 200
_FIRST_CEILING = 4000
_FINEST = 200_000
_HEAVIEST_CELL = 0.08
_LIGHT_TAIL = 1e-13
_EMPTY = -200.0  # ln of a mass far below that of any tail that the source keeps
_MOST_FAILURES = 40
_HOPELESS = 1e4
_AIM = 0.05  # of the width that is allowed


class _GaveUp(Exception):
    """Newton's method keeps failing. The arguments are the solver and its last multipliers."""


class _Solver:
    def __init__(self, program: Program, box: LineBox) -> None:
        self.program, self.box, self.base = program, box, first_nodes(box)
        source = on_line(program.task.source)
        self.table = floored_table(source)
        self.cells = self._cells(self.base)
        centres = (self.cells.left + self.cells.right) / 2
        broad = -np.log1p(centres**2) - 30
        logs = np.logaddexp(source.log_density(centres), broad) + self.cells.log_widths
        self.state = self.cells.state(logs, 0.0)
        self.failures, self.is_rough = 0, True

    def _cells(self, nodes: Array) -> Cells:
        pairs = self.box.breaks
        return Cells(self.program, self.table, nodes, pairs[pairs[:, 0] < pairs[:, 1], 0])

    def remesh(self, multipliers: Array, effort: Array, count: int) -> None:
        cells = self._cells(remesh(self.cells, self.state, self.base, effort, count))
        self.cells, self.state = cells, carried(self.cells, self.state, cells)
        self._settle(multipliers)

    def _evacuate(self, multipliers: Array) -> None:
        """Empty the cells whose potential is too high for Newton's method to bring mass back from."""
        cells, state = self.cells, self.state
        kappa, energy = cells.weights(multipliers)
        gain = _HOPELESS * (cells.left**2 + 100 * (1 + kappa))  # far more than transport or entropy repays
        excess = energy - gain - (energy + gain).min()
        if state.masses @ np.maximum(excess, 0) > 1e-6:
            refuge = cells.log_widths - np.log1p(cells.left**2) - 30
            logs = np.where(excess > 0, LEAST_LOG_MASS - 100, np.logaddexp(state.log_masses, refuge))
            self.state = cells.state(logs, state.turn)

    def _settle(self, multipliers: Array) -> None:
        self._evacuate(multipliers)
        self.state, converged = minimise(self.cells, self.state, multipliers, self.is_rough)
        self.failures += not converged
        if self.failures > _MOST_FAILURES:
            raise _GaveUp(self, multipliers)

    def respond(self, multipliers: Array) -> Response:
        self._settle(multipliers)
        for _ in range(10):
            if self.state.masses.max() < _HEAVIEST_CELL:
                break
            self.remesh(multipliers, np.sqrt(self.state.masses), _COARSE)
        residuals = self.cells.residuals(self.state)
        return Response(residuals, self.cells.curvature(self.state, multipliers) if len(residuals) else None)

    def bound_mass(self) -> float:
        cells, masses = self.cells, self.state.masses
        at_edge = (cells.left[0] == self.base[0], cells.right[-1] == self.base[-1])
        ends = [end for end in (0, -1) if self.box.open_ends[end] and at_edge[end]]
        felt = [
            masses[end] * (1 + cells.left[end] ** 2 + np.abs(cells.averages[:, end]).sum()) for end in ends
        ]
        return float(masses[ends].max()) if max(felt, default=0) > 1e-16 else 0.0

    def polyline(self) -> Polyline:
        """The map through the nodes, bent inside uneven cells so as to fill each evenly."""
        line, state, cells = self.through_nodes(self.state.starts), self.state, self.cells
        extra = self.table.edges
        extra = (
            np.sort(line.starts[0] + np.mod(extra - line.starts[0], cells.period))
            if cells.period
            else extra[1:-1]
        )
        cell = np.clip(np.searchsorted(state.starts, extra) - 1, 0, len(cells.widths) - 1)
        extra, cell = (part[uneven(cells, state)[cell]] for part in (extra, cell))
        shares = self.table.between(state.starts[cell], extra, cells.period) / state.masses[cell]
        inside = (shares > 1e-12) & (shares < 1 - 1e-12)
        ends, first = np.unique((cells.left[cell] + shares * cells.widths[cell])[inside], return_index=True)
        new = ~np.isin(ends, line.ends)
        starts, ends = np.append(line.starts, extra[inside][first][new]), np.append(line.ends, ends[new])
        order = np.argsort(ends)
        return Polyline(np.maximum.accumulate(starts[order]), ends[order])

    def through_nodes(self, starts: Array) -> Polyline:
        starts = np.maximum.accumulate(starts)
        if self.cells.period:
            starts = np.minimum(starts, starts[0] + self.cells.period)
            starts[-1] = starts[0] + self.cells.period
        else:
            starts = np.clip(starts, self.table.edges[0], self.table.edges[-1])
            # Not even rounding may send mass to an empty cell: the potential there may be 1e30.
            first, last = np.flatnonzero(self.state.log_masses > _EMPTY)[[0, -1]]
            starts[: first + 1], starts[last + 1 :] = self.table.edges[0], self.table.edges[-1]
        starts, ends = (
            np.repeat(starts, 2)[1:-1],
            np.stack([self.cells.left, self.cells.right], axis=1).ravel(),
        )
        new = np.append(True, np.diff(ends) > 0)
        return Polyline(starts[new], ends[new])

    def dual(self, multipliers: Array) -> SlopeDual:
        """In the far tails the cells are wide, and any excess of psi would swamp the partition integral."""
        line = self.through_nodes(self.cells.dual_starts(self.state, multipliers))
        starts, kept = line.starts, np.ones(len(line.starts), bool)
        if not self.cells.period:
            light = np.array([_LIGHT_TAIL, 1.0])
            inner = np.clip(starts, *self.table.quantile(light, light[::-1])[0])
            kept = np.minimum(*self.table.split(starts)) > 1e-30
            kept |= np.isin(line.ends, self.box.breaks) & (np.roll(kept, 1) | np.roll(kept, -1))
            starts = inner + 0.7 * (starts - inner)
        kept[: 2 * (kept.sum() < 2)] = True
        return SlopeDual(multipliers, starts[kept], line.ends[kept])

    def measure(self, multipliers: Array) -> Trial[tuple[Polyline, SlopeDual]]:
        """The present map and potential, and what that map achieves on the continuum."""
        rows, line = self.program.rows, self.polyline()
        residuals = np.zeros(0)
        if rows:
            found = line.integrate_between(self.program.task, [row.field for row in rows], self.box.nodes)
            pairs = zip(rows, found.expectations, strict=True)
            residuals = np.array([row.of(found.negentropy, mean).value for row, mean in pairs])
        return Trial((line, self.dual(multipliers)), multipliers, residuals, self.tolerances(2e-11))

    def tolerances(self, tolerance: float) -> Array:
        """An entropy is a sum of terms near 1, so its last digits are rounding however small its bound."""
        return np.maximum(row_tolerances(self.program, tolerance), 1e-14 * (self.program.kappas != 0))

    def rough_cost(self) -> float:
        state, cells = self.state, self.cells
        moves = (state.starts[1:] + state.starts[:-1] - cells.left - cells.right) / 2
        objective = self.program.objective
        entropy = objective.kappa * (state.log_masses - cells.log_widths)
        return float(state.masses @ (moves**2 + cells.averages[0] + entropy) + objective.constant.value)


def answers(program: Program, settings: Settings) -> Iterator[Answer]:
    try:
        yield from _levels(program, settings)
    except _GaveUp as failure:
        solver, multipliers = failure.args
        yield Answer(
            solver.polyline(), solver.dual(multipliers), program.by_condition(multipliers), "stalled"
        )


def _levels(program: Program, settings: Settings) -> Iterator[Answer]:
    def solve(box: LineBox) -> tuple[tuple[_Solver, Found], Array, float]:
        solver = _Solver(program, box)
        found = search(
            program,
            solver.respond,
            first_multipliers(program, solver.respond, settings.start),
            solver.tolerances(1e-3),
        )
        solver.remesh(
            found.multipliers, np.cbrt(gaps(solver.cells, solver.state, found.multipliers)), 2 * _COARSE
        )
        found = search(program, solver.respond, found.multipliers, solver.tolerances(1e-4))
        return (solver, found), found.multipliers, solver.bound_mass()

    solver, found = within_reach(program, solve)
    count, solver.is_rough = 0, False
    for level in range(6):
        wanted, reached = 0, False
        for _ in range(8):
            shortfalls = gaps(solver.cells, solver.state, found.multipliers)
            allowed = _AIM / 4**level * settings.rtol * max(solver.rough_cost(), 1e-14)
            if wanted and reached and (settings.grid or shortfalls.sum() < 5 * allowed):
                break
            effort = np.cbrt(shortfalls)
            wanted = int(
                min(max(np.sqrt(effort.sum() ** 3 / allowed), 2 * count, 1.3 * wanted, 600), _FINEST)
            )
            # A cost near zero asks for everything at once, so each level has a ceiling.
            wanted = settings.grid or min(wanted, _FIRST_CEILING * 4**level)
            # A mesh much finer than its guide follows the guide's errors.
            solver.remesh(found.multipliers, effort, min(wanted, 12 * len(effort)))
            reached = wanted <= 12 * len(effort)
            found = search(program, solver.respond, found.multipliers, solver.tolerances(1e-7), None, 20)
        count = wanted
        trial, _ = repair(program, found.multipliers, solver.measure, 8, solver.respond, None, found.response)
        found = replace(found, multipliers=trial.multipliers)
        multipliers = program.by_condition(found.multipliers)
        level_name = f"{len(solver.cells.widths)} cells"
        yield Answer(*trial.plan, multipliers, level_name, found.multipliers)
        if settings.grid or count == _FINEST:
            return
