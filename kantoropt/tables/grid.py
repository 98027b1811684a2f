"""The rows of a table, in any order, as values on a rectangular grid."""

import math
from dataclasses import dataclass

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array
from kantoropt.tables.columns import refuse
from kantoropt.tables.comments import Period
from kantoropt.tables.sheet import Sheet

MOST_AXES = 3
MOST_NODES = 5_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    nodes: tuple[Array, ...]  # increasing, one array for each axis
    values: Array
    periods: tuple[Period | None, ...]


def grid_of(sheet: Sheet, chosen: list[int]) -> Grid:
    """`chosen` are the columns of the coordinates and then that of the value."""
    if not 2 <= len(chosen) <= MOST_AXES + 1:
        refuse(sheet, f"a table needs 1 to {MOST_AXES} columns of coordinates, and then one of values")
    *coordinates, values = sheet.numbers(chosen, infinite=chosen[-1]).T
    nodes, ranks = zip(*map(_distinct, coordinates), strict=True)
    shape = tuple(map(len, nodes))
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
    clashes = np.flatnonzero(table[places] != values)
    if len(clashes):
        at = ", ".join(f"{column[clashes[0]]:g}" for column in coordinates)
        raise InputError(
            f"{sheet.place(clashes[0])} gives a second, different value at {at}. Keep one table in the file, "
            "and list every coordinate in columns."
        )
    if np.isnan(table).any():
        missing = np.unravel_index(np.argmax(np.isnan(table)), shape)
        at = ", ".join(f"{line[k]:g}" for line, k in zip(nodes, missing, strict=True))
        raise InputError(f"{sheet.name} has no row for {at}. A forbidden place is written inf.")
    return Grid(nodes, table.reshape(shape), tuple(sheet.periods.get(k) for k in chosen[:-1]))


def _distinct(column: Array) -> tuple[Array, Array]:
    """The distinct coordinates and the rank of each row's. Those that differ by rounding alone are one."""
    found, ranks = np.unique(column, return_inverse=True)
    is_new = np.append(True, np.diff(found) > 1e-12 * (found[-1] - found[0]))
    return found[is_new], (np.cumsum(is_new) - 1)[ranks]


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
