"""A plan between the cells of two grids, which is valid however rough the task is.

A particle in a source cell picks a target cell by a Gibbs kernel, and then a place in that cell from an
explicit density. The final density is therefore known exactly. What the kernel leaves over (the tails, and
the rounding to a fixed target's cell masses) is coupled independently, and charged in full.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from kantoropt.bounds.entropic.cell_moments import ORDERS, CellMoments, Discretised, cell_moments, discretised
from kantoropt.bounds.entropic.cell_rules import checked_grid, rough_cells
from kantoropt.bounds.entropic.gradient_map import mapped, no_integrals
from kantoropt.bounds.evidence import UNKNOWN, Plan, PlanIntegrals
from kantoropt.canonical.field import Field, combine, curved_leaves
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, shortest
from kantoropt.numerics.cubature import deviations
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.even_grid import EvenGrid
from kantoropt.numerics.grid_transform import GibbsKernel
from kantoropt.numerics.tensor_spline import Spline

_MOST_UNSEEN = 1e-3
_MOST_CELLS = 2_500_000


@dataclass(frozen=True, eq=False)
class CellPlan(Plan):
    """Inside a target cell the density is the fixed target's, or else exp(tilt - weights . fields).

    There the tilt is taken as linear, and the fields are the curved terms of those that the task states.
    """

    kind = "cell_plan"
    splits_mass = True

    source_corners: Array
    source_shape: Array
    corners: Array
    mirrors: Array  # the walls in which the kernel is reflected
    price: Array  # the kernel is exp(-(price(y) + |x - y|^2) / blur); +inf closes a cell
    blur: Array
    tilt: Array
    weights: Array

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        flow = _flow(self, task)
        if flow is None:
            return no_integrals(task, fields)
        transport, moves = _cost(self, task)
        if task.target is not None:
            means = [estimate.alone() for estimate in task.target.expect(fields)]
            return PlanIntegrals(transport, moves, UNKNOWN, means, not task.frozen.any(), on_target=True)
        target = flow.target
        if not set(curved_leaves(fields)) <= set(target.fine.means):
            target = _shaped(self, task, tuple(curved_leaves(fields)))
        logs = np.log(np.maximum(flow.final, 1e-300))
        negentropy = flow.mean(logs + target.fine.negentropy, logs + target.check.negentropy)
        means = [flow.mean(*(m.mean(f, target.centres) for m in (target.fine, target.check))) for f in fields]
        return PlanIntegrals(transport, moves, negentropy, means, not task.frozen.any())

    def least_log_masses(self, task: Task) -> Array:
        """ln of the integral of the shape over each target cell, by the rule that finds less."""
        shaped = _shaped(self, task)
        return np.minimum(shaped.fine.log_mass, shaped.check.log_mass)

    def map(self, task: Task, points: Array) -> Array:
        return mapped(_barycentres(self, task), task.box, points)


def _grids(plan: CellPlan, task: Task) -> tuple[EvenGrid, EvenGrid]:
    shape = tuple(int(count) for count in np.ravel(plan.source_shape))
    valid = np.ndim(plan.blur) == 0 and 0 < plan.blur < np.inf and np.prod(shape, dtype=float) <= _MOST_CELLS
    if not (valid and (plan.price > -1e100).all() and (plan.price < 1e100).any()):
        raise ValueError("The kernel of the plan is malformed.")
    source = checked_grid(plan.source_corners, shape, task.box, plan.mirrors)
    return source, checked_grid(plan.corners, plan.price.shape, task.box, plan.mirrors)


@lru_cache(maxsize=1)
def _barycentres(plan: CellPlan, task: Task) -> Spline:
    """The gradient of the kernel's soft minimum is twice the mean move, reversed."""
    source, target = _grids(plan, task)
    return Spline(source, -GibbsKernel(plan.price, target, source, float(plan.blur)).least, smoothing=True)


