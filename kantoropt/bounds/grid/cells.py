"""A tensor grid of cells, and a distribution as masses on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kantoropt.canonical.line_measure import LineMeasure
from kantoropt.canonical.measure import Measure
from kantoropt.numerics.arrays import Array, subdivide, tensor_points
from kantoropt.numerics.quadrature import gauss_panels
from kantoropt.numerics.tilting import tilted

MOST_CELLS = 4096
_LEAST_MASS = 1e-10  # a solver cannot tell less from nothing
_SAMPLES_PER_AXIS = {2: 192, 3: 48}
_LARGEST_TILT = 0.2  # in total mass moved


@dataclass(frozen=True, eq=False)
class CouplingGrid:
    """Cells between `edges` (d, k + 1), whose mass sits at `nodes` (d, k). The last axis runs fastest."""

    edges: Array
    nodes: Array

    def __post_init__(self) -> None:
        shaped = self.nodes.ndim == 2 and self.edges.shape == (len(self.nodes), self.nodes.shape[1] + 1)
        if not (shaped and np.isfinite(self.edges).all() and np.isfinite(self.nodes).all()):
            raise ValueError("the grid is malformed")
        if not (np.diff(self.edges) > 0).all() or not 2 <= self.count ** len(self.nodes) <= MOST_CELLS:
            raise ValueError("the grid is out of order, or has too many or too few cells")

    @classmethod
    def centred(cls, edges: Array) -> CouplingGrid:
        return cls(edges, (edges[:, 1:] + edges[:, :-1]) / 2)

    @property
    def count(self) -> int:
        return self.nodes.shape[1]

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.count,) * len(self.nodes)

    @property
    def steps(self) -> Array:
        return (self.edges[:, -1] - self.edges[:, 0]) / self.count

    @cached_property
    def points(self) -> Array:
        return tensor_points(list(self.nodes))

    @cached_property
    def volumes(self) -> Array:
        return tensor_points(list(np.diff(self.edges))).prod(axis=1)

    def groups(self, axes: Array | tuple[int | np.integer, ...]) -> Array:
        """For each cell, its number in the grid of these axes alone."""
        places = np.indices(self.shape).reshape(len(self.nodes), -1)[np.array(axes, int)]
        return self.count ** np.arange(len(places))[::-1] @ places

    def masses(self, measure: Measure) -> Array:
        """The mass of each cell, tilted a little so that the mean and covariance are the measure's own."""
        masses = _cell_masses(self, measure)
        masses = np.where(masses > _LEAST_MASS * masses.sum(), masses, 0.0)
        if not masses.any():
            raise ValueError(f"the grid misses {measure.key}")
        return _with_moments(masses / masses.sum(), self.points, measure)


def _cell_masses(grid: CouplingGrid, measure: Measure) -> Array:
    if isinstance(measure, LineMeasure) and not measure.box.periodic[0]:
        below, above = measure.table.split(grid.edges[0])
        return np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
    parts = -(-_SAMPLES_PER_AXIS.get(measure.dim, 4096) // (2 * grid.count))
    rules = [gauss_panels(subdivide(edges, parts), 2) for edges in grid.edges]
    density = np.exp(measure.log_pdf(tensor_points([nodes.ravel() for nodes, _ in rules])))
    fine = density * tensor_points([weights.ravel() for _, weights in rules]).prod(axis=1)
    return (
        fine.reshape((grid.count, 2 * parts) * measure.dim)
        .sum(axis=tuple(range(1, 2 * measure.dim, 2)))
        .ravel()
    )


def _with_moments(masses: Array, points: Array, measure: Measure) -> Array:
    """Lumping a cell at its centre adds h^2 / 12 to a variance, and cutting the tails takes some away."""
    axes, used = np.flatnonzero(~measure.box.periodic), masses > 0
    if not len(axes):
        return masses
    root = np.linalg.cholesky(measure.cov[np.ix_(axes, axes)])
    white = np.linalg.solve(root, (points[used] - measure.mean)[:, axes].T)
    rows, columns = np.tril_indices(len(axes))
    features = np.concatenate([white, white[rows] * white[columns] - (rows == columns)[:, None]])
    found = tilted(masses[used], features)
    if found is None or np.abs(found - masses[used]).sum() > 2 * _LARGEST_TILT:
        return masses
    matched = np.zeros(len(masses))
    matched[used] = found
    return matched
