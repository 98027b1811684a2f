"""What was read from a file, and what was made of it."""

from dataclasses import dataclass

from kantoropt.tables.columns import Choice
from kantoropt.tables.sheet import Sheet


@dataclass(frozen=True)
class Provenance:
    name: str
    format: str
    is_file: bool
    columns: tuple[str, ...] = ()  # for a table, the coordinates and then the value
    why: str = ""
    units: tuple[str, ...] = ()  # of each column, or "" where none is stated
    rows: int = 0  # those that are used
    rows_left_out: int = 0
    lines_above: int = 0  # titles and settings
    unvisited: int = 0
    error_column: str = ""
    is_converted: bool = False  # into the units of a problem
    converted: tuple[str, ...] = ()  # such as "nm to angstrom"
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, sheet: Sheet, choice: Choice, is_file: bool, rows: int, rows_left_out: int) -> "Provenance":
        labels, units = (tuple(map(read, choice.columns)) for read in (sheet.label, sheet.unit))
        return cls(
            *(sheet.name, sheet.format, is_file, labels, choice.why, units),
            *(rows, rows_left_out, sheet.lines_above),
            warnings=tuple(sheet.warnings),
        )
