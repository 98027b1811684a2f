"""Why a program is infeasible: a sum of its rows that no distribution can make negative."""

from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.evidence import Dual
from kantoropt.bounds.line import duals as line_duals
from kantoropt.canonical.field import Functional
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Ray(Dual):
    kind = "ray"
    multipliers: Array

    def lower(self, program: Program) -> float:
        multipliers = program.project(self.multipliers)
        direction = program.lagrangian(multipliers / (np.abs(multipliers).max(initial=0) or 1), False)
        return np.inf if _least_value(direction, program.task) > 1e-12 else -np.inf


def _least_value(functional: Functional, task: Task) -> float:
    quadratic = functional.field.quadratic
    if quadratic and quadratic.degree == 0 and functional.kappa == 0:
        return functional.constant.low + quadratic.constant
    if task.dim == 1:
        return line_duals.least_value(functional, task)
    from kantoropt.bounds.space import ray as space_ray

    return space_ray.least_value(functional, task)
