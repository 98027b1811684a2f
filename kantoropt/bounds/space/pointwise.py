"""The bounds without entropy terms, on two or three axes: each point x goes to argmin |x - y|^2 + u(y)."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kantoropt.bounds.evidence import Dual, Plan, PlanIntegrals
from kantoropt.bounds.space.inner_minimum import DEFAULT_GRID, InnerMinimum, Minimum
from kantoropt.bounds.space.inner_minimum_polish import squares
from kantoropt.bounds.space.lattice import Lattice, measure_lattice
from kantoropt.bounds.space.lattice_focus import focused_lattice
from kantoropt.bounds.space.pointwise_slopes import slopes
from kantoropt.canonical.diagnosis import involves_entropy, ripple_limits
from kantoropt.canonical.field import Field, combine, quadratic_field
from kantoropt.canonical.program import Program
from kantoropt.canonical.relax import Choice
from kantoropt.canonical.task import Linear, Task
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic

MOST_POINTS = 1 << 22
MOST_NODES = 1 << 25
_FEWEST_POINTS = 1 << 12
_AUDITED = 3000
_FLATTEST = 1e-3  # a smaller stretch of volume is not told from none
_last: weakref.WeakKeyDictionary[Task, tuple[bytes, Outcome]] = weakref.WeakKeyDictionary()


def node_count(task: Task, grid: int) -> int:
    """About how many nodes a grid has, since a periodic axis is searched over two turns."""
    return grid**task.dim * 2 ** int(task.box.periodic.sum())


class Outcome:
    """Where the points of a lattice go under one potential u."""

    def __init__(self, task: Task, field: Field, size: int, grid: int) -> None:
        self.source, self.box, self.field, self.size, self.grid = task.source, task.box, field, size, grid
        self.cloud = measure_lattice(task.source, _FEWEST_POINTS).points
        self.inner = InnerMinimum(field, task.box, self.cloud, grid)

    @cached_property
    def lattice(self) -> Lattice:
        focused = focused_lattice(self.source, self.size, self._sides) if self.field.switches else None
        return focused or measure_lattice(self.source, self.size)

    def _sides(self, points: Array) -> Array:
        """On which side of each edge the points start and end."""
        ends = [self.box.wrap(places) for places in (points, self.inner.at(points).places)]
        with np.errstate(all="ignore"):
            return np.stack([switch(at) > 0 for switch in self.field.switches for at in ends], axis=1)

    @cached_property
    def minimum(self) -> Minimum:
        return self.inner.at(self.lattice.points)

    @cached_property
    def transport(self) -> Estimate:
        return self.lattice.mean(squares(self.minimum.places - self.lattice.points))

    def means(self, fields: Sequence[Field]) -> list[Estimate]:
        places = self.box.wrap(self.minimum.places)
        with np.errstate(all="ignore"):
            return [self.lattice.mean(field(places)) for field in fields]

    @cached_property
    def least(self) -> Estimate:
        """The mean of the minimum, less whatever a second search on another grid finds below it."""
        lattice, minimum = self.lattice, self.minimum
        if not np.isfinite(minimum.values).all():
            return Estimate(-np.inf)
        values = minimum.values - minimum.doubt
        chosen = np.random.default_rng(0).choice(
            len(values), _AUDITED, p=lattice.weights / lattice.weights.sum()
        )
        grid = int(1.37 * DEFAULT_GRID[len(self.box.lower)])
        audit = InnerMinimum(self.field, self.box, self.cloud, grid).at(lattice.points[chosen])
        missed = 4 * float(np.maximum(values[chosen] - audit.values, 0).mean())
        return lattice.mean(values) + Estimate(0.0, missed)


@dataclass(frozen=True, eq=False)
class PointwisePlan(Plan):
    """The minimiser for u = weights . (the fields of the task's linear conditions) + a quadratic."""

    kind = "pointwise_map"
    weights: Array
    matrix: Array
    vector: Array
    size: Array  # of the lattice that measures it
    grid: Array

    def __post_init__(self) -> None:
        _check(self.size, self.grid, self.weights, self.matrix, self.vector)

    @classmethod
    def of(cls, program: Program, multipliers: Array, size: int, grid: int) -> PointwisePlan:
        """Its u is the field of the program's Lagrangian, up to a constant."""
        dim, weights = program.task.dim, program.by_stated_field(multipliers)
        rest = _other_rows(program, multipliers)
        return cls(weights, rest.matrix.reshape(dim, dim), rest.vector, np.array(size), np.array(grid))

    def outcome(self, task: Task) -> Outcome:
        key = b"".join(np.asarray(part, float).tobytes() for part in vars(self).values())
        if task not in _last or _last[task][0] != key:
            if task.dim not in DEFAULT_GRID or node_count(task, int(self.grid)) > MOST_NODES:
                raise ValueError("the grid is too large")
            _last[task] = key, Outcome(task, self._field(task), int(self.size), int(self.grid))
        return _last[task][1]

    def _field(self, task: Task) -> Field:
        linear = [c for c in task.conditions if isinstance(c, Linear)]
        fields = [entry.field for c in linear for entry in c.functionals]
        if self.weights.shape != (len(fields),) or self.vector.shape != (task.dim,):
            raise ValueError("the weights do not fit the task")
        matrix = self.matrix.reshape(task.dim, task.dim)
        parts = [(1.0, quadratic_field(Quadratic((matrix + matrix.T) / 2, self.vector, 0.0)))]
        parts += [(1.0, c.barrier) for c in linear if c.barrier is not None]
        # A field with no weight still forbids the places where it is undefined. A region has none.
        parts += [(float(w), f) for w, f in zip(self.weights, fields, strict=True) if w or not f.is_step]
        return combine(parts, task.dim)

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        outcome = self.outcome(task)
        lattice, minimum = outcome.lattice, outcome.minimum
        moves = minimum.places - lattice.points
        admissible = np.isfinite(minimum.values).all() and not moves[:, task.frozen].any()
        has_concave_limit = involves_entropy(task) and ripple_limits(task) != Choice()
        return PlanIntegrals(
            outcome.transport,
            (moves.T * lattice.weights) @ moves,
            Estimate(np.inf),
            outcome.means(fields),
            admissible=bool(admissible and task.box.contains(minimum.places).all()),
            negentropy_is_exact=False,
            least_negentropy=self._least_negentropy(task) if has_concave_limit else None,
        )

    def _least_negentropy(self, task: Task) -> Estimate:
        """By change of variables. A fold, or a flat that is given some volume, only adds to the truth."""
        lattice = measure_lattice(task.source, _FEWEST_POINTS)
        volumes = np.abs(np.linalg.det(self.jacobian(task, lattice.points)))
        return task.source.negentropy.alone() - lattice.mean(np.log(np.maximum(volumes, _FLATTEST))).alone()

    def map(self, task: Task, points: Array) -> Array:
        return self.outcome(task).inner.at(points).places

    def jacobian(self, task: Task, points: Array) -> Array:
        return slopes(lambda at: self.map(task, at), points, 1e-4)


@dataclass(frozen=True, eq=False)
class PointwiseDual(Dual):
    """E[min_y |x - y|^2 + u(y)] + constant, where u is the field of the Lagrangian."""

    kind = "pointwise_minimum"
    multipliers: Array
    size: Array
    grid: Array

    def __post_init__(self) -> None:
        _check(self.size, self.grid, self.multipliers)

    def lower(self, program: Program) -> float:
        task, multipliers = program.task, program.project(self.multipliers)
        lagrangian = program.lagrangian(multipliers)

        if task.objective.kappa or lagrangian.kappa or task.dim not in (2, 3):
            return -np.inf
        grid = max(int(self.grid), DEFAULT_GRID[task.dim])
        least = PointwisePlan.of(program, multipliers, int(self.size), grid).outcome(task).least
        constant = lagrangian.constant + _other_rows(program, multipliers).constant
        if not np.isfinite(least.value):
            return -np.inf
        return (least + constant).low - 64 * EPSILON * (abs(least.value) + abs(constant.value))


def _other_rows(program: Program, multipliers: Array) -> Quadratic:
    """The weighted sum of the rows that stand for no linear condition. They are all quadratics."""
    found = Quadratic.linear(np.zeros(program.task.dim))
    for cone in program.cones:
        if cone.condition is None or not isinstance(program.task.conditions[cone.condition], Linear):
            for row, multiplier in zip(program.rows[cone.rows], multipliers[cone.rows], strict=True):
                assert row.field.quadratic is not None
                found += row.field.quadratic.scaled(float(multiplier))
    return found


def _check(size: Array, grid: Array, *numbers: Array) -> None:
    if (
        np.shape(size)
        or np.shape(grid)
        or not (_FEWEST_POINTS <= size <= MOST_POINTS and 2 <= grid <= 1 << 13)
    ):
        raise ValueError("the lattice or the grid has an impossible size")
    if not all(np.isfinite(part).all() for part in numbers):
        raise ValueError("the multipliers are not finite")
