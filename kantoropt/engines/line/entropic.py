"""One dimension with entropy terms: Newton's method on an adaptive mesh."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kantoropt.bounds.line.duals import SlopeDual
from kantoropt.bounds.line.polyline import Polyline
from kantoropt.bounds.upper import TOLERANCE, row_tolerances
from kantoropt.canonical.line_measure import on_line
from kantoropt.canonical.program import Program
from kantoropt.engines.base import Answer, Settings
from kantoropt.engines.line.box import LineBox, first_multipliers, within_reach
from kantoropt.engines.line.cells import LEAST_LOG_MASS, LineCells, LineState
from kantoropt.engines.line.maps import dual_of, plan_of
from kantoropt.engines.line.mesh import carried, first_nodes, gaps, remesh
from kantoropt.engines.line.newton import floored_table, minimise
from kantoropt.engines.multipliers import DualPoint, Response, search
from kantoropt.engines.repair import Trial, repair
from kantoropt.numerics.arrays import Array

_COARSE, _FIRST_CEILING, _FINEST = 200, 4000, 200_000  # numbers of cells
_HEAVIEST_CELL = 0.08  # a cell with more mass hides the shape of the distribution
_MOST_FAILURES = 40
_HOPELESS = 1e4
_AIM = 0.05  # of the width that is allowed, so that the value has a digit to spare
_REPAIRED = TOLERANCE / 10


class _GaveUp(Exception):
    """Newton's method keeps failing. The arguments are the solver and its last multipliers."""


class _Solver:
    """Holds the mesh, and the masses that minimise the Lagrangian for the latest multipliers."""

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
        self.settled: Array | None = None  # the multipliers whose minimum the state is
        self.measured: tuple[Array, Array] | None = None  # multipliers, and map less cells there

    def _cells(self, nodes: Array) -> LineCells:
        pairs = self.box.breaks
        return LineCells(self.program, self.table, nodes, pairs[pairs[:, 0] < pairs[:, 1], 0])

    def remesh(self, multipliers: Array, effort: Array, count: int) -> None:
        cells = self._cells(remesh(self.cells, self.state, self.base, effort, count))
        self.cells, self.state = cells, carried(self.cells, self.state, cells)
        self.settled = self.measured = None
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
        if self.settled is not None and np.array_equal(multipliers, self.settled):
            return
        self._evacuate(multipliers)
        self.state, converged = minimise(self.cells, self.state, multipliers, self.is_rough)
        self.settled = multipliers if converged else None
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

    def evidence(self, multipliers: Array) -> tuple[Polyline, SlopeDual]:
        return plan_of(self.cells, self.state), dual_of(self.cells, self.state, multipliers, self.box.breaks)

    def measure(self, multipliers: Array) -> Trial[tuple[LineCells, LineState]]:
        """What the present map achieves on the continuum. That differs a little from what the cells do."""
        modelled, tolerances = self.cells.residuals(self.state), self.tolerances(_REPAIRED)
        if self.measured is not None:
            # That difference changes about as fast as the multipliers, so a small step need not be measured.
            before, drift = self.measured
            change = np.abs(multipliers - before) / (np.abs(before) + 1e-300)
            if (change.max() * np.abs(drift) < tolerances).all():
                return Trial((self.cells, self.state), multipliers, modelled + drift, tolerances)
        rows, task = self.program.rows, self.program.task
        line = plan_of(self.cells, self.state)
        found = line.integrate_between(task, [row.field for row in rows], self.box.nodes)
        pairs = zip(rows, found.expectations, strict=True)
        residuals = np.array([row.of(found.negentropy, mean).value for row, mean in pairs])
        self.measured = multipliers, residuals - modelled
        return Trial((self.cells, self.state), multipliers, residuals, tolerances)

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
        plan, dual = solver.evidence(multipliers)
        yield Answer(plan, dual, program.by_condition(multipliers), "stalled")


def _levels(program: Program, settings: Settings) -> Iterator[Answer]:
    def solve(box: LineBox) -> tuple[tuple[_Solver, DualPoint], Array, float]:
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
        found, count = _refine(solver, found, settings, level, max(2 * count, 600))
        if program.rows:
            best, _ = repair(
                program, found.multipliers, solver.measure, 8, solver.respond, None, found.response
            )
            (solver.cells, solver.state), solver.settled = best.plan, best.multipliers
            found = replace(found, multipliers=best.multipliers)
        multipliers, name = found.multipliers, f"{len(solver.cells.widths)} cells"
        yield Answer(*solver.evidence(multipliers), program.by_condition(multipliers), name, multipliers)
        if settings.grid or count == _FINEST:
            return


def _refine(
    solver: _Solver, found: DualPoint, settings: Settings, level: int, fewest: int
) -> tuple[DualPoint, int]:
    """Place cells until the predicted width meets this level's aim. Returns how many that took."""
    wanted, reached = 0, False
    for _ in range(8):
        shortfalls = gaps(solver.cells, solver.state, found.multipliers)
        allowed = _AIM / 4**level * settings.rtol * max(solver.rough_cost(), 1e-14)
        if reached and (settings.grid or shortfalls.sum() < 5 * allowed):
            break
        effort = np.cbrt(shortfalls)
        wanted = int(min(max(np.sqrt(effort.sum() ** 3 / allowed), fewest, 1.3 * wanted), _FINEST))
        # A cost near zero asks for everything at once, so each level has a ceiling.
        wanted = settings.grid or min(wanted, _FIRST_CEILING * 4**level)
        # A mesh much finer than its guide follows the guide's errors.
        solver.remesh(found.multipliers, effort, min(wanted, 12 * len(effort)))
        reached = wanted <= 12 * len(effort)
        found = search(solver.program, solver.respond, found.multipliers, solver.tolerances(1e-7), None, 20)
    return found, wanted
