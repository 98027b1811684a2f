"""`sweep`: many problems, solved side by side."""

import collections
import warnings
from collections.abc import Iterable
from concurrent.futures import Executor

from kantoropt.api.options import Options
from kantoropt.api.solution import Solution
from kantoropt.api.sweeps.attempt import Unsolved, attempt
from kantoropt.api.sweeps.dispatch import run_all
from kantoropt.errors import InaccurateWarning, InputError
from kantoropt.model.problem import Problem


def sweep(
    problems: Iterable[Problem],
    executor: Executor | None = None,
    *,
    rtol: float | None = None,
    method: str = "auto",
    grid: int | None = None,
    time_limit: float | None = None,
) -> list[Solution | Unsolved]:
    """Solve many problems, side by side if an executor is given.

    Parameters
    ----------
    problems : iterable of Problem
    executor : concurrent.futures.Executor, optional
        Such as a ``ProcessPoolExecutor``, or a Dask client's ``get_executor()``. It is left running.
    rtol : float, optional
    method : {"auto", "coupling", "coupling-sinkhorn"}
    grid : int, optional
    time_limit : float, optional
        These four are as in `solve`, and hold for each problem.

    Returns
    -------
    list of Solution or Unsolved
        In the order of `problems`. One with no solution, such as an infeasible one, gives an `Unsolved`.

    Examples
    --------
    The least entropy production falls as 1 / tau.

    >>> start, task = ko.Gaussian(0, std=1), [ko.Mean() == 2]
    >>> problems = [ko.Problem(start, task, duration=tau, diffusion=1) for tau in (1, 2, 4)]
    >>> [round(solution.value, 6) for solution in ko.sweep(problems)]
    [4.0, 2.0, 1.0]
    """
    if isinstance(problems, str) or not isinstance(problems, Iterable):
        raise InputError(f"problems must be a list of Problems, not {problems!r:.60}.")
    if not isinstance(executor, Executor | None):
        raise InputError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor() or a Dask "
            f"client's get_executor(), not {executor!r:.60}."
        )
    listed, options = list(problems), Options(rtol, method, grid, time_limit)
    for problem in listed:
        options.check(problem)
    found: dict[int, Solution | Unsolved] = {}
    run_all(attempt, [(problem, options) for problem in listed], executor, found.__setitem__)
    results = [found[index] for index in range(len(listed))]
    _warn_of_trouble(results)
    return results


def _warn_of_trouble(results: list[Solution | Unsolved]) -> None:
    places = collections.defaultdict(list)
    for index, result in enumerate(results):
        places[result.status].append(index)
    for status in ("inaccurate", "bad_input", "failed"):
        if indices := places[status]:
            first = results[indices[0]]
            cause = first.message if isinstance(first, Unsolved) else "Its bracket is wider than was asked."
            warnings.warn(
                f"{len(indices)} of {len(results)} results have the status {status!r}, the first at index "
                f"{indices[0]}. {cause}",
                InaccurateWarning if status == "inaccurate" else RuntimeWarning,
                stacklevel=3,
            )
