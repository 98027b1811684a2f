"""The forms in which a map may be given."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from kantoropt.candidates import line, line_table, space
from kantoropt.candidates.candidate import Candidate, in_frame
from kantoropt.canonical.field import Field
from kantoropt.canonical.line_measure import on_line
from kantoropt.canonical.task import Task
from kantoropt.errors import InputError
from kantoropt.model import checks
from kantoropt.tables.columns import named_columns, refuse
from kantoropt.tables.formats import read_sheet
from kantoropt.tables.grid import grid_of


def candidate_of(given: Any, columns: Any, task: Task, priced: Field) -> Candidate:
    if callable(given):
        function = in_frame(given, task)
        if task.dim == 1 and _is_single_precision(
            given, task
        ):  # its slopes are mostly rounding, as a table's are
            table = on_line(task.source).table
            kept = np.minimum(table.below, table.above) > 1e-12
            places = task.frame.to_domain(table.edges[kept, None])[:, 0]
            return line_table.from_table(places, checks.numbers(given(places), "map"), task, priced)
        return line.from_function(function, task, priced) if task.dim == 1 else space.from_function(function)
    if isinstance(given, str | os.PathLike):
        return _from_file(Path(given), columns, task, priced)
    if task.dim == 1 and isinstance(given, tuple | list) and len(given) == 2:
        places, images = (checks.numbers(column, "map").ravel() for column in given)
        if len(places) != len(images):
            raise InputError(f"map: there are {len(places)} values of x, but {len(images)} of T(x).")
        return line_table.from_table(places, images, task, priced)
    raise InputError(
        f"map must be a function, a table's path, or in one dimension (x, T), not {given!r:.60}."
    )


def _is_single_precision(function: Any, task: Task) -> bool:
    try:
        return bool(np.asarray(function(np.repeat(task.frame.centre, 2))).dtype == np.float32)
    except Exception:  # the full evaluation explains it
        return False


def _from_file(path: Path, columns: Any, task: Task, priced: Field) -> Candidate:
    dim = task.dim
    sheet = read_sheet(path, 2 * dim, columns)
    chosen = (
        [k for k in range(sheet.width) if k not in sheet.blank]
        if columns is None
        else named_columns(sheet, columns)
    )
    if columns is None and sheet.headers and len(chosen) == 2 * dim + 1 and not sheet.headers[0][chosen[0]]:
        chosen = chosen[1:]  # an unnamed index
    if len(chosen) != 2 * dim:
        refuse(sheet, f"a map needs {2 * dim} columns: {dim} for the start, and then {dim} for the end")
    if columns is None and sheet.headers:  # the axes' names mark the start, wherever it stands
        names, axes = [name.strip().lower() for name in sheet.headers[0]], task.frame.space.axes
        starts = [k for axis in axes for k in chosen if names[k] == axis.lower()]
        chosen = starts + [k for k in chosen if k not in starts] if len(starts) == dim else chosen
    if dim == 1:
        places, images = sheet.numbers(chosen).T
        return line_table.from_table(places, images, task, priced)
    return space.from_table([grid_of(sheet, [*chosen[:dim], column]) for column in chosen[dim:]], task)
