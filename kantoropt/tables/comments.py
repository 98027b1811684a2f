"""What the comments of PLUMED, Colvars, GROMACS and WHAM declare about a table."""

import math
import re

from kantoropt.errors import InputError
from kantoropt.tables.cells import is_number
from kantoropt.tables.layout import Layout, names_in
from kantoropt.tables.names import is_row_of_units, unit_in
from kantoropt.tables.sheet import Extent, Sheet

_LABEL = re.compile(r'@\s*(xaxis|yaxis|s\d+)\s+(?:label|legend)\s+"(.*)"')
_GREEK = {"x": "ξ", "D": "Δ", "f": "φ", "y": "ψ", "q": "θ", "m": "μ", "r": "ρ"}  # of Grace's Symbol font
_COLUMNS = re.compile(r"^(columns|fields)\s*:\s*", re.IGNORECASE)
_SETTING = re.compile(r"[\w ]{1,40}(: |=)")
_FACTOR = re.compile(r"([*/]?)([-+]?)(pi|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)")


def declare(sheet: Sheet, comments: list[str], layout: Layout) -> None:
    """Tell the sheet what the comments above its numbers say."""
    fields = [line.split()[2:] for line in comments if line.split()[:2] == ["#!", "FIELDS"]]
    if fields:
        _plumed(sheet, fields[-1], comments)
    elif any(line.startswith("@") for line in comments):
        _grace(sheet, comments)
    elif axes := _colvars_axes(comments):
        _colvars(sheet, axes)
    else:
        lines = [_COLUMNS.sub("", line.lstrip("#%/ ")) for line in comments]
        for line in [line for line in reversed(lines) if not _SETTING.match(line)][:2]:
            names = not line.startswith("!") and names_in(line, layout.delimiter, layout.width, layout.blank)
            sheet.headers += [names] if names else []
            if not names or not is_row_of_units(names):  # else the names stand above it
                break


def _plumed(sheet: Sheet, fields: list[str], comments: list[str]) -> None:
    """A grid says `periodic_x true`. A time series gives `min_x` and `max_x` for periodic fields only."""
    if len(fields) != sheet.width:
        raise InputError(
            f"{sheet.name}: FIELDS names {len(fields)} columns, but the rows have {sheet.width}."
        )
    sheet.headers.append(fields)
    settings = {
        row[2].lower(): "".join(row[3:]).lower()
        for row in map(str.split, comments)
        if row[:2] == ["#!", "SET"] and row[3:]
    }
    for column, field in enumerate(map(str.lower, fields)):
        first, last, count = (settings.get(f"{key}_{field}", "") for key in ("min", "max", "nbins"))
        is_series = first and last and not count
        if settings.get(f"periodic_{field}", "true" if is_series else "") == "true":
            sheet.periods[column] = (constant(first), constant(last))
            if not 0 < constant(last) - constant(first) < math.inf:
                raise InputError(
                    f"{sheet.name}: {field} is periodic, but min_{field} and max_{field} are no range."
                )
        if math.isfinite(constant(count)):  # some writers count the nodes, and others the cells between them
            end = None if column in sheet.periods else constant(last)
            sheet.extents[column] = Extent(int(constant(count)), end)
    is_grid = sheet.extents and list(sheet.extents) == list(range(len(sheet.extents)))
    sheet.dim = len(sheet.extents) if is_grid else None
    sheet.format = "PLUMED grid" if is_grid else "PLUMED"


def plain_label(label: str) -> str:
    """A label without the escapes of Grace, as in `\\xx\\f{} (nm)` and `kJ mol\\S-1\\N`."""
    label = re.sub(r"\\[x8](.)\\(?:f\{\}|[04])", lambda letter: _GREEK.get(letter[1], letter[1]), label)
    return re.sub(r"\\f\{[^}]*\}|\\[sNx]", "", label.replace(r"\cE\C", "Å").replace(r"\S", "^"))


def _grace(sheet: Sheet, comments: list[str]) -> None:
    written = {match[1]: match[2] for match in map(_LABEL.match, comments) if match}
    across, up = written.get("xaxis", "coordinate"), written.get("yaxis", "")
    legends = [across, *(written.get(f"s{k}") or up for k in range(sheet.width - 1))]
    titles = [across, *[up] * (sheet.width - 1)]
    if sheet.width == 3 and any(re.match(r"@\s*type\s+xydy", line, re.IGNORECASE) for line in comments):
        legends[2] = titles[2] = "error"
    sheet.headers += [list(map(plain_label, legends)), list(map(plain_label, titles))]
    sheet.groups |= {name: [k] for k, name in enumerate(legends) if legends.count(name) == 1}
    if "), (" in up:  # `gmx energy` lists the units of all its columns
        sheet.headers.pop()
        if len(listed := plain_label(up).split(", ")) == sheet.width - 1:  # else some share a unit
            sheet.units = {k: unit_in(f"y {unit}") for k, unit in enumerate(listed, 1)}
    sheet.format = "GROMACS xvg"


def _colvars_axes(comments: list[str]) -> list[list[float]]:
    """For each axis of a grid: its lower end, the width of a bin, their count, and whether it is periodic."""
    rows = [line.lstrip("#").split() for line in comments]
    for start, row in enumerate(rows):
        if len(row) == 1 and row[0] in ("1", "2", "3", "4"):
            axes = rows[start + 1 : start + 1 + int(row[0])]
            if len(axes) == int(row[0]) and all(
                len(axis) == 4 and all(map(is_number, axis)) for axis in axes
            ):
                return [[constant(cell) for cell in axis] for axis in axes]
    return []


def _colvars(sheet: Sheet, axes: list[list[float]]) -> None:
    sheet.format, sheet.dim = "Colvars grid", len(axes)
    for column, (first, step, count, is_periodic) in enumerate(axes):
        if math.isfinite(count):
            sheet.extents[column] = Extent(int(count))
        if is_periodic:
            sheet.periods[column] = (first, first + step * count)


def constant(text: str) -> float:
    """A number, or a product with pi such as -pi, 2pi, pi*2 or 2*pi/3. Anything else is NaN."""
    text = re.sub(r"(?<=[\d.])d", "e", text.lower().replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    value, end = 1.0, 0
    for factor in _FACTOR.finditer(text):
        joint, sign, number = factor.groups()
        is_joined = bool(joint) == bool(end) or (not joint and not sign and number == "pi")
        size = float(sign + "1") * (math.pi if number == "pi" else float(number))
        if factor.start() != end or not is_joined or (joint == "/" and not size):
            return math.nan
        value, end = value / size if joint == "/" else value * size, factor.end()
    return value if text and end == len(text) else math.nan
