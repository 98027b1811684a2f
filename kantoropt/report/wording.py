"""A solution in plain words. All of it is text, which a page must escape."""

import math
from typing import Any, NamedTuple

import numpy as np

from kantoropt.model import quantities as q
from kantoropt.model.costs import Work
from kantoropt.model.distributions import Boltzmann, Density, Gaussian, Law, Mixture
from kantoropt.model.problem import Problem
from kantoropt.model.samples import Samples
from kantoropt.numerics.arrays import Array
from kantoropt.report.shown import Summarised
from kantoropt.report.terminal import cost_unit, interval, number

_SCOPES = {
    "continuous": "The true optimum of the continuous problem, over all final distributions, lies in here.",
    "gaussian": "The optimum over Gaussian final distributions lies in here. Other shapes may cost less.",
    "grid": "The optimum on the coupling engine's grid lies in here. The continuous one may not.",
    "knobs": "The best that these knobs can do lies in here: from full control up to this schedule.",
    "states": "The optimum over all rates within the budget lies in here.",
}
_BOUND_UNITS = {"mean": "{length}", "variance": "{area}", "covariance": "{area}", "free_energy": "{energy}"}
_BOUND_UNITS |= dict.fromkeys(("kl", "entropy", "mutual_information"), "nats")
_MOST_PARTS = 4


class Figure(NamedTuple):
    name: str
    amount: str
    remark: str


class ConstraintRow(NamedTuple):
    constraint: str
    achieved: str
    slope: str
    tightening: str


def cost_name(solution: Summarised) -> str:
    if solution._summary["work"] is not None:
        return "work"
    return "weighted entropy production" if solution._problem._is_weighted else "entropy production"


def _with(amount: str, unit: str | None) -> str:
    return f"{amount} {unit}" if unit else amount


def _cost_unit(summary: dict[str, Any]) -> str:
    return cost_unit(summary).strip() or ("kT" if summary["kT"] == 1 else "")


def _in_kt(summary: dict[str, Any], *ends: float | None) -> str:
    """Nothing, if the amount is in kT already or is no energy."""
    if summary["work"] is None or _cost_unit(summary) == "kT":
        return ""
    scaled = [None if end is None else end / summary["kT"] for end in ends]
    return f"{interval(*scaled) if len(ends) == 2 else number(scaled[0])} kT"


def figures(solution: Summarised) -> list[Figure]:
    """The cost, the bracket, and then whatever else there is to say in numbers."""
    summary, name = solution._summary, cost_name(solution)
    unit, ends = _cost_unit(summary), (summary["lower"], summary["upper"])
    if summary["upper"] is None:
        found = [Figure(f"Least {name}", "not found", "Only the lower bound holds.")]
    else:
        title = (
            f"Least {name}"
            if summary["status"] == "optimal"
            else f"{name.capitalize()} of the best plan found"
        )
        thermal = _in_kt(summary, summary["value"])
        found = [Figure(title, _with(number(summary["value"]), unit), thermal and f"= {thermal}")]
    thermal = _in_kt(summary, *ends)
    scope = (thermal and f"= {thermal}. ") + _SCOPES[summary["scope"]]
    found.append(Figure("Estimated bracket", _with(interval(*ends), unit), scope))
    if proof := summary.get("verified"):
        bracket = _with(interval(proof["lower"], proof["upper"]), unit)
        found.append(Figure("Verified bracket", bracket, proof["message"]))
    if (error := summary.get("sampling_error")) is not None:
        remark = "One standard error, from a block bootstrap of the samples. It is not part of the bracket."
        if summary.get("trace_is_short"):
            remark += " It may be larger: the trace is short beside its correlation time."
        found.append(Figure("Sampling error", _with(f"± {number(error, 2)}", unit), remark))
    if (error := summary.get("table_error")) is not None:
        remark = (
            "One standard error, if the errors of the table's bins are independent. It is not in the bracket."
        )
        found.append(Figure("Table error", _with(f"± {number(error, 2)}", unit), remark))
    # On a grid, these parts are the map's, and would not add up to the grid's cost.
    parts = "" if summary["scope"] == "grid" or summary["upper"] is None else _parts_of_cost(summary)
    if name == "entropy production" and summary["upper"] is not None:
        found[0] = found[0]._replace(remark=parts)
    elif parts:
        found.append(Figure("Entropy production", f"{number(summary['entropy_production'])} k_B", parts))
    return found


