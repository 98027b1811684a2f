"""A potential or a density that is known on a grid."""

import copy
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.formula.interpolation import PRINTING, Interpolant
from kantoropt.formula.planes import Planes
from kantoropt.formula.syntax import FormulaError
from kantoropt.model import checks
from kantoropt.model.functions import Axes, Function
from kantoropt.numerics.arrays import Array
from kantoropt.tables.columns import kind_of, named_columns, table_columns
from kantoropt.tables.comments import Period
from kantoropt.tables.grid import MOST_AXES, Grid, check_grid, grid_of
from kantoropt.tables.sheet import ArraySheet, Sheet, read_sheet


class Table(Function):
    """Values on a grid, interpolated smoothly and without overshoot. `inf` marks a forbidden place.

    From a file or a data frame, `Table("pmf.dat", columns=[1, 2])`: the coordinates and then the value, by
    name or by position from 1. From arrays, `Table(x, values)`, or `Table((x, y), values)` with
    `values[i, j]` at `(x[i], y[j])`.
    """

    _is_density = False  # by its header, with no columns chosen

    def __init__(
        self, source: Any, values: Any = None, *, columns: Sequence[int | str] | None = None
    ) -> None:
        self._density: Grid | str | None = None  # where the values are energies: the density, or why none
        if values is not None:
            if columns is not None or isinstance(source, str | os.PathLike):
                raise InputError('Write Table(x, values), or Table("file", columns=[...]) with the keyword.')
            self._hold(_grid_of_arrays(source, values), "table")
            return
        is_file = isinstance(source, str | os.PathLike)
        sheet = read_sheet(Path(source), 2) if is_file else ArraySheet(source, "table")
        chosen = table_columns(sheet, as_density=False) if columns is None else named_columns(sheet, columns)
        self._hold(grid_of(sheet, chosen), sheet.name)
        if columns is None and kind_of(sheet, chosen[-1]) == "energy":
            self._density = _density_in(sheet)
        self._is_density = columns is None and kind_of(sheet, chosen[-1]) == "density"

    @classmethod
    def _of_grid(cls, grid: Grid, name: str) -> "Table":
        table = cls.__new__(cls)
        table._density = None
        table._hold(grid, name)
        return table

    def _hold(self, grid: Grid, name: str) -> None:
        check_grid(grid, name)
        self._grid, self._name, self._dim = grid, name, len(grid.nodes)
        self._periodic = tuple(period is not None for period in grid.periods)
        self._span = tuple(
            period or (float(line[0]), float(line[-1]))
            for line, period in zip(grid.nodes, grid.periods, strict=True)
        )
        self._rings = grid.periods
        self._interpolants: dict[tuple[Period | None, ...], Interpolant] = {}

    def __str__(self) -> str:
        return self._name

    def __repr__(self) -> str:
        return f"<Table {self._name!r}, {' x '.join(map(str, self._grid.values.shape))} values>"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_interpolants": {}}

    def _values(self, points: Array, axes: Axes) -> Array:
        return self._interpolant()(points)

    def _enclose(self, xs: list[Planes], axes: Axes) -> Planes:
        with np.errstate(all="ignore"):
            return self._interpolant().enclose(xs).on_each_cell(xs)

    def _landmarks(self, axis: int) -> Array:
        """The nodes, and the edges of forbidden cells."""
        interpolant = self._interpolant()
        line = interpolant.nodes[axis]
        if interpolant.forbidden is not None:
            forbidden = np.moveaxis(interpolant.forbidden.reshape(interpolant.shape), axis, 0)
            edges = np.diff(forbidden.reshape(len(line), -1), axis=0).any(axis=1)
            line = np.union1d(line, (line[:-1][edges] + line[1:][edges]) / 2)
        ring, start = self._rings[axis], interpolant.starts[axis]
        if ring is None:
            return line
        turn = line[(line >= start) & (line < start + (ring[1] - ring[0]))]
        return np.unique(turn - (ring[1] - ring[0]) * np.floor((turn - ring[0]) / (ring[1] - ring[0])))

    def _as_density(self) -> "Table":
        if isinstance(self._density, str):
            raise InputError(f"density: {self._density}")
        table = self if self._density is None else Table._of_grid(self._density, self._name)
        values = table._grid.values
        if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
            raise InputError(
                f"density: {self._name} has values from {values.min():g} to {values.max():g}. A density is "
                "finite, never negative, and somewhere positive. Give energies as a potential."
            )
        return table

    def _as_potential(self, key: str) -> "Table":
        if self._is_density:
            raise InputError(
                f"{key}: the header of {self._name} names a density and no energy. Give it as a density, or "
                "choose with columns = [...] if it does hold energies."
            )
        return self

    def _ring(self, axis: int) -> Period:
        """The ends of an axis that is periodic, where neither the header nor the user gives them."""
        line, values = self._grid.nodes[axis], self._grid.values
        declared = self._grid.periods[axis]
        if declared:
            return declared
        cell = (line[-1] - line[0]) / (len(line) - 1)
        middle, reach = float(line[0] + line[-1]) / 2, float(line[-1] - line[0])
        for period in (2 * math.pi, 360.0):
            if min(abs(reach - period), abs(reach + cell - period)) < PRINTING * cell:
                return middle - period / 2, middle + period / 2
        if not np.array_equal(values.take(0, axis), values.take(-1, axis)):
            reach += float(cell)
        return middle - reach / 2, middle + reach / 2

    def _on_domain(self, lower: Array, upper: Array, periodic: Array) -> "Table":
        rings = list(self._grid.periods)
        for axis, line in enumerate(self._grid.nodes):
            ends, declared = (float(lower[axis]), float(upper[axis])), rings[axis]
            first, last = line[1] - line[0], line[-1] - line[-2]
            if periodic[axis]:
                rings[axis] = ends
                gap = (ends[1] - ends[0]) - np.ptp(declared or line)
                fits = abs(gap) <= PRINTING * last if declared else gap <= (1 + PRINTING) * max(first, last)
            else:
                beyond = max((line[0] - ends[0]) / first, (ends[1] - line[-1]) / last)
                fits = beyond <= 1 + PRINTING or (declared is not None and math.isfinite(beyond))
            if not fits:
                covered = declared or (line[0], line[-1])
                raise InputError(
                    f"domain: axis {axis + 1} runs from {ends[0]:g} to {ends[1]:g}, but {self._name} covers "
                    f"{covered[0]:g} to {covered[1]:g}. Make them agree, or leave these ends out."
                )
        placed = copy.copy(self)
        placed._rings, placed._interpolants = tuple(rings), self._interpolants
        placed._interpolant()
        return placed

    def _interpolant(self) -> Interpolant:
        if self._rings not in self._interpolants:
            try:
                found = Interpolant(self._grid.nodes, self._grid.values, self._rings)
            except FormulaError as error:
                raise InputError(f"domain: {self._name} {error}") from None
            self._interpolants[self._rings] = found
        return self._interpolants[self._rings]


