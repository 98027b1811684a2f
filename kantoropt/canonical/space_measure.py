"""A distribution on two or more axes."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.canonical.line_scan import FARTHEST
from kantoropt.canonical.measure import Measure, does_not_confine, is_nowhere
from kantoropt.canonical.space_chart import Chart, find_mass
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array, PointFunction, log_sum_exp
from kantoropt.numerics.boxes import Boxes, sampled, stencil
from kantoropt.numerics.cubature import NEGLIGIBLE, Cubature, Located, integrate
from kantoropt.numerics.cubature_rules import Integrand, led_by, sides_of
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import monomials, pairs

MOST_GRID_AXES = 3
_RTOL, _ROUGH_RTOL = 1e-8, 1e-4  # until it has the second, a cubature may take several times its budget
_ORDER = 9
_MOST_POINTS = {2: 600_000, 3: 2_000_000}
_SHARE = 1e-3  # of the mass, to which enclosures alone must settle each box on two axes
_SUPPORT = 32.0  # minus the logarithm of the share of the mass that `support` may leave out
_LARGEST_ERROR = 0.02
_RANDOM_POINTS = 200_000


class SpaceMeasure(Measure):
    is_rough = False  # it serves only to choose a frame

    @cached_property
    def _found(self) -> tuple[Chart, Located]:
        if self.dim > MOST_GRID_AXES:
            raise InputError(f"{self.key}: above three axes, only a Gaussian or a mixture has a density.")
        chart, located = find_mass(self.energy, self.box, self.exact_moments)
        if located.log_total == -np.inf:
            raise is_nowhere(self.key)
        reach = np.abs(located.boxes.middle).max(axis=1)
        spreads = located.log_guess + np.log1p(reach**2)
        is_last = (reach > FARTHEST / 100) | (
            np.abs(chart.points(located.boxes.middle)).max(axis=1) > FARTHEST / 100
        )
        # An energy that falls until it overflows has no mass in the last boxes, but a huge amount before.
        if (spreads[is_last] > log_sum_exp(spreads) - 12).any() or located.log_total > 1e30:
            raise does_not_confine(self.key)
        return chart, located

    @property
    def chart(self) -> Chart:
        """The coordinates in which cells are boxes."""
        return self._found[0]

    @cached_property
    def _is_plain(self) -> bool:
        """Whether it is made of Gaussians that are too wide to slip between the nodes of a cell."""
        inverse = np.linalg.inv(self.chart.basis)
        widths = [
            np.linalg.eigvalsh(inverse @ cov @ inverse.T)[0] ** 0.5 for _, _, cov in self.components or []
        ]
        return bool(self.energy.quadratic) or min(widths, default=0) > 0.2

    @cached_property
    def _finely_located(self) -> Located:
        if self._is_plain or self.is_rough or self.dim > 2:
            return self._found[1]
        return self.chart.locate(self.energy, self._found[1].boxes, _SHARE)

    def cells_for(self, size: PointFunction, fine: bool = True) -> Boxes:
        """The boxes that can add to the mass, or to the mean of a function of this size, beyond rounding."""
        located = self._finely_located if fine else self._found[1]
        shares = located.log_most - located.log_total
        boxes, shares = located.boxes[shares > -700], shares[shares > -700]
        with np.errstate(all="ignore"):
            sizes = sampled(lambda t: size(self.chart.points(t)), boxes, stencil(self.dim, 2))
            weighted = shares + np.log(np.nan_to_num(sizes, posinf=0).max(axis=1))
        usual = weighted[shares > -NEGLIGIBLE / 2].max()
        return boxes[(shares > -NEGLIGIBLE) | ((weighted > usual - NEGLIGIBLE) & (usual > -np.inf))]

    @cached_property
    def coarse_cells(self) -> Boxes:
        """Few cells, in which a rule of five nodes an axis sees all of the density."""
        boxes = self.cells_for(lambda points: 1 + (points**2).sum(axis=1), fine=False)
        if self.energy.quadratic:
            return boxes
        mass = self.integrand(lambda points, _: np.zeros((0, len(points))))
        return integrate(mass, boxes, 1e-2, 5, 1e5).cells.boxes

    def integrand(self, features: Callable[[Array, Array], Array], fields: Sequence[Field] = ()) -> Integrand:
        """In the chart. `features` takes points z and their energies. The first of them are these fields."""
        chart = self.chart
        edges = [switch for part in (self.energy, *fields) for switch in part.switches]
        edges += [leaf for part in fields for _, leaf in part.leaves() if leaf.is_step and leaf.is_opaque]
        edges = list(dict.fromkeys(edges))

        def evaluate(t: Array) -> tuple[Array, Array]:
            points = chart.points(t)
            energies = chart.energies(self.energy, points)
            return energies, features(points, energies)

        def sides(t: Array) -> Array:
            points = chart.points(t)
            code = sides_of(edges, points)
            return 2 * code + (chart.energies(self.energy, points) < np.inf) if self.has_edge else code

        energy = None if self._is_plain else chart.enclosure(self.energy)
        unseen = led_by(energy, *map(chart.enclosure, fields))
        return Integrand(
            evaluate, unseen, sides if edges or self.has_edge else None, chart.knots(self.energy)
        )

    @cached_property
    def has_edge(self) -> bool:
        """Whether the density drops to zero, away from the walls of the chart, where it has mass."""
        located = self._finely_located
        boxes = located.boxes[located.log_guess > located.log_total - _SUPPORT]
        with np.errstate(all="ignore"):
            energies = sampled(
                lambda t: self.chart.energies(self.energy, self.chart.points(t)), boxes, stencil(self.dim)
            )
        return bool(np.isinf(energies).any())

    def _integrate(self, integrand: Integrand, size: PointFunction, must_settle: bool = False) -> Cubature:
        most, rtol = _MOST_POINTS[self.dim], _ROUGH_RTOL if self.is_rough else _RTOL
        order = _ORDER - 2 * self.is_rough
        found = integrate(integrand, self.cells_for(size), rtol, order, most)
        if must_settle and any(
            each.error > _ROUGH_RTOL * size for each, size in zip(found.estimates, found.sizes, strict=True)
        ):
            return integrate(integrand, found.cells.boxes, _ROUGH_RTOL, order, 4 * most)
        return found

    @cached_property
    def survey(self) -> Cubature:
        """The means of the energy, of the chart's coordinates, and of their products in pairs."""
        chart = self.chart

        def features(points: Array, energies: Array) -> Array:
            t = np.ascontiguousarray(chart.inverse(points).T)
            return np.array([energies - self._level, *monomials(t)])

        found = self._integrate(
            self.integrand(features),
            lambda points: 1 + (chart.inverse(points) ** 2).sum(axis=1),
            must_settle=True,
        )
        squares = [found.means[1 + self.dim + pairs(self.dim).index((k, k))] for k in range(self.dim)]
        is_normalised = found.log_mass.error < _LARGEST_ERROR and self._found[1].is_complete
        if is_normalised and all(each.error < _LARGEST_ERROR * each.value for each in squares):
            return found
        reach = np.abs(found.cells.boxes.middle).max() * max(np.abs(chart.basis).max(), 1)
        if is_normalised or reach > 1e3:
            raise does_not_confine(self.key)
        raise InputError(
            f"{self.key} cannot be normalised: it has a pole, or is too thin or rough to integrate."
        )

    @cached_property
    def _level(self) -> float:
        """An energy below those in the bulk, which keeps a constant in the energy out of the errors."""
        located = self._finely_located
        return float((located.boxes.log_volume - located.log_guess).min()) - 1

    @cached_property
    def support(self) -> tuple[Array, Array]:
        if self.components:
            reach = [(mean, 8 * np.sqrt(np.diag(cov))) for _, mean, cov in self.components]
            return np.min([m - r for m, r in reach], axis=0), np.max([m + r for m, r in reach], axis=0)
        chart, box, masses = self.chart, self.box, self.survey.masses
        cells, masses = (
            self.survey.cells.boxes[masses > np.exp(-_SUPPORT)],
            masses[masses > np.exp(-_SUPPORT)],
        )
        points = chart.points(cells.at(stencil(self.dim, 7)))
        with np.errstate(all="ignore"):
            energies = chart.energies(self.energy, points.reshape(-1, self.dim)).reshape(points.shape[:2])
        alive = energies + self.log_norm.value - (cells.log_volume + chart.log_volume)[:, None] < _SUPPORT
        alive[~alive.any(axis=1) & (masses > 1e-12)] = True  # these nodes miss it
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
            return self._mixture_log_norm(self.components)
        return self.survey.log_mass + self.chart.log_volume

    @cached_property
    def negentropy(self) -> Estimate:
        if self.is_gaussian or self.dim > MOST_GRID_AXES:
            return super().negentropy
        return (self.survey.means[0] + self._level + self.log_norm) * -1.0

    def integrate(self, fields: Sequence[Field]) -> list[Estimate]:
        if self.dim > MOST_GRID_AXES and self.components:
            points = self.sample(_RANDOM_POINTS, np.random.default_rng(0))
            samples = [field(points) for field in fields]
            return [Estimate(float(row.mean()), 5 * float(row.std()) / len(row) ** 0.5) for row in samples]
        others = [field for field in fields if not field.quadratic]
        computed = iter(self._integrate_afresh(others) if others else [])
        return [
            field.quadratic.from_moments(self.survey.means[1:], self.chart.origin, self.chart.basis)
            if field.quadratic
            else next(computed)
            for field in fields
        ]

    def _integrate_afresh(self, fields: Sequence[Field]) -> list[Estimate]:
        def features(points: Array, _: Array | None = None) -> Array:
            return np.array([field(points) for field in fields])

        integrand = self.integrand(features, fields)
        return self._integrate(integrand, lambda points: np.abs(features(points)).max(axis=0)).means

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        if self.components:
            weights, means, covs = map(np.array, zip(*self.components, strict=True))
            part = generator.choice(len(weights), count, p=weights)
            noise = generator.standard_normal((count, self.dim))
            return means[part] + np.einsum("nij,nj->ni", np.linalg.cholesky(covs)[part], noise)
        # Rejection sampling, under a ceiling that is level over each cell.
        cells, chart = self.survey.cells[self.survey.masses > 0], self.chart
        floors = cells.floors - 0.3
        ceilings = np.exp(cells.boxes.log_volume - floors - self.survey.log_mass.value)
        found, missing = [np.zeros((0, self.dim))], count
        while missing > 0:
            draws = int(min(1.1 * missing * ceilings.sum() + 100, 500_000))
            cell = generator.choice(len(floors), draws, p=ceilings / ceilings.sum())
            points = chart.points(generator.uniform(cells.lower[cell], cells.upper[cell]))
            with np.errstate(all="ignore"):
                excess = chart.energies(self.energy, points) - floors[cell]
            found.append(points[generator.exponential(size=draws) > excess])
            missing -= len(found[-1])
        return np.concatenate(found)[:count]
