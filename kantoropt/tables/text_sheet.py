"""Columns of numbers in text."""

import contextlib
import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array
from kantoropt.tables import cells, comments
from kantoropt.tables.layout import Layout, find_layout, names_in
from kantoropt.tables.lines import Lines, sections, sort_lines
from kantoropt.tables.names import is_row_of_units, known_unit, unit_in
from kantoropt.tables.sheet import Border, Sheet

# To an accountant (1.5) and (1,5) are negative, so a vector needs a comma with a space after it.
_VECTOR = re.compile(r"(?<!\S)\(\s*[^\s(),]+(?:\s*,\s+[^\s(),]+)+\s*\)(?!\S)")
_THOUSANDS = re.compile(r"(?<=\d)[\xa0\u2009\u202f](?=\d{3}(?!\d))")
_WRAPPED = re.compile(r'(?<![^\n,;\t])"[^\W\d][^"\n]*(?:\n(?![-+.]?\d)[^"\n]*){1,3}"(?=[\n,;\t])')
_HEAD = 10_000  # characters
_NO_BRACKETS = str.maketrans("(),", "   ")
_DELIMITERS = {None: "spaces", "\t": "tabs", ",": "commas", ";": "semicolons", "|": "bars"}
_PARSED_AT_ONCE = 4  # columns: choosing among so few reads most of them anyway
_ADVICE = "Correct the line, or start it with # to leave it out."


def text_sheet(text: str, name: str, least_columns: int, delimiter: str | None = None) -> Sheet:
    """With no `delimiter`, it is found from the rows."""
    if not text.isascii() and re.search(r"\d[\t;]|[\t;]-?\d", text[-1000:]):  # so no space parts the columns
        text = _THOUSANDS.sub("", text)
    text = _unwrapped(text[:_HEAD]) + text[_HEAD:] if '"' in text[:_HEAD] else text
    parts = [TextSheet(part, name, least_columns, delimiter) for part in sections(sort_lines(text))]
    return parts[0] if len(parts) == 1 else _Sections(parts)


def _unwrapped(head: str) -> str:
    """A spreadsheet quotes a heading that has a line break. Empty lines above it keep the lines' numbers."""
    marked = _WRAPPED.sub(lambda cell: cell[0].replace("\n", "\r"), head)
    return "\n".join("\n" * line.count("\r") + line.replace("\r", " ") for line in marked.split("\n"))


