"""The best plan and bounds so far, and the search for them where the task is convex."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from kantoropt.numerics.arrays import Array
from kantoropt.numerics.branching import Node
from kantoropt.search.stopping import Deadline
from kantoropt.states.attempts import SMALL, answers, plans
from kantoropt.states.bracket import NO_LAG, Evidence, Tree, cost_of
from kantoropt.states.plan import Plan, resting, transport
from kantoropt.states.program import Answer, Part, Program
from kantoropt.states.task import Task


@dataclass
class Region:
    box: Array
    answer: Answer | None = None  # of its relaxation
    dual: Array | None = None  # that gives its bound. None if the bound was handed down
    cut: float = 0.0


class Search:
    """`evidence` is true whenever `run` is interrupted. `progress` is told the lower and the upper bound."""

    def __init__(
        self, task: Task, rtol: float, deadline: Deadline, progress: Callable[[float, float], None]
    ) -> None:
        self.task, self.rtol, self.deadline, self.progress = task, rtol, deadline, progress
        self.plan, self.slopes = resting(task.initial), tuple(np.zeros(0) for _ in task.gauges)
        self.upper, self.lower = cost_of(task, self.plan)[1], 0.0
        self.reach = float(task.graph.diameter)
        self.root = Node(0.0, Region(task.whole_box(self.reach)))

    def enough(self) -> float:
        """A lower bound that would do. The cost may be small before its offset is added, or after."""
        task = self.task
        sizes = self.upper, abs(self.upper + task.offset / task.unit)
        share = 0.01 if task.is_convex and task.graph.count <= SMALL else 0.7
        gap = max(share * self.rtol * min(sizes), min(1e-13, self.rtol * max(sizes) / 4))
        gap = gap if task.equilibrium is None else max(gap, NO_LAG)
        return self.upper - gap if self.upper < np.inf else np.inf

    @property
    def is_infeasible(self) -> bool:
        """A task that needs all the jumps allowed, to within rounding, would need an infinite force."""
        edge = self.task.budget.cost(self.task.budget.reach * (1 - 1e-12))
        return self.upper == np.inf and self.lower >= (edge if self.task.equilibrium is None else np.inf)

    def evidence(self) -> Evidence:
        nodes = list(self.root.walk())
        is_covered = [
            bool(node.halves) and all(half.region.dual is not None for half in node.halves) for node in nodes
        ]
        duals = [
            None if covered else node.region.dual for node, covered in zip(nodes, is_covered, strict=True)
        ]
        cuts, bounded = (
            np.array([node.region.cut for node in nodes]),
            np.array([dual is not None for dual in duals]),
        )
        kept = np.array([dual for dual in duals if dual is not None])
        return Evidence(self.plan, self.slopes, Tree(self.reach, self.root.splits, cuts, bounded, kept))

    def run(self) -> None:
        task = self.task
        if task.is_hopeless or (task.target is not None and not task.is_met(task.target)):
            self.lower = np.inf
        elif task.target is not None:
            self._reach_target(task.target)
        elif self.enough() > 0:
            self._optimise()

    def _optimise(self) -> None:
        parts = self.task.relaxed(self.root.region.box)
        program = self.task.program(parts)
        for answer in self._answers(program):
            self._raise(self.root, program, answer)
            self.lower = self.root.lower
            self._offer(answer, parts)
            if self.lower >= self.enough():
                return

    def _reach_target(self, final: Array) -> None:
        task = self.task
        self.plan, potential = transport(task.graph, task.initial, final)
        self.upper, potential = cost_of(task, self.plan)[1], potential - potential @ final
        if task.equilibrium is None:
            dual = np.append(1.0, potential)
        elif self.plan.distance >= task.budget.reach:
            dual = np.concatenate([[1.0, 0.0], 0 * final, potential])
        else:
            logs, slope = np.log(np.maximum(final, 1e-300)), task.budget.slope(self.plan.distance)
            prices = slope * potential - np.where(task.allowed, logs - task.equilibrium, 0.0)
            dual = np.concatenate([[slope, 1.0], logs, prices])
        self._raise(self.root, task.program(task.relaxed(self.root.region.box)), Answer(dual))
        self.lower = self.root.lower

    def _answers(self, program: Program) -> Iterator[Answer]:
        def tick() -> None:
            self.progress(self.lower, self.upper)
            self.deadline.check()

        return answers(self.task, program, self.deadline, tick)

    def _raise(self, node: Node[Region], program: Program, answer: Answer) -> float:
        lower = program.lower_bound(answer.dual)
        if lower >= node.lower:
            node.lower, node.region.dual = lower, answer.dual
        return lower

    def _offer(self, answer: Answer, parts: list[list[Part]]) -> float:
        """Make a plan of an answer and keep it if it is the best. Gives its cost."""
        task, least = self.task, np.inf
        for plan in plans(task, task.program(parts), answer, self.rtol):
            upper = cost_of(task, plan)[1]
            if upper < self.upper:
                self.plan, self.upper, self.slopes = plan, upper, self._slopes(answer.dual, parts, plan)
            least = min(least, upper)
            if least < np.inf and not (
                task.is_convex and (task.graph.count <= SMALL or self.lower < self.enough())
            ):
                break
        return least

    def _slopes(self, dual: Array, parts: list[list[Part]], plan: Plan) -> tuple[Array, ...]:
        task = self.task
        shares = task.program(parts).split(dual)[task.equilibrium is not None :]
        per_jump = 1.0 if task.equilibrium is not None else task.budget.slope(plan.distance) / dual[0]
        slopes = [np.zeros(0) for _ in task.gauges]
        for owner, condition, own in zip(task.owners, task.conditions, parts, strict=True):
            slope, shares = condition.slope(shares[: len(own)]) if own else None, shares[len(own) :]
            if slope is not None:
                slopes[owner] = per_jump * slope + (slopes[owner] if slopes[owner].size else 0)
        return tuple(slopes)
