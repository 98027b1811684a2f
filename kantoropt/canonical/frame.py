"""The change from the user's coordinates x to canonical ones z, in which the cost is |z - z'|^2."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from kantoropt.formula import elementary
from kantoropt.formula.interval import Interval
from kantoropt.formula.planes import Planes, on_circles
from kantoropt.model.domain import Space
from kantoropt.numerics.arrays import Array, shortest

_CORRELATION_TO_TURN = 0.3


@dataclass(frozen=True)
class Box:
    """Walls in canonical coordinates. On a periodic axis they are the two ends of one turn."""

    lower: Array
    upper: Array
    periodic: Array

    @property
    def is_open(self) -> bool:
        return not (np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def period(self) -> Array:
        """The length of a turn, and 0 on an axis that is not periodic."""
        return np.where(self.periodic, self.upper - self.lower, 0.0)

    def contains(self, points: Array) -> Array:
        return np.asarray((((points >= self.lower) & (points <= self.upper)) | self.periodic).all(axis=1))

    def wrap(self, points: Array) -> Array:
        return Space((), self.lower, self.upper, self.periodic).wrap(points)

    def shortest(self, moves: Array) -> Array:
        """Displacements, taken the short way round each periodic axis."""
        return shortest(moves, self.period)


@dataclass(frozen=True)
class Frame:
    """x = centre + basis z. The basis is diagonal unless the domain is open and no axis is special."""

    space: Space
    centre: Array
    basis: Array

    @cached_property
    def inverse(self) -> Array:
        return np.linalg.inv(self.directions) / self.lengths

    @cached_property
    def lengths(self) -> Array:
        """The user's length, on each of the user's axes, of one canonical unit."""
        return np.linalg.norm(self.basis, axis=1)

    @cached_property
    def directions(self) -> Array:
        """Row k is the user's axis k, as a unit vector in canonical coordinates."""
        return self.basis / self.lengths[:, None]

    @cached_property
    def log_volume(self) -> float:
        return float(np.log(self.lengths).sum())

    @cached_property
    def box(self) -> Box:
        lower, upper = ((wall - self.centre) / self.lengths for wall in (self.space.lower, self.space.upper))
        return Box(lower, upper, self.space.periodic)

    def to_user(self, points: Array) -> Array:
        """Periodic coordinates are not wrapped."""
        if self.space.dim == 1:
            return self.centre + points * self.basis[0, 0]
        return self.centre + points @ self.basis.T

    def to_domain(self, points: Array) -> Array:
        """User coordinates, wrapped, and held inside walls that rounding would take them through."""
        user = self.to_user(points)
        if self.space.is_open:
            return user
        return np.clip(self.space.wrap(user), self.space.lower, self.space.upper)

    def enclose(self, function: Callable[[list[Planes]], Planes], zs: list[Planes]) -> Planes:
        """A function of the user's coordinates, on cells of canonical ones. It follows `to_domain`."""
        space, circles = self.space, {}
        xs = [linear_planes(row, zs, centre) for row, centre in zip(self.basis, self.centre, strict=True)]
        for k, (lower, upper) in enumerate(zip(space.lower, space.upper, strict=True)):
            if space.periodic[k]:
                circles[k] = (float(lower), Interval(upper) - lower)
            elif (xs[k].low < lower).any() or (xs[k].high > upper).any():
                xs[k] = elementary.maximum(xs[k], Planes.of(lower)) if lower > -np.inf else xs[k]
                xs[k] = elementary.minimum(xs[k], Planes.of(upper)) if upper < np.inf else xs[k]
        return on_circles(function, [x.on_each_cell(zs) for x in xs], circles)

    def to_canonical(self, points: Array) -> Array:
        return (points - self.centre) / self.lengths @ self.directions


def linear_planes(weights: Array, zs: list[Planes], constant: float = 0.0) -> Planes:
    terms = [z if weight == 1 else z * weight for weight, z in zip(weights, zs, strict=True) if weight]
    return reduce(operator.add, terms + [Planes.of(constant)] * bool(constant or not terms))


def fit_frame(space: Space, mean: Array, cov: Array, rates: Array, frozen: Array, may_turn: bool) -> Frame:
    """Centre on the initial distribution, and give its moving axes a mean variance of one.

    `rates` is the cost of a unit squared displacement along each axis.
    """
    spread = np.sqrt(np.diag(cov))
    lengths = np.where(frozen, spread, np.sqrt(np.mean((rates * spread**2)[~frozen]) / rates))
    basis = np.diag(lengths)
    correlation = np.abs(cov / np.outer(spread, spread) - np.eye(space.dim)).max()
    if may_turn and space.is_open and not frozen.any() and correlation > _CORRELATION_TO_TURN:
        basis = basis @ np.linalg.eigh(cov / np.outer(lengths, lengths))[1]
    return Frame(space, mean, basis)
