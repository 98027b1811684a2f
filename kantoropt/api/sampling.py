"""The sampling error of an optimum whose problem holds samples, by a block bootstrap."""

import contextlib
from typing import Any

import numpy as np

from kantoropt.canonical.translate import translate
from kantoropt.engines.base import Settings
from kantoropt.errors import IllPosed, Infeasible, InputError
from kantoropt.model.bootstrap import block_length, correlation_time, resampled, samples_in
from kantoropt.model.problem import Problem
from kantoropt.report.progress import ProgressLine
from kantoropt.report.summary import in_user_units
from kantoropt.search.record import Record
from kantoropt.search.stages import find
from kantoropt.search.stopping import Deadline, TimeUp

_RESAMPLES = {1: 16, 2: 10}
_FEWEST = 6


def sampling_figures(problem: Problem, rtol: float, deadline: Deadline) -> dict[str, Any]:
    """Entries for the summary: the standard error, and whether a trace is too short to give it fully."""
    space = problem._space
    copies = resampled(problem, _RESAMPLES.get(space.dim, 8), seed=0)
    values = []
    with ProgressLine() as line, contextlib.suppress(TimeUp, KeyboardInterrupt), deadline.alarm():
        for index, copy in enumerate(copies):
            deadline.check()
            line(f"sampling error: resample {index + 1} of {len(copies)}")
            with contextlib.suppress(Infeasible, IllPosed, InputError):
                task = translate(copy)
                record = Record(task, max(rtol, 1e-3 if task.dim == 1 else 3e-2))
                find(record, Settings(record.rtol))
                if np.isfinite(record.bracket.upper):
                    values.append(in_user_units(task, record.bracket)[0])  # the lower bound converges faster
    if len(values) < _FEWEST:
        return {}
    short = any(correlation_time(part, space) > block_length(part, space) for part in samples_in(problem))
    return {"sampling_error": float(np.std(values, ddof=1)), "trace_is_short": bool(short)}
