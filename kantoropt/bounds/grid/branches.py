"""The convex programs that stand for a task on a grid, and the tree of them if the task is not convex."""

from dataclasses import replace

import numpy as np

from kantoropt.bounds.grid.cells import CouplingGrid
from kantoropt.bounds.grid.problem import Floor, GridProblem, Prices
from kantoropt.canonical.field import Functional, quadratic_field
from kantoropt.canonical.program import Cone, Program
from kantoropt.canonical.relax import RIGHT_ANGLE, Branch, Choice, known_means, open_angles, open_axes, relax
from kantoropt.canonical.task import Correlated, Linear, Spread, Task
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic


def holding_means(program: Program) -> Program:
    """A spread is taken about a mean that stays by itself on the continuum. On a grid it has to be held."""
    task, needed = program.task, set()
    for c in task.conditions:
        if isinstance(c, Correlated) or (isinstance(c, Spread) and c.sense != "at_most"):
            needed |= set(c.axes)
    for c in task.conditions:
        if isinstance(c, Linear) and c.sense == "equals":
            needed -= set(c.mean_axes)
    if not needed or task.target is not None:
        return program
    rows = tuple(
        Functional(0.0, quadratic_field(Quadratic.linear(task.frame.directions[k])), Estimate(-float(mean)))
        for k, mean in known_means(task).items()
        if k in needed and not task.frozen[k]
    )
    cone = Cone("free", slice(len(program.rows), len(program.rows) + len(rows)), None, np.zeros(0))
    return replace(program, rows=program.rows + rows, cones=(*program.cones, cone)) if rows else program


def on_branch(problem: GridProblem, branch: Branch) -> GridProblem:
    return GridProblem(holding_means(relax(problem.task, Choice(branch))), problem.source, problem.target)


def root_branch(task: Task, grid: CouplingGrid) -> Branch:
    """Every mean that masses on the grid can have, and every ratio of two spreads."""
    places = grid.points @ task.frame.directions[open_axes(task)].T
    angles = np.full(len(open_angles(task)), RIGHT_ANGLE)
    return Branch(np.append(places.min(axis=0), 0 * angles), np.append(places.max(axis=0), angles))


def shift_bound(problem: GridProblem, branch: Branch) -> float:
    """Moving the mean into a branch costs at least the square of the distance."""
    task = problem.task
    start = task.frame.directions[open_axes(task)] @ (problem.initial @ problem.source.points)
    distance = np.maximum(branch.lower[: len(start)] - start, start - branch.upper[: len(start)])
    rest = problem.floor(problem.kappas[0], problem.fields[0]) + problem.constants[0]
    return float((np.maximum(distance, 0) ** 2).sum() + rest)


def branch_bound(problem: GridProblem, branch: Branch, prices: Prices, floor: Floor | None) -> float:
    return max(shift_bound(problem, branch), on_branch(problem, branch).lower(prices, floor))
