"""The one primitive: a function enclosed between two parallel planes, on each of an array of cells."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.formula.interval import ROUNDING, TINY, Array, Interval

NOWHERE, PERHAPS, EVERYWHERE = 0, 1, 2  # where in a cell the function is undefined, as sqrt(-1) and 0/0 are
_STEPS = 8 * ROUNDING  # no step below rounds a term more than 16 times
_LEVEL = np.zeros((1, 1))


class Planes:
    """With s in [-1, 1]^d across a cell, f(s) is within `radius` of centre + slopes.s, and is in `range`.

    That is, wherever f is defined: `holes` says where it is not. The planes are close on small cells, and the
    range on large ones, so each tightens the other. Arrays have one entry for each cell, or one for all;
    `slopes` has a row for each axis. `worked` is the size of the terms that were rounded to get the planes.
    """

    __array_ufunc__ = None

    def __init__(
        self, centre: Array, slopes: Array, radius: Any, worked: Any, range: Interval, holes: Any = NOWHERE
    ) -> None:
        radius = radius + (radius + worked) * _STEPS + TINY
        spread = np.abs(slopes).sum(axis=0)
        size = np.abs(centre) + spread + radius
        reach = spread + radius + size * _STEPS
        range = Interval(np.fmax(range.low, centre - reach), np.fmin(range.high, centre + reach))
        useless = ~(2 * radius < range.high - range.low)
        if useless.any():
            centre = np.where(useless, range.middle, centre)
            slopes, spread = np.where(useless, 0.0, slopes), np.where(useless, 0.0, spread)
            radius = np.where(useless, range.reach(centre), radius)
            size = np.abs(centre) + spread + radius
        self.centre, self.slopes, self.radius, self.range, self.holes = centre, slopes, radius, range, holes
        self.spread, self.size = spread, size

    @staticmethod
    def of(value: "Planes | Interval | ArrayLike", holes: Any = NOWHERE) -> "Planes":
        """Level planes."""
        if isinstance(value, Planes):
            return value
        range = Interval.of(value)
        centre = np.atleast_1d(range.middle)
        return _assembled(centre, _LEVEL, range.reach(centre), range, holes)

    @staticmethod
    def of_boxes(lower: Array, upper: Array) -> "list[Planes]":
        """The coordinates themselves, on boxes with corners of shape (n, d)."""
        found = []
        for axis, (low, high) in enumerate(zip(lower.T.copy(), upper.T.copy(), strict=True)):
            slopes, range = np.zeros(lower.shape[::-1]), Interval(low, high)
            slopes[axis] = high / 2 - low / 2
            found.append(Planes(low / 2 + high / 2, slopes, 0.0, range.magnitude, range))
        return found

    @staticmethod
    def expansion(
        terms: "Sequence[tuple[Interval, Planes, Array]]", offset: Interval, range: Interval
    ) -> "Planes":
        """offset + the sum of factor * (x - point) over the terms (factor, x, point), within a range."""
        centre, slopes, holes = offset.middle, _LEVEL, NOWHERE
        radius, worked = offset.reach(centre), np.abs(centre)
        for factor, x, point in terms:
            middle, shift = factor.middle, x.centre - point
            centre, slopes = centre + middle * shift, slopes + middle * x.slopes
            radius = radius + np.abs(middle) * x.radius + factor.reach(middle) * x.range.reach(point)
            worked, holes = worked + np.abs(middle) * (np.abs(shift) + x.spread), np.maximum(holes, x.holes)
        return Planes(centre, slopes, radius, worked, range, holes)

    @property
    def low(self) -> Array:
        return self.range.low

    @property
    def high(self) -> Array:
        return self.range.high

    def __neg__(self) -> "Planes":
        return _assembled(-self.centre, -self.slopes, self.radius, -self.range, self.holes)

    def __add__(self, other: "Planes | Interval | ArrayLike") -> "Planes":
        other = Planes.of(other)
        centre, slopes = self.centre + other.centre, self.slopes + other.slopes
        worked, holes = np.abs(centre) + self.spread + other.spread, np.maximum(self.holes, other.holes)
        return Planes(centre, slopes, self.radius + other.radius, worked, self.range + other.range, holes)

    def __sub__(self, other: "Planes | Interval | ArrayLike") -> "Planes":
        return self + -Planes.of(other)

    def __rsub__(self, other: "Interval | ArrayLike") -> "Planes":
        return -self + other

    def __mul__(self, other: "Planes | Interval | ArrayLike") -> "Planes":
        other = Planes.of(other)
        radius = np.abs(self.centre) * other.radius + np.abs(other.centre) * self.radius
        return Planes(
            self.centre * other.centre,
            self.centre * other.slopes + other.centre * self.slopes,
            radius + (self.spread + self.radius) * (other.spread + other.radius),
            self.size * other.size,
            self.range * other.range,
            np.maximum(self.holes, other.holes),
        )

    __radd__, __rmul__ = __add__, __mul__

    def square(self) -> "Planes":
        """(c + e)^2 = c^2 + 2ce + e^2, and e^2 is never negative."""
        half, twice = (self.spread + self.radius) ** 2 / 2, 2 * self.centre
        radius, range = np.abs(twice) * self.radius + half, self.range.square()
        return Planes(self.centre**2 + half, twice * self.slopes, radius, self.size**2, range, self.holes)

    def known(self, range: Interval) -> "Planes":
        """The same function, where it is known to lie in this range."""
        range = self.range.within(range.low, range.high)
        return Planes(self.centre, self.slopes, self.radius, 0.0, range, self.holes)

    def undefined(self, holes: Any) -> "Planes":
        return _assembled(self.centre, self.slopes, self.radius, self.range, holes)

    def hull(self, other: "Planes") -> "Planes":
        """A function that is this one in some of the cell, and the other in the rest."""
        apart = np.abs(other.centre - self.centre) + np.abs(other.slopes - self.slopes).sum(axis=0)
        radius, range = np.maximum(self.radius, apart + other.radius), self.range.hull(other.range)
        holes = np.where(self.holes == other.holes, self.holes, PERHAPS)
        return Planes(self.centre, self.slopes, radius, 0.0, range, holes)

    def on_each_cell(self, xs: "Sequence[Planes]") -> "Planes":
        """With an entry of its own for each cell of these coordinates, even if it is constant."""
        shape = np.broadcast_shapes(*(x.slopes.shape for x in xs), *(x.centre.shape for x in xs))
        return _each(lambda part: np.broadcast_to(part, shape[np.ndim(part) < 2 :]), self)

    def __getitem__(self, cells: Any) -> "Planes":
        return _each(lambda part: part[..., cells] if np.shape(part)[-1:] > (1,) else part, self)


def where(condition: Any, chosen: Planes, other: Planes) -> Planes:
    return _each(lambda first, second: np.where(condition, first, second), chosen, other)


def on_circles(
    function: Callable[[list[Planes]], Planes], xs: list[Planes], circles: dict[int, tuple[float, Interval]]
) -> Planes:
    """A function that repeats. `circles` gives, by axis, the start and length of the turn that it knows."""
    if not circles:
        return function(xs)
    (axis, (start, period)), *rest = circles.items()
    turn = Interval(start, (period + start).high)
    x = xs[axis] - period * np.floor(((xs[axis].range - start) / period).low)
    x = where(x.high < (period * 2 + start).low, x, Planes.of(turn))

    def on_turn(x: Planes, others: list[Planes]) -> Planes:
        return on_circles(function, [*others[:axis], x.known(turn), *others[axis + 1 :]], dict(rest))

    found, is_across = on_turn(x, xs), x.high >= (period + start).low
    if not is_across.any():
        return found
    beyond = on_turn(x[is_across] - period, [other[is_across] for other in xs])
    return where(is_across, found.hull(beyond[np.maximum(np.cumsum(is_across) - 1, 0)]), found)


def _each(change: Callable[..., Any], *given: Planes) -> Planes:
    parts = zip(*((p.centre, p.slopes, p.radius, p.low, p.high, p.holes) for p in given), strict=True)
    centre, slopes, radius, low, high, holes = (change(*part) for part in parts)
    return _assembled(centre, slopes, radius, Interval(low, high), holes)


def _assembled(centre: Array, slopes: Array, radius: Array, range: Interval, holes: Any) -> Planes:
    """Planes from parts that no rounding has touched."""
    new = Planes.__new__(Planes)
    new.centre, new.slopes, new.radius, new.range, new.holes = centre, slopes, radius, range, holes
    new.spread = np.abs(slopes).sum(axis=0)
    new.size = np.abs(centre) + new.spread + radius
    return new
