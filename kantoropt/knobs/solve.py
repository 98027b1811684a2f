"""From a problem with knobs to its best schedule."""

from collections.abc import Iterator

import numpy as np

from kantoropt.api.options import Options
from kantoropt.api.potential.solution import PotentialSolution
from kantoropt.canonical.translate import translate
from kantoropt.errors import Infeasible, InputError
from kantoropt.knobs import guesses
from kantoropt.knobs.conditions import meets_the_task
from kantoropt.knobs.control import KEY, under_full_control
from kantoropt.knobs.dynamics import row_counts
from kantoropt.knobs.measure import Grid, refuse_what_has_no_gradient
from kantoropt.knobs.potential import KnobPotential, Unresolved
from kantoropt.knobs.schedule import Schedule
from kantoropt.knobs.search import FIRST_SEGMENTS, Candidate, Search, measure_closely
from kantoropt.knobs.summary import Outcome, measure_rival
from kantoropt.model.problem import Problem
from kantoropt.report.progress import ProgressLine
from kantoropt.report.terminal import number
from kantoropt.search.stopping import Deadline, TimeUp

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


def solve_knobs(
    problem: Problem, options: Options, deadline: Deadline
) -> tuple[Outcome, PotentialSolution, str]:
    """The outcome, the solution under full control, and what stopped the search early, if anything did."""
    rtol = options.check(problem).rtol
    potential = checked_potential(problem)
    closer = max(rtol / (100 if problem._space.dim == 1 else 4), 1e-12)
    try:
        full, stopped = PotentialSolution._solve(
            under_full_control(problem), options._replace(rtol=closer), False
        )
    except Infeasible as refusal:
        raise Infeasible(f"{refusal} Not even full control could meet this task.") from None
    grid, ramp = Grid.first(potential), potential.limits.ramp()
    geodesic = guesses.geodesic(grid)

    def starts() -> Iterator[Schedule | None]:
        stays = not np.ptp(ramp.values, axis=0).any()
        yield from () if stays else (geodesic,)
        if full.upper < np.inf and (potential.task.dim == 1 or potential.task.source.is_gaussian):
            yield guesses.mimicry(potential, full.protocol._drive, FIRST_SEGMENTS)
        yield ramp

    with ProgressLine() as line:

        def on_step() -> None:
            deadline.check()
            line(f"best work so far: {number(search.best and problem._kT * search.best.found.work)}")

        search = Search(grid, full.lower / problem._kT, rtol, on_step)
        try:
            if not stopped:
                search.run(starts())
        except TimeUp:
            stopped = "the time limit was reached"
        except KeyboardInterrupt:
            stopped = "the solve was interrupted"
    rivals = {"ramp": measure_rival(grid, ramp, rtol), "geodesic": measure_rival(grid, geodesic, rtol)}
    try:
        no_prices = np.zeros(sum(row_counts(potential.task)))
        best = search.finish() or Candidate(measure_closely(grid, ramp, rtol), no_prices)
        for rival in rivals.values():
            if (
                rival
                and meets_the_task(rival)
                and (rival.work < best.found.work or not meets_the_task(best.found))
            ):
                other = Candidate(measure_closely(grid, rival.schedule, rtol), no_prices)
                best = min(best, other, key=lambda each: (not meets_the_task(each.found), each.found.work))
    except Unresolved as error:
        raise InputError(
            f"{KEY}: no schedule could be followed, because {error}. Give the knobs ranges."
        ) from None
    return Outcome(*best, rivals, bool(stopped)), full, stopped
