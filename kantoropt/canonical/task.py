"""A problem in canonical form.

Minimise E|z - T(z)|^2 + objective(p) over plans from the source, subject to the conditions. The
user's cost is offset + unit * that, and that is never negative.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

from kantoropt.canonical.field import Field, Functional
from kantoropt.canonical.frame import Box, Frame
from kantoropt.canonical.measure import Measure
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import Estimate

Sense = Literal["at_most", "at_least", "equals"]


@dataclass(frozen=True, eq=False)
class Condition:
    """One of the user's constraints.

    Its residual is (achieved - bound) / unit, entry by entry, and `sense` compares that with zero. Its
    multiplier has the same shape, and enters the Lagrangian as the sum of multiplier * residual.

    `scale` is the size of residual beside which a miss is judged. It is below 1 where the bound is close
    to the end of the quantity's range: for a probability of 1e-12, it is 1e-12.
    """

    label: str
    sense: Sense
    bound: Array
    unit: Array
    scale: float = field(default=1.0, kw_only=True)

    @property
    def signs(self) -> list[float]:
        """Those s for which s * residual <= 0."""
        return {"at_most": [1.0], "at_least": [-1.0], "equals": [1.0, -1.0]}[self.sense]


@dataclass(frozen=True, eq=False)
class Linear(Condition):
    """The residuals are functionals: one, or one for each entry of a mean."""

    functionals: tuple[Functional, ...]
    axes: frozenset[int]  # the user's axes along which a shift can change it
    mean_axes: tuple[int, ...] = ()  # for a mean, the user's axis of each entry
    barrier: Field | None = None  # for a probability of 0 or 1, the wall that stands in for it


@dataclass(frozen=True, eq=False)
class Spread(Condition):
    """The covariance of frame.directions[axes] @ z, less `limit`, in the semidefinite order."""

    axes: tuple[int, ...]
    limit: Array


@dataclass(frozen=True, eq=False)
class Correlated(Condition):
    """The correlation coefficient of two of the user's axes, less the bound."""

    axes: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Information(Condition):
    """The mutual information between two groups of axes, less the bound. The frame is not turned."""

    sides: tuple[tuple[int, ...], tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class Target(Condition):
    """The final distribution is fixed."""

    measure: Measure


@dataclass(frozen=True, eq=False)
class Custom(Condition):
    """The user's function of (mass, grid), in the user's coordinates, that returns CVXPY constraints."""

    build: Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Physics:
    """What the protocol needs, in the user's units. Potentials are fields, in units of kT."""

    duration: float
    diffusion: Array
    kT: float
    weights: Array
    initial_potential: Field
    final_potential: Field | None  # None unless the cost is work


@dataclass(frozen=True, eq=False)
class Task:
    frame: Frame
    source: Measure
    frozen: Array  # for each axis, whether it must not move
    objective: Functional  # zero, or for work the scaled KL divergence from the final equilibrium
    conditions: tuple[Condition, ...]
    gaussian_family: bool
    unit: float
    offset: Estimate
    physics: Physics
    equilibrium: Measure | None = None  # for work: in the final potential, with the tether
    tether: float = 0.0  # from 0 to below 1; positive if that potential holds no equilibrium (see work.py)
    starts_in_equilibrium: bool = False  # the source is that equilibrium, by construction

    @property
    def dim(self) -> int:
        return self.frame.space.dim

    @property
    def box(self) -> Box:
        return self.frame.box

    @property
    def target(self) -> Measure | None:
        return next((c.measure for c in self.conditions if isinstance(c, Target)), None)

    @property
    def entries(self) -> list[Functional]:
        """Those of the linear conditions, in order. Plans weigh their fields by position."""
        return [entry for c in self.conditions if isinstance(c, Linear) for entry in c.functionals]

    @property
    def stated_fields(self) -> list[Field]:
        return [entry.field for entry in self.entries]

    @property
    def barriers(self) -> list[Field]:
        return [c.barrier for c in self.conditions if isinstance(c, Linear) and c.barrier is not None]

    def frozen_side(self, condition: Information) -> int | None:
        """Which side of a limit on information cannot move. Without one, the limit is not convex."""
        return next((k for k in (1, 0) if self.frozen[list(condition.sides[k])].all()), None)
