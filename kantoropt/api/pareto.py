"""The trade-off between the entropy productions of two subsystems."""

import copy
import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kantoropt.api.options import Options
from kantoropt.api.solution import Solution
from kantoropt.api.solve import solve
from kantoropt.errors import Infeasible, InputError, suggestion
from kantoropt.model import checks
from kantoropt.model.costs import EntropyProduction
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array

_MOST_POINTS = 1000
_NEARLY_FROZEN = 1e-4


@dataclass(frozen=True, eq=False)
class ParetoFront:
    """Point k minimises weights[k] * first + (1 - weights[k]) * second, and solutions[k] brackets that sum.

    At weight 0 the second subsystem is frozen, and the bracket is on `first`. At weight 1 it is the reverse.

    Attributes
    ----------
    weights : ndarray
    first, second : ndarray
        The entropy productions of the two subsystems, in units of Boltzmann's constant.
    solutions : tuple of Solution

    Examples
    --------
    >>> task = [ko.Expectation("x + y") == 1]
    >>> problem = ko.Problem(ko.Gaussian([0, 0], std=1), task, duration=1, diffusion=1)
    >>> front = ko.pareto_front(problem, points=3)
    >>> front.weights, front.solutions[1].status
    (array([0. , 0.5, 1. ]), 'optimal')
    """

    weights: Array
    first: Array
    second: Array
    solutions: tuple[Solution, ...]


def pareto_front(
    problem: Problem,
    points: int = 11,
    *,
    between: Sequence[str | Sequence[str]] | None = None,
    rtol: float | None = None,
) -> ParetoFront:
    """The front of two partial entropy productions, at evenly spaced weights from 0 to 1.

    Each point minimises w Sigma_first + (1 - w) Sigma_second. If the task cannot be met with a group frozen,
    that end of the front is taken at a weight of 1e-4 or 1 - 1e-4 instead.

    Parameters
    ----------
    problem : Problem
        Its cost is entropy production, with no weights.
    points : int, optional
    between : pair of str or of sequences of str, optional
        The two groups of axes. It may be left out if just two axes move.
    rtol : float, optional
        As in `solve`.

    Returns
    -------
    ParetoFront
        The two entropy productions, and the solution, at each weight.

    Examples
    --------
    Either axis can do the task alone at a cost of 1. Shared evenly, it costs each a quarter.

    >>> task = [ko.Expectation("x + y") == 1]
    >>> problem = ko.Problem(ko.Gaussian([0, 0], std=1), task, duration=1, diffusion=1)
    >>> front = ko.pareto_front(problem, points=3)
    >>> front.first.round(3), front.second.round(3)
    (array([1.  , 0.25, 0.  ]), array([0.  , 0.25, 1.  ]))
    """
    rtol = Options(rtol).check(problem).rtol
    if not isinstance(points, numbers.Integral) or not 2 <= points <= _MOST_POINTS:
        raise InputError(f"points must be a whole number from 2 to {_MOST_POINTS}, not {points!r:.60}.")
    if problem._kind_name == "states":
        raise InputError(
            "pareto_front weighs the axes of a continuum. With states, an axis may only be frozen."
        )
    cost, axes = problem._cost, problem._space.axes
    if not isinstance(cost, EntropyProduction) or cost._weights is not None:
        raise InputError("cost: the front weighs entropy production itself. Leave out work and cost.weights.")
    groups = _groups(between, axes, cost._frozen)
    in_first, in_second = (np.isin(axes, group) for group in groups)

    def solved(cost: EntropyProduction) -> Solution:
        changed = copy.copy(problem)
        changed._cost = cost
        return solve(changed, rtol=rtol)

    def point(weight: float) -> tuple[float, Solution]:
        if 0 < weight < 1:
            shares = np.where(in_first, weight, 1 - weight)
            return weight, solved(EntropyProduction(frozen=cost._frozen, weights=shares))
        try:
            held = dict.fromkeys([*cost._frozen, *groups[0 if weight else 1]])
            return weight, solved(EntropyProduction(frozen=list(held)))
        except Infeasible:
            return point(abs(weight - _NEARLY_FROZEN))

    weights, solutions = zip(*(point(float(weight)) for weight in np.linspace(0, 1, points)), strict=True)
    partial = np.array([solution.partial_entropy_production for solution in solutions])
    columns = np.array([weights, partial[:, in_first].sum(axis=1), partial[:, in_second].sum(axis=1)])
    columns.flags.writeable = False
    return ParetoFront(columns[0], columns[1], columns[2], solutions)


def _groups(
    between: Sequence[str | Sequence[str]] | None, axes: Sequence[str], frozen: Sequence[str]
) -> list[tuple[str, ...]]:
    moving = [name for name in axes if name not in frozen]
    if len(moving) < 2:
        raise InputError(f"A front needs two axes that move, and this problem has only {moving[0]}.")
    if between is None and len(moving) == 2:
        between = moving
    if not isinstance(between, list | tuple) or len(between) != 2:
        raise InputError(f"between must name two groups of axes, such as ({moving[:1]}, {moving[1:]}).")
    groups = [checks.names([side] if isinstance(side, str) else side, "between") for side in between]
    for name in (*groups[0], *groups[1]):
        if name not in axes:
            raise InputError(f"between: {name!r:.60} is no axis. {suggestion(name, axes)}")
    for name in moving:
        if (name in groups[0]) == (name in groups[1]):
            raise InputError(f"between: the axis {name} must be in exactly one of the two groups.")
    if not all(set(group) & set(moving) for group in groups):
        raise InputError("between: each group needs an axis that is not frozen.")
    return groups
