"""Quantities of the final distribution, and the constraints made from them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from numpy.typing import ArrayLike

from kantoropt.errors import InputError
from kantoropt.model import checks
from kantoropt.model.distributions import FunctionLike, HasLogPdf, Law, as_law
from kantoropt.model.formula import Formula, as_function, as_potential
from kantoropt.model.functions import Function
from kantoropt.model.listed import Listed

Sense = Literal["at_most", "at_least", "equals"]


@dataclass(frozen=True, eq=False)
class Constraint:
    """A limit on one quantity of the final distribution. Comparing a quantity with a bound makes it."""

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

    def __le__(self, bound: ArrayLike) -> Constraint:
        return Constraint(self, "at_most", self._checked(bound, "at_most"))

    def __ge__(self, bound: ArrayLike) -> Constraint:
        return Constraint(self, "at_least", self._checked(bound, "at_least"))

    def __lt__(self, bound: ArrayLike) -> Constraint:
        raise InputError(f"{self._key}: write <= or >=. With a strict limit there would be no optimum.")

    __gt__ = __lt__

    def __eq__(self, bound: ArrayLike | Law | HasLogPdf) -> Constraint:  # type: ignore[override]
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
    """The mean E[x] of the final distribution.

    Parameters
    ----------
    axis : str, optional
        The one axis that is limited. By default the bound has an entry for each axis.

    Examples
    --------
    A shift by L costs L^2 / (D tau).

    >>> task = ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() >= 3], duration=1, diffusion=1)
    >>> round(ko.solve(task).value, 4)
    9.0
    """

    _key = "mean"

    def _checked(self, bound: Any, sense: str) -> Any:
        return checks.numbers(bound, f"mean.{sense}", 1)


class Variance(_AlongAxis):
    """The variance E[(x - E[x])^2] along one axis.

    Parameters
    ----------
    axis : str, optional
        It may be left out if the problem has only one.

    Examples
    --------
    Squeezing a width s0 to s costs (s0 - s)^2 / (D tau).

    >>> task = ko.Problem(ko.Gaussian(0, std=1), [ko.Variance() <= 0.25], duration=1, diffusion=1)
    >>> round(ko.solve(task).value, 4)
    0.25
    """

    _key = "variance"


class Covariance(Quantity):
    """The covariance matrix C = E[(x - E[x]) (x - E[x])'].

    ``<=`` and ``>=`` mean the semidefinite order: C <= B says that v' C v <= v' B v for every direction v.

    Examples
    --------
    Only the first axis must be squeezed here, from a width of 2 to 1.

    >>> start = ko.Gaussian([0, 0], std=[2, 0.5])
    >>> task = ko.Problem(start, [ko.Covariance() <= np.eye(2)], duration=1, diffusion=1)
    >>> round(ko.solve(task).value, 2)
    1.0
    """

    _key = "covariance"

    def _checked(self, bound: Any, sense: str) -> Any:
        return checks.symmetric(bound, f"covariance.{sense}")


class _OfFunction(Quantity):
    _function: Function

    def _functions(self) -> list[Function]:
        return [self._function]


class Expectation(_OfFunction):
    """The mean E[f(x)] of a function, in the final distribution. No mass goes where f is undefined.

    Parameters
    ----------
    of : str, Table, pathlib.Path, callable or array_like
        f: a formula, a table or its file, or a function of all points at once. With states, also an array.

    Examples
    --------
    >>> task = ko.Problem(ko.Gaussian(0, std=1), [ko.Expectation("x^2") <= 0.25], duration=1, diffusion=1)
    >>> round(ko.solve(task).value, 4)
    0.25
    """

    _key = "expectation"

    def __init__(self, of: FunctionLike | ArrayLike) -> None:
        self._function = as_function(of, "expectation.of")

    def __str__(self) -> str:
        return f"expectation of {self._function}"


class Probability(_OfFunction):
    """The probability P(x in R) of ending in a region.

    Parameters
    ----------
    region : str, callable or array_like
        A comparison such as ``"x > 0"``, or on one axis a function that is true inside. With states, also
        one such as ``"x == 1"``, or an array of zeros and ones.

    Examples
    --------
    Emptying the positive side moves its mass to 0, which costs E[x^2] / 2.

    >>> task = ko.Problem(ko.Gaussian(0, std=1), [ko.Probability("x > 0") <= 0], duration=1, diffusion=1)
    >>> round(ko.solve(task).value, 4)
    0.5
    """

    _key = "probability"

    def __init__(self, region: FunctionLike | ArrayLike) -> None:
        self._function = as_function(region, "probability.region")
        is_table = self._function._span is not None
        if is_table or (isinstance(self._function, Formula | Listed) and not self._function.is_region):
            raise InputError(f'probability.region must be a comparison such as "x > 0", not {region!r:.60}.')

    def __str__(self) -> str:
        return f"probability of {self._function}"


class FreeEnergy(_OfFunction):
    """The free energy F = E[V] - kT S of the final distribution, in a potential V.

    It is the equilibrium free energy, plus kT times the KL divergence from equilibrium.

    Parameters
    ----------
    potential : str, Table, pathlib.Path, callable or array_like
        V, in the problem's unit of energy. An array is for states.

    Examples
    --------
    A shift by d from the bottom of this trap adds d^2 / 2. So the particle may stop 1 short of it.

    >>> limit = ko.FreeEnergy("(x - 3)^2/2") <= 0.5 - np.log(2 * np.pi) / 2
    >>> task = ko.Problem(ko.Gaussian(0, std=1), [limit], duration=1, diffusion=1)
    >>> round(ko.solve(task).value, 3)
    4.0
    """

    _key = "free_energy"

    def __init__(self, potential: FunctionLike | ArrayLike) -> None:
        self._function = as_potential(potential, "free_energy.potential")

    def __str__(self) -> str:
        return f"free energy in {self._function}"


class KL(Quantity):
    """The Kullback-Leibler divergence E[ln(p / q)] of the final distribution p from a reference q, in nats.

    Parameters
    ----------
    reference : distribution or array_like
        q, which is normalised: any of this package's distributions, or one of SciPy's. An array is for
        states.

    Examples
    --------
    Two unit Gaussians a distance d apart have the divergence d^2 / 2.

    >>> near = ko.KL(ko.Gaussian(3, std=1)) <= 0.5
    >>> task = ko.Problem(ko.Gaussian(0, std=1), [near], duration=1, diffusion=1)
    >>> round(ko.solve(task).value, 3)
    4.0
    """

    _key = "kl"

    def __init__(self, reference: Law | HasLogPdf | ArrayLike) -> None:
        self._reference = as_law(reference, "kl.reference")

    def __str__(self) -> str:
        return "KL divergence"

    def _functions(self) -> list[Function]:
        return self._reference._functions()


class Entropy(Quantity):
    """The entropy S = -E[ln p] of the final distribution, in nats.

    In a continuum it is the differential entropy, in the problem's unit of length.

    Examples
    --------
    Doubling a Gaussian's width adds ln 2.

    >>> wider = ko.Entropy() >= np.log(2 * np.pi * np.e) / 2 + np.log(2)
    >>> task = ko.Problem(ko.Gaussian(0, std=1), [wider], duration=1, diffusion=1)
    >>> round(ko.solve(task).value, 3)
    1.0
    """

    _key = "entropy"


class _Between(Quantity):
    def __init__(self, between: Sequence[str | Sequence[str]]) -> None:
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
    """The information I(X; Y) = S(X) + S(Y) - S(X, Y) between two groups of axes, in nats.

    Parameters
    ----------
    between : pair of str or of sequences of str
        The axes of X and of Y, as in ``("x", "y")`` or ``(["x1", "x2"], ["y"])``.

    Examples
    --------
    To forget a perfect copy of a bit, half of the mass must jump. At a mobility of 1 that costs (1/2)^2.

    >>> forgotten = ko.MutualInformation(("x", "y")) <= 0
    >>> bits, held = ko.States(x=2, y=2), ko.EntropyProduction(frozen=["x"])
    >>> task = ko.Problem(np.eye(2) / 2, [forgotten], states=bits, cost=held, mobility=1, duration=1)
    >>> round(ko.solve(task).value, 6)
    0.25
    """

    _key = "mutual_information"


class Correlation(_Between):
    """The correlation coefficient cov(x, y) / (sd(x) sd(y)) of two axes.

    Parameters
    ----------
    between : pair of str
        The two axes, as in ``("x", "y")``.

    Examples
    --------
    From two independent unit Gaussians, a correlation r costs 1 - sqrt(1 - r^2).

    >>> start, linked = ko.Gaussian([0, 0], std=1), ko.Correlation(("x", "y")) >= 0.6
    >>> task = ko.Problem(start, [linked], duration=1, diffusion=1)
    >>> round(ko.solve(task).value, 2)
    0.2
    """

    _key = "correlation"

    def __init__(self, between: Sequence[str]) -> None:
        super().__init__(between)
        if len(self._axes) != 2:
            raise InputError("correlation.between must name exactly two axes.")


class Distribution(Quantity):
    """The final distribution itself. Fixing it with ``==`` leaves plain optimal transport.

    Examples
    --------
    Between Gaussians on a line, the cost is that of the shift plus that of the change of width.

    >>> fixed = ko.Distribution() == ko.Gaussian(1, std=0.5)
    >>> task = ko.Problem(ko.Gaussian(0, std=1), [fixed], duration=1, diffusion=1)
    >>> round(ko.solve(task).value, 4)
    1.25
    """

    _key = "distribution"

    def _checked(self, bound: Any, sense: str) -> Any:
        if sense != "equals":
            raise InputError(f"distribution takes equals, not {sense}. To stay near one, limit kl.")
        return as_law(bound, "distribution.equals")


class Convex:
    """Any convex constraints on the final masses of a grid, written in CVXPY.

    The bracket is then about that grid, and not about the continuum.

    Parameters
    ----------
    constraints : callable
        It takes `mass`, a CVXPY vector with an entry for each cell, and `grid`, and returns a list of
        constraints. `grid.points` are the centres of the cells, and `grid.volume` is the volume of one.

    Examples
    --------
    Flatten a Gaussian until its density is at most 0.2.

    >>> capped = ko.Convex(lambda mass, grid: [mass <= 0.2 * grid.volume])
    >>> task = ko.Problem(ko.Gaussian(0, std=1), [capped], duration=1, diffusion=1)
    >>> ko.solve(task, grid=41).scope
    'grid'
    """

    def __init__(self, constraints: Callable[..., Sequence[object]]) -> None:
        if not callable(constraints):
            raise InputError("Convex takes a function of (mass, grid) that returns CVXPY constraints.")
        self._build = constraints

    def __str__(self) -> str:
        return "convex constraints on the final masses"
