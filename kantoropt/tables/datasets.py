"""A table or a trace, from a file, an array or a data frame."""

import contextlib
import dataclasses
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array
from kantoropt.tables.columns import (
    Choice,
    error_column,
    kind_of,
    named_columns,
    sample_columns,
    table_columns,
)
from kantoropt.tables.formats import read_sheet
from kantoropt.tables.grid import Grid, placed_on_grid
from kantoropt.tables.matrix import bordered_matrix
from kantoropt.tables.names import bare
from kantoropt.tables.provenance import Provenance
from kantoropt.tables.sheet import ArraySheet, Period, Sheet

_NAMED = "given in columns"
_MASKED = 9999999  # what wham-2d writes for a bin with no data
_TRACKS = ("particle", "track", "track_id", "trackid", "track id", "trajectory")
_STRAY = 20  # interquartile ranges from the median


class Tabulated(NamedTuple):
    grid: Grid  # with NaN for an unvisited bin
    errors: Array | None  # of the values
    kind: str | None  # of the value, where the header chose it
    provenance: Provenance


class Trace(NamedTuple):
    points: Array
    periods: tuple[Period | None, ...]
    provenance: Provenance


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


class TableReader:
    """One source, which may hold both energies and densities."""

    def __init__(self, source: Any, columns: Any) -> None:
        self.is_file, self.columns = is_path(source), columns
        self.sheet = read_sheet(Path(source), 2, columns) if self.is_file else ArraySheet(source, "table")
        count = len(columns) if isinstance(columns, list | tuple | range) else int(columns is not None)
        is_one_array = count == 1 and bool(self.sheet.paths)
        if (count in (0, 3) or is_one_array) and (matrix := bordered_matrix(self.sheet)):
            self.sheet, self.columns = matrix, None if is_one_array else columns
            matrix.warnings = matrix.warnings if self.columns is None else []

    def read(self, as_density: bool) -> Tabulated:
        sheet, is_named = self.sheet, self.columns is not None
        choice = (
            Choice(named_columns(sheet, self.columns), _NAMED)
            if is_named
            else table_columns(sheet, as_density)
        )
        grid, places = placed_on_grid(sheet, choice.columns, gaps=True)
        grid = dataclasses.replace(grid, values=np.where(grid.values == _MASKED, np.nan, grid.values))
        column = error_column(sheet, choice.columns)
        errors = None if column is None or column in sheet.blank else _errors(sheet, column, grid, places)
        provenance = Provenance.of(
            sheet, choice, self.is_file, int((places >= 0).sum()), int((places < 0).sum())
        )
        if column is not None and errors is not None:
            provenance = dataclasses.replace(provenance, error_column=sheet.label(column))
        return Tabulated(grid, errors, None if is_named else kind_of(sheet, choice.columns[-1]), provenance)


def _errors(sheet: Sheet, column: int, grid: Grid, places: Array) -> Array | None:
    """A bin with no finite error counts as exact. None if all do."""
    try:
        found = np.abs(sheet._parse([column])[:, 0])
    except InputError as error:
        sheet.warnings.append(f"The errors are left out. {error}")
        return None
    errors = np.zeros(grid.values.size)
    errors[places[places >= 0]] = np.where(found < _MASKED, found, 0)[places >= 0]
    return errors.reshape(grid.values.shape) if errors.any() else None


def read_trace(source: Any, columns: Any) -> Trace:
    """A row with an empty or NaN cell is a lost frame, and is left out."""
    is_file = is_path(source)
    sheet = read_sheet(Path(source), 1, columns) if is_file else ArraySheet(source, "samples")
    choice = (
        sample_columns(sheet, is_file) if columns is None else Choice(named_columns(sheet, columns), _NAMED)
    )
    points = sheet.numbers(choice.columns, gaps=True)
    is_lost = np.isnan(points).any(axis=1)
    rows, lost = np.flatnonzero(~is_lost), int(is_lost.sum()) + sheet.empty_rows
    if not len(rows):
        raise InputError(f"{sheet.name}: every row has an empty or NaN cell in the columns that are read.")
    if lost:
        points = points[rows]
        first = f" (see {sheet.place(int(is_lost.argmax()))})" if is_lost.any() else ""
        sheet.warnings.append(
            f"{sheet.name}: {lost} of {lost + len(rows)} rows are left out as lost frames, for an "
            f"empty or NaN cell{first}."
        )
    if is_file:
        sheet.warnings += [*_strays(sheet, points, rows), *_tracks(sheet)]
    periods = tuple(sheet.periods.get(k) for k in choice.columns)
    return Trace(points, periods, Provenance.of(sheet, choice, is_file, len(rows), lost + sheet.rows_cut))


def _strays(sheet: Sheet, points: Array, rows: Array) -> list[str]:
    """A number that is no position, such as a setting, a count or -9999, shows by setting the variance."""
    for column in points.T:
        low, middle, high = np.quantile(column[:: max(1, len(column) // 10_000)], [0.25, 0.5, 0.75])
        squares = (column - middle) ** 2
        far = np.flatnonzero(squares > (_STRAY * (high - low)) ** 2)
        if high > low and len(far) <= max(3, len(column) / 20) and squares[far].sum() > squares.sum() / 2:
            return [
                f"{sheet.place(rows[far[0]])}: {column[far[0]]:g} lies far from the other samples, which are "
                f"near {middle:g}. {len(far)} such row(s) set most of the variance. They are used as they "
                "stand; remove them if they are settings or mark lost frames."
            ]
    return []


def _tracks(sheet: Sheet) -> list[str]:
    for k, name in enumerate(sheet.headers[0] if sheet.headers else []):
        if bare(name) in _TRACKS and k not in sheet.blank:
            with contextlib.suppress(InputError):
                if (count := len(np.unique(sheet.present(k)))) > 1:
                    return [
                        f"{sheet.name}: column {sheet.label(k)} names {count} tracks, which are all pooled."
                    ]
    return []
