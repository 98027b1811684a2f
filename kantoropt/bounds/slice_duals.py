"""Lower bounds with one moving axis x, and the others, y, frozen.

With the Lagrangian's entropy weight kappa and potential u, and a price beta on information, any P(x, y)
gives  E min_x' [(x - x')^2 + P(x', y)] - kappa ln integral exp(n / kappa) + constants,  where
n(x) = (kappa + beta) ln E_y exp((P - u) / (kappa + beta)). This is the dual of Blahut (1972). If kappa is
0, P - n takes the place of P, which leaves no supremum over x to take.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.evidence import Dual
from kantoropt.bounds.slice_crossings import column_means, runs_aslant
from kantoropt.bounds.slice_information import across
from kantoropt.bounds.slice_lines import marks_of, reach, round_breaks, shared_breaks, span
from kantoropt.bounds.slice_minimum import floor_of, least_total, log_integrals
from kantoropt.bounds.slice_plans import SliceTarget
from kantoropt.bounds.slice_rule import Rule, Sliced, interpolate, others
from kantoropt.bounds.slice_tables import NODES, blocks, is_thin
from kantoropt.canonical.field import Field
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, log_sum_exp, with_points
from kantoropt.numerics.estimate import Estimate

_SHARPEST = 6.0  # ln of the greatest density of a frozen coordinate, given the moving one
_LADDER = np.concatenate([np.arange(1, 9) / 32, 0.25 * 1.5 ** np.arange(1, 44)])

# The values at places (rows or 1, cells, 5) on a block of the slices.
Potential = Callable[[slice, Array], Array]


def only_moves(task: Task, axis: int) -> bool:
    return axis in range(task.dim) and bool(task.frozen[others(task, axis)].all())


def information_limit(task: Task, axis: int) -> float:
    limits = [float(c.bound) for c in across(task, axis).values() if c.sense != "at_least"]
    return min(limits, default=np.inf)


def whole_line(task: Task, axis: int, knots: Array, fields: list[Field]) -> Array:
    """The knots, others across the source, and ever wider cells out to the walls or very far away."""
    low, high = span(task.source, axis)
    inner = np.concatenate([knots, np.linspace(low, high, 49), marks_of(fields, axis, 128)])
    steps = (high - low) * _LADDER
    beyond = [low - steps, high + steps, inner.min() - steps[:8], inner.max() + steps[:8]]
    edges = np.unique(np.clip(np.concatenate([inner, *beyond]), *reach(task.box, axis)))
    return edges[np.diff(edges, prepend=-np.inf) > 1e-12]


@dataclass(frozen=True)
class _Bound:
    """The terms of the bound. Without the cost of moving, a positive sum proves the rows infeasible."""

    task: Task
    rule: Rule
    field: Field
    line: Array
    with_moves: bool

    def pointwise(self) -> Estimate:
        lines = self.rule.lines
        edges = lines.edges(self.line, lines.breaks([self.field], self.line))
        return self.inner(edges, lambda rows, places: lines[rows].at(self.field, places))

    def by_slice(self, potential: Potential, kappa: float) -> Estimate:
        lines = self.rule.lines
        edges = lines.edges(self.line, lines.breaks([self.field], self.line))
        logs = np.empty(len(lines))
        for rows in blocks(*edges.shape):
            places = _nodes(edges[rows])
            excess = potential(rows, places) - lines[rows].at(self.field, places)
            logs[rows] = self._log_integral(edges[rows], excess / kappa)
        return self.inner(self.line[None], potential) - self.rule.mean(logs) * kappa

    def coupled(self, potential: Potential, kappa: float, price: float) -> Estimate:
        lines = self.rule.lines
        edges = with_points(self.line, round_breaks(shared_breaks(lines.breaks([self.field], self.line))))[
            None
        ]
        places = _nodes(edges)
        excess = np.empty((len(lines), *places.shape[1:]))
        for rows in blocks(len(lines), edges.size):
            excess[rows] = potential(rows, places) - lines[rows].at(self.field, places)
        columns = excess.reshape(len(lines), -1)
        aslant = runs_aslant(lines, [self.field], self.line)
        parts = [
            self._soft_mean(places.ravel()[part], columns[:, part], kappa + price, aslant)
            for part in blocks(places.size, len(lines) // 4 + 1)
        ]
        level = np.concatenate(parts).reshape(places.shape)
        if kappa:
            return self.inner(edges, potential) - kappa * float(self._log_integral(edges, level / kappa)[0])
        return self.inner(edges, lambda rows, places: potential(rows, places) - level)

    def _soft_mean(self, places: Array, excess: Array, softness: float, aslant: bool) -> Array:
        """An upper estimate of softness * ln E exp(excess / softness), at each place."""
        if softness == np.inf:
            means, errors = column_means(self.rule, self.field, places, excess, lambda part, _: part, aslant)
            return np.where((excess == -np.inf).any(axis=0), -np.inf, means + errors)
        tops = (excess + softness * np.log(self.rule.weights)[:, None]).max(axis=0)
        finite = np.where(tops > -np.inf, tops, 0.0)
        means, errors = column_means(
            self.rule,
            self.field,
            places,
            excess,
            lambda part, at: np.exp((part - finite[at]) / softness),
            aslant,
        )
        return tops + softness * np.log(np.maximum(means, 0) + errors)

    def _open_ends(self) -> Array:
        box, axis = self.task.box, self.rule.lines.axis
        walls = np.array(reach(box, axis))
        return self.line[[0, -1]] != walls

    def _log_integral(self, edges: Array, exponents: Array) -> Array:
        cells = log_integrals(edges, exponents, is_thin(edges))
        whole = log_sum_exp(cells, axis=1)
        far = (edges[:, 1:] <= self.line[1]) * self._open_ends()[0]
        far |= (edges[:, :-1] >= self.line[-2]) * self._open_ends()[1]
        return np.where((far & (cells > whole[:, None] - 30)).any(axis=1), np.inf, whole)

    def inner(self, edges: Array, potential: Potential) -> Estimate:
        """The mean over the source of the least squared move plus potential."""
        source, period = self.rule.source, self.task.box.period[self.rule.lines.axis]
        found = np.empty((2, len(source.masses)))
        low, high = np.where(self._open_ends(), self.line[[1, -2]], [-np.inf, np.inf])
        for rows in blocks(len(source.masses), edges.shape[1] + source.masses.shape[1]):
            cells = edges[rows] if len(edges) > 1 else edges
            samples = potential(rows, _nodes(cells))
            if not (samples > -1e199).all():
                return Estimate(-np.inf)
            if period:  # each turn is joined to the next by a thin cell
                cells = np.hstack([cells - period, cells, cells + period])
                seam = np.minimum(samples[:, :1, :1], samples[:, -1:, -1:]) * np.ones(5)
                samples = np.concatenate([samples, seam, samples, seam, samples], axis=1)
            floor = floor_of(samples, is_thin(cells))
            if not self.with_moves:
                least = floor.least()
                far = (cells[:, 1:] <= low) | (cells[:, :-1] >= high)
                falling = (
                    np.where(far, least, np.inf).min(axis=1) < np.where(far, np.inf, least).min(axis=1) - 1e-9
                )
                found[0, rows], found[1, rows] = np.where(falling, -np.inf, least.min(axis=1)), 0.0
                continue
            part = source[rows]
            nodes = part.nodes()
            points = np.hstack([nodes[:, :, :4].reshape(len(nodes), -1), part.high[:, -1:]])
            values, places = least_total(cells, floor, points)
            if (places < low).any() or (places > high).any():
                return Estimate(-np.inf)
            by_cell = 4 * np.arange(nodes.shape[1])[:, None] + np.arange(5)
            found[:, rows] = part.mean(values[:, by_cell])
            found[1, rows] += 2 * (np.abs(places - points)[:, by_cell].max(axis=2) * part.drift).sum(axis=1)
        return self.rule.mean(*found)


def _nodes(edges: Array) -> Array:
    places = edges[:, :-1, None] + np.diff(edges)[:, :, None] * NODES
    places[:, :, -1] = edges[:, 1:]
    return places


@dataclass(frozen=True, eq=False)
class _SliceDual(Sliced, Dual):
    multipliers: Array  # of the program's rows

    @abstractmethod
    def _terms(self, bound: _Bound, kappa: float) -> Estimate: ...

    def lower(self, program: Program) -> float:
        return self._lower(program, with_moves=True)

    def _lower(self, program: Program, with_moves: bool) -> float:
        task, axis = program.task, int(self.axis)
        rule = self.rule(task)
        lagrangian = program.lagrangian(program.project(self.multipliers), with_moves)
        if not only_moves(task, axis) or lagrangian.kappa < 0:
            return -np.inf
        line = whole_line(task, axis, self.knots, program.fields)
        with np.errstate(all="ignore"):
            terms = self._terms(_Bound(task, rule, lagrangian.field, line, with_moves), lagrangian.kappa)
            return (terms + rule.mean(rule.log_marginal) * lagrangian.kappa + lagrangian.constant.alone()).low

    def _potential(self, starts: Array, beyond: Array, bound: _Bound) -> Potential:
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

        def potential(rows: slice, places: Array) -> Array:
            piece = np.searchsorted(knots, places, side="right")
            knot, row = np.maximum(piece - 1, 0), np.arange(len(starts))[rows, None, None]
            along = places - knots[knot]
            return heights[row, knot] + along * (slopes[row, knot] + along * bends[row, piece])

        return potential


@dataclass(frozen=True, eq=False)
class SlicePrices(_SliceDual):
    """Multipliers with no entropy weight. The potential is the Lagrangian's own."""

    kind = "slice_prices"

    def _terms(self, bound: _Bound, kappa: float) -> Estimate:
        return Estimate(-np.inf) if kappa else bound.pointwise()


