"""Judging a user's schedule."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kantoropt.api.certify import Verdict
from kantoropt.errors import InputError
from kantoropt.knobs.conditions import by_condition, misses
from kantoropt.knobs.measure import NOTHING, Grid
from kantoropt.knobs.potential import Unresolved
from kantoropt.knobs.schedule import Schedule
from kantoropt.knobs.search import measure_closely
from kantoropt.knobs.summary import achievements
from kantoropt.report.summary import plain

if TYPE_CHECKING:
    from kantoropt.knobs.solution import KnobSolution

_EFFORT = 8.0  # a recorded schedule has far more rows than one of the search, and each needs several steps


def judge(solution: KnobSolution, schedule: Schedule) -> Verdict:
    task, rtol, prices, kT = (
        solution._potential.task,
        solution._rtol,
        solution._kept.prices,
        solution._problem._kT,
    )
    try:
        with np.errstate(all="ignore"):
            found = measure_closely(Grid.first(solution._potential), schedule, rtol, prices, _EFFORT)
    except Unresolved as cause:
        raise InputError(f"schedule: it cannot be followed, because {cause}.") from None
    scale, entries, owed = solution._found.scale, [], 0.0
    parts = task.conditions, achievements(found), by_condition(task, prices), *misses(found)
    for condition, reached, price, missed, unseen in zip(*parts, strict=True):
        # A miss is forgiven if it is small, and if it saves no more than the tolerance on the work.
        worth, unit = np.abs(price).sum() * condition.scale, float(np.max(condition.unit)) * condition.scale
        allowed = (min(10 * rtol, rtol * scale / worth) if worth else rtol) + max(unseen, 0.0)
        entries.append({"constraint": condition.label, "achieved": reached, "met": bool(missed <= allowed)})
        entries[-1] |= {"miss": plain(missed * unit), "tolerance": float(allowed * unit)}
        owed += kT * worth * missed

    cost, error = kT * found.work, kT * float(found.errors[0])
    tolerance = kT * (rtol * scale + NOTHING)
    if missing := [f"'{e['constraint']}' is missed by {e['miss']:.3g}" for e in entries if not e["met"]]:
        verdict, message = "infeasible", f"The schedule misses the task: {'; '.join(missing)}."
    elif abs(cost + owed - solution.lower) + error <= tolerance:
        verdict, message = (
            "optimal",
            "It meets the task, and not even full control does better by more than the tolerance.",
        )
    elif cost + owed - error - solution.upper > tolerance:
        verdict, message = (
            "suboptimal",
            f"It meets the task, but a schedule whose work is {solution.value:.6g} does too.",
        )
    elif cost + owed - solution.upper > tolerance:
        verdict, message = "undecided", "It meets the task, but is too close to the best schedule to tell."
    else:
        verdict, message = (
            "undecided",
            (
                "It meets the task, and no schedule that is better by more than the tolerance was found. "
                "But it is above the bound of full control, so one may exist."
            ),
        )
    if error > kT * (rtol * max(scale, found.scale) + NOTHING):
        message += f" Its work is known only to {error:.2g}, though the finest grid was used."
    return Verdict(verdict, cost, cost - solution.lower, tolerance, message, solution, entries)
