"""Adaptive cubature of a density: cut the cells that err most, and widen the box until it does not bind."""

import itertools
from dataclasses import dataclass

import numpy as np

from kantoropt.canonical.frame import Box
from kantoropt.canonical.line_scan import FARTHEST
from kantoropt.canonical.measure import Components
from kantoropt.canonical.space_cells import Cells, Chart, Integrand, measure_cells
from kantoropt.numerics.arrays import Array, tensor_points

_RTOL = 1e-8
_ROUGH_RTOL = 1e-4  # until it has this accuracy, a cubature may take several times its budget
_BUDGET = {2: 600_000, 3: 2_000_000}
_TAIL = 1e-13
_FIRST_EDGES = {2: (-12.0, -7.5, -3.0, 0.0, 3.0, 7.5, 12.0), 3: (-11.0, -7.0, 0.0, 7.0, 11.0)}


@dataclass(frozen=True)
class Region:
    """The range of the chart's coordinates t that the walls allow, and the marks in those coordinates."""

    chart: Chart
    lower: Array
    upper: Array
    marks: list[Array]
    is_aligned: Array  # for each axis, whether t is a function of that one canonical coordinate


def fit_region(spots: Components, box: Box, marks: tuple[Array, ...]) -> Region:
    """A chart in which the spots, taken together, are round. It keeps to the axes whose walls they touch."""
    mean = np.sum([share * centre for share, centre, _ in spots], axis=0)
    cov = np.sum(
        [share * (cov + np.outer(centre - mean, centre - mean)) for share, centre, cov in spots], axis=0
    )
    spread, dim = np.sqrt(np.diag(cov)), len(mean)
    correlation = cov / np.outer(spread, spread)
    touches = box.periodic | (np.minimum(mean - box.lower, box.upper - mean) < 10 * spread)
    basis = np.diag(spread)
    if np.linalg.eigvalsh(correlation)[0] < 0.3:
        order = np.argsort(~touches, kind="stable")
        block = np.ix_(order, order)
        sheared = np.empty((dim, dim))
        sheared[block] = np.linalg.cholesky(correlation[block] + 1e-15 * np.eye(dim))
        basis = np.where(touches[:, None], basis, spread[:, None] * sheared)
    aligned = np.count_nonzero(basis, axis=1) == 1

    def bent(places: Array, k: int) -> Array:
        return Chart.bent((places - mean[k]) / basis[k, k])

    farthest = Chart.bent(np.array(FARTHEST))
    lower, upper = (
        np.array(
            [
                np.clip(bent(walls[k], k), -farthest, farthest) if aligned[k] else sign * farthest
                for k in range(dim)
            ]
        )
        for sign, walls in ((-1, box.lower), (1, box.upper))
    )
    own = [bent(marks[k], k) if marks and aligned[k] else np.zeros(0) for k in range(dim)]
    return Region(Chart(mean, basis), lower, upper, own, aligned)


