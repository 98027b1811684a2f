"""Which levels to solve, and which evidence is worth building at each.

The blur is `softness` times the product of the two grids' steps. A map needs enough to hide the grid, and
more as the grid gets finer, since ripples do not shrink with it. A cell plan pays for its blur in full.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kantoropt.bounds.entropic.cell_rules import thin_cells
from kantoropt.bounds.entropic.spline_dual import SplineDual
from kantoropt.canonical.field import curved_leaves
from kantoropt.canonical.program import Program
from kantoropt.engines.base import Answer, Settings
from kantoropt.engines.entropic.blurred import BlurredProblem
from kantoropt.engines.entropic.plans import (
    Family,
    MeasuredPlan,
    Repair,
    cell_plans_of,
    dual_of,
    maps_of,
    onto_fixed_target,
)
from kantoropt.engines.entropic.polish import polished
from kantoropt.engines.multipliers import first_guess
from kantoropt.numerics.arrays import Array, tensor_points
from kantoropt.numerics.even_grid import EvenGrid

_SCOUT = {2: 32, 3: 16}  # points per axis
_FAIR_TRIAL = {2: 90, 3: 30}  # a map that loses on such a grid is not just unresolved
_AFFORDABLE = {2: 500, 3: 72}
_POLISHES = {2: 1, 3: 2}  # in three dimensions, the first level may be too coarse to start from
_MOST_CUT = 1e-3  # of the final mass, in cells that a step crosses, beyond which maps do not pay
_LONGEST_STRIDE = {2: 3.3, 3: 1.6}
_SOFTEST = {2: 3.5, 3: 2.0}
_SHARP = 0.5
_EASY_STEPS = 7
_LATTICE = 0.1  # what the grid adds to the softness, in the cost of a cell plan


class LevelSchedule:
    def __init__(
        self, program: Program, settings: Settings, last: int, confined: EvenGrid | None = None
    ) -> None:
        task = program.task
        self.program, self.rtol, self.last, self.dim = program, settings.rtol, last, task.dim
        self.fixed, self.finished, self.polishes_left = task.target is not None, False, _POLISHES[task.dim]
        start = np.zeros(len(program.rows)) if self.fixed else first_guess(program, settings.start)
        self.blurred = BlurredProblem(
            program, start, min(_SCOUT[task.dim], last), settings.grid is not None, confined
        )
        self._meet(scouting=True)
        self.blurred.rescope(self._tail(1e-4 * self.allowance, 3.0))
        self.count = min(round(1.5 * self.blurred.count), last)
        self.blurred.softness = 1.0 if self.fixed else 1.5
        self.cells_only, self.map_losses, self.sharpest = self.fixed, 0, _SHARP
        self.dual: SplineDual | None = None
        self.lower, self.upper = -np.inf, np.inf

    @property
    def allowance(self) -> float:
        return self.rtol * self.blurred.state.cost + 1e-14

    def is_blind(self) -> bool:
        """Whether the gap is far beyond what the grid explains, and a well is too thin for the finest one."""
        is_fair = self.blurred.count >= 0.75 * _FAIR_TRIAL[self.dim]
        if (
            self.fixed
            or not is_fair
            or not np.inf > self.upper - self.lower > 10 * max(self.cell_gap(_SHARP), self.allowance)
        ):
            return False
        grid = self.blurred.state.level.ys.resized([self.last // 4] * self.dim)
        corners = tensor_points(grid.edges).reshape(*(count + 1 for count in grid.shape), -1)
        thin = (thin_cells(corners, leaf) for leaf in curved_leaves(self.program.fields) if not leaf.switches)
        return any(cells.any() for cells in thin)

    def cell_gap(self, softness: float) -> float:
        """What a cell plan costs above the optimum: the blur, and the spread within cells at both ends."""
        xs, ys = self.blurred.state.level.xs, self.blurred.state.level.ys
        blur = (softness + _LATTICE) * (xs.step * ys.step).max()
        return float(blur * self.dim / 2 + (xs.step**2 + ys.step**2).sum() / 12)

    def advance(self) -> Answer:
        """Solve the next level."""
        blurred = self.blurred
        if self.fixed:  # misplaced mass is carried across the whole box
            cell_gap = self.cell_gap(self.sharpest) * (blurred.count / self.count) ** 2
            blurred.tolerance = float(np.clip(1e-3 * cell_gap, 1e-8, 1e-4))
        else:  # it costs kappa times its square
            blurred.tolerance = float(np.clip(0.03 * np.sqrt(self.allowance / (1 + self._kappa)), 1e-7, 1e-3))
        blurred.refine(self.count)
        if not blurred.state.converged and blurred.softness < 2:
            self.sharpest = blurred.softness = 2 * blurred.softness
            blurred.refine(self.count)
        if blurred.state.steps > _EASY_STEPS:  # more cells will then be cheaper than less blur
            self.sharpest = max(self.sharpest, min(2 * blurred.softness, 1.2))
        self._meet(scouting=False)
        self.finished = self.count == self.last
        best = self._evidence()
        self._choose_next(best)
        return self._answer(best, blurred.state.level.ys.shape)

    def polish(self) -> Iterator[Answer]:
        """Try unblurred maps, unless they have been tried."""
        program, blurred, state = self.program, self.blurred, self.blurred.state
        xs, ys = state.level.xs, state.level.ys
        self.polishes_left -= 1
        jumps = self._has_steps and self._cut_mass > _MOST_CUT
        if self.polishes_left < 0 or jumps or (xs.closed != ys.closed).any():
            self.polishes_left = 0
            return
        most = self.last if blurred.even else 10**4
        like = self._blurred_dual()
        start, cell_gap = blurred.multipliers, self.cell_gap(_SHARP)
        for best, side in polished(program, state, start, self.allowance, most, lambda: self.lower, cell_gap):
            self.polishes_left = 0
            self.upper = min(self.upper, best.upper)
            if self.upper - self.lower > 0.9 * self.allowance:
                self._offer(replace(like, potential=side.psi(), multipliers=side.state.multipliers))
            yield replace(self._answer(best, side.grid.shape), is_trial=True)
        finest = cell_gap * (blurred.count / self.last) ** 2
        if not (self.polishes_left or blurred.even) and self.upper - self.lower < finest:
            self.finished = True  # no cell plan that fits in memory would do better

    def _answer(self, best: MeasuredPlan, shape: tuple[int, ...]) -> Answer:
        plan = best.plan if best.upper < np.inf or self.finished else None
        prices = self.program.by_condition(best.multipliers)
        return Answer(plan, self.dual, prices, " x ".join(map(str, shape)), best.multipliers)

    def _evidence(self) -> MeasuredPlan:
        state, multipliers = self.blurred.state, self.blurred.multipliers
        cell_plans, cell_gap = cell_plans_of(state, multipliers), self.cell_gap(self.blurred.softness)
        maps = None if self.cells_only else maps_of(state)
        curvature = np.zeros((0, 0)) if self.fixed else state.curvature
        state.release()
        dual_is_fresh = self.dual is None or maps is not None or self.finished
        if dual_is_fresh:
            self._offer(self._blurred_dual())
        floor = max(self.lower, 0.0)
        if self.fixed:
            best = onto_fixed_target(cell_plans(0 * multipliers), self.program, multipliers)
        else:
            repair = Repair(self.program, multipliers, curvature, self.allowance, floor)
            if maps is None:
                rise = 0.05 * max(self.allowance, cell_gap)
                best = repair.in_stages(cell_plans, lambda aim: (self._cell_plans_at(aim), curvature), rise)
            else:
                best = repair(maps, max(floor, state.cost) + 2 * cell_gap)
        if maps is not None:
            self.map_losses += not best.upper - floor < self.cell_gap(self.sharpest)
            # A soft cell plan is only a stand-by. The sharp one of a later level will do better.
            if (self.finished or self.upper == np.inf) and not best.upper - floor < 0.7 * cell_gap:
                best = min(best, repair(cell_plans), key=lambda measured: measured.upper)
        if not dual_is_fresh and best.upper - floor > self.allowance:
            self._offer(self._blurred_dual())
        self.upper = min(self.upper, best.upper)
        return best

    def _cell_plans_at(self, multipliers: Array) -> Family:
        self.blurred.reweigh(multipliers)
        cell_plans = cell_plans_of(self.blurred.state, multipliers)
        self.blurred.state.release()
        return cell_plans

    def _blurred_dual(self) -> SplineDual:
        return dual_of(self.blurred.state, self.blurred.multipliers, self.allowance, self.blurred.tail)

    def _offer(self, dual: SplineDual) -> None:
        lower = dual.lower(self.program)
        if lower >= self.lower:
            self.dual, self.lower = dual, lower

    def _choose_next(self, best: MeasuredPlan) -> None:
        """The gap of a cell plan falls as the square of the cell, and that of a map faster."""
        blurred, gap = self.blurred, max(best.upper - max(self.lower, 0.0), 0.0)
        sharp = self.cell_gap(self.sharpest)
        if best.plan.kind == "cell_plan":  # the rest of its gap is the dual's, or the task's roughness
            sharp = gap if blurred.softness == self.sharpest and gap < 5 * sharp else 1.05 * sharp
        needed = 1.05 * np.sqrt(sharp / self.allowance)
        jumps = self._cut_mass > _MOST_CUT
        if jumps and self._has_steps and gap / self.allowance > needed:
            self.cells_only = True  # at a step, the gap of a map falls only as the cell
        if not self.cells_only and gap > self.cell_gap(self.sharpest):
            tried = self.count >= _FAIR_TRIAL[self.dim] and gap > 2 * self.cell_gap(self.sharpest)
            reachable = self.count * needed < _AFFORDABLE[self.dim]
            self.cells_only = (tried and reachable) or self.map_losses >= (2 if jumps else 3)
        if self.cells_only and self.count >= 0.75 * _FAIR_TRIAL[self.dim]:
            blurred.inherits = True
            finest = self.cell_gap(self.sharpest) * (self.count / self.last) ** 2
            blurred.softness, blurred.tail = (
                self.sharpest,
                self._tail(5e-4 * max(self.allowance, finest), 10.0),
            )
            needed = max(min(needed, self.last / self.count), 1.3)
            stride = needed ** (1 / np.ceil(np.log(needed) / np.log(_LONGEST_STRIDE[self.dim])))
        else:
            stride = np.clip(1.1 * np.sqrt(gap / self.allowance), 1.4, 2.0 if self.dim == 2 else 1.4)
            stride = min(2.0, _LONGEST_STRIDE[self.dim]) if self.cells_only else stride
        self.count = self.last if self.count * stride > 0.87 * self.last else round(self.count * stride)
        if not self.cells_only:
            roomy = self.count**self.dim < 400_000
            blurred.softness = min(blurred.softness * stride**0.75, _SOFTEST[self.dim] if roomy else 1.5)

    @property
    def _cut_mass(self) -> float:
        """The final mass in cells that a jump or a kink may cross."""
        state = self.blurred.state
        return 0.0 if state.energies is None else float(state.final.ravel()[state.energies.cut].sum())

    @property
    def _has_steps(self) -> bool:
        """Whether the final density jumps, at a priced region or a forbidden place."""
        energies, field = self.blurred.state.energies, self.program.lagrangian(self.blurred.multipliers).field
        priced = any(weight and leaf.is_step for weight, leaf in field.leaves())
        return priced or (energies is not None and bool(np.isinf(energies.energy).any()))

    @property
    def _kappa(self) -> float:
        energies = self.blurred.state.energies
        return 0.0 if energies is None else energies.kappa

    def _tail(self, mass: float, kappa_scale: float) -> float:
        """The mass to leave beyond each face. Leaving it out costs entropy as well as distance."""
        level = self.blurred.state.level
        spread = max(1.0, float(max(level.xs.width.max(), level.ys.width.max()) / 15) ** 2)
        return float(np.clip(mass / (spread + self._kappa / kappa_scale), 1e-11, 1e-5))

    def _meet(self, scouting: bool) -> None:
        """Come so near the multipliers that the dual loses little. Repair does the rest."""
        if not self.fixed:
            self.blurred.meet(0.1 * self.rtol, scouting)
