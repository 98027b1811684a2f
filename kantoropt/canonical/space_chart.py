"""Where a density on two or three axes has its mass, in coordinates in which that mass is about round."""

from dataclasses import dataclass

import numpy as np

from kantoropt.canonical.enclosure import enclosure_of
from kantoropt.canonical.field import Field
from kantoropt.canonical.frame import Box
from kantoropt.canonical.line_scan import FARTHEST
from kantoropt.numerics.arrays import Array, with_points
from kantoropt.numerics.boxes import Boxes, Enclose, Enclosure, guessed_enclosure, shells
from kantoropt.numerics.cubature import Located, locate

_MOST_CUTS = 400  # boxes in a round of the search
_TOUCHING = 10.0  # widths of the mass, within which a wall keeps its axis straight
_SAMPLED_EDGES = {2: 21, 3: 7}  # of the first boxes, for an energy that has no enclosure
_MOST_CHARTS = 8


@dataclass(frozen=True, eq=False)
class Chart:
    """z = origin + basis t. A thin tilted cloud would take very many boxes in z, and takes few in t."""

    box: Box
    origin: Array
    basis: Array

    @classmethod
    def round_in(cls, box: Box, mean: Array, cov: Array) -> "Chart":
        spread, dim = np.sqrt(np.diag(cov)), len(mean)
        correlation, basis = cov / np.outer(spread, spread), np.diag(spread)
        if np.linalg.eigvalsh(correlation)[0] < 0.3:
            touches = box.periodic | (np.minimum(mean - box.lower, box.upper - mean) < _TOUCHING * spread)
            block = np.ix_(*[np.argsort(~touches, kind="stable")] * 2)
            sheared = np.empty((dim, dim))
            sheared[block] = np.linalg.cholesky(correlation[block] + 1e-15 * np.eye(dim))
            basis = np.where(touches[:, None], basis, spread[:, None] * sheared)
        return cls(box, mean, basis)

    @property
    def log_volume(self) -> float:
        return float(np.linalg.slogdet(self.basis)[1])

    @property
    def walls(self) -> tuple[Array, Array]:
        """In t, on the axes that are not sheared. On the others, the energy is infinite beyond them."""
        is_straight = np.count_nonzero(self.basis, axis=1) == 1
        lower, upper = (
            (wall - self.origin) / np.diag(self.basis) for wall in (self.box.lower, self.box.upper)
        )
        return np.where(is_straight, lower, -np.inf), np.where(is_straight, upper, np.inf)

    def points(self, t: Array) -> Array:
        return self.origin + t @ self.basis.T

    def inverse(self, points: Array) -> Array:
        return (points - self.origin) @ np.linalg.inv(self.basis).T

    def energies(self, energy: Field, points: Array) -> Array:
        """At points z. They are +inf beyond the walls."""
        found = energy(points)
        allowed = np.isfinite(found)
        return np.where(allowed if self.box.is_open else allowed & self.box.contains(points), found, np.inf)

    def enclosure(self, field: Field) -> Enclose | None:
        """On boxes of t."""
        inner = enclosure_of(field, self.origin, self.basis)
        if inner is None or self.box.is_open:
            return inner

        def walled(boxes: Boxes) -> Enclosure:
            middle, reach = self.points(boxes.middle), boxes.half @ np.abs(self.basis.T)
            is_beyond = (middle + reach < self.box.lower) | (middle - reach > self.box.upper)
            found = inner(boxes)
            return found._replace(low=np.where(is_beyond.any(axis=1), np.inf, found.low))

        return walled

    def first_boxes(self, energy: Field) -> Boxes:
        least, most = np.clip(self.walls, -FARTHEST, FARTHEST)
        lower, upper = (
            np.clip(-7.3, least, most - np.minimum(most - least, 7)),
            np.clip(7.7, least + np.minimum(most - least, 7), most),
        )
        count = 5 if energy.can_enclose else _SAMPLED_EDGES[len(lower)]
        edges = list(np.linspace(lower, upper, count).T)
        for k, knots in enumerate(self.knots(energy)):
            if not energy.can_enclose:  # samples mark where their data lie
                edges[k] = with_points(edges[k], knots[:: len(knots) // count + 1])
            elif len(knots) > 4 * count:
                edges[k] = with_points(edges[k][[0, -1]], knots[:: len(knots) // count])
        return Boxes.joined([Boxes.between(edges), shells(lower, upper, least, most)])

    def knots(self, field: Field) -> list[Array]:
        """The field's marks, such as the nodes of a table, on the axes that are not sheared."""
        is_straight = np.count_nonzero(self.basis, axis=1) == 1
        return [
            (marks - self.origin[k]) / self.basis[k, k] if is_straight[k] else marks[:0]
            for k, marks in enumerate(field.marks)
        ]

    def locate(self, energy: Field, boxes: Boxes, share: float) -> Located:
        def values(t: Array) -> Array:
            return self.energies(energy, self.points(t))

        with np.errstate(all="ignore"):
            enclose = self.enclosure(energy) or (lambda cells: guessed_enclosure(values, cells))
            return locate(values, enclose, boxes, share, _MOST_CUTS, knots=self.knots(energy))


def find_mass(energy: Field, box: Box, moments: tuple[Array, Array] | None) -> tuple[Chart, Located]:
    """Search in a chart, and again in a rounder one for as long as the mass is too thin to resolve."""
    dim = len(box.lower)
    chart = Chart.round_in(box, *moments or (np.clip(np.zeros(dim), box.lower, box.upper), np.eye(dim)))
    for _ in range(_MOST_CHARTS):
        located = chart.locate(energy, chart.first_boxes(energy), 0.3)
        if moments or not np.isfinite(located.log_total):
            break
        masses, boxes = np.exp(located.log_guess - located.log_total), located.boxes
        if not located.is_complete:  # samples in a thin valley are erratic, so all boxes along it count alike
            masses = (located.log_most > located.log_total - 20) * 1.0
        mean = masses @ boxes.middle / masses.sum()
        cov = np.cov(boxes.middle.T, aweights=masses, ddof=0) + np.diag(masses @ boxes.half**2) / (
            3 * masses.sum()
        )
        rounder = Chart.round_in(box, chart.points(mean), chart.basis @ cov @ chart.basis.T)
        stretches = np.linalg.svd(np.linalg.solve(chart.basis, rounder.basis), compute_uv=False)
        is_round = stretches[0] < 4 * stretches[-1] and 0.03 < stretches[0] < 30 and np.abs(mean).max() < 30
        if is_round or not np.abs(rounder.basis).max() < FARTHEST / 1e3:
            break
        chart, before = rounder, chart
    else:
        chart = before
    return chart, located