def first_cells(region: Region, spots: Components, box: Box) -> tuple[Array, Array]:
    """Cells that cover the spots, and are small enough at each of them to see it."""
    chart, dim = region.chart, len(region.lower)
    inverse = np.linalg.inv(chart.basis)
    centres = np.array([inverse @ (centre - chart.origin) for _, centre, _ in spots])
    spreads = np.sqrt([np.abs(np.diag(inverse @ cov @ inverse.T)) for _, _, cov in spots])
    near, far = chart.bent(centres - 6 * spreads), chart.bent(centres + 6 * spreads)
    lines = []
    for k in range(dim):
        edges = [*_FIRST_EDGES[dim]]
        edges += [end for end in (near[:, k].min() - 4, far[:, k].max() + 4) if abs(end) > edges[0] * -1.2]
        edges += [region.lower[k], region.upper[k]] if box.periodic[k] else []
        if len(marks := region.marks[k]) > 24:  # a table, or samples: detail may be anywhere
            edges += list(
                marks[np.linspace(0, len(marks) - 1, min(len(marks) // 6, 24 if dim == 2 else 5)).astype(int)]
            )
        lines.append(np.unique(np.clip(edges, region.lower[k], region.upper[k])))
    lower, upper = tensor_points([line[:-1] for line in lines]), tensor_points([line[1:] for line in lines])
    for _ in range(100):
        overlaps = np.asarray(((lower[:, None] < far) & (upper[:, None] > near)).all(axis=2))
        blind = np.asarray((overlaps[:, :, None] & ((upper - lower)[:, None] > far - near)).any(axis=1))
        if not blind.any() or len(lower) > _BUDGET[dim] / 11**dim:
            break
        lower, upper = _halved(region, lower, upper, blind)
    return lower, upper


def _halved(region: Region, lower: Array, upper: Array, cut: Array) -> tuple[Array, Array]:
    """Cut each cell along its chosen axes, on a mark if there is one near the middle."""
    for k, marks in enumerate(region.marks):
        at = np.flatnonzero(cut[:, k])
        middle = (lower[at, k] + upper[at, k]) / 2
        if len(marks):
            nearest = marks[np.searchsorted((marks[1:] + marks[:-1]) / 2, middle)]
            middle = np.where(np.abs(nearest - middle) < 0.35 * (upper - lower)[at, k], nearest, middle)
        lower, upper, cut = (np.concatenate([part, part[at]]) for part in (lower, upper, cut))
        upper[at, k] = lower[len(lower) - len(at) :, k] = middle
    return lower, upper


@dataclass(frozen=True)
class Cubature:
    """Integrals over t of exp(floor - energy) * feature."""

    cells: Cells
    floor: float
    values: Array
    errors: Array

    @property
    def masses(self) -> Array:
        return np.exp(self.floor - self.cells.floors) * self.cells.values[:, 0] / self.values[0]


def integrate_cells(integrand: Integrand, region: Region, lower: Array, upper: Array) -> Cubature:
    cells, work = measure_cells(integrand, lower, upper)
    budget = work + _BUDGET[lower.shape[1]]
    with np.errstate(all="ignore"):
        for rounds in itertools.count():
            floor = float(cells.floors.min())
            scales = np.nan_to_num(np.exp(floor - cells.floors))[:, None]
            sizes = np.nan_to_num(cells.sizes * scales, posinf=0)
            whole = sizes.sum(axis=0) + 1e-300
            # A dip between the nodes could hold as much as this.
            volumes = (region.chart.straight(cells.upper) - region.chart.straight(cells.lower)).prod(axis=1)
            hidden = np.where(
                cells.dips > 2, volumes * np.exp(np.minimum(floor - cells.floors + cells.dips, 0)), 0
            )
            errors = np.nan_to_num(cells.errors * scales)
            shares = np.maximum((errors / whole).max(axis=1), hidden / 10 / whole[0])
            slabs, tails = _widened(region, cells, sizes / whole)
            wanted = _RTOL if work < budget else _ROUGH_RTOL if work < 4 * budget else np.inf
            worst = _worst(shares, wanted, max(budget // 3 // 11 ** lower.shape[1] // 4, 8))
            if rounds > 200 or work > 5 * budget or not (len(worst) or slabs):
                break
            roughness = cells.roughness[worst]
            cut = roughness >= 0.2 * roughness.max(axis=1, keepdims=True)
            boxes = [_halved(region, cells.lower[worst], cells.upper[worst], cut), *slabs]
            new, spent = measure_cells(
                integrand, *(np.concatenate(side) for side in zip(*boxes, strict=True))
            )
            cells, work = Cells.joined([cells[np.delete(np.arange(len(shares)), worst)], new]), work + spent
        values = np.where(scales > 0, cells.values * scales, 0).sum(axis=0)
        missed = hidden.sum() / 10 / whole[0] + 1e-14
        return Cubature(cells, floor, values, errors.sum(axis=0) + (tails + missed) * whole)


def _worst(shares: Array, wanted: float, most: int) -> Array:
    """The fewest cells without whose errors the rest would be well within what is wanted."""
    if not shares.sum() > wanted:
        return np.zeros(0, int)
    order = np.argsort(shares)
    worst = order[np.cumsum(shares[order]) > wanted / 2][-most:]
    return worst[shares[worst] > 1e-4 * shares.max()]


def _widened(region: Region, cells: Cells, shares: Array) -> tuple[list[tuple[Array, Array]], Array]:
    """A slab to add beyond a face of the box that still has mass near it, and the share of the tails."""
    low, high = cells.lower.min(axis=0), cells.upper.max(axis=0)
    slabs, tails = [], np.zeros(shares.shape[1])
    for k, sign in itertools.product(range(len(low)), (-1, 1)):
        face, wall = (low[k], region.lower[k]) if sign < 0 else (high[k], region.upper[k])
        if face == wall and abs(region.chart.straight(wall)) < FARTHEST / 2:
            continue
        # What lies beyond is taken to be no more than what lies in the outer cells.
        outer = shares[cells.lower[:, k] < face + 2 if sign < 0 else cells.upper[:, k] > face - 2].sum(axis=0)
        tails += outer
        if outer.max() > _TAIL and face != wall:
            beyond = float(np.clip(face + sign * max(4, abs(face) / 2), region.lower[k], region.upper[k]))
            lines = [np.unique(np.clip([a, -7, 0, 7, b], a, b)) for a, b in zip(low, high, strict=True)]
            lines[k] = np.sort([face, beyond])
            slabs.append(
                (tensor_points([line[:-1] for line in lines]), tensor_points([line[1:] for line in lines]))
            )
            (low if sign < 0 else high)[k] = beyond
    return slabs, tails
