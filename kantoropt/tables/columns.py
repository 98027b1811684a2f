"""Which columns to read: those the user names, or those that the file leaves no doubt about."""

import re
from typing import Any, NoReturn

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array
from kantoropt.tables.sheet import Sheet

_UNIT = re.compile(r"\s*(?:[(\[].*|/.*)")
_KINDS = {
    "extra": r"der_.*|\+/?-|±|std|sd|sem|sigma|d[fgauv]|"
    r"(.*[ _.])?(err|errors?|uncertainty|stdd?ev|stderr)([ _].*)?",
    "energy": r"(.*\.)?free|.*energy.*|pmf|fes|projection|potential|[afguvw]|(delta ?|δ)[afg]",
    "density": r"prob.*|.*density.*|pdf|p|rho|hist.*|counts?",
    "time": r"t|t[ _].*|time.*|.*[ _]time|frames?|steps?|index|date.*|seconds?|ms|sample",
}


def _bare(name: str) -> str:
    """A name without its unit or its letter case."""
    return (name if name.startswith("+") else _UNIT.sub("", name)).strip().casefold()


def kind_of(sheet: Sheet, column: int) -> str | None:
    for names in sheet.headers:
        for kind, pattern in _KINDS.items():
            if re.fullmatch(pattern, _bare(names[column])):
                return kind
    return None


def refuse(sheet: Sheet, cause: str) -> NoReturn:
    listed = ", ".join(sheet.label(k) for k in range(min(sheet.width, 30)))
    more = ", ..." if sheet.width > 30 else ""
    unnamed = "" if sheet.headers else " (no header)"
    raise InputError(
        f"{sheet.name}: {cause}. The columns found are {listed}{more}{unnamed}. "
        "Choose with columns = [...], by name or by position from 1."
    )


def named_columns(sheet: Sheet, columns: Any) -> list[int]:
    listed = list(columns) if isinstance(columns, list | tuple | range) else [columns]
    chosen = [_find(sheet, column) for column in listed]
    if not chosen or len(set(chosen)) < len(chosen):
        refuse(sheet, f"columns must list different columns, not {columns!r:.60}")
    if 0 in chosen and _has_row_counter(sheet):
        refuse(sheet, "column 1 has no name and only counts the rows")
    return chosen


def _find(sheet: Sheet, column: Any) -> int:
    if isinstance(column, str) and column.strip():
        for reading in (str.strip, lambda name: " ".join(name.casefold().split())):
            for names in sheet.headers:
                found = [k for k, name in enumerate(names) if reading(name) == reading(column)]
                if len(found) > 1:
                    refuse(sheet, f"{len(found)} columns are called {column!r:.60}")
                if found:
                    return found[0]
        wanted = column.strip().casefold()
        found = [k for k in range(sheet.width) if any(_bare(names[k]) == wanted for names in sheet.headers)]
        if len(found) == 1:
            return found[0]
    elif isinstance(column, int | np.integer) and not isinstance(column, bool) and 1 <= column <= sheet.width:
        return int(column) - 1
    refuse(sheet, f"there is no column {column!r:.60}")


def _is_unnamed_first(sheet: Sheet) -> bool:
    if sheet.width < 2 or not sheet.headers or 0 in sheet.blank:
        return False
    return sheet.headers[0][0] in ("", "Unnamed: 0")


def _has_row_counter(sheet: Sheet) -> bool:
    if not _is_unnamed_first(sheet):
        return False
    try:
        first = sheet.numbers([0])[:, 0]
    except InputError:
        return True
    return bool((first == np.round(first)).all() and first.min() >= 0)


def _is_evenly_spaced(sheet: Sheet, column: int) -> bool:
    try:
        gaps = np.diff(np.unique(sheet.numbers([column])))
    except InputError:
        return False
    return bool(len(gaps) and gaps.max() < 1.2 * gaps.min())


def _is_called(sheet: Sheet, column: int, *words: str) -> bool:
    return any(_bare(names[column]) in words for names in sheet.headers)


