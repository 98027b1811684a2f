"""Probability distributions, as the user states them."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.errors import InputError
from kantoropt.model import checks
from kantoropt.model.domain import Space
from kantoropt.model.formula import as_function, as_potential
from kantoropt.model.functions import Function
from kantoropt.model.listed import Listed, is_list
from kantoropt.numerics.arrays import Array, PointFunction
from kantoropt.numerics.quadratic import Quadratic

FunctionLike = str | os.PathLike[str] | Function | Callable[[Array], ArrayLike]


class HasLogPdf(Protocol):
    """A continuous distribution of scipy.stats, with its parameters given."""

    def logpdf(self, x: Array, /) -> Array: ...


class Law:
    """A probability distribution. Walls cut it off, and what is left is normalised."""

    _dim: int | None = None
    _periods: tuple[tuple[float, float] | None, ...] = ()  # what the header of a file of samples declares

    def _functions(self) -> list[Function]:
        return []

    def _leaves(self) -> list["Law"]:
        """The distributions in it that are not mixtures."""
        return [self]

    def _check_space(self, space: Space) -> None:
        """Refuse a domain that it cannot be placed in."""


class SimpleLaw(Law, ABC):
    """A distribution with one density, which need not be normalised."""

    @abstractmethod
    def _log_density(self, space: Space, kT: float) -> PointFunction:
        """ln p of points (n, d) inside the walls."""

    def _log_quadratic(self, space: Space, kT: float, centre: Array, basis: Array) -> Quadratic | None:
        """ln p at centre + basis z, if that is a quadratic in z."""
        return None

    def _moments(self, space: Space) -> tuple[Array, Array] | None:
        """The exact mean and covariance, if they are known without quadrature."""
        return None

    def _landmarks(self, axis: int) -> Array:
        """Coordinates near which the density may have features."""
        return np.concatenate([np.zeros(0), *(function._landmarks(axis) for function in self._functions())])


class Gaussian(Law):
    """A normal distribution: p(x) is proportional to exp(-(x - mean) . cov^-1 (x - mean) / 2).

    Walls cut it off. On a periodic axis it wraps round.

    Parameters
    ----------
    mean : float or array of shape (d,)
    std : float or array of shape (d,), optional
        The standard deviation: one for all axes, or one for each.
    cov : array of shape (d, d), optional
        The covariance, in place of `std`. It must be positive definite.

    Examples
    --------
    Moving a Gaussian by a distance L costs L^2 / (D tau).

    >>> start = ko.Gaussian([0, 0], cov=[[1, 0.5], [0.5, 2]])
    >>> round(ko.solve(ko.Problem(start, [ko.Mean() == [3, 4]], duration=1, diffusion=1)).value, 6)
    25.0
    """

    def __init__(
        self, mean: ArrayLike, std: ArrayLike | None = None, *, cov: ArrayLike | None = None
    ) -> None:
        self._mean = np.atleast_1d(checks.numbers(mean, "gaussian.mean"))
        self._dim = dim = len(self._mean)
        if (std is None) == (cov is None):
            raise InputError("gaussian needs either std or cov, and not both.")
        if std is not None:
            spread = checks.positive(std, "gaussian.std", 1)
            self._cov = np.diag(np.full(dim, spread) ** 2 if spread.ndim == 0 else spread**2)
        else:
            self._cov = checks.symmetric(cov, "gaussian.cov")
        if len(self._cov) != dim:
            key = "std" if cov is None else "cov"
            raise InputError(f"gaussian.{key} is for {len(self._cov)} axes, but gaussian.mean has {dim}.")
        scale = np.sqrt(np.abs(np.diag(self._cov)))
        if not scale.all() or np.linalg.eigvalsh(self._cov / np.outer(scale, scale))[0] < 1e-12:
            raise InputError("gaussian.cov must be positive definite: every direction needs some spread.")


class Mixture(Law):
    """A weighted sum of distributions: p = sum of w_k p_k.

    Walls cut a mixture of Gaussians alone as a whole, after mixing. In any other mixture, each component is
    cut and normalised before mixing.

    Parameters
    ----------
    components : sequence of distributions
        Any of this package's, or SciPy's continuous ones.
    weights : array of shape (k,), optional
        They are normalised. By default they are equal.

    Examples
    --------
    The mean of these two wells is 1, so moving it to 0 costs 1.

    >>> wells = ko.Mixture([ko.Gaussian(-2, std=1), ko.Gaussian(2, std=1)], weights=[1, 3])
    >>> round(ko.solve(ko.Problem(wells, [ko.Mean() == 0], duration=1, diffusion=1)).value, 6)
    1.0
    """

    def __init__(self, components: Sequence["Law | HasLogPdf"], weights: ArrayLike | None = None) -> None:
        if not isinstance(components, list | tuple) or not components:
            raise InputError("mixture needs a list of at least one distribution.")
        parts = [as_law(part, "mixture") for part in components]
        shares = np.atleast_1d(
            checks.numbers([1] * len(parts) if weights is None else weights, "mixture.weight")
        )
        if len(shares) != len(parts):
            raise InputError(f"mixture has {len(parts)} components, but {len(shares)} weights.")
        if (shares < 0).any() or not shares.any():
            raise InputError(f"mixture.weight must be positive, not {shares.tolist()}.")
        dims = {part._dim for part in parts} - {None}
        if len(dims) > 1:
            raise InputError("mixture: the components have different numbers of axes.")
        self._dim = next(iter(dims), None)
        self._parts = [part for part, share in zip(parts, shares, strict=True) if share > 0]
        self._weights = shares[shares > 0] / shares.sum()

    def _functions(self) -> list[Function]:
        return [function for part in self._parts for function in part._functions()]

    def _leaves(self) -> list[Law]:
        return [leaf for part in self._parts for leaf in part._leaves()]


class _LawOfFunction(SimpleLaw):
    def __init__(self, given: Any, key: str) -> None:
        self._function = as_function(given, key)
        self._dim = self._function._dim

    def _functions(self) -> list[Function]:
        return [self._function]


class Density(_LawOfFunction):
    """The distribution p = f / (integral of f), for a function f that is nowhere negative.

    Parameters
    ----------
    density : str, Table, pathlib.Path or callable
        A formula, a table or its file, or a function of all points at once. Of a file with both energies and
        densities, it takes the densities.

    Examples
    --------
    The mean of exp(-x) on x > 0 is 1, so moving it to 3 costs 2^2.

    >>> half_line = ko.Domain(x=(0, np.inf))
    >>> task = ko.Problem(ko.Density("exp(-x)"), [ko.Mean() == 3], duration=1, diffusion=1, domain=half_line)
    >>> round(ko.solve(task).value, 3)
    4.0
    """

    def __init__(self, density: FunctionLike) -> None:
        super().__init__(as_function(density, "density")._as_density(), "density")

    def _log_density(self, space: Space, kT: float) -> PointFunction:
        function = self._function._on_domain(space.lower, space.upper, space.periodic)
        return lambda points: function._log_values(points, space.axes)

    def _log_quadratic(self, space: Space, kT: float, centre: Array, basis: Array) -> Quadratic | None:
        return self._function._quadratic(space.axes, centre, basis, log=True)


class Boltzmann(_LawOfFunction):
    """Equilibrium in a potential V: p is proportional to exp(-V / kT), at the problem's kT.

    Parameters
    ----------
    potential : str, Table, pathlib.Path or callable
        A formula, a table or its file, or a function of all points at once. `inf` forbids a place.

    Examples
    --------
    At kT = 4 this trap holds a Gaussian of width 2. Halving that costs (2 - 1)^2.

    >>> task = ko.Problem(ko.Boltzmann("x^2/2"), [ko.Variance() <= 1], duration=1, diffusion=1, kT=4)
    >>> round(ko.solve(task).value, 6)
    1.0
    """

    def __init__(self, potential: FunctionLike) -> None:
        super().__init__(as_potential(potential, "potential"), "potential")

    def _log_density(self, space: Space, kT: float) -> PointFunction:
        function = self._function._on_domain(space.lower, space.upper, space.periodic)
        return lambda points: function._values(points, space.axes) / -kT

    def _log_quadratic(self, space: Space, kT: float, centre: Array, basis: Array) -> Quadratic | None:
        potential = self._function._quadratic(space.axes, centre, basis)
        return None if potential is None else potential.scaled(-1 / kT)


class ScipyLaw(SimpleLaw):
    """A frozen continuous distribution of scipy.stats."""

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        self._dim = int(getattr(frozen, "dim", 1))

    def _log_density(self, space: Space, kT: float) -> PointFunction:
        def log_density(points: Array) -> Array:
            with np.errstate(all="ignore"):
                values = self.frozen.logpdf(points[:, 0] if self._dim == 1 else points)
            return np.where(values == np.inf, -np.inf, values).reshape(len(points))  # a pole has no mass

        return log_density

    def _landmarks(self, axis: int) -> Array:
        if _quantiles_of(self.frozen) is None:
            return np.atleast_1d(getattr(self.frozen, "loc", np.zeros(axis + 1)))[axis : axis + 1]
        places = _scipy_landmarks(self.frozen)
        return np.unique(places[np.isfinite(places)])


def _quantiles_of(frozen: Any) -> Any:
    """SciPy's older distributions call the quantile function ppf, and its newer ones icdf."""
    return getattr(frozen, "ppf", None) or getattr(frozen, "icdf", None)


