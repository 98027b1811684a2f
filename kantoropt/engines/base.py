"""What every engine is given, and what it gives back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from kantoropt.bounds.evidence import Dual, Plan
from kantoropt.canonical.program import Program
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array

MEMORY_LIMIT = 2e9  # bytes
_MOST_POINTS = {1: 10**6, 2: 4096, 3: 256}


@dataclass(frozen=True)
class Settings:
    rtol: float
    grid: int | None = None  # points per axis of the last level; None lets the engine go on refining
    start: Array | None = None  # multipliers of the rows, from a similar program


def check_grid(settings: Settings, dim: int) -> None:
    """The limit that no engine passes. Some have a lower one."""
    most = _MOST_POINTS.get(dim)
    if settings.grid is not None and most is not None and settings.grid > most:
        raise InputError(
            f"grid: {settings.grid} points per axis need more than {MEMORY_LIMIT / 1e9:g} GB of memory. "
            f"The limit in {dim} dimension(s) is {most}."
        )


@dataclass(frozen=True)
class Answer:
    """One level of an engine's work. The caller has the bounds judge it, and stops when it is enough."""

    plan: Plan | None
    dual: Dual | None
    multipliers: list[Array]  # for each of the task's conditions; inf where no finite one exists
    level: str  # for progress, such as "128 x 128"
    row_multipliers: Array | None = None
    extra: Any = None  # what the engine offers to users
    is_trial: bool = False  # a try beside the levels, whose failure is no sign that they have stalled


class Diverged(Exception):
    """The multipliers ran away along a ray, which the caller tests for infeasibility."""

    def __init__(self, multipliers: Array) -> None:
        super().__init__()
        self.multipliers = multipliers


class Rippled(Exception):
    """The total entropy weight fell to zero with a limit on entropy still unmet."""


class Escaped(Exception):
    """However wide the box, a vanishing mass goes to its edge."""


# An engine checks `grid` against MEMORY_LIMIT before it allocates, and yields from coarse to fine.
Engine = Callable[[Program, Settings], Iterator[Answer]]
