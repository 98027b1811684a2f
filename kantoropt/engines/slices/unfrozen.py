"""A limit on information with neither side frozen. It is not convex, so the bracket stays wide.

One side takes the optimal sliced plan. The other is frozen, or first moves linearly towards independence.
"""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from kantoropt.bounds.slices.information import across
from kantoropt.bounds.slices.plans import SlicePlan
from kantoropt.bounds.slices.shear import shear_cost, sheared
from kantoropt.bounds.upper import evaluate_plan
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Information, Task
from kantoropt.engines.base import Answer, Diverged, Rippled, Settings
from kantoropt.engines.slices.choice import answers
from kantoropt.errors import Infeasible, InputError
from kantoropt.numerics.arrays import Array

_SHARES = np.array([0.0, 0.3, 0.6])  # of the shear that alone would cost as much as the frozen plan
_MOST_LEVELS = 3


def unfrozen_answers(program: Program, settings: Settings) -> Iterator[Answer]:
    task = program.task
    count = sum(isinstance(condition, Information) for condition in task.conditions)
    axes = [axis for axis in range(task.dim) if len(across(task, axis)) == count]
    if not axes:
        raise InputError(
            "mutual_information: unless all is Gaussian, it is solved only between one axis and all the "
            "others. Regroup the sides."
        )
    return _search(program, settings, axes)


def _search(program: Program, settings: Settings, axes: list[int]) -> Iterator[Answer]:
    if program.rows:
        yield from _relaxed(program, settings)
    tried: list[tuple[float, int, Array]] = []
    for axis in axes:
        for cost, shear, answer in _trials(program, settings, axis):
            tried.append((cost, axis, shear))
            yield replace(answer, is_trial=True)
    if tried:
        _, axis, shear = min(tried, key=lambda trial: trial[0])
        plans = _plans(program, settings, axis, shear)
        yield from plans if settings.grid else itertools.islice(plans, _MOST_LEVELS)


def _relaxed(program: Program, settings: Settings) -> Iterator[Answer]:
    """Lower bounds from the program without its limit on information."""
    from kantoropt.engines import entropic, pointwise

    engine = entropic if program.has_entropy else pointwise
    for answer in itertools.islice(engine.answers(program, replace(settings, grid=None)), 2):
        yield replace(answer, plan=None)


def _trials(program: Program, settings: Settings, axis: int) -> Iterator[tuple[float, Array, Answer]]:
    """Coarse plans with a few shears, the last at the vertex of the parabola through the others."""
    task = program.task
    costs: list[float] = []
    direction = _towards_independence(task, axis)
    for share in (*_SHARES, None):
        if share is None:
            bend, slope, _ = np.polyfit(_SHARES, costs, 2)
            share = float(np.clip(-slope / (2 * bend), 0.05, 0.95)) if bend > 0 else 0.9
        shear = direction * share * np.sqrt(costs[0] if costs else 0.0)
        answer = next(_plans(program, settings, axis, shear), None)
        if answer is None or answer.plan is None:
            return
        costs.append(evaluate_plan(task, answer.plan, answer.multipliers).cost.value)
        yield costs[-1], shear, answer
        if not direction.any():
            return


def _towards_independence(task: Task, axis: int) -> Array:
    """A shear of unit cost, against what the other axis does not predict of `axis`; or else zero."""
    cov = task.source.cov
    if task.dim != 2 or not task.box.is_open or cov[0, 1] ** 2 < 1e-4 * cov[0, 0] * cov[1, 1]:
        return np.zeros(2)
    shear = np.where(np.arange(2) == axis, -1.0, cov[0, 1] / cov[1 - axis, 1 - axis]) * np.sign(cov[0, 1])
    return shear / np.sqrt(shear_cost(task, shear).value)


def _plans(program: Program, settings: Settings, axis: int, shear: Array) -> Iterator[Answer]:
    """Plans that move `axis` after the shear. Their duals are about a narrower task, and are dropped."""
    task = program.task
    rest = (
        sheared(task, axis, tuple(shear))
        if shear.any()
        else replace(task, frozen=np.arange(task.dim) != axis)
    )
    with contextlib.suppress(Infeasible, Diverged, Rippled):
        for answer in answers(replace(program, task=rest), settings):
            plan = answer.plan
            if shear.any() and isinstance(plan, SlicePlan):
                plan = replace(plan, shear=shear)
            yield replace(answer, plan=plan, dual=None)
