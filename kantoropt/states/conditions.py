"""Constraints on the final distribution: how far a plan misses each, and its convex relaxation on a box.

A condition that is not convex depends on a few linear `forms` of p. Its relaxation is exact when the box
round them shrinks to a point, which is what lets a search by branching converge.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.states.program import Part, Rows

ROUNDING = 32 * EPSILON  # of the terms of a sum
SIGNS = {"at_most": 1, "at_least": -1, "equals": 0}


class Residuals(NamedTuple):
    """Each value should be at most zero, or zero if `are_equalities`."""

    values: Array
    gradients: Array  # (values, states)
    roundings: Array
    are_equalities: bool = False

    @property
    def misses(self) -> Array:
        return np.abs(self.values) if self.are_equalities else np.maximum(self.values, 0)

    @property
    def are_met(self) -> bool:
        return bool((self.misses <= self.roundings).all() and np.isfinite(self.misses).all())


class Condition(ABC):
    """`sign` is 1 for at most, -1 for at least, and 0 for equals. A box has the shape (2, forms)."""

    sign: int
    forms: sparse.coo_array | None = None

    @abstractmethod
    def achieved(self, p: Array) -> Array | None: ...

    @abstractmethod
    def residuals(self, p: Array) -> Residuals: ...

    @abstractmethod
    def relaxed(self, box: Array) -> list[Part]:
        """Parts that hold wherever the condition does, with its forms in the box."""

    @abstractmethod
    def slope(self, duals: list[Array]) -> Array | None:
        """The derivative of the program's optimum by the bound, from the duals of the parts."""

    def near(self, p: Array) -> list[Part]:
        """Parts that agree with the condition at p, to first order."""
        return self.relaxed(np.tile(self.positions(p), (2, 1)))

    def whole_box(self, initial: Array, distance: float) -> Array:
        """Where the forms can be, after a transport of at most this distance."""
        return np.zeros((2, 0))

    def positions(self, p: Array) -> Array:
        """Where p lies in a box."""
        return np.zeros(0) if self.forms is None else np.ravel(self.forms @ p)

    def confined(self, box: Array) -> Rows:
        return Rows(self.forms, *box)

    def tightened(self, box: Array, distance: float) -> Array:
        """A box that holds as much of this one as such a transport can reach."""
        return box

    def looseness(self, p: Array, flow: Array, box: Array) -> Array:
        """How much of the relaxation's error at p is owed to the width of each form."""
        return np.zeros(0)


def limited(matrix: Array, sign: int, room: Array | float = 0.0) -> Rows:
    """Rows whose means are at most zero, at least zero, or zero, give or take `room`."""
    room = room + np.zeros(len(matrix))
    return Rows(
        sparse.coo_array(matrix), np.where(sign > 0, -np.inf, -room), np.where(sign < 0, np.inf, room)
    )


@dataclass(frozen=True, eq=False)
class Linear(Condition):
    """The means of some functions."""

    sign: int
    functions: Array  # (bounds, states)
    bound: Array
    is_settled: Array | bool = False  # a row that holds for every allowed distribution

    @cached_property
    def excess(self) -> Array:
        return np.where(np.reshape(self.is_settled, (-1, 1)), 0.0, self.functions - self.bound.reshape(-1, 1))

    def rounding(self, p: Array) -> Array:
        """A bound such as 0.3 is itself rounded."""
        return ROUNDING * (np.abs(self.excess) @ p) + 2 * EPSILON * np.abs(self.bound).ravel()

    def achieved(self, p: Array) -> Array:
        return (self.functions @ p).reshape(self.bound.shape)

    def residuals(self, p: Array) -> Residuals:
        gradients = (self.sign or 1) * self.excess
        return Residuals((gradients * p).sum(axis=1), gradients, self.rounding(p), not self.sign)

    def relaxed(self, box: Array) -> list[Part]:
        return [limited(self.excess, self.sign)]

    def slope(self, duals: list[Array]) -> Array:
        return np.where(self.is_settled, np.nan, -duals[0]).reshape(self.bound.shape)


@dataclass(frozen=True, eq=False)
class Target(Condition):
    """The whole final distribution."""

    final: Array
    sign = 0

    def achieved(self, p: Array) -> None:
        return None

    def residuals(self, p: Array) -> Residuals:
        miss = np.abs(p - self.final).sum()
        return Residuals(np.array([miss]), np.sign(p - self.final)[None], np.array([ROUNDING]))

    def relaxed(self, box: Array) -> list[Part]:
        return [Rows(sparse.coo_array(sparse.eye_array(len(self.final))), self.final, self.final)]

    def slope(self, duals: list[Array]) -> None:
        return None
