"""Checking a saved proof, with NumPy and SciPy alone."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kantoropt.bounds.proof import Bracket, derive
from kantoropt.bounds.upper import appraise
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.task import Task
from kantoropt.canonical.translate import translate
from kantoropt.errors import InputError
from kantoropt.files.result_file import Stored
from kantoropt.model.quantities import Convex
from kantoropt.report.summary import summarise
from kantoropt.report.terminal import interval, table

_ROUNDING = 1e-9  # of the scale: another machine may round differently


@dataclass(frozen=True)
class Check:
    """True if the proof supports what the result claims. `lower` and `upper` are derived afresh."""

    ok: bool
    lower: float
    upper: float
    message: str

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        verdict = "accepted" if self.ok else "rejected"
        return table([(verdict, self.message), ("derived bracket", interval(self.lower, self.upper))])


def check_stored(stored: Stored) -> Check:
    if any(isinstance(constraint, Convex) for constraint in stored.problem._constraints):
        raise InputError(
            "A result with ko.Convex constraints cannot be checked without CVXPY. See coupling.gap."
        )
    try:
        with np.errstate(all="ignore"):
            task = translate(stored.problem, stored.placement)
            derived, scale = _derive(stored, task)
            fault = _fault(stored.claims, derived, scale) or _fault_in_details(stored.claims, derived, task)
    except (
        InputError,
        ValueError,
        LookupError,
        TypeError,
        AssertionError,
        ArithmeticError,
        np.linalg.LinAlgError,
    ) as error:
        return Check(False, -np.inf, np.inf, f"The proof does not fit its problem: {error}")
    lower, upper = _ends(derived)
    return Check(
        not fault,
        lower,
        upper,
        fault or f"The proof supports the claimed bracket (scope {derived['scope']}).",
    )


def _derive(stored: Stored, task: Task) -> tuple[dict[str, Any], float]:
    proof = stored.proof
    scope = "gaussian" if task.gaussian_family else "continuous"
    if stored.claims.get("scope") == "grid" and hasattr(proof.plan, "bracket"):
        scope, appraisal = "grid", appraise(task, proof.plan, proof.multipliers)
        bracket = Bracket(*proof.plan.bracket(relax(task, Choice())))
    else:
        bracket, appraisal = derive(task, proof)
    summary = summarise(stored.problem, task, bracket, appraisal, proof.multipliers, scope, stored.rtol)
    return summary, task.unit * float(np.nan_to_num(abs(bracket.value), posinf=0)) + 1e-6 * abs(
        task.offset.value
    )


def _ends(summary: dict[str, Any]) -> tuple[float, float]:
    lower, upper = summary["lower"], summary["upper"]
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def _fault(claims: dict[str, Any], derived: dict[str, Any], scale: float) -> str:
    slack = _ROUNDING * scale
    for key, claimed, found in zip(("lower", "upper"), _ends(claims), _ends(derived), strict=True):
        if not (claimed == found or abs(claimed - found) <= slack):
            return f"The claimed {key} bound is {claimed:.12g}, but the proof gives {found:.12g}."
    for key in ("value", "work", "entropy_production"):
        claimed, found = claims[key], derived[key]
        allowed = slack if key != "entropy_production" else 1e-6 * abs(found or 0)
        if claimed != found and (claimed is None or found is None or not abs(claimed - found) <= allowed):
            return f"The claimed {key.replace('_', ' ')} is {claimed}, but the plan gives {found}."
    for key in ("scope", "status"):
        if claims[key] != derived[key]:
            return f"The claimed {key} is {claims[key]!r}, but the proof gives {derived[key]!r}."
    stated = [entry.get("constraint") if isinstance(entry, dict) else None for entry in claims["constraints"]]
    if stated != [entry["constraint"] for entry in derived["constraints"]]:
        return "The constraints that are listed are not those of the problem."
    return ""


def _fault_in_details(claims: dict[str, Any], derived: dict[str, Any], task: Task) -> str:
    lengths, shares = task.frame.lengths, "partial_entropy_production"
    figures = [
        ("final mean", claims["final"]["mean"], derived["final"]["mean"], lengths),
        ("final covariance", claims["final"]["cov"], derived["final"]["cov"], np.outer(lengths, lengths)),
        ("share of each axis", claims[shares], derived[shares], derived["entropy_production"] or 0),
    ]
    for claimed, found, condition in zip(
        claims["constraints"], derived["constraints"], task.conditions, strict=True
    ):
        figures.append(
            (f"value for '{condition.label}'", claimed["achieved"], found["achieved"], condition.unit)
        )
        figures.append((f"multiplier of '{condition.label}'", claimed["multiplier"], found["multiplier"], 0))
    for name, claimed, found, size in figures:
        pair = np.array(claimed, float), np.array(found, float)
        if not np.isclose(*pair, rtol=1e-6, atol=1e-6 * size, equal_nan=True).all():
            return f"The claimed {name} is {claimed}, but the plan gives {found}."
    return ""
