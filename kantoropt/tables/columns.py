"""Which columns to read: those the user names, or those that the file leaves no doubt about."""

import re
from typing import Any, NamedTuple, NoReturn

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array
from kantoropt.tables.names import ENERGIES, bare, kind_in
from kantoropt.tables.sheet import Sheet


class Choice(NamedTuple):
    columns: list[int]
    why: str


def kind_of(sheet: Sheet, column: int) -> str | None:
    """One of error, derivative, energy, density and time, if the header says."""
    for names in sheet.headers:
        axes = "|".join(map(re.escape, names[: sheet.dim or column]))
        if sheet.format.startswith("PLUMED") and re.fullmatch(rf"d.+_({axes})", names[column]):
            return "derivative"
        if kind := kind_in(names[column]):
            return kind
    is_last = all(k in sheet.blank or _is_error(sheet, k) for k in range(column + 1, sheet.width))
    return (
        "energy" if sheet.unit(column) in ENERGIES or (_is_called(sheet, column, "e") and is_last) else None
    )


def _is_error(sheet: Sheet, column: int) -> bool:
    return any(kind_in(names[column]) == "error" for names in sheet.headers)


def error_column(sheet: Sheet, chosen: list[int]) -> int | None:
    """The errors of the value: those named after it, those that follow it, or those that follow nothing."""
    value = chosen[-1]
    errors = [k for k in range(sheet.width) if k not in chosen and _is_error(sheet, k)]
    if not errors:
        return None
    names = [bare(name) for name in sheet.headers[0]]
    owners = {k: re.sub(r"err(ors?)?|uncertainty|std(d?ev|err)?|[ _.]", "", names[k]) for k in errors}
    plain = [re.sub(r"[ _.]", "", name) for name in names]
    own = [k for k in errors if owners[k] == plain[value]]
    is_unclaimed = value + 1 in errors and owners[value + 1] not in (plain[k] for k in range(value))
    is_only = errors == [0] and not owners[0] and sheet.width == len(chosen) + 1
    return own[0] if own else value + 1 if is_unclaimed else 0 if is_only else None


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
    chosen = [k for column in listed for k in _group(sheet, column) or [_find(sheet, column)]]
    if not chosen or len(set(chosen)) < len(chosen):
        refuse(sheet, f"columns must list different columns, not {columns!r:.60}")
    if 0 in chosen and _has_row_counter(sheet):
        refuse(sheet, "column 1 has no name and only counts the rows")
    return chosen


def _group(sheet: Sheet, column: Any) -> list[int]:
    return sheet.groups.get(column.strip(), []) if isinstance(column, str) else []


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
        found = [k for k in range(sheet.width) if any(bare(names[k]) == wanted for names in sheet.headers)]
        if len(found) == 1:
            return found[0]
        if column.strip() in sheet.loose_names[:-1]:
            position = sheet.loose_names.index(column.strip())
            sheet.warnings.append(
                f"{sheet.name}: its header has one name more than the rows have columns. The last is taken "
                f"to be spare, so {column!r:.60} is column {position + 1}."
            )
            return position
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
        first = sheet.present(0)
    except InputError:
        return True
    return bool((first == np.round(first)).all() and (first >= 0).all())


def _is_evenly_spaced(sheet: Sheet, column: int) -> bool:
    try:
        gaps = np.diff(np.unique(sheet.present(column)))
    except InputError:
        return False
    return bool(len(gaps) and gaps.max() < 1.2 * gaps.min())


def _is_called(sheet: Sheet, column: int, *words: str) -> bool:
    return any(bare(names[column]) in words for names in sheet.headers)


def _usable(sheet: Sheet, skip_first: bool) -> list[int]:
    """All columns but those of remarks."""
    return [k for k in range(skip_first, sheet.width) if k not in sheet.blank or _is_called(sheet, k, *"xyz")]


