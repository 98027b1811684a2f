"""A distribution on two or more axes."""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.canonical.measure import Components, Measure
from kantoropt.canonical.space_cells import Integrand, cell_nodes
from kantoropt.canonical.space_cubature import Cubature, Region, first_cells, fit_region, integrate_cells
from kantoropt.canonical.space_spots import does_not_confine, find_spots, walled
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array, log_sum_exp
from kantoropt.numerics.estimate import Estimate, total
from kantoropt.numerics.quadratic import Quadratic

MOST_GRID_AXES = 3
_NEGLIGIBLE = 32.0
_LARGEST_ERROR = 0.02
_RANDOM_POINTS = 200_000


class SpaceMeasure(Measure):
    anchors: Array | None = (
        None  # places that may hold a narrow well, which marks cannot name in a turned frame
    )

    @cached_property
    def _spots(self) -> Components:
        if self.dim > MOST_GRID_AXES:
            raise InputError(f"{self.key}: above three axes, only a Gaussian or a mixture has a density.")
        return self.components or find_spots(self.energy, self.box, self.key, self.anchors)

    @cached_property
    def region(self) -> Region:
        """The coordinates in which the cells of `survey` are boxes."""
        return fit_region(self._spots, self.box, self.energy.marks)

    @cached_property
    def _first_cells(self) -> tuple[Array, Array]:
        return first_cells(self.region, self._spots, self.box)

    @cached_property
    def survey(self) -> Cubature:
        """The integrals of 1, the energy, the chart's straight coordinates, and their products in pairs."""
        chart, cells = self.region.chart, self._first_cells
        inverse, pairs = np.linalg.inv(chart.basis), self._pairs
        level = self._level

        def features(points: Array, energies: Array) -> Array:
            rows = np.empty((2 + self.dim + len(pairs), len(points)))
            rows[0], rows[1] = 1, energies - level
            straight = np.matmul(inverse, (points - chart.origin).T, out=rows[2 : 2 + self.dim])
            for row, (i, j) in zip(rows[2 + self.dim :], pairs, strict=True):
                np.multiply(straight[i], straight[j], out=row)
            return rows

        found = integrate_cells(self._integrand(features, []), self.region, *cells)
        if not 0 < found.values[0] < np.inf or not found.errors[0] < _LARGEST_ERROR * found.values[0]:
            if np.abs(found.cells.upper).max() + np.abs(found.cells.lower).max() > 100:
                raise does_not_confine(self.key)
            raise InputError(
                f"{self.key} cannot be normalised: it has a pole, or is too thin or rough to integrate."
            )
        squares = [2 + self.dim + pairs.index((k, k)) for k in range(self.dim)]
        if not (found.errors[squares] < _LARGEST_ERROR * found.values[squares]).all():
            raise does_not_confine(self.key)
        return found

    @property
    def _pairs(self) -> list[tuple[int, ...]]:
        return list(itertools.combinations_with_replacement(range(self.dim), 2))

    @cached_property
    def _level(self) -> float:
        """An energy below those in the bulk, which keeps a constant in the energy out of the errors."""
        points = cell_nodes(self.region.chart, *self._first_cells, np.array([0.1, 0.5, 0.9]))[0]
        centres = np.array([centre for _, centre, _ in self._spots])
        least = walled(self.energy, self.box)(np.concatenate([points.reshape(-1, self.dim), centres])).min()
        return float(np.nan_to_num(least, posinf=0)) - 1

    def _integrand(self, features: Callable[[Array, Array], Array], fields: Sequence[Field]) -> Integrand:
        switches = [switch for part in (self.energy, *fields) for switch in part.switches]
        switches += [leaf for part in fields for _, leaf in part.leaves() if leaf.is_step and leaf.is_opaque]
        crosses_walls = not (self.box.is_open or self.region.is_aligned.all())
        may_end = crosses_walls or self.energy.is_opaque or not self.energy.switches
        energy, unique = walled(self.energy, self.box), tuple(dict.fromkeys(switches))
        return Integrand(
            self.region.chart, energy, features, unique, may_end and not self.components, self._level + 1
        )

    @cached_property
    def support(self) -> tuple[Array, Array]:
        if self.components:
            reach = [(mean, 8 * np.sqrt(np.diag(cov))) for _, mean, cov in self.components]
            return np.min([m - r for m, r in reach], axis=0), np.max([m + r for m, r in reach], axis=0)
        cells, chart, box = self.survey.cells, self.region.chart, self.box
        matters = self.survey.masses > np.exp(-_NEGLIGIBLE)
        cells, masses = cells[matters], self.survey.masses[matters]
        points = cell_nodes(chart, cells.lower, cells.upper, np.linspace(0, 1, 7))[0]
        volumes = (chart.straight(cells.upper) - chart.straight(cells.lower)).prod(axis=1) * chart.volume
        energies = walled(self.energy, box)(points.reshape(-1, self.dim)).reshape(points.shape[:2])
        alive = energies + self.log_norm.value - np.log(volumes)[:, None] < _NEGLIGIBLE
        alive[(np.isinf(energies).any(axis=1) | ~alive.any(axis=1)) & (masses > 1e-12)] = (
            True  # these nodes miss it
        )
        alive = alive.reshape(-1, *[7] * self.dim)
        for axis in range(1, self.dim + 1):
            along = np.moveaxis(alive, axis, 0)
            along[1:], along[:-1] = along[1:] | along[:-1], along[1:] | along[:-1]
        kept = points[alive.reshape(points.shape[:2])]
        lower, upper = kept.min(axis=0), kept.max(axis=0)
        margin = 1e-3 * (upper - lower)
        lower, upper = np.maximum(lower - margin, box.lower), np.minimum(upper + margin, box.upper)
        return np.where(box.periodic, box.lower, lower), np.where(box.periodic, box.upper, upper)

    @cached_property
    def log_norm(self) -> Estimate:
        if self.components:
            _, mean, _ = self.components[0]
            logs = [
                np.log(w)
                - ((mean - m) @ np.linalg.solve(c, mean - m) + np.linalg.slogdet(2 * np.pi * c)[1]) / 2
                for w, m, c in self.components
            ]
            return Estimate(float(-self.energy(mean[None])[0] - log_sum_exp(np.array(logs))), 1e-15)
        found = self.survey
        return Estimate(found.values[0], found.errors[0]).log() + (
            np.log(self.region.chart.volume) - found.floor
        )

    @cached_property
    def negentropy(self) -> Estimate:
        if self.is_gaussian or self.dim > MOST_GRID_AXES:
            return super().negentropy
        return (_means(self.survey)[0] + self._level + self.log_norm) * -1.0

    def integrate(self, fields: Sequence[Field]) -> list[Estimate]:
        if self.dim > MOST_GRID_AXES and self.components:
            points = self.sample(_RANDOM_POINTS, np.random.default_rng(0))
            samples = [field(points) for field in fields]
            return [Estimate(float(row.mean()), 5 * float(row.std()) / len(row) ** 0.5) for row in samples]
        others = [field for field in fields if not field.quadratic]
        computed = iter(self._integrate_afresh(others) if others else [])
        return [
            self._from_moments(field.quadratic) if field.quadratic else next(computed) for field in fields
        ]

    def _integrate_afresh(self, fields: Sequence[Field]) -> list[Estimate]:
        def features(points: Array, _: Array) -> Array:
            return np.stack([np.ones(len(points)), *(field(points) for field in fields)])

        cells = self.survey.cells
        return _means(
            integrate_cells(self._integrand(features, fields), self.region, cells.lower, cells.upper)
        )

    def _from_moments(self, quadratic: Quadratic) -> Estimate:
        origin, basis = self.region.chart.origin, self.region.chart.basis
        matrix = basis.T @ quadratic.matrix @ basis
        vector = (2 * quadratic.matrix @ origin + quadratic.vector) @ basis
        factors = [*vector, *(matrix[i, j] * (1 if i == j else 2) for i, j in self._pairs)]
        terms = [
            moment * float(factor) for moment, factor in zip(_means(self.survey)[1:], factors, strict=True)
        ]
        return total(terms) + float(quadratic(origin[None])[0])

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        if self.components:
            weights, means, covs = map(np.array, zip(*self.components, strict=True))
            part = generator.choice(len(weights), count, p=weights)
            noise = generator.standard_normal((count, self.dim))
            return means[part] + np.einsum("nij,nj->ni", np.linalg.cholesky(covs)[part], noise)
        # Rejection sampling, under a ceiling that is level over each cell.
        cells, chart, energy = self.survey.cells, self.region.chart, walled(self.energy, self.box)
        cells = cells[self.survey.masses > 0]
        lower, upper, floors = chart.straight(cells.lower), chart.straight(cells.upper), cells.floors - 0.3
        ceilings = np.exp(self.survey.floor - floors) * (upper - lower).prod(axis=1)
        rate = self.survey.values[0] / ceilings.sum()
        found, missing = [np.zeros((0, self.dim))], count
        while missing > 0:
            draws = int(min(1.1 * missing / rate + 100, 500_000))
            cell = generator.choice(len(floors), draws, p=ceilings / ceilings.sum())
            straight = lower[cell] + (upper - lower)[cell] * generator.random((draws, self.dim))
            points = chart.origin + straight @ chart.basis.T
            found.append(points[generator.exponential(size=draws) > energy(points) - floors[cell]])
            missing -= len(found[-1])
        return np.concatenate(found)[:count]


def _means(found: Cubature) -> list[Estimate]:
    """Each integral but the first, divided by the first."""
    means = found.values[1:] / found.values[0]
    errors = (
        found.errors[1:] + np.abs(np.nan_to_num(means, posinf=0, neginf=0)) * found.errors[0]
    ) / found.values[0]
    return [Estimate(float(mean), float(error)) for mean, error in zip(means, errors, strict=True)]
