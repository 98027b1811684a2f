"""The displacement interpolation, in canonical coordinates.

When a share s of the duration has passed, the mass that started at z is at z + s (T(z) - z).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array

# ln of the largest stretch or squeeze that counts as finite. It is the height, in kT, of a gap's barrier.
STEEPEST = 25.0
LEAST_MASS = 1e-6  # of a point mass that is worth reporting


@dataclass(frozen=True)
class Trace:
    """The history of the mass that is now at some points."""

    starts: Array
    moves: Array  # over the whole duration
    log_stretch: Array  # of volume, so far
    in_gap: Array  # no mass is here
    labels: Array  # whatever the flow needs to find this mass again


class Flow(ABC):
    core: tuple[Array, Array]  # a box of starts, beyond which there is next to no mass
    outer_stretch: float  # the largest derivative of the map beyond the core

    def __init__(self, task: Task) -> None:
        self.task = task

    @abstractmethod
    def trace(self, share: float, points: Array) -> Trace: ...

    @abstractmethod
    def gradient(self, share: float, trace: Trace, by_start: Array) -> Array:
        """The gradient by the present place of f(start) + log_stretch, given that of f by the start."""

    @abstractmethod
    def action(self, trace: Trace) -> Array:
        """The function of the start whose gradient is the move, less its mean over the source."""

    @property
    @abstractmethod
    def singular_mass(self) -> float:
        """The mass that ends on points, edges or faces."""

    @property
    @abstractmethod
    def has_gap(self) -> bool:
        """Whether the map tears the distribution apart."""

    def log_density(self, share: float, points: Array) -> Array:
        trace, box = self.trace(share, points), self.task.box
        # Rounding must not take mass that starts on a wall through it.
        held = np.where(box.periodic, box.wrap(trace.starts), np.clip(trace.starts, box.lower, box.upper))
        inside = (box.periodic | (np.abs(held - trace.starts) < 1e-8)).all(axis=1) & box.contains(points)
        return np.where(inside & ~trace.in_gap, self.task.source.log_pdf(held) - trace.log_stretch, -np.inf)
