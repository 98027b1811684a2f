"""The estimated bracket, from a plan and from dual vectors on a tree of boxes. It needs no solver."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kantoropt.numerics.arrays import Array
from kantoropt.numerics.branching import LEAF
from kantoropt.states.conditions import ROUNDING
from kantoropt.states.plan import Plan
from kantoropt.states.task import Task

NO_LAG = 1e-24  # kT: what rounding leaves of the cost of staying in equilibrium


class Tree(NamedTuple):
    """Boxes that cover every plan within a transport distance of `reach`. Nodes are listed depth first."""

    reach: float
    splits: Array  # the form that each node divides, or LEAF
    cuts: Array  # where it does so
    bounded: Array  # whether it has a dual vector
    duals: Array  # one row for each that has


@dataclass(frozen=True)
class Evidence:
    plan: Plan
    slopes: tuple[Array, ...]  # for each constraint, d(cost)/d(bound) in the task's unit; NaN if infinite
    tree: Tree


class Bracket(NamedTuple):
    """In the task's unit, and without its offset."""

    lower: float
    value: float
    upper: float


def cost_of(task: Task, plan: Plan) -> tuple[float, float]:
    """The cost of a plan, and an upper bound on the optimum, which is infinite unless it meets the task."""
    lag, rounding = task.lag(plan.final)
    value = task.budget.cost(plan.distance) + lag
    if not task.is_met(plan.final):
        return value, np.inf
    return value, (task.budget.cost(plan.farthest(task.graph, task.initial)) + lag) * (
        1 + ROUNDING
    ) + rounding


def forgiven(task: Task, plan: Plan, slopes: tuple[Array, ...]) -> float:
    """What it could save to miss each condition by its rounding."""
    total = 0.0
    for owner, condition in zip(task.owners, task.conditions, strict=True):
        found, price = condition.residuals(plan.final), np.nansum(np.abs(slopes[owner]))
        room = np.max(found.roundings + (0 if found.are_equalities else np.minimum(found.values, 0)))
        total += price * abs(getattr(condition, "unit", 1.0)) * max(room, 0.0) if price else 0.0
    return total


def derive(task: Task, evidence: Evidence) -> Bracket:
    plan, tree = evidence.plan, evidence.tree
    if plan.final.shape != task.initial.shape or len(evidence.slopes) != len(task.gauges):
        raise ValueError("the plan is for other states or constraints.")
    value, upper = cost_of(task, plan)
    return Bracket(
        min(_least_on(task, tree), beyond(task, tree.reach)),
        value,
        upper + forgiven(task, plan, evidence.slopes),
    )


def beyond(task: Task, reach: float) -> float:
    """No plan that moves farther costs less."""
    return task.budget.cost(reach) * (1 - ROUNDING) if reach < task.graph.diameter else np.inf


def _least_on(task: Task, tree: Tree) -> float:
    if not tree.reach >= 0 or len(tree.duals) != np.count_nonzero(tree.bounded):
        raise ValueError("its branches are damaged.")
    waiting, duals, least = [(task.whole_box(tree.reach), 0.0)], iter(tree.duals), np.inf
    for form, cut, is_bounded in zip(tree.splits, tree.cuts, tree.bounded, strict=True):
        box, lower = waiting.pop()
        if is_bounded:
            lower = max(lower, task.program(task.relaxed(box)).lower_bound(next(duals)))
        if form == LEAF:
            least = min(least, lower)
        elif box[0, form] <= cut <= box[1, form]:
            waiting += [(half, lower) for half in task.halves(box, form, cut, tree.reach)][::-1]
        else:
            raise ValueError("a branch is cut outside its box.")
    if waiting:
        raise ValueError("its branches do not cover the problem.")
    return least
