"""With two free axes, one may move linearly before a sliced plan moves the other. Their costs add."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from kantoropt.bounds.pullback import pulled_back
from kantoropt.canonical.field import Field
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, tensor_points
from kantoropt.numerics.estimate import Estimate


class _Image(Measure):
    """A measure after a linear map."""

    def __init__(self, before: Measure, matrix: Array) -> None:
        super().__init__(
            pulled_back(before.energy, np.linalg.inv(matrix), np.zeros(2), before.box), before.box, before.key
        )
        self.before, self.matrix = before, matrix

    @property
    def support(self) -> tuple[Array, Array]:
        corners = tensor_points(list(np.transpose(self.before.support))) @ self.matrix.T
        return corners.min(axis=0), corners.max(axis=0)

    @property
    def log_norm(self) -> Estimate:
        return self.before.log_norm + np.linalg.slogdet(self.matrix)[1]

    def integrate(self, fields: Sequence[Field]) -> list[Estimate]:
        return self.before.integrate(
            [pulled_back(field, self.matrix, np.zeros(2), self.box) for field in fields]
        )

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        return self.before.sample(count, generator) @ self.matrix.T


def shear_matrix(axis: int, shear: Array) -> Array:
    return np.eye(2) + np.outer(np.arange(2) != axis, shear)


@lru_cache(maxsize=8)
def sheared(task: Task, axis: int, shear: tuple[float, ...]) -> Task:
    """The task that is left for `axis` once the other has moved by shear . z."""
    if task.dim != 2 or len(shear) != 2 or not task.box.is_open or task.frozen.any() or shear[1 - axis] <= -1:
        raise ValueError("A shear needs two free axes with no walls, and must not fold the plane.")
    return replace(
        task, source=_Image(task.source, shear_matrix(axis, np.array(shear))), frozen=np.arange(2) != axis
    )


def shear_cost(task: Task, shear: Array) -> Estimate:
    source = task.source
    value = shear @ source.cov @ shear + (shear @ source.mean) ** 2
    return Estimate(float(value), 2 * source.moment_error * float(np.abs(shear).sum()) ** 2)
