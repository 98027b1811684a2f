"""Columns of numbers with their names, from a text file, an NPY file, an array or a data frame."""

import io
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array
from kantoropt.tables import cells, comments
from kantoropt.tables.layout import find_layout
from kantoropt.tables.text import decode, read_bytes

MOST_MEGABYTES = 500
LARGEST = 1e100
_COMMENT = re.compile(r'"?(?:#(?!N/A|[A-Z/0]+[!?])|[@%&]|//|sep=.$)')  # a spreadsheet's #N/A is no comment
_FILLER = ' \t\xa0\f\v,;|"'


class Sheet(ABC):
    name: str
    width: int
    headers: list[list[str]]  # rows of names, the likeliest first
    blank: frozenset[int] = frozenset()  # columns that are empty or hold words
    periods: dict[int, comments.Period]  # by column, as the header declares
    dim: int | None = None  # the number of coordinates, if the header declares it

    @abstractmethod
    def _parse(self, chosen: Sequence[int]) -> Array: ...

    def place(self, row: int) -> str:
        return f"{self.name}, row {row + 1}"

    def label(self, column: int) -> str:
        named = self.headers and self.headers[0][column]
        return f"{column + 1} ({self.headers[0][column]!r:.40})" if named else str(column + 1)

    def numbers(self, chosen: Sequence[int], infinite: int | None = None) -> Array:
        """The chosen columns. All are finite, but that the column `infinite` may hold +inf."""
        values = self._parse(chosen)
        bad = ~(np.abs(values) <= LARGEST)
        if infinite is not None:
            bad[:, chosen.index(infinite)] &= ~(values[:, chosen.index(infinite)] > LARGEST)
        if bad.any():
            row, k = np.argwhere(bad)[0]
            raise InputError(
                f"{self.place(row)}, column {self.label(chosen[k])}: {values[row, k]:g} is not a finite "
                f"number below {LARGEST:g}. Correct it or remove the row."
                + (" A forbidden place is written inf." if chosen[k] == infinite else "")
            )
        return np.where(values > LARGEST, np.inf, values)


class TextSheet(Sheet):
    def __init__(self, text: str, name: str, least_columns: int) -> None:
        self.name = name
        self._rows, self._lines, remarks = _sort_lines(text)
        self._layout = layout = find_layout(self._rows, name, least_columns)
        self.width, self.blank = layout.width, layout.blank
        if layout.start:  # a restart repeats the title and the header
            preamble = {row.strip().lower() for row in self._rows[: layout.start]}
            kept = [k for k, row in enumerate(self._rows) if row.strip().lower() not in preamble]
            self._rows, self._lines = [self._rows[k] for k in kept], self._lines[kept]
        if not self._rows:
            raise InputError(f"{name} holds no rows of numbers.")
        for line, remark in remarks.items():
            if remark.startswith("&") and self._lines[0] < line < self._lines[-1]:
                raise InputError(
                    f"{name}, line {line}: & starts a second data set. Keep one set in the file."
                )
        texts, leading = list(remarks.values()), sum(line < self._lines[0] for line in remarks)
        declared = comments.column_names(texts, leading, layout, name)
        self.headers = [*layout.headers, *([declared] if declared else [])]
        axes = comments.colvars_axes(texts)
        self.dim = len(axes) or None
        self.periods = {k: period for k, period in enumerate(axes) if period}
        self.periods |= comments.plumed_periods(texts, declared or [], name)

    def place(self, row: int) -> str:
        return f"{self.name}, line {self._lines[row]}"

    def _parse(self, chosen: Sequence[int]) -> Array:
        delimiter = self._layout.delimiter
        values = cells.parse_quickly(self._rows, delimiter, self.width, chosen)
        if values is not None:
            return values
        flat = []
        for number, line in enumerate(self._rows):
            row = cells.split(line, delimiter)
            if any(row[self.width :]) or not self.blank.issuperset(range(len(row), self.width)):
                raise InputError(
                    f"{self.place(number)}: {line.strip()!r:.60} has {len(row)} column(s), but the other "
                    f"rows have {self.width}. Correct the line, or start it with # to leave it out."
                )
            flat += [row[k] if k < len(row) else "" for k in chosen]

        def place(index: int) -> str:
            return f"{self.place(index // len(chosen))}, column {self.label(chosen[index % len(chosen)])}"

        return cells.parse_carefully(flat, delimiter, place).reshape(-1, len(chosen))


def _sort_lines(text: str) -> tuple[list[str], Array, dict[int, str]]:
    """The rows, their line numbers, and the comments by line number."""
    rows, numbers, remarks = [], [], {}
    for number, line in enumerate(text.split("\n"), 1):
        first = line.lstrip(_FILLER)[:1]
        if first in "#@%&/s" and _COMMENT.match(line.strip()):
            remarks[number] = line.strip(_FILLER) + '"' * (first == "@" and line.rstrip().endswith('"'))
        elif first:
            rows.append(re.split(r"\s+#\s", line)[0] if "#" in line else line)
            numbers.append(number)
    return rows, np.array(numbers), remarks


class ArraySheet(Sheet):
    """An array with a row for each point, a structured array, or a data frame."""

    def __init__(self, data: Any, name: str) -> None:
        self.name, self.periods, self.headers = name, {}, []
        labels = getattr(getattr(data, "dtype", None), "names", None) or getattr(data, "columns", None)
        if labels is not None:
            labels = list(labels)
            self._columns: Any = [data[label] for label in labels]
            self.headers = [labels] if all(isinstance(label, str) for label in labels) else []
        else:
            try:
                array = np.asanyarray(data)
            except ValueError:
                raise InputError(f"{name} must have rows of equal length.") from None
            if array.ndim not in (1, 2):
                raise InputError(f"{name} must have a row for each point, not be {data!r:.60}.")
            self._columns = array.T if array.ndim == 2 else [array]
        self.width = len(self._columns)
        if not self.width or not len(self._columns[0]):
            raise InputError(f"{name} holds no rows of numbers.")

    def _parse(self, chosen: Sequence[int]) -> Array:
        for k in chosen:
            column = np.asarray(self._columns[k])
            if column.dtype.kind not in "iuf" or column.ndim != 1:
                raise InputError(
                    f"{self.name}: column {self.label(k)} must hold one real number in each row."
                )
            if np.ma.is_masked(self._columns[k]):
                raise InputError(f"{self.name}: column {self.label(k)} has masked values. Remove those rows.")
        return np.stack([np.asarray(self._columns[k], float) for k in chosen], axis=1)


def read_sheet(path: Path, least_columns: int) -> Sheet:
    raw = read_bytes(path, MOST_MEGABYTES)
    if not raw.startswith(np.lib.format.MAGIC_PREFIX):
        return TextSheet(decode(raw, path.name), path.name, least_columns)
    try:
        array = np.load(io.BytesIO(raw), allow_pickle=False)
    except Exception as error:  # a damaged header fails in many ways
        raise InputError(f"{path.name} is not an NPY file of numbers: {error}") from None
    return ArraySheet(array, path.name)
