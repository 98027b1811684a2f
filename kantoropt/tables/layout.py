"""How a text table is laid out: its delimiter, its header, and where its numbers start."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kantoropt.errors import InputError
from kantoropt.tables.cells import is_missing, is_number, parse_carefully, split
from kantoropt.tables.sheet import MOST_COLUMNS

_DELIMITERS = (";", "\t", ",", "|")
_LINES_SAMPLED = 60
_LONGEST_PREAMBLE = 1000
_KEY = re.compile(r"[^\W\d](?![.,]?\d*[.,]\d)")  # O.5 and l2.5 are damaged numbers
_REMARKS = re.compile(r"(comment|note|remark|label|flag|event|marker)s?", re.IGNORECASE)
_DATED = re.compile(  # a setting such as Date,2024-03-05, whose value is no number and yet no name
    r"((date|time|start\w*|created)[^\d]{1,20})?(\d+([-/:.]\d+){2}[-+\d:.,TZ ]*)([AP]M)?", re.IGNORECASE
)
_NO_NAME = re.compile(  # what may stand where a number is damaged or missing
    r"[-+]?[.,]?\d[\d.,]*+\S?[\d.,]*|\S+ -?\d*[.,]\d+|-+|\?|n/?a|null|none|#\S+[!?]|#n/a"
    r"|[(<>~]-?\d[\d.,]*\)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    delimiter: str | None
    width: int
    blank: frozenset[int]  # columns with no numbers in them: remarks, or what a trailing delimiter makes
    numeric: tuple[int, ...]
    first: int | None  # the first column that is filled, unless it holds words
    headers: Sequence[list[str]] = ()  # rows of names, the nearest to the numbers first
    start: int = 0  # how many lines come before the numbers
    has_spare_name: bool = False  # the header names a last column that most rows leave out
    is_numbered: bool = False  # the header is 0, 1, ..., which pandas gives to columns with no names
    doubt: str = ""  # about the first line

    def key_of(self, line: str) -> str | None:
        """The word that starts a line such as `Rate,1000` or `Mean,3.2`, where other rows have none."""
        row = split(line, self.delimiter)
        if self.first is None or self.first >= len(row):
            return None
        return (
            row[self.first].casefold()
            if _KEY.match(row[self.first]) and _is_remark(row[self.first])
            else None
        )


def find_layout(lines: list[str], name: str, least_columns: int, delimiter: str | None = None) -> Layout:
    """`lines` hold neither comments nor empty rows."""
    spread = lines[:: max(1, len(lines) // _LINES_SAMPLED)]
    delimiter = delimiter or _delimiter(spread, lines[:20], name, least_columns)
    sample = _typical([split(line, delimiter) for line in spread])
    if not sample:
        raise InputError(f"{name} holds no rows of numbers.")
    width = len(sample[0])
    if width > MOST_COLUMNS:
        raise InputError(f"{name} has {width} columns; the limit is {MOST_COLUMNS}. Give each point a row.")
    blank = frozenset(k for k in range(width) if all(_is_remark(row[k]) for row in sample))
    numeric = [k for k in range(width) if 2 * sum(is_number(row[k]) for row in sample) >= len(sample)]
    body = list(zip(*sample[len(sample) // 2 :], strict=True))
    first = next(k for k in range(width) if any(body[k]))
    has_words = 2 * sum(map(_is_remark, filter(None, body[first]))) > sum(map(bool, body[first]))
    layout = Layout(delimiter, width, blank, tuple(numeric), None if has_words else first)
    return _with_preamble(layout, lines, least_columns == 1)


def _with_preamble(layout: Layout, lines: list[str], is_trace: bool) -> Layout:
    delimiter, width = layout.delimiter, layout.width
    preamble = [split(line, delimiter) for line in lines[: _first_numbers(layout, lines)]]
    if preamble and preamble[0] == ["", *map(str, range(width - 1))]:  # pandas, with its index
        return replace(layout, headers=[[""] * width], start=1)
    named = [names_in(line, delimiter, width, layout.blank) for line in lines[: len(preamble)]]
    start = max((row + 1 for row, names in enumerate(named) if names), default=0)
    has_spare_name = start > 0 and len(list(filter(None, split(lines[start - 1], delimiter)))) > width
    if 0 < start < len(preamble) and set("".join(preamble[start])) == {"-"}:  # a rule under the header
        start += 1
    while start < len(preamble) and not _is_data(preamble[start], layout.key_of(lines[start]), layout):
        start += 1
    headers = [names for names in reversed(named[:start]) if names]
    layout = replace(layout, headers=headers, start=start, has_spare_name=has_spare_name)
    if start < len(preamble) and any(
        cell and _is_remark(cell) for k, cell in enumerate(preamble[start]) if k in layout.numeric
    ):
        return replace(layout, doubt="it has a word among its numbers. Start it with # if it is a setting.")
    is_counted = start < len(lines) and split(lines[start], delimiter) == list(map(str, range(width)))
    if headers or start >= len(lines):
        return layout
    below = lines[start + 1 : start + 200]
    if is_counted:
        return _with_numbered_header(layout, below)
    if is_trace and _stands_apart(split(lines[start], delimiter), [split(line, delimiter) for line in below]):
        doubt = "it is read as a sample, but alone holds whole numbers. Start it with # if it is no sample."
        return replace(layout, doubt=doubt)
    return layout


def _stands_apart(first: list[str], below: list[list[str]]) -> bool:
    """Whole numbers above measured ones may be settings, or the numbers of the columns."""
    is_measured = len(below) > 20 and not any(cell.lstrip("-").isdigit() for row in below for cell in row)
    return is_measured and all(map(str.isdigit, first)) and any(cell.strip("0") for cell in first)


def _first_numbers(layout: Layout, lines: list[str]) -> int:
    """The first whole row of numbers, unless it holds the values of settings and a new header follows."""

    def is_whole(line: str) -> bool:
        row = split(line, layout.delimiter)
        is_filled = len(row) == layout.width and all(is_number(row[k]) for k in layout.numeric)
        return is_filled and layout.key_of(line) is None

    whole = (k for k, line in enumerate(lines[:_LONGEST_PREAMBLE]) if is_whole(line))
    first, second, third = (next(whole, min(len(lines), _LONGEST_PREAMBLE)) for _ in range(3))
    between = [line for line in lines[first + 1 : second] if line not in lines[:first]]
    is_renamed = any(names_in(line, layout.delimiter, layout.width, layout.blank) for line in between)
    return second if first and is_renamed and third == second + 1 < len(lines) else first


def _with_numbered_header(layout: Layout, below: list[str]) -> Layout:
    """The first row is 0, 1, ... It is data if it goes on as the rows below do, and else a header."""
    rows = [split(line, layout.delimiter) for line in below]
    rows = [row for row in rows if len(row) == layout.width and all(map(is_number, row))]
    try:
        values = parse_carefully([cell for row in rows for cell in row], layout.delimiter, str)
    except InputError:
        return layout
    columns = np.vstack([np.arange(layout.width), values.reshape(-1, layout.width)])
    steps = np.diff(columns[np.isfinite(columns).all(axis=1)], axis=0)
    if len(steps) < 3:
        return layout
    fits = (np.abs(steps[0]) <= 3 * np.abs(steps[1:]).max(axis=0)).all()
    runs_on = (steps[:, 0] >= 0).all() and (steps[0, 0] > 0 or steps[:, 0].min() == steps[1, 0] == 0)
    has_decimals = any(
        not any(cell.lstrip("-").isdigit() for cell in column) for column in zip(*rows, strict=True)
    )
    if fits and (runs_on or not has_decimals):
        doubt = "it is read as numbers. Remove it if it is the header that pandas gives to unnamed columns."
        return replace(layout, doubt=doubt) if has_decimals and layout.delimiter else layout
    doubt = (
        "it is taken for the header that pandas gives to unnamed columns. If it is data, write its 0 as 0.0."
    )
    return replace(layout, start=layout.start + 1, is_numbered=True, doubt=doubt)


def _is_remark(cell: str) -> bool:
    is_word = cell[:1].isalpha() and not (is_number(cell) or is_missing(cell) or _NO_NAME.fullmatch(cell))
    return is_word or not cell


def _typical(rows: list[list[str]]) -> list[list[str]]:
    """The rows with numbers that have the commonest width."""
    numeric = [row for row in rows if any(map(is_number, row))]
    widths = Counter(len(row) for row in reversed(numeric)).most_common(1)
    return [row for row in numeric if len(row) == widths[0][0]]


def _is_data(row: list[str], key: str | None, layout: Layout) -> bool:
    """A damaged first row must be refused, and not be passed over as a title."""
    width, filled = layout.width, [cell for cell in row if cell]
    numbers = [cell for cell in filled if is_number(cell) or is_missing(cell) or _NO_NAME.fullmatch(cell)]
    if key is not None and (width > 1 or key.endswith((":", "="))):  # a setting
        return False
    measured = [cell for k, cell in enumerate(row[:width]) if k not in layout.blank]
    if 1 < width < len(row) and measured and all(is_number(cell) or is_missing(cell) for cell in measured):
        return True  # with a remark after it
    has_stray_word = len(filled) == width + 1 == len(numbers) + 1 and not all(map(str.isdigit, numbers))
    return numbers == filled or has_stray_word or (len(row) == width and bool(numbers))


def names_in(line: str, delimiter: str | None, width: int, blank: frozenset[int]) -> list[str] | None:
    """The names of the columns, if this line can be their header."""
    if _DATED.fullmatch(line.strip()):
        return None
    readings = [split(line, delimiter)]
    if delimiter in (None, "\t"):
        readings.append(re.split(r"\s{2,}|\t", line.strip()))  # names with a space in them
        readings.append(re.split(r"\s+(?![(\[])", line.strip()))  # names followed by a unit
    if line.startswith('"') and line.count('"') == 2 * (width - 1):
        readings.append(["", *readings[0]])  # R leaves out the heading of its row names
    # A header may name a last column that no row fills. Between spaces, that could be any title.
    cut = split(line, delimiter or "\t")
    if width > 1 and len(cut) == width + 1 and all(cut):
        readings.append(cut[:width])
    if all(_REMARKS.fullmatch(cell) for cell in readings[0][width:]):
        readings.append(readings[0][:width])
    for names in readings:
        names = (names + [""] * width)[:width] if not any(names[width:]) else []
        needed = [cell for k, cell in enumerate(names) if k not in blank and (k or cell)]
        is_header = all(cell and not is_number(cell) for cell in needed)
        if is_header and not all(is_missing(cell) or _NO_NAME.fullmatch(cell) for cell in needed):
            return names
    return None


def _delimiter(lines: list[str], head: list[str], name: str, least_columns: int) -> str | None:
    """The one that leaves the most digits inside numbers."""

    def digits(delimiter: str | None) -> int:
        rows = [split(line, delimiter) for line in lines if line not in titles]
        return sum(sum(map(str.isdigit, cell)) for row in rows for cell in row if is_number(cell))

    titles = [line for line in lines[:-1] if line in head and re.match(r"\W*[^\W\d]", line)][:3]
    if lines and all(re.search(r"\d\s*;\s*\S", line) for line in lines if line not in titles):
        return ";"  # even if spaces part the thousands
    present = [mark for mark in _DELIMITERS if any(mark in line for line in lines if line not in titles)]
    scores = {mark: digits(mark) for mark in (*present, None)}
    best = max(scores, key=scores.__getitem__)
    if best == "\t" and scores[None] == scores[best] and _tabs_only_align(lines, head):
        return None
    if best == "," and scores[None] == scores[best]:
        return _lone_comma(lines, head, name, least_columns)
    return best


def _tabs_only_align(lines: list[str], head: list[str]) -> bool:
    rows = [row for row in (split(line, "\t") for line in lines) if any(map(is_number, row))]
    if len({len(row) for row in rows}) != 1:
        return True
    is_named = any(len(row) == len(rows[0]) and all(row[1:]) for row in (split(line, "\t") for line in head))
    return not is_named and any(not any(column) for column in zip(*rows, strict=True))


def _lone_comma(lines: list[str], head: list[str], name: str, least_columns: int) -> str | None:
    """Whether rows such as 12,5 are two whole numbers or one with a decimal comma."""
    numbers = [line.strip() for line in lines if is_number(line.strip())]
    if not any("," in line for line in numbers):
        return ","
    if least_columns > 1:
        return ","
    if any(re.search(r"^[^,]*$|,0\d|^-0,|,\d+[eE]", line) for line in numbers):
        return None
    titles = [split(line, ",") for line in head if not is_number(line.strip())]
    if titles:
        return "," if len(titles[-1]) == 2 else None
    raise InputError(
        f"{name}: rows such as {numbers[0]!r:.40} may be two columns, or one with a decimal comma. "
        "Add a header line that names each column."
    )
