"""What a schedule does, beside the limit of full control, as the JSON object of a solution."""

from typing import Any, NamedTuple

import numpy as np

from kantoropt.knobs.conditions import by_condition, meets_the_task
from kantoropt.knobs.measure import NOTHING, Grid, Measurement, measure
from kantoropt.knobs.potential import Unresolved
from kantoropt.knobs.schedule import Schedule
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array
from kantoropt.report.summary import achieved, plain
from kantoropt.report.terminal import cost_unit, number

RIVALS = {
    "ramp": "linear ramp",
    "geodesic": "geodesic",
    "schedule": "this schedule",
    "full_control": "full control",
}
_RIVAL_BUDGET = 4e6


class Outcome(NamedTuple):
    found: Measurement
    prices: Array
    rivals: dict[str, Measurement | None]  # the ramp and the geodesic
    stopped: bool


def measure_rival(grid: Grid, schedule: Schedule | None, rtol: float) -> Measurement | None:
    try:
        return None if schedule is None else measure(grid, schedule, rtol, _RIVAL_BUDGET)
    except Unresolved:
        return None


def achievements(found: Measurement) -> list[Any]:
    task = found.grid.potential.task
    return [
        achieved(condition, rows.reshape(condition.bound.shape)) if condition.bound.size else None
        for condition, rows in zip(task.conditions, by_condition(task, found.residuals), strict=True)
    ]


def final_moments(found: Measurement) -> tuple[Array, Array]:
    frame = found.grid.potential.task.frame
    has_mean = np.where(frame.space.periodic, np.nan, 1.0)
    return frame.to_user(found.run.mean[None])[
        0
    ] * has_mean, frame.basis @ found.run.cov @ frame.basis.T * has_mean


def summarise(problem: Problem, outcome: Outcome, full: dict[str, Any], rtol: float) -> dict[str, Any]:
    """`full` is the summary of the same task under full control."""
    found, prices, kT = outcome.found, outcome.prices, problem._kT
    potential, lower = found.grid.potential, -np.inf if full["lower"] is None else full["lower"]
    task, is_met = potential.task, meets_the_task(found)
    error = kT * (found.errors[0] + max(prices @ found.residuals + np.abs(prices) @ found.errors[1:], 0.0))
    value = kT * found.work
    if is_met and value < lower:  # only its error can take it there
        value, error = lower, max(error, lower - value)
    upper, allowed = value + error if is_met else np.inf, kT * (rtol * found.scale + NOTHING)
    is_sure = is_met and error <= 2 * allowed and not outcome.stopped
    # Of a start that is not Gaussian, the moments give the work but not the entropy.
    produced = (
        found.run.produced.clip(0)
        if found.grid.window or task.source.is_gaussian
        else np.full(task.dim, np.nan)
    )
    mean, cov = final_moments(found)
    conditions = zip(task.conditions, achievements(found), by_condition(task, prices), strict=True)
    return {
        "status": "optimal" if upper - lower <= allowed else "best_found" if is_sure else "inaccurate",
        "scope": "knobs",
        **{key: plain(figure) for key, figure in (("value", value), ("lower", lower), ("upper", upper))},
        "entropy_production": plain(produced.sum()),
        "partial_entropy_production": plain(produced),
        "work": plain(value),
        "final": {"mean": plain(mean), "cov": plain(cov)},
        "constraints": [
            {
                "constraint": condition.label,
                "achieved": reached,
                "multiplier": plain(-kT * price.reshape(condition.bound.shape) / condition.unit)
                if condition.bound.size
                else None,
            }
            for condition, reached, price in conditions
        ],
        "axes": list(problem._space.axes),
        "kT": kT,
        "units": dict(problem._units),
        **{key: full[key] for key in ("files", "rests_on_samples") if key in full},
        "schedule": {
            "time": plain(found.schedule.shares * problem._duration),
            "knobs": dict(zip(potential.names, plain(found.schedule.values.T), strict=True)),
        },
        "comparison": {
            **{
                name: rival
                and {
                    "work": _known_digits(kT * rival.work, kT * max(rival.errors[0], NOTHING)),
                    "meets_task": meets_the_task(rival),
                }
                for name, rival in outcome.rivals.items()
            },
            "schedule": {"work": plain(value), "meets_task": is_met},
            "full_control": {"work": full["value"], "meets_task": full["upper"] is not None},
        },
    }


def _known_digits(value: float, error: float) -> float:
    return plain(round(value, -int(np.floor(np.log10(max(error, 1e-14 * abs(value), 1e-300))))))


def comparison_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    rows = []
    for key, name in RIVALS.items():
        entry = summary["comparison"][key]
        if entry is None:
            rows.append((name, "undefined: it passes through a potential that holds no equilibrium"))
        else:
            work = number(entry["work"]) + cost_unit(summary)
            rows.append((name, work + ("" if entry["meets_task"] else ", but it misses the task")))
    return rows


def gap_in_words(summary: dict[str, Any]) -> str:
    if summary["status"] == "optimal":
        return "To within rtol no potential does better than these knobs, so this is a global optimum."
    if summary["upper"] is None:
        if not summary["comparison"]["full_control"]["meets_task"]:
            return "No schedule that meets the task was found, and neither was a protocol under full control."
        work = number(summary["comparison"]["full_control"]["work"]) + cost_unit(summary)
        return (
            f"No schedule that meets the task was found. Full control can meet it, with a work of {work}, "
            "so try wider ranges, higher rates, more knobs or a longer duration."
        )
    gap = number(summary["value"] - (summary["lower"] or 0.0), 3) + cost_unit(summary)
    return (
        f"The gap of {gap} to full control is the price of having few knobs. The schedule is the best local "
        "optimum found, and a better one may exist."
    )
