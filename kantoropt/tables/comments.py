"""What the comments of PLUMED, Colvars, GROMACS and WHAM declare about a table."""

import math
import re

from kantoropt.errors import InputError
from kantoropt.tables.cells import is_number
from kantoropt.tables.layout import Layout, names_in

Period = tuple[float, float]


def column_names(comments: list[str], leading: int, layout: Layout, name: str) -> list[str] | None:
    """The names in the comments, of which `leading` come before the numbers."""
    fields = {tuple(line.split()[2:]) for line in comments if line.split()[:2] == ["#!", "FIELDS"]}
    if len(fields) > 1:
        raise InputError(f"{name}: its FIELDS lines differ, so the columns change midway. Split the file.")
    if fields:
        names = list(fields.pop())
        if len(names) != layout.width:
            raise InputError(f"{name}: FIELDS names {len(names)} columns, but the rows have {layout.width}.")
        return names
    if any(line.startswith("@") for line in comments):
        return _xvg_names(comments, layout.width)
    if not leading or comments[leading - 1].startswith("#!"):
        return None
    return names_in(comments[leading - 1].lstrip("#%/ "), layout.delimiter, layout.width, layout.blank)


def _xvg_names(comments: list[str], width: int) -> list[str]:
    pattern = re.compile(r'@\s*(xaxis|yaxis|s\d+)\s+(?:label|legend)\s+"(.*)"')
    labels = {match[1]: match[2] for match in map(pattern.match, comments) if match}
    names = [labels.get("xaxis", "coordinate"), *(labels.get(f"s{k}", "") for k in range(width - 1))]
    if width > 1:
        names[1] = names[1] or labels.get("yaxis", "")
    if width == 3 and any(re.match(r"@\s*type\s+xydy", line, re.IGNORECASE) for line in comments):
        names[2] = "error"
    return names


def colvars_axes(comments: list[str]) -> list[Period | None]:
    """For each axis of a Colvars grid header, its period if it has one."""
    rows = [line.lstrip("#").split() for line in comments[:8]]
    if not rows or len(rows[0]) != 1 or rows[0][0] not in ("1", "2", "3", "4"):
        return []
    axes = rows[1 : 1 + int(rows[0][0])]
    if len(axes) < int(rows[0][0]) or not all(len(row) == 4 and all(map(is_number, row)) for row in axes):
        return []
    numbers = [[constant(cell) for cell in row] for row in axes]
    return [(first, first + step * count) if flag else None for first, step, count, flag in numbers]


def plumed_periods(comments: list[str], names: list[str], name: str) -> dict[int, Period]:
    """A grid says `periodic_x true`. A time series gives `min_x` and `max_x` for periodic fields only."""
    settings = {
        row[2].lower(): row[3].lower()
        for row in map(str.split, comments)
        if row[:2] == ["#!", "SET"] and row[3:]
    }
    periods = {}
    for column, field in enumerate(map(str.lower, names)):
        ends = [settings.get(f"{end}_{field}", "") for end in ("min", "max")]
        is_series = all(ends) and f"nbins_{field}" not in settings
        if settings.get(f"periodic_{field}", "true" if is_series else "") == "true":
            periods[column] = (constant(ends[0]), constant(ends[1]))
            if not 0 < periods[column][1] - periods[column][0] < math.inf:
                raise InputError(
                    f"{name}: {field} is periodic, but min_{field} and max_{field} are no range."
                )
    return periods


def constant(text: str) -> float:
    """A number, or a multiple of pi such as -pi, 2pi or 0.5*pi. Anything else is NaN."""
    factor, has_pi, divisor = text.replace(",", ".").partition("pi")
    try:
        if not has_pi:
            return float(factor.lower().replace("d", "e"))
        factor = factor + "1" if factor in ("", "-", "+") else factor.rstrip("*")
        return float(factor) * math.pi / float(divisor.removeprefix("/") or 1)
    except (ValueError, ZeroDivisionError):
        return math.nan
