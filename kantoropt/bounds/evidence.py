"""The evidence for a bracket: a plan, whose cost is an upper bound, and a dual, which gives a lower one.

Both are plain data. Each kind is a frozen dataclass whose fields are arrays, and whose `kind` names it in
a saved result. They work everything out from that data and the task, and take no engine's word for it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import Estimate

UNKNOWN = Estimate(np.nan, np.inf)


@dataclass(frozen=True)
class PlanIntegrals:
    """What a plan does, on the continuum, in canonical units."""

    transport: Estimate  # E|T(z) - z|^2, the short way round
    moves: Array  # E[(T(z) - z)(T(z) - z)^T], only for the report of each axis's share
    negentropy: Estimate  # integral(p ln p) or an upper bound on it; +inf if p is singular or the map folds
    expectations: list[Estimate]
    admissible: bool = True  # all mass ends inside the walls, and no frozen axis moves
    negentropy_is_exact: bool = True  # False if `negentropy` is only an upper bound
    least_negentropy: Estimate | None = None  # a lower bound, where `negentropy` is not exact
    on_target: bool = False  # it ends exactly in the task's fixed distribution
    target_distance: float = np.inf  # or else, if it is known, by how much cumulative mass it misses it
    is_gaussian: bool = False  # it ends in a Gaussian
    information: dict[int, Estimate] = field(default_factory=dict)  # by the index of the condition


class Plan(ABC):
    kind: ClassVar[str]
    splits_mass: ClassVar[bool] = False  # then it ends in a density, and `map` is only its smoothed average

    @abstractmethod
    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        """Measure the plan, with the mean of each field over its final distribution."""

    @abstractmethod
    def map(self, task: Task, points: Array) -> Array:
        """Where points (n, d) go: finite everywhere, and not wrapped, so that map - point is the move."""

    def rough_map(self, task: Task, points: Array) -> Array:
        """About where a few points go, for a plan whose `map` takes long to set up."""
        return self.map(task, points)

    def jacobian(self, task: Task, points: Array) -> Array:
        """The derivative of the map, shape (n, d, d), with entry [n, i, j] that of output i by input j."""
        step = 1e-4
        nudged = points[:, None, None] + step * np.stack([np.eye(task.dim), -np.eye(task.dim)])
        images = self.map(task, nudged.reshape(-1, task.dim)).reshape(nudged.shape)
        return (images[:, 0] - images[:, 1]).transpose(0, 2, 1) / (2 * step)


class Dual(ABC):
    kind: ClassVar[str]

    @abstractmethod
    def lower(self, program: Program) -> float:
        """A lower bound, errors taken off, on the program or on the whole of its task. It may be -inf."""
