"""One point of a sweep, solved so that a refusal is a result too."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from kantoropt.api.options import Options
from kantoropt.api.solution import Solution
from kantoropt.api.solve import solve_quietly
from kantoropt.errors import IllPosed, Infeasible, InputError
from kantoropt.files.problem_state import problem_from_state
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array

_STATUSES = {Infeasible: "infeasible", IllPosed: "ill_posed", InputError: "bad_input"}


@dataclass(frozen=True)
class Unsolved:
    """A point of a sweep that has no solution. Its numbers are NaN, so a plot leaves a gap there.

    Attributes
    ----------
    status : {"infeasible", "ill_posed", "bad_input", "failed"}
    message : str
        The cause.
    value, lower, upper : float
        NaN.

    Examples
    --------
    >>> clash = [ko.Mean() >= 1, ko.Mean() <= 0]
    >>> (point,) = ko.sweep([ko.Problem(ko.Gaussian(0, std=1), clash, duration=1, diffusion=1)])
    >>> point.status, point.value
    ('infeasible', nan)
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


def unsolved(error: BaseException) -> Unsolved:
    for kind, status in _STATUSES.items():
        if isinstance(error, kind):
            return Unsolved(status, str(error))
    return Unsolved("failed", f"{type(error).__name__}: {error}")


def attempt(problem: Problem, options: Options) -> Solution | Unsolved:
    try:
        return solve_quietly(problem, options)[0]
    except Exception as error:  # one point must not cost the results of all the others
        return unsolved(error)


def attempt_row(document: dict[str, Any], arrays: dict[str, Array], options: Options) -> Row | Unsolved:
    """The problem comes as plain data, so the worker reads no file."""
    try:
        solution, stopped = solve_quietly(problem_from_state(document, arrays), options, bootstrap=False)
    except Exception as error:
        return unsolved(error)
    message = solution._shortfall(stopped) if solution.status == "inaccurate" else ""
    return Row(solution.status, message, solution.value, solution.lower, solution.upper)
