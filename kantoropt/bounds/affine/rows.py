"""Inequalities between moments that every plan which meets the task obeys.

A condition that is not convex in the moments has an unknown of its own, an angle. Its rows hold for all
plans whose unknown lies in a given range, and they become exact as the range shrinks.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from kantoropt.bounds.affine.plan import size_of
from kantoropt.bounds.affine.shapes import Shapes
from kantoropt.canonical.field import Functional
from kantoropt.canonical.relax import RIGHT_ANGLE, cosine, ratio_form
from kantoropt.canonical.task import Correlated, Information, Linear, Spread, Task
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.numerics.quadratic import Quadratic
from kantoropt.numerics.symmetric import packing

_MOST_OPEN_MEANS = 3


@dataclass(frozen=True)
class MomentRow:
    """of_mean(mean) + cov . covariance + scatter . (scatter scatter^T) - kappa ln|det scatter|."""

    of_mean: Quadratic
    cov: Array
    kappa: float = 0.0
    scatter: Array | float = 0.0
    error: float = 0.0
    above_floor: float = 0.0  # this times (ln|det scatter| - its floor) was left out of the row


@dataclass(frozen=True)
class Block:
    """Rows that are zero, or else a packed matrix of `size` rows that is negative semidefinite.

    If `rank` is set, that holds after some U with det U >= volume^rank is added to its leading corner.
    """

    rows: slice
    size: int = 0
    rank: int = 0
    volume: float = 0.0


@dataclass(frozen=True)
class Unknown:
    """An angle. Its tangent is a ratio of two spreads, a shift of the mean, or a function of the volume."""

    kind: Literal["ratio", "sign", "mean", "volume"]
    index: int  # of the condition, or of the entry of the shift
    low: float = -RIGHT_ANGLE
    high: float = RIGHT_ANGLE


def signed_entries(task: Task) -> list[tuple[float, Functional]]:
    """The quadratic functionals f and the signs s for which the task says s * f <= 0."""
    linear = [c for c in task.conditions if isinstance(c, Linear)]
    return [(s, entry) for c in linear for entry in c.functionals if entry.field.quadratic for s in c.signs]


def is_balanced(task: Task) -> bool:
    """Whether anything can offset a negative weight on p ln p. If not, that weight gives no bound."""
    return task.objective.kappa > 0 or any(s * f.kappa > 0 for s, f in signed_entries(task))


def is_concave_in_mean(shapes: Shapes) -> bool:
    counts_all = shapes.task.gaussian_family or is_balanced(shapes.task)
    entries = [(s, f) for s, f in signed_entries(shapes.task) if counts_all or not f.kappa]
    bends = [s * f.field.quadratic.matrix for s, f in entries if f.field.quadratic]
    return any((np.linalg.eigvalsh(shapes.free.T @ bend @ shapes.free) < 0).any() for bend in bends)


def _lone_mover(task: Task, condition: Information) -> int | None:
    """The only axis that moves, if it is one side and all the others are the other."""
    for one, other in (condition.sides, condition.sides[::-1]):
        if len(one) == 1 and len(other) == task.dim - 1 == task.frozen[list(other)].sum():
            return one[0]
    return None


def unknowns(shapes: Shapes) -> list[Unknown]:
    task, found = shapes.task, []
    for index, c in enumerate(task.conditions):
        if isinstance(c, Correlated) and c.bound != 0:
            away = -np.sign(c.bound) in c.signs
            found.append(Unknown("ratio", index, 0.0) if away else Unknown("sign", index))
        elif isinstance(c, Information) and task.gaussian_family and c.sense != "at_most" and c.bound > 0:
            found += [Unknown("ratio", index)] if len(c.sides[0]) == len(c.sides[1]) == 1 else []
    limited = [f for s, f in signed_entries(task) if s * f.kappa < 0]
    if task.gaussian_family and any(f.field.quadratic and f.field.quadratic.degree for f in limited):
        found.append(Unknown("volume", 0))
    if shapes.free.shape[1] <= _MOST_OPEN_MEANS and is_concave_in_mean(shapes):
        found += [Unknown("mean", k) for k in range(shapes.free.shape[1])]
    return found


class MomentRows:
    """The objective, as row 0, and the rows for the given ranges of the unknowns."""

    def __init__(self, shapes: Shapes, ranges: list[Unknown]) -> None:
        self.shapes, self.task = shapes, shapes.task
        self.rows = [self._row_of(self.task.objective, 1.0)]
        self.blocks: list[Block] = []
        self.floor, self.cap = -np.inf, np.inf  # ln|det scatter| lies between these
        self._balanced = is_balanced(self.task)
        for c in self.task.conditions:
            if isinstance(c, Linear):
                self._add_linear(c)
            elif isinstance(c, Spread):
                sign = c.signs[0]
                self._add_matrix(c.axes, sign, -sign * c.limit, is_zero=c.sense == "equals")
            elif isinstance(c, Information):
                self._add_information(c)
            elif isinstance(c, Correlated):
                self._add_correlation(c)
        for unknown in ranges:
            self._add_range(unknown)
        if self.task.gaussian_family:
            self._add_volume(next((u for u in ranges if u.kind == "volume"), Unknown("volume", 0)))

    def _add(self, rows: list[MomentRow], size: int, rank: int = 0, volume: float = 0.0) -> None:
        first = len(self.rows) - 1
        self.blocks.append(Block(slice(first, first + len(rows)), size, rank, volume))
        self.rows += rows

    def _row_of(self, entry: Functional, sign: float) -> MomentRow:
        quadratic = entry.field.quadratic
        assert quadratic is not None
        terms = (entry.constant.value, entry.kappa * self.shapes.negentropy)
        error = entry.constant.error + 4 * EPSILON * (abs(terms[0]) + abs(terms[1]))
        of_mean = quadratic.scaled(sign, sign * sum(terms))
        return MomentRow(of_mean, of_mean.matrix, sign * entry.kappa, error=error)

    def _form(
        self, axes: tuple[int, ...], form: Array, constant: float = 0.0, scatter: float = 0.0
    ) -> MomentRow:
        directions = self.task.frame.directions[list(axes)]
        cov = directions.T @ form @ directions
        return MomentRow(
            Quadratic.linear(np.zeros(self.task.dim), constant), (cov + cov.T) / 2, scatter=scatter
        )

    def _add_matrix(
        self,
        axes: tuple[int, ...],
        weights: Array | float,
        constant: Array | float = 0.0,
        is_zero: bool = False,
        corner: tuple[int, float] = (0, 0.0),
    ) -> None:
        """weights * covariance + constant, entry by entry, is negative semidefinite or zero."""
        size, unit = len(axes), np.eye(len(axes))
        weights, constant = np.broadcast_to(weights, unit.shape), np.broadcast_to(constant, unit.shape)
        rows = [
            self._form(axes, np.outer(unit[i], unit[j]) * (factor * weights[i, j]), factor * constant[i, j])
            for i, j, factor in zip(*packing(size), strict=True)
        ]
        self._add(rows, 0 if is_zero else size, *corner)

    def _add_linear(self, condition: Linear) -> None:
        sign = condition.signs[0]
        for entry in condition.functionals:
            if entry.field.quadratic and (self._balanced or sign * entry.kappa >= 0):
                self._add([self._row_of(entry, sign)], int(condition.sense != "equals"))

    def _add_information(self, condition: Information) -> None:
        task, bound = self.task, float(condition.bound)
        side = task.frozen_side(condition) if task.source.is_gaussian else None  # it ends as a known Gaussian
        one, other = condition.sides[:: -1 if side else 1]
        if condition.sense != "at_least" and bound == 0:
            cross = np.array([[0.0, 1.0], [0.0, 0.0]])
            self._add([self._form((i, j), cross) for i in one for j in other], 0)
        elif condition.sense != "at_least" and side is not None:
            # I = h(Y) - h(Y | X). Whatever the law of X, h(Y | X) is at most that of a Gaussian with the
            # covariance U of Y's residual on X. So U, a Schur complement, cannot be small.
            log_volume = np.linalg.slogdet(task.source.cov[np.ix_(one, one)])[1] - 2 * bound
            self._add_matrix(one + other, -1.0, corner=(len(one), float(np.exp(log_volume / len(one)))))
        elif condition.sense != "at_least" and task.gaussian_family and bound > 0:
            self._add_correlation_ceiling(one, other, np.sqrt(-np.expm1(-2 * bound)))
        mover = _lone_mover(task, condition)
        if condition.sense != "at_most" and task.gaussian_family and mover is not None and task.dim > 2:
            self._add([self._form((mover,), np.array([[-np.exp(-2 * bound)]]), scatter=1.0)], 1)

    def _add_correlation_ceiling(self, one: tuple[int, ...], other: tuple[int, ...], ceiling: float) -> None:
        """No canonical correlation between the two groups is above the ceiling."""
        first = np.arange(len(one + other)) < len(one)
        self._add_matrix(one + other, np.where(first[:, None] == first, -ceiling, -1.0))

    def _add_correlation(self, condition: Correlated) -> None:
        rho, cross = float(condition.bound), np.array([[0.0, 1.0], [0.0, 0.0]])
        if rho == 0:
            self._add(
                [self._form(condition.axes, cross * condition.signs[0])], int(condition.sense != "equals")
            )
        elif condition.sense == "equals" and abs(rho) < 1:
            self._add_correlation_ceiling(condition.axes[:1], condition.axes[1:], abs(rho))

    def _add_range(self, unknown: Unknown) -> None:
        low, high = unknown.low, unknown.high
        if unknown.kind == "mean" and high - low < np.pi:
            line = self.shapes.free[:, unknown.index]
            at = line @ self.shapes.anchor
            ends = [Quadratic.linear(line * cosine(a), -at * cosine(a) - np.sin(a)) for a in (low, high)]
            product = ends[0].times(ends[1])
            assert product is not None
            error = 4 * EPSILON * size_of(product, self.shapes.anchor, 0 * product.matrix)
            self._add([MomentRow(product, 0 * product.matrix, error=error)], 1)
        if unknown.kind not in ("ratio", "sign") or low < 0 < high:
            return
        c = self.task.conditions[unknown.index]
        if isinstance(c, Information):
            axes, rho = c.sides[0] + c.sides[1], np.sqrt(-np.expm1(-2 * float(c.bound)))
        else:
            assert isinstance(c, Correlated)
            axes, rho = c.axes, float(c.bound)
        if unknown.kind == "ratio":
            form = ratio_form(low, high, rho)  # the angle has the sign of the correlation
            lines = self.task.frame.directions[list(axes)]
            spreads = np.sqrt(np.diag(lines @ self.task.source.cov @ lines.T))  # each sd is in its own unit
            self._add([self._form(axes, form / np.outer(spreads, spreads))], 1)
        elif high <= 0:
            self._add([self._form(axes, np.array([[0.0, np.sign(rho)], [0.0, 0.0]]))], 1)
        else:
            self._add_correlation_ceiling(axes[:1], axes[1:], abs(rho))

    def _add_volume(self, unknown: Unknown) -> None:
        """For a Gaussian, ln|det scatter| is the entropy itself, so it can be limited from above."""
        rows = [self._row_of(f, s) for s, f in signed_entries(self.task) if s * f.kappa < 0]
        if not rows:
            return
        low, high = (self.shapes.log_volume + _tan(angle) for angle in (unknown.low, unknown.high))
        for row in rows:
            if row.of_mean.degree == 0:
                high = min(high, (row.of_mean.constant - row.error) / row.kappa)
        low, high = min(low, high, 200.0), max(high, -200.0)
        low, high = -np.inf if low < -200 else low, np.inf if high > 200 else high
        slope, floor = 0.0, low  # ln|det scatter| >= floor + slope * scatter^2
        if self.shapes.live.shape[1] > 1:
            self.floor, self.cap = low, high
        else:
            nothing = np.zeros((1, 1))
            if high < np.inf:
                self._add([self._form((0,), nothing, -1.0, scatter=np.exp(-2 * high))], 1)
            if low > -np.inf:
                self._add([self._form((0,), nothing, np.exp(2 * low), scatter=-1.0)], 1)
            if -np.inf < low < high < np.inf:
                chord = (high - low) / np.expm1(2 * (high - low))
                slope, floor = chord * np.exp(-2 * low), low - chord
        for row in rows if low > -np.inf else ():
            if row.of_mean.degree:
                of_mean = row.of_mean.scaled(1.0, -row.kappa * floor)
                self._add([MomentRow(of_mean, row.cov, 0.0, -row.kappa * slope, row.error, -row.kappa)], 1)


def _tan(angle: float) -> float:
    return angle * np.inf if abs(angle) == RIGHT_ANGLE else float(np.tan(angle))
