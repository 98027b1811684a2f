"""The mutual information of a Gaussian, of a table of masses, and of a measure."""

from collections.abc import Sequence

import numpy as np

from kantoropt.bounds.evidence import UNKNOWN
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.space_measure import MOST_GRID_AXES
from kantoropt.numerics.arrays import EPSILON, Array, tensor_points
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadrature import gauss_panels


def gaussian_information(loadings: Array, sides: Sequence[Sequence[int]]) -> Estimate:
    """The mutual information between two groups of the entries of loadings @ (standard normal noise)."""
    bases, conditioning = [], 1.0
    for side in sides:
        rows = loadings[list(side)]
        rows = rows[rows.any(axis=1)]
        if not len(rows):
            return Estimate(0.0)
        _, values, basis = np.linalg.svd(rows / np.linalg.norm(rows, axis=1)[:, None], full_matrices=False)
        kept = values > 8 * EPSILON
        bases.append(basis[kept])
        conditioning = max(conditioning, values[0] / values[kept][-1])
    few, many = sorted(bases, key=len)
    sines = np.linalg.svd(few - few @ many.T @ many, compute_uv=False)
    if sines[-1] < 8 * EPSILON:
        return Estimate(np.inf)
    return Estimate(max(-np.log(sines).sum(), 0.0), 8 * EPSILON * conditioning * np.sum(1 / sines))


def table_information(table: Array) -> float:
    """Between the rows and the columns."""
    first, second, both = (
        -m[m > 0] @ np.log(m[m > 0]) for m in (table.sum(axis=1), table.sum(axis=0), table)
    )
    return float(first + second - both)


def measure_information(measure: Measure, sides: tuple[tuple[int, ...], tuple[int, ...]]) -> Estimate:
    """Between two groups of its axes. The error is the difference between two tensor rules."""
    if measure.is_gaussian:
        return gaussian_information(np.linalg.cholesky(measure.cov), sides)
    if measure.dim > MOST_GRID_AXES:
        return UNKNOWN
    results, both = [], sides[0] + sides[1]
    for panels in (96, 61) if measure.dim == 2 else (20, 15):
        rules = [
            gauss_panels(np.linspace(*ends, panels + 1), 5) for ends in zip(*measure.support, strict=True)
        ]
        masses = np.exp(measure.log_pdf(tensor_points([nodes.ravel() for nodes, _ in rules])))
        masses *= tensor_points([weights.ravel() for _, weights in rules]).prod(axis=1)
        table = np.einsum(masses.reshape([panels * 5] * measure.dim), list(range(measure.dim)), list(both))
        results.append(table_information(table.reshape((panels * 5) ** len(sides[0]), -1) / masses.sum()))
    return Estimate(results[0], 2 * abs(results[0] - results[1]) + 1e-13)
