"""Surfaces that are saved as a matrix, turned into a row for each node."""

import re
from collections.abc import Sequence

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array, tensor_points
from kantoropt.tables.cells import is_missing, is_number
from kantoropt.tables.comments import constant, plain_label
from kantoropt.tables.names import bare, kind_in, unit_in
from kantoropt.tables.sheet import ArraySheet, Border, Sheet, check_unpacked

_LEVEL = re.compile(r'"(.*)"\s*/\*\s*"(.*)"\s*\*/')
_PLATEAU = 0.05  # of the bins


def surface_sheet(lines: Sequence[Array], values: Array, names: list[str], name: str, form: str) -> Sheet:
    """`values[i, j]` is at `lines[0][i]`, `lines[1][j]`. A line with one entry more holds the bins' edges."""
    nodes = [
        line if len(line) == count else (line[:-1] + line[1:]) / 2
        for line, count in zip(lines, values.shape, strict=True)
    ]
    sheet = ArraySheet(np.column_stack([tensor_points(nodes), values.ravel()]), name, form)
    sheet.headers, sheet.dim = [names], len(nodes)
    return sheet


def bordered_matrix(sheet: Sheet) -> Sheet | None:
    """The surface, if the first row and the first column of the sheet hold its coordinates."""
    border = sheet.border()
    if border is None or not _is_matrix(border):
        return None
    corner, across, down, values = border.corner, border.top, border.body[:, 0], border.body[:, 1:]
    names, doubt = ["first column", "first row", "value"], ""
    sides = re.split(r"\\|/" if not unit_in(corner) else r"\\", corner)
    is_turned = is_number(corner) and constant(corner) - len(across) in (0, 1)  # gnuplot counts the columns
    if len(sides) == 2:
        names[:2] = [side.strip() for side in sides]
    elif corner and not is_number(corner):
        names[2 if kind_in(corner) in ("energy", "density") else 0] = corner
    is_turned = is_turned or bare(names[0]) == "y" or bare(names[1]) == "x"
    if is_turned:
        down, across, values, names = across, down, values.T, [names[1], names[0], names[2]]
    if {"first column", "first row"} <= set(names):
        doubt = (
            f"{sheet.name} does not say which way its matrix lies, so its {names[0]} is taken for the first "
            "axis. To say so, write x\\y or y\\x in its corner (down\\across), or give columns = [1, 2, 3]; "
            "[2, 1, 3] turns it."
        )
    surface = surface_sheet([down, across], values, names, sheet.name, f"matrix in {sheet.format}")
    surface.warnings += [doubt] if doubt else []
    return surface


def _is_matrix(border: Border) -> bool:
    corner, across, down = border.corner, border.top, border.body[:, 0]
    if len(down) < 2 or not (_is_ordered(across) and _is_ordered(down)):
        return False
    if all(np.array_equal(line, np.arange(len(line))) for line in (across, down)) and len(across) <= 4:
        return "\\" in corner  # the index and the header that pandas gives to a few columns with no names
    if is_missing(corner) or not is_number(corner):
        return len(across) > 2 or not corner or "\\" in corner
    if corner == "0" and np.array_equal(across, np.arange(len(across)) + 1):  # that header with no index
        return False
    # A number in the corner may also start an ordinary table.
    steps = np.abs(np.diff(across))
    is_filler = constant(corner) in (0, len(across), len(across) + 1)
    stands_apart = len(across) > 2 and not _is_ordered(np.append(constant(corner), down))
    return bool(is_filler and (stands_apart or (len(across) > 4 and steps.max() < 1.2 * steps.min())))


def _is_ordered(line: Array) -> bool:
    return bool(np.isfinite(line).all() and ((np.diff(line) > 0).all() or (np.diff(line) < 0).all()))


def xpm_sheet(text: str, name: str) -> Sheet:
    """A picture from GROMACS, in which each letter stands for a level. Its top row has the largest y."""
    stated = dict(re.findall(r'/\*\s*([\w-]+)\s*:\s*"(.*)"\s*\*/', text))
    lines = [line.strip() for line in text.split("\n") if line.lstrip().startswith('"')]
    size = re.match(r'"\s*(\d{1,9})\s+(\d{1,9})\s+(\d{1,9})\s+([1-9])', lines[0]) if lines else None
    if not size or text.count("/* XPM */") > 1:
        raise InputError(f"{name} must hold one XPM picture, which starts with its size.")
    width, height, count, letters = map(int, size.groups())
    check_unpacked(name, 3 * 8 * width * height)
    found = [_LEVEL.match(line) for line in lines[1 : 1 + count]]
    if not all(level and is_number(level[2].strip()) for level in found):
        raise InputError(f"{name}: its colours do not all stand for numbers, so it is no surface.")
    levels = {level[1][:letters]: constant(level[2].strip()) for level in found if level}
    rows = [line[1 : line.rfind('"')] for line in lines[1 + count :]]
    if len(rows) != height or any(len(row) != width * letters for row in rows):
        raise InputError(
            f"{name}: its header declares {height} rows of {width} values, which its {len(rows)} rows do not "
            "fill. Is the file cut short?"
        )
    try:
        values = np.array(
            [[levels[row[k : k + letters]] for k in range(0, len(row), letters)] for row in rows]
        )
    except KeyError as error:
        raise InputError(f"{name}: the letter {error} stands for no level.") from None
    axes = []
    for axis, nodes in (("x", width), ("y", height)):
        ticks = " ".join(re.findall(rf"/\*\s*{axis}-axis:(.*?)\*/", text)).split()
        axes.append(np.array(list(map(constant, ticks))))
        if len(ticks) not in (nodes, nodes + 1):
            raise InputError(f"{name}: its {axis}-axis has {len(ticks)} coordinates for {nodes} values.")
    defaults = {"x-label": "x", "y-label": "y", "legend": stated.get("title") or "value"}
    names = [plain_label(stated.get(key) or default) for key, default in defaults.items()]
    sheet = surface_sheet(axes, values[::-1].T, names, name, f"GROMACS xpm, rounded to {count} levels")
    top = max(levels.values())
    if kind_in(names[2]) == "energy" and (share := np.mean(values == top)) > _PLATEAU:
        sheet.warnings.append(
            f"{name}: {100 * share:.0f}% of its bins have the top level, {top:g}, which gmx sham also gives "
            "to unvisited bins. They are used as they stand, which widens the equilibrium. The picture from "
            "gmx sham -lp, given as a density, leaves them empty."
        )
    return sheet
