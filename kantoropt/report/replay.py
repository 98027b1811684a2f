"""A replay beside the promise, as one JSON object and as lines for a terminal."""

from typing import Any

import numpy as np

from kantoropt.model.problem import Problem
from kantoropt.model.quantities import Distribution
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.measured import Measured
from kantoropt.report.summary import plain
from kantoropt.report.terminal import number, printable, table

_BINS, _BAR = 15, 40
_BLEND = "the two end potentials, blended linearly in time"


def summarise_replay(
    problem: Problem, summary: dict[str, Any], run: dict[str, Any], optimal: Measured, naive: Measured | None
) -> dict[str, Any]:
    fixed = [isinstance(getattr(given, "quantity", None), Distribution) for given in problem._constraints]
    entries = list(zip(summary["constraints"], fixed, strict=True))
    produced, work = summary["entropy_production"], summary["work"]
    if work is None and optimal.work is not None and produced is not None:
        work = problem._kT * produced  # the two end potentials have the same free energy
    return {
        **run,
        "units": summary["units"],
        "constraints": [
            entry["constraint"] + " (KL divergence from it)" * is_fixed for entry, is_fixed in entries
        ],
        "promised": {
            "work": work,
            "entropy_production": produced,
            "constraints": [0.0 if is_fixed else entry["achieved"] for entry, is_fixed in entries],
            **summary["final"],
        },
        "measured": _figures(optimal),
        "naive": None if naive is None else _figures(naive),
    }


def _figures(found: Measured) -> dict[str, Any]:
    numbers = ("work", "work_error", "entropy_production", "entropy_production_error", "strayed")
    return {
        **{name: plain(getattr(found, name)) for name in numbers},
        "constraints": plain([plain(value) for value in found.constraints]),
        "constraint_errors": plain([plain(value) for value in found.constraint_errors]),
        "mean": plain(np.atleast_1d(found.mean)),
        "cov": plain(np.atleast_2d(found.cov)),
        "work_histogram": None if found.works is None or not len(found.works) else _histogram(found.works),
    }


def _histogram(works: Array) -> dict[str, Any]:
    """The outer bins also hold the outliers, a thousandth on each side."""
    low, high = np.quantile(works, [1e-3, 1 - 1e-3])
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        return {"edges": plain([low, high]), "counts": [len(works)]}
    counts, edges = np.histogram(works.clip(low, high), _BINS, (low, high))
    return {"edges": plain(edges), "counts": counts.tolist()}


def describe_replay(replay: dict[str, Any], heading: str = "", naive: str = _BLEND) -> str:
    energy = f" ({replay['units']['energy']})" if "energy" in replay["units"] else ""
    columns = {name: replay[name] for name in ("promised", "measured", "naive") if replay[name] is not None}
    rows = [["", *columns]]
    for key, name in (("work", f"work{energy}"), ("entropy_production", "entropy production (k_B)")):
        if replay["measured"][key] is not None:
            rows.append(
                [name, *(_with_error(each[key], each.get(f"{key}_error")) for each in columns.values())]
            )
    for k, name in enumerate(replay["constraints"]):
        errors = [
            each["constraint_errors"][k] if "constraint_errors" in each else None for each in columns.values()
        ]
        rows.append([name, *map(_with_error, (each["constraints"][k] for each in columns.values()), errors)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        heading or _heading(replay),
        "",
        *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows),
        "",
    ]
    if replay["naive"] is not None:
        lines.append(f"naive: {replay.get('naive_protocol', naive)}")
    lines += [
        f"{name}: {each['strayed']:.2%} ended in a forbidden place, and is left out of work and constraints"
        for name, each in columns.items()
        if (each.get("strayed") or 0) >= 1e-4
    ]
    if histogram := replay["measured"]["work_histogram"]:
        edges, counts = histogram["edges"], histogram["counts"]
        bars = [
            (
                f"{number(low, 4)} to {number(high, 4)}",
                f"{'#' * round(_BAR * count / max(counts))} {count}".lstrip(),
            )
            for low, high, count in zip(edges, edges[1:], counts, strict=False)
        ]
        lines += ["", table([(f"work{energy}", "particles"), *bars])]
    lines += ["", replay["caveat"]] if replay["caveat"] else []
    return printable("\n".join(lines).replace("\n\n\n", "\n\n").rstrip())


def _heading(replay: dict[str, Any]) -> str:
    if replay["particles"] is None:
        return f"Fokker-Planck replay: {replay['steps']} steps"
    run = "{particles} particles, {steps} steps, seed {seed}".format(**replay)
    return f"Langevin replay: {run}; +- is one standard error"


def _with_error(value: Any, error: Any) -> str:
    """For an array, the largest error of its entries."""
    errors = np.array(error, float)
    if value is None or not np.isfinite(errors).all():
        return number(value, 5)
    return f"{number(value, 4 if errors.size > 1 else 5)} +- {errors.max():.2g}"
