"""Branch and bound over the unknown means, and ratios of spreads, that make a task non-convex."""

from dataclasses import dataclass, replace

import numpy as np

from kantoropt.bounds.bracket import Leaf, beyond_branches, leaf_bound
from kantoropt.bounds.upper import Evaluation, evaluate_plan
from kantoropt.canonical.diagnosis import clash
from kantoropt.canonical.field import Functional, quadratic_field
from kantoropt.canonical.relax import (
    RIGHT_ANGLE,
    Branch,
    Choice,
    mean_limits,
    open_angles,
    open_axes,
    point_branch,
    relax,
)
from kantoropt.canonical.task import Correlated, Linear
from kantoropt.engines.base import Diverged, Escaped, Rippled, Settings
from kantoropt.numerics import branching
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.branching import Node
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic
from kantoropt.search.engine_choice import general_engine
from kantoropt.search.record import Record
from kantoropt.search.refusals import infeasibility_ray, is_infeasible

_MOST_SPLITS = 400
_BLIND_REACH = 30.0  # how far means are searched while no plan is known


@dataclass
class _Bounded:
    leaf: Leaf
    branch: Branch
    guess: Branch | None = None  # where its own plan ended


_Node = Node[_Bounded]


class _Tree:
    def __init__(self, record: Record, choice: Choice, settings: Settings) -> None:
        self.record, self.task, self.choice, self.settings = record, record.task, choice, settings
        self.axes, self.angles = open_axes(self.task), open_angles(self.task)
        self.least, self.most = (limit[self.axes] for limit in mean_limits(self.task))
        self.starts: dict[int, Array] = {}  # the latest multipliers, by the number of rows

    def place_of(self, evaluation: Evaluation) -> Branch:
        mean, (least, most) = evaluation.mean, mean_limits(self.task)
        mean = np.where(mean < least + 1e-7, least, np.where(mean > most - 1e-7, most, mean))
        return point_branch(self.task, mean, np.sqrt(np.abs(np.diag(evaluation.cov))))

    def solve(self, branch: Branch) -> _Node:
        """Bound one branch. A branch that is a point also gives a plan for the task."""
        choice = replace(self.choice, branch=branch)
        program, record = relax(self.task, choice), self.record
        node = Node(leaf_bound(self.task, Leaf(choice, None)), _Bounded(Leaf(choice, None), branch))
        is_point = np.array_equal(branch.lower, branch.upper)
        if node.lower >= self.enough:
            return node
        # A dual converges much faster than a plan, so a mere bound starts coarse.
        rtol = self.settings.rtol / 2 if is_point else max(self.settings.rtol, 1e-3)
        settings = replace(self.settings, rtol=rtol, start=self.starts.get(len(program.rows)))
        try:
            for answer in general_engine(program)(program, settings):
                leaf = Leaf(choice, answer.dual)
                lower = leaf_bound(self.task, leaf)
                if lower > node.lower:
                    node.lower, node.region.leaf = lower, leaf
                if node.lower >= self.enough:
                    break
                if answer.plan is None:
                    continue
                evaluation = evaluate_plan(self.task, answer.plan, answer.multipliers)
                if is_point:
                    multipliers = self.by_bound(answer.multipliers, evaluation)
                    evaluation = record.offer_plan(answer.plan, multipliers)
                node.region.guess = self.place_of(evaluation)
                if answer.row_multipliers is not None:
                    self.starts[len(program.rows)] = answer.row_multipliers
                cost = evaluation.upper if is_point else evaluation.cost.value
                will_be_split = not is_point and cost < self.enough * (1 - 3 * record.rtol)
                if will_be_split or abs(cost - node.lower) <= record.rtol / 3 * node.lower:
                    break
        except Diverged as runaway:
            if ray := infeasibility_ray(program, runaway.multipliers):
                node.lower, node.region.leaf = np.inf, Leaf(choice, ray)
        except (Escaped, Rippled):
            pass  # the branch keeps the bound that it has
        return node

    def split(self, node: _Node) -> tuple[int, list[_Node]]:
        branch = node.region.branch
        axis = int(np.argmax(branch.upper - branch.lower))
        return axis, [self.solve(half) for half in branch.halves(axis)]

    def find_a_plan(self, guess: Branch) -> None:
        """Try means ever further from the guess. Any plan at all limits the range that has to be searched."""
        count = len(self.axes)
        steps = np.eye(len(guess.lower))[:count]
        tries = [
            0 * guess.lower,
            *(sign * size * step for size in (0.4, 1.5, 5) for step in steps for sign in (1, -1)),
        ]
        for step in tries:
            point = guess.lower + step
            point[:count] = np.clip(point[:count], self.least, self.most)
            self.solve(Branch(point, point))
            if np.isfinite(self.record.best.evaluation.upper):
                return

    def trial_point(self, node: _Node, turn: int) -> Array:
        """Where its own plan ended, or by turns elsewhere, since that place may be just infeasible."""
        branch = node.region.branch
        own = np.clip((node.region.guess or branch.middle).lower, branch.lower, branch.upper)
        if turn % 2 == 0:
            return own
        corner = np.where(own < branch.middle.lower, branch.upper, branch.lower)
        return corner if turn % 4 == 1 else branch.middle.lower

    def by_bound(self, multipliers: list[Array], evaluation: Evaluation) -> list[Array]:
        """A correlation's row is a quadratic form. Turn its multiplier into that of the coefficient."""
        converted = list(multipliers)
        for index, c in enumerate(self.task.conditions):
            if isinstance(c, Correlated):
                one, other = np.diag(evaluation.cov)[list(c.axes)]
                if c.bound:
                    factor = -2 * one * other / (one + other) / c.bound
                else:
                    factor = np.sqrt(one * other) * (-1 if c.sense == "at_least" else 1)
                converted[index] = multipliers[index] * factor
        return converted

    @property
    def enough(self) -> float:
        return self.record.cutoff

    def nothing_beyond(self, root: Branch) -> bool:
        """Whether rays show that no distribution has a mean outside the root."""
        task = self.task
        for rank, axis in enumerate(self.axes):
            for sign, edge, limit in (
                (1, root.lower[rank], self.least[rank]),
                (-1, root.upper[rank], self.most[rank]),
            ):
                row = Functional(
                    0.0,
                    quadratic_field(Quadratic.linear(sign * task.frame.directions[axis])),
                    Estimate(-sign * edge),
                )
                beyond = Linear("", "at_most", np.zeros(()), np.ones(()), (row,), frozenset([axis]))
                program = relax(replace(task, conditions=(*task.conditions, beyond)), self.choice)
                if edge != limit and not is_infeasible(program, self.settings):
                    return False
        return True

    def root(self, guess: Branch) -> Branch:
        task, count = self.task, len(self.axes)
        start = (task.frame.directions @ task.source.mean)[self.axes]
        upper = self.record.best.evaluation.upper
        blind = _BLIND_REACH + 2 * np.abs(guess.lower[:count] - start).max(initial=0)
        reach = (
            1.01 * np.sqrt(max(upper, 0) / (1 - self.record.task.tether)) + 1e-9
            if np.isfinite(upper)
            else blind
        )
        low = np.maximum(start - reach, self.least)
        high = np.minimum(start + reach, self.most)
        angles = np.ones(len(self.angles))
        return Branch(np.append(low, 0 * angles), np.append(high, RIGHT_ANGLE * angles))


def branch_and_bound(record: Record, choice: Choice, settings: Settings, relaxed: Evaluation) -> None:
    """`relaxed` is the best plan without the conditions that need branches."""
    tree = _Tree(record, choice, settings)
    guess = tree.place_of(relaxed)
    tree.find_a_plan(guess)
    root = tree.root(guess)
    if (root.lower >= root.upper).any():
        return
    outside = beyond_branches(record.task, root)
    top = tree.solve(root)

    def enough() -> float:
        return min(outside, tree.enough)

    for count, lowest in enumerate(branching.branch_and_bound(top, tree.split, enough, _MOST_SPLITS), 1):
        record.offer_bound(min(outside, lowest.lower), tuple(node.region.leaf for node in top.leaves))
        record.show(f"{count} branches")
        if lowest.lower == np.inf and tree.nothing_beyond(root):
            raise clash([condition.label for condition in record.task.conditions], record.task)
        if record.is_done:
            return
        if count % 2 and lowest.lower < enough():
            point = tree.trial_point(lowest, count // 2)
            tree.solve(Branch(point, point))
