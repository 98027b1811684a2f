"""The solution of the blurred problem, followed through changes of multipliers, boxes and grids."""

from __future__ import annotations

import numpy as np

from kantoropt.bounds.entropic.cell_cloud import bulk
from kantoropt.canonical.program import Program
from kantoropt.engines.base import Escaped
from kantoropt.engines.cone_step import newton_step
from kantoropt.engines.entropic.balance import Balance, settle, transform_back
from kantoropt.engines.entropic.boxes import narrowed, reaching, runaway, shaped, widened
from kantoropt.engines.entropic.level import GridLevel
from kantoropt.engines.multipliers import Response, first_guess, search
from kantoropt.numerics.arrays import Array, shortest
from kantoropt.numerics.even_grid import EvenGrid
from kantoropt.numerics.tensor_spline import Spline

FIRST_TAIL = 1e-7
_MOST_REFITS = 40
_WIDEST = 1e6  # beside the source's box
_MOST_ESCAPES = 12


class BlurredProblem:
    def __init__(
        self, program: Program, multipliers: Array, count: int, even: bool, confined: EvenGrid | None = None
    ) -> None:
        """With `confined`, the final box is that one, and does not follow the mass."""
        task = program.task
        self.program, self.multipliers, self.count, self.even = program, multipliers, count, even
        self.follows_mass = task.target is None and confined is None
        self.tail, self.tolerance, self.softness = FIRST_TAIL, 1e-6, 1.0
        self.escaping, self._escapes = False, 0
        self.inherits = False  # a sharp kernel has noisy derivatives, so it takes those of a softer one
        self._scanned: Array | None = None
        if task.target is None and runaway(program, multipliers) is not None:
            self.multipliers = first_guess(program)
        xs = bulk(task.source, self.tail)
        ys = bulk(task.target, self.tail) if task.target else confined or xs
        self.state = self._from_scratch(self._level(xs, ys))
        self._refit()

    def refine(self, count: int) -> None:
        """Go to grids of about count^d cells, in boxes that fit the present tail."""
        task, ys = self.program.task, self.state.level.ys
        if self.follows_mass:
            ys = widened(self.state, 10 * self.tail) or narrowed(self.state, self.tail) or ys
        self.count = count
        self._move(bulk(task.source, self.tail), bulk(task.target, self.tail) if task.target else ys)

    def rescope(self, tail: float) -> None:
        """Leave out a different mass beyond each face."""
        self.tail = tail
        if self.follows_mass:
            self.refine(self.count)
            self._refit()

    def meet(self, rtol: float, scouting: bool) -> None:
        """Search until better multipliers would add under `rtol` of the cost to the dual.

        While scouting, the box follows the mass at every step.
        """

        def respond(multipliers: Array) -> Response:
            if not np.array_equal(multipliers, self.multipliers):
                if (point := runaway(self.program, multipliers)) is not None:
                    self._count_escape()
                    rows = np.array([row.field(point[None])[0] for row in self.program.rows])
                    return Response(np.clip(rows, -1e6, 1e6), self.state.curvature)
                self.reweigh(multipliers)
                if scouting:
                    self._refit()
            residuals, curvature = self.state.functionals[1:], self.state.curvature
            step = newton_step(self.program, multipliers, residuals, curvature)
            is_met = abs(residuals @ step) <= rtol * self.state.cost + 1e-15 and not self.escaping
            return Response(residuals, curvature, bool(is_met))

        if self.program.rows:
            search(self.program, respond, self.multipliers, 0.0, most_steps=60 if scouting else 6)
        if self.escaping:
            raise Escaped

    def _level(self, xs: EvenGrid, ys: EvenGrid) -> GridLevel:
        return GridLevel(
            self.program, *shaped(xs, ys, self.count, self.even, self.program.task.box), self.softness
        )

    def _settle(self, level: GridLevel, guess: Array) -> Balance:
        state = settle(level, level.energies(self.multipliers), guess, self.tolerance)
        if state.converged or level.ys.size > 20_000:
            return state
        fresh = self._from_scratch(level)
        return fresh if fresh.error < state.error else state

    def _from_scratch(self, level: GridLevel) -> Balance:
        """Start from the map of box onto box, under a heavy blur."""
        xs, ys, blur = level.xs, level.ys, level.blur
        turning = xs.closed | ys.closed
        gap = np.where(turning, 0.0, shortest(xs.middle - ys.middle, xs.period))
        stretch = np.where(turning, 0.0, xs.width / ys.width - 1)
        offsets = ys.points - ys.middle
        potential = (offsets * (2 * gap + stretch * offsets)).sum(axis=1).reshape(ys.shape)
        energies = level.energies(self.multipliers)
        for factor in (16, 4):
            level.blur = factor * blur
            potential = settle(level, energies, potential, 1e-2).potential
        level.blur = blur
        return settle(level, energies, potential, self.tolerance)

    def reweigh(self, multipliers: Array) -> None:
        """Solve at other multipliers, on the same grids."""
        state, change = self.state, multipliers - self.multipliers
        assert state.energies is not None
        growth = abs(self.program.kappas @ change) / state.energies.kappa
        guess = state.potential + np.tensordot(change, state.sensitivity, 1) / (1 + growth)
        self.multipliers = multipliers
        state.release()
        self.state = self._settle(state.level, guess)

    def _move(self, xs: EvenGrid, ys: EvenGrid, afresh: bool = False) -> None:
        old = self.state
        old.release()
        level = self._level(xs, ys)
        if self.inherits and old.energies is not None:
            slopes = [Spline(old.level.ys, each, smoothing=True) for each in old.sensitivity]
            lines = [
                old.level.ys.near(np.outer(line, np.ones(ys.dim)))[:, k]
                for k, line in enumerate(level.ys.lines)
            ]
            level.inherited = np.reshape([s.on(lines) for s in slopes], (-1, *level.ys.shape)), old.curvature
        if afresh:
            self.state = self._from_scratch(level)
            return
        guess = _carried(old.sharp_source_potential, old.level.xs, level.xs)
        self.state = self._settle(level, transform_back(level, guess))

    def _refit(self) -> None:
        """Widen the box until it does not bind, and narrow it until it is well filled."""
        widest = _WIDEST * self.state.level.xs.width.max()
        last, reversals, self.escaping = 0, 0, False
        for _ in range(_MOST_REFITS if self.follows_mass else 0):
            xs, old = self.state.level.xs, self.state.level.ys
            ys, direction = widened(self.state, self.tail), 1
            if ys is None and reversals < 4:
                ys, direction = narrowed(self.state, self.tail), -1
            if ys is None and self._should_scan():
                self._scanned = self.multipliers
                ys, direction = reaching(self.state, self.multipliers, self.tail), 1
            if ys is None:
                return
            reversals, last = reversals + (direction == -last), direction
            self.escaping = ys.width.max() > widest
            self._move(xs, ys, afresh=bool(np.abs(np.log(ys.width / old.width)).max() > 0.5))
            if self.escaping and widened(self.state, self.tail) is not None:
                self._count_escape()
                return
            self.escaping = False

    def _count_escape(self) -> None:
        self._escapes += 1
        if self._escapes > _MOST_ESCAPES:
            raise Escaped

    def _should_scan(self) -> bool:
        if self._scanned is None:
            return True
        return bool((np.abs(self.multipliers - self._scanned) > 0.2 * np.abs(self.multipliers) + 1e-3).any())


def _carried(potential: Array, old: EvenGrid, new: EvenGrid) -> Array:
    """The source's potential on other nodes. Beyond the old box the map goes on as a shift."""
    spline = Spline(old, potential)
    if np.array_equal(old.corners, new.corners):
        return spline.on(new.lines)
    points = old.near(new.points)
    nearest = np.clip(points, old.lower, old.upper)
    value, slope, _ = spline.jet(nearest.T)
    return (value + (slope * (points - nearest).T).sum(axis=0)).reshape(new.shape)
