"""A result on states in the user's units, as the JSON object that every report is made from."""

from typing import Any

import numpy as np

from kantoropt.model.problem import Problem
from kantoropt.report.summary import plain
from kantoropt.states.bracket import NO_LAG, Bracket, Evidence
from kantoropt.states.moments import covariance
from kantoropt.states.task import Task

_MOST_LISTED = 10_000  # probabilities


def scale_of(task: Task, bracket: Bracket) -> float:
    """What `rtol` is relative to: the cost, or its excess over the change of equilibrium free energy."""
    cost = task.unit * (bracket.value if bracket.upper < np.inf else bracket.lower)
    return max(cost, abs(task.offset + cost))


def summarise(
    problem: Problem, task: Task, evidence: Evidence, bracket: Bracket, rtol: float
) -> dict[str, Any]:
    plan, graph, (budget, rate) = evidence.plan, task.graph, problem._budget
    lower, value, upper = (task.offset + task.unit * end for end in bracket)
    lower, upper = (
        min(lower, value if upper < np.inf else np.inf) - task.offset_rounding,
        upper + task.offset_rounding,
    )
    is_free = task.equilibrium is not None and bracket.upper <= NO_LAG
    is_narrow = is_free or upper - lower <= rtol * scale_of(task, bracket)
    force = task.budget.force(plan.distance)
    along = plan.amounts @ (graph.values[plan.sources] != graph.values[plan.targets])
    final = {"mean": plain(plan.final @ graph.values), "cov": plain(covariance(graph.values.T, plan.final))}
    if graph.count <= _MOST_LISTED:
        final["probabilities"] = plain(plan.final.reshape(graph.shape))
    return {
        "status": "optimal" if is_narrow and upper < np.inf else "inaccurate",
        "scope": "states",
        "value": plain(value),
        "lower": plain(lower),
        "upper": plain(upper),
        "entropy_production": plain(force * plan.distance),
        "partial_entropy_production": plain(force * along),
        "work": None if task.equilibrium is None else plain(value),
        "distance": plain(plan.distance),
        "force": plain(force),
        budget: rate,
        "final": final,
        "constraints": [_constraint(problem, task, evidence, index) for index in range(len(task.gauges))],
        "axes": list(problem._space.axes),
        "kT": problem._kT,
        "units": dict(problem._units),
    }


def _constraint(problem: Problem, task: Task, evidence: Evidence, index: int) -> dict[str, Any]:
    achieved, slope = task.gauges[index].achieved(evidence.plan.final), evidence.slopes[index]
    if achieved is not None and not slope.size:  # no price was found: it is idle, or has no finite slope
        slope = np.full(achieved.shape, np.nan if index in task.rigid else 0.0)
    is_finite = achieved is not None and np.isfinite(slope).all()
    return {
        "constraint": str(problem._constraints[index]),
        "achieved": plain(achieved),
        "multiplier": plain(task.unit * slope) if is_finite else None,
    }
