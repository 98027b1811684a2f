"""A lower bound on the mutual information of any plan, from means alone.

Each side is passed through a noisy channel that names one of a few soft bins. That can only lose information.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.canonical.space_measure import MOST_GRID_AXES
from kantoropt.canonical.task import Information, Task
from kantoropt.numerics.arrays import Array, log_sum_exp
from kantoropt.numerics.estimate import Estimate, total

_BINS = {2: 7, 3: 4}  # on each axis, by the number of axes on both sides together
_REACH = 1.8  # in standard deviations


def least_information(
    task: Task,
    condition: Information,
    mean: Array,
    cov: Array,
    read: Callable[[Sequence[Field]], list[Estimate]],
) -> float:
    """`mean` and `cov`, along the user's axes, only place the bins. `read` gives final means."""
    axes = condition.sides[0] + condition.sides[1]
    count, spreads = _BINS.get(len(axes)), np.sqrt(np.maximum(np.diag(cov), 0))
    if (
        count is None
        or task.dim > MOST_GRID_AXES
        or not (np.isfinite(mean).all() and (spreads[list(axes)] > 0).all())
    ):
        return 0.0

    def log_share(axis: int, index: int, points: Array) -> Array:
        along, period = points @ task.frame.directions[axis], task.box.period[axis]
        if period:
            logs = count / 2 * np.cos(2 * np.pi * (along[:, None] / period - np.arange(count) / count))
        else:
            scores = (along[:, None] - mean[axis]) / spreads[axis] - np.linspace(-_REACH, _REACH, count)
            logs = -((scores * count / _REACH / 2) ** 2)
        return logs[:, index] - log_sum_exp(logs, axis=1)

    def share(indices: tuple[int, ...], points: Array) -> Array:
        return np.exp(sum(log_share(axis, index, points) for axis, index in zip(axes, indices, strict=True)))

    cells = read([Field(partial(share, indices)) for indices in np.ndindex((count,) * len(axes))])
    table = np.maximum([cell.value for cell in cells], 0).reshape(count ** len(condition.sides[0]), -1)
    if not np.isfinite(table).all():
        return 0.0
    # Donsker and Varadhan's bound, for the test function that is best if the table is exact.
    rows, columns = table.sum(axis=1), table.sum(axis=0)
    ratios = (table + 1e-9) / (np.outer(rows, columns) + 1e-9)
    errors = np.reshape([cell.error for cell in cells], table.shape)
    gain = total([cell * float(log) for cell, log in zip(cells, np.log(ratios).ravel(), strict=True)])
    product = (rows + errors.sum(axis=1)) @ ratios @ (columns + errors.sum(axis=0))
    return max(gain.low - float(np.log(product)), 0.0) if np.isfinite(product) else 0.0
