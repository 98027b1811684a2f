"""A map read from a table, which is quick enough to draw every frame of a protocol from."""

from collections.abc import Sequence

import numpy as np

from kantoropt.bounds.evidence import Plan, PlanIntegrals
from kantoropt.canonical.field import Field
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, tensor_points

_NODES = {2: 220, 3: 44}
_MARGIN = 4  # nodes, for the blur to read


class Sketch(Plan):
    """A plan's moves on a grid over a box, blurred by one cell. It serves pictures, and bounds nothing."""

    def __init__(self, task: Task, plan: Plan, lower: Array, upper: Array) -> None:
        from scipy.ndimage import gaussian_filter

        count, dim = _NODES[task.dim], task.dim
        self._step = (upper - lower) / count
        self._first = lower + self._step / 2
        nodes = tensor_points(list((self._first + self._step * np.arange(count)[:, None]).T))
        moves = task.box.shortest(plan.map(task, nodes) - nodes).T.reshape(dim, *[count] * dim)
        for axis, is_periodic in enumerate(task.box.periodic, 1):
            widths = [(_MARGIN * (k == axis),) * 2 for k in range(dim + 1)]
            moves = (
                np.pad(moves, widths, "wrap")
                if is_periodic
                else np.pad(moves, widths, "reflect", reflect_type="odd")
            )
        self._moves = gaussian_filter(moves, [0, *[1] * dim], truncate=_MARGIN - 1)
        self._slopes = [slope for table in self._moves for slope in np.gradient(table, *self._step)]
        self._last_index = count

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        raise TypeError("A sketch is no evidence.")

    def _look_up(self, task: Task, tables: Sequence[Array] | Array, points: Array) -> tuple[Array, Array]:
        """The values, which stay level beyond the box, and for each axis whether the point is in it."""
        from scipy.ndimage import map_coordinates

        indices = (task.box.wrap(points) - self._first) / self._step
        held = np.clip(indices, -1, self._last_index)
        values = [map_coordinates(table, held.T + _MARGIN, order=1) for table in tables]
        return np.column_stack(values), held == indices

    def map(self, task: Task, points: Array) -> Array:
        return points + self._look_up(task, self._moves, points)[0]

    def jacobian(self, task: Task, points: Array) -> Array:
        slopes, inside = self._look_up(task, self._slopes, points)
        return np.eye(task.dim) + slopes.reshape(-1, task.dim, task.dim) * inside[:, None, :]
