"""What a cloud of points achieves, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import digamma, gammaln

from kantoropt.canonical.frame import Box
from kantoropt.canonical.space_measure import MOST_GRID_AXES
from kantoropt.canonical.task import Condition, Correlated, Information, Linear, Spread, Target, Task
from kantoropt.numerics.arrays import Array

_NEIGHBOUR = 8
_BATCHES = 25


@dataclass(frozen=True)
class Cloud:
    points: Array
    weights: Array
    log_density: Callable[[tuple[int, ...]], Array]  # at each point, of the marginal on some axes

    @classmethod
    def of_particles(cls, points: Array, box: Box) -> "Cloud":
        return cls(points, np.ones(len(points)), cache(lambda axes: _log_density(points, box, list(axes))))

    @property
    def logs(self) -> Array:
        return self.log_density(tuple(range(self.points.shape[1])))

    def part(self, kept: Array | slice) -> "Cloud":
        return Cloud(self.points[kept], self.weights[kept], lambda axes: self.log_density(axes)[kept])

    def mean(self, values: Array) -> Array:
        return self.weights @ values / self.weights.sum()

    def cov(self, values: Array) -> Array:
        offsets = values - self.mean(values)
        return offsets.T * self.weights @ offsets / self.weights.sum()


def _log_density(points: Array, box: Box, axes: list[int]) -> Array:
    """From the distances to neighbours (Kozachenko and Leonenko). On many axes, from a Gaussian fit."""
    count, dim = len(points), len(axes)
    period, points = box.period[axes], points[:, axes]
    if dim == 1:
        order = np.argsort(points[:, 0])
        line, half = points[order, 0], _NEIGHBOUR // 2
        if period[0]:
            line = np.concatenate([line[-half:] - period, line, line[:half] + period])
        spans = line[_NEIGHBOUR:] - line[:-_NEIGHBOUR]
        volumes = np.empty(count)
        volumes[order] = spans if period[0] else np.pad(spans, half, "edge")
        return digamma(_NEIGHBOUR) - digamma(count + 1) - np.log(volumes.clip(1e-300))
    cov = np.cov(points.T)
    cov = np.diag(np.diag(cov)) if period.any() else cov
    root = np.linalg.cholesky(cov + 1e-14 * np.diag(np.diag(cov)))
    white = (points - np.where(period > 0, box.lower[axes], 0.0)) @ np.linalg.inv(root).T
    log_volume = np.log(np.diag(root)).sum()
    if dim > MOST_GRID_AXES:
        return -((white - white.mean(axis=0)) ** 2).sum(axis=1) / 2 - dim / 2 * np.log(2 * np.pi) - log_volume
    from scipy.spatial import KDTree

    turns = period / np.diag(root) * (1 + 1e-12)
    tree = KDTree(white, boxsize=turns if period.any() else None)
    radii = tree.query(white, [_NEIGHBOUR + 1])[0][:, 0].clip(1e-300)
    ball = dim / 2 * np.log(np.pi) - gammaln(dim / 2 + 1) + dim * np.log(radii)
    return digamma(_NEIGHBOUR) - digamma(count) - ball - log_volume


def standard_error(figure: Callable[[Cloud], Array], cloud: Cloud) -> Array:
    """From the scatter between batches of particles."""
    batches = [figure(cloud.part(slice(first, None, _BATCHES))) for first in range(_BATCHES)]
    return np.std(batches, axis=0, ddof=1) / np.sqrt(_BATCHES)


def fields_that_count(task: Task) -> list[Callable[[Array], Array]]:
    """The functions whose means `achieved` takes."""
    entries = task.entries
    return [entry.field for entry in entries] + ([task.target.log_pdf] if task.target else [])


def achieved(task: Task, condition: Condition, cloud: Cloud) -> Array:
    """For a fixed distribution, the KL divergence from it. For `Convex`, NaN."""
    along = cloud.points @ task.frame.directions.T
    match condition:
        case Linear():
            residuals = [
                cloud.mean(entry.field(cloud.points) + (entry.kappa * cloud.logs if entry.kappa else 0))
                + entry.constant.value
                for entry in condition.functionals
            ]
            return condition.bound + condition.unit * np.reshape(residuals, condition.bound.shape)
        case Spread():
            return condition.unit * cloud.cov(along[:, condition.axes]).reshape(condition.bound.shape)
        case Correlated():
            cov = cloud.cov(along[:, condition.axes])
            return cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
        case Information():
            one, other = condition.sides
            joint = cloud.log_density(tuple(sorted(one + other)))
            return cloud.mean(joint - cloud.log_density(one) - cloud.log_density(other))
        case Target():
            return cloud.mean(cloud.logs - condition.measure.log_pdf(cloud.points))
    return np.array(np.nan)
