"""From a problem with knobs to its best schedule."""

import time
from collections.abc import Iterable, Iterator

import numpy as np

from kantoropt.api.options import Options
from kantoropt.api.potential.solution import PotentialSolution
from kantoropt.api.potential.solve import INTERRUPTED, TIME_UP
from kantoropt.canonical.task import Condition, Information, Linear, Task
from kantoropt.canonical.translate import translate
from kantoropt.errors import IllPosed, Infeasible, InputError
from kantoropt.knobs import guesses
from kantoropt.knobs.conditions import meets_the_task
from kantoropt.knobs.control import KEY, under_full_control
from kantoropt.knobs.dynamics import row_counts
from kantoropt.knobs.gaussian_rows import needs_the_shape
from kantoropt.knobs.measure import Grid, Measurement, refuse_what_has_no_gradient
from kantoropt.knobs.potential import KnobPotential, Unresolved
from kantoropt.knobs.schedule import Schedule
from kantoropt.knobs.search import FIRST_SEGMENTS, Candidate, Search, measure_closely
from kantoropt.knobs.summary import Outcome, measure_rival
from kantoropt.model.problem import Problem
from kantoropt.report.progress import ProgressLine
from kantoropt.report.terminal import number
from kantoropt.search.stopping import Deadline, TimeUp

_ROUGH_BOUND = 0.02
_KEYS = {
    "cost.final_potential": f"{KEY}, at the knobs' end,",
    "cost.initial_potential": f"{KEY}, at the knobs' start,",
}


def checked_potential(problem: Problem) -> KnobPotential:
    """Refusals speak of the control, and not of the cost that stands in for it."""
    try:
        potential = KnobPotential(problem, translate(problem))
    except InputError as error:
        message = str(error)
        held = problem._initial._functions() == problem._cost._functions()[1:]
        for key, words in {
            **_KEYS,
            "initial": _KEYS["cost.initial_potential"] if held else "initial",
        }.items():
            if message.startswith(f"{key} "):
                raise InputError(words + message.removeprefix(key)) from None
        raise
    refuse_what_has_no_gradient(potential)
    return potential


def _full_control(
    problem: Problem, task: Task, rtol: float, deadline: Deadline
) -> tuple[PotentialSolution, str]:
    """Where fine ripples would meet a condition for free, the bound is that of the task without it."""

    def solved(*left_out: int) -> tuple[PotentialSolution, str]:
        seconds = deadline.end and max(deadline.end - time.monotonic(), 1e-3)
        full, stopped = PotentialSolution._solve(
            under_full_control(problem, left_out), Options(rtol, time_limit=seconds), False
        )
        return full, stopped if stopped in (TIME_UP, INTERRUPTED) else ""

    try:
        return solved()
    except Infeasible as refusal:
        raise Infeasible(f"{refusal} Not even full control could meet this task.") from None
    except IllPosed:
        return solved(*(k for k, condition in enumerate(task.conditions) if _is_not_convex(condition)))


def _is_not_convex(condition: Condition) -> bool:
    if isinstance(condition, Linear):
        kappa = condition.functionals[0].kappa
        return bool(kappa) and condition.sense != ("at_most" if kappa > 0 else "at_least")
    return isinstance(condition, Information)


def solve_knobs(
    problem: Problem, options: Options, deadline: Deadline
) -> tuple[Outcome, PotentialSolution, str]:
    """The outcome, the solution under full control, and what stopped the search early, if anything did."""
    rtol = options.check(problem).rtol
    potential = checked_potential(problem)
    task, kT = potential.task, problem._kT
    # The engines for several axes are slow, and a gap that knobs cannot close needs no close bound.
    is_dear = task.dim > 1 and any(map(needs_the_shape, task.conditions))
    closer = max(rtol / (100 if task.dim == 1 else 4), 1e-12)
    full, stopped = _full_control(problem, task, max(closer, _ROUGH_BOUND * is_dear), deadline)
    grid = Grid.first(potential)
    geodesic = guesses.geodesic(grid)
    rivals = {"ramp": potential.limits.ramp(), "geodesic": geodesic}
    measured = {name: measure_rival(grid, rival, rtol) for name, rival in rivals.items()}
    ramp = measured["ramp"]
    is_done = ramp and meets_the_task(ramp) and ramp.work - full.lower / kT < rtol / 3 * ramp.scale
    with ProgressLine() as line:

        def on_step() -> None:
            deadline.check()
            line(f"best work so far: {number(search.best and kT * search.best.found.work)}")

        search = Search(grid, full.lower / kT, rtol, on_step)
        try:
            if not stopped and not is_done:
                search.run(_starts(potential, geodesic, full))
        except TimeUp:
            stopped = TIME_UP
        except KeyboardInterrupt:
            stopped = INTERRUPTED
    best = _best_of(search, measured.values(), grid, rtol)
    allowed = kT * best.found.scale * np.array([rtol, closer])
    if (
        is_dear
        and not stopped
        and kT * best.found.work - full.upper < allowed[0]
        and full.upper - full.lower > allowed[1]
    ):
        full, stopped = _full_control(problem, task, closer, deadline)
    return Outcome(*best, measured, bool(stopped)), full, stopped


def _starts(
    potential: KnobPotential, geodesic: Schedule | None, full: PotentialSolution
) -> Iterator[Schedule | None]:
    limits, task = potential.limits, potential.task
    if (limits.start != limits.end).any():
        yield geodesic
    if full.upper < np.inf and (task.dim == 1 or task.source.is_gaussian):
        yield guesses.mimicry(potential, full.protocol._drive, FIRST_SEGMENTS)
    yield limits.ramp()


def _best_of(search: Search, rivals: Iterable[Measurement | None], grid: Grid, rtol: float) -> Candidate:
    """A search that was cut short, or had few nodes, may lose to the ramp or the geodesic."""
    no_prices = np.zeros(sum(row_counts(grid.potential.task)))
    try:
        best = search.finish() or Candidate(
            measure_closely(grid, grid.potential.limits.ramp(), rtol), no_prices
        )
        for rival in filter(meets_the_task, filter(None, rivals)):
            if rival.work + rival.errors[0] / 2 < best.found.work or not meets_the_task(best.found):
                other = Candidate(measure_closely(grid, rival.schedule, rtol), no_prices)
                best = min(best, other, key=lambda each: (not meets_the_task(each.found), each.found.work))
    except Unresolved as error:
        raise InputError(f"{KEY}: no schedule could be followed, because {error}. Set ranges.") from None
    return best