@dataclass(frozen=True, eq=False)
class SlicePotential(_SliceDual):
    """A potential on a grid of slices, and a price on information, which may be zero."""

    kind = "slice_potential"

    starts: Array  # for each slice and knot, the source's point that goes there
    beyond: Array
    price: Array
    log_masses: Array  # of the marginal at the knots, which set the potential's constant on each slice

    def _terms(self, bound: _Bound, kappa: float) -> Estimate:
        self.require_rows(self.starts)
        if self.price.shape or self.log_masses.shape != self.knots.shape:
            raise ValueError("A sliced dual needs one price, and a mass at each knot.")
        lines = bound.rule.lines
        potential = self._potential(interpolate(self.grid, self.starts, lines), self.beyond, bound)
        price, limit = float(self.price), information_limit(bound.task, lines.axis)
        if price <= 0 or limit == np.inf:
            return bound.by_slice(potential, kappa) if kappa else bound.pointwise()
        if limit <= 0:
            return bound.coupled(potential, kappa, np.inf)
        return bound.coupled(self._gauged(potential, bound, kappa), kappa, price) - price * limit

    def _gauged(self, potential: Potential, bound: _Bound, kappa: float) -> Potential:
        """Give each slice the constant that normalises its final density, and cap it where it is absurd.

        Without the cap, one slice of no weight could spoil n, and with it all the others, in the tails.
        """
        lines, price = bound.rule.lines, float(self.price)
        knots = np.clip(self.knots, *reach(bound.task.box, lines.axis))[None, :, None]
        excess = (potential(slice(None), knots) - lines.at(bound.field, knots))[:, :, 0]
        widths = np.gradient(np.pad(self.knots, 1, mode="edge"))[1:-1]
        logs = (excess + price * self.log_masses + kappa * np.log(widths)) / (kappa + price)
        shifts = np.nan_to_num((kappa + price) * log_sum_exp(logs, axis=1), posinf=0, neginf=0)
        caps = price * (_SHARPEST * (bound.task.dim - 1) - bound.rule.log_marginal) + 3 * _SHARPEST * kappa

        def gauged(rows: slice, places: Array) -> Array:
            ceiling = lines[rows].at(bound.field, places) + caps[rows, None, None]
            return np.minimum(potential(rows, places) - shifts[rows, None, None], ceiling)

        return gauged


@dataclass(frozen=True, eq=False)
class SliceRefutation(SlicePotential):
    """Multipliers that may prove a program infeasible. The potential plays no part."""

    kind = "slice_refutation"

    def lower(self, program: Program) -> float:
        return np.inf if self._lower(program, with_moves=False) > 1e-12 else -np.inf


@dataclass(frozen=True, eq=False)
class SliceLevels(_SliceDual):
    """For an information limit of zero: each slice's potential draws the same quantile to each knot."""

    kind = "slice_levels"

    logits: Array
    beyond: Array

    def _terms(self, bound: _Bound, kappa: float) -> Estimate:
        if self.logits.shape != self.knots.shape:
            raise ValueError("A sliced dual needs a level at each knot.")
        if information_limit(bound.task, int(self.axis)) > 0:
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
        return plan.cost(task).low
