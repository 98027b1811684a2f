"""The bounds without entropy terms, on two or three axes: each point x goes to argmin |x - y|^2 + u(y)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from kantoropt.bounds.evidence import Dual, Plan, PlanIntegrals
from kantoropt.bounds.minimum.inner import InnerMinimum
from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.bounds.minimum.sites import MOST_NODES, Sites, SiteSearch, search
from kantoropt.bounds.space.lattice import measure_lattice
from kantoropt.bounds.space.pointwise_image import PointwiseImage, Watched, probes_of
from kantoropt.canonical.diagnosis import involves_entropy, ripple_limits
from kantoropt.canonical.field import Field, combine, quadratic_field
from kantoropt.canonical.program import Program
from kantoropt.canonical.relax import Choice
from kantoropt.canonical.space_measure import SpaceMeasure
from kantoropt.canonical.task import Linear, Task
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic
from kantoropt.numerics.slopes import slopes

_AUDITED = 2000
_FLATTEST = 1e-3  # a smaller stretch of volume is not told from none
_KNOWN_TO = 2e-3  # of its scale: a limit that is measured worse is not taken to be met
_MOST_SITES = 200_000


@dataclass(frozen=True, eq=False)
class Potential:
    """u = weights . (the fields of the task's linear conditions) + y . matrix y + vector . y."""

    weights: Array
    matrix: Array
    vector: Array

    @classmethod
    def of(cls, program: Program, multipliers: Array) -> Potential:
        """The field of the program's Lagrangian, up to a constant."""
        rest = program.unstated_part(multipliers)
        return cls(program.by_stated_field(multipliers), rest.matrix, rest.vector)

    @classmethod
    def unpacked(cls, numbers: Array, dim: int) -> Potential:
        matrix, vector, weights = np.split(numbers, [dim * dim, dim * dim + dim])
        return cls(weights, matrix.reshape(dim, dim), vector)

    @property
    def packed(self) -> Array:
        return np.concatenate([np.ravel(self.matrix), self.vector, self.weights]).astype(float)

    def landscape(self, task: Task) -> Landscape:
        fields = task.stated_fields
        shapes = (self.weights.shape, self.matrix.shape, self.vector.shape)
        if shapes != ((len(fields),), (task.dim,) * 2, (task.dim,)) or task.dim not in (2, 3):
            raise ValueError("the weights do not fit the task")
        parts = [(1.0, quadratic_field(Quadratic((self.matrix + self.matrix.T) / 2, self.vector, 0.0)))]
        parts += [(1.0, barrier) for barrier in task.barriers]
        # A field with no weight still forbids the places where it is undefined. A region has none.
        parts += [(float(w), f) for w, f in zip(self.weights, fields, strict=True) if w or not f.is_step]
        return Landscape(combine(parts, task.dim), task.box)

    def search(self, task: Task, grid: int = 0, seed: int = 0, thorough: bool = True) -> SiteSearch:
        return _searched(task, self.packed.tobytes(), grid, seed, thorough)


@lru_cache(maxsize=3)
def _searched(task: Task, potential: bytes, grid: int, seed: int, thorough: bool) -> SiteSearch:
    """An engine and then the bounds ask about the same potential."""
    land = Potential.unpacked(np.frombuffer(potential), task.dim).landscape(task)
    return search(land, *probes_of(_source(task), seed), grid, thorough)


@dataclass(frozen=True, eq=False)
class PointwisePlan(Plan):
    """A table of the map. A point goes downhill in |x - y|^2 + u(y) from the table's best ends for it."""

    kind = "pointwise_table"

    weights: Array  # these three are the potential u
    matrix: Array
    vector: Array
    starts: Array  # these three are the sites
    ends: Array
    reaches: Array
    accuracy: Array  # of the cubature that measures it
    pilot: Array  # the packed potential to which that cubature's cells are fitted

    def __post_init__(self) -> None:
        _check(self.accuracy, *vars(self).values())
        fits = self.starts.shape == self.ends.shape == (*self.reaches.shape, self.vector.size)
        if not (
            fits
            and self.reaches.ndim == 1
            and 0 < len(self.reaches) <= _MOST_SITES
            and (self.reaches > 0).all()
        ):
            raise ValueError("the table of the map is malformed")

    @classmethod
    def of(
        cls, potential: Potential, sites: Sites, accuracy: float, pilot: Potential | None = None
    ) -> PointwisePlan:
        """Plans with one pilot are measured on the same cells, so their figures differ by no noise."""
        plan = cls(
            **vars(potential), **vars(sites), accuracy=np.array(accuracy), pilot=(pilot or potential).packed
        )
        vars(plan)["sites"] = sites  # plans that share their sites share the edges that were traced from them
        return plan

    @cached_property
    def sites(self) -> Sites:
        return Sites(self.starts, self.ends, self.reaches)

    def image(self, task: Task) -> PointwiseImage:
        own, pilot = Potential(self.weights, self.matrix, self.vector).packed, self.pilot.astype(float)
        return _image(task, self.sites, float(self.accuracy), own.tobytes(), pilot.tobytes())

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        image = self.image(task)
        has_concave_limit = involves_entropy(task) and ripple_limits(task) != Choice()
        return PlanIntegrals(
            image.transport,
            image.moves,
            Estimate(np.inf),
            image.means(fields),
            admissible=bool(np.isfinite(image.least.value) and not task.frozen.any()),
            negentropy_is_exact=False,
            least_negentropy=self._least_negentropy(task) if has_concave_limit else None,
        )

    def _least_negentropy(self, task: Task) -> Estimate:
        """By change of variables. A fold, or a flat that is given some volume, only adds to the truth."""
        lattice = measure_lattice(task.source, 1 << 12)
        volumes = np.abs(np.linalg.det(self.jacobian(task, lattice.points)))
        return task.source.negentropy.alone() - lattice.mean(np.log(np.maximum(volumes, _FLATTEST))).alone()

    def map(self, task: Task, points: Array) -> Array:
        return self.image(task).minimum.at(points).places

    def jacobian(self, task: Task, points: Array) -> Array:
        return slopes(lambda at: self.map(task, at), points, 1e-4)


@lru_cache(maxsize=6)
def _image(task: Task, sites: Sites, accuracy: float, own: bytes, pilot: bytes) -> PointwiseImage:
    potential = Potential.unpacked(np.frombuffer(own), task.dim)
    minimum = InnerMinimum(potential.landscape(task), sites)
    entries = [
        (entry.field, c.scale) for c in task.conditions if isinstance(c, Linear) for entry in c.functionals
    ]
    watched = [
        Watched(leaf, abs(price * weight), max(_KNOWN_TO, accuracy) * scale / abs(weight))
        for (field, scale), price in zip(entries, potential.weights, strict=True)
        for weight, leaf in field.leaves()
        if weight and not leaf.quadratic
    ]
    cells = None if own == pilot else lambda: _image(task, sites, accuracy, pilot, pilot).cubature.cells.boxes
    return PointwiseImage(_source(task), minimum, sites, accuracy, watched, cells=cells)


@dataclass(frozen=True, eq=False)
class PointwiseDual(Dual):
    """E[min_y |x - y|^2 + u(y)] + constant, where u is the field of the Lagrangian.

    It takes nobody's word for where the minima are, and searches for them itself.
    """

    kind = "pointwise_dual"

    multipliers: Array
    accuracy: Array
    grid: Array  # even samples on each axis, beside the search; or 0

    def __post_init__(self) -> None:
        _check(self.accuracy, self.multipliers)
        if np.shape(self.grid) or not 0 <= self.grid <= MOST_NODES:
            raise ValueError("the grid has an impossible size")

    def lower(self, program: Program) -> float:
        task, multipliers = program.task, program.project(self.multipliers)
        lagrangian, potential = program.lagrangian(multipliers), Potential.of(program, multipliers)
        if task.objective.kappa or lagrangian.kappa or task.dim not in (2, 3):
            return -np.inf
        if int(self.grid) ** task.dim > MOST_NODES:
            raise ValueError("the grid is too large")
        land, found = potential.landscape(task), potential.search(task, int(self.grid))
        if not found.is_bounded or land.field.has_opaque_region:
            return -np.inf
        minimum = InnerMinimum(land, found.sites)
        image = PointwiseImage(
            _source(task), minimum, found.sites, float(self.accuracy), unsettled=found.unsettled
        )
        if not np.isfinite(image.least.value):
            return -np.inf
        # What a second search finds below the first stands for what both have missed.
        points = image.typical_points(_AUDITED)
        first, second = (
            minimum.at(points),
            InnerMinimum(land, potential.search(task, seed=1).sites).at(points),
        )
        missed = 4 * float(np.maximum(first.values - first.errors - second.values, 0).mean())
        constant = lagrangian.constant + program.unstated_part(multipliers).constant
        return (
            (image.least + constant).low
            - missed
            - 64 * EPSILON * (abs(image.least.value) + abs(constant.value))
        )


def _source(task: Task) -> SpaceMeasure:
    assert isinstance(task.source, SpaceMeasure)
    return task.source


def _check(accuracy: Array, *numbers: Array) -> None:
    if np.shape(accuracy) or not 0 < accuracy < 1:
        raise ValueError("the accuracy is not between 0 and 1")
    if not all(np.isfinite(part).all() for part in numbers):
        raise ValueError("the multipliers are not finite")
