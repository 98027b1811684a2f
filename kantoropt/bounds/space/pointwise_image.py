"""What the map x -> argmin |x - y|^2 + u(y) does to the source, by adaptive cubature."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from kantoropt.bounds.minimum.inner import InnerMinimum, floor_in
from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.bounds.minimum.sites import Sites
from kantoropt.bounds.space.lattice import measure_lattice
from kantoropt.canonical.enclosure import enclosure_of
from kantoropt.canonical.field import Field, curved_leaves, split_steps
from kantoropt.canonical.space_measure import SpaceMeasure
from kantoropt.numerics.arrays import Array, PointFunction, squares, tensor_points
from kantoropt.numerics.boxes import Boxes, Enclose, grazed, sampled, stencil, unseen
from kantoropt.numerics.cubature import Cubature, integrate
from kantoropt.numerics.cubature_rules import Integrand
from kantoropt.numerics.estimate import Estimate, total
from kantoropt.numerics.quadratic import monomials, pairs

_ORDER = 5
_POINTS = {2: 50.0, 3: 110.0}  # the most that are spent, times the accuracy
_MOST_POINTS = 3e6


@lru_cache(maxsize=4)
def probes_of(source: SpaceMeasure, seed: int = 0) -> tuple[Array, Array]:
    """Points that cover the source out to its far tails, and how much each matters to a search."""
    grid = tensor_points(list(np.linspace(*source.support, (9 if source.dim == 2 else 5) + seed).T))
    points = np.concatenate([measure_lattice(source, 128 * source.dim, seed).points, grid])
    points = points[:: len(points) // 1000 + 1]
    with np.errstate(all="ignore"):
        logs = source.log_pdf(points)
    # Far flatter than the density, since a cheap task may move only the tails.
    return points[logs > -np.inf], np.exp((logs[logs > -np.inf] - logs.max()).clip(-40) / 6)


def _well_widths(land: Landscape, sites: Sites) -> Array:
    """For each end, the spacing at which samples round it begin to show its depth; inf if wide ones do."""
    offsets, widths = 1.5 * stencil(land.dim, 4), np.full(len(sites.ends), np.inf)
    at, spacing = np.arange(len(widths)), 1.0
    with np.errstate(all="ignore"):
        heights = land(sites.ends)
        while len(at):
            boxes = Boxes(sites.ends[at] - spacing, sites.ends[at] + spacing)
            rises = np.minimum(
                sampled(lambda y: land(land.clip(y)), boxes, offsets) - heights[at, None], 1e200
            )
            rises -= rises @ offsets / (offsets**2).sum(axis=0) @ offsets.T
            is_hidden = rises.min(axis=1) > np.ptp(rises, axis=1) + 1e-12 * np.abs(heights[at])
            at, spacing = at[is_hidden & (spacing > sites.reaches[at] / 4)], spacing / 3
            widths[at] = spacing
    return widths


@dataclass(frozen=True)
class Watched:
    """A term whose final mean must be known well: within `error`, or within its share of the cost."""

    field: Field
    price: float
    error: float


class PointwiseImage:
    """`accuracy` is the error that is wanted in the mean of the minimum, as a share of the transport cost.

    With `cells`, the cubature keeps to those that it gives.
    """

    def __init__(
        self,
        source: SpaceMeasure,
        minimum: InnerMinimum,
        sites: Sites,
        accuracy: float,
        watched: Sequence[Watched] = (),
        unsettled: Boxes | None = None,
        cells: Callable[[], Boxes] | None = None,
    ) -> None:
        self.source, self.minimum, self.sites, self.unsettled = source, minimum, sites, unsettled
        self.accuracy, self.watched, self.cells = accuracy, watched, cells
        self._most_points = min(_POINTS[source.dim] / accuracy, _MOST_POINTS)
        self.pairs = pairs(source.dim)
        self.about = source.box.wrap(minimum.at(source.mean[None]).places)[0]  # moments about it keep digits

    def _integrand(self, fields: Sequence[Field]) -> Integrand:
        def features(points: Array, energies: Array) -> Array:
            used, ends, (values, errors) = energies < np.inf, points.copy(), np.zeros((2, len(points)))
            ends[used], values[used], errors[used] = self.minimum.at(points[used])
            if self.unsettled is not None:
                errors = np.fmax(errors, values - floor_in(self.minimum.land, self.unsettled, points))
            moves, ends = ends - points, self.source.box.wrap(ends)
            moments = monomials((ends - self.about).T) + [moves[:, i] * moves[:, j] for i, j in self.pairs]
            return np.array([values, squares(moves), errors, *(f(ends) for f in fields), *moments])

        def heights(cells: Boxes, offsets: Array, _: Array, values: Array) -> Array:
            """A thin feature in the image of a cell, on which no end has landed, may hold or draw mass."""
            land, found = self.minimum.land, np.zeros((1 + len(values), len(cells)))
            ends = values[3 + len(fields) :][: cells.dim].transpose(1, 2, 0) + self.about
            image = Boxes(ends.min(axis=1), ends.max(axis=1))

            def missed(function: PointFunction, enclose: Enclose, steps: Field, at_ends: Array) -> Array:
                """The height of such a feature, and how far the function may fall below its usual value."""
                samples = sampled(function, image, offsets)
                (height, bounds), usual = unseen(enclose, image, offsets, samples), np.median(samples, axis=1)
                if steps.is_step or steps.parts:
                    height = np.maximum(height, grazed(lambda y: steps(land.wrap(y)), image, offsets))
                is_missed = np.ptp(np.c_[at_ends, usual], axis=1) < height / 3
                return np.array([np.where(is_missed, height, 0.0), usual - bounds.low])

            if not land.field.quadratic:
                height, depth = missed(land, land.enclose, land.stepped, values[0] - values[1])
                # A thin wall costs no more than the step off it.
                width = np.linalg.norm(image.half, axis=1)
                detour = width * (width + 2 * np.sqrt(values[1].max(axis=1)))
                found[1:3] = np.where(depth < height / 3, np.minimum(height, detour), height)
            for row, field in enumerate(fields, 3):
                if enclose := enclosure_of(field):
                    found[1 + row] = missed(field, enclose, split_steps(field, cells.dim)[1], values[row])[0]
            return found

        whole = self.source.integrand(features)
        # Lines are cut at the source's own jumps. Its kinks are not worth the inner minima that this takes.
        return Integrand(whole.evaluate, heights, whole.sides if self.source.has_edge else None, whole.knots)

    def _tolerances(self, found: Cubature) -> Array:
        cost = self.accuracy * np.nan_to_num(found.means[1].value, posinf=0)
        allowed = np.full(len(found.sizes), np.inf)
        allowed[:2] = self.accuracy**0.5, cost + found.means[2].value / 2
        if self.watched:  # the errors of a plan's cost and limits cancel, but not wholly if they are large
            allowed[2] = 5 * cost
        for index, each in enumerate(self.watched, 4):
            allowed[index] = min(5 * cost / each.price if each.price else np.inf, each.error)
        return np.fmax(allowed, 1e-12 * found.sizes)

    def _first_cells(self) -> Boxes:
        """The source's cells, cut down round each start whose end lies in a well too small for them."""
        chart, cells = self.source.chart, self.source.coarse_cells
        widths = _well_widths(self.minimum.land, self.sites)
        starts, reaches = chart.inverse(self.sites.starts[widths < np.inf]), widths[widths < np.inf]
        lengths, done = np.linalg.norm(chart.basis, axis=0), []
        while len(cells):
            holds = (np.abs(starts - cells.middle[:, None]) - cells.half[:, None]).max(axis=2) <= 0
            finest = np.where(holds, reaches, np.inf).min(axis=1, initial=np.inf)
            along = (cells.half * lengths > 2 * finest[:, None]) & cells.divisible
            is_cut = along.any(axis=1)
            done.append(cells[~is_cut])
            cells, _ = cells[is_cut].split(along[is_cut], jitter=0.2)
            starts, reaches = (each[holds[is_cut].any(axis=0)] for each in (starts, reaches))
        return Boxes.joined(done)

    @cached_property
    def cubature(self) -> Cubature:
        integrand = self._integrand([each.field for each in self.watched])
        if self.cells is not None:
            return integrate(integrand, self.cells(), np.inf, _ORDER, 0)
        return integrate(integrand, self._first_cells(), self._tolerances, _ORDER, self._most_points)

    @property
    def least(self) -> Estimate:
        """The mean of the minimum, less what the polish and the search leave open."""
        return self.cubature.means[0] - self.cubature.means[2].value + self._luck

    @property
    def transport(self) -> Estimate:
        return self.cubature.means[1] + self._luck

    @property
    def _luck(self) -> Estimate:
        """Two rules that agree far better than was asked may do so by chance, at a jump of the map."""
        return Estimate(0.0, 0.1 * self.accuracy * abs(self.cubature.means[1].value))

    @property
    def moves(self) -> Array:
        found = np.zeros((self.source.dim,) * 2)
        for (i, j), mean in zip(self.pairs, self.cubature.means[-len(self.pairs) :], strict=True):
            found[i, j] = found[j, i] = mean.value
        return found

    def means(self, fields: Sequence[Field]) -> list[Estimate]:
        """Over the final distribution."""
        known = dict(zip((each.field for each in self.watched), self.cubature.means[3:], strict=False))
        others = [leaf for leaf in curved_leaves(fields) if leaf not in known]
        if others:

            def tolerances(found: Cubature) -> Array:
                return np.where(
                    np.isin(np.arange(len(found.sizes)) - 4, range(len(others))),
                    self.accuracy * found.sizes,
                    np.inf,
                )

            more = integrate(
                self._integrand(others), self.cubature.cells.boxes, tolerances, _ORDER, self._most_points
            )
            known |= {leaf: mean.alone() for leaf, mean in zip(others, more.means[3:], strict=False)}
        return [
            total([(known.get(leaf) or self._from_moments(leaf)) * weight for weight, leaf in field.leaves()])
            for field in fields
        ]

    def _from_moments(self, field: Field) -> Estimate:
        assert field.quadratic is not None
        moments = self.cubature.means[3 + len(self.watched) : -len(self.pairs)]
        return field.quadratic.from_moments(moments, self.about, np.eye(self.source.dim))

    def typical_points(self, count: int) -> Array:
        """Random nodes, drawn by their weights."""
        t, logs = self.cubature.nodes()
        points = self.source.chart.points(t)
        with np.errstate(all="ignore"):
            weights = np.exp(logs + self.source.chart.log_volume + self.source.log_pdf(points))
        return points[np.random.default_rng(0).choice(len(points), count, p=weights / weights.sum())]
