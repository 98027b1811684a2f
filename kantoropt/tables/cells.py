"""Rows of text to numbers. NumPy's parser takes the common forms; the rest go cell by cell."""

import csv
import re
from collections.abc import Callable, Sequence

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array

_GROUPED = r"[1-9]\d{0,2}(?:(?:,\d{3})+\.|(?:\.\d{3})+,)\d+"
_NUMBER = re.compile(
    rf"[-+\N{{MINUS SIGN}}]?(?:(?:{_GROUPED}|\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[eEdD][-+\N{{MINUS SIGN}}]?\d+)?"
    r"|\d*\.\d+[-+]\d{3}|inf(?:inity)?|nan|\N{INFINITY})",
    re.IGNORECASE | re.ASCII,
)
# How programs write "no value". R writes NA, a spreadsheet #N/A, and C on Windows -nan(ind) or 1.#QNAN.
_MISSING = re.compile(r"|[-+]?nan(?:\(\w*\))?|#?n/a|<?na>?|null|none|[-+]?1\.#(?:qnan|ind)0*", re.IGNORECASE)
_BARE_EXPONENT = re.compile(r"(?<=\d)([-+]\d{3})$")  # Fortran drops the letter to fit three digits
_NO_THOUSANDS = re.compile(r"(?<!\d)0?,\d|\d{4},\d|,(?!\d{3}(?![\deEdD]))\d")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def split(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line. No delimiter means runs of white space."""
    if '"' not in line:
        return line.split() if delimiter is None else [cell.strip() for cell in line.split(delimiter)]
    source = " ".join(line.split()) if delimiter is None else line
    try:
        cells = next(csv.reader([source], delimiter=delimiter or " ", skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def parse_quickly(rows: list[str], delimiter: str | None, width: int, chosen: Sequence[int]) -> Array | None:
    """The chosen columns, or None if the rows need a closer look."""
    fields = [(f"c{k}", "f8" if k in chosen else "U1") for k in range(width)]
    for repair in (False, True) if rows else ():
        source = _repaired(rows, delimiter) if repair else rows
        try:
            table = np.loadtxt(source, fields, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
        except ValueError:
            continue
        if len(table) == len(rows):  # an open quote would swallow lines
            return np.stack([table[f"c{k}"] for k in chosen], axis=1)
    return None


def _repaired(rows: list[str], delimiter: str | None) -> list[str]:
    text = _plain_letters("\n".join(rows))
    if delimiter != "," and "." not in text and (delimiter == ";" or _NO_THOUSANDS.search(text, 0, 10**5)):
        text = text.replace(",", ".")
    if delimiter:  # empty cells
        text = f"\n{text}\n"
        for left, right in ((delimiter, delimiter),) * 2 + ((delimiter, "\n"), ("\n", delimiter)):
            text = text.replace(left + right, f"{left}nan{right}")
        text = text[1:-1]
    return text.split("\n")


def _plain_letters(text: str) -> str:
    for odd, plain in (("D", "e"), ("d", "e"), ("\N{MINUS SIGN}", "-"), ("\N{INFINITY}", "inf")):
        text = text.replace(odd, plain)
    return text


def parse_carefully(cells: list[str], delimiter: str | None, place: Callable[[int], str]) -> Array:
    """The numbers in a flat list of cells. `place` says where a cell is in the file."""
    first_with: dict[str, int] = {}
    surely_decimal = delimiter == ";"
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        if not is_number(cell):
            if is_missing(cell):
                values[index] = np.nan
                continue
            raise InputError(
                f"{place(index)}: {cell!r:.40} is not a number. Correct the line, or start it with # to "
                "leave it out."
            )
        comma, point = cell.rfind(","), cell.rfind(".")
        if comma != point:
            first_with.setdefault("," if comma > point else ".", index)
        if comma > point:
            surely_decimal = surely_decimal or point >= 0 or _NO_THOUSANDS.search(cell) is not None
        plain = cell.replace(".", "").replace(",", ".") if comma > point else cell.replace(",", "")
        try:
            values[index] = float(plain)
        except ValueError:
            values[index] = float(_BARE_EXPONENT.sub(r"e\1", _plain_letters(plain)))
    if len(first_with) == 2:
        early, late = sorted(first_with.values())
        raise InputError(
            f"{place(late)}: {cells[late]!r:.40} and the earlier {cells[early]!r:.40} have different decimal "
            "marks. Use one mark throughout, and no thousands separators."
        )
    if "," in first_with and not surely_decimal:
        index = first_with[","]
        raise InputError(
            f"{place(index)}: the comma in {cells[index]!r} may mark decimals or thousands. Save it with "
            "decimal points and no thousands separators, or with semicolons between the columns."
        )
    return values
