"""Which of the sliced methods serves a program, and what is said when none meets it."""

from collections.abc import Iterator

import numpy as np

from kantoropt.bounds.slices.duals import SliceQuantiles
from kantoropt.bounds.slices.information import across, tightest_limit
from kantoropt.bounds.slices.lines import span
from kantoropt.bounds.slices.plans import SlicePlan, SliceTarget, marginal_distance
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Information, Task
from kantoropt.engines.base import Answer, Diverged, Settings
from kantoropt.engines.slices.barycentre import CommonEntropic, CommonOnCircle, CommonPointwise
from kantoropt.engines.slices.entropic import EntropicSolver
from kantoropt.engines.slices.level import SliceLevel, levels
from kantoropt.engines.slices.linear import PointwiseSolver, PricedSolver
from kantoropt.engines.slices.refutation import Refuted, try_to_refute
from kantoropt.errors import Infeasible, InputError

_CLEARLY_APART = 1e-6
_MOST_ASLANT = 512  # with information and slanted edges, finer levels gain little and take long

Solver = PricedSolver | EntropicSolver


def answers(program: Program, settings: Settings) -> Iterator[Answer]:
    task = program.task
    axis = _moving_axis(task)
    if task.target is not None:
        return (_to_target(level) for level in levels(program, axis, settings))
    return _follow(levels(program, axis, settings), program, settings, axis)


def _moving_axis(task: Task) -> int:
    moving = np.flatnonzero(~task.frozen)
    if len(moving) != 1:
        raise InputError(
            "cost.frozen: with two moving axes and a frozen one, only means, covariances and other "
            "quadratics are solved, with no walls. Freeze a second axis, or use a large weight instead."
        )
    for index, condition in enumerate(task.conditions):
        if isinstance(condition, Information) and index not in across(task, int(moving[0])):
            raise InputError(
                f"mutual_information: '{condition.label}' is solved only with the moving axis alone on one "
                "side and every frozen axis on the other, unless all is Gaussian. Regroup the sides."
            )
    return int(moving[0])


def _first_solver(program: Program, settings: Settings, independent: int | None) -> Solver:
    """`independent` is the index of a condition that allows no information."""
    task = program.task
    if independent is None:
        return (
            EntropicSolver(program, settings, None)
            if program.has_entropy
            else PointwiseSolver(settings.start)
        )
    if task.box.periodic[~task.frozen].any():
        return CommonOnCircle(program, settings, independent)
    if program.has_entropy:
        return CommonEntropic(program, settings, independent)
    return CommonPointwise(settings.start)


def _follow(
    stages: Iterator[SliceLevel], program: Program, settings: Settings, axis: int
) -> Iterator[Answer]:
    """A limit on information above zero is left out for as long as the plans meet it anyway."""
    task = program.task
    bound, limit = tightest_limit(task, axis)
    binding = limit if bound <= 0 else None
    solver = _first_solver(program, settings, binding)
    try:
        for level in stages:
            if binding is not None and level.aslant and level.cells > _MOST_ASLANT and not settings.grid:
                return
            answer = _solved(solver, level, binding)
            if (
                binding != limit
                and isinstance(plan := answer.plan, SlicePlan)
                and plan.information(task).high > bound
            ):
                solver, binding = EntropicSolver(program, settings, limit), limit
                answer = _solved(solver, level, binding)
            if limit is not None and bound <= 0:
                answer.multipliers[limit] = np.array(np.inf)
            yield answer
    except Refuted as refuted:
        yield refuted.answer


def _solved(solver: Solver, level: SliceLevel, binding: int | None) -> Answer:
    try:
        return solver.solve(level)
    except Diverged as runaway:
        try_to_refute(level, runaway.multipliers, binding)
        raise Diverged(runaway.multipliers[: len(level.program.rows)]) from None


def _to_target(level: SliceLevel) -> Answer:
    task = level.task
    assert task.target is not None
    distance = marginal_distance(task, level.rule)
    if distance.low > _CLEARLY_APART:
        names = ", ".join(
            name for name, still in zip(task.frame.space.axes, task.frozen, strict=True) if still
        )
        raise Infeasible(
            f"The frozen {names} cannot change, yet the fixed final distribution gives it another marginal "
            f"(they differ by a mass of about {min(distance.value, 1):.2g}). "
            "Match the marginals, or unfreeze it."
        )
    head = level.head(np.linspace(*span(task.target, level.axis), 2 * level.cells))
    return level.answer(SliceTarget(*head), SliceQuantiles(*head), np.zeros(len(level.program.rows)), {})
