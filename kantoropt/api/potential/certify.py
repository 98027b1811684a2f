"""Judging a user's transport map or final distribution."""

import copy
import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from kantoropt.api.certify import Verdict
from kantoropt.api.options import Options
from kantoropt.api.potential.solution import PotentialSolution
from kantoropt.bounds.upper import Evaluation, evaluate_plan
from kantoropt.candidates.candidate import Candidate
from kantoropt.candidates.given import candidate_of
from kantoropt.canonical.conditions import condition_of
from kantoropt.canonical.diagnosis import involves_entropy
from kantoropt.canonical.field import Field, combine
from kantoropt.canonical.task import Custom, Linear, Task
from kantoropt.canonical.translate import translate
from kantoropt.engines.base import Settings
from kantoropt.errors import Infeasible, InputError
from kantoropt.model.distributions import Density, as_law
from kantoropt.model.problem import Problem
from kantoropt.model.quantities import Distribution
from kantoropt.model.table import Table
from kantoropt.numerics.arrays import Array
from kantoropt.report.summary import achieved, plain
from kantoropt.search.record import Record
from kantoropt.search.stages import find

_COARSEST = 0.02  # of the scale: a candidate known less well than this is not called optimal


def judge(problem: Problem, name: str, given: Any, rtol: float, columns: Any) -> Verdict:
    map, final = (given, None) if name == "map" else (None, given)
    if isinstance(final, str | os.PathLike):
        final = Density(Table(final, columns=columns))
    if not callable(map) and map is not None:  # a table that cannot be read is refused before any solving
        with np.errstate(all="ignore"):
            early = translate(problem)
            candidate_of(map, columns, early, combine([], early.dim))
    tighter = Options(max(rtol / (10 if problem._space.dim == 1 else 2), 1e-12))
    solution = PotentialSolution._solve(problem, tighter, bootstrap=False)[0]
    task = solution._task
    if any(isinstance(condition, Custom) for condition in task.conditions):
        raise InputError("certify cannot judge ko.Convex constraints, which exist only on a grid.")
    solution = _judged_at(solution, rtol)
    prices = [np.where(np.isfinite(m), m, 0.0) for m in solution._evidence.multipliers]
    with np.errstate(all="ignore"):
        if final is not None:
            return _verdict(solution, rtol, prices, *_reaching(final, problem, task, prices, rtol), "")
        candidate = candidate_of(map, columns, task, _priced(task, prices))
        return _verdict(solution, rtol, prices, *_measured(candidate, task, prices), candidate.precision)


def _judged_at(solution: PotentialSolution, rtol: float) -> PotentialSolution:
    """The solution was sought more tightly than asked. Its status is that for the tolerance asked."""
    task, summary = solution._task, copy.copy(solution._summary)
    if solution.upper - solution.lower <= rtol * solution._scale:
        summary["status"] = "optimal"
    return PotentialSolution(replace(solution._stored, rtol=rtol, claims=summary), task)


def _priced(task: Task, prices: list[Array]) -> Field:
    parts = [(1.0, task.objective.field)]
    for condition, price in zip(task.conditions, prices, strict=True):
        if isinstance(condition, Linear) and condition.barrier is not None:
            parts.append((1.0, condition.barrier))
        elif isinstance(condition, Linear):
            parts += [
                (float(p), entry.field) for p, entry in zip(price.ravel(), condition.functionals, strict=True)
            ]
    return combine(parts, task.dim)


def _figures(evaluation: Evaluation, prices: list[Array]) -> Array:
    """The cost with each residual priced in, and then how far each condition is beyond its bound."""
    beyond = [o.over if np.size(o.residual) else o.miss for o in evaluation.outcomes]
    priced = [np.sum(p * o.residual) for p, o in zip(prices, evaluation.outcomes, strict=True) if p.any()]
    return np.array([evaluation.cost.value + sum(priced), *beyond])


def _measured(candidate: Candidate, task: Task, prices: list[Array]) -> tuple[Evaluation, Array]:
    """What the candidate does, and how uncertain its own digits leave each figure."""
    evaluation = evaluate_plan(task, candidate.plan, prices)
    if (
        involves_entropy(task)
        and evaluation.integrals.admissible
        and not evaluation.integrals.negentropy_is_exact
    ):
        raise InputError(
            "map: it folds, or is too rough to show that it does not, so the final entropy "
            "cannot be evaluated. An optimal map never folds. Give the distribution as final=... instead."
        )
    figures, doubts = _figures(evaluation, prices), np.zeros(1 + len(task.conditions))
    for group in candidate.alternatives:
        changes = [np.abs(_figures(evaluate_plan(task, other, prices), prices) - figures) for other in group]
        doubts = np.maximum(doubts, 2 * np.nan_to_num(np.fmin.reduce(changes), posinf=0))
    doubts[0] += 1e-7 * abs(evaluation.cost.value) + evaluation.cost.error
    return evaluation, doubts


