"""A distribution on a line or a circle: its integrals, its cumulative mass and its quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.canonical.line_scan import bulk_edges, feature_points, gaussian_edges
from kantoropt.canonical.measure import Measure
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array, subdivide, with_points
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadrature import NODES, WEIGHTS, Integrand, integrate

_TABLE_CELLS = 4096
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class MassTable:
    """A density that is exponential within each cell, so that its quantiles have a closed form."""

    edges: Array
    masses: Array
    tilts: Array  # the rise of ln p across each cell

    @cached_property
    def below(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.masses)])

    @cached_property
    def above(self) -> Array:
        return np.concatenate([np.cumsum(self.masses[::-1])[::-1], [0]])

    @cached_property
    def _rising_above(self) -> Array:
        return self.above[::-1].copy()

    def quantile(self, below: Array, above: Array) -> tuple[Array, Array]:
        """The points with these masses on either side, and the density there. The smaller mass is used."""
        left, last = below <= above, len(self.masses) - 1
        from_right = last + 1 - self._rising_above.searchsorted(above[~left], side="right")
        cell = np.empty(len(below), int)
        cell[left], cell[~left] = self.below.searchsorted(below[left], side="right") - 1, from_right
        cell = np.minimum(np.maximum(cell, 0), last)
        mass, tilt, start = np.maximum(self.masses[cell], _TINY), self.tilts[cell], self.edges[cell]
        share = np.where(left, below - self.below[cell], self.above[cell] - above) / mass
        share = np.minimum(np.maximum(share, 0), 1)
        growth, width = np.expm1(tilt), self.edges[cell + 1] - start
        places = start + width * np.log1p(share * growth) / tilt
        return np.minimum(places, self.edges[cell + 1]), mass / width * (1 + share * growth) * tilt / growth

    def split(self, places: Array) -> tuple[Array, Array]:
        """The masses below and above each point."""
        cell = np.clip(np.searchsorted(self.edges, places, side="right") - 1, 0, len(self.masses) - 1)
        along = np.clip((places - self.edges[cell]) / (self.edges[cell + 1] - self.edges[cell]), 0, 1)
        share = np.expm1(self.tilts[cell] * along) / np.expm1(self.tilts[cell])
        mass = self.masses[cell]
        return self.below[cell] + mass * share, self.above[cell + 1] + mass * (1 - share)

    def between(self, left: Array, right: Array, period: float) -> Array:
        """The mass between points, which on a circle may lie on any turn."""
        laps = [np.floor((side - self.edges[0]) / period) if period else 0.0 for side in (left, right)]
        first, second = (
            self.split(side - lap * period) for side, lap in zip((left, right), laps, strict=True)
        )
        return np.where(first[0] < 0.5, second[0] - first[0], first[1] - second[1]) + (laps[1] - laps[0])


class LineMeasure(Measure):
    @cached_property
    def _survey(self) -> tuple[Array, Estimate]:
        if self.components:
            edges = gaussian_edges(self.components)
        else:
            edges = bulk_edges(self.energy, self.box.lower[0], self.box.upper[0], self.key)
        middles = (edges[1:] + edges[:-1]) / 2
        energies = self.energy.along(middles)
        floor, mode = energies.min(), middles[energies.argmin()]

        def integrand(line: Array, _: Array) -> Array:
            density = np.exp(floor - self.energy.along(line))
            return np.stack([density, density * (line - mode) ** 2])

        panels = integrate(integrand, edges)
        norm = panels.estimates()[0]
        if not (0 < norm.value < np.inf and norm.error < 1e-3 * norm.value):
            raise InputError(f"{self.key} cannot be normalised: it has a pole, or is too rough to integrate.")
        return np.unique(np.append(panels.starts, edges[-1])), norm.log() - floor

    @property
    def edges(self) -> Array:
        """Panels on which the density is smooth and resolved."""
        return self._survey[0]

    @property
    def support(self) -> tuple[Array, Array]:
        return self.edges[:1], self.edges[-1:]

    @cached_property
    def log_norm(self) -> Estimate:
        return self._mixture_log_norm(self.components) if self.components else self._survey[1]

    def log_density(self, line: Array) -> Array:
        """ln p at an array of any shape, inside the walls."""
        return -self.energy.along(line) - self.log_norm.value

    def average(self, integrand: Integrand, edges: Array, rtol: float = 1e-11) -> list[Estimate]:
        """The means of functions that are smooth between the edges, which span the support."""

        def weighted(line: Array, owners: Array) -> Array:
            density = np.exp(self.log_density(line))
            products = density * integrand(line, owners)
            return products if density.min() > 0 else np.where(density > 0, products, 0.0)

        panels = integrate(weighted, edges, rtol)
        tails = np.zeros(len(panels.values))
        for end, wall, inward in ((edges[0], self.box.lower[0], 1), (edges[-1], self.box.upper[0], -1)):
            beyond = np.array([end - inward * 1e-6 * (1 + abs(end))])
            cut = inward * (beyond[0] - wall) > 0 and not self.box.periodic[0]
            if cut and np.isfinite(self.energy.along(beyond)[0]):
                # A tail that was cut off is charged as if it fell no faster than distance^-1.1.
                with np.errstate(all="ignore"):
                    last = weighted(np.array([[end]]), np.array([0 if inward > 0 else len(edges) - 2]))
                tails += 10 * np.abs(last).ravel() * (edges[-1] - edges[0])
        return [
            Estimate(part.value, part.slack + tail + _share(part.value, self.log_norm.error))
            for part, tail in zip(panels.estimates(), tails, strict=True)
        ]

    def integrate(self, fields: Sequence[Field]) -> list[Estimate]:
        edges = feature_points(fields, self.edges)
        return self.average(lambda line, _: np.stack([field.along(line) for field in fields]), edges)

    @cached_property
    def table(self) -> MassTable:
        coarse = self._cell_masses(self.edges)[0]
        importance = np.cbrt(coarse) / np.cbrt(coarse).sum()
        edges = np.unique(subdivide(self.edges, 2 + (importance * _TABLE_CELLS).astype(int)))
        masses, logs = self._cell_masses(edges)
        with np.errstate(invalid="ignore"):
            tilts = np.nan_to_num((logs[:, -2] - logs[:, 1]) / (NODES[-2] - NODES[1]), posinf=0, neginf=0)
        tilts = np.where(np.abs(tilts) < 1e-9, 1e-9, np.clip(tilts, -30, 30))
        return MassTable(edges, masses / masses.sum(), tilts)

    def _cell_masses(self, edges: Array) -> tuple[Array, Array]:
        logs = self.log_density(edges[:-1, None] + np.diff(edges)[:, None] * NODES)
        return np.exp(np.minimum(logs, 700)) @ WEIGHTS * np.diff(edges), logs

    def split(self, places: Array) -> tuple[Array, Array]:
        """The masses below and above each point, to the accuracy of the quadrature."""
        table = self.table
        places = np.clip(places, table.edges[0], table.edges[-1])
        cell = np.clip(np.searchsorted(table.edges, places, side="right") - 1, 0, len(table.masses) - 1)
        run = places - table.edges[cell]
        part = np.exp(np.minimum(self.log_density(table.edges[cell, None] + run[:, None] * NODES), 700))
        part = np.minimum(part @ WEIGHTS * run, table.masses[cell])
        return table.below[cell] + part, table.above[cell + 1] + (table.masses[cell] - part)

    def quantile(self, below: Array, above: Array) -> Array:
        """The inverse of `split`."""
        places, density = self.table.quantile(below, above)
        edges = self.table.edges
        cell = np.clip(np.searchsorted(edges, places, side="right") - 1, 0, len(edges) - 2)
        for _ in range(3):
            got_below, got_above = self.split(places)
            miss = np.where(below <= above, below - got_below, got_above - above)
            places = np.clip(places + miss / np.maximum(density, _TINY), edges[cell], edges[cell + 1])
        return places

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        share = generator.random(count)
        return self.table.quantile(share, 1 - share)[0][:, None]

    def edges_with(self, points: Array, start: float | None = None) -> Array:
        """The panels, cut at the points. On a circle they run one turn from `start`."""
        if start is None:
            return with_points(self.edges, points)
        period = self.box.period[0]
        turned = start + np.mod(np.append(self.edges, self.box.lower[0]) - start, period)
        return with_points(np.array([start, start + period]), np.concatenate([turned, points]))


def on_line(measure: Measure | None) -> LineMeasure:
    assert isinstance(measure, LineMeasure)
    return measure


def _share(value: float, relative: float) -> float:
    return abs(value) * relative if np.isfinite(value) else 0.0
