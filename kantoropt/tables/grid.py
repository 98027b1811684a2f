"""The rows of a table, in any order, as values on a rectangular grid."""

import math
from dataclasses import dataclass

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array
from kantoropt.tables.columns import refuse
from kantoropt.tables.sheet import Period, Sheet

MOST_AXES = 3
MOST_NODES = 5_000_000
_SHORT = 0.75  # of a cell: the centre of the last bin is half a cell from the end


@dataclass(frozen=True, eq=False)
class Grid:
    nodes: tuple[Array, ...]  # increasing, one array for each axis
    values: Array
    periods: tuple[Period | None, ...]


def grid_of(sheet: Sheet, chosen: list[int]) -> Grid:
    """`chosen` are the columns of the coordinates and then that of the value."""
    return placed_on_grid(sheet, chosen, gaps=False)[0]


def placed_on_grid(sheet: Sheet, chosen: list[int], gaps: bool) -> tuple[Grid, Array]:
    """The grid, and each row's flat index in it: -1 if it is empty. With `gaps`, a value may be NaN."""
    if not 2 <= len(chosen) <= MOST_AXES + 1:
        refuse(sheet, f"a table needs 1 to {MOST_AXES} columns of coordinates, and then one of values")
    numbers = sheet.numbers(chosen, infinite=chosen[-1], gaps=gaps)
    rows = np.flatnonzero(~np.isnan(numbers).all(axis=1))
    if len(lost := np.argwhere(np.isnan(numbers[rows, :-1]))) or not len(rows):
        row, k = (rows[lost[0, 0]], lost[0, 1]) if len(lost) else (0, 0)
        raise InputError(
            f"{sheet.place(row)}, column {sheet.label(chosen[k])}: the coordinate is empty or NaN."
        )
    *coordinates, values = numbers[rows].T
    nodes, ranks = zip(*map(_distinct, coordinates), strict=True)
    shape = tuple(map(len, nodes))
    _check_extents(sheet, dict(zip(chosen, nodes, strict=False)), len(rows))
    if math.prod(shape) > len(values):
        labels = " and ".join(map(sheet.label, chosen[:-1]))
        size = " x ".join(map(str, shape))
        refuse(
            sheet,
            f"columns {labels} do not fill a grid: {size} places, but {len(values)} rows. "
            "Either rows are missing, or one of these columns is no coordinate",
        )
    places = np.ravel_multi_index(ranks, shape)
    table = np.full(math.prod(shape), np.nan)
    table[places[::-1]] = values[::-1]
    clashes = np.flatnonzero((table[places] != values) & ~(np.isnan(table[places]) & np.isnan(values)))
    if len(clashes):
        at = ", ".join(f"{column[clashes[0]]:g}" for column in coordinates)
        raise InputError(
            f"{sheet.place(rows[clashes[0]])} gives a second, different value at {at}. Keep one table in "
            "the file, and list every coordinate in columns."
        )
    counts = np.bincount(places, minlength=len(table))
    if not counts.all():
        missing = np.unravel_index(np.argmin(counts), shape)
        at = ", ".join(f"{line[k]:g}" for line, k in zip(nodes, missing, strict=True))
        raise InputError(f"{sheet.name} has no row for {at}. A forbidden place is written inf.")
    indices = np.full(len(numbers), -1)
    indices[rows] = places
    return Grid(nodes, table.reshape(shape), tuple(sheet.periods.get(k) for k in chosen[:-1])), indices


def _check_extents(sheet: Sheet, nodes: dict[int, Array], rows: int) -> None:
    """A file that was cut short is still a table, but of something else."""
    declared = math.prod(sheet.extents[k].nodes for k in nodes if k in sheet.extents)
    for column, line in nodes.items():
        count, last = sheet.extents.get(column, (0, None))
        stops_early = last is not None and last - line[-1] > _SHORT * np.ptp(line) / max(len(line) - 1, 1)
        if len(line) < count or stops_early or rows < declared:
            reach = f", up to {last:g} in column {sheet.label(column)}" if stops_early else ""
            raise InputError(
                f"{sheet.name} is cut short: its header declares at least {declared} rows{reach}, but it has "
                f"{rows} rows, up to {sheet.place(rows - 1).removeprefix(f'{sheet.name}, ')}. Get the whole "
                "file. If you trimmed it yourself, remove the header's counts."
            )


def nodes_in_a_turn(values: Array, axis: int) -> int | None:
    """How many nodes make a period, if the last two or more are copies of the first, as WHAM pads them."""
    slices = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
    finite = slices[np.isfinite(slices)]
    rounding = 1e-9 * np.ptp(finite) if finite.size else 0.0

    def same(first: Array, second: Array) -> Array:
        return np.asarray(np.isclose(first, second, rtol=0, atol=rounding).all(axis=-1))

    is_as_first = same(slices, slices[0])
    change = int(is_as_first.argmin())  # a flat stretch matches any other, so the copies must reach this
    count = len(slices)
    shifts = np.flatnonzero(is_as_first[: count - change] & same(slices[change:], slices[change]))
    for shift in shifts[shifts > 1] if change else ():
        if same(slices[shift:], slices[:-shift]).all():
            turn = count // shift * shift  # a symmetric profile repeats within its period too
            return int(turn) if count - turn > 1 else None
    return None


def _distinct(column: Array) -> tuple[Array, Array]:
    """The distinct coordinates and the rank of each row's. Those that differ by rounding alone are one."""
    found = np.unique(column)
    is_new = np.append(True, np.diff(found) > 1e-12 * (found[-1] - found[0]))
    return found[is_new], np.searchsorted(found[is_new], column, "right") - 1


def check_grid(grid: Grid, name: str) -> None:
    if grid.values.size > MOST_NODES:
        raise InputError(f"{name} has {grid.values.size} values; the limit is {MOST_NODES}.")
    for line, period in zip(grid.nodes, grid.periods, strict=True):
        if len(line) < 2 or not (np.diff(line) > 0).all():
            raise InputError(f"{name} needs at least two coordinates on each axis, and no two the same.")
        if period and not 0 < period[1] - period[0] < math.inf:
            raise InputError(
                f"{name}: its header gives a periodic axis the ends {period}, which are no range."
            )
    if not np.isfinite(grid.values).any():
        raise InputError(f"{name}: every value is inf, so no place is allowed.")
