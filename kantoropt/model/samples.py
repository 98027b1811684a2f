"""A distribution that is known through samples."""

import copy
import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.errors import InputError
from kantoropt.model import checks
from kantoropt.model.distributions import SimpleLaw
from kantoropt.model.domain import Space
from kantoropt.model.smoothing import MOST_CELLS, SmoothDensity, near_walls, smoothed
from kantoropt.numerics.arrays import Array, PointFunction
from kantoropt.tables.datasets import read_trace
from kantoropt.tables.provenance import Provenance

MOST_NUMBERS = 30_000_000
_MOST_LANDMARKS = 400


class Samples(SimpleLaw):
    """The distribution behind a trace: a kernel estimate with exactly the samples' moments.

    It has their mean and covariance (divided by n), and on a periodic axis their mean cosine and sine.

    Parameters
    ----------
    source : str, pathlib.Path, array of shape (n,) or (n, d), or data frame
        A row with an empty or NaN cell is left out, and a `DataWarning` from the problem says how many. Keep
        the rows in the order of time: the sampling error relies on it.
    columns : sequence of int or str, optional
        One for each axis, by name or by position from 1. In a file of many arrays, their names.

    Examples
    --------
    The mean of these samples is 1, so moving it to 3 costs 2^2.

    >>> trace = ko.Samples([0.5, 1.5, 0.0, 1.2, 2.0, 0.8])
    >>> round(ko.solve(ko.Problem(trace, [ko.Mean() == 3], duration=1, diffusion=1)).value, 6)
    4.0
    """

    _dim: int
    _provenance: Provenance | None
    _matches_circles = True  # False for a stored problem that is older than this rule

    def __init__(
        self, source: str | os.PathLike[str] | ArrayLike, *, columns: Sequence[int | str] | None = None
    ) -> None:
        if checks.has_units(source):
            raise InputError("samples must be plain numbers in the problem's unit of length.")
        self._data, self._periods, self._provenance = read_trace(source, columns)
        self._name, self._dim = self._provenance.name, self._data.shape[1]
        if self._dim > checks.MOST_AXES:
            raise InputError(
                f"{self._name} has {self._dim} columns; the limit is {checks.MOST_AXES} axes. "
                "Give each sample a row."
            )
        if self._data.size > MOST_NUMBERS:
            raise InputError(f"{self._name} has {self._data.size} numbers; the limit is {MOST_NUMBERS}.")
        self._marks: dict[int, Array] = {}  # bootstrap copies share these
        self._measure()

    def __repr__(self) -> str:
        return f"<Samples {self._name!r}, {len(self._data)} points in {self._dim}-D>"

    def _points(self) -> Array:
        return self._data

    def _scaled(self, factors: Array) -> "Samples":
        """The same samples in other units: one factor for each axis."""
        scaled = copy.copy(self)
        scaled._data, scaled._marks = self._data * factors, {}
        scaled._periods = tuple(
            period and (period[0] * k, period[1] * k)
            for period, k in zip(self._periods, factors.tolist(), strict=True)
        )
        scaled._measure()
        return scaled

    def _measure(self) -> None:
        points = self._points()
        self._densities: dict[bytes, SmoothDensity] = {}
        self._mean = points[0] + (points - points[0]).mean(axis=0)  # a large offset costs no digits
        centred = points - self._mean
        self._cov = centred.T @ centred / len(points)
        spread = np.sqrt(np.diag(self._cov))
        if (
            spread.min() < 1 / checks.LARGEST
            or np.linalg.eigvalsh(self._cov / np.outer(spread, spread))[0] < 1e-12
        ):
            raise InputError(
                f"{self._name}: the {len(points)} sample(s) of {self._dim} column(s) do not spread in every "
                "direction. Give more rows, or leave out a column that is constant or follows from others."
            )

    def _check_space(self, space: Space) -> None:
        for k in np.flatnonzero(~space.periodic):
            column = self._data[:, k]
            outside = np.count_nonzero((column < space.lower[k]) | (column > space.upper[k]))
            if outside:
                raise InputError(
                    f"{self._name}: {outside} sample(s) lie outside the domain, where {space.axes[k]} runs "
                    f"from {space.lower[k]:g} to {space.upper[k]:g}; the samples run from {column.min():g} "
                    f"to {column.max():g}. Widen the domain, or remove those rows."
                )

    def _smooth(self, space: Space) -> SmoothDensity:
        if space.dim not in MOST_CELLS:
            raise InputError(
                f"samples: with more than {max(MOST_CELLS)} axes only their mean and covariance can be used. "
                "Limit means and covariances on an open domain, or choose fewer columns."
            )
        if _key(space) not in self._densities:
            self._densities[_key(space)] = smoothed(
                self._points(), space, self._kernel_widths(space), self._matches_circles
            )
        return self._densities[_key(space)]

    def _adopt(self, density: SmoothDensity, space: Space) -> None:
        self._densities[_key(space)] = density

    def _kernel_widths(self, space: Space) -> Array | None:
        """None lets the samples choose."""
        return None

    def _log_density(self, space: Space, kT: float) -> PointFunction:
        return lambda points: self._smooth(space)(points)

    def _moments(self, space: Space) -> tuple[Array, Array] | None:
        if space.periodic.any():
            return None
        is_bounded = near_walls(self._data, np.sqrt(np.diag(self._cov)), space).any()
        if is_bounded and not (space.dim in MOST_CELLS and self._smooth(space).is_exact):
            return None
        return self._mean.copy(), self._cov.copy()

    def _landmarks(self, axis: int) -> Array:
        if axis not in self._marks:
            self._marks[axis] = self._find_marks(axis)
        return self._marks[axis].copy()

    def _find_marks(self, axis: int) -> Array:
        """Quantiles, and wherever samples are sparse, a mark by each one that makes a bump of its own."""
        column = np.sort(self._data[:, axis])
        quantiles = column[np.linspace(0, len(column) - 1, 33).astype(int)]
        spread = np.sqrt(self._cov[axis, axis])
        scale = min(spread, quantiles[24] - quantiles[8]) or spread
        step = 3 * scale * len(column) ** (-1 / (self._data.shape[1] + 4))
        while True:
            firsts = np.flatnonzero(np.diff((column - column[0]) // step, prepend=-1))
            if len(firsts) <= _MOST_LANDMARKS:
                return np.union1d(quantiles, column[firsts])
            step *= 2


def _key(space: Space) -> bytes:
    return np.concatenate([space.lower, space.upper, space.periodic]).tobytes()
