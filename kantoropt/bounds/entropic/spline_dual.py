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

from kantoropt.bounds.entropic.cell_cloud import PointCloud, bulk, cloud_of, quadrature_grid
from kantoropt.bounds.entropic.cell_rules import checked_grid, extended_edges
from kantoropt.bounds.entropic.partition import log_partition
from kantoropt.bounds.entropic.spline_minimum import SplineMinimum
from kantoropt.bounds.evidence import Dual
from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.bounds.minimum.outside import DECAY, Outside
from kantoropt.canonical.field import Functional
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, tensor_points
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.tensor_spline import Spline

SOURCE_TAIL = 1e-7
_PROBES = {2: 17, 3: 7}  # on each axis, for the search outside the box
_NODES = {2: 49, 3: 17}  # and for the table of its result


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
    program: Program,
    lagrangian: Functional,
    spline: Spline,
    source: PointCloud,
    xs: list[Array],
    outer: float,
) -> Estimate:
    grid, kappa, task = spline.grid, lagrangian.kappa, program.task
    land = Landscape(lagrangian.field, task.box)
    log_norm = log_partition(spline, land, kappa, outer / 2)
    if not np.isfinite(log_norm.high):
        return Estimate(-np.inf)
    minimum = SplineMinimum(spline, xs)
    least = minimum.values(source.points)

    ends = source.points.min(axis=0), source.points.max(axis=0)
    probes = tensor_points(list(np.linspace(*ends, _PROBES[grid.dim]).T))
    nearest = np.round((source.points - ends[0]) / (ends[1] - ends[0]) * (_PROBES[grid.dim] - 1)).astype(int)
    masses = np.bincount(
        np.ravel_multi_index(nearest.T, [_PROBES[grid.dim]] * grid.dim), source.weights, len(probes)
    )
    volume = np.log(grid.width).sum() + np.log((1 + 2 * DECAY) ** grid.dim - 1)
    level = kappa * (log_norm.value + np.log(outer) - volume)
    # kappa * outer is what covering the outside costs the bound, so it sets the scale of a loss.
    tolerances = kappa * outer / (10 * masses + 1e-16)
    outside = Outside(land, grid, level, 2 * kappa, probes, minimum.values(probes), tolerances)
    least = np.minimum(least, outside.least(list(np.linspace(*ends, _NODES[grid.dim]).T), source.points))
    if not grid.fills(task.box.lower, task.box.upper):
        log_norm += float(np.log1p(outer))
    return source.mean(least).alone() - (log_norm * kappa).alone() + lagrangian.constant.alone()


def _fixed(
    program: Program, target: Measure, spline: Spline, source: PointCloud, xs: list[Array]
) -> Estimate:
    """Outside its box psi rises just steeply enough that no point of the source has its minimum there."""
    grid = spline.grid
    cloud = cloud_of(target, quadrature_grid(grid))
    points = grid.near(cloud.points)
    nearest = np.clip(points, grid.lower, grid.upper)
    farthest = np.where(points > nearest, source.points.max(axis=0), source.points.min(axis=0))
    beyond = points - nearest
    rise = np.where(grid.period > 0, grid.period * np.abs(beyond), 2 * (farthest - nearest) * beyond)
    potential = cloud.mean(spline(nearest) + rise.sum(axis=1))
    least = source.mean(SplineMinimum(spline, xs).values(source.points))
    return least.alone() - potential.alone() + fixed_objective(program.task)


def fixed_objective(task: Task) -> Estimate:
    """The part of the cost that a fixed target settles."""
    target, objective = task.target, task.objective
    if target is None or not objective.kappa:
        return Estimate(0.0)
    return objective.of(target.negentropy.alone(), target.expect([objective.field])[0].alone())
