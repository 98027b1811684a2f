"""A distribution that is known through samples."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.model import checks
from kantoropt.model.distributions import SimpleLaw
from kantoropt.model.domain import Space
from kantoropt.model.smoothing import MOST_CELLS, SmoothDensity, near_walls, smoothed
from kantoropt.numerics.arrays import Array, PointFunction
from kantoropt.tables.columns import named_columns, sample_columns
from kantoropt.tables.sheet import ArraySheet, read_sheet

MOST_NUMBERS = 30_000_000
_MOST_LANDMARKS = 400


class Samples(SimpleLaw):
    """A smooth density with the mean and the covariance (divided by n) of the samples.

    `source` is a file, an array of shape (n,) or (n, d), or a data frame. `columns` picks one column for each
    axis, by name or by position from 1. Keep the rows in the order of time: the sampling error relies on it.
    """

    _matches_circles = True  # False for a stored problem that is older than this rule

    def __init__(self, source: Any, *, columns: Sequence[int | str] | None = None) -> None:
        if checks.has_units(source):
            raise InputError("samples must be plain numbers in the problem's unit of length.")
        is_file = isinstance(source, str | os.PathLike)
        sheet = read_sheet(Path(source), 1) if is_file else ArraySheet(source, "samples")
        chosen = sample_columns(sheet, is_file) if columns is None else named_columns(sheet, columns)
        if len(chosen) > checks.MOST_AXES:
            raise InputError(
                f"{sheet.name} has {len(chosen)} columns; the limit is {checks.MOST_AXES} axes. "
                "Give each sample a row."
            )
        self._name, self._dim = sheet.name, len(chosen)
        self._periods = tuple(sheet.periods.get(k) for k in chosen)
        self._data = sheet.numbers(chosen)
        if self._data.size > MOST_NUMBERS:
            raise InputError(f"{self._name} has {self._data.size} numbers; the limit is {MOST_NUMBERS}.")
        self._marks: dict[int, Array] = {}  # bootstrap copies share these
        self._measure()

    def __repr__(self) -> str:
        return f"<Samples {self._name!r}, {len(self._data)} points in {self._dim}-D>"

    def _points(self) -> Array:
        return self._data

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
