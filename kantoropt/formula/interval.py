"""Arrays of intervals, rounded outwards.

An infinite end means "unbounded or infinite". Zeros that are exact stay exact, so that a factor which is zero
on a cell is known to be. Overflow and 0 * inf are expected here: callers silence NumPy's warnings.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]

ROUNDING = (
    2.0**-51
)  # four times the relative error of one + - * or /, which leaves room for the step outwards
LIBRARY_ERROR = 2.0**-42  # what NumPy's and SciPy's functions may be off by: 1024 units in the last place
TINY = 1e-300  # more than anything that underflows
_HUGE = float(np.finfo(float).max)


def down(value: Any, error: float = ROUNDING) -> Array:
    value = np.minimum(value, _HUGE)
    return np.fmax(value - np.abs(value) * error, -np.inf)  # fmax turns NaN into -inf


def up(value: Any, error: float = ROUNDING) -> Array:
    value = np.maximum(value, -_HUGE)
    return np.fmin(value + np.abs(value) * error, np.inf)


class Interval:
    """Every number from `low` to `high`. Plain numbers and arrays that it meets are taken as exact."""

    __array_ufunc__ = None  # so that array * interval comes here

    def __init__(self, low: ArrayLike, high: ArrayLike | None = None) -> None:
        self.low: Array = np.asarray(low, float)
        self.high: Array = self.low if high is None else np.asarray(high, float)

    @staticmethod
    def of(value: "Interval | ArrayLike") -> "Interval":
        return value if isinstance(value, Interval) else Interval(value)

    @staticmethod
    def around(centre: ArrayLike, radius: ArrayLike) -> "Interval":
        return Interval(down(np.subtract(centre, radius)), up(np.add(centre, radius)))

    @staticmethod
    def stack(parts: "list[Interval]") -> "Interval":
        return Interval([part.low for part in parts], [part.high for part in parts])

    def __repr__(self) -> str:
        return f"Interval({self.low}, {self.high})"

    def __getitem__(self, index: Any) -> "Interval":
        return Interval(self.low[index], self.high[index])

    def __iter__(self) -> "Iterator[Interval]":
        return map(Interval, self.low, self.high)

    def transposed(self) -> "Interval":
        return Interval(self.low.T, self.high.T)

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __abs__(self) -> "Interval":
        return Interval(np.maximum(np.maximum(self.low, -self.high), 0.0), self.magnitude)

    def __add__(self, other: "Interval | ArrayLike") -> "Interval":
        other = Interval.of(other)
        return Interval(down(self.low + other.low), up(self.high + other.high))

    def __sub__(self, other: "Interval | ArrayLike") -> "Interval":
        return self + -Interval.of(other)

    def __rsub__(self, other: ArrayLike) -> "Interval":
        return -self + other

    def __mul__(self, other: "Interval | ArrayLike") -> "Interval":
        other = Interval.of(other)
        products = [a * b for a in self._ends() for b in other._ends()]
        low, high = down(functools.reduce(np.fmin, products)), up(functools.reduce(np.fmax, products))
        if not (np.minimum(np.abs(low), np.abs(high)) < TINY).any():
            return Interval(low, high)
        # Underflow may hide a product, but only of a sign that the factors allow.
        (a, b), (c, d) = ((part.low < 0, part.high > 0) for part in (self, other))
        least, most = np.where(a & d | b & c, -np.inf, 0.0), np.where(a & c | b & d, np.inf, 0.0)
        return Interval(np.maximum(low - TINY, least), np.minimum(high + TINY, most))

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: "Interval | ArrayLike") -> "Interval":
        return self * Interval.of(other).reciprocal()

    def reciprocal(self) -> "Interval":
        """1/0 is +inf."""
        pole = (self.low < 0) & (self.high >= 0)
        found = Interval(1 / (self.high + 0.0), 1 / (self.low + 0.0)).widened()
        return Interval(np.where(pole, -np.inf, found.low), np.where(pole, np.inf, found.high))

    def square(self) -> "Interval":
        size = abs(self)
        return (size * size).within(0.0, np.inf)

    def rising(self, function: Callable[[Array], Array]) -> "Interval":
        """The range of a library function that never falls."""
        low = function(self.low)
        return Interval(low, low if self.high is self.low else function(self.high)).widened()

    def exp(self) -> "Interval":
        found = self.rising(np.exp)
        return Interval(found.low, np.maximum(found.high, TINY))

    def log(self) -> "Interval":
        """The logarithm of the part that is not negative."""
        return self.within(0.0, np.inf).rising(np.log)

    def widened(self) -> "Interval":
        """Room for a library function's error. Values too small to have all their digits get more."""
        low, high = down(self.low, LIBRARY_ERROR), up(self.high, LIBRARY_ERROR)
        return Interval(low - np.minimum(np.abs(low), TINY), high + np.minimum(np.abs(high), TINY))

    def within(self, low: ArrayLike, high: ArrayLike) -> "Interval":
        """The range of the value clipped to these ends."""
        return Interval(*(np.minimum(np.maximum(end, low), high) for end in (self.low, self.high)))

    def hull(self, other: "Interval") -> "Interval":
        return Interval(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def sum(self, axis: int = -1) -> "Interval":
        """In any order, n terms are added to within n roundings of their total size."""
        error = ROUNDING * self.low.shape[axis]
        low, high = (np.abs(end).sum(axis) * error for end in (self.low, self.high))
        return Interval(down(self.low.sum(axis) - low), up(self.high.sum(axis) + high))

    @property
    def magnitude(self) -> Array:
        return np.maximum(-self.low, self.high)

    @property
    def middle(self) -> Array:
        """A finite point, which is central if the interval is bounded."""
        return np.maximum(self.low, -_HUGE) / 2 + np.minimum(self.high, _HUGE) / 2

    def reach(self, point: Array) -> Array:
        """How far it extends from a point."""
        return np.maximum(self.high - point, point - self.low) * (1 + ROUNDING)

    def _ends(self) -> tuple[Array, ...]:
        return (self.low,) if self.high is self.low else (self.low, self.high)


PI = Interval(np.pi, np.nextafter(np.pi, 4))