def _scipy_landmarks(frozen: Any) -> Array:
    """The ends and the quartiles of each part, so that none is missed however light and far it is."""
    if hasattr(frozen, "components"):
        return np.concatenate([_scipy_landmarks(part) for part in frozen.components])
    places = _quantiles_of(frozen)(np.linspace(0, 1, 5))
    edges = getattr(getattr(frozen, "dist", None), "_hbins", None)
    if edges is None:
        return places
    return np.interp(edges, edges[[0, -1]], frozen.support())  # a histogram jumps at each edge


def _as_gaussian(frozen: Any) -> Gaussian | None:
    """A normal distribution is known by its density, since SciPy has many ways to build one."""
    middle = float(_quantiles_of(frozen)(0.5))
    with np.errstate(all="ignore"):
        peak = float(frozen.logpdf(middle))
        std = np.exp(-peak) / np.sqrt(2 * np.pi)
        places = middle + std * np.array([-30, -5, -1, 0.5, 2, 30])
        falls = peak - frozen.logpdf(places)
        is_normal = 0 < std < np.inf and np.allclose(falls, ((places - middle) / std) ** 2 / 2, 1e-11, 0)
    if not is_normal or np.isfinite(frozen.support()).any():
        return None
    return Gaussian(
        frozen.mean(), std=frozen.std() if hasattr(frozen, "std") else frozen.standard_deviation()
    )