def _density_in(sheet: Sheet) -> Grid | str:
    try:
        return grid_of(sheet, table_columns(sheet, as_density=True))
    except InputError as error:
        return str(error)


def _grid_of_arrays(coordinates: Any, values: Any) -> Grid:
    several = isinstance(coordinates, list | tuple) and all(
        isinstance(line, list | tuple | range) or np.ndim(line) for line in coordinates
    )
    lines = [
        np.atleast_1d(checks.numbers(line, "table: a coordinate"))
        for line in (coordinates if several else [coordinates])
    ]
    if not 1 <= len(lines) <= MOST_AXES:
        raise InputError(f"table: it needs 1 to {MOST_AXES} arrays of coordinates, not {len(lines)}.")
    if np.ma.is_masked(values):
        raise InputError("table: some values are masked. Fill them in: a forbidden place is written inf.")
    if checks.has_units(values):
        raise InputError("table: the values must be plain numbers in the problem's units.")
    try:
        array = np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"table: the values must be an array of numbers, not {values!r:.60}.") from None
    if array.shape != tuple(map(len, lines)):
        raise InputError(f"table: the values have shape {array.shape}, not {tuple(map(len, lines))}.")
    if not (array >= -checks.LARGEST).all():
        raise InputError("table: the values hold NaN or -inf. A forbidden place is written inf.")
    orders = [np.argsort(line) for line in lines]
    nodes = tuple(line[order] for line, order in zip(lines, orders, strict=True))
    array = np.where(array > checks.LARGEST, np.inf, array)
    return Grid(nodes, array[np.ix_(*orders)], (None,) * len(lines))
