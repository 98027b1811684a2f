"""Checks on what users pass to a protocol, a final distribution or a replay."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from kantoropt.canonical.points import as_points
from kantoropt.canonical.task import Task
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array

_FARTHEST = 1e30  # initial widths. Squares of larger distances, on a steep map, would overflow


def whole_number(given: Any, key: str, least: int, most: float = np.inf) -> int:
    is_whole = isinstance(given, Integral) or isinstance(given, Real) and float(given).is_integer()
    if isinstance(given, bool) or not is_whole or not least <= given <= most:
        limits = f"from {least} to {most:,}" if most < np.inf else f"of at least {least}"
        raise InputError(f"{key} must be a whole number {limits}, not {given!r:.60}.")
    return int(given)


def share_of(task: Task, t: Any, key: str = "t") -> float:
    """A time as a share of the duration. One that rounding has taken past an end counts as that end."""
    duration = task.physics.duration
    t = t.item() if isinstance(t, np.ndarray) and t.ndim == 0 else t
    if not isinstance(t, Real) or not -1e-9 <= float(t) / duration <= 1 + 1e-9:
        raise InputError(f"{key} must be one number between 0 and the duration {duration:g}, not {t!r:.60}.")
    return min(max(float(t) / duration, 0.0), 1.0)


def canonical_points(task: Task, x: Any) -> tuple[Array, tuple[int, ...]]:
    points, shape = as_points(x, task.dim)
    frame = task.frame
    reach = _FARTHEST * frame.lengths
    return frame.to_canonical(np.clip(points, frame.centre - reach, frame.centre + reach)), shape
