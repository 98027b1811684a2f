"""The errors that an optimum inherits from its data: from samples, and from a table's column of errors."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from kantoropt.canonical.translate import translate
from kantoropt.engines.base import Settings
from kantoropt.errors import IllPosed, Infeasible, InputError
from kantoropt.model.bootstrap import block_length, correlation_time, perturbed, resampled, samples_in
from kantoropt.model.problem import Problem
from kantoropt.report.progress import ProgressLine
from kantoropt.report.summary import in_user_units
from kantoropt.search.record import Record
from kantoropt.search.stages import find
from kantoropt.search.stopping import Deadline, TimeUp

_RESAMPLES = {1: 16, 2: 10}
_FEWEST = 6


def sampling_figures(problem: Problem, rtol: float, deadline: Deadline) -> dict[str, Any]:
    return errors_from_data(problem, lambda copy: _rough_optimum(copy, rtol), deadline)


def errors_from_data(
    problem: Problem, optimum: Callable[[Problem], list[float]], deadline: Deadline
) -> dict[str, Any]:
    """Entries for the summary: the standard errors, and whether a trace is too short to give its own."""
    space, figures = problem._space, dict[str, Any]()
    count = _RESAMPLES.get(space.dim, 8)
    for key, copies in (("sampling_error", resampled), ("table_error", perturbed)):
        optima: list[float] = []
        try:
            with ProgressLine() as line, deadline.alarm():
                for index, copy in enumerate(copies(problem, count, 0)):
                    deadline.check()
                    line(f"{key.replace('_', ' ')}: copy {index + 1} of {count}")
                    optima += optimum(copy)
        except (TimeUp, KeyboardInterrupt):
            break
        finally:
            if len(optima) >= _FEWEST:
                figures[key] = float(np.std(optima, ddof=1))
    if "sampling_error" in figures:
        traces = samples_in(problem)
        figures["trace_is_short"] = any(correlation_time(t, space) > block_length(t, space) for t in traces)
    return figures


def _rough_optimum(problem: Problem, rtol: float) -> list[float]:
    """The lower bound, which converges faster than the upper. Nothing if this copy has no optimum."""
    with contextlib.suppress(Infeasible, IllPosed, InputError):
        task = translate(problem)
        record = Record(task, max(rtol, 1e-3 if task.dim == 1 else 3e-2))
        find(record, Settings(record.rtol))
        if np.isfinite(record.bracket.upper):
            return [in_user_units(task, record.bracket)[0]]
    return []
