"""A panel of the page's film, as plain data.

Places are shares of a panel's width and height, so the page's script only has to draw.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from kantoropt.numerics.arrays import Array
from kantoropt.report.terminal import number

Panel = dict[str, Any]
Limits = Sequence[float] | Array
Curve = tuple[Array, Array]  # places and values

INK = "#3d3a8c"
_TALLEST_BARRIER = 40  # kT


def clock(times: Sequence[float] | Array, unit: str) -> list[str]:
    return [f"t = {number(t, 4)} {unit}".strip() for t in times]


def curve_panel(
    name: str,
    across: tuple[str, Limits],
    up: tuple[str, Limits],
    frames: Sequence[Curve],
    guides: Sequence[tuple[str, str, Curve]],
    colour: str = INK,
    filled: bool = False,
) -> Panel:
    """One curve for each time, over dashed guides that have a name and a colour. An axis has a title."""

    def drawn(curve: Curve) -> dict[str, Any]:
        return {"x": scaled(curve[0], across[1], 5), "y": scaled(curve[1], up[1], 3)}

    return {
        "name": name,
        "across": ruler(*across),
        "up": ruler(*up),
        "frames": [drawn(curve) for curve in frames],
        "guides": [{**drawn(curve), "name": label, "colour": ink} for label, ink, curve in guides],
        "colour": colour,
        "filled": filled,
    }


def ruler(title: str, limits: Limits, power: float = 1) -> dict[str, Any]:
    from matplotlib.ticker import MaxNLocator

    low, high = limits
    digits = 3 + math.ceil(math.log10(max(abs(low), abs(high), high - low) / (high - low)))
    values = np.asarray(MaxNLocator(6 if digits < 6 else 3, steps=[1, 2, 5, 10]).tick_values(low, high))
    values = np.where(np.abs(values) < 1e-9 * (high - low), 0.0, values)
    labels = [number(value, max(digits, 5)).replace("-", "\N{MINUS SIGN}") for value in values]
    ticks = zip(scaled(values, limits), labels, strict=True)
    return {"title": title, "ticks": [[share**power, label] for share, label in ticks if 0 <= share <= 1]}


def scaled(values: Any, limits: Limits, digits: int = 4) -> Any:
    shares = (np.asarray(values, float) - limits[0]) / (limits[1] - limits[0])
    return np.round(np.clip(np.nan_to_num(shares, nan=9), -9, 9), digits).tolist()


def mass_limits(frames: Sequence[Array], masses: Sequence[Array]) -> tuple[float, float]:
    """A range that holds the values wherever the mass is, at any time."""
    ends = [
        np.quantile(values[kept], [0.002, 0.998], weights=mass[kept], method="inverted_cdf")
        for values, mass in zip(frames, masses, strict=True)
        if (kept := np.isfinite(values) & (mass > 0)).any()
    ]
    return (float(np.min(ends)), float(np.max(ends))) if ends else (0.0, 1.0)


def energy_limits(frames: Sequence[Array], masses: Sequence[Array], held: Sequence[Array]) -> Limits:
    """A range in kT that holds the mass, and the wells and barriers of the frames and of `held` potentials.

    A barrier that no range could show beside the wells, such as one across an empty gap, is left out.
    """
    low, high = mass_limits(frames, masses)
    room = max(high - low, 2)
    turns = np.concatenate([_turning_values(values) for values in (*frames, *held)])
    reach = max(3 * room, _TALLEST_BARRIER)
    turns = turns[(turns > low - reach) & (turns < high + reach)]
    low, top = turns.min(initial=low), turns.max(initial=high)
    return low - 0.15 * room, max(high + 0.3 * room, top + 0.1 * (top - low))


def _turning_values(values: Array) -> Array:
    with np.errstate(invalid="ignore"):
        slopes = np.sign(np.diff(values))
    return values[1:-1][slopes[1:] != slopes[:-1]]