def as_law(given: Any, key: str) -> Law:
    if isinstance(given, Law):
        return given
    if hasattr(given, "_as_law"):  # the final distribution of a solution
        return given._as_law(key)
    if is_list(given):
        return Density(Listed(given, key))
    if type(given).__name__ == "multivariate_normal_frozen":
        return Gaussian(given.mean, cov=given.cov)
    if (
        not type(given).__module__.startswith("scipy.stats")
        or not hasattr(given, "logpdf")
        or callable(given)
        or any(kind.__name__ == "DiscreteDistribution" for kind in type(given).__mro__)
    ):
        raise InputError(
            f"{key} must be a distribution: Gaussian, Mixture, Density, Boltzmann, Samples, or a frozen "
            f"continuous one of scipy.stats, not {given!r:.60}."
        )
    if hasattr(given, "components"):
        parts = [as_law(part, key) for part in given.components]
        return (
            Mixture(parts, given.weights) if all(isinstance(p, Gaussian) for p in parts) else ScipyLaw(given)
        )
    if _quantiles_of(given) is None:
        return ScipyLaw(given)
    middle = _quantiles_of(given)(0.5)
    if np.ndim(middle) or np.isnan(middle):
        raise InputError(f"{key}: the SciPy distribution needs one valid number for each parameter.")
    return _as_gaussian(given) or ScipyLaw(given)
