"""A user's schedule, from a table or a mapping, checked against the limits of the knobs."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kantoropt.errors import InputError, suggestion
from kantoropt.knobs.control import control_of
from kantoropt.knobs.schedule import Limits, Schedule
from kantoropt.model import checks
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array
from kantoropt.tables.columns import kind_of, named_columns
from kantoropt.tables.formats import read_sheet
from kantoropt.tables.sheet import ArraySheet, Sheet

MOST_ROWS = 20_000
_DIGITS = 2e-5  # what a table of six digits may have lost, as a share of a column's size
_INSTANT = 1e-10  # the share of the duration in which a jump is made


def schedule_from(given: Any, problem: Problem, columns: Any = None, rounding: float = _DIGITS) -> Schedule:
    names = tuple(control_of(problem)._knobs)
    if isinstance(given, Mapping):
        rows, source = _of_mapping(given, names), "schedule"
    else:
        is_file = isinstance(given, str | os.PathLike)
        sheet = read_sheet(Path(given), 2) if is_file else ArraySheet(given, "schedule")
        rows, source = sheet.numbers(_chosen(sheet, names, columns)), sheet.name
    schedule = _in_shares(rows[:, 0], rows[:, 1:], problem._duration, source, rounding)
    limits = Limits.of(control_of(problem), problem._duration)
    allowed = limits.enforce(schedule)
    sizes = np.maximum(
        np.abs(schedule.values).max(axis=0), np.maximum(np.abs(limits.start), np.abs(limits.end))
    )
    slack = rounding * np.minimum(sizes, 100 * np.ptp([*schedule.values, limits.start, limits.end], axis=0))
    for knob, name in enumerate(names):
        values, times = schedule.values[:, knob], schedule.shares * problem._duration
        is_outside = (values < limits.least[knob] - slack[knob]) | (values > limits.most[knob] + slack[knob])
        if is_outside.any():
            row = is_outside.argmax()
            raise InputError(
                f"{source}: {name} leaves its range, {limits.least[knob]:g} to {limits.most[knob]:g}: "
                f"it is {values[row]:g} at the time {times[row]:g}."
            )
        if (np.abs(values - allowed.values[:, knob]) > slack[knob]).any():
            moves = np.abs(np.diff([limits.start[knob], *values, limits.end[knob]]))
            row = (moves - limits.reach[knob] * np.diff([0, *schedule.shares, 1])).argmax()
            raise InputError(
                f"{source}: {name} moves faster than its rate of "
                f"{limits.reach[knob] / problem._duration:g} near "
                f"the time {times[min(row, len(times) - 1)]:g}. With a rate it cannot jump, so it must also "
                f"begin at {limits.start[knob]:g} and finish at {limits.end[knob]:g}."
            )
    return allowed


def _of_mapping(given: Mapping[str, Any], names: tuple[str, ...]) -> Array:
    if set(given) == {"time", "knobs"} and isinstance(given["knobs"], Mapping):  # as --json has it
        given = {"time": given["time"], **given["knobs"]}
    wanted = ("time", *names)
    for name in given:
        if name not in wanted:
            raise InputError(f"schedule: there is no knob {name!r:.60}. {suggestion(name, wanted)}")
    for name in wanted:
        if name not in given:
            raise InputError(f"schedule needs the values of {name!r}.")
    lines = [np.atleast_1d(checks.numbers(given[name], f"schedule: {name}")) for name in wanted]
    for name, line in zip(wanted, lines, strict=True):
        if len(line) != len(lines[0]):
            raise InputError(f"schedule: {name} has {len(line)} values, but there are {len(lines[0])} times.")
    return np.column_stack(lines)


def _chosen(sheet: Sheet, names: tuple[str, ...], columns: Any) -> list[int]:
    """By name. With no header the time comes first, and then the knobs in the problem's order."""
    wanted = f"a column for the time and one for each knob ({', '.join(names)})"
    if columns is not None:
        chosen = named_columns(sheet, columns)
        if len(chosen) != 1 + len(names):
            raise InputError(f"columns must choose {wanted}, in that order, and not {len(chosen)} column(s).")
        return chosen
    if not sheet.headers:
        if sheet.width != 1 + len(names):
            raise InputError(f"{sheet.name} has {sheet.width} column(s) and no header. It needs {wanted}.")
        return list(range(sheet.width))
    try:
        knobs = named_columns(sheet, list(names))
    except InputError as error:
        raise InputError(f"A schedule needs {wanted}. {error}") from None
    times = [k for k in range(sheet.width) if k not in knobs and kind_of(sheet, k) == "time"]
    if len(times) != 1:
        raise InputError(
            f"{sheet.name} must have one column called time, and has {len(times)} that may be. "
            "Or choose the columns, with the time first."
        )
    return times + knobs


def _in_shares(times: Array, values: Array, duration: float, source: str, rounding: float) -> Schedule:
    if not 2 <= len(times) <= MOST_ROWS:
        raise InputError(
            f"{source} is too {'short' if len(times) < 2 else 'long'}: "
            f"a schedule has from 2 to {MOST_ROWS:,} rows, "
            f"and it has {len(times):,}."
        )
    if (is_back := np.diff(times) < 0).any():
        row = is_back.argmax()
        raise InputError(f"{source}: the times must rise, but {times[row + 1]:g} follows {times[row]:g}.")
    shares = times / duration
    if abs(shares[0]) > rounding or abs(shares[-1] - 1) > rounding:
        fault = "too short" if shares[0] > rounding or shares[-1] < 1 - rounding else "too long"
        raise InputError(
            f"{source} is {fault}: its times run from {times[0]:g} to {times[-1]:g}, "
            "and must run from 0 to the "
            f"duration, {duration:g}."
        )
    # Two rows with the same time are a jump. Those at the ends are made anyway.
    shares = (shares - shares[0]) / (shares[-1] - shares[0])
    kept = slice(np.flatnonzero(shares == 0)[-1], np.flatnonzero(shares == 1)[0] + 1)
    shares, values = shares[kept], values[kept]
    if np.diff(shares).min() < _INSTANT:
        shares = np.append(0, np.cumsum(np.diff(shares).clip(_INSTANT)))
    return Schedule(shares / shares[-1], values)
