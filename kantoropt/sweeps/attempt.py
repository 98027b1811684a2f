"""One point of a sweep, solved so that a refusal is a result too."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

from kantoropt.engines.base import Settings, check_grid
from kantoropt.errors import IllPosed, Infeasible, InputError, suggestion
from kantoropt.files.problem_state import problem_from_state
from kantoropt.model import checks
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array
from kantoropt.solution import Solution
from kantoropt.solve import METHODS, shortfall, solve_quietly, tolerance_for

_STATUSES = {Infeasible: "infeasible", IllPosed: "ill_posed", InputError: "bad_input"}


@dataclass(frozen=True)
class Unsolved:
    """A point of a sweep that has no solution. Its numbers are NaN, so a plot leaves a gap there.

    `status` is "infeasible", "ill_posed", "bad_input" or "failed", and `message` gives the cause.
    """

    status: str
    message: str
    value: float = math.nan
    lower: float = math.nan
    upper: float = math.nan


class Row(NamedTuple):
    """What a table needs of a result. It is far smaller to send back than a solution."""

    status: str
    message: str
    value: float
    lower: float
    upper: float


class Options(NamedTuple):
    rtol: float | None
    method: str
    grid: int | None
    time_limit: float | None

    def check(self, problem: Any) -> None:
        """Refuse, before any work, what every point would refuse."""
        rtol, method, grid = tolerance_for(problem, self.rtol), self.method, self.grid
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f"method: there is no {method!r:.60}. {suggestion(method, METHODS)}")
        if grid is not None and (not isinstance(grid, numbers.Integral) or grid < 8):
            raise InputError(f"grid must be a whole number of points per axis, at least 8, not {grid!r:.60}.")
        check_grid(Settings(rtol, grid), problem._space.dim)
        if self.time_limit is not None:
            checks.positive(self.time_limit, "time_limit")


def unsolved(error: BaseException) -> Unsolved:
    for kind, status in _STATUSES.items():
        if isinstance(error, kind):
            return Unsolved(status, str(error))
    return Unsolved("failed", f"{type(error).__name__}: {error}")


def attempt(problem: Problem, options: Options) -> Solution | Unsolved:
    try:
        return solve_quietly(problem, *options)[0]
    except Exception as error:  # one point must not cost the results of all the others
        return unsolved(error)


def attempt_row(document: dict[str, Any], arrays: dict[str, Array], options: Options) -> Row | Unsolved:
    """The problem comes as plain data, so the worker reads no file."""
    try:
        solution, stopped = solve_quietly(problem_from_state(document, arrays), *options)
    except Exception as error:
        return unsolved(error)
    message = "" if solution.status == "optimal" else shortfall(solution, stopped)
    return Row(solution.status, message, solution.value, solution.lower, solution.upper)
