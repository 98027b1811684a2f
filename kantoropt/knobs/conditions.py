"""The conditions as margins, which a schedule must keep at or below zero."""

import numpy as np

from kantoropt.canonical.task import Spread, Task
from kantoropt.knobs.dynamics import row_counts
from kantoropt.knobs.measure import Measurement
from kantoropt.numerics.arrays import Array

_ROUNDING = 1e-6  # of a condition's scale
_LARGEST_ERROR = 1e-2  # a larger one excuses no miss


def by_condition(task: Task, rows: Array) -> list[Array]:
    return np.split(rows, np.cumsum(row_counts(task)))[:-1]


def margins(task: Task, residuals: Array, room: Array | None = None) -> tuple[Array, Array, Array]:
    """The margins, in each condition's own scale; their derivatives by the residuals; and whose they are.

    An equality has a margin on each side. An inequality keeps `room` for each residual, where that is given.
    """
    values, slopes, owners = [np.zeros(0)], [np.zeros((0, len(residuals)))], [np.zeros(0, int)]
    unit = np.eye(len(residuals))
    for index, (condition, rows) in enumerate(zip(task.conditions, by_condition(task, unit), strict=True)):
        spare = 0.0 if room is None else float(np.linalg.norm(rows @ room))
        if condition.sense == "equals" or not condition.bound.size:
            rows, spare = np.vstack([rows, -rows]), 0.0
        else:
            if isinstance(condition, Spread):
                axes = np.linalg.eigh((rows @ residuals).reshape(condition.limit.shape))[1].T
                rows = (axes[:, :, None] * axes[:, None, :]).reshape(len(axes), -1) @ rows
            rows = rows if condition.sense == "at_most" else -rows
        values.append((rows @ residuals + spare) / condition.scale)
        slopes.append(rows / condition.scale)
        owners.append(np.full(len(rows), index))
    return np.concatenate(values), np.vstack(slopes), np.concatenate(owners)


def misses(found: Measurement) -> tuple[Array, Array]:
    """For each condition, in its own scale: how far it is missed, and the miss that the grids cannot see."""
    task = found.grid.potential.task
    values, _, owners = margins(task, found.residuals)
    missed = np.array([values[owners == index].max(initial=0.0) for index in range(len(task.conditions))])
    parts = zip(task.conditions, by_condition(task, found.errors[1:]), strict=True)
    errors = np.array([np.linalg.norm(part) / condition.scale for condition, part in parts])
    return missed, np.where(errors < _LARGEST_ERROR, errors + _ROUNDING, -np.inf) + np.zeros(len(missed))


def meets_the_task(found: Measurement) -> bool:
    task = found.grid.potential.task
    values, slopes, owners = margins(task, found.residuals)
    is_clear = values + np.abs(slopes) @ found.errors[1:] <= 0
    missed, unseen = misses(found)
    return bool((is_clear | (missed <= unseen)[owners]).all())