def _parts_of_cost(summary: dict[str, Any]) -> str:
    produced, sentences = summary["entropy_production"], []
    if produced is None:
        return ""
    if summary["work"] is not None:
        lost = summary["kT"] * produced
        parts = _without_dust([lost, summary["work"] - lost], 1e-9 * lost)
        lost, change = (_with(number(part, 4), _cost_unit(summary)) for part in parts)
        sentences.append(f"The work is {lost} of dissipation, and {change} of change in free energy.")
    if len(summary["axes"]) > 1:
        shares = _without_dust(summary["partial_entropy_production"], 1e-9 * produced)
        listed = (
            f"{number(share, 4)} along {axis}" for axis, share in zip(summary["axes"], shares, strict=True)
        )
        sentences.append(f"Shares: {', '.join(listed)}.")
    return " ".join(sentences)


def warning(solution: Summarised) -> str:
    if solution._summary["upper"] is None:
        return (
            "No plan that meets the task was found. The task may be infeasible, or the search may have been "
            "cut short. Everything below is about the best plan found, which is not shown to meet the task."
        )
    if solution._summary["status"] == "inaccurate":
        return (
            "The bracket is wider than was asked. Everything below is about the best plan found, "
            "which may differ from the optimal one, and the slopes are rough."
        )
    if solution._summary.get("rests_on_samples"):
        return "The bracket rests on samples of a Python function, and may miss a thin feature."
    return ""


def task_sentence(solution: Summarised) -> str:
    problem, count = solution._problem, len(solution._problem._constraints)
    duration = _with(number(problem._duration), problem._units.get("time"))
    family = "any Gaussian distribution" if problem._final_family else "any distribution"
    if count == 1 and isinstance(getattr(problem._constraints[0], "bound", None), Law):
        goal = "must end in a given distribution"
    else:
        constraints = {0: "", 1: " that meets the constraint below"}
        goal = f"may end in {family}{constraints.get(count, f' that meets the {count} constraints below')}"
    change = ", and its potential is changed into the final one" * isinstance(problem._cost, Work)
    return (
        f"An overdamped Brownian particle is driven for a duration of {duration}{change}. "
        f"The particle {goal}. Which protocol takes the least {cost_name(solution)}?"
    )


def task_facts(problem: Problem) -> list[tuple[str, str]]:
    units, space, cost = problem._units, problem._space, problem._cost
    length, rates = units.get("length"), problem._diffusion.tolist()
    diffusivity = f"{length}²/{units['time']}" if length and "time" in units else None
    facts = [("Starts in", law_words(problem._initial))]
    if isinstance(cost, Work):
        facts += [("Initial potential", str(cost._initial))] * (cost._initial is not None)
        facts.append(("Final potential", str(cost._final)))
    else:
        facts += [("Frozen axes", ", ".join(cost._frozen))] * bool(cost._frozen)
        if cost._weights is not None:
            facts.append(("Weights", number(cost._weights.tolist())))
    for constraint in problem._constraints:
        if isinstance(constraint, q.Constraint) and isinstance(constraint.quantity, q.KL):
            facts.append(("KL reference", law_words(constraint.quantity._reference)))
        elif isinstance(constraint, q.Constraint) and isinstance(constraint.bound, Law):
            facts.append(("Ends in", law_words(constraint.bound)))
    ranges = []
    for axis, lower, upper, is_periodic in zip(
        space.axes, space.lower, space.upper, space.periodic, strict=True
    ):
        span = _with(f"from {number(lower)} to {number(upper)}", length)
        is_open = not np.isfinite([lower, upper]).any()
        ranges.append(
            f"{axis} unbounded" if is_open else f"{axis} {span}, {'periodic' if is_periodic else 'walled'}"
        )
    facts.append(("Domain", f"unbounded in {', '.join(space.axes)}" if space.is_open else "; ".join(ranges)))
    facts.append(("Diffusion", _with(number(rates[0] if len(set(rates)) == 1 else rates), diffusivity)))
    if problem._kT != 1:
        facts.append(("kT", _with(number(problem._kT), units.get("energy"))))
    return facts + [("Units", ", ".join(f"{kind} in {unit}" for kind, unit in sorted(units.items())))] * bool(
        units
    )


