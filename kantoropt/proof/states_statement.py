"""A stored problem on states, as the theorem states it.

Arrays over the states have one axis for each of the states' axes. A formula stands for the doubles that it
evaluates to, and a listed probability for the decimal that it prints as.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from kantoropt.formula.interval import TINY, Interval
from kantoropt.formula.syntax import parse
from kantoropt.formula.values import logarithm, value
from kantoropt.proof.certificate import Declined

Array = np.ndarray  # of numbers, indices or truth values
SIGNS = {"at_most": 1, "at_least": -1, "equals": 0}


class Row(NamedTuple):
    """kappa sum(p ln p) + E[function], which is the quantity less its bound."""

    kappa: float
    function: Interval
    entry: int = 0  # of the bound, if that is a vector


class Spread(NamedTuple):
    axes: list[int]
    bound: Array


class Information(NamedTuple):
    sides: list[list[int]]
    bound: float


class StatesStatement:
    """`limits` holds a constraint's number, its sign and what it limits. Mass ends only where `allowed`."""

    def __init__(self, document: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        self.names, self.arrays, self.kT, cost = document["axes"], arrays, document["kT"], document["cost"]
        self.shape = tuple(axis["count"] for axis in document["states"])
        self.values, frozen = np.indices(self.shape, float), cost.get("frozen", [])
        self.jumps: list[Any] = [
            [] if name in frozen else axis["jumps"]
            for name, axis in zip(self.names, document["states"], strict=True)
        ]
        labels = [
            _components(count, pairs_of(count, jumps))
            for count, jumps in zip(self.shape, self.jumps, strict=True)
        ]
        self.pieces = np.ravel_multi_index(np.ix_(*labels), self.shape)
        self.is_activity = document["activity"] is not None
        self.budget = Interval(document["activity"] or document["mobility"]) * document["duration"]
        self.allowed, self.start = np.ones(self.shape, bool), document["initial"]
        self.initial = self.law(self.start)
        self.means = {
            k: total(self.initial * self.values[k]) for k, jumps in enumerate(self.jumps) if not jumps
        }
        self.work = self._work(cost) if cost["kind"] == "work" else None
        self.target: Any = None
        self.limits: list[tuple[int, int, Row | Spread | Information]] = []
        for number, stored in enumerate(document["constraint"]):
            ((sign, bound),) = ((sign, stored[sense]) for sense, sign in SIGNS.items() if sense in stored)
            self.limits += [(number, sign, limit) for limit in self._limits(stored, sign, bound)]

    def function(self, stored: Any, evaluate: Any = value) -> Array:
        if not isinstance(stored, str) and "listed" not in stored:
            raise Declined("on states it covers formulas and lists, but no tables")
        if not isinstance(stored, str):
            return self.arrays[stored["listed"]]
        return evaluate(parse(stored), dict(zip(self.names, self.values, strict=True))) + np.zeros(self.shape)

    def _logs(self, law: Any) -> tuple[Interval, Array]:
        """ln p of a distribution, and where it is zero. There the logarithm is a stand-in."""
        given = (
            self.function(law["potential"])
            if "potential" in law
            else self.function(law["density"], logarithm)
        )
        is_listed = not isinstance(law.get("density", ""), str)
        is_zero = given == (0 if is_listed else np.inf if "potential" in law else -np.inf)
        if is_zero.all() or not np.isfinite(given[~is_zero]).all() or (is_listed and given.min() < 0):
            raise Declined("a distribution is undefined")
        given = np.where(is_zero, given[~is_zero][0], given)
        if is_listed:
            logs = (Interval(given) * 1.0).log()
        else:  # the peak comes off first, so that a large constant costs no digits
            logs = (
                (given.min() - Interval(given)) / self.kT
                if "potential" in law
                else Interval(given) - given.max()
            )
        return logs - total(logs.exp() * ~is_zero).log(), is_zero

    def law(self, law: Any) -> Interval:
        logs, is_zero = self._logs(law)
        if isinstance(law.get("density"), dict):
            weights = Interval(self.function(law["density"])) * 1.0  # which holds the decimals too
            return weights / total(weights)
        return logs.exp() * ~is_zero

    def _finite(self, stored: Any, sign: int) -> Array:
        """A mean that is bounded leaves no mass where the function is infinite on that side."""
        given = self.function(stored)
        is_barred = given == np.inf * (sign or 1)
        if not np.isfinite(given[~is_barred]).all():
            raise Declined("a function is undefined, or infinite in a way that meets its bound")
        self.allowed &= ~is_barred
        return np.where(is_barred, 0.0, given)

    def _work(self, cost: Mapping[str, Any]) -> Row:
        """The change of free energy."""
        final, held_by = (
            self._finite(cost["final_potential"], 1),
            cost.get("initial_potential", self.start.get("potential")),
        )
        if held_by is None:  # the free energy in -kT ln p0 is zero
            return Row(self.kT, Interval(final))
        energies = self.function(held_by)
        floor, held = energies.min(), self.initial.high > 0
        before = (
            total(self.initial[held] * (Interval(energies[held]) - floor))
            + negentropy(self.initial) * self.kT
        )
        return Row(self.kT, Interval(final) - floor - before)

    def _limits(self, stored: Mapping[str, Any], sign: int, bound: Any) -> list[Row | Spread | Information]:
        kind = stored["quantity"]
        axes = [self.names.index(stored["axis"])] if stored.get("axis") else list(range(len(self.shape)))
        if kind == "distribution" or (kind == "kl" and bound == 0 and sign >= 0):
            if self.target:
                raise Declined("the final distribution is fixed twice")
            self.target = stored.get("reference", bound)
            return []
        if kind == "mean":
            bounds = list(zip(axes, np.ravel(bound), strict=True))
            self.means |= {k: Interval(mean) for k, mean in bounds if not sign}
            return [
                row._replace(entry=i)
                for i, (k, mean) in enumerate(bounds)
                for row in self._linear(self.values[k], sign, mean)
            ]
        if kind in ("expectation", "probability"):
            return [*self._linear(self._finite(stored.get("of", stored.get("region")), sign), sign, bound)]
        if kind == "kl":
            logs, is_zero = self._logs(stored["reference"])
            if sign < 0 and is_zero.any():
                raise Declined("a divergence is infinite in a way that meets its bound")
            self.allowed &= ~is_zero
            return [Row(1.0, -logs - bound)]
        if kind == "free_energy":
            return [Row(self.kT, Interval(self._finite(stored["potential"], sign)) - bound)]
        if kind == "entropy":
            return [Row(-1.0, Interval(np.full(self.shape, -bound)))]
        if kind in ("variance", "covariance"):
            return [Spread(axes, np.atleast_2d(bound))]
        if kind == "mutual_information":
            return [
                Information([[self.names.index(name) for name in side] for side in stored["between"]], bound)
            ]
        raise Declined(f"it does not cover {kind}")

    def _linear(self, function: Array, sign: int, bound: float) -> list[Row]:
        """A bound at the function's extreme is no row, but bars the other states."""
        for side in [sign] if sign else [1, -1]:
            if (side * function[self.allowed] >= side * bound).all():
                self.allowed &= function == bound
                return []
        always = sign and (sign * function[self.allowed] <= sign * bound).all()
        return [] if always else [Row(0.0, Interval(function) - bound)]


def pairs_of(count: int, jumps: Any) -> Array:
    """The jumps along an axis. For "all" it is a line, which connects the same values."""
    first = np.arange(count if jumps == "ring" else count - 1)
    return (
        np.column_stack([first, (first + 1) % count])
        if isinstance(jumps, str)
        else np.array(jumps, int).reshape(-1, 2)
    )


def _components(count: int, pairs: Array) -> Array:
    """For each value, the least one that jumps lead to."""
    labels = np.arange(count)
    while (labels[pairs[:, 0]] != labels[pairs[:, 1]]).any() or (labels[labels] != labels).any():
        np.minimum.at(labels, labels[pairs], labels[pairs[:, ::-1]])
        labels = labels[labels]
    return labels


def total(terms: Interval, axes: Sequence[int] | None = None) -> Interval:
    """Over everything, or over some axes, which keep a length of one."""
    for axis in range(terms.low.ndim) if axes is None else axes:
        terms = terms.sum(axis)[(slice(None),) * axis + (None,)]
    return terms[(0,) * terms.low.ndim] if axes is None else terms


def marginal(p: Interval, axes: Sequence[int]) -> Interval:
    return total(p, [axis for axis in range(p.low.ndim) if axis not in axes])


def negentropy(p: Interval) -> Interval:
    return total(p * p.within(TINY, np.inf).log()) + Interval(-1e-290, 0.0)
