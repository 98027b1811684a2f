"""The multiscale engine for entropy terms and fixed targets in two and three dimensions."""

from collections.abc import Iterator

import numpy as np

from kantoropt.canonical.program import Program
from kantoropt.engines.base import MEMORY_LIMIT, Answer, Settings
from kantoropt.engines.entropic.repair import Candidate, cell_plans_of, dual_of, maps_of, repaired
from kantoropt.engines.entropic.tracker import Tracker
from kantoropt.engines.multipliers import first_guess, misses
from kantoropt.errors import InputError

_BYTES_PER_CELL = {2: 1600, 3: 2600}
_SCOUT = {2: 32, 3: 16}
_FINEST = {2: 768, 3: 64}
_COARSEST = 8


def answers(program: Program, settings: Settings) -> Iterator[Answer]:
    """Yield a plan and a dual at each level, from coarse to fine."""
    task = program.task
    last = _last_count(task.dim, settings.grid)
    start = np.zeros(len(program.rows)) if task.target else first_guess(program, settings.start)
    with np.errstate(all="ignore"):
        tracker = Tracker(program, start, min(_SCOUT[task.dim], last), even=settings.grid is not None)
        _meet(tracker, 1e-3 * settings.rtol, scouting=True)
        kappa = 0.0 if task.target else program.lagrangian(tracker.multipliers).kappa
        tail = 1e-4 * settings.rtol * min(tracker.state.cost, 10) / (1 + kappa / 10)
        tracker.refine(tracker.count, float(np.clip(tail, 1e-11, 1e-6)))
    judge, count = _Judge(), min(round(1.5 * tracker.count), last)
    while True:
        allowance = settings.rtol * tracker.state.cost
        with np.errstate(all="ignore"):
            tracker.tolerance = float(np.clip(1e-3 * allowance, 1e-8, 1e-5)) if task.target else 1e-5
            tracker.refine(count)
            _meet(tracker, 1e-2 * allowance, scouting=False)
            answer, gap = judge(tracker, settings.rtol * tracker.state.cost)
        yield answer
        if count == last:
            return
        count = _next_count(count, last, task.dim, gap / allowance if allowance else np.inf)


def _last_count(dim: int, grid: int | None) -> int:
    if dim not in _SCOUT:
        raise InputError("With more than three axes, entropy terms and fixed targets must all be Gaussian.")
    most = int((MEMORY_LIMIT / _BYTES_PER_CELL[dim]) ** (1 / dim))
    if grid is not None and not _COARSEST <= grid <= most:
        raise InputError(
            f"grid: for this task on {dim} axes it must be from {_COARSEST} to {most}, which is all that fits "
            f"in {MEMORY_LIMIT / 1e9:g} GB of memory. Leave it out to let the solver choose."
        )
    return grid or _FINEST[dim]


def _next_count(count: int, last: int, dim: int, excess: float) -> int:
    """The gap falls at least as the square of the cell, so aim a little beyond where that would do."""
    factor = np.clip(1.1 * np.sqrt(max(excess, 0.0)), 1.4, 2.0) if dim == 2 else 1.4
    return last if count * factor > 0.87 * last else round(count * factor)


def _meet(tracker: Tracker, allowance: float, scouting: bool) -> None:
    """Find multipliers that are so near that the dual loses under the allowance. Repair does the rest."""
    program = tracker.program
    if program.task.target is not None:
        return
    for _ in range(3):
        response = tracker.state.response
        assert response.curvature is not None
        least = np.abs(np.diag(response.curvature)).min(initial=1.0)
        tolerance = float(np.clip(0.3 * np.sqrt(allowance * least), 1e-8, 1e-3))
        tracker.meet(tolerance, scouting)
        if (
            misses(program, tracker.multipliers, response.residuals).max(initial=0) <= tolerance
            or not scouting
        ):
            return


class _Judge:
    """Builds the evidence for a level, and remembers whether a map is worth trying."""

    def __init__(self) -> None:
        self.map_losses = 0

    def __call__(self, tracker: Tracker, allowance: float) -> tuple[Answer, float]:
        program, state, multipliers = tracker.program, tracker.state, tracker.multipliers
        level, dual = state.level, dual_of(state, multipliers, allowance)
        # What a cell plan wastes: the blur, and the spread within cells at both ends.
        waste = level.blur * level.xs.dim / 2 + (level.xs.step**2 + level.ys.step**2).sum() / 12
        cell_plans = cell_plans_of(state, multipliers)
        if program.task.target is not None:
            state.release()
            best, gap = Candidate(cell_plans(multipliers), np.inf, multipliers), waste
        else:
            maps = [maps_of(state)] if self.map_losses < 3 else []
            curvature = state.response.curvature
            assert curvature is not None
            state.release()
            lower, best = dual.lower(program), None
            for family in maps:
                found = repaired(
                    program, family, multipliers, curvature, allowance, max(lower, 0) + 2 * waste
                )
                best = found if best is None or found.upper < best.upper else best
            if best is None or best.upper - lower > 0.7 * waste:
                rival = repaired(program, cell_plans, multipliers, curvature, allowance, np.inf)
                if best is None or rival.upper <= best.upper:
                    best, self.map_losses = rival, self.map_losses + 1
            gap = best.upper - lower
        name = " x ".join(map(str, level.ys.shape))
        return Answer(best.plan, dual, program.by_condition(best.multipliers), name, best.multipliers), gap
