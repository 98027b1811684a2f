"""The order in which programs are tried.

Some limits are first left out: those that ripples or escaping mass would meet, and those on entropy that
may not bind. If the plan meets them anyway, it is optimal. Otherwise they come back, or the task is refused.
"""

import contextlib
from dataclasses import replace

import numpy as np

from kantoropt.bounds.bracket import Leaf, leaf_bound
from kantoropt.bounds.upper import Evaluation, forgiven
from kantoropt.canonical.diagnosis import (
    clash,
    entropy_limits,
    escape_limits,
    meets_by_leaking,
    ripple_limits,
)
from kantoropt.canonical.program import Program
from kantoropt.canonical.relax import Choice, open_angles, open_axes, relax
from kantoropt.canonical.space_measure import MOST_GRID_AXES
from kantoropt.canonical.task import Correlated, Information, Linear, Spread, Target, Task
from kantoropt.engines.base import Diverged, Engine, Escaped, Rippled, Settings
from kantoropt.errors import IllPosed, InputError
from kantoropt.search import refusals
from kantoropt.search.branching import branch_and_bound
from kantoropt.search.engine_choice import affine_engine, general_engine
from kantoropt.search.record import Record
from kantoropt.search.stopping import Narrowing

_CLEAR_MISS = 1e-2
_CLEAR_PRICE = 1e-6


def find(record: Record, settings: Settings) -> None:
    """Improve the record until it is narrow enough, or the engines have no more to give."""
    task = record.task
    if record.is_done:
        return
    if record.is_at_noise:
        record.ending = "the start meets the task, at a cost that is zero within the error of its integrals"
        return
    try:
        if task.gaussian_family and (engine := affine_engine(task)):
            _follow(record, Choice(), engine, relax(task, Choice()), settings, takes_whole_task=True)
        else:
            _by_stages(record, settings)
            if task.tether and not record.is_done and 0 < record.bracket.transport < record.bracket.value / 2:
                # Engines aim at a share of the cost, which a tether has made larger than the scale.
                share = record.bracket.transport / record.bracket.value
                _by_stages(record, replace(settings, rtol=settings.rtol * share))
    except Rippled:
        concave = ripple_limits(task)
        if concave.no_upper or concave.no_lower:
            raise refusals.rippled(task, sorted(concave.no_upper | concave.no_lower)) from None


def _by_stages(record: Record, settings: Settings) -> None:
    task = record.task
    ripples, escapes = ripple_limits(task), escape_limits(task)
    convex = _join(ripples, escapes)
    plain = _join(convex, entropy_limits(task))
    evaluation = None
    if not task.objective.kappa and _meets(task, convex, record.standstill, margin=0):
        evaluation = record.standstill
    elif (
        plain != convex
        and not task.objective.kappa
        and not task.target
        and not _meets(task, plain, record.standstill, 0)
    ):
        with contextlib.suppress(IllPosed):  # mass may escape only because the entropy limits are left out
            evaluation = _stage(record, plain, settings, may_branch=False)
    if evaluation is None or not _meets(task, convex, evaluation, margin=1e-9):
        evaluation = _stage(record, convex, settings)
    if evaluation is None or record.is_done:
        return
    if missed := _unmet(task, ripples, evaluation):
        always_free = any(
            isinstance(task.conditions[i], Information) or meets_by_leaking(task, i) for i in missed
        )
        if always_free or not relax(task, _join(convex, Choice(None, *[frozenset(missed)] * 2))).has_entropy:
            is_sure = any(not np.isnan(evaluation.outcomes[i].residual).any() for i in missed)
            raise refusals.rippled(task, missed, is_sure)
        try:
            evaluation = _stage(record, escapes, settings)
        except Rippled:
            raise refusals.rippled(task, missed) from None
    if evaluation is not None and (missed := _unmet(task, escapes, evaluation)):
        raise refusals.escaped(task, missed)


def _join(one: Choice, other: Choice) -> Choice:
    return Choice(None, one.no_upper | other.no_upper, one.no_lower | other.no_lower)


def _meets(task: Task, choice: Choice, evaluation: Evaluation, margin: float) -> bool:
    """Whether a plan meets the limits that are kept. Without a margin, errors count against it."""
    for index, (condition, outcome) in enumerate(zip(task.conditions, evaluation.outcomes, strict=True)):
        sides = zip(choice.sides(condition, index), (outcome.over, outcome.under), strict=True)
        if not (margin and outcome.met) and not all(
            miss + outcome.error <= forgiven(condition, margin) for kept, miss in sides if kept
        ):
            return False
    return True


