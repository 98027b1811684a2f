"""What was read from a file: in a line, in full, and as a picture."""

from typing import Any

import numpy as np

from kantoropt.model.data import data_in
from kantoropt.model.domain import Space
from kantoropt.model.problem import Problem
from kantoropt.model.samples import Samples
from kantoropt.model.table import Table
from kantoropt.report import style
from kantoropt.tables.grid import nodes_in_a_turn

_MOST_STEPS_DRAWN = 20_000


def facts_of(data: Table | Samples, space: Space | None = None) -> dict[str, Any]:
    """The object that `inspect --json` prints for one file. `space` is the problem's, if there is one."""
    read = data._provenance
    assert read is not None
    if isinstance(data, Table):
        values, periods = data._grid.values, data._grid.periods
        columns, kind = (
            [*data._grid.nodes, values[np.isfinite(values)]],
            "density" if data._holds_density else "table",
        )
    else:
        columns, periods, kind = list(data._data.T), data._periods, "samples"
    if space is not None:
        ends = zip(space.lower.tolist(), space.upper.tolist(), space.periodic, strict=True)
        periods = tuple((lower, upper) if is_ring else None for lower, upper, is_ring in ends)
    return {
        "name": read.name,
        "format": read.format,
        "read_as": kind,
        "columns": list(read.columns),
        "why": read.why,
        "rows": read.rows,
        "rows_left_out": read.rows_left_out,
        "lines_above": read.lines_above,
        "nodes": list(data._grid.values.shape) if isinstance(data, Table) else None,
        "unvisited": read.unvisited,
        "ranges": [[float(column.min()), float(column.max())] for column in columns],
        "periods": [period and list(period) for period in periods],
        "repeats_after": [_repeat(data, axis) for axis in range(len(periods))],
        "units": [unit or None for unit in read.units],
        "converted": list(read.converted),
        "error_column": read.error_column or None,
    }


def _repeat(data: Table | Samples, axis: int) -> float | None:
    if not isinstance(data, Table):
        return None
    line, count = data._grid.nodes[axis], nodes_in_a_turn(data._grid.values, axis)
    return float(line[count] - line[0]) if count else None


def file_lines(problem: Problem) -> list[str]:
    """One line for each file that the problem read."""
    from_files = [data for data in data_in(problem) if data._provenance and data._provenance.is_file]
    return list(dict.fromkeys(_line(facts_of(data, problem._space)) for data in from_files))


def _line(facts: dict[str, Any]) -> str:
    dim = len(facts["periods"])
    parts = [
        f"{facts['format']}, as {_read_as(facts)}",
        f"column{'s' * (len(facts['columns']) > 1)} {', '.join(facts['columns'])}",
        _rows(facts),
        " by ".join(_span(ends) for ends in facts["ranges"][:dim]),
        f"period {_periods(facts)}" * any(facts["periods"]),
        _units(facts) * any(facts["units"]),
    ]
    return f"{facts['name']}: {'; '.join(filter(None, parts))}"


def rows_of(facts: dict[str, Any]) -> list[tuple[str, str]]:
    """For a terminal."""
    rows = [
        ("file", facts["name"]),
        ("format", facts["format"]),
        ("read as", _read_as(facts)),
        ("columns", f"{', '.join(facts['columns'])}: {facts['why']}"),
        ("rows", _rows(facts)),
        *(
            ("range", f"{_span(ends)} in column {name}")
            for ends, name in zip(facts["ranges"], facts["columns"], strict=True)
        ),
        ("period", _periods(facts)),
        ("units", _units(facts)),
    ]
    return rows + [("errors", f"column {facts['error_column']}")] * bool(facts["error_column"])


def _read_as(facts: dict[str, Any]) -> str:
    if facts["nodes"] is None:
        return "samples"
    return f"a {facts['read_as']} on {' x '.join(map(str, facts['nodes']))} nodes"


def _span(ends: list[float]) -> str:
    return f"{ends[0] + 0.0:.6g} to {ends[1] + 0.0:.6g}"


def _rows(facts: dict[str, Any]) -> str:
    counts = {"left out": facts["rows_left_out"], "unvisited": facts["unvisited"]}
    counts["line(s) of titles or settings passed over"] = facts["lines_above"]
    return ", ".join([f"{facts['rows']} rows used", *(f"{n} {what}" for what, n in counts.items() if n)])


def _periods(facts: dict[str, Any]) -> str:
    if not any(facts["periods"] + facts["repeats_after"]):
        return "none stated"
    return " by ".join(
        _span(ends)
        if ends
        else f"none stated, but the values repeat after {repeat:.6g}"
        if repeat
        else "none"
        for ends, repeat in zip(facts["periods"], facts["repeats_after"], strict=True)
    )


def _units(facts: dict[str, Any]) -> str:
    stated = (
        ", ".join(unit or "not stated" for unit in facts["units"]) if any(facts["units"]) else "not stated"
    )
    return stated + f" (converted: {', '.join(facts['converted'])})" * bool(facts["converted"])


def draw_data(figure: Any, data: Table | Samples) -> None:
    """On a Matplotlib figure or subfigure."""
    read = data._provenance
    assert read is not None
    names = [style.literal(f"column {name}") + ", converted" * bool(read.converted) for name in read.columns]
    figure.suptitle(style.literal(read.name))
    if isinstance(data, Table):
        _draw_table(figure, data, names)
    else:
        _draw_samples(figure, data._data, names)


def _draw_table(figure: Any, table: Table, names: list[str]) -> None:
    ax, nodes, values = figure.subplots(), table._grid.nodes, table._grid.values
    if table._dim == 1:
        errors = 0 if table._errors is None else table._errors
        shown, holes = np.where(np.isfinite(values), values, np.nan), nodes[0][np.isinf(values)]
        ax.fill_between(
            nodes[0], shown - errors, shown + errors, color=style.INITIAL, alpha=0.25, linewidth=0
        )
        ax.plot(nodes[0], shown, ".-" if len(shown) < 500 else "-", color=style.INITIAL, markersize=4)
        if len(holes):
            top = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.plot(holes, np.ones(len(holes)), "x", color=style.FINAL, label="forbidden", **top)
            style.legend(ax)
    else:
        label = names[-1]
        if table._dim == 3:
            values = values.max(axis=2) if table._holds_density else values.min(axis=2)
            label += f", {'most' if table._holds_density else 'least'} along the third axis"
        mesh = ax.pcolormesh(*nodes[:2], np.ma.masked_invalid(values.T), shading="nearest", rasterized=True)
        figure.colorbar(mesh, label=label)
    style.tidy(ax, *names[:2])


def _draw_samples(figure: Any, points: Any, names: list[str]) -> None:
    trace, spread = figure.subplots(1, 2)
    rows = np.arange(0, len(points), -(-len(points) // _MOST_STEPS_DRAWN))
    rows = np.union1d(rows, [*points.argmin(axis=0), *points.argmax(axis=0)])  # a stray row must show
    for column, name, colour in zip(points.T, names, style.colours(len(names)), strict=True):
        trace.plot(rows + 1, column[rows], color=colour, linewidth=0.5, label=name)
    style.tidy(trace, "sample", names[0] if len(names) == 1 else "")
    bins = int(np.clip(2 * len(points) ** (1 / 3), 10, 100))
    if len(names) == 1:
        spread.hist(points[:, 0], bins, color=style.INITIAL)
    else:
        style.legend(trace)
        figure.colorbar(spread.hist2d(*points.T[:2], bins, cmin=1, rasterized=True)[3], label="samples")
    style.tidy(spread, names[0], "samples" if len(names) == 1 else names[1])
