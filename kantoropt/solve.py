"""`solve`: from a problem to a solution."""

import numbers
import warnings
from typing import Any

import numpy as np

from kantoropt.bounds.proof import Bracket, Proof
from kantoropt.bounds.upper import appraise
from kantoropt.canonical.diagnosis import refuse_plain_clashes
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.task import Custom, Task
from kantoropt.canonical.translate import translate
from kantoropt.engines.base import Settings, check_grid
from kantoropt.errors import InaccurateWarning, InputError, suggestion
from kantoropt.files.result_file import Stored
from kantoropt.model import checks
from kantoropt.model.problem import Problem
from kantoropt.report.progress import ProgressLine
from kantoropt.report.summary import achieved, in_user_units, summarise
from kantoropt.report.terminal import interval
from kantoropt.sampling import sampling_figures
from kantoropt.search.record import Record
from kantoropt.search.stages import find
from kantoropt.search.stopping import Deadline, TimeUp
from kantoropt.solution import Solution

METHODS = ("auto", "coupling", "coupling-sinkhorn")


def solve(
    problem: Problem,
    rtol: float | None = None,
    method: str = "auto",
    grid: int | None = None,
    *,
    time_limit: float | None = None,
) -> Solution:
    """Find the cheapest plan, and a bracket on the optimum of relative width `rtol`.

    `grid` fixes the number of points per axis; without it the solver refines by itself. After `time_limit`
    seconds, or Ctrl-C, it returns the best true bracket so far. Raises Infeasible, IllPosed or InputError.
    """
    solution, stopped = solve_quietly(problem, rtol, method, grid, time_limit)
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


def tolerance_for(problem: Any, rtol: float | None) -> float:
    if not isinstance(problem, Problem):
        raise InputError(f"A Problem is needed, not {problem!r:.60}. Read a file with ko.load(path).")
    if rtol is None:
        return 1e-5 if problem._space.dim == 1 else 1e-3
    if not 1e-12 <= checks.positive(rtol, "rtol") < 1:
        raise InputError(f"rtol must be at least 1e-12 and below 1, not {rtol}.")
    return float(rtol)


def solve_quietly(
    problem: Problem, rtol: float | None, method: str, grid: int | None, time_limit: float | None
) -> tuple[Solution, str]:
    """The solution, and what stopped the search early, if anything did."""
    rtol = tolerance_for(problem, rtol)
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method: there is no {method!r:.60}. {suggestion(method, METHODS)}")
    if grid is not None and (not isinstance(grid, numbers.Integral) or grid < 8):
        raise InputError(f"grid must be a whole number of points per axis, at least 8, not {grid!r:.60}.")
    settings = Settings(rtol, None if grid is None else int(grid))
    check_grid(settings, problem._space.dim)
    deadline = Deadline(None if time_limit is None else float(checks.positive(time_limit, "time_limit")))
    with np.errstate(all="ignore"):
        task = translate(problem)
        refuse_plain_clashes(task)
        if method != "auto" or any(isinstance(condition, Custom) for condition in task.conditions):
            return _on_a_grid(problem, task, settings, method, deadline)
        record, stopped = _search(task, settings, deadline)
        solution = _from_record(problem, record, {} if stopped else sampling_figures(problem, rtol, deadline))
    return solution, stopped or ("the engine reached the given grid" if grid else "")


def _from_record(problem: Problem, record: Record, more: dict[str, Any]) -> Solution:
    task, best = record.task, record.best
    scope = "gaussian" if task.gaussian_family else "continuous"
    summary = summarise(problem, task, record.bracket, best.appraisal, best.multipliers, scope, record.rtol)
    return Solution(
        Stored(problem, (task.frame.centre, task.frame.basis), record.proof, record.rtol, summary | more),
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
    by_map = appraise(task, answer.plan, answer.multipliers)
    summary = summarise(problem, task, bracket, by_map, answer.multipliers, "grid", settings.rtol)
    for entry, condition, residual in zip(
        summary["constraints"], task.conditions, answer.extra._residuals, strict=True
    ):
        entry["achieved_on_grid"] = achieved(condition, residual)
    proof = Proof(answer.plan, answer.multipliers, ())
    stored = Stored(problem, (task.frame.centre, task.frame.basis), proof, settings.rtol, summary)
    return Solution(stored, task, answer.extra), "the grid's solver stopped short"