class TextSheet(Sheet):
    def __init__(self, lines: Lines, name: str, least_columns: int, delimiter: str | None) -> None:
        super().__init__(name, "text")
        lines, sizes = _without_vectors(lines)
        self._layout = layout = find_layout(lines.rows, name, least_columns, delimiter)
        self.width, self.blank, self._is_trace = layout.width, layout.blank, least_columns == 1
        self._above, self._parsed = lines.rows[: layout.start], dict[int, Array]()
        self._rows, self.lines = _rows_of_numbers(lines, layout, name)
        self.lines_above = max(0, layout.start - len(layout.headers) - layout.is_numbered)
        self.empty_rows = self._count_lost(lines.empty)
        if self._is_trace:
            self._set_aside_cut_row()
        if layout.doubt:
            self.warnings.append(
                f"{name}, line {lines.numbers[layout.start - layout.is_numbered]}: {layout.doubt}"
            )
        for line, remark in lines.comments.items():
            if remark.startswith("&") and self.lines[0] < line < self.lines[-1]:
                raise InputError(
                    f"{name}, line {line}: & starts a second data set. Keep one set in the file."
                )
        leading = [remark for line, remark in lines.comments.items() if line < self.lines[0]]
        self.format = f"text, separated by {_DELIMITERS[layout.delimiter]}"
        self.headers = list(layout.headers)
        if sizes:
            self._name_vectors([*leading, *self._above][-1:], sizes)
        else:
            comments.declare(self, leading, layout)
        for words in (line.lstrip("#%/ ").split() for line in [*leading, *self._above][-1:]):
            if len(words) == self.width + 1 and not self.headers and not any(map(cells.is_number, words)):
                self.loose_names = words
        if layout.headers or self.format.startswith("text"):
            self._take_units()

    def _take_units(self) -> None:
        """From a row below the names. It may leave cells empty, and is then not among the headers."""
        last = [cells.split(line, self._layout.delimiter) for line in self._above[-1:]]
        for row in (*last, *self.headers[:1]):
            names = [names for names in self.headers if names != row]
            is_whole = len(row) == self.width and not any(
                cells.is_number(cell) for cell in row if cell != "1"
            )
            if names and is_whole and is_row_of_units(row):
                self.units = {
                    k: known_unit(cell) or unit_in(cell) or cell.strip("()[] -1")
                    for k, cell in enumerate(row)
                }
                self.headers = [*names, row]
                return

    def _count_lost(self, empty: dict[int, str]) -> int:
        """Rows of empty cells. An empty line between blocks, or after every row, is no lost frame."""
        inside = [text for line, text in empty.items() if self.lines[0] < line < self.lines[-1]]
        count = sum(self.width == 1 or bool(text.strip()) for text in inside)
        return count if count < len(self._rows) - 1 else 0

    def _set_aside_cut_row(self) -> None:
        """The last row of a trace is cut short while its program is still writing."""
        last = cells.split(self._rows[-1], self._layout.delimiter)
        is_short = not self.blank.issuperset(range(len(last), self.width))
        if is_short and len(self._rows) > 2 and cells.is_number(last[0]):
            self.warnings.append(f"{self.place(-1)}: the last row is cut short, and is left out.")
            self._rows, self.lines = self._rows[:-1], self.lines[:-1]
            self.rows_cut = 1

    def _name_vectors(self, header: list[str], sizes: list[int]) -> None:
        self.format = "Colvars trace"
        names = names_in("".join(header).lstrip("# "), None, len(sizes), frozenset())
        if names:
            self.headers = [[]]
            for name, size in zip(names, sizes, strict=True):
                start = len(self.headers[0])
                self.groups[name] = list(range(start, start + size))
                self.headers[0] += [name] if size == 1 else [f"{name}.{k + 1}" for k in range(size)]
            self.headers = self.headers if len(self.headers[0]) == self.width else []

    def place(self, row: int) -> str:
        return f"{self.name}, line {self.lines[row]}"

    def _parse(self, chosen: Sequence[int]) -> Array:
        if not self._parsed.keys() >= set(chosen):
            wanted = sorted({*chosen, *(self._layout.numeric if self.width <= _PARSED_AT_ONCE else ())})
            values = cells.parse_quickly(self._rows, self._layout.delimiter, self.width, wanted)
            if values is None:
                wanted, values = list(chosen), self._parse_carefully(chosen, 0)
            self._parsed |= dict(zip(wanted, values.T, strict=True))
        return np.stack([self._parsed[k] for k in chosen], axis=1)

    def _parse_carefully(self, chosen: Sequence[int], start: int) -> Array:
        flat = []
        for number, line in enumerate(self._rows[start:], start):
            row = cells.split(line, self._layout.delimiter)
            if (
                self._is_trace
                and len(row) == 1 < self.width
                and line[-1].isspace()
                and cells.is_number(row[0])
            ):
                row = [""] * self.width  # between spaces, this is what empty cells look like
            beyond = [cell for cell in row[self.width :] if cell]
            is_remark = self._layout.has_spare_name and not any(map(cells.is_number, beyond[:1]))
            if (beyond and not is_remark) or not self.blank.issuperset(range(len(row), self.width)):
                raise InputError(
                    f"{self.place(number)}: {line.strip()!r:.60} has {len(row)} column(s), but the other "
                    f"rows have {self.width}. {_ADVICE}"
                )
            flat += [row[k] if k < len(row) else "" for k in chosen]

        def place(index: int) -> str:
            row, column = divmod(index, len(chosen))
            return f"{self.place(start + row)}, column {self.label(chosen[column])}"

        return cells.parse_carefully(flat, self._layout.delimiter, place).reshape(-1, len(chosen))

    def border(self) -> Border | None:
        if self.width < 3 or self.dim:
            return None
        delimiter = self._layout.delimiter
        for line, start in [*((line, 0) for line in self._above[-1:]), (self._rows[0], 1)]:
            row = cells.split(line, delimiter)
            row = [""] * (self.width - len(row)) + row
            corner, row = row[: len(row) - self.width], row[len(row) - self.width :]
            filled = [k for k in range(self.width) if k not in self.blank or cells.is_number(row[k])]
            top = [row[k] for k in filled[1:]]
            is_named = start and self._layout.headers
            if len(top) > 1 and all(map(cells.is_number, top)) and not is_named:
                corner_cell = "".join([*corner, row[filled[0]]])
                if start and cells.is_number(corner_cell):  # it may be an ordinary row: keep what is parsed
                    with contextlib.suppress(InputError):
                        whole = self._parse(filled)
                        return Border(corner_cell, whole[0, 1:], whole[1:])
                    return None
                values = cells.parse_quickly(self._rows[start:], delimiter, self.width, filled)
                body = self._parse_carefully(filled, start) if values is None else values
                return Border(corner_cell, cells.parse_carefully(top, delimiter, lambda _: self.name), body)
        return None


