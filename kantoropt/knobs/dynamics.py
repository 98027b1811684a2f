"""How the distribution follows the knobs: what the cells of a line and the moments of a Gaussian both offer.

Both take implicit Euler steps, with the potential of each step's end. The work is not summed directly: in a
slow protocol its error would swamp the dissipation, and a search would find loops that gain from it. It is
the change in free energy plus the entropy production, whose sum over the steps is never negative. That sum
misses a relaxation that is over within one step, so the steps of the opening count all the free energy lost.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kantoropt.canonical.task import Task
from kantoropt.knobs.potential import Tabulated
from kantoropt.numerics.arrays import Array


class Passage(NamedTuple):
    states: Array  # before the first step, and after each
    produced: Array  # the entropy, for each of the user's axes
    # From the derivatives of some figures by the last state, to those by the potential as
    # [figure, step, point]. The entropy production is added to the first figure.
    pull_back: Callable[[Array], Array]


class Dynamics(ABC):
    """It knows the potential only by its values at `points`, in kT. A state is one array."""

    points: Array
    potential: Tabulated
    start: Array
    blurred: float = 0.0  # the entropy that `start` has gained over the true start, which costs no work

    def follow(self, state: Array, settings: Array, spans: Array, is_opening: Array) -> Passage:
        """As `advance`, where no derivatives are wanted."""
        return self.advance(state, self.potential(settings), spans, is_opening)

    @abstractmethod
    def advance(self, state: Array, potentials: Array, spans: Array, is_opening: Array) -> Passage: ...

    @abstractmethod
    def ending(self, state: Array) -> tuple[Array, Array]:
        """The change in free energy, then the conditions' residuals; and their derivatives by the state."""

    @abstractmethod
    def moments(self, states: Array) -> tuple[Array, Array]:
        """The means and the covariances."""

    @abstractmethod
    def equilibria(self, potentials: Array) -> Array: ...

    @abstractmethod
    def friction(self, states: Array, changes: Array) -> Array:
        """The friction tensor of Sivak and Crooks, for changes of the potential [state, change, point]."""

    @abstractmethod
    def drive(self, states: Array, changes: Array) -> Array:
        """D E[grad a . grad b] for the same: the entropy that a sudden change produces in a unit of time."""

    @abstractmethod
    def log_density(self, state: Array, points: Array) -> Array: ...

    @abstractmethod
    def score(self, state: Array, points: Array) -> Array:
        """The gradient of `log_density`."""

    @abstractmethod
    def sample(self, state: Array, count: int, generator: np.random.Generator) -> Array: ...

    @abstractmethod
    def extent(self, states: Array, tail: float) -> Array:
        """The two corners of a box that leaves out about `tail` of the mass at any time."""


def row_counts(task: Task) -> list[int]:
    """How many residuals each condition has. A fixed Gaussian has those of its mean and its covariance."""
    return [condition.bound.size or task.dim * (task.dim + 1) for condition in task.conditions]
