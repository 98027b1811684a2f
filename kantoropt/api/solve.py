"""`solve`: from a problem to a solution."""

import warnings
from typing import Any

import numpy as np

from kantoropt.api.options import Options
from kantoropt.api.sampling import sampling_figures
from kantoropt.api.solution import Solution
from kantoropt.bounds.bracket import Bracket, Evidence
from kantoropt.bounds.upper import evaluate_plan
from kantoropt.canonical.diagnosis import refuse_plain_clashes
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.task import Custom, Task
from kantoropt.canonical.translate import translate
from kantoropt.engines.base import Settings
from kantoropt.errors import InaccurateWarning
from kantoropt.files.result_file import Stored
from kantoropt.model.problem import Problem
from kantoropt.report.progress import ProgressLine
from kantoropt.report.summary import achieved, add_what_the_map_achieves, in_user_units, summarise
from kantoropt.report.terminal import interval
from kantoropt.search.record import Record
from kantoropt.search.stages import find
from kantoropt.search.stopping import Deadline, TimeUp


def solve(
    problem: Problem,
    rtol: float | None = None,
    method: str = "auto",
    grid: int | None = None,
    *,
    time_limit: float | None = None,
) -> Solution:
    """Find the cheapest plan, and a bracket on the optimum of relative width `rtol`.

    The solver refines until the bracket is that narrow, or up to `grid` points per axis. After `time_limit`
    seconds, or Ctrl-C, it returns the best true bracket so far. Raises Infeasible, IllPosed or InputError.
    """
    solution, stopped = solve_quietly(problem, Options(rtol, method, grid, time_limit))
    if solution.status != "optimal":
        warnings.warn(shortfall(solution, stopped), InaccurateWarning, stacklevel=2)
    return solution


def shortfall(solution: Solution, stopped: str) -> str:
    cause = stopped or "the engine reached its finest level"
    if solution.upper == np.inf:
        return (
            f"No plan that meets the task was found before {cause}, so only the lower bound holds. "
            "The task may be infeasible, or lie on the very edge of what is possible."
        )
    bracket = interval(solution.lower, solution.upper)
    return f"The bracket {bracket} is true, but wider than rtol {solution._stored.rtol:g}: {cause}."


def solve_quietly(problem: Problem, options: Options, bootstrap: bool = True) -> tuple[Solution, str]:
    """The solution, and what stopped the search early, if anything did."""
    settings, method = options.check(problem), options.method
    deadline = Deadline(options.time_limit)
    with np.errstate(all="ignore"):
        task = translate(problem)
        refuse_plain_clashes(task)
        if method != "auto" or any(isinstance(condition, Custom) for condition in task.conditions):
            return _on_a_grid(problem, task, settings, method, deadline)
        record, stopped = _search(task, settings, deadline)
        solution = _from_record(
            problem,
            record,
            sampling_figures(problem, settings.rtol, deadline) if bootstrap and not stopped else {},
        )
    return solution, stopped or ("the engine reached the given grid" if settings.grid else "")


def _from_record(problem: Problem, record: Record, more: dict[str, Any]) -> Solution:
    task, best = record.task, record.best
    scope = "gaussian" if task.gaussian_family else "continuous"
    summary = summarise(problem, task, record.bracket, best.evaluation, best.multipliers, scope, record.rtol)
    add_what_the_map_achieves(summary, task, best.plan)
    return Solution(
        Stored(problem, (task.frame.centre, task.frame.basis), record.evidence, record.rtol, summary | more),
        task,
    )


def _search(task: Task, settings: Settings, deadline: Deadline) -> tuple[Record, str]:
    with ProgressLine() as line:

        def progress(level: str, bracket: Bracket) -> None:
            lower, _, upper = in_user_units(task, bracket)
            line(f"{level}: {interval(lower, upper)}")
            deadline.check()

        record = Record(task, settings.rtol, progress)
        try:
            with deadline.alarm():
                find(record, settings)
        except TimeUp:
            return record, "the time limit was reached"
        except KeyboardInterrupt:
            return record, "the solve was interrupted"
    return record, ""


def _on_a_grid(
    problem: Problem, task: Task, settings: Settings, method: str, deadline: Deadline
) -> tuple[Solution, str]:
    from kantoropt.engines import coupling

    try:
        with deadline.alarm():
            *_, answer = coupling.answers(
                relax(task, Choice()), settings, plan="sinkhorn" if "sinkhorn" in method else "exact"
            )
    except TimeUp:  # a grid has no bracket until it is solved
        return _from_record(problem, Record(task, settings.rtol), {}), "the time limit was reached"
    assert answer.plan is not None
    bracket = Bracket(answer.extra._lower, answer.extra._value, answer.extra._upper)
    by_map = evaluate_plan(task, answer.plan, answer.multipliers)
    summary = summarise(problem, task, bracket, by_map, answer.multipliers, "grid", settings.rtol)
    for entry, condition, residual in zip(
        summary["constraints"], task.conditions, answer.extra._residuals, strict=True
    ):
        entry["achieved_on_grid"] = achieved(condition, residual)
    evidence = Evidence(answer.plan, answer.multipliers, ())
    stored = Stored(problem, (task.frame.centre, task.frame.basis), evidence, settings.rtol, summary)
    return Solution(stored, task, answer.extra), "the grid's solver stopped short"
