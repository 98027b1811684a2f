"""The potentials and multipliers that give lower bounds when only one axis moves."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np

from kantoropt.bounds.evidence import Dual
from kantoropt.bounds.slices.bound import BoundTerms, whole_line
from kantoropt.bounds.slices.information import tightest_limit
from kantoropt.bounds.slices.lines import reach
from kantoropt.bounds.slices.minimum import Potential
from kantoropt.bounds.slices.plans import SliceTarget
from kantoropt.bounds.slices.rule import Sliced, interpolate, others
from kantoropt.bounds.slices.tables import winding_error
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, log_sum_exp
from kantoropt.numerics.estimate import Estimate

_SHARPEST = 6.0  # ln of the greatest density of a frozen coordinate, given the moving one


def only_moves(task: Task, axis: int) -> bool:
    return axis in range(task.dim) and bool(task.frozen[others(task, axis)].all())


@dataclass(frozen=True, eq=False)
class _SliceDual(Sliced, Dual):
    multipliers: Array  # of the program's rows
    # A ray leaves out the cost of moving. It shows that the program is infeasible, or else nothing.
    is_ray: Array = field(default_factory=lambda: np.array(False), kw_only=True)

    @abstractmethod
    def _terms(self, bound: BoundTerms, kappa: float) -> Estimate: ...

    def lower(self, program: Program) -> float:
        if self.is_ray:
            return np.inf if self._lower(program, with_moves=False) > 1e-12 else -np.inf
        return self._lower(program, with_moves=True)

    def _lower(self, program: Program, with_moves: bool) -> float:
        task, axis = program.task, int(self.axis)
        rule = self.rule(task)
        lagrangian = program.lagrangian(program.project(self.multipliers), with_moves)
        if not only_moves(task, axis) or lagrangian.kappa < 0:
            return -np.inf
        line = whole_line(task, axis, self.knots, program.fields)
        with np.errstate(all="ignore"):
            terms = self._terms(BoundTerms(task, rule, lagrangian.field, line, with_moves), lagrangian.kappa)
            terms += rule.mean(rule.log_marginal) * lagrangian.kappa + lagrangian.constant.alone()
            return terms.low - rule.neglected * float(np.abs(self.multipliers).sum())

    def _potential(self, starts: Array, beyond: Array, bound: BoundTerms) -> Potential:
        """The P whose slope at each knot draws the source's point `starts` there.

        Past the two ends, that point moves on at the rates `beyond`.
        """
        if beyond.shape != (2,):
            raise ValueError("A sliced dual needs a rate for each end.")
        knots, widths = self.knots, np.diff(self.knots)
        slopes = 2 * (starts - knots) * bound.with_moves
        heights = np.pad(np.cumsum((slopes[:, 1:] + slopes[:, :-1]) / 2 * widths, axis=1), ((0, 0), (1, 0)))
        heights -= heights[:, [len(knots) // 2]]
        outer = np.broadcast_to((beyond - 1) * bound.with_moves, (len(starts), 2))
        bends = np.hstack([outer[:, :1], np.diff(slopes) / (2 * widths), outer[:, 1:]])

        def potential(places: Array, rows: slice | Array) -> Array:
            piece = np.searchsorted(knots, places, side="right")
            knot, row = np.maximum(piece - 1, 0), np.arange(len(starts))[rows, None, None]
            along = places - knots[knot]
            return heights[row, knot] + along * (slopes[row, knot] + along * bends[row, piece])

        return potential


@dataclass(frozen=True, eq=False)
class SlicePrices(_SliceDual):
    """Multipliers with no entropy weight. The potential is the Lagrangian's own."""

    kind = "slice_prices"

    def _terms(self, bound: BoundTerms, kappa: float) -> Estimate:
        return Estimate(-np.inf) if kappa else bound.pointwise()


@dataclass(frozen=True, eq=False)
class SlicePotential(_SliceDual):
    """A potential on a grid of slices, and a price on information, which may be zero."""

    kind = "slice_potential"

    starts: Array  # for each slice and knot, the source's point that goes there
    beyond: Array
    price: Array
    log_masses: Array  # of the marginal at the knots, which set the potential's constant on each slice

    def _terms(self, bound: BoundTerms, kappa: float) -> Estimate:
        self.require_rows(self.starts)
        if self.price.shape or self.log_masses.shape != self.knots.shape:
            raise ValueError("A sliced dual needs one price, and a mass at each knot.")
        lines = bound.rule.lines
        potential = self._potential(interpolate(self.grid, self.starts, lines), self.beyond, bound)
        price, limit = float(self.price), tightest_limit(bound.task, lines.axis)[0]
        if price <= 0 or limit == np.inf or bound.hides_features:
            return bound.by_slice(potential, kappa) if kappa else bound.pointwise()
        if limit <= 0:
            return bound.coupled(potential, kappa, np.inf)
        return bound.coupled(self._gauged(potential, bound, kappa), kappa, price) - price * limit

    def _gauged(self, potential: Potential, bound: BoundTerms, kappa: float) -> Potential:
        """Give each slice the constant that normalises its final density, and cap it where it is absurd.

        Without the cap, one slice of no weight could spoil n, and with it all the others, in the tails.
        """
        lines, price = bound.rule.lines, float(self.price)
        knots = np.clip(self.knots, *reach(bound.task.box, lines.axis))[None, :, None]
        excess = (potential(knots, slice(None)) - lines.at(bound.field, knots))[:, :, 0]
        widths = np.gradient(np.pad(self.knots, 1, mode="edge"))[1:-1]
        logs = (excess + price * self.log_masses + kappa * np.log(widths)) / (kappa + price)
        shifts = np.nan_to_num((kappa + price) * log_sum_exp(logs, axis=1), posinf=0, neginf=0)
        caps = price * (_SHARPEST * (bound.task.dim - 1) - bound.rule.log_marginal) + 3 * _SHARPEST * kappa

        def gauged(places: Array, rows: slice | Array) -> Array:
            ceiling = lines[rows].at(bound.field, places) + caps[rows, None, None]
            return np.minimum(potential(places, rows) - shifts[rows, None, None], ceiling)

        return gauged


@dataclass(frozen=True, eq=False)
class SliceLevels(_SliceDual):
    """For an information limit of zero: each slice's potential draws the same quantile to each knot."""

    kind = "slice_levels"

    logits: Array
    beyond: Array

    def _terms(self, bound: BoundTerms, kappa: float) -> Estimate:
        if self.logits.shape != self.knots.shape:
            raise ValueError("A sliced dual needs a level at each knot.")
        if tightest_limit(bound.task, int(self.axis))[0] > 0 or bound.hides_features:
            return Estimate(-np.inf)
        starts = bound.rule.source.quantile(self.logits[None])
        return bound.coupled(self._potential(starts, self.beyond, bound), kappa, np.inf)


@dataclass(frozen=True, eq=False)
class SliceQuantiles(Sliced, Dual):
    """To a fixed distribution, no map of a slice costs less than the monotone one."""

    kind = "slice_quantiles"

    def lower(self, program: Program) -> float:
        task, plan = program.task, SliceTarget(**vars(self))
        if task.target is None or not only_moves(task, int(self.axis)):
            return -np.inf
        rule, period = self.rule(task), float(task.box.period[int(self.axis)])
        error = rule.weights @ winding_error(rule.source, plan.final(task), period) if period else 0.0
        return plan.cost(task).low - float(error)
