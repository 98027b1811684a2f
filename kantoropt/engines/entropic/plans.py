"""From the blurred solution to a dual, and to plans that meet the rows as they themselves measure them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from kantoropt.bounds.entropic.cell_plan import CellPlan
from kantoropt.bounds.entropic.spline_dual import SplineDual, fixed_objective
from kantoropt.bounds.entropic.spline_map import SplineMap
from kantoropt.bounds.evidence import Plan
from kantoropt.bounds.upper import TOLERANCE, row_tolerances
from kantoropt.canonical.program import Program
from kantoropt.engines.base import Diverged, Rippled
from kantoropt.engines.entropic.balance import Balance
from kantoropt.engines.repair import Trial, repair
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import total
from kantoropt.numerics.even_grid import EvenGrid

_MOST_TRIALS = 14
_MOST_STAGES = 5
_SLIVER = 4.0  # ln of the factor by which a rule may find too little mass in a cell
_VAGUE = 2.5e-3  # just below the error up to which the upper bound forgives a miss

Family = Callable[[Array], Plan]  # from a change of the multipliers


@dataclass(frozen=True)
class MeasuredPlan:
    plan: Plan
    upper: float  # on the program; inf if the plan misses a row
    multipliers: Array
    missed: Array | None = None  # if the repair was given up as too long, the rows where it started


def onto_fixed_target(plan: Plan, program: Program, multipliers: Array) -> MeasuredPlan:
    """Such a plan has no rows to repair."""
    upper = plan.integrate(program.task, []).transport.high + fixed_objective(program.task).high
    return MeasuredPlan(plan, upper, multipliers)


def dual_of(state: Balance, multipliers: Array, allowance: float, tail: float) -> SplineDual:
    """The density that covers the tails should be above the true one at the faces of the box."""
    kappa = 1.0 if state.energies is None else state.energies.kappa
    outer_mass = np.clip(0.01 * allowance / kappa, 60 * 4 ** (state.level.ys.dim - 2) * tail, 1e-2)
    return SplineDual(
        *_faces(state.level.ys), state.sharp_target_potential, multipliers, np.array(outer_mass)
    )


def _faces(grid: EvenGrid) -> tuple[Array, Array]:
    return grid.corners, np.asarray(grid.mirrors)


def maps_of(state: Balance) -> Family:
    faces, potential = _faces(state.level.xs), -state.sharp_source_potential
    slopes = np.reshape(
        [state.forward.mean(each) for each in state.price_sensitivity], (-1, *potential.shape)
    )
    return lambda change: SplineMap(*faces, potential - np.tensordot(change, slopes, 1))


def cell_plans_of(state: Balance, multipliers: Array) -> Family:
    level, energies = state.level, state.energies
    price, tilt, weights = state.price, np.zeros(0), np.zeros(0)
    slopes = np.zeros((len(multipliers), *price.shape))
    if energies is not None:
        program, slopes = level.program, state.price_sensitivity
        price = np.where(state.log_final > state.log_final.max() - 45, price, np.inf)
        terms = program.lagrangian(multipliers).field.leaves()
        quadratic = sum(weight * leaf(level.ys.points) for weight, leaf in terms if leaf.quadratic)
        kappa = max(energies.kappa, level.blur / 2)  # a sharper shape would slip through the quadrature
        tilt = (state.potential.ravel() - quadratic).reshape(price.shape) / kappa
        weights = np.append(1.0, program.by_stated_field(multipliers)) / kappa
    head, blur = (level.xs.corners, np.array(level.xs.shape), *_faces(level.ys)), np.array(level.blur)
    if energies is not None and len(energies.cut):
        # The plan's rules may see only the dear side of a cell that an edge barely cuts. Mass sent there
        # would be counted on that side, which breaks a limit of 1e-9.
        measured = CellPlan(*head, price, blur, tilt, weights).least_log_masses(program.task)
        expected = (quadratic - energies.energy) / kappa + level.ys.log_cell
        price.flat[energies.cut[measured[energies.cut] < expected[energies.cut] - _SLIVER]] = np.inf
    return lambda change: CellPlan(*head, price + np.tensordot(change, slopes, 1), blur, tilt, weights)


@dataclass(frozen=True)
class Repair:
    program: Program
    start: Array
    curvature: Array
    allowance: float  # the gap that was asked for
    lower: float

    def __call__(self, family: Family, to_beat: float = np.inf, most_rise: float = np.inf) -> MeasuredPlan:
        """The member of a family that meets the rows.

        Give up early if it cannot cost below `to_beat`, or if repair adds over `most_rise` to its cost.
        """
        tried: list[MeasuredPlan] = []
        ideal_costs: list[float] = []
        rows: list[Array] = []

        def measure(multipliers: Array) -> Trial[MeasuredPlan]:
            measured, residuals, ideal_cost = self.judge(family(multipliers - self.start), multipliers)
            ideal_costs.append(ideal_cost)
            tried.append(measured)
            rows.append(residuals)
            # Where a row is met with its error to spare, that cost is out of reach.
            to_gain = min(measured.upper - ideal_cost, 5 * float(np.abs(multipliers) @ np.abs(residuals)))
            is_good = measured.upper < np.inf and to_gain < 0.02 * max(
                self.allowance, ideal_cost - self.lower
            )
            is_hopeless = not ideal_cost < to_beat or ideal_cost - ideal_costs[0] > most_rise
            return Trial(measured, multipliers, residuals, 1e-300, is_good or is_hopeless)

        with suppress(Diverged, Rippled):
            repair(self.program, self.start, measure, _MOST_TRIALS, curvature=self.curvature)
        best = min(reversed(tried), key=lambda measured: measured.upper)
        return replace(best, missed=rows[0]) if ideal_costs[-1] - ideal_costs[0] > most_rise else best

    def in_stages(
        self, family: Family, solve_at: Callable[[Array], tuple[Family, Array]], most_rise: float
    ) -> MeasuredPlan:
        """A family extrapolates poorly, so a long repair is replaced by a search that solves again.

        `solve_at` gives the family and the curvature at other multipliers.
        """
        tried: list[MeasuredPlan] = []

        def measure(multipliers: Array) -> Trial[tuple[Repair, Family]]:
            plans, curvature = solve_at(multipliers) if tried else (family, self.curvature)
            stage = replace(self, start=multipliers, curvature=curvature)
            tried.append(stage(plans, most_rise=most_rise))
            missed = tried[-1].missed
            rows = 0 * multipliers if missed is None else missed
            return Trial((stage, plans), multipliers, rows, 1e-300, give_up=missed is None)

        with suppress(Diverged, Rippled):
            nearest, _ = repair(self.program, self.start, measure, _MOST_STAGES, curvature=self.curvature)
            if not nearest.give_up:
                stage, plans = nearest.plan
                tried.append(stage(plans))
        return min(reversed(tried), key=lambda measured: measured.upper)

    def judge(self, plan: Plan, multipliers: Array) -> tuple[MeasuredPlan, Array, float]:
        """Also gives the rows, and what the plan would cost if they were met at no further loss."""
        program = self.program
        integrals = plan.integrate(program.task, program.fields)
        pairs = zip((program.objective, *program.rows), integrals.expectations, strict=True)
        objective, *rows = (functional.of(integrals.negentropy, mean) for functional, mean in pairs)
        cost = integrals.transport + objective
        lagrangian = cost + total([row * float(price) for row, price in zip(rows, multipliers, strict=True)])
        residuals, errors = np.array([row.value for row in rows]), np.array([row.error for row in rows])
        vague = errors > np.minimum(
            _VAGUE, 3 * _VAGUE * program.scales
        )  # such a row needs its error to spare
        residuals += np.where(vague, 1.5 * errors, 0.0)
        upper = np.inf
        if np.isfinite([lagrangian.high, *residuals]).all():
            broken = np.abs(program.project(residuals))  # room to spare is no miss
            for cone in program.cones:
                if cone.is_half and multipliers[cone.rows].any():
                    broken[cone.rows] = np.abs(residuals[cone.rows])
            if (
                program.may_have_room[vague].all()
                and (broken <= row_tolerances(program, TOLERANCE / 5) + 0.4 * errors).all()
            ):
                upper = cost.value + lagrangian.error + 4 * float(np.abs(multipliers) @ broken)
        return MeasuredPlan(plan, upper, multipliers), residuals, lagrangian.high
