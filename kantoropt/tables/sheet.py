"""Columns of numbers with their names: the one face of every format."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array
from kantoropt.tables.names import unit_in

MOST_MEGABYTES = 500
MOST_COLUMNS = 10_000
LARGEST = 1e100

Period = tuple[float, float]


class Extent(NamedTuple):
    """What a header promises of a coordinate: at least so many `nodes`, which reach `last` if it is given."""

    nodes: int
    last: float | None = None


class Sheet(ABC):
    width: int
    blank: frozenset[int] = frozenset()  # columns that are empty or hold words
    dim: int | None = None  # the number of coordinates, if the header declares it
    lines_above = 0  # of titles and settings, which are passed over
    empty_rows = 0  # among the numbers, where they stand for lost frames
    rows_cut = 0  # where a trace ends in the middle of a row

    def __init__(self, name: str, form: str) -> None:
        self.name, self.format = name, form
        self.headers: list[list[str]] = []  # rows of names, the likeliest first
        self.groups: dict[str, list[int]] = {}  # further names, of one column or of a vector's several
        self.loose_names: list[str] = []  # a line with one word too many, which may be a title
        self.paths: list[str] = []  # of the columns, in a file of many arrays
        self.warnings: list[str] = []
        # By column, as the header declares:
        self.periods: dict[int, Period] = {}
        self.extents: dict[int, Extent] = {}
        self.units: dict[int, str] = {}

    @abstractmethod
    def _parse(self, chosen: Sequence[int]) -> Array:
        """The chosen columns, with NaN for an empty cell."""

    def border(self) -> "Border | None":
        """The first row, if it may hold the coordinates of a matrix."""
        return None

    def place(self, row: int) -> str:
        return f"{self.name}, row {row + 1}"

    def label(self, column: int) -> str:
        if self.paths:
            return f"{self.paths[column]!r:.80}"
        named = self.headers and self.headers[0][column]
        return f"{column + 1} ({self.headers[0][column]!r:.40})" if named else str(column + 1)

    def unit(self, column: int) -> str:
        stated = (unit_in(names[column]) for names in self.headers)
        return self.units.get(column) or next(filter(None, stated), "")

    def numbers(self, chosen: Sequence[int], infinite: int | None = None, gaps: bool = False) -> Array:
        """The chosen columns. All are finite, but for +inf in the column `infinite`, and NaN with `gaps`."""
        values = self._parse(chosen)
        bad = np.abs(values) > LARGEST if gaps else ~(np.abs(values) <= LARGEST)
        if infinite is not None:
            bad[:, chosen.index(infinite)] &= ~(values[:, chosen.index(infinite)] > LARGEST)
        if bad.any():
            row, k = np.argwhere(bad)[0]
            found = values[row, k]
            cause = f"{found:g} is not a finite number below {LARGEST:g}"
            raise InputError(
                f"{self.place(row)}, column {self.label(chosen[k])}: "
                f"{'the cell is empty or NaN' if np.isnan(found) else cause}. Correct it or remove the row."
                + (" A forbidden place is written inf." if chosen[k] == infinite else "")
            )
        return values if infinite is None else np.where(values > LARGEST, np.inf, values)

    def present(self, column: int) -> Array:
        """The numbers of one column, less its gaps."""
        values = self.numbers([column], gaps=True)[:, 0]
        return values[~np.isnan(values)]


class Border(NamedTuple):
    corner: str
    top: Array  # the rest of the first row
    body: Array  # the rows below it, with their first column


class ArraySheet(Sheet):
    """An array with a row for each point, a structured array, or a data frame."""

    def __init__(self, data: Any, name: str, form: str = "array") -> None:
        super().__init__(name, form)
        labels = getattr(getattr(data, "dtype", None), "names", None) or getattr(data, "columns", None)
        self._is_plain = labels is None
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
                found = f"have the shape {array.shape}" if array.ndim else f"be {data!r:.60}"
                raise InputError(f"{name} must have a row for each point, not {found}.")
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

    def border(self) -> Border | None:
        if not self._is_plain or self.headers or self.width < 3:
            return None
        values = self._parse(range(self.width))
        return Border(f"{values[0, 0]:g}", values[0, 1:], values[1:])


def check_unpacked(name: str, size: float) -> None:
    """`size` is in bytes."""
    if size > MOST_MEGABYTES * 2**20:
        raise InputError(f"{name} unpacks to more than the limit of {MOST_MEGABYTES} MB.")
