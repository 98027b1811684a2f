"""Functions of position: the common face of formulas, tables and Python callables."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.formula import elementary
from kantoropt.formula.planes import Planes
from kantoropt.numerics.arrays import Array, PointFunction
from kantoropt.numerics.quadratic import Quadratic

Axes = Sequence[str]


class Function(ABC):
    """Points have shape (n, d), in the user's coordinates, with columns in the order of `axes`."""

    _names: frozenset[str] = frozenset()  # the axes that it mentions by name
    _dim: int | None = None  # the number of axes, where it needs a certain number
    _span: tuple[tuple[float, float], ...] | None = None  # a table's range on each axis
    _periodic: tuple[bool, ...] | None = None  # what a table's header declares

    @abstractmethod
    def _values(self, points: Array, axes: Axes) -> Array: ...

    def _log_values(self, points: Array, axes: Axes) -> Array:
        """The logarithm, which is NaN where the function is negative."""
        with np.errstate(all="ignore"):
            return np.log(self._values(points, axes))

    def _enclose(self, xs: list[Planes], axes: Axes) -> Planes | None:
        """The function on cells, given its coordinates there. None if it is known only by its values."""
        return None

    def _enclose_log(self, xs: list[Planes], axes: Axes) -> Planes | None:
        found = self._enclose(xs, axes)
        with np.errstate(all="ignore"):
            return found and elementary.log(found).on_each_cell(xs)

    def _switches(self, axes: Axes) -> list[PointFunction]:
        """Functions on whose zeros this one may jump or kink."""
        return []

    def _quadratic(self, axes: Axes, centre: Array, basis: Array, log: bool = False) -> Quadratic | None:
        """This function, or its logarithm, at centre + basis z, if that is a quadratic in z."""
        return None

    def _landmarks(self, axis: int) -> Array:
        """Coordinates near which the function may have features."""
        return np.zeros(0)

    def _fastest_wave(self) -> float:
        """The most radians per unit of length in any sine, cosine or tangent of a line."""
        return 0.0

    def _as_density(self) -> "Function":
        """This function as a density. A table that has a column of densities gives that one."""
        return self

    def _as_potential(self, key: str) -> "Function":
        """This function as a potential. A table whose header names only a density refuses."""
        return self

    def _ring(self, axis: int) -> tuple[float, float] | None:
        """A table's range on an axis that is periodic."""
        return None

    def _on_domain(self, lower: Array, upper: Array, periodic: Array) -> "Function":
        """This function as it reads on a domain. A table closes over the seam of a periodic axis."""
        return self


class PythonFunction(Function):
    """A user's callable. It gets shape (n,) in one dimension and (n, d) otherwise."""

    def __init__(self, function: Callable[..., Any], key: str) -> None:
        self.function, self.key = function, key

    def __str__(self) -> str:
        return f"{getattr(self.function, '__name__', 'function')}(...)"

    def _values(self, points: Array, axes: Axes) -> Array:
        argument = points[:, 0].copy() if points.shape[1] == 1 else points.copy()
        if not len(points):
            return np.zeros(0)
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(self.function(argument))
                values = result.astype(float, casting="same_kind")
        except Exception as error:
            raise InputError(
                f"{self.key}: the function failed on an array of shape {argument.shape} "
                f"({type(error).__name__}: {error}). It must take all points at once, as NumPy's do."
            ) from error
        if values.shape not in ((), (len(points),), (len(points), 1)):
            raise InputError(
                f"{self.key}: the function returned shape {values.shape} for points of shape "
                f"{argument.shape}. It must return one number for each point."
            )
        return np.broadcast_to(values.ravel(), len(points)).copy()
