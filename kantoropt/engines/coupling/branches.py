"""Branch and bound on one pair of grids, over the means and ratios of spreads that make a task non-convex."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.grid.branches import LEAF, holding_means, on_branch, root_branch, shift_bound
from kantoropt.bounds.grid.problem import GridProblem, Prices
from kantoropt.canonical.relax import Branch, Choice, open_angles, open_axes, relax
from kantoropt.canonical.task import Correlated
from kantoropt.engines.coupling import boxes
from kantoropt.engines.coupling.levels import infeasible, solve_finest, solve_near
from kantoropt.engines.coupling.programs import Nearest, Solved, floor_for
from kantoropt.errors import Infeasible

_MOST_SPLITS = 40
_MOST_BOXES = 3


@dataclass
class Node:
    branch: Branch
    lower: float
    prices: Prices
    solved: Solved  # its own optimum, or else that of the nearest branch above it
    axis: int = LEAF
    halves: tuple[Node, ...] = ()

    def walk(self) -> list[Node]:
        return [self, *(node for half in self.halves for node in half.walk())]


def _place(solved: Solved) -> Branch:
    """The point of the branches' space at which these final masses lie."""
    task, masses = solved.problem.task, solved.masses / solved.masses.sum()
    places = solved.problem.target.points @ task.frame.directions.T
    mean = masses @ places
    spreads = np.sqrt(masses @ (places - mean) ** 2)
    pairs = [c.axes for c in (task.conditions[k] for k in open_angles(task)) if isinstance(c, Correlated)]
    angles = np.clip([np.arctan2(spreads[j], spreads[i]) for i, j in pairs], 1e-3, np.pi / 2 - 1e-3)
    point = np.append(mean[open_axes(task)], angles)
    return Branch(point, point)


class _Tree:
    def __init__(self, problem: GridProblem, start: Solved, rtol: float) -> None:
        self.problem, self.rtol = problem, rtol
        self.best: Solved | None = None
        self.upper = np.inf
        self.try_point(start)
        nothing = Prices.zero(problem)
        self.root = self.bound(root_branch(problem.task, problem.target), nothing, start)

    @property
    def enough(self) -> float:
        return self.upper - 0.8 * self.rtol * abs(self.upper) if self.best else np.inf

    def try_point(self, near: Solved) -> None:
        """At a point the program is exact, so its optimum meets the task."""
        solved = solve_near(on_branch(self.problem, _place(near)), near, self.rtol / 10)
        if isinstance(solved, Solved) and solved.program.value < self.upper:
            self.best, self.upper = solved, float(solved.program.value)

    def bound(self, branch: Branch, inherited: Prices, near: Solved) -> Node:
        lower = shift_bound(self.problem, branch)
        if lower >= self.enough:
            return Node(branch, lower, inherited, near)
        problem, prices = on_branch(self.problem, branch), inherited
        floor = floor_for(problem.task)
        if (lower := max(lower, problem.lower(inherited, floor))) >= self.enough:
            return Node(branch, lower, inherited, near)
        # A wide branch has a loose bound anyway.
        width = float((branch.upper - branch.lower).max())
        solved = solve_near(problem, near, float(np.clip(width**2 / 100, self.rtol / 10, 0.03)))
        if isinstance(solved, Solved):
            prices, near = solved.prices, solved
        elif solved.ray is not None and not solved.feasible:
            prices = solved.ray.scaled(10 * (1 + min(self.upper, 1e4)) / solved.miss)
        own = problem.lower(prices, floor)
        return Node(branch, own, prices, near) if own > lower else Node(branch, lower, inherited, near)

    def search(self) -> None:
        for turn in range(_MOST_SPLITS):
            lowest = min((node for node in self.root.walk() if not node.halves), key=lambda node: node.lower)
            if turn % 2 and lowest.lower < self.enough:
                self.try_point(lowest.solved)
            if lowest.lower >= min(self.enough, 1e4 if self.best is None else np.inf):
                return
            lowest.axis = int(np.argmax(lowest.branch.upper - lowest.branch.lower))
            halves = lowest.branch.halves(lowest.axis)
            lowest.halves = tuple(self.bound(half, lowest.prices, lowest.solved) for half in halves)


def branch_and_bound(relaxed: Solved, rtol: float) -> tuple[Solved, Node]:
    """The best plan found, and the tree that bounds all others. `relaxed` ignores what is not convex."""
    problem, task, count = relaxed.problem, relaxed.problem.task, relaxed.problem.target.count
    start, box = relaxed, boxes.of(problem.target)
    try:
        start = solve_finest(holding_means(relax(task, Choice(_place(relaxed)))), count, rtol / 10)
        box = boxes.hull(box, boxes.of(start.problem.target))
    except Infeasible:
        box = boxes.widened(task, box, share=0.3)
    for _ in range(_MOST_BOXES):
        tree = _Tree(boxes.lay(problem.program, boxes.bulk(task, task.source), box, count), start, rtol)
        tree.search()
        if tree.best is None:
            everything = list(range(len(task.conditions)))
            raise infeasible(Nearest(np.inf, start.masses, everything), tree.problem)
        binding = boxes.fit(tree.best.problem, tree.best.masses).binding
        if not binding.any():
            return tree.best, tree.root
        start, box = tree.best, boxes.widened(task, box, binding, share=0.5)
    raise boxes.no_box()