def _reaching(
    final: Any, problem: Problem, task: Task, prices: list[Array], rtol: float
) -> tuple[Evaluation, Array]:
    if task.target is not None:
        raise InputError("final: this problem fixes the final distribution already. Certify a map instead.")
    fixed = Distribution() == as_law(final, "final")
    names = {name for function in fixed.bound._functions() for name in function._names}
    if fixed.bound._dim not in (None, task.dim) or not names <= set(problem._space.axes):
        raise InputError(
            f"final must be a distribution over the problem's axes: {', '.join(problem._space.axes)}."
        )
    target = condition_of(fixed, task.frame, task.source, problem._kT)
    record = Record(replace(task, conditions=(target,), gaussian_family=False), rtol / 4)
    try:
        find(record, Settings(record.rtol))
    except Infeasible as refusal:
        raise InputError(f"final: no plan reaches this distribution at a finite cost. {refusal}") from None
    whole = evaluate_plan(
        replace(task, conditions=(*task.conditions, target)), record.best.plan, [*prices, np.zeros(0)]
    )
    bracket = record.bracket
    doubts = np.append(bracket.upper - bracket.lower, np.zeros(len(task.conditions)))
    return replace(whole, outcomes=whole.outcomes[:-1]), doubts


def _verdict(
    solution: PotentialSolution,
    rtol: float,
    prices: list[Array],
    evaluation: Evaluation,
    doubts: Array,
    precision: str,
) -> Verdict:
    task = solution._task
    lower, upper = ((x - task.offset.value) / task.unit for x in (solution.lower, solution.upper))
    scale = solution._scale / task.unit
    entries, misses, refund = [], [], 0.0
    for condition, outcome, price, doubt in zip(
        task.conditions, evaluation.outcomes, prices, doubts[1:], strict=True
    ):
        # A miss is forgiven if it is small, and if it saves no more than the tolerance on the cost.
        worth = float(np.abs(price).sum())
        allowed = (
            min(10 * rtol, rtol * scale / worth if worth else rtol) + 1e-12 + doubt + min(outcome.error, 1e-2)
        )
        unit = float(np.max(condition.unit))
        met = bool(outcome.miss <= allowed)
        entries.append(
            {"constraint": condition.label, "achieved": achieved(condition, outcome.residual), "met": met}
        )
        entries[-1] |= {"miss": plain(outcome.miss * unit), "tolerance": allowed * unit}
        if met and worth:  # a forgiven miss is paid for, and slack that may be only rounding is refunded
            refund += max(float(np.sum(price * outcome.residual)), -worth * (doubt + outcome.error))
        if not met:
            misses.append(_miss_in_words(condition.label, outcome.miss * unit, evaluation))
    if not evaluation.integrals.admissible:
        misses.append("it takes mass through a wall, or moves a frozen axis")
    if (
        task.gaussian_family
        and not evaluation.integrals.is_gaussian
        and not _looks_gaussian(task, evaluation)
    ):
        misses.append("its final distribution is not Gaussian")

    cost, tolerance = evaluation.cost.value, rtol * scale + doubts[0] + 1e-13
    known_from = f" It is judged as {precision}." if precision else ""
    if misses:
        verdict, message = "infeasible", f"The candidate misses the task: {'; '.join(misses)}."
    elif cost == np.inf or cost + refund - upper > tolerance:
        verdict, message = (
            "suboptimal",
            f"It meets the task, but a plan that costs {solution.value:.8g} does too.",
        )
    elif cost + refund < lower - tolerance and (slight := [e for e in entries if e["miss"]]):
        # Where a multiplier is infinite, a miss that looks negligible is not.
        words = "; ".join(_miss_in_words(e["constraint"], e["miss"], evaluation) for e in slight)
        verdict, message = "infeasible", f"The candidate undercuts the lower bound only because {words}."
        for entry in slight:
            entry["met"] = False
    elif (
        abs(cost + refund - lower) <= tolerance
        and doubts[0] + abs(refund) <= max(_COARSEST, 2 * rtol) * scale + 1e-12
    ):
        verdict, message = "optimal", "It meets the task, and nothing does better by more than the tolerance."
    else:
        verdict, message = "undecided", "The candidate or the optimum is not known well enough to tell."
    tolerance += abs(refund)
    in_units = float(task.offset.value + task.unit * cost)
    return Verdict(
        verdict,
        in_units,
        in_units - solution.lower,
        float(task.unit * tolerance),
        message + known_from,
        solution,
        entries,
    )


def _miss_in_words(label: str, amount: float, evaluation: Evaluation) -> str:
    if np.isfinite(amount):
        return f"'{label}' is missed by {amount:.3g}"
    singular = evaluation.integrals.negentropy.value == np.inf
    return f"'{label}' is missed" + (", because the map gathers mass in a point" if singular else "")


def _looks_gaussian(task: Task, evaluation: Evaluation) -> bool:
    """Only a Gaussian has the greatest entropy that its covariance allows."""
    greatest = np.linalg.slogdet(2 * np.pi * math.e * evaluation.cov)[1] / 2
    return bool(evaluation.integrals.negentropy.value + greatest < 1e-6)
