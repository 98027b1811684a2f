"""Probability distributions, as the user states them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.errors import InputError
from kantoropt.model import checks
from kantoropt.model.domain import Space
from kantoropt.model.formula import as_function, as_potential
from kantoropt.model.functions import Function
from kantoropt.numerics.arrays import Array, PointFunction
from kantoropt.numerics.quadratic import Quadratic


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
    """A normal distribution, from `std` (one, or one per axis) or `cov`. It wraps round a periodic axis."""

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
    """A weighted sum of distributions. The weights are equal unless given, and are normalised."""

    def __init__(self, components: Sequence[Any], weights: ArrayLike | None = None) -> None:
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
    """A density from a formula, a table or a function. It need not be normalised."""

    def __init__(self, density: Any) -> None:
        super().__init__(as_function(density, "density")._as_density(), "density")

    def _log_density(self, space: Space, kT: float) -> PointFunction:
        function = self._function._on_domain(space.lower, space.upper, space.periodic)
        return lambda points: function._log_values(points, space.axes)

    def _log_quadratic(self, space: Space, kT: float, centre: Array, basis: Array) -> Quadratic | None:
        return self._function._quadratic(space.axes, centre, basis, log=True)


class Boltzmann(_LawOfFunction):
    """Equilibrium at the problem's kT, in a potential from a formula, a table or a function."""

    def __init__(self, potential: Any) -> None:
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
        if not hasattr(self.frozen, "ppf"):
            return np.atleast_1d(getattr(self.frozen, "loc", np.zeros(axis + 1)))[axis : axis + 1]
        places = self.frozen.ppf(np.linspace(0, 1, 5))
        return places[np.isfinite(places)]


def as_law(given: Any, key: str) -> Law:
    if isinstance(given, Law):
        return given
    if hasattr(given, "_as_law"):  # the final distribution of a solution
        return given._as_law(key)
    if type(given).__name__ == "multivariate_normal_frozen":
        return Gaussian(given.mean, cov=given.cov)
    if (
        not type(given).__module__.startswith("scipy.stats")
        or not hasattr(given, "logpdf")
        or callable(given)
    ):
        raise InputError(
            f"{key} must be a distribution: Gaussian, Mixture, Density, Boltzmann, Samples, or a frozen "
            f"continuous one of scipy.stats, not {given!r:.60}."
        )
    if hasattr(given, "ppf") and (np.ndim(given.ppf(0.5)) or np.isnan(given.ppf(0.5))):
        raise InputError(f"{key}: the SciPy distribution needs one valid number for each parameter.")
    if getattr(getattr(given, "dist", None), "name", "") == "norm":
        return Gaussian(given.mean(), std=given.std())
    return ScipyLaw(given)
