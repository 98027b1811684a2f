"""The mutual information between two groups of axes, after a user's map."""

import numpy as np

from kantoropt.bounds.evidence import UNKNOWN
from kantoropt.bounds.space.lattice import Lattice
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import Estimate

Sides = tuple[tuple[int, ...], tuple[int, ...]]

_BINS = {1: 256, 2: 96}
_LARGEST_ERROR = 0.05


def sampled_information(lattice: Lattice, ends: Array, sides: Sides, whole: Estimate | None) -> Estimate:
    """`whole` is the integral of p ln p over all axes, if it is known."""
    first, second = ([k for k in side if np.ptp(ends[:, k]) > 1e-9] for side in sides)
    if not (first and second):
        return Estimate(0.0)
    both = first + second
    joint = whole if whole is not None and len(both) == ends.shape[1] else _negentropy(lattice, ends[:, both])
    found = joint.alone() - _negentropy(lattice, ends[:, first]) - _negentropy(lattice, ends[:, second])
    return found if found.error < _LARGEST_ERROR else UNKNOWN


def _negentropy(lattice: Lattice, columns: Array) -> Estimate:
    """From histograms with ever wider bins, extrapolated to no width."""
    if columns.shape[1] not in _BINS:
        return UNKNOWN
    count, weights = _BINS[columns.shape[1]], lattice.weights
    edges = [_edges(column, count) for column in columns.T]
    bins = [np.searchsorted(line[1:-1], column) for line, column in zip(edges, columns.T, strict=True)]

    def binned(merged: int, shares: Array) -> float:
        cells = np.ravel_multi_index([index // merged for index in bins], [count // merged] * len(bins))
        volumes = np.prod(
            [np.diff(line[::merged])[index // merged] for line, index in zip(edges, bins, strict=True)],
            axis=0,
        )
        return float(shares @ np.log(np.bincount(cells, shares)[cells] / volumes + 1e-300))

    fine, middle, coarse = (binned(merged, weights) for merged in (1, 2, 4))
    value, rougher = (4 * fine - middle) / 3, (4 * middle - coarse) / 3
    halves = [binned(1, 2 * weights * (lattice.replicate % 2 == half)) for half in (0, 1)]
    noise = 3 * (abs(halves[0] - fine) + abs(halves[1] - fine))
    return Estimate(value, 2 * abs(value - rougher) + abs(fine - middle) + noise)


def _edges(column: Array, count: int) -> Array:
    """Bins whose width changes smoothly, and is least where the points are."""
    centre, spread = np.median(column), 2 * np.subtract(*np.quantile(column, [0.75, 0.25])) + 1e-12
    ends = np.arcsinh((np.array([column.min(), column.max()]) - centre) / spread)
    return centre + spread * np.sinh(np.linspace(ends[0], ends[1], count + 1))
