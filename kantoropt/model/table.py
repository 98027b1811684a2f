"""A potential or a density that is known on a grid."""

import copy
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.errors import InputError
from kantoropt.formula.interpolation import PRINTING, Interpolant
from kantoropt.formula.planes import Planes
from kantoropt.formula.syntax import FormulaError
from kantoropt.model import checks
from kantoropt.model.functions import Axes, Function
from kantoropt.numerics.arrays import Array
from kantoropt.tables.datasets import TableReader, Tabulated, is_path
from kantoropt.tables.grid import MOST_AXES, Grid, check_grid, nodes_in_a_turn
from kantoropt.tables.names import ENERGIES
from kantoropt.tables.provenance import Provenance
from kantoropt.tables.sheet import Period


class Table(Function):
    """A function from its values on a grid of one to three axes.

    Between the nodes it is a cubic with a continuous gradient, which stays between the values at the corners
    of its cell. In a potential, `inf` forbids the places that are nearest to that node. NaN is an unvisited
    bin: forbidden in a potential, and zero in a density.

    Parameters
    ----------
    source : str, pathlib.Path, data frame, array, or a tuple of arrays
        Without `values`, a file or rows that each hold the coordinates and the value. With them, the nodes:
        `x`, or `(x, y)`.
    values : array, optional
        `values[i]` is at `x[i]`, and `values[i, j]` at `(x[i], y[j])`.
    columns : sequence of int or str, optional
        The coordinates and then the value, by name or by position from 1. In a file of many arrays,
        their names.

    Examples
    --------
    >>> x = np.linspace(-6, 6, 121)
    >>> trap = ko.Table(x, x**2 / 2)
    >>> trap
    <Table 'table', 121 values>
    >>> round(ko.solve(ko.Problem(ko.Boltzmann(trap), [ko.Mean() == 1], duration=1, diffusion=1)).value, 2)
    1.0
    """

    _dim: int
    _periodic: tuple[bool, ...]
    _kind: str | None = None  # of the value, such as "energy", where the header chose it
    _holds_density = False  # it is used as one
    _density: "Table | str | None" = None  # where the values are energies: the file's density, or why none
    _errors: Array | None = None  # of the values
    _provenance: Provenance | None = None  # a stored table has none
    _read: Tabulated | None = None  # the meaning of an unvisited bin depends on the table's use

    def __init__(
        self,
        source: str | os.PathLike[str] | ArrayLike | Sequence[ArrayLike],
        values: ArrayLike | None = None,
        *,
        columns: Sequence[int | str] | None = None,
    ) -> None:
        if values is not None:
            if columns is not None or is_path(source):
                raise InputError('Write Table(x, values), or Table("file", columns=[...]) with the keyword.')
            self._take(
                Tabulated(_grid_of_arrays(source, values), None, None, Provenance("table", "array", False))
            )
            return
        reader = TableReader(source, columns)
        self._take(reader.read(as_density=False))
        if self._kind == "energy":
            try:
                self._density = Table.__new__(Table)._take(reader.read(as_density=True), as_density=True)
            except InputError as error:
                self._density = str(error)

    @classmethod
    def _of_grid(cls, grid: Grid, name: str) -> "Table":
        table = cls.__new__(cls)
        table._hold(grid, name)
        return table

    def _take(self, read: Tabulated, as_density: bool = False) -> "Table":
        grid, self._errors, self._kind, provenance = read
        self._read, self._holds_density, is_unvisited = read, as_density, np.isnan(grid.values)
        if as_density and provenance.units:  # it is normalised anyway
            *lengths, unit = provenance.units
            doubt = (
                f"{provenance.name}: column {provenance.columns[-1]} is in {unit}, but is read as a density. "
                "Give energies as a potential."
            )
            doubts = (*provenance.warnings, *[doubt] * (unit in ENERGIES))
            provenance = replace(provenance, units=(*lengths, ""), warnings=doubts)
        if count := int(is_unvisited.sum()):
            grid = replace(grid, values=np.where(is_unvisited, 0 if as_density else np.inf, grid.values))
            first = np.argwhere(is_unvisited)[0]
            place = ", ".join(f"{line[k]:g}" for line, k in zip(grid.nodes, first, strict=True))
            doubt = (
                f"{provenance.name}: {count} of {grid.values.size} bins are NaN, empty or masked, "
                f"the first at {place}. They count as unvisited, so "
                + ("the density there is zero." if as_density else "they are forbidden.")
            )
            provenance = replace(provenance, unvisited=count, warnings=(*provenance.warnings, doubt))
        self._provenance = provenance
        self._hold(grid, provenance.name)
        return self

    def _on_grid(self, grid: Grid, errors: Array | None) -> "Table":
        table = copy.copy(self)
        table._errors, table._read = errors, None
        table._hold(grid, self._name)
        return table

    def _scaled(self, factors: Array) -> "Table":
        """The same table in other units: one factor for each axis, and one for the value."""
        *lengths, energy = factors.tolist()
        grid = Grid(
            tuple(line * k for line, k in zip(self._grid.nodes, lengths, strict=True)),
            self._grid.values * energy,
            tuple(
                ring and (ring[0] * k, ring[1] * k)
                for ring, k in zip(self._grid.periods, lengths, strict=True)
            ),
        )
        return self._on_grid(grid, None if self._errors is None else self._errors * energy)

    def _perturbed(self, random: np.random.Generator) -> "Table":
        """Each value off by a normal draw of its error."""
        values = random.normal(self._grid.values, 0 if self._errors is None else self._errors)
        return self._on_grid(
            replace(self._grid, values=values.clip(min=0) if self._holds_density else values), None
        )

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
        table = self._density or self
        if not table._holds_density and table._read is not None:
            table = table._density = copy.copy(table)._take(table._read, as_density=True)
        values = table._grid.values
        if not (np.isfinite(values).all() and values.min() >= 0 and values.max() > 0):
            raise InputError(
                f"density: {self._name} has values from {values.min():g} to {values.max():g}. A density is "
                "finite, never negative, and somewhere positive. Give energies as a potential."
            )
        return table

    def _as_potential(self, key: str) -> "Table":
        if self._kind == "density":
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
        slices = np.moveaxis(values, axis, 0)
        for period in (2 * math.pi, 360.0):
            extra = round((reach + cell - period) / cell)  # nodes beyond one turn
            is_padded = 1 < extra < len(line) / 2 and np.allclose(
                slices[:extra], slices[-extra:], 1e-9, 1e-12
            )
            if abs(reach + cell - period - extra * cell) < PRINTING * cell and (is_padded or extra in (0, 1)):
                return middle - period / 2, middle + period / 2
        if turn := nodes_in_a_turn(values, axis):
            reach = float(line[turn] - line[0])
        elif not np.array_equal(values.take(0, axis), values.take(-1, axis)):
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
    if (array < -checks.LARGEST).any():
        raise InputError("table: the values hold -inf. A forbidden place is written inf.")
    orders = [np.argsort(line) for line in lines]
    nodes = tuple(line[order] for line, order in zip(lines, orders, strict=True))
    array = np.where(array > checks.LARGEST, np.inf, array)
    return Grid(nodes, array[np.ix_(*orders)], (None,) * len(lines))
