"""The search for the cheapest transport plan, within its time limit."""

from typing import Any, NamedTuple

import numpy as np

from kantoropt.api.options import Options
from kantoropt.api.sampling import sampling_figures
from kantoropt.bounds.bracket import Bracket, Evidence
from kantoropt.bounds.upper import evaluate_plan
from kantoropt.canonical.diagnosis import refuse_plain_clashes
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.task import Custom, Task
from kantoropt.canonical.translate import translate
from kantoropt.engines.base import Settings
from kantoropt.files.result_file import Stored
from kantoropt.model.problem import Problem
from kantoropt.report.progress import ProgressLine
from kantoropt.report.summary import achieved, add_what_the_map_achieves, in_user_units, summarise
from kantoropt.report.terminal import interval
from kantoropt.search.record import Record
from kantoropt.search.stages import find
from kantoropt.search.stopping import Deadline, TimeUp

TIME_UP, INTERRUPTED = "the time limit was reached", "the solve was interrupted"


class Found(NamedTuple):
    stored: Stored
    task: Task
    coupling: Any
    stopped: str  # what ended the search early, if anything did


def solve_potential(problem: Problem, options: Options, bootstrap: bool) -> Found:
    settings, method = options.check(problem), options.method
    deadline = Deadline(options.time_limit)
    with np.errstate(all="ignore"):
        task = translate(problem)
        refuse_plain_clashes(task)
        if method != "auto" or any(isinstance(condition, Custom) for condition in task.conditions):
            return _on_a_grid(problem, task, settings, method, deadline)
        record, stopped = _search(task, settings, deadline)
        stored = _from_record(
            problem,
            record,
            sampling_figures(problem, settings.rtol, deadline) if bootstrap and not stopped else {},
        )
    return Found(
        stored,
        task,
        None,
        stopped or ("the engine reached the given grid" if settings.grid else record.ending),
    )


def _from_record(problem: Problem, record: Record, more: dict[str, Any]) -> Stored:
    task, best = record.task, record.best
    scope = "gaussian" if task.gaussian_family else "continuous"
    summary = summarise(problem, task, record.bracket, best.evaluation, best.multipliers, scope, record.rtol)
    add_what_the_map_achieves(summary, task, best.plan)
    return Stored(
        problem, (task.frame.centre, task.frame.basis), record.evidence, record.rtol, summary | more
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
            return record, TIME_UP
        except KeyboardInterrupt:
            return record, INTERRUPTED
    return record, ""


def _on_a_grid(problem: Problem, task: Task, settings: Settings, method: str, deadline: Deadline) -> Found:
    from kantoropt.engines import coupling

    try:
        with deadline.alarm():
            *_, answer = coupling.answers(
                relax(task, Choice()), settings, plan="sinkhorn" if "sinkhorn" in method else "exact"
            )
    except TimeUp:  # a grid has no bracket until it is solved
        stored = _from_record(problem, Record(task, settings.rtol), {})
        return Found(stored, task, None, TIME_UP)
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
    return Found(stored, task, answer.extra, "the grid's solver stopped short")
