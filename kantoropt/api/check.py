"""Checking a saved result, with NumPy and SciPy alone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kantoropt.api.claims import Comparison, ends
from kantoropt.bounds.bracket import Bracket, derive
from kantoropt.bounds.grid.plan import GridPlan
from kantoropt.bounds.upper import evaluate_plan
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.task import Condition, Task
from kantoropt.canonical.translate import translate
from kantoropt.errors import InputError
from kantoropt.files.result_file import Stored
from kantoropt.model.bootstrap import samples_in
from kantoropt.model.data import data_in
from kantoropt.model.quantities import Convex
from kantoropt.numerics.arrays import EPSILON
from kantoropt.report.summary import achieved, add_what_the_map_achieves, summarise
from kantoropt.report.terminal import interval, table

# What arrays that were not made for this problem may cause.
_MISFITS = (InputError, ValueError, LookupError, TypeError, AssertionError, ArithmeticError)
_SAMPLED = 0.02  # several standard errors of a figure that is measured on samples, for its size


@dataclass(frozen=True)
class Check:
    """The verdict of `Solution.check`: whether the plan and the duals in a result support its claims.

    The bracket [l, u] is derived afresh, with no solver. A claimed bracket [L, U] is supported if
    L <= l + rtol * scale and U >= u - rtol * scale, with the result's own `rtol`. Every other claim must
    have the type and shape of the derived one, and agree with it to `rtol`. A Check is true if `ok` is.

    Attributes
    ----------
    ok : bool
        Whether every claim is supported.
    lower, upper : float
        The derived bracket, in the problem's units. An end that was not shown is infinite.
    message : str
        The first claim that is not supported, or else any that could not be checked.

    Examples
    --------
    >>> import kantoropt as ko
    >>> problem = ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1)
    >>> ko.solve(problem).save("result.npz")
    >>> check = ko.load_solution("result.npz").check()
    >>> check.ok, round(check.lower, 6), round(check.upper, 6)
    (True, 4.0, 4.0)
    """

    ok: bool
    lower: float
    upper: float
    message: str

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return table(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        verdict = "accepted" if self.ok else "rejected"
        return [(verdict, self.message), ("estimated bracket", interval(self.lower, self.upper))]


def check_claims(
    claims: Mapping[str, Any], work_out: Callable[[], tuple[dict[str, Any], Comparison]]
) -> Check:
    """The check of a result under any control. `work_out` derives the summary that it should claim."""
    try:
        with np.errstate(all="ignore"):
            derived, comparison = work_out()
            fault = comparison.fault(claims, derived)
    except _MISFITS as error:
        return Check(False, -np.inf, np.inf, f"The result does not fit its problem: {error}")
    message = f"The file supports the claimed bracket (scope {derived['scope']}, rtol {comparison.rtol:g})."
    if unchecked := [key for key in claims if key not in derived]:
        message += f" Not checked: {', '.join(unchecked):.200}."
    return Check(not fault, *ends(derived), fault or message)


def check_stored(stored: Stored) -> Check:
    if any(isinstance(constraint, Convex) for constraint in stored.problem._constraints):
        raise InputError(
            "A result with ko.Convex constraints cannot be checked without CVXPY. See coupling.gap."
        )
    return check_claims(stored.claims, lambda: derive_summary(stored))


def derive_summary(stored: Stored) -> tuple[dict[str, Any], Comparison]:
    """What a result under full control should claim, and how closely."""
    task, evidence = translate(stored.problem, stored.placement), stored.evidence
    _require_sampling_figures_to_fit(stored)
    if isinstance(evidence.plan, GridPlan) and stored.claims.get("scope") == "grid":
        program, evaluation = relax(task, Choice()), evaluate_plan(task, evidence.plan, evidence.multipliers)
        bracket = Bracket(*evidence.plan.bracket(program))
        summary = summarise(
            stored.problem, task, bracket, evaluation, evidence.multipliers, "grid", stored.rtol
        )
        on_grid = zip(summary["constraints"], task.conditions, evidence.plan.residuals(program), strict=True)
        for entry, condition, residual in on_grid:
            entry["achieved_on_grid"] = achieved(condition, residual)
    else:
        bracket, evaluation = derive(task, evidence)
        scope = "gaussian" if task.gaussian_family else "continuous"
        summary = summarise(
            stored.problem, task, bracket, evaluation, evidence.multipliers, scope, stored.rtol
        )
        add_what_the_map_achieves(summary, task, evidence.plan)
    scale = task.unit * abs(bracket.scale(task) if np.isfinite(bracket.upper) else bracket.lower)
    rounding = 2 * task.offset.error + 32 * EPSILON * abs(task.offset.value)
    return summary, Comparison(stored.rtol, scale, _sizes(task, summary, stored.rtol), rounding)


def _require_sampling_figures_to_fit(stored: Stored) -> None:
    """They take many solves to derive. So only their form is checked."""
    claims = stored.claims
    if "sampling_error" in claims or "trace_is_short" in claims:
        error, is_short = claims.get("sampling_error"), claims.get("trace_is_short")
        if not list(samples_in(stored.problem)):
            raise ValueError("it claims a sampling error, and holds no samples.")
        if not (isinstance(error, float) and 0 <= error < np.inf and isinstance(is_short, bool)):
            raise ValueError(f"its sampling_error is {error!r:.40}, and trace_is_short {is_short!r:.40}.")
    error, files = claims.get("table_error", 0.0), claims.get("files", [])
    if not (isinstance(error, float) and 0 <= error < np.inf):
        raise ValueError(f"its table_error is {error!r:.40}.")
    if not (isinstance(files, list) and all(isinstance(line, str) for line in files)):
        raise ValueError(f"its files are {files!r:.40}.")
    if (error or files) and not data_in(stored.problem):
        raise ValueError("it makes claims about data, and holds none.")


def _sizes(task: Task, summary: dict[str, Any], rtol: float) -> dict[str, Any]:
    spreads = np.sqrt(np.abs(np.nan_to_num(np.diag(np.array(summary["final"]["cov"], float)))))
    lengths = np.maximum(task.frame.lengths, spreads)
    return {
        "kT": 0.0,
        "partial_entropy_production": summary["entropy_production"],
        "final": {"mean": lengths.tolist(), "cov": np.outer(lengths, lengths).tolist()},
        "constraints": [
            _constraint_sizes(condition, entry, rtol)
            for condition, entry in zip(task.conditions, summary["constraints"], strict=True)
        ],
    }


def _constraint_sizes(condition: Condition, entry: dict[str, Any], rtol: float) -> dict[str, Any]:
    """A bound that is not zero sets the scale, however small it is: 1e-12 is not about 1e-6."""
    if not condition.bound.size:
        return {}
    found, prices = (np.abs(np.nan_to_num(np.array(entry[key], float))) for key in ("achieved", "multiplier"))
    stated = np.where(condition.bound == 0, condition.unit, np.abs(condition.bound))
    size = np.maximum(stated, found).tolist()
    by_samples = np.maximum(condition.unit, found) * max(_SAMPLED / rtol, 1)
    return {
        "achieved": size,
        "achieved_on_grid": size,
        "achieved_by_map": by_samples.tolist(),
        "multiplier": float(prices.max()),
    }
