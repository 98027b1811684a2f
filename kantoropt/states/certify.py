"""Judging a user's final distribution on states."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from kantoropt.api.certify import Verdict
from kantoropt.errors import InputError
from kantoropt.model.distributions import Density, Law, as_law
from kantoropt.model.problem import Problem
from kantoropt.model.table import Table
from kantoropt.numerics.arrays import Array
from kantoropt.report.summary import plain
from kantoropt.states.conditions import Target
from kantoropt.states.plan import transport
from kantoropt.states.repair import repaired
from kantoropt.states.translation import Translator, graph_of, states_of

if TYPE_CHECKING:
    from kantoropt.states.solution import StateSolution


def candidate_of(problem: Problem, given: Any, columns: Any) -> Array:
    law: Law = (
        Density(Table(given, columns=columns))
        if isinstance(given, str | os.PathLike)
        else as_law(given, "final")
    )
    if columns is not None and not isinstance(given, str | os.PathLike):
        raise InputError("columns goes with a table, but final is not a path.")
    states_of(problem)._check_parts(law._leaves(), law._functions())
    return Translator(problem, graph_of(problem)).probabilities(law, "final")


def judge(solution: "StateSolution", final: Array, rtol: float) -> Verdict:
    """A miss is forgiven if moving a share `rtol` of the mass that the plan moves would mend it."""
    task, scale = solution._task, solution._scales()[0]
    graph, faults = task.graph, []
    before, after = graph.piece_sums(task.initial), graph.piece_sums(final)
    distance = transport(graph, task.initial, final * np.where(after > 0, before / after, 0.0))[0].distance
    room = 10 * rtol * distance + 1e-15
    if np.abs(before - after).max() > room:
        faults.append("it moves probability between pieces of the graph, or along a frozen axis")
    elif not distance < task.budget.reach:
        faults.append(
            f"it needs more than {distance:.6g} jumps on average, which the activity does not allow"
        )
    if task.equilibrium is not None and final[task.equilibrium == -np.inf].any():
        faults.append("it has probability where the final potential is infinite")
    cost = np.inf if faults else task.offset + task.unit * (task.budget.cost(distance) + task.lag(final)[0])

    mended = task.target if task.target is not None else repaired(task, final)
    is_near = task.is_met(mended) and np.abs(mended - final).sum() / 2 <= room
    entries = [_entry(solution, index, final, room, is_near) for index in range(len(task.gauges))]
    faults += [
        f"'{entry['constraint']}' is missed by {entry['miss'] or np.inf:.3g}"
        for entry in entries
        if not entry["met"]
    ]
    if not faults and not is_near:
        faults.append("its small misses cannot be mended together")
    tolerance = rtol * scale + 2 * task.offset_rounding
    if faults:
        verdict, message = "infeasible", f"The candidate misses the task: {'; '.join(faults)}."
    else:  # what is judged is the mended candidate, so a forgiven miss buys nothing
        plan = transport(graph, task.initial, mended)[0]
        paid = task.offset + task.unit * (task.budget.cost(plan.distance) + task.lag(mended)[0])
        if paid - solution.lower <= tolerance:
            verdict, message = (
                "optimal",
                "It meets the task, and nothing does better by more than the tolerance.",
            )
        elif paid - solution.upper > tolerance:
            verdict, message = (
                "suboptimal",
                f"It meets the task, but a plan that costs {solution.value:.8g} does too.",
            )
        else:
            verdict, message = "undecided", "The optimum is not known well enough to tell."
    return Verdict(
        verdict, float(cost), float(cost - solution.lower), float(tolerance), message, solution, entries
    )


def _entry(solution: "StateSolution", index: int, final: Array, room: float, is_near: bool) -> dict[str, Any]:
    task, given = solution._task, solution._problem._constraints[index]
    gauge = task.gauges[index]
    own = [each for each, owner in zip(task.conditions, task.owners, strict=True) if owner == index] or [
        gauge
    ]
    found = [each.residuals(final) for each in own]
    unit = 1.0 if isinstance(own[0], Target) else abs(getattr(gauge, "unit", 1.0))
    miss = unit * max(each.misses.max() for each in found)
    spans = [np.ptp(np.nan_to_num(each.gradients, posinf=0, neginf=0), axis=1).max() for each in found]
    tolerance = unit * (room * max(spans) + max(each.roundings.max() for each in found))
    return {
        "constraint": str(given),
        "achieved": plain(gauge.achieved(final)),
        "met": bool(is_near or miss <= tolerance < np.inf),
        "miss": plain(miss),
        "tolerance": float(np.nan_to_num(tolerance, posinf=0)),
    }