def _shaped(plan: CellPlan, task: Task, more: tuple[Field, ...] = ()) -> Discretised:
    if plan.tilt.shape != plan.price.shape or plan.weights.shape != (1 + len(task.entries),):
        raise ValueError("The shape of the density in the cells is malformed.")
    arrays = (np.asarray(each, float).tobytes() for each in (plan.tilt, plan.weights))
    return _shapes(task, _grids(plan, task)[1], *arrays, np.isfinite(plan.price).tobytes(), more)


@lru_cache(maxsize=1)
def _shapes(
    task: Task, grid: EvenGrid, tilt: bytes, weights: bytes, is_open: bytes, more: tuple[Field, ...]
) -> Discretised:
    """Plans that differ only in their prices share this work."""
    shape = grid.shape
    terms = [
        *zip(np.frombuffer(weights), [task.objective.field, *task.stated_fields], strict=True),
        *((1.0, b) for b in task.barriers),
    ]
    shaping = [(weight, leaf) for weight, leaf in combine(terms, task.dim).leaves() if not leaf.quadratic]
    fields = curved_leaves([*(leaf for _, leaf in shaping), *more])
    with np.errstate(all="ignore"):
        slopes = np.reshape(np.gradient(np.frombuffer(tilt).reshape(shape), *grid.step), (grid.dim, -1)).T
    centres = grid.points

    def energy(cells: Array, points: Array, values: list[Array]) -> Array:
        found = -np.einsum("ckd,cd->ck", points - centres[cells, None], slopes[cells])
        for weight, leaf in shaping:  # a forbidden place gives inf or NaN, whatever its weight
            found += weight * values[fields.index(leaf)]
        return found

    rough = rough_cells(grid.edges, fields)
    used = np.frombuffer(is_open, bool).reshape(shape)
    fine, check = (cell_moments(grid.edges, rough, used, order, fields, energy) for order in ORDERS)
    return Discretised(centres, np.arange(grid.size).reshape(shape), fine, check, 0.0)


@dataclass(frozen=True, eq=False)
class _Flow:
    source: Discretised
    target: Discretised
    kernel: GibbsKernel
    price: Array
    sent: Array  # the mass of each cell of the source grid
    arrived: Array  # what the kernel brings to each cell of the target grid
    final: Array  # the final mass of each of the target's cells, tails included

    def source_error(self, effects: Array) -> Estimate:
        """The error from the source's cell masses, given what a unit of mass in each cell adds."""
        source, core = self.source, self.source.core.ravel()
        effects = effects.ravel() - np.vdot(self.sent, effects) / self.sent.sum()
        change = (source.fine.mass - source.check.mass)[core] * effects
        size = float(self.sent.ravel() @ np.abs(effects))
        return Estimate(0.0, (1e-11 + 10 * source.unseen) * size, deviations(core, change))

    def mean(self, fine: Array, check: Array) -> Estimate:
        """The final mean of what has these means in the target's cells."""
        fine, check = np.where(self.final > 0, fine, 0.0), np.where(self.final > 0, check, 0.0)
        value = float(self.final @ fine)
        if not np.isfinite(value):
            return Estimate(value)
        own = deviations(np.arange(len(fine)), self.final * (fine - check))
        return Estimate(value, 1e-13 * abs(value), own) + self.source_error(self.kernel.mean(fine))


@lru_cache(maxsize=1)
def _flow(plan: CellPlan, task: Task) -> _Flow | None:
    source_grid, grid = _grids(plan, task)
    source = discretised(task.source, source_grid)
    target = _shaped(plan, task) if task.target is None else discretised(task.target, grid)
    price = np.where(np.isfinite(target.fine.log_mass[target.core]), plan.price, np.inf)
    if not (max(source.unseen, target.unseen) < _MOST_UNSEEN and np.isfinite(price).any()):
        return None
    kernel = GibbsKernel(price, grid, source_grid, float(plan.blur))
    sent = source.fine.mass[source.core]
    arrived = kernel.push(sent)
    if not arrived.sum() > 0:
        return None
    final = arrived.ravel() / arrived.sum() if task.target is None else target.fine.mass
    return _Flow(source, target, kernel, price, sent, arrived, final)


