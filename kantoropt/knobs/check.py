"""Checking a saved schedule: its lower bound from the duals, and its work by following it again."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kantoropt.api.check import Check, check_claims, derive_summary
from kantoropt.api.claims import Comparison
from kantoropt.knobs.measure import NOTHING, Grid
from kantoropt.knobs.search import measure_closely
from kantoropt.knobs.summary import Outcome, measure_rival, summarise

if TYPE_CHECKING:
    from kantoropt.knobs.solution import KnobSolution


def check_knobs(solution: KnobSolution) -> Check:
    return check_claims(solution._summary, lambda: _derived(solution))


def _derived(solution: KnobSolution) -> tuple[dict[str, Any], Comparison]:
    problem, potential, rtol = solution._problem, solution._potential, solution._rtol
    if not 1e-12 <= rtol < 1:
        raise ValueError(f"its tolerance is {rtol}.")
    (prices, geodesic, stopped), grid = solution._kept, Grid.first(potential)
    found = measure_closely(grid, solution._schedule, rtol, prices)
    rivals = {"ramp": potential.limits.ramp(), "geodesic": geodesic}
    outcome = Outcome(
        found, prices, {name: measure_rival(grid, rival, rtol) for name, rival in rivals.items()}, stopped
    )
    summary = summarise(problem, outcome, derive_summary(solution._full._stored)[0], rtol)
    task, scale = potential.task, problem._kT * found.scale
    lengths = np.maximum(
        task.frame.lengths, np.sqrt(np.nan_to_num(np.diag(np.array(summary["final"]["cov"], float))))
    )
    sizes = {
        "kT": 0.0,
        "entropy_production": found.scale,
        "partial_entropy_production": found.scale,
        "final": {"mean": lengths.tolist(), "cov": np.outer(lengths, lengths).tolist()},
        "constraints": [{"achieved": float(np.max(each.unit)) * each.scale} for each in task.conditions],
        "schedule": {"knobs": dict(zip(potential.names, potential.sizes.tolist(), strict=True))},
        "comparison": {
            name: {"work": problem._kT * rival.scale if (rival := outcome.rivals.get(name)) else scale}
            for name in summary["comparison"]
        },
    }
    return summary, Comparison(rtol, scale, sizes, problem._kT * NOTHING)
