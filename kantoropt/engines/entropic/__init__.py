"""The multiscale engine for entropy terms and fixed targets in two and three dimensions."""

from collections.abc import Iterator

import numpy as np

from kantoropt.canonical.program import Program
from kantoropt.engines.base import MEMORY_LIMIT, Answer, Settings
from kantoropt.engines.entropic.course import Course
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
    course = Course(program, settings, last)
    while not course.finished:
        yield course.advance()
        yield from course.polish()


def _last_count(dim: int, grid: int | None) -> int:
    most = int((MEMORY_LIMIT / _BYTES_PER_CELL[dim]) ** (1 / dim))
    if grid is not None and not _COARSEST <= grid <= most:
        raise InputError(
            f"grid: for this task on {dim} axes it must be from {_COARSEST} to {most}, which is all that "
            f"fits in {MEMORY_LIMIT / 1e9:g} GB of memory. Leave it out to let the solver choose."
        )
    return grid or _FINEST[dim]
