"""A summary as lines for a terminal."""

import decimal
import math
from collections.abc import Sequence
from typing import Any

_SCOPES = {
    "continuous": "over all distributions",
    "gaussian": "over Gaussian final distributions",
    "grid": "on the grid, which is no bound on the continuous problem",
    "knobs": "from full control to this schedule",
    "states": "over all rates within the budget",
}


def printable(text: str) -> str:
    """Users' text must not drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def number(value: Any, digits: int = 6) -> str:
    if isinstance(value, list):
        sizes = [abs(entry) for entry in _entries(value) if entry is not None]
        return _listed(value, digits, 1e-12 * max(sizes, default=0))
    return "undefined" if value is None else f"{value:.{digits}g}"


def _entries(value: Any) -> list[Any]:
    return [entry for part in value for entry in _entries(part)] if isinstance(value, list) else [value]


def _listed(value: Any, digits: int, noise: float) -> str:
    """An entry that is only rounding beside the others shows as 0."""
    if not isinstance(value, list):
        return number(0 if value and abs(value) < noise else value, digits)
    parts = [_listed(part, digits, noise) for part in value]
    return parts[0] if len(parts) == 1 else f"[{', '.join(parts)}]"


def interval(lower: float | None, upper: float | None) -> str:
    """Rounded outwards, so that the printed bracket holds the computed one."""
    lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
    size, width = max(abs(lower), abs(upper)), upper - lower
    digits = min(max(math.ceil(math.log10(size / width)) + 2, 6), 12) if 0 < width < math.inf else 6
    ends = [
        f"{float(decimal.Context(digits, rounding).create_decimal(end)):.{digits}g}"
        for end, rounding in ((lower, decimal.ROUND_FLOOR), (upper, decimal.ROUND_CEILING))
    ]
    return f"[{ends[0]}, {ends[1]}]"


def table(rows: list[tuple[str, str]]) -> str:
    width = max(len(name) for name, _ in rows)
    return printable("\n".join(f"{name:{width}}  {text}" for name, text in rows))


def cost_unit(summary: dict[str, Any]) -> str:
    if summary["work"] is None:
        return " k_B"
    return f" {summary['units']['energy']}" if "energy" in summary["units"] else ""


def verified_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    if not (found := summary.get("verified")):
        return []
    return [
        ("verified bracket", interval(found["lower"], found["upper"])),
        ("verification", found["message"]),
    ]


def describe(summary: dict[str, Any], is_weighted: bool = False, more: Sequence[tuple[str, str]] = ()) -> str:
    """`more` rows follow the bracket."""
    is_work, unit = summary["work"] is not None, cost_unit(summary)
    length = f" {summary['units']['length']}" if "length" in summary["units"] else ""
    name = "work" if is_work else "weighted entropy production" if is_weighted else "entropy production"
    value = number(summary["value"]) + unit
    if is_work and (unit or summary["kT"] != 1):
        value += f" = {number(summary['value'] / summary['kT'])} kT"
    if summary["upper"] is None:
        value = f"not found: the best plan misses the task, and costs {value}"
    rows = [
        ("status", summary["status"]),
        (f"{name} found" if summary["status"] == "best_found" else f"least {name}", value),
        ("estimated bracket", f"{interval(summary['lower'], summary['upper'])}, {_SCOPES[summary['scope']]}"),
        *verified_rows(summary),
        *more,
    ]
    if summary.get("rests_on_samples"):
        rows.append(
            ("caveat", "the bracket rests on samples of a Python function, and may miss a thin feature")
        )
    if summary.get("sampling_error") is not None:
        error = f"{number(summary['sampling_error'], 2)}{unit} (one standard error; not in the bracket)"
        caveat = ". It may be larger: the trace is short beside its correlation time"
        rows.append(("sampling error", error + caveat * bool(summary.get("trace_is_short"))))
    if summary.get("table_error") is not None:
        error = f"{number(summary['table_error'], 2)}{unit}"
        rows.append(
            ("table error", f"{error} (one standard error, if bins are independent; not in the bracket)")
        )
    if is_work or is_weighted:
        rows.append(("entropy production", f"{number(summary['entropy_production'])} k_B"))
    if len(summary["axes"]) > 1:
        shares = summary["partial_entropy_production"]
        rows.append(("share of each axis", f"{number(shares)} k_B for {', '.join(summary['axes'])}"))
    mean, cov = summary["final"]["mean"], summary["final"]["cov"]
    if any(entry is not None for entry in mean):
        spreads = [None if row[k] is None else math.sqrt(abs(row[k])) for k, row in enumerate(cov)]
        mean = [m if m is None or abs(m) > 1e-7 * (s or 0) else 0 for m, s in zip(mean, spreads, strict=True)]
        rows += [("final mean", number(mean) + length), ("final std", number(spreads) + length)]
    for entry in summary["constraints"]:
        text = entry["constraint"]
        if entry["achieved"] is not None:
            slope = "infinite" if entry["multiplier"] is None else number(entry["multiplier"], 4)
            text += f": achieved {number(entry['achieved'])}, d(cost)/d(bound) {slope}"
        if entry.get("achieved_on_grid") is not None:
            text += f" (by the map; the coupling achieves {number(entry['achieved_on_grid'])})"
        if entry.get("achieved_by_map") is not None:
            text += (
                f" (the plan splits mass; its smoothed map achieves {number(entry['achieved_by_map'], 2)})"
            )
        rows.append(("constraint", text))
    files = summary.get("files")
    rows += [("file", str(line)) for line in files] if isinstance(files, list) else []
    if summary["units"]:
        rows.append(("units", ", ".join(f"{kind} in {name}" for kind, name in summary["units"].items())))
    return table(rows)
