"""A measure as weighted points in the cells of a grid, and the box that holds most of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from kantoropt.bounds.entropic.cell_moments import ORDERS, moments_of, survey, unseen_mass
from kantoropt.bounds.entropic.cell_rules import extended_edges, log_volumes, rule_points
from kantoropt.canonical.measure import Measure
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.cubature import deviations
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.even_grid import EvenGrid

FEWEST_CELLS = {2: 40, 3: 16}  # on each axis of a quadrature
_MOST_CELLS = {2: 190**2, 3: 30**3}
MOST_CELLS_OF_A_MAP = {2: 380**2, 3: 30**3}  # its Jacobian kinks at every knot
_LIGHTEST = 38.0
_MOST_UNSEEN = 1e-3


@dataclass(frozen=True, eq=False)
class PointCloud:
    """The points of both rules. For a distribution, the weights of each rule add up to one."""

    points: Array
    log_pdf: Array
    weights: Array
    cells: Array
    checks: Array  # whether each point belongs to the rule that checks
    unseen: float = 0.0

    def mean(self, values: Array) -> Estimate:
        fine = np.where(self.checks, 0.0, self.weights)
        if not np.isfinite(values).all():
            return Estimate(float(values[~np.isfinite(values)][0]), np.inf)
        value = float(fine @ values)
        terms = (values - value) * self.weights
        size = float(np.abs(terms).sum())
        slack = 1e-13 * abs(value) + (1e-11 + 10 * self.unseen) * size
        signed = deviations(self.cells, np.where(self.checks, -terms, terms))
        return Estimate(value, slack if self.unseen < _MOST_UNSEEN else np.inf, signed)

    def integral(self, values: Array) -> Estimate:
        """The weighted sum, for weights that need not add up to one."""
        terms = values * self.weights
        value = float(terms[~self.checks].sum())
        signed = deviations(self.cells, np.where(self.checks, -terms, terms))
        return Estimate(value, 1e-13 * float(np.abs(terms).sum()), signed)

    def totals(self) -> Array:
        """The weight of each rule."""
        return np.bincount(self.checks, self.weights, 2)

    def moved(self, kept: Array, points: Array, log_pdf: Array) -> PointCloud:
        """The distribution of some of the points, once they have gone elsewhere."""
        part = PointCloud(
            points, log_pdf, self.weights[kept], self.cells[kept], self.checks[kept], self.unseen
        )
        return replace(part, weights=part.weights / part.totals()[1 * part.checks])


def quadrature_grid(grid: EvenGrid, most: dict[int, int] = _MOST_CELLS) -> EvenGrid:
    """As many cells as a spline has, or a multiple, unless that would be too many."""
    halved = np.array(grid.shape) * np.ceil(FEWEST_CELLS[grid.dim] / np.array(grid.shape))
    return grid.resized(halved).limited(FEWEST_CELLS[grid.dim], most[grid.dim])


def nodes_in(edges: Sequence[Array], rough: Array, used: Array) -> PointCloud:
    """The points of both rules, weighted by volume."""
    volumes, dim = np.exp(log_volumes(edges)).ravel(), len(edges)
    found = [(np.zeros((0, dim)), np.zeros(0), np.zeros(0, int), np.zeros(0, bool))]
    for order in ORDERS:
        for cells, block, shares in rule_points(edges, rough, used, order, most_points=150_000):
            weights = np.outer(volumes[cells], shares).ravel()
            checks = np.full(len(weights), order != ORDERS[0])
            found.append((block.reshape(-1, dim), weights, np.repeat(cells, len(shares)), checks))
    points, weights, cells, checks = map(np.concatenate, zip(*found, strict=True))
    return PointCloud(points, np.zeros(len(points)), weights, cells, checks)


def cloud_of(measure: Measure, grid: EvenGrid, rough: Array | None = None) -> PointCloud:
    """Points in the cells of a grid and beyond it. `rough` marks cells where the integrand may jump."""
    return _cloud(measure, grid, rough.tobytes() if rough is not None and rough.any() else b"")


@lru_cache(maxsize=2)
def _cloud(measure: Measure, grid: EvenGrid, marked: bytes) -> PointCloud:
    edges, core = extended_edges(grid, *measure.support)
    rough, used = survey(measure, edges)
    if marked:
        beyond = [(own.start, count - own.stop) for own, count in zip(core, rough.shape, strict=True)]
        rough |= np.pad(np.frombuffer(marked, bool).reshape(grid.shape), beyond, "edge")
    nodes = nodes_in(edges, rough, used)
    logs = np.minimum(-measure.energy(nodes.points) - measure.log_norm.value, 600)
    nodes = replace(nodes, log_pdf=logs, weights=nodes.weights * np.exp(logs))
    totals = np.maximum(nodes.totals(), 1e-300)
    kept = nodes.weights > np.exp(-_LIGHTEST) * totals[0]
    cloud = nodes.moved(kept, nodes.points[kept], logs[kept] - np.log(totals[0]))
    return replace(cloud, unseen=unseen_mass(measure, list(np.log(totals) + measure.log_norm.value)))


def trimmed(grid: EvenGrid, masses: Array, tail: float) -> EvenGrid:
    """The smallest box of whole cells that leaves out at most `tail` on each side."""
    lower, upper = grid.lower.copy(), grid.upper.copy()
    for k, count in enumerate(grid.shape):
        marginal = np.moveaxis(masses, k, 0).reshape(count, -1).sum(axis=1)
        start = 0
        if grid.closed[k]:  # open the circle at its longest empty arc
            passed = np.concatenate([[0], np.cumsum(np.tile(marginal, 2))])
            lengths = np.searchsorted(passed, passed[:count] + tail) - 1 - np.arange(count)
            if lengths.max() < 0.25 * count:
                continue
            start = int(lengths.argmax() + lengths.max() // 2)
            marginal = np.roll(marginal, -start)
        below, above = (np.count_nonzero(np.cumsum(side) <= tail) for side in (marginal, marginal[::-1]))
        lower[k] += (start + below) * grid.step[k]
        upper[k] += (start - above) * grid.step[k]
        if grid.period[k]:
            turns = np.round((lower[k] + upper[k]) / (2 * grid.period[k])) * grid.period[k]
            lower[k], upper[k] = lower[k] - turns, upper[k] - turns
    return replace(grid, lower=lower, upper=upper)


@lru_cache(maxsize=8)
def bulk(measure: Measure, tail: float) -> EvenGrid:
    """A box with at most `tail` of the mass beyond each face."""
    box = measure.box
    lower, upper = np.where(box.periodic, [box.lower, box.upper], measure.support)
    grid = EvenGrid(lower, upper, (96 if measure.dim == 2 else 32,) * measure.dim, box.period)
    for _ in range(6):
        (moments,) = moments_of(measure, grid.edges, [2])
        if not np.isfinite(moments.log_total):
            break
        before, grid = grid, trimmed(grid, moments.mass.reshape(grid.shape), tail)
        if (grid.width > before.width / 2).all():
            break
    return grid
