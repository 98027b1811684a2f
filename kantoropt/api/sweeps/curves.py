"""The plot of a sweep: the cost against one key, with a curve for each value of the others."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kantoropt.api.sweeps.points import Variation, label
from kantoropt.api.sweeps.table import SweepTable
from kantoropt.api.sweeps.values import on_one_scale
from kantoropt.errors import InputError
from kantoropt.files.atomic import replacing
from kantoropt.report import style

_FORMATS = ("png", "svg", "pdf")
_MOST_IN_LEGEND = 12
_MOST_MARKERS = 40


def image_format(path: str) -> str:
    ending = Path(path).suffix[1:].lower()
    if ending not in _FORMATS:
        raise InputError(f"--plot: {path} must end in one of .{', .'.join(_FORMATS)}.")
    return ending


def write_curves(path: str, variations: Sequence[Variation], table: SweepTable) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.2), dpi=160, layout="constrained")
    draw_curves(figure.subplots(), variations, table)
    with replacing(path) as stream, style.any_glyphs():
        figure.savefig(stream, format=image_format(path))


def draw_curves(ax: Any, variations: Sequence[Variation], table: SweepTable) -> None:
    along = next((k for k, variation in enumerate(variations) if len(variation.values) > 1), 0)
    varied, others = variations[along], [*variations[:along], *variations[along + 1 :]]
    scale = on_one_scale(varied.values)
    places = np.array(scale[0] if scale else range(len(varied.values)), float)
    order = np.argsort(places)
    curves: dict[tuple[str, ...], list[list[str]]] = {}
    for index, point in enumerate(table.points):
        curves.setdefault(point.values[:along] + point.values[along + 1 :], []).append(table.rows[index][-4:])
    costs = []
    colours, every = style.colours(len(curves)), math.ceil(len(curves) / _MOST_IN_LEGEND)
    for count, (values, rows) in enumerate(curves.items()):
        name = "" if count % every else style.literal(label(others, values))
        costs += _draw_one(ax, places[order], [rows[k] for k in order], colours[count], name)
    for count, rows in enumerate(curves.values()):
        _mark_unsolved(ax, places, [row[0] for row in rows], colours[count], 1.03 + 0.04 * count / every)
    if not scale:
        ax.set_xticks(places, [style.literal(value) for value in varied.values], rotation=20, ha="right")
    elif varied.is_logarithmic and places.min() > 0:
        ax.set_xscale("log")
        if costs and max(costs) > 30 * min(costs) > 0:
            ax.set_yscale("log")
    document = table.points[0].document
    unit = scale[1] if scale else ""
    if not unit and varied.place == ("duration",):
        unit = document["units"].get("time", "")
    style.tidy(ax, style.titled(varied.key, unit), _cost_title(document))
    named = dict(zip(*reversed(ax.get_legend_handles_labels()), strict=True))
    if named:
        ax.legend(named.values(), named.keys(), frameon=False, fontsize="small")


def _draw_one(ax: Any, places: Any, rows: list[list[str]], colour: Any, name: str) -> list[float]:
    statuses = np.array([row[0] for row in rows])
    value, lower, upper = np.array([[float(cell or "nan") for cell in row[1:]] for row in rows]).T
    value[~np.isfinite(upper)] = np.nan  # that plan misses the task
    marker = "o" if len(rows) <= _MOST_MARKERS else "."
    ax.plot(places, value, marker=marker, markersize=4, color=colour, label=name)
    wide = statuses == "inaccurate"
    if (closed := wide & np.isfinite(upper)).any():
        ax.vlines(places[closed], lower[closed], upper[closed], colour, lw=5, alpha=0.3, label="wide bracket")
    if (open_ended := wide & ~np.isfinite(upper)).any():
        ax.plot(places[open_ended], lower[open_ended], "^", color=colour, label="lower bound only")
    return [cost for cost in value if math.isfinite(cost)]


def _mark_unsolved(ax: Any, places: Any, statuses: list[str], colour: Any, height: float) -> None:
    """Above the frame, where a mark cannot be read as a cost."""
    for status, marker in {"infeasible": "x", "ill_posed": "+", "bad_input": "s", "failed": "d"}.items():
        if len(marked := places[np.array(statuses) == status]):
            above = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.plot(
                marked, [height] * len(marked), marker, color=colour, label=status.replace("_", " "), **above
            )


def _cost_title(document: dict[str, Any]) -> str:
    if document["cost"]["kind"] == "work":
        return style.titled("least work", document["units"].get("energy", ""))
    return f"least {'weighted ' if document['cost']['weights'] else ''}entropy production ($k_B$)"
