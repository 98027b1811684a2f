"""From any distribution on a line to a Gaussian: each point goes to its normal score, scaled and shifted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from kantoropt.bounds.affine.plan import size_of
from kantoropt.bounds.evidence import Plan, PlanIntegrals
from kantoropt.canonical.field import Field
from kantoropt.canonical.frame import Box
from kantoropt.canonical.line_measure import LineMeasure, on_line
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic
from kantoropt.numerics.quadrature import integrate

_MASS_ERROR = 1e-10  # allowed for the cumulative mass, beside its normalisation's


def needs_scores(task: Task) -> bool:
    return task.gaussian_family and task.dim == 1 and not task.source.is_gaussian


def _scores(source: LineMeasure, line: Array) -> Array:
    from scipy.special import ndtri

    below, above = source.split(line.ravel())
    scores = ndtri(np.maximum(np.minimum(below, above), 1e-300))
    return np.where(below <= above, scores, -scores).reshape(line.shape)


@lru_cache(maxsize=4)
def normal_overlap(measure: Measure) -> Estimate:
    """The covariance of a point with its normal score. By parts, it is the integral of phi(score)."""
    source = on_line(measure)
    panels = integrate(lambda line, _: np.exp(-(_scores(source, line)[None] ** 2) / 2), source.edges)
    overlap = panels.estimates()[0].alone() * (2 * np.pi) ** -0.5
    return overlap + Estimate(0.0, _MASS_ERROR + 10 * (source.log_norm.error + source.moment_error))


def normal_measure(mean: float, spread: float, box: Box) -> LineMeasure:
    """A Gaussian on the line, for the quadrature of fields that are not quadratic."""
    bowl = Quadratic(np.array([[0.5 / spread**2]]), np.zeros(1), 0.0)
    marks = (mean + spread * np.array([-6.0, -3, 0, 3, 6]),)
    return LineMeasure(Field(lambda points: bowl(points - mean), marks=marks), box, "the final Gaussian")


@dataclass(frozen=True, eq=False)
class NormalScores(Plan):
    kind: ClassVar[str] = "normal_scores"
    mean: Array
    spread: Array

    def map(self, task: Task, points: Array) -> Array:
        source = on_line(task.source)
        # Beyond its last resolved quantiles the map goes on as a straight line.
        ends = source.quantile(np.array([1e-14, 1.0]), np.array([1.0, 1e-14]))
        inside = np.clip(points, *ends)
        return self.mean + self.spread * (_scores(source, inside) + points - inside)

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        numbers = (self.mean, self.spread)
        if task.dim != 1 or any(x.shape or not np.isfinite(x) for x in numbers) or self.spread < 0:
            raise ValueError("The saved Gaussian does not fit the problem.")
        source, spread = task.source, float(self.spread)
        mean, cov, shift = self.mean[None], np.array([[spread**2]]), float(self.mean - source.mean[0])
        squares = shift**2 + spread**2 + source.cov[0, 0]
        transport = Estimate(squares, 4 * EPSILON * squares + source.moment_error * (1 + 2 * abs(shift)))
        transport -= normal_overlap(source) * (2 * spread)

        def expectation(field: Field) -> Estimate:
            if field.quadratic:
                rounding = 4 * EPSILON * size_of(field.quadratic, mean, cov)
                return Estimate(field.quadratic.expectation(mean, cov), rounding)
            if not spread:
                return Estimate(float(field(mean[None])[0]))
            return normal_measure(float(self.mean), spread, task.box).integrate([field])[0].alone()

        return PlanIntegrals(
            transport,
            np.array([[transport.value]]),
            Estimate(0.0) - (np.log(2 * np.pi * math.e) / 2 + np.log(spread)) if spread else Estimate(np.inf),
            [expectation(field) for field in fields],
            admissible=task.box.is_open,
            is_gaussian=True,
        )
