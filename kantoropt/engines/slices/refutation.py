"""A ray that shows that frozen axes, or a limit on information, make a program infeasible."""

import numpy as np

from kantoropt.bounds.slices.duals import SlicePotential
from kantoropt.canonical.diagnosis import clash, wall_labels
from kantoropt.canonical.task import Correlated
from kantoropt.engines.base import Answer
from kantoropt.engines.slices.level import SliceLevel
from kantoropt.engines.slices.newton import SliceState
from kantoropt.numerics.arrays import Array


class Refuted(Exception):
    """One branch of a task is infeasible, which leaves the others open."""

    def __init__(self, answer: Answer) -> None:
        super().__init__()
        self.answer = answer


def try_to_refute(
    level: SliceLevel, runaway: Array, limit: int | None, state: SliceState | None = None
) -> None:
    """Raise Infeasible, or Refuted, if these multipliers show it. A price on information comes last."""
    program, task, count = level.program, level.task, len(level.program.rows)
    ray = runaway / (np.abs(runaway).max(initial=0) or 1)
    knots = level.scan if state is None else state.mesh.knots
    log_masses = np.zeros(len(knots)) if state is None else state.log_marginal[:, 0]
    starts = np.zeros((np.prod([len(line) for line in level.grid]), len(knots)))
    for direction in (np.where(np.abs(ray) < 1e-6, 0, ray), ray.round(6), ray):
        price = np.array(0.0 if limit is None else direction[count] if len(ray) > count else 1.0)
        dual = SlicePotential(
            *level.head(knots),
            direction[:count],
            starts,
            np.ones(2),
            price,
            log_masses,
            is_ray=np.array(True),
        )
        if dual.lower(program) < np.inf:
            continue
        kinds = [
            None if cone.condition is None else task.conditions[cone.condition] for cone in program.cones
        ]
        if any(kind is None or isinstance(kind, Correlated) for kind in kinds):
            raise Refuted(level.answer(None, dual, np.zeros(count), {}))
        informed = [task.conditions[limit].label] if limit is not None and price else []
        raise clash(program.labels(direction[:count]) + informed + wall_labels(task), task)