def _without_vectors(lines: Lines) -> tuple[Lines, list[int]]:
    """Colvars writes a vector as ( 1 , 2 , 3 ). Each part becomes a column; `sizes` go with the header."""
    last = lines.rows[-1] if lines.rows else ""
    plain = _VECTOR.sub(lambda vector: "".join(vector[0].split()), last).split()
    if not _VECTOR.search(last) or not all(map(cells.is_number, last.translate(_NO_BRACKETS).split())):
        return lines, []
    rows = "\n".join(lines.rows).translate(_NO_BRACKETS).split("\n")
    return dataclasses.replace(lines, rows=rows), [cell.count(",") + 1 for cell in plain]


def _rows_of_numbers(lines: Lines, layout: Layout, name: str) -> tuple[list[str], Array]:
    """A restart repeats the title, the settings and the header. Any other row of words is refused."""
    above, start = lines.rows[: layout.start], layout.start
    rows, numbers = lines.rows[start:], lines.numbers[start:]
    if not rows:
        raise InputError(f"{name} holds no rows of numbers.")
    repeats = {row.strip().lower() for row in above}
    keys = {layout.key_of(row) for row in above} - {None}
    dropped = []
    for line, row in lines.odd.items():
        key = layout.key_of(row) if line >= numbers[0] else None
        if line >= numbers[0] and (
            row.strip().lower() in repeats or (key in keys and _has_number(row, layout))
        ):
            dropped.append(line)
        elif key is not None:  # even where its word is in a column that is not read
            raise InputError(f"{name}, line {line}: {row.strip()!r:.60} is not a row of numbers. {_ADVICE}")
    is_kept = ~np.isin(numbers, dropped)
    for row in above:
        if row not in lines.odd.values() and row in rows:  # one that starts with a digit
            is_kept &= np.array([other != row for other in rows])
    if is_kept.all():
        return rows, numbers
    if not is_kept.any():
        raise InputError(f"{name} holds no rows of numbers.")
    return [row for row, kept in zip(rows, is_kept, strict=True) if kept], numbers[is_kept]


def _has_number(row: str, layout: Layout) -> bool:
    return any(map(cells.is_number, cells.split(row, layout.delimiter)))


class _Sections(Sheet):
    """A file whose later headers add or reorder columns. They are followed by name, from the first header."""

    def __init__(self, parts: list[TextSheet]) -> None:
        self.__dict__.update({key: value for key, value in vars(parts[0]).items() if key[0] != "_"})
        self._parts = parts
        self._lines = np.concatenate([part.lines for part in parts])
        self.empty_rows = sum(part.empty_rows for part in parts)
        self.rows_cut = sum(part.rows_cut for part in parts)
        self.warnings = [doubt for part in parts for doubt in part.warnings]

    def place(self, row: int) -> str:
        return f"{self.name}, line {self._lines[row]}"

    def _parse(self, chosen: Sequence[int]) -> Array:
        blocks, columns = [self._parts[0]._parse(chosen)], list(chosen)
        for before, part in zip(self._parts, self._parts[1:], strict=False):
            if self.headers and part.headers:
                columns = [self._column_in(part, k) for k in chosen]
            elif part.width != before.width:
                raise InputError(
                    f"{part.place(0)}: from here on the rows have {part.width} columns, and not "
                    f"{before.width}, and the headers do not name them all. Split the file."
                )
            blocks.append(part._parse(columns))
        return np.concatenate(blocks)

    def _column_in(self, part: TextSheet, column: int) -> int:
        def names(sheet: Sheet, k: int) -> list[str]:
            return [row[k].casefold() for row in sheet.headers[: min(len(self.headers), len(part.headers))]]

        found = [k for k in range(part.width) if names(part, k) == names(self, column)]
        if len(found) != 1 and part.headers[0] == self.headers[0]:
            found = [column]
        if len(found) != 1 or part.unit(found[0]) not in ("", self.unit(column)):
            raise InputError(
                f"{part.place(0)}: the header above this line differs from the first, and does not name "
                f"column {self.label(column)} once and in the same unit. Split the file."
            )
        return found[0]