def _usable(sheet: Sheet, skip_first: bool) -> list[int]:
    """All columns but those of remarks."""
    return [k for k in range(skip_first, sheet.width) if k not in sheet.blank or _is_called(sheet, k, *"xyz")]


def table_columns(sheet: Sheet, as_density: bool) -> list[int]:
    """The coordinates and then the value, where the header or the width settles them."""
    usable = _usable(sheet, _has_row_counter(sheet))
    if sheet.dim and len(usable) == sheet.dim + 1:
        return usable
    kinds = {k: kind_of(sheet, k) for k in usable}
    has_x = any(_is_called(sheet, k, "x") for k in usable)
    for k in usable[:1]:  # a coordinate may be called u or rho, and a title may pass for a header
        if kinds[k] not in (None, "time") and not has_x and _is_evenly_spaced(sheet, k):
            kinds[k] = None
    usable = [k for k in usable if kinds[k] != "extra"]
    energies, densities = ([k for k in usable if kinds[k] == kind] for kind in ("energy", "density"))
    if as_density and not densities and not all(_is_called(sheet, k, "f", "g", "w") for k in energies):
        refuse(sheet, "its header names an energy and no density, so it may be meant as a potential")
    values = (densities or energies) if as_density else (energies or densities)
    if len(values) > 1:
        refuse(sheet, "more than one column can be the value")
    if values:
        others = [k for k in usable if k not in energies + densities]
        usable = ([k for k in others if k < values[0]] or others) + values
    if len(usable) < 2:
        refuse(sheet, "a table needs a column of coordinates and a column of values")
    is_reversed = usable[0] > usable[-1] and not has_x and not _is_evenly_spaced(sheet, usable[0])
    if is_reversed or (not values and (len(usable) > 3 or _is_called(sheet, usable[-1], "x"))):
        refuse(sheet, "it does not say which column is the value")
    if any(kinds[k] == "time" for k in usable):
        refuse(sheet, "one column is a time, so this may be a trace to give as samples")
    return _in_axis_order(sheet, usable[:-1]) + usable[-1:]


def _in_axis_order(sheet: Sheet, chosen: list[int]) -> list[int]:
    """Columns that are called x, y and z go in that order."""
    for names in sheet.headers:
        if sorted(_bare(names[k]) for k in chosen) == ["x", "y", "z"][: len(chosen)]:
            return sorted(chosen, key=lambda k: _bare(names[k]))
    return chosen


def sample_columns(sheet: Sheet, is_file: bool) -> list[int]:
    """One column for each axis. In a file, a column that may be a time is never taken for a position."""
    if not is_file and not sheet.headers:
        return list(range(sheet.width))
    usable = _usable(sheet, _is_unnamed_first(sheet))
    others = [k for k in usable if kind_of(sheet, k) != "time"]
    if not others:
        refuse(sheet, "it holds times and no positions")
    if len(usable) == 1:
        return usable
    if len(others) > 3:
        refuse(sheet, "it does not say which columns are positions")
    is_named = any(any(names) for names in sheet.headers)
    are_axes = any({_bare(names[k]) for k in others} == set("xyz"[: len(others)]) for names in sheet.headers)
    if are_axes:
        return _in_axis_order(sheet, others)
    if len(others) > 1 and is_named and (is_file or others != usable):
        refuse(sheet, "it does not say which columns are positions")
    for k in usable:
        if k in others and _is_clock(sheet.numbers([k])[:, 0]):
            refuse(sheet, f"column {sheet.label(k)} runs one way, so it may be a time and not a position")
        if k not in others and not _keeps_time(sheet, k):
            refuse(sheet, f"column {sheet.label(k)} is named like a time, but does not run like one")
    return others


def _keeps_time(sheet: Sheet, column: int) -> bool:
    try:
        return _is_clock(sheet.numbers([column])[:, 0])
    except InputError:  # dates
        return True


def _is_clock(column: Array) -> bool:
    """Whether it mostly runs one way. Restarts and several tracks make a clock jump back now and then."""
    steps = np.diff(column)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(min(rises, falls) <= 0.26 * max(rises, falls))
