"""A plan with its duals, and the estimated bracket that follows from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.evidence import Dual, Plan
from kantoropt.bounds.standstill import Standstill
from kantoropt.bounds.upper import Evaluation, evaluate_plan, forgiven
from kantoropt.canonical.relax import RIGHT_ANGLE, Branch, Choice, mean_limits, open_angles, open_axes, relax
from kantoropt.canonical.task import Linear, Target, Task
from kantoropt.numerics.arrays import Array

_EXACTLY = 1e-12


@dataclass(frozen=True)
class Leaf:
    """A lower bound on one program. Leaves with branches count only if together they tile a box."""

    choice: Choice
    dual: Dual | None


@dataclass(frozen=True)
class Evidence:
    plan: Plan
    multipliers: list[Array]
    leaves: tuple[Leaf, ...]


@dataclass(frozen=True)
class Bracket:
    """In canonical units."""

    lower: float
    value: float
    upper: float
    transport: float = np.nan  # the plan's entropy production

    def scale(self, task: Task) -> float:
        """What a width is compared with. Under a tether the offset is arbitrary, and so is the value."""
        return self.transport if task.tether and np.isfinite(self.transport) else self.value

    def is_narrow(self, task: Task, rtol: float) -> bool:
        """A cost that is zero to rounding has no relative width, and counts as narrow."""
        width, scale = self.upper - self.lower + 2 * task.offset.error / task.unit, self.scale(task)
        return bool(width <= rtol * scale < np.inf or max(scale, width) <= _EXACTLY)


def bracket_of(task: Task, lower: float, plan: Plan, evaluation: Evaluation) -> Bracket:
    if is_at_rest(task, plan, evaluation):
        return Bracket(0.0, 0.0, 0.0)
    value, upper = evaluation.cost.value, evaluation.upper
    if lower > upper + 1e-9 * abs(upper) + 1e-14:
        # One of the two error estimates has failed, and nothing tells which.
        return Bracket(least_cost(task) if least_cost(task) <= upper else -np.inf, value, np.inf)
    if np.isfinite(upper):
        return Bracket(min(lower, value), value, upper, evaluation.integrals.transport.value)
    # A plan that misses the task may be cheaper than any that meets it, and is then no estimate at all.
    return Bracket(lower, max(value, lower), np.inf)


def is_at_rest(task: Task, plan: Plan, evaluation: Evaluation) -> bool:
    """Whether the start already meets the task, at no cost."""
    if not isinstance(plan, Standstill) or not np.isfinite(evaluation.upper):
        return False
    if task.equilibrium is not None and not task.starts_in_equilibrium:
        return False
    for condition, outcome in zip(task.conditions, evaluation.outcomes, strict=True):
        if isinstance(condition, Linear) and condition.barrier is not None:
            clear = outcome.miss <= (1e-30 if condition.bound == 0 else 1e-14)
        else:
            worst = {"at_most": outcome.over, "at_least": outcome.under}.get(condition.sense, outcome.miss)
            clear = worst + outcome.error <= 0 or (
                outcome.miss <= forgiven(condition, 1e-13) and outcome.error <= forgiven(condition)
            )
        if not (clear or isinstance(condition, Target)):
            return False
    return True


def least_cost(task: Task) -> float:
    """No cost is negative, but for the errors in the final equilibrium's norm and in a tether's share."""
    if task.equilibrium is None:
        return 0.0
    share = task.tether and task.tether / (1 - task.tether) * task.dim * task.source.moment_error
    return -task.objective.kappa * task.equilibrium.log_norm.error - share


def most_transport(task: Task, cost: float) -> float:
    """The most entropy production of any plan that costs no more than this."""
    excess, tether = max(cost - least_cost(task), 0.0), task.tether
    return (
        float((np.sqrt(excess * (1 - tether)) + tether * np.sqrt(np.trace(task.source.cov))) / (1 - tether))
        ** 2
    )


def _starting_means(task: Task) -> Array:
    return (task.frame.directions @ task.source.mean)[open_axes(task)]


def leaf_bound(task: Task, leaf: Leaf) -> float:
    bound = least_cost(task)
    if (branch := leaf.choice.branch) is not None:  # moving the mean costs at least its square, less a tether
        start = _starting_means(task)
        distance = np.maximum(branch.lower[: len(start)] - start, start - branch.upper[: len(start)])
        bound += (1 - task.tether) * float((np.maximum(distance - task.source.moment_error, 0) ** 2).sum())
    by_dual = -np.inf if leaf.dual is None else leaf.dual.lower(relax(task, leaf.choice))
    return float(by_dual) if by_dual > bound else bound


def beyond_branches(task: Task, root: Branch) -> float:
    """A bound on the distributions that lie outside the root."""
    axes, start = open_axes(task), _starting_means(task)
    if (root.lower[len(axes) :] > 0).any() or (root.upper[len(axes) :] < RIGHT_ANGLE).any():
        return least_cost(task)
    low, high = root.lower[: len(axes)], root.upper[: len(axes)]
    least, most = mean_limits(task)
    below = np.where(low <= least[axes], np.inf, start - low)
    above = np.where(high >= most[axes], np.inf, high - start)
    nearest = np.minimum(below, above).min(initial=np.inf) - task.source.moment_error
    return least_cost(task) + (1 - task.tether) * float(max(nearest, 0)) ** 2


def _root_of(task: Task, branches: Sequence[Branch]) -> Branch | None:
    """The box that the branches tile, if they do."""
    shape = (len(open_axes(task)) + len(open_angles(task)),)
    if any(branch.lower.shape != shape or branch.upper.shape != shape for branch in branches):
        return None
    lower, upper = np.array([b.lower for b in branches]), np.array([b.upper for b in branches])
    root = Branch(lower.min(axis=0), upper.max(axis=0))
    angles = slice(len(open_axes(task)), None)
    if (root.lower[angles] < 0).any() or (root.upper[angles] > RIGHT_ANGLE).any():
        return None
    return root if (lower < upper).all() and _tiles(root, lower, upper) else None


def _tiles(box: Branch, lower: Array, upper: Array) -> bool:
    """Whether the branches come from halving the box again and again."""
    if len(lower) <= 1:
        return len(lower) == 1 and np.array_equal(lower[0], box.lower) and np.array_equal(upper[0], box.upper)
    for axis, cut in enumerate(box.middle.lower):
        left = upper[:, axis] <= cut
        if left.any() and not left.all() and (lower[~left, axis] >= cut).all():
            one, other = box.halves(axis)
            return _tiles(one, lower[left], upper[left]) and _tiles(other, lower[~left], upper[~left])
    return False


def lower_bound(task: Task, leaves: Sequence[Leaf]) -> float:
    bounds = [least_cost(task), *(leaf_bound(task, leaf) for leaf in leaves if leaf.choice.branch is None)]
    branched = [leaf for leaf in leaves if leaf.choice.branch is not None]
    root = (
        _root_of(task, [leaf.choice.branch for leaf in branched if leaf.choice.branch]) if branched else None
    )
    if root is not None:
        bounds.append(min(beyond_branches(task, root), *(leaf_bound(task, leaf) for leaf in branched)))
    return max(bounds)


def derive(task: Task, evidence: Evidence) -> tuple[Bracket, Evaluation]:
    """The bracket, worked out afresh."""
    evaluation = evaluate_plan(task, evidence.plan, evidence.multipliers)
    return bracket_of(task, lower_bound(task, evidence.leaves), evidence.plan, evaluation), evaluation
