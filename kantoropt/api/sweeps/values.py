"""The values after `--vary KEY=`: lists, ranges, and numbers with units."""

import math
import re
import tomllib
from collections.abc import Sequence
from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.model import units

MOST_POINTS = 10_000
_MEASURED = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*((?:[^\W\d]|°)[\w */^()°·⁻-]*)?")
_RANGE = "Write FIRST:LAST:COUNT, as in 0.1:2:20, or FIRST:LAST:COUNT:log."


def expand(text: str) -> tuple[list[str], bool]:
    """Each value as text, once, and whether a logarithmic range is among them."""
    values: list[str] = []
    is_logarithmic = False
    for item in _items(text.replace("\N{MINUS SIGN}", "-")):
        if not item:
            raise InputError("a value is empty. Separate the values with single commas.")
        parts = [part.strip() for part in item.split(":")]
        if len(parts) > 1 and measured(parts[0]):
            values += _range(parts)
            is_logarithmic |= parts[-1] == "log"
        else:
            values.append(item)
    pairs = [pair for value in values if (pair := measured(value))]
    has_unit = [bool(unit) for size, unit in pairs if size]
    if len(has_unit) > 1 and has_unit[-1] and not any(has_unit[:-1]):
        raise InputError('only the last value has a unit. Give each its own, as in "1 ms,2 ms", or none.')
    return list(dict.fromkeys(values)), is_logarithmic


def _items(text: str) -> list[str]:
    """Split at the commas that are in no brackets."""
    items, start, depth = [], 0, 0
    for place, letter in enumerate(text):
        depth += (letter in "([{") - (letter in ")]}")
        if letter == "," and not depth:
            items.append(text[start:place])
            start = place + 1
    return [" ".join(item.split()) for item in [*items, text[start:]]]


def _range(parts: list[str]) -> list[str]:
    text = f"{':'.join(parts)!r:.60}"
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise InputError(f"{text} is not a range. {_RANGE}")
    if not re.fullmatch(r"[0-9]{1,9}", parts[2]) or not 2 <= int(parts[2]) <= MOST_POINTS:
        raise InputError(f"the count in {text} must be a whole number from 2 to {MOST_POINTS}. {_RANGE}")
    ends = on_one_scale(parts[:2])
    if ends is None:
        raise InputError(f"the ends of {text} must be two numbers, both with a like unit or both with none.")
    (first, last), unit = ends
    if parts[3:] and not (first > 0 and last > 0):
        raise InputError(f"the ends of the logarithmic range {text} must be positive.")
    if not math.isfinite(last - first):
        raise InputError(f"the ends of {text} are too large.")
    if parts[3:]:
        values = np.geomspace(first, last, int(parts[2]))
    else:
        values = np.linspace(first, last, int(parts[2]))
        values[1:-1][np.abs(values[1:-1]) < 1e-14 * abs(last - first)] = 0
    return [f"{value:.14g} {unit}".strip() for value in values]  # 0.3, not 0.30000000000000004


def measured(text: str) -> tuple[float, str] | None:
    """The number and the unit, which may be empty."""
    match = _MEASURED.fullmatch(text)
    return (float(match[1]), match[2] or "") if match else None


def on_one_scale(texts: Sequence[str]) -> tuple[list[float], str] | None:
    """The values as numbers in the unit of the first, if they can be."""
    pairs = [pair for text in texts if (pair := measured(text))]
    if len(pairs) < len(texts):
        return None
    unit = pairs[0][1]
    if all(name == unit for _, name in pairs):
        return [size for size, _ in pairs], unit
    if not all(name for _, name in pairs):
        return None
    try:
        quantity, wanted = units._registry().Quantity, units._unit(unit, "unit").units
        return [quantity(size, units._unit(name, "unit").units).m_as(wanted) for size, name in pairs], unit
    except (InputError, TypeError):  # Pint's DimensionalityError is a TypeError
        return None


def as_entry(text: str) -> Any:
    """The value as a problem file would hold it. Text needs no quotes."""
    pair = measured(text)
    if pair and not pair[1]:
        return pair[0]
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text
