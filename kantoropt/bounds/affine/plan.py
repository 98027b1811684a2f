"""An affine map as a plan. All that it does follows from the source's mean and covariance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kantoropt.bounds.affine.target import distance_to_target
from kantoropt.bounds.evidence import UNKNOWN, Plan, PlanIntegrals
from kantoropt.bounds.information import gaussian_information
from kantoropt.bounds.pullback import pulled_back
from kantoropt.canonical.diagnosis import involves_entropy
from kantoropt.canonical.field import Field
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.space_measure import MOST_GRID_AXES
from kantoropt.canonical.task import Information, Task
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic

_FAR = 100.0
_PRODUCT = Quadratic(np.array([[0.0, 0.5], [0.5, 0.0]]), np.zeros(2), 0.0)


def moment_errors(measure: Measure) -> tuple[Array, Array]:
    """The error of each entry of the mean and the covariance. Rounding is relative, quadrature is not."""
    spread = np.sqrt(np.diag(measure.cov)) if measure.exact_moments else np.ones(measure.dim)
    return measure.moment_error * spread, measure.moment_error * np.outer(spread, spread)


def size_of(quadratic: Quadratic, mean: Array, cov: Array) -> float:
    """The sum of the magnitudes of the terms of an expectation, to which its rounding is proportional."""
    bound = Quadratic(np.abs(quadratic.matrix), np.abs(quadratic.vector), abs(quadratic.constant))
    return bound.expectation(np.abs(mean), np.abs(cov))


@dataclass(frozen=True, eq=False)
class AffineMap(Plan):
    """z -> matrix z + shift."""

    kind: ClassVar[str] = "affine"
    matrix: Array
    shift: Array

    def map(self, task: Task, points: Array) -> Array:
        return np.clip(points @ self.matrix.T + self.shift, task.box.lower, task.box.upper)

    def jacobian(self, task: Task, points: Array) -> Array:
        return np.repeat(self.matrix[None], len(points), axis=0)

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        dim, source = task.dim, task.source
        well_formed = self.matrix.shape == (dim, dim) and self.shift.shape == (dim,)
        if not (well_formed and np.isfinite(self.matrix).all() and np.isfinite(self.shift).all()):
            raise ValueError("The affine map does not fit the problem.")
        root, move = np.linalg.cholesky(source.cov), self.matrix - np.eye(dim)
        square = Quadratic(np.eye(dim), np.zeros(dim), 0.0)
        transport = _expectation(square, move, self.shift, source, root)
        products = _products(fields) if np.abs(self.shift).max() > _FAR else {}

        def expectation(field: Field) -> Estimate:
            if field.quadratic is None:
                return self._integral(task, field)
            if (lines := products.get(_key(field.quadratic))) is None:
                return _expectation(field.quadratic, self.matrix, self.shift, source, root)
            # Far from the origin, a product of two lines keeps its digits only if it is left factored.
            matrix = np.array([line.vector for line in lines])
            shift = matrix @ self.shift + [line.constant for line in lines]
            found = _expectation(_PRODUCT, matrix @ self.matrix, shift, source, root)
            return found + Estimate(0.0, 4 * EPSILON * np.abs(self.shift).sum() * np.abs(shift).sum())

        distance = distance_to_target(task, self.matrix, self.shift)
        if distance is not None:  # the rest of the way, by the triangle inequality
            transport += Estimate(0.0, distance * (2 * np.sqrt(transport.high) + distance))
        drift = move @ source.mean + self.shift
        informations = {k: c.sides for k, c in enumerate(task.conditions) if isinstance(c, Information)}
        return PlanIntegrals(
            transport,
            move @ source.cov @ move.T + np.outer(drift, drift),
            self._negentropy(task),
            [expectation(field) for field in fields],
            admissible=self._is_admissible(task),
            on_target=distance is not None,
            is_gaussian=source.is_gaussian,
            information={
                index: gaussian_information(self.matrix @ root, sides) if source.is_gaussian else UNKNOWN
                for index, sides in informations.items()
            },
        )

    def _negentropy(self, task: Task) -> Estimate:
        sign, log_volume = np.linalg.slogdet(self.matrix)
        if not sign:
            return Estimate(np.inf)
        if not (task.source.is_gaussian or involves_entropy(task)):
            return UNKNOWN
        rounding = 4 * EPSILON * np.abs(np.linalg.inv(self.matrix).T * self.matrix).sum()
        return task.source.negentropy.alone() - Estimate(log_volume, rounding)

    def _integral(self, task: Task, field: Field) -> Estimate:
        """Quadrature over the source, whose panels follow the field's jumps."""
        if task.dim > MOST_GRID_AXES:
            return UNKNOWN

        return task.source.integrate([pulled_back(field, self.matrix, self.shift, task.box)])[0].alone()

    def _is_admissible(self, task: Task) -> bool:
        box, frozen = task.box, task.frozen
        if box.periodic.any() or self.shift[frozen].any() or (self.matrix != np.eye(task.dim))[frozen].any():
            return False
        if box.is_open:
            return True
        ends = np.stack([self.matrix * corner for corner in task.source.support])
        low, high = ends.min(axis=0).sum(axis=1) + self.shift, ends.max(axis=0).sum(axis=1) + self.shift
        room = 16 * EPSILON * (np.abs(low) + np.abs(high))
        return bool((low >= box.lower - room).all() and (high <= box.upper + room).all())


def _key(quadratic: Quadratic) -> bytes:
    return np.concatenate([quadratic.matrix.ravel(), quadratic.vector, [quadratic.constant]]).tobytes()


def _products(fields: Sequence[Field]) -> dict[bytes, tuple[Quadratic, Quadratic]]:
    """The two factors of each product of the fields that are linear."""
    lines = [field.quadratic for field in fields if field.quadratic and field.quadratic.degree == 1]
    return {_key(product): (a, b) for a in lines for b in lines if (product := a.times(b))}


def _expectation(quadratic: Quadratic, matrix: Array, shift: Array, source: Measure, root: Array) -> Estimate:
    """The mean of quadratic(matrix z + shift). Its deviations come from those of the source's moments."""
    mean, loadings = matrix @ source.mean + shift, matrix @ root
    cov = loadings @ loadings.T
    mean_error, cov_error = moment_errors(source)
    by_mean = (2 * quadratic.matrix @ mean + quadratic.vector) @ matrix
    by_cov = matrix.T @ quadratic.matrix @ matrix
    slack = 4 * EPSILON * size_of(quadratic, mean, cov) + mean_error @ np.abs(by_cov) @ mean_error
    deviations = np.concatenate([by_mean * mean_error, (by_cov * cov_error).ravel()])
    return Estimate(quadratic.expectation(mean, cov), float(slack), deviations)
