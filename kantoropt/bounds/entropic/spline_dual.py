"""The lower bound from a splined potential psi, in two or three dimensions.

    E_p0[min_y |x - y|^2 + psi(y)] - kappa ln integral exp((psi - u) / kappa) + constant

Outside the spline's box, psi = u + kappa ln q for a known q of tiny mass, so the tails of the integral
are known exactly. For a fixed target the second term is the mean of psi over the target.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from kantoropt.bounds.entropic.cell_cloud import Cloud, bulk, cloud_of, quadrature_grid
from kantoropt.bounds.entropic.cell_moments import ORDERS
from kantoropt.bounds.entropic.cell_rules import (
    blocks,
    checked_grid,
    deviations,
    extended_edges,
    log_volumes,
    rough_cells,
)
from kantoropt.bounds.entropic.cell_wells import graded, narrow_wells
from kantoropt.bounds.entropic.spline_minimum import InnerMinimum, least_outside, outer_lines
from kantoropt.bounds.evidence import Dual
from kantoropt.canonical.field import Field, Functional, split_steps
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, log_sum_exp, tensor_points
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.tensor_spline import Spline

SOURCE_TAIL = 1e-7
_DECAY = 0.05  # the length over which q falls, as a share of the box
_RESOLVED = 6.0  # the change of an exponent across a cell that a Gauss rule still follows


@dataclass(frozen=True, eq=False)
class SplineDual(Dual):
    kind = "spline_dual"

    corners: Array
    mirrors: Array  # the faces across which psi is even
    potential: Array  # psi at the centres of equal cells
    multipliers: Array
    outer_mass: Array  # of q, beside the integral over the box

    def lower(self, program: Program) -> float:
        if np.shape(self.multipliers) != (len(program.rows),) or np.ndim(self.outer_mass):
            raise ValueError("The multipliers do not fit the problem.")
        if not all((np.abs(part) < 1e100).all() for part in (self.multipliers, self.outer_mass)):
            return -np.inf
        task, lagrangian = program.task, program.lagrangian(program.project(self.multipliers))
        terms = tuple(
            (weight, (form.matrix.tobytes(), form.vector.tobytes(), form.constant) if form else leaf)
            for weight, leaf in lagrangian.field.leaves()
            for form in [leaf.quadratic]
        )
        constant = lagrangian.constant.value, lagrangian.constant.error
        key = (task.source, task.target, task.objective, lagrangian.kappa, constant, terms)
        return _lower(self, _Question(key, program, lagrangian))


@dataclass(frozen=True)
class _Question:
    """A program is built anew each time it is asked about. Equal keys have equal answers."""

    key: Hashable
    program: Program = dataclasses.field(compare=False)
    lagrangian: Functional = dataclasses.field(compare=False)


@lru_cache(maxsize=3)
def _lower(dual: SplineDual, question: _Question) -> float:
    program, lagrangian, task = question.program, question.lagrangian, question.program.task
    grid = checked_grid(dual.corners, dual.potential.shape, task.box, dual.mirrors)
    if not (np.abs(dual.potential) < 1e100).all():
        return -np.inf
    spline = Spline(grid, dual.potential)
    cells = bulk(task.source, SOURCE_TAIL).resized(quadrature_grid(grid).shape)
    source, (xs, _) = cloud_of(task.source, cells), extended_edges(cells, *task.source.support)
    with np.errstate(all="ignore"):
        if task.target is not None:
            return _fixed(program, task.target, spline, source, xs).low
        if not (lagrangian.kappa > 0 and dual.outer_mass > 0):
            return -np.inf
        return _free(program, lagrangian, spline, source, xs, float(dual.outer_mass)).low


def _free(
    program: Program, lagrangian: Functional, spline: Spline, source: Cloud, xs: list[Array], outer: float
) -> Estimate:
    grid, kappa, field = spline.grid, lagrangian.kappa, lagrangian.field
    wells = narrow_wells(field, kappa, quadrature_grid(grid), program.task.box)
    log_norm = _log_partition(spline, field, kappa, wells)
    if not np.isfinite(log_norm.high):
        return Estimate(-np.inf)
    least = InnerMinimum(spline, xs).values(source.points)
    lines, inside = outer_lines(grid, program.task.box, field, wells[0])
    if not inside.all():
        points = tensor_points(lines)
        beyond = np.maximum(np.maximum(grid.lower - points, points - grid.upper), 0) / (_DECAY * grid.width)
        volume = np.log(grid.width).sum() + np.log((1 + 2 * _DECAY) ** grid.dim - 1)
        log_q = log_norm.value + np.log(outer) - volume - 2 * np.log1p(beyond).sum(axis=1)
        gradual, steps = (part(points) for part in split_steps(field, grid.dim))
        values, steps = (gradual + kappa * log_q).reshape(inside.shape), steps.reshape(inside.shape)
        least = np.minimum(least, least_outside(values, steps, lines, inside, grid.period, xs, source.points))
        log_norm += float(np.log1p(outer))
    return source.mean(least).alone() - (log_norm * kappa).alone() + lagrangian.constant.alone()


def _log_partition(spline: Spline, field: Field, kappa: float, wells: tuple[Array, Array]) -> Estimate:
    """ln of the integral over the box of exp((psi - u) / kappa)."""
    grid = quadrature_grid(spline.grid)
    edges = graded(grid.edges, wells, grid.step)
    rough, volumes = rough_cells(edges, [field]), log_volumes(edges).ravel()
    logs, spread = np.full((2, rough.size), -np.inf), np.zeros(rough.size)
    for rule, order in enumerate(ORDERS):
        for cells, block, shares in blocks(edges, rough, np.ones_like(rough), order):
            points = block.reshape(-1, grid.dim)
            exponents = ((spline(points) - field(points)) / kappa).reshape(len(cells), -1)
            logs[rule, cells] = log_sum_exp(exponents + np.log(shares), axis=1) + volumes[cells]
            if not rule:
                # In a rough cell, look only at how far the best points stand out.
                lowest = np.sort(exponents, axis=1)[:, -3 if rough.flat[cells[0]] else 0]
                spread[cells] = np.nan_to_num(exponents.max(axis=1) - lowest, posinf=0)
    total = float(log_sum_exp(logs[0]))
    fine, check = np.exp(logs - total)
    # Where the rule cannot follow the exponent, a peak between its points may be higher still.
    overshoot = np.where(fine > 1e-6 / rough.size, np.maximum(spread - _RESOLVED, 0) / 4, 0.0)
    hidden = float(log_sum_exp(logs[0] + overshoot)) - total
    slack = hidden + 1e-14 * (abs(total) + np.abs(spline.coefficients).max() / kappa)
    doubt = float(np.abs(deviations(np.arange(rough.size), fine - check)).sum())
    if not np.isfinite(doubt):
        return Estimate(total, slack + 2 * abs(float(log_sum_exp(logs[1])) - total))
    return Estimate(total, slack + float(np.log1p(doubt)))


def _fixed(program: Program, target: Measure, spline: Spline, source: Cloud, xs: list[Array]) -> Estimate:
    """Outside its box psi rises just steeply enough that no point of the source has its minimum there."""
    grid = spline.grid
    cloud = cloud_of(target, quadrature_grid(grid))
    points = grid.near(cloud.points)
    nearest = np.clip(points, grid.lower, grid.upper)
    farthest = np.where(points > nearest, source.points.max(axis=0), source.points.min(axis=0))
    beyond = points - nearest
    rise = np.where(grid.period > 0, grid.period * np.abs(beyond), 2 * (farthest - nearest) * beyond)
    potential = cloud.mean(spline(nearest) + rise.sum(axis=1))
    least = source.mean(InnerMinimum(spline, xs).values(source.points))
    return least.alone() - potential.alone() + fixed_objective(program.task)


def fixed_objective(task: Task) -> Estimate:
    """The part of the cost that a fixed target settles."""
    target, objective = task.target, task.objective
    if target is None or not objective.kappa:
        return Estimate(0.0)
    return objective.of(target.negentropy.alone(), target.expect([objective.field])[0].alone())
