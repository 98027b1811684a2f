"""A convex program: the form that the general engines solve, and that the lower bounds are about."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from kantoropt.canonical.field import Field, Functional, combine
from kantoropt.canonical.task import Linear, Task
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import total
from kantoropt.numerics.quadratic import Quadratic
from kantoropt.numerics.symmetric import pack, positive_part, unpack

ConeKind = Literal["free", "positive", "semidefinite"]


@dataclass(frozen=True)
class Cone:
    """Rows that are 0 ("free" multipliers), at most 0 ("positive"), or a packed matrix at most 0."""

    kind: ConeKind
    rows: slice
    condition: int | None  # the index of the task's condition that they stand for
    to_condition: Array  # a matrix from their multipliers to that condition's, flattened
    is_half: bool = False  # of an equality whose other side is left out, so room to spare is a miss


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise E|z - T(z)|^2 + objective(p) subject to the rows, and to the task's frozen axes.

    A fixed final distribution and mutual information are no rows: an engine that can treat them reads
    them from the task.
    """

    task: Task
    objective: Functional  # infinite wherever a probability of 0 forbids mass
    rows: tuple[Functional, ...]
    cones: tuple[Cone, ...]

    @property
    def kappas(self) -> Array:
        return np.array([row.kappa for row in self.rows])

    @property
    def scales(self) -> Array:
        """For each row, the size beside which its residual must be small. See `Condition.scale`."""
        scales = np.ones(len(self.rows))
        for cone in self.cones:
            if cone.condition is not None:
                scales[cone.rows] = self.task.conditions[cone.condition].scale
        return scales

    @property
    def fields(self) -> list[Field]:
        return [self.objective.field, *(row.field for row in self.rows)]

    @property
    def has_entropy(self) -> bool:
        return self.objective.kappa > 0 or bool(self.kappas.any())

    @property
    def may_have_room(self) -> Array:
        """Which rows the task lets a plan meet with room to spare."""
        roomy = np.zeros(len(self.rows), bool)
        for cone in self.cones:
            roomy[cone.rows] = cone.kind == "positive" and not cone.is_half
        return roomy

    def lagrangian(self, multipliers: Array, with_objective: bool = True) -> Functional:
        """objective + multipliers . rows. Without the objective, its forbidden places still count."""
        weighted = [
            (float(with_objective), self.objective),
            *zip(map(float, multipliers), self.rows, strict=True),
        ]
        return Functional(
            sum(weight * part.kappa for weight, part in weighted),
            combine([(weight, part.field) for weight, part in weighted], self.task.dim),
            total([part.constant * weight for weight, part in weighted]),
        )

    def project(self, multipliers: Array) -> Array:
        """The nearest multipliers that the cones allow. A lower bound must start with this."""
        allowed = np.array(multipliers, float).reshape(len(self.rows))
        for cone in self.cones:
            if cone.kind == "positive":
                allowed[cone.rows] = np.maximum(allowed[cone.rows], 0)
            elif cone.kind == "semidefinite":
                allowed[cone.rows] = pack(positive_part(unpack(allowed[cone.rows])))
        return allowed

    def by_condition(self, multipliers: Array) -> list[Array]:
        """The multiplier of each of the task's conditions. It is zero for one that has no rows."""
        found = [np.zeros(condition.bound.shape) for condition in self.task.conditions]
        for cone in self.cones:
            if cone.condition is not None:
                share = cone.to_condition @ multipliers[cone.rows]
                found[cone.condition] = found[cone.condition] + share.reshape(found[cone.condition].shape)
        return found

    def by_stated_field(self, multipliers: Array) -> Array:
        """The multiplier of each entry of each linear condition."""
        pairs = zip(self.task.conditions, self.by_condition(multipliers), strict=True)
        shares = [each.ravel()[: len(c.functionals)] for c, each in pairs if isinstance(c, Linear)]
        return np.concatenate([np.zeros(0), *shares])

    def unstated_part(self, multipliers: Array) -> Quadratic:
        """The weighted sum of the rows that stand for no linear condition. They are all quadratics."""
        found = Quadratic.linear(np.zeros(self.task.dim))
        for cone in self.cones:
            if cone.condition is None or not isinstance(self.task.conditions[cone.condition], Linear):
                for row, multiplier in zip(self.rows[cone.rows], multipliers[cone.rows], strict=True):
                    assert row.field.quadratic is not None
                    found += row.field.quadratic.scaled(float(multiplier))
        return found

    def labels(self, multipliers: Array) -> list[str]:
        """The conditions that these multipliers give weight to."""
        used = {cone.condition for cone in self.cones if multipliers[cone.rows].any()}
        return [condition.label for index, condition in enumerate(self.task.conditions) if index in used]
