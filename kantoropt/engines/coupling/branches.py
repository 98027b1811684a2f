"""Branch and bound on one pair of grids, over the means and ratios of spreads that make a task non-convex."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.grid.branches import holding_means, on_branch, root_branch, shift_bound
from kantoropt.bounds.grid.problem import GridProblem, Prices
from kantoropt.canonical.relax import Branch, Choice, point_branch, relax
from kantoropt.engines.coupling import boxes
from kantoropt.engines.coupling.levels import infeasible, solve_finest, solve_near
from kantoropt.engines.coupling.programs import Nearest, Solved, floor_for
from kantoropt.errors import Infeasible
from kantoropt.numerics.branching import Node, branch_and_bound

_MOST_SPLITS = 40
_MOST_BOXES = 3
_INFEASIBLE = 1e4  # no plan inside a box costs this much


@dataclass(frozen=True)
class Bounded:
    branch: Branch
    prices: Prices
    solved: Solved  # its own optimum, or else that of the nearest branch above it


def _place(solved: Solved) -> Branch:
    """The point of the branches' space at which these final masses lie."""
    task, masses = solved.problem.task, solved.masses / solved.masses.sum()
    places = solved.problem.target.points @ task.frame.directions.T
    mean = masses @ places
    return point_branch(task, mean, np.sqrt(masses @ (places - mean) ** 2))


class _GridTree:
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

    def bound(self, branch: Branch, inherited: Prices, near: Solved) -> Node[Bounded]:
        lower = shift_bound(self.problem, branch)
        if lower >= self.enough:
            return Node(lower, Bounded(branch, inherited, near))
        problem, prices = on_branch(self.problem, branch), inherited
        floor = floor_for(problem.task)
        if (lower := max(lower, problem.lower(inherited, floor))) >= self.enough:
            return Node(lower, Bounded(branch, inherited, near))
        # A wide branch has a loose bound anyway.
        width = float((branch.upper - branch.lower).max())
        solved = solve_near(problem, near, float(np.clip(width**2 / 100, self.rtol / 10, 0.03)))
        if isinstance(solved, Solved):
            prices, near = solved.prices, solved
        elif solved.ray is not None and not solved.feasible:
            prices = solved.ray.scaled(10 * (1 + min(self.upper, _INFEASIBLE)) / solved.miss)
        own = problem.lower(prices, floor)
        return (
            Node(own, Bounded(branch, prices, near))
            if own > lower
            else Node(lower, Bounded(branch, inherited, near))
        )

    def split(self, node: Node[Bounded]) -> tuple[int, list[Node[Bounded]]]:
        whole = node.region
        axis = int(np.argmax(whole.branch.upper - whole.branch.lower))
        return axis, [self.bound(half, whole.prices, whole.solved) for half in whole.branch.halves(axis)]

    def search(self) -> None:
        def enough() -> float:
            return self.enough if self.best else _INFEASIBLE

        for turn, lowest in enumerate(branch_and_bound(self.root, self.split, enough, _MOST_SPLITS)):
            if turn % 2 and lowest.lower < self.enough:
                self.try_point(lowest.region.solved)


def solve_by_branches(relaxed: Solved, rtol: float) -> tuple[Solved, Node[Bounded]]:
    """The best plan found, and the tree that bounds all others. `relaxed` ignores what is not convex."""
    problem, task, count = relaxed.problem, relaxed.problem.task, relaxed.problem.target.count
    start, box = relaxed, boxes.of(problem.target)
    try:
        start = solve_finest(holding_means(relax(task, Choice(_place(relaxed)))), count, rtol / 10)
        box = boxes.hull(box, boxes.of(start.problem.target))
    except Infeasible:
        box = boxes.widened(task, box, share=0.3)
    for _ in range(_MOST_BOXES):
        tree = _GridTree(boxes.lay(problem.program, boxes.bulk(task, task.source), box, count), start, rtol)
        tree.search()
        if tree.best is None:
            everything = list(range(len(task.conditions)))
            raise infeasible(Nearest(np.inf, start.masses, everything), tree.problem)
        binding = boxes.fit(tree.best.problem, tree.best.masses).binding
        if not binding.any():
            return tree.best, tree.root
        start, box = tree.best, boxes.widened(task, box, binding, share=0.5)
    raise boxes.no_box()
