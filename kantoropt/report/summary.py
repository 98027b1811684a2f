"""A result in the user's units, as the one JSON object that every other report is made from."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kantoropt.bounds.bracket import Bracket
from kantoropt.bounds.evidence import Plan
from kantoropt.bounds.upper import Evaluation
from kantoropt.canonical.task import Condition, Linear, Task
from kantoropt.model.distributions import ScipyLaw
from kantoropt.model.functions import PythonFunction
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.report.data import file_lines

_MAP_SAMPLES = 50_000


def plain(value: Any) -> Any:
    """Numbers and arrays as JSON has them: what is not finite becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list):
        return [plain(item) for item in value]
    return value + 0.0 if value is not None and math.isfinite(value) else None


def in_user_units(task: Task, bracket: Bracket) -> tuple[float, float, float]:
    """Lower bound, value and upper bound, rounded outwards."""
    offset = task.offset
    lower, value, upper = (
        offset.value + task.unit * x for x in (bracket.lower, bracket.value, bracket.upper)
    )
    rounding = 8 * EPSILON * (abs(offset.value) + task.unit * abs(bracket.lower))
    return float(lower - offset.error - rounding), float(value), float(upper + offset.error + rounding)


def summarise(
    problem: Problem,
    task: Task,
    bracket: Bracket,
    evaluation: Evaluation,
    multipliers: Sequence[Array],
    scope: str,
    rtol: float,
) -> dict[str, Any]:
    frame, physics = task.frame, task.physics
    lower, value, upper = in_user_units(task, bracket)
    shares = (
        np.diag(frame.basis @ evaluation.integrals.moves @ frame.basis.T)
        / physics.diffusion
        / physics.duration
    )
    shares = np.maximum(shares, 0.0)  # a turned frame leaves rounding
    mean = frame.centre + frame.lengths * evaluation.mean
    cov = evaluation.cov * np.outer(frame.lengths, frame.lengths)
    periodic = frame.space.periodic  # an angle has no mean
    mean[periodic], cov[periodic], cov[:, periodic] = np.nan, np.nan, np.nan
    outcomes = zip(task.conditions, evaluation.outcomes, multipliers, strict=True)
    return {
        "status": "optimal" if bracket.is_narrow(task, rtol) else "inaccurate",
        "scope": scope,
        "value": plain(value),
        "lower": plain(lower),
        "upper": plain(upper),
        "entropy_production": plain(shares.sum()),
        "partial_entropy_production": plain(shares),
        "work": None if task.equilibrium is None else plain(value),
        "final": {"mean": plain(mean), "cov": plain(cov)},
        "constraints": [_constraint(task, c, outcome.residual, price) for c, outcome, price in outcomes],
        "axes": list(frame.space.axes),
        "kT": physics.kT,
        "units": dict(problem._units),
        **({"files": lines} if (lines := file_lines(problem)) else {}),
        **({"rests_on_samples": True} if _has_callable(problem) else {}),
    }


def _has_callable(problem: Problem) -> bool:
    """Such a function has no enclosure, so nothing tells what it does between its samples."""
    laws = [leaf for law in problem._laws() for leaf in law._leaves()]
    return any(isinstance(part, PythonFunction | ScipyLaw) for part in (*problem._functions(), *laws))


def achieved(condition: Condition, residual: Array) -> Any:
    return plain(condition.bound + condition.unit * residual) if np.size(residual) else None


def add_what_the_map_achieves(summary: dict[str, Any], task: Task, plan: Plan) -> None:
    """A plan that splits mass meets the task, but its map may not. That is measured on samples."""
    if not plan.splits_mass:
        return
    ends = plan.map(task, task.source.sample(_MAP_SAMPLES, np.random.default_rng(0)))
    for entry, condition in zip(summary["constraints"], task.conditions, strict=True):
        if isinstance(condition, Linear) and not condition.functionals[0].kappa:
            residuals = [row.field(ends).mean() + row.constant.value for row in condition.functionals]
            entry["achieved_by_map"] = achieved(condition, np.reshape(residuals, condition.bound.shape))


def _constraint(task: Task, condition: Condition, residual: Array, multiplier: Array) -> dict[str, Any]:
    rigid = isinstance(condition, Linear) and condition.barrier is not None
    finite = condition.bound.size > 0 and not rigid and np.isfinite(multiplier).all()
    slope = -np.reshape(multiplier, condition.bound.shape) * task.unit / condition.unit if finite else None
    return {
        "constraint": condition.label,
        "achieved": achieved(condition, residual),
        "multiplier": plain(slope),
    }
