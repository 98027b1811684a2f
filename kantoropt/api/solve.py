"""`solve`: from a problem to a solution."""

import warnings

from kantoropt.api.options import Options
from kantoropt.api.solution import Solution, solution_class
from kantoropt.errors import InaccurateWarning
from kantoropt.model.problem import Problem


def solve(
    problem: Problem,
    rtol: float | None = None,
    method: str = "auto",
    grid: int | None = None,
    *,
    time_limit: float | None = None,
) -> Solution:
    """Find the cheapest protocol, and an estimated bracket on the optimum.

    Under control of the whole potential, the least entropy production from p0 to p in a time tau is
    W2(p0, p)^2 / (D tau), where W2 is the Wasserstein distance. This minimises it, or the work, over all p
    that meet the constraints. With knobs it searches over their schedules, and with states over the rates.

    Parameters
    ----------
    problem : Problem
    rtol : float, optional
        The width of the bracket, relative to the part of the cost that the protocol can change. By default
        1e-5 on one axis, 1e-3 on more or with knobs, and 1e-6 with states.
    method : {"auto", "coupling", "coupling-sinkhorn"}
        The last two solve the convex program on a grid, and bracket that. For a whole potential only.
    grid : int, optional
        The most points per axis. By default the solver refines as needed. For a whole potential only.
    time_limit : float, optional
        Seconds after which, as after Ctrl-C, the best bracket so far is returned.

    Returns
    -------
    Solution
        The protocol, its cost and the estimated bracket.

    Raises
    ------
    Infeasible
        No distribution meets the task.
    IllPosed
        The task can be met, but no protocol is the cheapest.
    InputError
        The input is malformed, or beyond a stated limit.

    Warns
    -----
    InaccurateWarning
        The status is "inaccurate".

    Examples
    --------
    Halving the width of a Gaussian costs (1 - 1/2)^2 / (D tau).

    >>> import kantoropt as ko
    >>> problem = ko.Problem(ko.Gaussian(0, std=1), [ko.Variance() <= 0.25], duration=1, diffusion=1)
    >>> round(ko.solve(problem).value, 6)
    0.25
    """
    solution, stopped = solve_quietly(problem, Options(rtol, method, grid, time_limit))
    if solution.status == "inaccurate":
        warnings.warn(solution._shortfall(stopped), InaccurateWarning, stacklevel=2)
    return solution


def solve_quietly(problem: Problem, options: Options, bootstrap: bool = True) -> tuple[Solution, str]:
    """The solution, and what stopped the search early, if anything did."""
    options = options._replace(rtol=options.check(problem).rtol)
    return solution_class(problem._kind_name)._solve(problem, options, bootstrap)
