"""Why a task on states cannot be met."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kantoropt.errors import Infeasible
from kantoropt.model.problem import Problem
from kantoropt.states.budget import Activity, Mobility
from kantoropt.states.graph import Graph
from kantoropt.states.task import Task
from kantoropt.states.translation import states_of, translate


def refusal(problem: Problem, task: Task, least_cost: Callable[[Task], float]) -> Infeasible:
    """`least_cost` gives a lower bound. Lifting one restriction at a time shows which is to blame."""

    def distance(task: Task) -> float:
        return float(
            np.sqrt(least_cost(replace(task, budget=Mobility(1.0), equilibrium=None, unit=1.0, offset=0.0)))
        )

    if isinstance(task.budget, Activity) and (needed := distance(task)) < np.inf:
        return Infeasible(
            f"Too few jumps: the task needs more than {needed:.6g} on average, and activity * duration "
            f"allows {task.budget.total:.6g}. Raise the activity or the duration."
        )
    shape, pieces = task.graph.shape, task.graph.pieces.max() + 1
    if pieces > 1 and distance(translate(problem, Graph(shape, ["line"] * len(shape)))) < np.inf:
        frozen = getattr(problem._cost, "_frozen", ())
        cause = (
            f", because {' and '.join(frozen)} {'is' if len(frozen) == 1 else 'are'} frozen" if frozen else ""
        )
        if Graph(shape, states_of(problem)._jumps).pieces.max():
            cause = " that are not connected"
        return Infeasible(
            f"The graph is in {pieces} pieces{cause}, and the task needs probability to pass "
            "from one to another."
        )
    has_walls = task.equilibrium is not None and bool(np.isinf(task.equilibrium).any())
    wanted = "; ".join(map(str, problem._constraints))
    barred = " with no probability where the final potential is infinite" * has_walls
    return Infeasible(
        f"No distribution on these states meets the task{barred}, however many jumps it takes: {wanted}."
    )
