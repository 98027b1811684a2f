"""The multiscale engine for entropy terms and fixed targets in two and three dimensions."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from kantoropt.canonical.program import Program
from kantoropt.engines.base import MEMORY_LIMIT, Answer, Diverged, Escaped, Rippled, Settings
from kantoropt.engines.entropic.boxes import deepest_well
from kantoropt.engines.entropic.schedule import LevelSchedule
from kantoropt.errors import InputError

_BYTES_PER_CELL = {2: 1800, 3: 3000}
_FINEST = {2: 900, 3: 72}
_COARSEST = 8


def answers(program: Program, settings: Settings) -> Iterator[Answer]:
    """Yield a plan and a dual at each level, from coarse to fine."""
    last = _last_count(program.task.dim, settings.grid)
    levels = _levels(program, settings, last)
    while True:
        with np.errstate(all="ignore"):
            answer = next(levels, None)
        if answer is None:
            return
        yield answer


def _levels(program: Program, settings: Settings, last: int) -> Iterator[Answer]:
    schedule = LevelSchedule(program, settings, last)
    while not schedule.finished:
        answer = schedule.advance()
        if settings.grid is None and schedule.is_blind():  # the well comes first, or the search seems stalled
            start = replace(settings, start=schedule.blurred.multipliers)
            yield from _into_the_well(program, start, schedule)
            yield answer
            return
        yield answer
        yield from schedule.polish()


def _into_the_well(program: Program, settings: Settings, whole: LevelSchedule) -> Iterator[Answer]:
    """No even grid holds both a thin well and its surroundings. But all the mass may go into the well."""
    with suppress(Diverged, Escaped, InputError, Rippled):
        if (well := deepest_well(whole.blurred.state, whole.blurred.multipliers)) is not None:
            schedule = LevelSchedule(program, settings, whole.last, well)
            yield schedule.advance()
            yield from itertools.islice(schedule.polish(), 1)


def _last_count(dim: int, grid: int | None) -> int:
    most = int((MEMORY_LIMIT / _BYTES_PER_CELL[dim]) ** (1 / dim))
    if grid is not None and not _COARSEST <= grid <= most:
        raise InputError(
            f"grid: for this task on {dim} axes it must be from {_COARSEST} to {most}, which is all that "
            f"fits in {MEMORY_LIMIT / 1e9:g} GB of memory. Leave it out to let the solver choose."
        )
    return grid or _FINEST[dim]
