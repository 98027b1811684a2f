"""How a text table is laid out: its delimiter, its header, and where its numbers start."""

import re
from collections import Counter
from dataclasses import dataclass

from kantoropt.errors import InputError
from kantoropt.tables.cells import is_number, split

_DELIMITERS = (";", "\t", ",", "|")
_LINES_SAMPLED = 60
_LONGEST_PREAMBLE = 1000
_MOST_COLUMNS = 10_000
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
    headers: list[list[str]]  # rows of names, the nearest to the numbers first
    start: int  # how many lines come before the numbers


def find_layout(lines: list[str], name: str, least_columns: int) -> Layout:
    """`lines` hold neither comments nor empty rows."""
    spread = lines[:: max(1, len(lines) // _LINES_SAMPLED)]
    delimiter = _delimiter(spread, lines[:20], name, least_columns)
    sample = _typical([split(line, delimiter) for line in spread])
    if not sample:
        raise InputError(f"{name} holds no rows of numbers.")
    width = len(sample[0])
    if width > _MOST_COLUMNS:
        raise InputError(f"{name} has {width} columns; the limit is {_MOST_COLUMNS}. Give each point a row.")
    blank = frozenset(k for k in range(width) if all(_is_remark(row[k]) for row in sample))
    numeric = [k for k in range(width) if 2 * sum(is_number(row[k]) for row in sample) >= len(sample)]

    preamble = []
    for line in lines[:_LONGEST_PREAMBLE]:
        row = split(line, delimiter)
        if len(row) == width and all(is_number(row[k]) for k in numeric):
            break
        preamble.append(row)
    named = [names_in(line, delimiter, width, blank) for line in lines[: len(preamble)]]
    if preamble and preamble[0] == ["", *map(str, range(width - 1))]:  # pandas, for columns with no names
        return Layout(delimiter, width, blank, [[""] * width], 1)
    start = max((row + 1 for row, names in enumerate(named) if names), default=0)
    if 0 < start < len(preamble) and set("".join(preamble[start])) == {"-"}:  # a rule under the header
        start += 1
    while start < len(preamble) and not _is_data(preamble[start], width):
        start += 1
    return Layout(delimiter, width, blank, [names for names in reversed(named[:start]) if names], start)


def _is_remark(cell: str) -> bool:
    return not cell or (cell[0].isalpha() and not is_number(cell) and not _NO_NAME.fullmatch(cell))


def _typical(rows: list[list[str]]) -> list[list[str]]:
    """The rows with numbers that have the commonest width."""
    numeric = [row for row in rows if any(map(is_number, row))]
    widths = Counter(len(row) for row in reversed(numeric)).most_common(1)
    return [row for row in numeric if len(row) == widths[0][0]]


def _is_data(row: list[str], width: int) -> bool:
    """A damaged first row must be refused, and not be passed over as a title."""
    filled = [cell for cell in row if cell]
    numbers = [cell for cell in filled if is_number(cell) or _NO_NAME.fullmatch(cell)]
    has_stray_word = len(filled) == width + 1 == len(numbers) + 1 and not all(map(str.isdigit, numbers))
    return numbers == filled or has_stray_word or (len(row) == width and bool(numbers))


def names_in(line: str, delimiter: str | None, width: int, blank: frozenset[int]) -> list[str] | None:
    """The names of the columns, if this line can be their header."""
    readings = [split(line, delimiter)]
    if delimiter in (None, "\t"):
        readings.append(re.split(r"\s{2,}|\t", line.strip()))  # names with a space in them
        readings.append(re.split(r"\s+(?![(\[])", line.strip()))  # names followed by a unit
    if line.startswith('"') and line.count('"') == 2 * (width - 1):
        readings.append(["", *readings[0]])  # R leaves out the heading of its row names
    for names in readings:
        names = (names + [""] * width)[:width] if not any(names[width:]) else []
        needed = [cell for k, cell in enumerate(names) if k not in blank and (k or cell)]
        is_header = all(cell and not is_number(cell) for cell in needed)
        if is_header and not all(_NO_NAME.fullmatch(cell) for cell in needed):
            return names
    return None


def _delimiter(lines: list[str], head: list[str], name: str, least_columns: int) -> str | None:
    """The one that leaves the most digits inside numbers."""

    def digits(delimiter: str | None) -> int:
        rows = [split(line, delimiter) for line in lines if line not in titles]
        return sum(sum(map(str.isdigit, cell)) for row in rows for cell in row if is_number(cell))

    titles = [line for line in lines[:-1] if line in head and re.match(r"\W*[^\W\d]", line)][:3]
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
