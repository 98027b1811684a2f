"""Clarabel through CVXPY, with every way of stopping turned into a plain result."""

import warnings
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

_STOPPED = ("InsufficientProgress", "MaxIterations", "NumericalError")
# When exponential cones stall the solver, shorter steps usually get through.
_ATTEMPTS: tuple[dict[str, Any], ...] = (
    {"static_regularization_constant": 1e-11},
    {"max_step_fraction": 0.95, "min_switch_step_length": 1e-3},
    {"max_step_fraction": 0.8, "equilibrate_enable": False},
)
_FACTORISATION = {"direct_solve_method": "qdldl"}  # on these sparse systems, faster than the default
_LOOSEST, _USABLE = 1e-7, 1e-3
_NEAR_ENOUGH = 30  # times the tolerance


@dataclass(frozen=True)
class SolverRun:
    """The variables and duals of the problem hold the last iterate if it is usable."""

    status: str  # Clarabel's own word
    error: float  # the largest of the residuals and the relative gap
    gap: float

    @property
    def usable(self) -> bool:
        return self.error < _USABLE


def run(problem: cp.Problem, tolerance: float) -> SolverRun:
    """Solve, and try other settings until the error is small enough. The bounds judge what comes out."""
    tolerance = float(np.clip(tolerance, 1e-12, _LOOSEST))
    enough = _NEAR_ENOUGH * max(tolerance, 3e-10)
    accuracy = {
        "tol_gap_abs": tolerance / 10,
        "tol_gap_rel": tolerance,
        "tol_feas": tolerance,
        "max_iter": 150,
    }
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
        tried = []
        for options in _ATTEMPTS:
            raw = chain.solve_via_data(
                problem, data, warm_start=False, solver_opts=_FACTORISATION | accuracy | options
            )
            tried.append((_judge(raw), raw))
            if tried[-1][0].error <= enough or str(raw.status) == "PrimalInfeasible":
                break
        best, raw = min(tried, key=lambda attempt: attempt[0].error)
        if best.usable:
            # CVXPY would throw away the last iterate of a solve that stalled.
            names = ("x", "z", "obj_val", "solve_time", "iterations")
            status = "Solved" if best.error <= enough else "AlmostSolved"
            kept = SimpleNamespace(status=status, **{name: getattr(raw, name) for name in names})
            problem.unpack_results(kept, chain, inverse)
    return best


def _judge(raw: Any) -> SolverRun:
    status, gap = str(raw.status), abs(raw.obj_val - raw.obj_val_dual)
    error = float(np.max([raw.r_prim, raw.r_dual, gap / max(1.0, abs(raw.obj_val))]))
    has_point = status in ("Solved", "AlmostSolved", *_STOPPED) and np.isfinite(error)
    return SolverRun(status, error if has_point else np.inf, gap)
