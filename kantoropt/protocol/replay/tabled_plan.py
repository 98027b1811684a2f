"""A map read from a table. A replay needs millions of its values, and some plans search for each one."""

from collections.abc import Sequence

import numpy as np

from kantoropt.bounds.evidence import Plan, PlanIntegrals
from kantoropt.canonical.field import Field
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.drive import Drive
from kantoropt.protocol.replay.course import optimal_course
from kantoropt.protocol.replay.splines import cell_centres, evaluate, spline_table
from kantoropt.protocol.space_flow import SpaceFlow

_CELLS = {2: 300, 3: 56}


class _TabledPlan(Plan):
    def __init__(self, task: Task, plan: Plan, lower: Array, upper: Array) -> None:
        count = _CELLS[task.dim]
        starts = lower + cell_centres(count, task.dim) * (upper - lower)
        moves = task.box.shortest(plan.map(task, starts) - starts).reshape(*(count,) * task.dim, task.dim)
        self._table, self._lower = spline_table(moves, task.box.periodic), lower
        self._per_width = count / (upper - lower)

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        raise TypeError("A table of a map is no evidence.")

    def map(self, task: Task, points: Array) -> Array:
        places = np.ascontiguousarray(task.box.wrap(points))
        return points + evaluate(self._table, places, self._lower, self._per_width)[0]


def quickened(drive: Drive) -> Drive:
    if type(drive.flow) is not SpaceFlow:
        return drive
    plan = _TabledPlan(drive.task, drive.plan, *optimal_course(drive).windows[0])
    quick = Drive(drive.task, plan, drive.entropy_production)
    vars(quick.flow)["singular_mass"] = drive.flow.singular_mass  # a table does not keep a curved edge sharp
    return quick
