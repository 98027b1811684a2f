"""Which of the sliced methods serves a program, and what is said when none meets it."""

from collections.abc import Iterator

import numpy as np

from kantoropt.bounds.slice_duals import SliceQuantiles, SliceRefutation
from kantoropt.bounds.slice_information import across
from kantoropt.bounds.slice_lines import span
from kantoropt.bounds.slice_plans import SlicePlan, SliceTarget, marginal_distance
from kantoropt.canonical.diagnosis import clash
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Correlated, Information, Linear, Task
from kantoropt.engines.base import Answer, Diverged, Settings
from kantoropt.engines.slices.barycentre import CommonEntropic, CommonOnCircle, CommonPointwise
from kantoropt.engines.slices.entropic import Entropic
from kantoropt.engines.slices.level import Level, levels
from kantoropt.engines.slices.linear import Pointwise
from kantoropt.errors import Infeasible, InputError
from kantoropt.numerics.arrays import Array

_CLEARLY_APART = 1e-6


def answers(program: Program, settings: Settings) -> Iterator[Answer]:
    task = program.task
    axis = _moving_axis(task)
    if task.target is not None:
        return map(_to_target, levels(program, axis, settings))
    return _follow(levels(program, axis, settings), program, settings, _tightest_limit(task, axis))


def _moving_axis(task: Task) -> int:
    moving = np.flatnonzero(~task.frozen)
    if len(moving) != 1:
        raise InputError(
            "cost.frozen: with two moving axes and a frozen one, only means, covariances and other quadratics "
            "are solved, with no walls. Freeze a second axis, or give the frozen axis a large weight instead."
        )
    for index, condition in enumerate(task.conditions):
        if isinstance(condition, Information) and index not in across(task, int(moving[0])):
            raise InputError(
                f"mutual_information: '{condition.label}' is solved only with the moving axis alone on one "
                "side and every frozen axis on the other, unless all is Gaussian. Regroup the sides."
            )
    return int(moving[0])


def _tightest_limit(task: Task, axis: int) -> int | None:
    caps = {index: float(c.bound) for index, c in across(task, axis).items() if c.sense != "at_least"}
    return min(caps, key=lambda index: caps[index], default=None)


def _follow(
    stages: Iterator[Level], program: Program, settings: Settings, limit: int | None
) -> Iterator[Answer]:
    """Leave the limit on information out for as long as the plans meet it anyway."""
    task = program.task
    bound = np.inf if limit is None else float(task.conditions[limit].bound)
    solver: Pointwise | Entropic | CommonPointwise
    if limit is not None and bound <= 0 and task.box.periodic[~task.frozen].any():
        solver = CommonOnCircle(program, settings, limit)
    elif limit is not None and bound <= 0:
        solver = (
            CommonEntropic(program, settings, None)
            if program.has_entropy
            else CommonPointwise(settings.start, limit)
        )
    else:
        solver = Entropic(program, settings, None) if program.has_entropy else Pointwise(settings.start)
    waiting = limit is not None and bound > 0
    for level in stages:
        try:
            answer = solver.solve(level)
            if (
                waiting
                and isinstance(answer.plan, SlicePlan)
                and not answer.plan.information(task).high <= bound
            ):
                solver, waiting = Entropic(program, settings, limit), False
                answer = solver.solve(level)
        except Diverged as runaway:
            yield _refuted(level, runaway.multipliers, None if waiting else limit, solver)
            return
        if limit is not None and bound <= 0:
            answer.multipliers[limit] = np.array(np.inf)
        yield answer


def _refuted(level: Level, runaway: Array, limit: int | None, solver: object) -> Answer:
    """Prove that frozen axes, or the limit on information, make the program infeasible."""
    program, task, count = level.program, level.task, len(level.program.rows)
    ray = runaway / (np.abs(runaway).max(initial=0) or 1)
    knots, log_masses = level.scan, np.zeros(len(level.scan))
    if isinstance(solver, Entropic) and solver.masses is not None:
        knots, log_masses = solver.masses.mesh.knots, solver.masses.state.log_marginal[:, 0]
    starts = np.zeros((np.prod([len(line) for line in level.grid]), len(knots)))
    for direction in (np.where(np.abs(ray) < 1e-6, 0, ray), ray.round(6), ray):
        price = 0.0 if limit is None else direction[count] if len(ray) > count else 1.0
        dual = SliceRefutation(
            *level.head(knots), direction[:count], starts, np.ones(2), np.array(price), log_masses
        )
        if dual.lower(program) < np.inf:
            continue
        kinds = [
            None if cone.condition is None else task.conditions[cone.condition] for cone in program.cones
        ]
        if any(kind is None or isinstance(kind, Correlated) for kind in kinds):  # only this branch is refuted
            return level.answer(None, dual, np.zeros(count), {})
        walls = [c.label for c in task.conditions if isinstance(c, Linear) and c.barrier is not None]
        informed = [task.conditions[limit].label] if limit is not None and price else []
        raise clash(program.labels(direction[:count]) + informed + walls, task)
    raise Diverged(runaway[:count])


def _to_target(level: Level) -> Answer:
    task = level.task
    assert task.target is not None
    distance = marginal_distance(task, level.rule)
    if distance.low > _CLEARLY_APART:
        names = ", ".join(
            name for name, still in zip(task.frame.space.axes, task.frozen, strict=True) if still
        )
        raise Infeasible(
            f"The frozen {names} cannot change, yet the fixed final distribution gives it another marginal "
            f"(they differ by a mass of about {min(distance.value, 1):.2g}). Match the marginals, or unfreeze it."
        )
    head = level.head(np.linspace(*span(task.target, level.axis), 2 * level.cells))
    return level.answer(SliceTarget(*head), SliceQuantiles(*head), np.zeros(len(level.program.rows)), {})