def law_words(law: Law) -> str:
    if isinstance(law, Gaussian):
        spread = np.sqrt(np.diag(law._cov))
        words = f"a Gaussian with mean {number(law._mean.tolist())} and std {number(spread.tolist())}"
        return words + ", correlated" * bool(np.triu(law._cov, 1).any())
    if isinstance(law, Mixture):
        if len(law._parts) > _MOST_PARTS:
            return f"a mixture of {len(law._parts)} distributions"
        parts = zip(law._weights, law._parts, strict=True)
        return "a mixture: " + "; ".join(f"{percent(share)} {law_words(part)}" for share, part in parts)
    if isinstance(law, Boltzmann):
        return f"equilibrium in the potential {law._function}"
    if isinstance(law, Density):
        return f"a density proportional to {law._function}"
    if isinstance(law, Samples):
        return f"a smooth density fitted to {len(law._points()):,} samples" + f" from {law._name}" * (
            law._name != "samples"
        )
    name = getattr(getattr(getattr(law, "frozen", None), "dist", None), "name", "")
    return f"SciPy's {name} distribution" if name else "a distribution of SciPy's"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def constraint_rows(solution: Summarised) -> list[ConstraintRow]:
    units = solution._problem._units
    length = units.get("length", "")
    names = {"length": length, "area": length and f"{length}²", "energy": units.get("energy", "")}
    rows = []
    scale, sizes = solution._scales()
    parts = solution._problem._constraints, sizes, solution._summary["constraints"]
    for given, size, entry in zip(*parts, strict=True):
        if entry["achieved"] is None or not isinstance(given, q.Constraint):
            rows.append(ConstraintRow(str(given), "–", "–", "It has no bound to move."))
            continue
        unit = _BOUND_UNITS.get(given.quantity._key, "").format(**names)
        digits = int(np.clip(np.log10(1 + np.abs(given.bound / size).max()) + 4, 6, 14))
        achieved = _with(number(_without_dust(entry["achieved"], 1e-9 * size), digits), unit)
        achieved += " (by the map, off the grid)" * (solution._summary["scope"] == "grid")
        if entry.get("achieved_by_map") is not None:
            achieved += f" ({number(entry['achieved_by_map'], 2)} by the smoothed map that is drawn below)"
        if solution._summary["upper"] is None:
            slope, tightening = "–", "Unknown, without a plan that meets the task."
        elif entry["multiplier"] is None:
            slope, tightening = "infinite", "The cost has no finite slope at this bound."
        else:
            prices = _without_dust(entry["multiplier"], 1e-8 * scale / size)
            slope, tightening = (
                number(prices, 4),
                _tightening(solution, given, size, np.array(prices), unit),
            )
        rows.append(ConstraintRow(_with(str(given), unit), achieved, slope, tightening))
    return rows


def _without_dust(values: Any, dust: Any) -> Any:
    array = np.array(values, float)
    return np.where(np.abs(array) < dust, 0.0, array).tolist()


def _tightening(solution: Summarised, given: q.Constraint, size: Array, prices: Any, unit: str) -> str:
    summary = solution._summary
    if not prices.any():
        return "Nothing, to first order: it does not hold the optimum back."
    steepest = np.unravel_index(np.abs(prices).argmax(), prices.shape)
    price, bound = (
        prices[steepest] * max(len(set(steepest)), 1),
        np.broadcast_to(np.squeeze(given.bound), prices.shape)[steepest],
    )  # a pair moves as one
    what, slope = "the bound", abs(price)
    if prices.size > 1:
        what = f"its {'–'.join(summary['axes'][k] for k in steepest)} entry, the dearest,"
    # A round step, small enough for the slope to hold.
    scale = (summary["entropy_production"] or 0) * (1 if summary["work"] is None else summary["kT"])
    limits = [0.1 * scale / slope, 0.1 * np.broadcast_to(size, prices.shape)[steepest]]
    if isinstance(given.quantity, q.Probability | q.Correlation):
        limits.append(0.1 * abs(1 - abs(bound)))
    if not isinstance(given.quantity, q.Mean):
        limits.append(0.1 * abs(bound))
    step = 10.0 ** math.floor(math.log10(min(limit for limit in limits if limit > 0)) + 1e-9)
    extra = _with(number(slope * step, 2), _cost_unit(summary))
    direction = "Raising" if price > 0 else "Lowering"
    return f"{direction} {what} by {_with(number(step), unit)} adds about {extra}."
