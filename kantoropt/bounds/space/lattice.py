"""Quadrature in two or more dimensions, by independently shifted rank-1 lattices.

A lattice lines up with no edge of a region, and the scatter between its shifted copies measures its
error. All means from one lattice share that scatter, so errors that cancel in a sum cancel there too.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from kantoropt.bounds.space.lattice_warp import Warp
from kantoropt.canonical.field import quadratic_field
from kantoropt.canonical.measure import Components, Measure, second_moments
from kantoropt.canonical.space_measure import SpaceMeasure
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic

REPLICATES = 8
# The absolute deviations of eight replicates, times this, sum to about eight standard errors.
_CAUTION = 0.5
_WIDENING = math.sqrt(3)  # points are spread as the cube root of the density, which serves the tails
_LIGHTEST = 1e-22
_MOST_DRAWN = 3_000_000


@dataclass(frozen=True, eq=False)
class Lattice:
    points: Array  # (n, d)
    weights: Array  # weights @ values is the mean over the measure
    replicate: Array  # the shifted copy that each point belongs to
    unseen: float = 0.0  # the share of the mass that the points may have missed
    bias: float = 0.0  # an error that all replicates share, in standard deviations of the integrand

    def mean(self, values: Array) -> Estimate:
        """The integral of a function, from its values at the points."""
        with np.errstate(invalid="ignore", over="ignore"):
            terms = self.weights * values
            sums = np.bincount(self.replicate, terms, REPLICATES) * REPLICATES
            value = float(sums.mean())
        if not math.isfinite(value):
            return Estimate(value, 0.0 if math.isinf(value) else math.inf)
        slack = 64 * EPSILON * np.abs(terms).sum() + self.unseen * np.abs(values - value).max(initial=0)
        slack += (
            self.bias * np.sqrt(self.weights @ np.minimum(np.abs(values - value), 1e150) ** 2)
            if self.bias
            else 0
        )
        return Estimate(value, float(slack), _CAUTION * (sums - value))


@functools.lru_cache(maxsize=4)
def measure_lattice(measure: Measure, size: int, seed: int = 0) -> Lattice:
    """About `size` points for means over a measure. The same arguments always give the same points."""
    if measure.components:
        return _over_gaussians(measure.components, size, seed)
    assert isinstance(measure, SpaceMeasure)
    return _over_density(measure, size, seed)


def _next_prime(count: int) -> int:
    count = max(count, 13) | 1
    while any(count % factor == 0 for factor in range(3, math.isqrt(count) + 1, 2)):
        count += 2
    return count


@functools.cache
def _generator(dim: int, count: int) -> tuple[int, tuple[int, ...]]:
    """The number of points, near `count`, and the generating vector of a good lattice."""
    if dim == 2:
        before, fibonacci = 8, 13
        while fibonacci * 1.27 < count:
            before, fibonacci = fibonacci, before + fibonacci
        return fibonacci, (1, before)
    count = _next_prime(count)
    steps = np.arange(count // 2 + 1)
    share = np.arange(count) / count
    kernel = 1 + 2 * np.pi**2 * (share**2 - share + 1 / 6)

    def worst_error(vector: tuple[int, ...]) -> float:
        return float(np.prod([kernel[steps * entry % count] for entry in vector], axis=0).sum())

    bases = np.random.default_rng(count).integers(2, count - 1, 48)
    return count, min((tuple(pow(int(a), k, count) for k in range(dim)) for a in bases), key=worst_error)


def _cube(dim: int, size: int, seed: int) -> tuple[Array, Array]:
    """Points of the unit cube, and the replicate of each."""
    count, vector = _generator(dim, max(size // REPLICATES, 8))
    base = np.arange(count)[:, None] * np.array(vector) % count / count
    shifts = np.random.default_rng([seed, count]).random((REPLICATES, 1, dim))
    return np.mod(base + shifts, 1).reshape(-1, dim), np.repeat(np.arange(REPLICATES), count)


def _normalised(weights: Array, replicate: Array) -> Array:
    return weights / (REPLICATES * np.bincount(replicate, weights, REPLICATES)[replicate])


def _over_gaussians(components: Components, size: int, seed: int) -> Lattice:
    from scipy.special import ndtri

    shares, parts = np.sqrt([weight for weight, _, _ in components]), []
    for index, (weight, mean, cov) in enumerate(components):
        count = max(int(size * (shares[index] / shares.sum())), 32 * REPLICATES)
        cube, replicate = _cube(len(mean), count, seed * len(components) + index)
        normal = _WIDENING * ndtri(np.clip(cube, 1e-12, 1 - 1e-12))
        weights = _normalised(np.exp(-(1 - _WIDENING**-2) / 2 * (normal**2).sum(axis=1)), replicate)
        points, kept = mean + normal @ np.linalg.cholesky(cov).T, weights > _LIGHTEST
        parts.append((points[kept], weight * weights[kept], replicate[kept]))
    points, weights, replicate = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Lattice(points, weights, replicate, 1e-14)


def _over_density(measure: SpaceMeasure, size: int, seed: int) -> Lattice:
    warp, drawn = Warp(measure), size
    while True:
        cube, replicate = _cube(measure.dim, drawn, seed)
        points, volumes = warp(cube)
        with np.errstate(all="ignore"):
            weights = volumes * np.exp(measure.log_pdf(points)) / len(points)
        # A thin ring fills little of any product of axes, so more points are drawn, and most are dropped.
        matter = int(np.count_nonzero(weights > 1e-6 / size))
        if matter > size / 3 or drawn > size:
            break
        drawn = int(min(0.6 * size * size / max(matter, 1), max(_MOST_DRAWN, size + 1)))
    kept = weights > 1e-15 / size
    raw = Lattice(points[kept], weights[kept], replicate[kept])
    # Whatever of the mass the points do not find counts as unseen.
    mass = raw.mean(np.ones(len(raw.points)))
    unseen = max(abs(mass.value - 1) - 2 * mass.error - measure.log_norm.error, 0.0) + 1e-14
    return _calibrated(replace(raw, weights=_normalised(raw.weights, raw.replicate), unseen=unseen), measure)


def _calibrated(lattice: Lattice, measure: Measure) -> Lattice:
    """Reweighted so that each replicate has the measure's mean and covariance, which are better known."""
    axes = np.flatnonzero(~measure.box.periodic)
    if not len(axes):
        return lattice
    rows = np.linalg.inv(np.linalg.cholesky(measure.cov[np.ix_(axes, axes)])) @ np.eye(measure.dim)[axes]
    centres = rows @ measure.mean
    squares = second_moments(rows, centres)
    fields = [quadratic_field(Quadratic.linear(row, -at)) for row, at in zip(rows, centres, strict=True)]
    fields += [squares[i * len(axes) + j] for i in range(len(axes)) for j in range(i + 1)]
    goals = measure.expect(fields)
    weights, largest_miss = lattice.weights.copy(), 0.0
    for index in range(REPLICATES):
        at = lattice.replicate == index
        points, shares = lattice.points[at], REPLICATES * weights[at]
        features = np.stack(
            [np.ones(len(points)), *(f(points) - goal.value for f, goal in zip(fields, goals, strict=True))]
        )
        misses = features @ shares - np.eye(len(features))[0]
        change = np.linalg.lstsq((features * shares) @ features.T, misses, rcond=None)[0] @ features
        if np.abs(change).max() > 0.9:  # a heavy tail, or too few points
            return lattice
        weights[at] *= 1 - change
        largest_miss = max(largest_miss, np.abs(misses).max())
    bias = max(goal.error for goal in goals)
    return replace(lattice, weights=weights, bias=bias) if 10 * bias < largest_miss else lattice