def table_columns(sheet: Sheet, as_density: bool) -> Choice:
    """The coordinates and then the value, where the header or the width settles them."""
    usable = _usable(sheet, _has_row_counter(sheet))
    declared = usable[: sheet.dim or 0]
    kinds = {k: None if k in declared else kind_of(sheet, k) for k in usable}
    has_x = any(_is_called(sheet, k, "x") for k in usable)
    for k in usable[:1]:  # a coordinate may be called u or rho, and a title may pass for a header
        if kinds[k] not in (None, "time") and not has_x and _is_evenly_spaced(sheet, k):
            kinds[k] = None
    if not declared or len(usable) > len(declared) + 1:
        usable = [k for k in usable if kinds[k] not in ("error", "derivative")]
    energies, densities = ([k for k in usable if kinds[k] == kind] for kind in ("energy", "density"))
    may_be_density = all(
        _is_called(sheet, k, "f", "g", "w") and sheet.unit(k) not in ENERGIES for k in energies
    )
    if as_density and not densities and not may_be_density:
        refuse(sheet, "its header names an energy and no density, so it may be meant as a potential")
    values = (densities or energies) if as_density else (energies or densities)
    if len(values) > 1:
        refuse(sheet, "more than one column can be the value")
    if declared:
        if len(values or usable[len(declared) :]) != 1:
            refuse(sheet, "it does not say which column is the value")
        return Choice(declared + (values or usable[-1:]), "the header declares the coordinates")
    if values:
        others = [k for k in usable if k not in energies + densities]
        usable = ([k for k in others if k < values[0]] or others) + values
    if len(usable) < 2:
        refuse(sheet, "a table needs a column of coordinates and a column of values")
    is_reversed = usable[0] > usable[-1] and not has_x and not _is_evenly_spaced(sheet, usable[0])
    if is_reversed or (not values and (len(usable) > 3 or _is_called(sheet, usable[-1], "x"))):
        as_matrix = ", nor do its first row and column hold a matrix's coordinates in order"
        refuse(
            sheet,
            "it does not say which column is the value" + as_matrix * (sheet.width > 3 and not sheet.headers),
        )
    if any(kinds[k] == "time" for k in usable):
        refuse(sheet, "one column is a time, so this may be a trace to give as samples")
    like = "an energy" if values == energies else "a density"
    why = f"the value is named like {like}" if values else "the value is the last column of numbers"
    return Choice(_in_axis_order(sheet, usable[:-1]) + usable[-1:], why)


def _in_axis_order(sheet: Sheet, chosen: list[int]) -> list[int]:
    """Columns that are called x, y and z go in that order."""
    for names in sheet.headers:
        if sorted(bare(names[k]) for k in chosen) == ["x", "y", "z"][: len(chosen)]:
            return sorted(chosen, key=lambda k: bare(names[k]))
    return chosen


def sample_columns(sheet: Sheet, is_file: bool) -> Choice:
    """One column for each axis. In a file, a column that may be a time is never taken for a position."""
    if not is_file and not sheet.headers:
        return Choice(list(range(sheet.width)), "each column is an axis")
    if sheet.dim:
        refuse(sheet, "its header declares a grid, which is a table and not samples")
    usable = _usable(sheet, _is_unnamed_first(sheet))
    others = [k for k in usable if kind_of(sheet, k) != "time"]
    if not others:
        refuse(sheet, "it holds times and no positions")
    if len(usable) == 1:
        return Choice(usable, "it is the only column of numbers")
    for names in sheet.headers:
        axes = sorted((k for k in others if bare(names[k]) in ("x", "y", "z")), key=lambda k: bare(names[k]))
        if axes and [bare(names[k]) for k in axes] == ["x", "y", "z"][: len(axes)]:
            if others == usable and len(others) > 1 and _runs_one_way(sheet.present(axes[0])):
                refuse(
                    sheet, f"column {sheet.label(axes[0])} runs one way, so it may be a time or a coordinate"
                )
            values = [k for k in others if k not in axes and kind_of(sheet, k) in ("energy", "density")]
            if others == usable and values and _lie_on_grid(sheet, axes):
                refuse(
                    sheet, f"its rows give column {sheet.label(values[0])} on a grid, so it may be a table"
                )
            return Choice(axes, "named like the axes")
    is_named = any(any(names) for names in sheet.headers)
    if len(others) > 3 or (len(others) > 1 and is_named and (is_file or others != usable)):
        refuse(sheet, "it does not say which columns are positions")
    for k in usable:
        if k in others and _is_clock(sheet.present(k)):
            refuse(sheet, f"column {sheet.label(k)} runs one way, so it may be a time and not a position")
        if k not in others and not _keeps_time(sheet, k):
            refuse(sheet, f"column {sheet.label(k)} is named like a time, but does not run like one")
    return Choice(others, "no column runs like a time" if others == usable else "the rest are times")


def _lie_on_grid(sheet: Sheet, axes: list[int]) -> bool:
    """About one row for each node. A trace in whole pixels visits the same few again and again."""
    if not all(_is_evenly_spaced(sheet, k) for k in axes):
        return False
    points = sheet.numbers(axes, gaps=True)
    nodes = np.prod([len(np.unique(column)) for column in points.T], dtype=float)
    return bool(len(np.unique(points, axis=0)) >= max(0.9 * nodes, len(points) / 2))


def _runs_one_way(column: Array) -> bool:
    """In even steps, which no measured position does."""
    steps = np.diff(column)
    return bool(len(steps) > 3 and 0 < steps.min() <= np.median(steps) < 1.2 * steps.min())


def _keeps_time(sheet: Sheet, column: int) -> bool:
    try:
        return _is_clock(sheet.present(column))
    except InputError:  # dates
        return True


def _is_clock(column: Array) -> bool:
    """Whether it mostly runs one way. Restarts and several tracks make a clock jump back now and then."""
    steps = np.diff(column)
    rises, falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(min(rises, falls) <= 0.26 * max(rises, falls))
