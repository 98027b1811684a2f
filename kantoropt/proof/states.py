"""The verified bracket on discrete states. docs/states.md states the theorem."""

import functools
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from kantoropt.formula.interval import ROUNDING, TINY, Interval
from kantoropt.proof.certificate import Declined
from kantoropt.proof.integral import sums_by
from kantoropt.proof.states_statement import (
    Array,
    Information,
    Row,
    Spread,
    StatesStatement,
    marginal,
    negentropy,
    pairs_of,
    total,
)


class Price(NamedTuple):
    """For a row or an information: a multiplier, and the logarithms at which the entropy is touched.

    For a spread: rows v whose v v' sum to the multiplier, and a centre.
    """

    weight: Array
    point: Array


class StatesChecker(StatesStatement):
    """Each bound is so, or `Declined` is raised."""

    def prices(self, tangent: Array, prices: Sequence[Price]) -> Array:
        """u, such that the cost less the dissipation is at least E[u] wherever the task is met."""
        found = Interval(np.zeros(self.shape))
        if self.work:
            found = self._tangent(self.work, tangent)
        for (_, sign, limit), (weight, point) in zip(self.limits, prices, strict=True):
            if not np.any(weight):
                continue
            if isinstance(limit, Spread):
                found = found + self._below_spread(limit, sign, weight, point)
                continue
            curvature = np.sign(limit.kappa) if isinstance(limit, Row) else 1
            if weight.item() * sign < 0 or weight.item() * curvature < 0:
                raise Declined("a multiplier has the wrong sign, or is on a limit that is not convex")
            below = (
                self._tangent(limit, point)
                if isinstance(limit, Row)
                else self._below_information(limit, point)
            )
            found = found + below * weight.item()
        return np.where(self.allowed, found.low, np.inf)

    def _tangent(self, row: Row, point: Array) -> Interval:
        """By Gibbs' inequality, the sum of p ln p is at least E[ln r], for any distribution r."""
        if not row.kappa:
            return row.function
        logs = Interval(point.reshape(self.shape))
        return row.function + (logs - total(logs.exp()).log()) * row.kappa

    def _below_information(self, limit: Information, point: Array) -> Interval:
        """I(X; Y) is at least H(X) + E[ln r(x | y)] for any r, and H(X) is known if X is frozen."""
        frozen = [side for side in limit.sides if not any(self.jumps[k] for k in side)]
        if not frozen:
            raise Declined("an information is convex only if one of its sides is frozen")
        held, kept = marginal(self.initial, frozen[0]), sum(limit.sides, [])
        logs = Interval(point.reshape([size if k in kept else 1 for k, size in enumerate(self.shape)]))
        if limit.bound == 0:  # under independence, any function has the same mean as its average over x
            return logs - total(logs * held, frozen[0])
        return logs - total(logs.exp(), frozen[0]).log() - negentropy(held) - limit.bound

    def _below_spread(self, limit: Spread, sign: int, rows: Array, point: Array) -> Interval:
        """A covariance is at most the second moments about any point, and equals those about the mean."""
        if sign >= 0 and not self.means.keys() >= set(limit.axes):
            raise Declined("a variance with a free mean is not convex")
        centre: Any = point.ravel() if sign < 0 else [self.means[k] for k in limit.axes]
        shifted = [Interval(self.values[k]) - middle for k, middle in zip(limit.axes, centre, strict=True)]
        weights = Interval(rows.reshape(-1, len(shifted)))
        if sign:
            weights = (weights[:, :, None] * weights[:, None, :]).sum(0) * sign
        pairs = np.ndindex(limit.bound.shape)
        terms = (weights[i, j] * (shifted[i] * shifted[j] - limit.bound[i, j]) for i, j in pairs)
        return functools.reduce(Interval.__add__, terms)

    def lower(self, force: float, potential: Array, tangent: Array, prices: Sequence[Price]) -> float:
        """No plan that meets the task costs less."""
        potential, unit, rest = potential.reshape(self.shape), self.kT if self.work else 1.0, Interval(0.0)
        if self.target:
            final = self.law(self.target)
            rest = (self._measure(self.work, final) if self.work else rest) - total(final * potential)
        else:
            potential = np.minimum(potential, self.prices(tangent, prices))
        force_, half = Interval(abs(force)), (Interval(abs(force)) / 2).rising(np.sinh)
        slope = force_ + (force_.rising(np.sinh) if self.is_activity else force_)
        for axis, (count, jumps) in enumerate(zip(self.shape, self.jumps, strict=True)):
            lines, pairs = np.moveaxis(potential, axis, 0), pairs_of(count, jumps)
            steps = (
                np.ptp(lines, axis=0) if jumps == "all" else np.abs(lines[pairs[:, 0]] - lines[pairs[:, 1]])
            )
            if not ((steps * (1 + ROUNDING) <= (slope * unit).low).all() and np.isfinite(lines).all()):
                raise Declined("the potential is too steep for the force")
        conjugate = self.budget * (half.square() * 2.0 if self.is_activity else force_.square())
        found = (total(self.initial * potential) + rest - conjugate * unit).low.item()
        return found if self.work else max(found, 0.0)

    def _measure(self, limit: Row | Spread | Information, p: Interval) -> Interval:
        """The quantity less its bound."""
        if isinstance(limit, Row):
            return total(p * limit.function) + negentropy(p) * limit.kappa
        if isinstance(limit, Information):
            first, second, both = (
                negentropy(marginal(p, axes)) for axes in (*limit.sides, sum(limit.sides, []))
            )
            return both - first - second - limit.bound
        shifted = [self.values[k] - total(p * self.values[k]) for k in limit.axes]
        rows = [Interval.stack([total(p * a * b) for a in shifted]) for b in shifted]
        return Interval.stack(rows) - limit.bound

    def upper(self, finals: Sequence[Array], sources: Array, targets: Array, amounts: Array) -> float:
        """Some mixture of the `finals` meets the task, and costs no more than this."""
        plans = (
            [self._target()]
            if self.target
            else [self._balanced(final.reshape(self.shape)) for final in finals]
        )
        hull, limits = (
            functools.reduce(Interval.hull, plans),
            [(sign, limit) for _, sign, limit in self.limits],
        )
        apart = [
            limit
            for sign, limit in limits
            if isinstance(limit, Information) and limit.bound == 0 and sign >= 0
        ]
        if len(apart) == 1 and not self.target:
            *plans, hull = (self._independent(p, apart[0].sides) for p in (*plans, hull))
            limits = [(sign, limit) for sign, limit in limits if limit is not apart[0]]
        if hull.high[~self.allowed].any():
            raise Declined("the plan has mass in a barred state")
        if not all(_is_definite(self._measure(limit, hull) * -sign) for sign, limit in limits if sign):
            raise Declined("the plan is not shown to meet an inequality")
        equal = [limit for sign, limit in limits if not sign]
        residuals = [[entry for limit in equal for entry in _entries(self._measure(limit, p))] for p in plans]
        is_linear = not apart and all(isinstance(limit, Row) and not limit.kappa for limit in equal)
        if equal and not ((is_linear or len(residuals[0]) == 1) and _surround_zero(residuals)):
            raise Declined("the plans are not shown to surround the equalities")
        distance = self._distance(hull, sources, targets, amounts)
        force = share = distance / self.budget
        if self.is_activity and not share.high < 1:
            raise Declined("the plan needs too many jumps")
        cost = distance * (share.rising(np.arctanh) * 2.0 if self.is_activity else force)
        return (cost * self.kT + self._measure(self.work, hull) if self.work else cost).high.item()

    def _balanced(self, weights: Array) -> Interval:
        """The weights, scaled in each piece of the graph to its initial mass."""
        masses, sums = (
            sums_by(self.pieces, each, weights.size)[self.pieces]
            for each in (self.initial, Interval(weights))
        )
        if not ((weights >= 0).all() and (weights < np.inf).all() and (sums.low > 0)[masses.high > 0].all()):
            raise Declined("the plan is no distribution")
        return masses * weights / sums.within(np.where(sums.low > 0, 0.0, 1.0), np.inf)

    def _target(self) -> Interval:
        """Intervals cannot show that two masses are equal, but fractions can."""
        shares = []
        for law in (self.start, self.target) if self.pieces.any() else ():
            if not isinstance(law.get("density"), dict):
                raise Declined("on a graph in pieces, both distributions must be listed")
            sums = np.zeros(self.pieces.size, object)
            decimals = [Fraction(repr(w)) for w in self.function(law["density"]).ravel().tolist()]
            np.add.at(sums, self.pieces.ravel(), np.array(decimals, object))
            shares.append(list(sums / sums.sum()))
        if shares and shares[0] != shares[1]:
            raise Declined("the target does not give each piece of the graph exactly its initial mass")
        return self.law(self.target)

    def _independent(self, p: Interval, sides: list[list[int]]) -> Interval:
        """The product of the marginals. Pieces keep their mass if one side's values tell them apart."""
        if len(sum(sides, [])) < len(self.shape) or all(
            np.ptp(self.pieces, tuple(side)).any() for side in sides
        ):
            raise Declined("independence must involve every axis, and one side that is connected")
        return marginal(p, sides[0]) * marginal(p, sides[1])

    def _distance(self, final: Interval, sources: Array, targets: Array, amounts: Array) -> Interval:
        """At least the transport distance: the flow, and the diameter for all that it leaves out of place."""
        if not sources.shape == targets.shape == amounts.shape == (amounts.size,):
            raise Declined("the flow needs a source and a target for each amount")
        start, end = (np.array(np.unravel_index(ends, self.shape)) for ends in (sources, targets))
        is_jump = ((start != end).sum(axis=0) == 1) & (amounts >= 0)
        for count, jumps, before, after in zip(self.shape, self.jumps, start, end, strict=True):
            known = pairs_of(count, jumps) @ [[count, 1], [1, count]]
            is_jump &= (jumps == "all") | (before == after) | np.isin(before * count + after, known)
        if not is_jump.all():
            raise Declined("the flow is not one along the graph")
        arrived, left = (sums_by(ends, Interval(amounts), self.pieces.size) for ends in (targets, sources))
        astray = abs(self.initial - final + (arrived - left)[np.arange(self.pieces.size).reshape(self.shape)])
        diameter = sum(
            1 if jumps == "all" else count - 1
            for count, jumps in zip(self.shape, self.jumps, strict=True)
            if jumps
        )
        return Interval((total(left) + total(astray) * (diameter / 2)).high)


def _entries(found: Interval) -> list[Interval]:
    """A number, or the upper triangle of a symmetric matrix."""
    return (
        [found[i, j] for i, j in zip(*np.triu_indices(len(found.low)), strict=True)]
        if found.low.ndim
        else [found]
    )


def _is_definite(matrix: Interval) -> bool:
    """Whether a number, or a symmetric matrix, is surely positive: by Cholesky's elimination."""
    matrix = Interval(np.atleast_2d(matrix.low), np.atleast_2d(matrix.high))
    while matrix.low.size and matrix.low[0, 0] > 0:
        matrix = matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:] / matrix[0, 0]
    return not matrix.low.size


def _surround_zero(residuals: list[list[Interval]]) -> bool:
    """Whether each residual is, with either sign, larger in some plan than all the others together."""
    table = Interval.stack([Interval.stack(row) for row in residuals])
    table = table / np.maximum(table.magnitude.max(axis=0), TINY)
    others = (abs(table)[:, None, :] * (1 - np.eye(table.low.shape[1]))).sum().high
    return bool(((table.low > others).any(axis=0) & (-table.high > others).any(axis=0)).all())
