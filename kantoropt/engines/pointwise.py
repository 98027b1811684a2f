"""Two or three axes, no entropy terms: each point goes to the minimum of |x - y|^2 + u(y).

The only unknowns are the multipliers. They are found with ever more accurate cubatures over the source.
"""

from collections.abc import Iterator

import numpy as np

from kantoropt.bounds.minimum.inner import is_convex
from kantoropt.bounds.minimum.sites import MOST_NODES, SiteSearch
from kantoropt.bounds.space.pointwise import PointwiseDual, PointwisePlan, Potential
from kantoropt.bounds.upper import TOLERANCE, row_tolerances
from kantoropt.canonical.program import Program
from kantoropt.engines.base import MEMORY_LIMIT, Answer, Diverged, Escaped, Settings
from kantoropt.engines.multipliers import first_guess
from kantoropt.engines.repair import Trial, repair
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array

_ROUGH = 0.02  # the accuracy of the first cubatures
_ACCURACIES = (0.25, 0.06, 0.015)  # of the later ones, as shares of rtol
_STALE = 0.3  # a change in a multiplier, as a share of it, after which the sites are searched for anew
_NEAR = 0.03  # and one within which the same cells are tried
_MOST_ESCAPES = 100
_FIRST_PRICE = 1e-4


class _Measurer:
    """Makes and measures the plan of any multipliers. The sites of one search serve those near its own."""

    def __init__(self, program: Program, rtol: float) -> None:
        self.program, self.rtol, self.accuracy, self.grid = program, rtol, _ROUGH, 0
        self.searched: tuple[Array, SiteSearch] | None = None
        self.pilot: tuple[Array, PointwisePlan] | None = None
        self.trials: dict[tuple[float, bytes], Trial[PointwisePlan | None]] = {}
        self.escapes, self.last_bounded = 0, np.zeros(len(program.rows))

    def _search(self, multipliers: Array, potential: Potential) -> SiteSearch:
        if self.searched is not None:
            near, found = self.searched
            reach = _STALE * np.abs(near) + 0.02 * np.abs(near).max(initial=0) * (near != 0)
            if found.is_bounded and (np.abs(multipliers - near) <= reach).all():
                return found
        self.searched = (
            multipliers,
            potential.search(self.program.task, self.grid, thorough=self.accuracy < _ROUGH),
        )
        return self.searched[1]

    def _plan(self, multipliers: Array, potential: Potential, found: SiteSearch) -> PointwisePlan:
        """On the last cells that were fitted, if they still serve. Fresh ones would add their own noise."""
        task = self.program.task
        if self.pilot is not None and self.accuracy < _ROUGH:
            near, pilot = self.pilot
            is_near = np.abs(multipliers - near).max(initial=0) <= _NEAR * np.abs(near).max(initial=0)
            if is_near and pilot.sites is found.sites and pilot.accuracy == self.accuracy:
                plan = PointwisePlan.of(
                    potential, found.sites, self.accuracy, Potential.of(self.program, near)
                )
                if plan.image(task).transport.error <= 2.5 * pilot.image(task).transport.error:
                    return plan
        self.pilot = multipliers, PointwisePlan.of(potential, found.sites, self.accuracy)
        return self.pilot[1]

    def __call__(self, multipliers: Array) -> Trial[PointwisePlan | None]:
        key = (self.accuracy, multipliers.tobytes())
        if key not in self.trials or self.trials[key].plan is None:
            self.trials[key] = self._measure(multipliers)
        return self.trials[key]

    def _measure(self, multipliers: Array) -> Trial[PointwisePlan | None]:
        program, task, potential = self.program, self.program.task, Potential.of(self.program, multipliers)
        form = potential.landscape(task).gradual.quadratic
        falls = form and task.box.is_open and not is_convex(form) and not program.objective.field.parts
        if falls or not (found := self._search(multipliers, potential)).is_bounded:
            self.escapes += 1  # the dual is -inf here, so it falls steeply on the way
            way = multipliers - self.last_bounded
            residuals = -1e6 * way / (np.abs(way).max(initial=0) or 1)
            return Trial(None, multipliers, residuals, 1e-30, self.escapes > _MOST_ESCAPES)
        self.last_bounded = multipliers
        plan = self._plan(multipliers, potential, found)
        image = plan.image(task)
        if image.least.value == np.inf:
            raise Diverged(multipliers)
        means = image.means([row.field for row in program.rows])
        residuals = np.array(
            [mean.value + row.constant.value for mean, row in zip(means, program.rows, strict=True)]
        )
        residuals = np.nan_to_num(residuals, nan=1e100, posinf=1e100, neginf=-1e100)
        errors, rounding = (
            np.nan_to_num([mean.error for mean in means], posinf=0),
            row_tolerances(program, TOLERANCE),
        )
        # A miss is charged at several times its price. Far below the error, single nodes make it jump.
        worth = 0.3 * self.accuracy * image.transport.value / (np.abs(multipliers).sum() + 1e-300)
        tolerances = np.minimum(0.8 * errors, np.maximum(worth, 0.01 * errors)) + np.minimum(
            rounding / 3, worth
        )
        if self.accuracy == _ROUGH:
            tolerances = np.minimum(worth, _ROUGH * program.scales) + errors / 6 + rounding
        else:  # a limit is aimed at from its own side, and well inside it if the cubature can hardly tell
            room = worth / 2 * (multipliers > 0) + 1.5 * errors * (
                5 * errors / np.minimum(3e-3, 0.01 * program.scales) - 3.5
            ).clip(0, 1)
            residuals = residuals + np.minimum(room, program.scales / 2) * program.may_have_room
            tolerances += worth / 2 * (multipliers > 0) * program.may_have_room
        # Room to spare under a multiplier is waste, however small that multiplier is.
        is_waste = program.may_have_room & (multipliers > 0) & (residuals < -tolerances)
        return Trial(plan, multipliers, residuals, np.where(is_waste, 0, tolerances) + 1e-5 * rounding)

    def off_the_walls(self, at: Trial[PointwisePlan | None]) -> Trial[PointwisePlan | None]:
        """The least price clears mass off a wall, and that fall says nothing of the slope beyond it."""
        is_gradual = np.array([not row.field.is_step for row in self.program.rows])
        if at.multipliers.any() or not (is_broken := is_gradual & (at.residuals > 0)).any():
            return at
        priced = self(_FIRST_PRICE * is_broken)
        return priced if priced.plan and (priced.residuals < at.residuals / 2)[is_broken].any() else at

    def curvature(self, at: Trial[PointwisePlan | None]) -> Array | None:
        """By differences that are wide enough to step over the noise of the cubature."""
        sizes = np.abs(at.multipliers)
        # From zero, a small price on a region moves only a strip too thin to measure.
        first = [0.3 if row.field.is_step else _FIRST_PRICE for row in self.program.rows]
        is_first, columns = sizes.max() in (0, _FIRST_PRICE), []
        for nudge in np.diag(first if is_first else 0.05 * sizes + 0.003 * sizes.max()):
            for share in (1, -1, 0.01, -0.01):
                if (trial := self(at.multipliers + share * nudge)).plan:
                    columns.append((at.residuals - trial.residuals) / (share * nudge.sum()))
                    break
            else:
                return None
        matrix = np.reshape(columns, (len(sizes), len(sizes)))
        return (matrix + matrix.T) / 2