@lru_cache(maxsize=1)
def _cost(plan: CellPlan, task: Task) -> tuple[Estimate, Array]:
    """A move is the one between centres, plus the place in the target cell, less that in the source cell."""
    flow = _flow(plan, task)
    assert flow is not None
    kernel, sent, arrived, axes = flow.kernel, flow.sent.ravel(), flow.arrived.ravel(), range(task.dim)
    source, target, ones = flow.source, flow.target, np.ones(flow.arrived.shape)
    here, there = source.core.ravel(), target.core.ravel()
    before, after = source.fine.offset[:, here], target.fine.offset[:, there]
    leaving = np.array([sent * kernel.mean(ones, (k,)).ravel() for k in axes])
    landing = np.array([(kernel.push(sent, (k,)) - kernel.push(sent * before[k])).ravel() for k in axes])
    squares = {(k, m): kernel.mean(ones, (k, m)).ravel() for k in axes for m in range(k + 1)}
    cross = landing @ after.T - leaving @ before.T
    moves = np.array([[sent @ squares[max(k, m), min(k, m)] for m in axes] for k in axes]) + cross + cross.T
    moves += source.fine.square[..., here] @ sent + target.fine.square[..., there] @ arrived

    def inner_error(side: Discretised, cells: Array, masses: Array, pull: Array) -> Estimate:
        shift = (side.fine.offset - side.check.offset)[:, cells]
        spread = (np.trace(side.fine.square) - np.trace(side.check.square))[cells]
        return Estimate(0.0, 0.0, deviations(cells, 2 * (pull * shift).sum(axis=0) + masses * spread))

    cost = inner_error(source, here, sent, -leaving) + inner_error(target, there, arrived, landing)
    if task.target is None:
        cost += flow.source_error(np.sum([squares[k, k] for k in axes], axis=0))
    else:  # the potentials say what it would cost to correct the masses on either side
        prices = np.where(arrived > 0, flow.price.ravel(), 0.0)
        prices = np.where(arrived > 0, prices - arrived @ prices / arrived.sum(), 0.0)
        change = (target.check.mass - target.fine.mass)[there] * prices
        slack = 10 * target.unseen * float(arrived @ np.abs(prices))
        cost += flow.source_error(kernel.least) + Estimate(0.0, slack, deviations(there, change))
    return cost + float(np.trace(moves)) * (1 + 1e-9) + _leftover_cost(flow, task), moves


def _leftover_cost(flow: _Flow, task: Task) -> Estimate:
    """Turn back what overfills a cell, and couple all that has not left with all the room that remains."""
    wanted = flow.final[flow.target.core]
    admitted = np.minimum(wanted, flow.arrived)
    unsent, room = flow.source.fine.mass.copy(), flow.final.copy()
    unsent[flow.source.core] *= np.maximum(
        1 - flow.kernel.mean(admitted / np.maximum(flow.arrived, 1e-300)), 0
    )
    room[flow.target.core] -= admitted
    mass, period = float(unsent.sum()), task.box.period
    if not (mass > 0 and room.sum() > 0):
        return Estimate(0.0)

    def moments(side: Discretised, rule: CellMoments, weights: Array) -> tuple[Array, float]:
        centres, weights = shortest(side.centres, period).T, weights / weights.sum()
        square = (centres * (centres + 2 * rule.offset)).sum(axis=0) + np.trace(rule.square)
        return (centres + rule.offset) @ weights, float(square @ weights)

    start, start_square = moments(flow.source, flow.source.fine, unsent)
    end, end_square = moments(flow.target, flow.target.fine, room)
    distance = start_square + end_square - 2 * float(start @ end)
    error = _tail_error(flow.source) + (0.0 if task.target is None else _tail_error(flow.target))
    return Estimate(mass * distance, error * distance)


def _tail_error(side: Discretised) -> float:
    change = side.fine.mass - side.check.mass
    change[side.core] = 0
    return float(np.abs(deviations(np.arange(len(change)), change)).sum())
