"""The mass and the moments of a density in each cell of a grid, by both rules."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from kantoropt.bounds.entropic.cell_rules import (
    extended_edges,
    log_volumes,
    over_corners,
    rough_cells,
    rule_points,
)
from kantoropt.canonical.field import Field
from kantoropt.canonical.measure import Measure
from kantoropt.numerics.arrays import Array, log_sum_exp, tensor_points
from kantoropt.numerics.even_grid import EvenGrid

ORDERS = (3, 2)  # the rule that gives the value, and the one that checks it
_NEGLIGIBLE = 45.0

# From the index of each cell, its points (cells, k, d) and the fields there, to -ln density (cells, k).
Energy = Callable[[Array, Array, list[Array]], Array]


@dataclass(frozen=True, eq=False)
class CellMoments:
    """Flat over the cells. All but the mass are conditional on the cell, and 0 in an empty one."""

    log_mass: Array
    offset: Array  # (d, cells), of the centroid from the centre
    square: Array  # (d, d, cells), the second moments about the centre
    negentropy: Array
    means: dict[Field, Array]

    @cached_property
    def log_total(self) -> float:
        return float(log_sum_exp(self.log_mass))

    @cached_property
    def mass(self) -> Array:
        return np.exp(self.log_mass - self.log_total)

    def mean(self, field: Field, centres: Array) -> Array:
        """The mean of a field in each cell. Its curved terms must be among those measured."""
        found = np.zeros(len(centres))
        for weight, leaf in field.leaves():
            if form := leaf.quadratic:
                slope = 2 * form.matrix @ centres.T + form.vector[:, None]
                inner = (slope * self.offset).sum(axis=0) + np.tensordot(form.matrix, self.square)
                found += weight * (form(centres) + inner)
            elif weight:
                found += weight * self.means[leaf]
        return found


def centres_of(edges: Sequence[Array]) -> Array:
    return tensor_points([(line[:-1] + line[1:]) / 2 for line in edges])


def cell_moments(
    edges: Sequence[Array], rough: Array, used: Array, order: int, fields: Sequence[Field], energy: Energy
) -> CellMoments:
    dim, size = len(edges), rough.size
    centres, volumes = centres_of(edges), log_volumes(edges).ravel()
    log_mass, negentropy = np.full(size, -np.inf), np.zeros(size)
    offset, square = np.zeros((dim, size)), np.zeros((dim, dim, size))
    means = {field: np.zeros(size) for field in fields}
    for cells, points, shares in rule_points(edges, rough, used, order):
        values = [field(points.reshape(-1, dim)).reshape(len(cells), -1) for field in fields]
        with np.errstate(all="ignore"):
            logs = -energy(cells, points, values)
            logs = np.where(np.isfinite(logs), logs, -np.inf)
            peak = logs.max(axis=1)
            logs -= np.where(peak > -np.inf, peak, 0.0)[:, None]
            weights = np.exp(logs) * shares
            total = np.where(peak > -np.inf, weights.sum(axis=1), 1.0)
            weights /= total[:, None]
            log_mass[cells] = peak + np.log(total) + volumes[cells]
            inner, *found = (np.where(weights > 0, weights * v, 0.0).sum(axis=1) for v in (logs, *values))
        negentropy[cells] = inner - np.log(total) - volumes[cells]
        for field, mean in zip(fields, found, strict=True):
            means[field][cells] = mean
        local = [points[..., k] - centres[cells, k, None] for k in range(dim)]
        for k in range(dim):
            moment = weights * local[k]
            offset[k, cells] = moment.sum(axis=1)
            for m in range(k + 1):
                square[k, m, cells] = square[m, k, cells] = np.einsum("ck,ck->c", moment, local[m])
    return CellMoments(log_mass, offset, square, negentropy, means)


def survey(measure: Measure, edges: Sequence[Array]) -> tuple[Array, Array]:
    """The cells in which a measure is rough, and those in which it may have mass."""
    rough = rough_cells(edges, [measure.energy])
    lowest = over_corners(np.minimum, measure.energy(tensor_points(edges)).reshape([len(e) for e in edges]))
    lowest = np.minimum(lowest, measure.energy(centres_of(edges)).reshape(rough.shape))
    logs = log_volumes(edges) - lowest
    return rough, (logs > logs.max() - _NEGLIGIBLE) | (rough & (lowest == np.inf))


def moments_of(measure: Measure, edges: Sequence[Array], orders: Sequence[int]) -> list[CellMoments]:
    """By the rule of each order."""

    def energy(cells: Array, points: Array, _: list[Array]) -> Array:
        return measure.energy(points.reshape(-1, measure.dim)).reshape(len(cells), -1)

    rough, used = survey(measure, edges)
    return [cell_moments(edges, rough, used, order, [], energy) for order in orders]


def unseen_mass(measure: Measure, log_totals: Sequence[float]) -> float:
    """Mass that both rules missed or made up, as the measure's own normalisation shows."""
    fine, check = log_totals
    excess = abs(fine - measure.log_norm.value) - 2 * measure.log_norm.error - 4 * abs(fine - check)
    return max(excess, 0.0) if np.isfinite(excess) else np.inf


@dataclass(frozen=True, eq=False)
class Discretised:
    """A measure cut into the cells of a grid, and into wider ones round it that cover its tails."""

    centres: Array
    core: Array  # the index of each of the grid's own cells, in its shape
    fine: CellMoments
    check: CellMoments
    unseen: float


@lru_cache(maxsize=2)
def discretised(measure: Measure, grid: EvenGrid) -> Discretised:
    edges, core = extended_edges(grid, *measure.support)
    fine, check = moments_of(measure, edges, ORDERS)
    index = np.arange(fine.log_mass.size).reshape([len(line) - 1 for line in edges])[core]
    return Discretised(
        centres_of(edges), index, fine, check, unseen_mass(measure, [fine.log_total, check.log_total])
    )
