"""A protocol on a grid of times and places."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from kantoropt.canonical.task import Task
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.arguments import share_of, whole_number

_MOST_ROWS = 5 * 10**6
_TIMES = 51
_POINTS = {1: 401, 2: 61, 3: 15}


@dataclass(frozen=True)
class Sheet:
    """In the user's units. Values are indexed by time and then by each axis; forces then by component."""

    axes: tuple[str, ...]
    units: dict[str, str]
    times: Array
    lines: list[Array]
    potential: Array | None
    force: Array


def checked_grid(task: Task, times: Any, points: Any, extent: Array) -> tuple[Array, list[Array]]:
    """Each of `times` and the entries of `points` is a count, or the values themselves."""
    axes = task.frame.space.axes
    is_listed = isinstance(points, list | tuple) or isinstance(points, np.ndarray) and points.ndim > 0
    wrapped = is_listed and len(points) == 1 and not isinstance(points[0], Real)
    each = list(points) if is_listed and (task.dim > 1 or wrapped) else [points] * task.dim
    if len(each) != task.dim:
        raise InputError(
            f"points must have one entry for each of the axes {', '.join(axes)}, not {len(each)}."
        )
    if task.dim not in _POINTS and any(given is None for given in each):
        raise InputError("points: with more than three axes, give the points to use on each.")
    each = [_POINTS[task.dim] if given is None else given for given in each]
    moments = checked_times(task, _TIMES if times is None else times)
    lines = [
        line_of(given, f"points.{axis}", *ends)
        for given, axis, ends in zip(each, axes, extent.T, strict=True)
    ]
    rows = len(moments) * np.prod([len(line) for line in lines], dtype=float)
    if rows > _MOST_ROWS:
        raise InputError(
            f"The grid has {rows:.3g} rows, and the limit is {_MOST_ROWS:,}. Use fewer times or points."
        )
    return moments, lines


def checked_times(task: Task, times: Any) -> Array:
    moments = line_of(times, "times", 0.0, task.physics.duration)
    for t in (moments.min(), moments.max()):
        share_of(task, float(t), "times: each")
    return moments


def line_of(given: Any, key: str, first: float, last: float) -> Array:
    if isinstance(given, Real):
        return np.linspace(first, last, whole_number(given, f"{key}, as a count,", 2, _MOST_ROWS))
    try:
        line = np.asarray(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        line = np.zeros(0)
    if line.ndim != 1 or not len(line) or not np.isfinite(line).all():
        raise InputError(f"{key} must be a count or a list of finite numbers, not {given!r:.60}.")
    return line


def checked_cap(cap: Any) -> float:
    if isinstance(cap, bool) or not isinstance(cap, Real) or not float(cap) > 0:
        raise InputError(f"cap must be a positive energy, not {cap!r:.60}.")
    return float(cap)


def capped(potential: Array, force: Array, cap: float) -> tuple[Array, Array]:
    """Level each time's potential off at `cap` above its least value. There the force is zero."""
    ceiling = potential.min(axis=tuple(range(1, potential.ndim)), keepdims=True) + cap
    return np.minimum(potential, ceiling), np.where((potential > ceiling)[..., None], 0.0, force)