def _refuse_beyond_limits(program: Program, settings: Settings) -> None:
    if any(field.has_opaque_region for field in program.fields):
        raise InputError(
            "probability.region: on two or three axes, the edge of a region that is a Python function cannot "
            'be located. Write it as a formula, such as "x^2 + y^2 < 1 and x > 0".'
        )
    if (settings.grid or 0) ** program.task.dim > MOST_NODES:
        raise InputError(
            f"grid: {settings.grid} points per axis need more than {MEMORY_LIMIT / 1e9:g} GB of memory. "
            f"The limit for this task is {int(MOST_NODES ** (1 / program.task.dim))}."
        )


def answers(program: Program, settings: Settings) -> Iterator[Answer]:
    _refuse_beyond_limits(program, settings)
    measure, start = _Measurer(program, settings.rtol), first_guess(program, settings.start)
    if (trial := measure(start)).plan is None:
        trial = measure(first_guess(program))
    if trial.badness(program) > 1:
        trial = measure.off_the_walls(trial)
        curvature = measure.curvature(trial)
        trial, _ = repair(program, trial.multipliers, measure, 100 + 20 * len(start), curvature=curvature)
    if trial.plan is None or (measure.escapes > 20 and trial.badness(program) > 3):
        raise Escaped
    curvature = measure.curvature(trial) if trial.multipliers.any() else None
    measure.grid = settings.grid or 0

    for share in _ACCURACIES:
        measure.accuracy, measure.searched = min(share * settings.rtol, _ROUGH / 2), None
        trial, curvature = repair(
            program, trial.multipliers, measure, 8 + 3 * len(start), curvature=curvature
        )
        if trial.plan is None:
            raise Escaped
        multipliers, image = trial.multipliers, trial.plan.image(program.task)
        dual = PointwiseDual(multipliers, np.array(measure.accuracy), np.array(measure.grid))
        level = f"{len(image.cubature.masses)} cells"
        yield Answer(trial.plan, dual, program.by_condition(multipliers), level, multipliers)
        if image.cubature.means[2].value > settings.rtol * image.transport.value:
            return  # the width is that of minima which cannot be polished
