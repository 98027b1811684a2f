"""From the blurred solution to a dual, and to plans that meet the rows as they themselves measure them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.cell_plan import CellPlan
from kantoropt.bounds.evidence import Plan
from kantoropt.bounds.spline_dual import SplineDual
from kantoropt.bounds.gradient_map import stated_fields
from kantoropt.bounds.spline_map import SplineMap
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Linear
from kantoropt.engines.base import Diverged, Rippled
from kantoropt.engines.entropic.balance import Balance
from kantoropt.engines.multipliers import Response, misses, search
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import total
from kantoropt.numerics.even_grid import Grid

_MOST_READINGS = 14
_EXACT = 2e-10

Family = Callable[[Array], Plan]  # from a change of the multipliers


@dataclass(frozen=True)
class Candidate:
    plan: Plan
    upper: float  # on the program; inf if the plan misses a row
    multipliers: Array


class _Stop(Exception):
    pass


def dual_of(state: Balance, multipliers: Array, allowance: float) -> SplineDual:
    """`allowance` is how much of the bound may go on covering the tails."""
    kappa = 1.0 if state.landscape is None else state.landscape.kappa
    outer_mass = np.clip(0.01 * allowance / kappa, 1e-14, 1e-2)
    return SplineDual(
        *_faces(state.level.ys), state.sharp_target_potential, multipliers, np.array(outer_mass)
    )


def _faces(grid: Grid) -> tuple[Array, Array]:
    return grid.corners, np.asarray(grid.mirrors)


def maps_of(state: Balance) -> Family:
    faces, potential = _faces(state.level.xs), -state.sharp_source_potential
    slopes = np.reshape(
        [state.forward.mean(each) for each in state.price_sensitivity], (-1, *potential.shape)
    )
    return lambda change: SplineMap(*faces, potential - np.tensordot(change, slopes, 1))


def cell_plans_of(state: Balance, multipliers: Array) -> Family:
    level, land = state.level, state.landscape
    price, tilt, weights = state.price, np.zeros(0), np.zeros(0)
    slopes = np.zeros((len(multipliers), *price.shape))
    if land is not None:
        program, slopes = level.program, state.price_sensitivity
        price = np.where(state.log_final > state.log_final.max() - 45, price, np.inf)
        smooth = [w * leaf(level.ys.points) for w, leaf in _leaves(program, multipliers) if leaf.quadratic]
        weight = land.kappa + level.blur / 2
        tilt = (state.potential - np.sum(smooth, axis=0).reshape(price.shape)) / weight
        weights = _stated_weights(program, multipliers) / max(land.kappa, weight / 2)
        tilt *= weight / max(land.kappa, weight / 2)
    head, blur = (level.xs.corners, np.array(level.xs.shape), *_faces(level.ys)), np.array(level.blur)
    return lambda change: CellPlan(*head, price + np.tensordot(change, slopes, 1), blur, tilt, weights)


def _leaves(program: Program, multipliers: Array) -> list:
    return program.lagrangian(multipliers).field.leaves()


def _stated_weights(program: Program, multipliers: Array) -> Array:
    pairs = zip(program.task.conditions, program.by_condition(multipliers), strict=True)
    weights = np.concatenate([[1.0], *(np.ravel(each) for c, each in pairs if isinstance(c, Linear))])
    assert len(weights) == len(stated_fields(program.task))
    return weights


def repaired(
    program: Program, family: Family, start: Array, curvature: Array, allowance: float, to_beat: float
) -> Candidate:
    """The member of a family that meets the rows. Give up early if it could not cost below `to_beat`."""
    functionals = (program.objective, *program.rows)
    tried: list[Candidate] = []

    def respond(multipliers: Array) -> Response:
        plan = family(multipliers - start)
        reading = plan.read(program.task, program.fields)
        objective, *rows = (
            each.of(reading.negentropy, mean)
            for each, mean in zip(functionals, reading.expectations, strict=True)
        )
        cost = reading.transport + objective
        lagrangian = cost + total([row * float(price) for row, price in zip(rows, multipliers, strict=True)])
        residuals, doubts = np.array([row.value for row in rows]), np.array([row.error for row in rows])
        tried.append(Candidate(plan, np.inf, multipliers))
        if not (np.isfinite(residuals).all() and lagrangian.high < to_beat):
            raise _Stop
        # With no multiplier, a row misses only if it is broken: room to spare is no miss.
        broken = misses(program, 0 * multipliers, residuals)
        if (broken <= _EXACT + 0.4 * np.where(doubts < 3e-3, doubts, 0.0)).all():
            upper = cost.value + lagrangian.error + 4 * float(np.abs(multipliers) @ broken)
            tried[-1] = Candidate(plan, upper, multipliers)
            if upper - lagrangian.high < 0.02 * max(allowance, lagrangian.error):
                raise _Stop
        if len(tried) >= _MOST_READINGS:
            raise _Stop
        return Response(residuals)

    try:
        search(program, respond, start, 0.0, curvature)
    except (_Stop, Diverged, Rippled):
        pass
    return min(reversed(tried), key=lambda candidate: candidate.upper)
