"""The search for the multipliers of a program's rows: damped Newton ascent on the concave dual.

It looks at residuals only, never at dual values, so an engine may change its mesh between calls.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kantoropt.bounds.ray import Ray
from kantoropt.canonical.program import Program
from kantoropt.engines.base import Diverged, Rippled
from kantoropt.engines.cone_step import newton_step
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.numerics.newton import newton

_RUNAWAY = 1e13
_CLIFF = 1e6  # a fall of a residual, whose unit is near 1
_LEAST_KAPPA = 1e-8
_CANCELLED = 1e-4  # the share of the entropy terms below which their total counts as zero


@dataclass(frozen=True)
class Response:
    """What the plan that minimises the Lagrangian does."""

    residuals: Array  # the value of each row
    curvature: Array | None = None  # minus their derivative by the multipliers, if the engine has it
    is_enough: bool = False  # the engine wants the search to end here


@dataclass(frozen=True)
class DualPoint:
    multipliers: Array
    response: Response
    curvature: Array | None  # None if no step needed it
    converged: bool = False
    stalls: int = 0  # steps in a row that changed nothing


class _Enough(Exception):
    pass


Respond = Callable[[Array], Response]


def first_guess(program: Program, start: Array | None = None) -> Array:
    """Multipliers in the cones, with a positive entropy weight if the program has entropy terms."""
    count, kappas = len(program.rows), program.kappas
    guess = _allowed(program, start if start is not None and len(start) == count else np.zeros(count))
    if program.has_entropy and program.objective.kappa + kappas @ guess <= 10 * _floors(program).sum():
        guess = np.zeros(count)
        if program.objective.kappa <= 0:
            guess = _allowed(program, np.sign(kappas))
        if program.objective.kappa + kappas @ guess <= 0:
            raise Rippled
    return guess


def _floors(program: Program) -> Array:
    """A limit on entropy that does not bind keeps a trace of weight, which the engines need."""
    floors = np.zeros(len(program.rows))
    for cone in program.cones:
        if cone.kind == "positive" and not program.objective.kappa:
            floors[cone.rows] = _LEAST_KAPPA * (program.kappas[cone.rows] > 0)
    return floors


def _allowed(program: Program, multipliers: Array) -> Array:
    floors = _floors(program)
    return floors + program.project(multipliers - floors)


def misses(program: Program, multipliers: Array, residuals: Array) -> Array:
    """For each row, how far it is from being met, or from being tight if it has a multiplier."""
    reach = 1 + np.abs(multipliers).max(initial=0)
    pushed = multipliers + reach * residuals
    held_back = _allowed(program, pushed) - pushed
    # Taken apart from the residual, so that one of 1e-20 is not lost beside its multiplier.
    inside = np.abs(held_back) <= 4 * EPSILON * np.abs(pushed)
    return np.abs(np.where(inside, residuals, (_allowed(program, pushed) - multipliers) / reach))


def search(
    program: Program,
    respond: Respond,
    start: Array,
    tolerance: Array | float,
    curvature: Array | None = None,
    most_steps: int = 60,
) -> DualPoint:
    """Find multipliers at which every row misses by at most its tolerance, or a response is enough.

    The last call of `respond` is at the multipliers returned. If the program has entropy terms, their
    total weight stays positive. Raises Diverged if the multipliers run away, and Rippled if that weight
    is driven to zero by a concave row.
    """
    suspicious = 1e3 * (1 + program.objective.kappa + np.abs(start).max(initial=0))

    def asked(multipliers: Array) -> Response:
        if (response := respond(multipliers)).is_enough:
            raise _Enough(multipliers, response)
        return response

    def is_met(at: DualPoint) -> bool:
        return bool((misses(program, at.multipliers, at.response.residuals) <= tolerance).all())

    def direction(at: DualPoint) -> tuple[Array, Array] | None:
        nonlocal curvature
        if is_met(at) or at.stalls >= 3:
            return None
        curvature = at.curvature
        if curvature is None:
            curvature = _probe(program, asked, at.multipliers, at.response)
        free = at.multipliers - _floors(program)
        return newton_step(program, free, at.response.residuals, curvature), curvature

    def advance(at: DualPoint, step: tuple[Array, Array], _: float) -> DualPoint:
        nonlocal suspicious
        moved, after = _line_search(program, asked, at.multipliers, step[0], at.response)
        if (size := np.abs(moved).max()) > suspicious:
            suspicious = 100 * size
            if size > _RUNAWAY * (1 + program.objective.kappa) or Ray(moved).lower(program) == np.inf:
                raise Diverged(moved)
        if program.has_entropy and _kappa(program, moved) < _kappa_floor(program, moved):
            raise Rippled
        change, drop = moved - at.multipliers, at.response.residuals - after.residuals
        if np.abs(change).max() <= 1e-14 * size:
            return DualPoint(moved, after, after.curvature, stalls=at.stalls + 1)
        if np.abs(drop).max() > _CLIFF:  # the slope of a pole or a wall says nothing of what lies beyond
            return DualPoint(moved, after, after.curvature)
        return DualPoint(moved, after, _known(after, _updated(step[1], change, drop)))

    try:
        first = asked(start)
        found = newton(
            DualPoint(start, first, _known(first, curvature)), direction, advance, most_steps
        ).state
    except _Enough as enough:
        multipliers, response = enough.args
        return DualPoint(multipliers, response, _known(response, curvature), converged=True)
    return replace(found, converged=is_met(found))


def _known(response: Response, estimate: Array | None) -> Array | None:
    return estimate if response.curvature is None else response.curvature


def _kappa(program: Program, multipliers: Array) -> float:
    return program.objective.kappa + float(program.kappas @ multipliers)


def _kappa_floor(program: Program, multipliers: Array) -> float:
    terms = program.objective.kappa + float(np.abs(program.kappas * multipliers).sum())
    return max(_CANCELLED * terms, 0 if program.objective.kappa else 0.1 * _LEAST_KAPPA)


def _probe(program: Program, respond: Respond, multipliers: Array, response: Response) -> Array:
    """The curvature by differences, towards more entropy weight."""
    columns = []
    for row, kappa in enumerate(program.kappas):
        nudge = np.zeros(len(multipliers))
        nudge[row] = (1e-3 * abs(multipliers[row]) + 1e-4) * (-1 if kappa < 0 else 1)
        columns.append((response.residuals - respond(multipliers + nudge).residuals) / nudge[row])
    matrix = np.nan_to_num(np.stack(columns, axis=1), posinf=0, neginf=0)
    return (matrix + matrix.T) / 2


def _updated(curvature: Array, change: Array, drop: Array) -> Array:
    """The BFGS update."""
    pushed = curvature @ change
    if not change @ drop > 0:
        return curvature
    old = np.outer(pushed, pushed) / (change @ pushed) if change @ pushed > 0 else 0.0
    return curvature - old + np.outer(drop, drop) / (change @ drop)


def _line_search(
    program: Program, respond: Respond, multipliers: Array, step: Array, response: Response
) -> tuple[Array, Response]:
    """Go along the step until the slope of the dual has fallen to under half, either way."""
    first_slope = float(response.residuals @ step)
    longest = np.inf
    if program.has_entropy and (fall := -float(program.kappas @ step)) > 0:
        longest = 0.8 * _kappa(program, multipliers) / fall
    size = np.abs(step).max()
    # The Newton step is trusted only as far as the multipliers may grow thirtyfold.
    reach = 30 * (np.abs(multipliers).max() + 0.1 + program.objective.kappa)
    length = min(1.0, longest, reach / size if size else 1.0)
    low, low_slope, high, high_slope = 0.0, first_slope, np.inf, 0.0
    for _ in range(30):
        moved = _allowed(program, multipliers + length * step)
        after = respond(moved)
        slope = float(after.residuals @ step)
        # Past the top of a long step, a gentle slope is no sign that the dual has risen.
        overshoot = 0.5 if (length - low) * size <= 0.5 * np.abs(multipliers + low * step).max() else 0.02
        if -overshoot * first_slope <= slope <= 0.5 * first_slope or not first_slope > 0:
            break
        # A secant would creep along a slope that does not change.
        is_level = np.isfinite(high) and abs(slope - (low_slope if slope > 0 else high_slope)) < 0.1 * abs(
            slope
        )
        if slope > 0:
            low, low_slope = length, slope
        else:
            high, high_slope = length, slope if np.isfinite(slope) else -1e9 * first_slope
        if np.isfinite(high):
            share = float(np.clip(low_slope / (low_slope - high_slope), 0.1, 0.9))
            length = low + (high - low) * ((0.8 if slope > 0 else 0.2) if is_level else share)
            continue
        longer = min(3 * length, longest)
        further = multipliers + longer * step
        leaves_cone = np.abs(_allowed(program, further) - further).max() > 1e-9 * np.abs(further).max()
        if longer <= length or longer * size > reach or (leaves_cone and length >= 1):
            break
        length = min(longer, 1.0) if leaves_cone else longer
    return moved, after
