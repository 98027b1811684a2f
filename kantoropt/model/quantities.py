"""Quantities of the final distribution, and the constraints made from them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from kantoropt.errors import InputError
from kantoropt.model import checks
from kantoropt.model.distributions import Law, as_law
from kantoropt.model.formula import Formula, as_function, as_potential
from kantoropt.model.functions import Function

Sense = Literal["at_most", "at_least", "equals"]


@dataclass(frozen=True, eq=False)
class Constraint:
    quantity: Quantity
    sense: Sense
    bound: Any

    def __bool__(self) -> bool:
        raise InputError("A constraint has no truth value. Write a <= q <= b as two constraints.")

    def __str__(self) -> str:
        if isinstance(self.bound, Law):
            return "the final distribution is fixed"
        return f"{self.quantity} {self.sense.replace('_', ' ')} {_show(self.bound.tolist())}"


def _show(value: Any) -> str:
    return f"[{', '.join(map(_show, value))}]" if isinstance(value, list) else f"{value:.12g}"


class Quantity:
    """`<=`, `>=` and `==` make a constraint."""

    _key: ClassVar[str]  # its name in a problem file
    _axes: tuple[str, ...] = ()
    __array_ufunc__ = None  # lets `array <= quantity` reach the operators below

    def __le__(self, bound: Any) -> Constraint:
        return Constraint(self, "at_most", self._checked(bound, "at_most"))

    def __ge__(self, bound: Any) -> Constraint:
        return Constraint(self, "at_least", self._checked(bound, "at_least"))

    def __lt__(self, bound: Any) -> Constraint:
        raise InputError(f"{self._key}: write <= or >=. With a strict limit there would be no optimum.")

    __gt__ = __lt__

    def __eq__(self, bound: Any) -> Constraint:  # type: ignore[override]
        return Constraint(self, "equals", self._checked(bound, "equals"))

    def __str__(self) -> str:
        return self._key.replace("_", " ") + (f" of {', '.join(self._axes)}" if self._axes else "")

    def _checked(self, bound: Any, sense: str) -> Any:
        return checks.numbers(bound, f"{self._key}.{sense}", 0)

    def _functions(self) -> list[Function]:
        return []


class _AlongAxis(Quantity):
    def __init__(self, axis: str | None = None) -> None:
        if not isinstance(axis, str | None):
            raise InputError(f'{self._key}.axis must be the name of an axis, such as "x", not {axis!r:.60}.')
        self._axes = () if axis is None else (axis,)


class Mean(_AlongAxis):
    """The mean along one axis, or the vector of means."""

    _key = "mean"

    def _checked(self, bound: Any, sense: str) -> Any:
        return checks.numbers(bound, f"mean.{sense}", 1)


class Variance(_AlongAxis):
    """The variance along an axis, which may be left out in one dimension."""

    _key = "variance"


class Covariance(Quantity):
    """The covariance matrix. `<=` and `>=` mean the semidefinite order."""

    _key = "covariance"

    def _checked(self, bound: Any, sense: str) -> Any:
        return checks.symmetric(bound, f"covariance.{sense}")


class _OfFunction(Quantity):
    _function: Function

    def _functions(self) -> list[Function]:
        return [self._function]


class Expectation(_OfFunction):
    """The mean of a formula, a table or a function."""

    _key = "expectation"

    def __init__(self, of: Any) -> None:
        self._function = as_function(of, "expectation.of")

    def __str__(self) -> str:
        return f"expectation of {self._function}"


class Probability(_OfFunction):
    """The mass in a region: a formula such as "x > 0", or a function that is true inside."""

    _key = "probability"

    def __init__(self, region: Any) -> None:
        self._function = as_function(region, "probability.region")
        is_table = self._function._span is not None
        if is_table or (isinstance(self._function, Formula) and not self._function.is_region):
            raise InputError(f'probability.region must be a comparison such as "x > 0", not {region!r:.60}.')

    def __str__(self) -> str:
        return f"probability of {self._function}"


class FreeEnergy(_OfFunction):
    """E[V] - kT S in the potential V."""

    _key = "free_energy"

    def __init__(self, potential: Any) -> None:
        self._function = as_potential(potential, "free_energy.potential")

    def __str__(self) -> str:
        return f"free energy in {self._function}"


class KL(Quantity):
    """KL(p | reference) in nats, with the reference normalised."""

    _key = "kl"

    def __init__(self, reference: Any) -> None:
        self._reference = as_law(reference, "kl.reference")

    def __str__(self) -> str:
        return "KL divergence"

    def _functions(self) -> list[Function]:
        return self._reference._functions()


class Entropy(Quantity):
    """The differential entropy in nats, in the problem's unit of length."""

    _key = "entropy"


class _Between(Quantity):
    def __init__(self, between: Sequence[Any]) -> None:
        key = f"{self._key}.between"
        if not isinstance(between, list | tuple) or len(between) != 2:
            raise InputError(f'{key} must name two sides, such as ["x", "y"], not {between!r:.60}.')
        self._sides = tuple(checks.names(side, key) for side in between)
        if not all(self._sides):
            raise InputError(f"{key}: each side needs at least one axis.")
        self._axes = checks.names(self._sides[0] + self._sides[1], key)

    def __str__(self) -> str:
        first, second = (", ".join(side) for side in self._sides)
        return f"{self._key.replace('_', ' ')} between {first} and {second}"


class MutualInformation(_Between):
    """The information in nats between two groups of axes: `between=(["x"], ["y"])`."""

    _key = "mutual_information"


class Correlation(_Between):
    """The correlation coefficient of two axes: `between=("x", "y")`."""

    _key = "correlation"

    def __init__(self, between: Sequence[str]) -> None:
        super().__init__(between)
        if len(self._axes) != 2:
            raise InputError("correlation.between must name exactly two axes.")


class Distribution(Quantity):
    """The final distribution itself: `Distribution() == Gaussian(1, std=0.5)`."""

    _key = "distribution"

    def _checked(self, bound: Any, sense: str) -> Any:
        if sense != "equals":
            raise InputError(f"distribution takes equals, not {sense}. To stay near one, limit kl.")
        return as_law(bound, "distribution.equals")


class Convex:
    """Any CVXPY constraints on the final masses: `Convex(lambda mass, grid: [mass <= 2 * grid.volume])`.

    `grid.points` are the centres of the cells, and `grid.volume` is the volume of one.
    """

    def __init__(self, constraints: Callable[[Any, Any], Any]) -> None:
        if not callable(constraints):
            raise InputError("Convex takes a function of (mass, grid) that returns CVXPY constraints.")
        self._build = constraints

    def __str__(self) -> str:
        return "convex constraints on the final masses"