def _unmet(task: Task, choice: Choice, evaluation: Evaluation, margin: float = 1e-9) -> list[int]:
    """The limits that were left out, and that the optimum surely misses.

    An equality whose other side has a price is met by the optimum, however far off this plan is.
    """
    misses = [(i, evaluation.outcomes[i].over) for i in choice.no_upper]
    misses += [(i, evaluation.outcomes[i].under) for i in choice.no_lower]
    unmet = [
        (i, miss, outcome)
        for i, miss in misses
        if not (outcome := evaluation.outcomes[i]).met and not outcome.price > _CLEAR_PRICE
    ]
    return sorted(
        {
            i
            for i, miss, outcome in unmet
            if not miss <= forgiven(task.conditions[i], margin) + np.nan_to_num(outcome.error, posinf=0)
        }
    )


def _stage(record: Record, choice: Choice, settings: Settings, may_branch: bool = True) -> Evaluation | None:
    """Solve with these limits left out. Returns what the last plan achieved."""
    task, program = record.task, relax(record.task, choice)
    if engine := affine_engine(program.task):
        evaluation, settled = _follow(record, choice, engine, program, settings, takes_whole_task=True)
        if settled or task.dim > MOST_GRID_AXES:
            return evaluation
    try:
        evaluation, settled = _follow(record, choice, general_engine(program), program, settings)
    except Diverged as runaway:
        if ray := refusals.infeasibility_ray(program, runaway.multipliers):
            raise refusals.infeasible(program, ray) from None
        return None
    except Escaped:
        fast = [
            i
            for i, c in enumerate(task.conditions)
            if isinstance(c, Linear | Spread) and any(choice.sides(c, i))
        ]
        if not fast:  # no limit draws mass outwards, so it is the engine that has failed
            return None
        raise refusals.escaped(task, fast) from None
    if evaluation is None or record.is_done or not may_branch or not _needs_branches(task, evaluation):
        return evaluation
    _refuse_inner_correlation(task, evaluation)
    if open_axes(task) or open_angles(task):
        branch_and_bound(record, choice, settings, evaluation)
    return record.best.evaluation


def _needs_branches(task: Task, evaluation: Evaluation) -> bool:
    return any(
        not outcome.met and (isinstance(c, Correlated) or (isinstance(c, Spread) and bool(open_axes(task))))
        for c, outcome in zip(task.conditions, evaluation.outcomes, strict=True)
    )


def _refuse_inner_correlation(task: Task, evaluation: Evaluation) -> None:
    for c, outcome in zip(task.conditions, evaluation.outcomes, strict=True):
        if isinstance(c, Correlated) and c.bound and not outcome.met and outcome.residual * c.bound > 0:
            raise InputError(
                f"correlation: bringing it towards zero ({c.label}) is solved only beside means, covariances "
                "and other quadratics, with no walls. Limit the covariance instead."
            )


def _follow(
    record: Record,
    choice: Choice,
    engine: Engine,
    program: Program,
    settings: Settings,
    takes_whole_task: bool = False,
) -> tuple[Evaluation | None, bool]:
    """Take an engine's answers. Returns the last evaluation, and whether this program needs no more work."""
    task, evaluation, narrowing = record.task, None, Narrowing(record.rtol)
    with contextlib.closing(engine(program, settings)) as answers:  # type: ignore[type-var]
        for answer in answers:
            leaf = Leaf(choice, answer.dual)
            lower = leaf_bound(task, leaf)
            if lower == np.inf:
                raise refusals.unreachable(task)
            record.offer_bound(lower, (leaf,))
            if answer.plan is not None:
                evaluation = record.offer_plan(answer.plan, answer.multipliers)
                _refuse_missed_target(task, evaluation)
            record.show(answer.level)
            if record.is_done:
                return evaluation, True
            measured = (np.inf, np.inf) if evaluation is None else (evaluation.upper, evaluation.miss)
            if settings.grid is None and not answer.is_trial and narrowing.has_stalled(lower, *measured):
                record.ending = "the search stopped making progress"
                break
            if evaluation is None or not evaluation.integrals.admissible:
                continue
            left_out = choice.no_upper | choice.no_lower
            others_met = all(o.met or i in left_out for i, o in enumerate(evaluation.outcomes))
            close = abs(evaluation.cost.value - lower) <= record.rtol * lower + 1e-14
            if others_met and close and _unmet(task, choice, evaluation):
                return evaluation, True
            if takes_whole_task:
                continue
            if _unmet(task, choice, evaluation, _CLEAR_MISS):
                return evaluation, True
            if _needs_branches(task, evaluation) and (open_axes(task) or open_angles(task)):
                break
    return evaluation, False


def _refuse_missed_target(task: Task, evaluation: Evaluation) -> None:
    if evaluation.integrals.on_target:
        for condition, outcome in zip(task.conditions, evaluation.outcomes, strict=True):
            if not outcome.met and np.isfinite(outcome.error) and outcome.miss > outcome.error:
                fixed = next(c for c in task.conditions if isinstance(c, Target))
                raise clash([fixed.label, condition.label], task)
        if evaluation.cost.value == np.inf:
            raise clash(["a fixed final distribution with mass where the final potential is infinite"], task)
