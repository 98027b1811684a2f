"""The plan that moves nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.evidence import UNKNOWN, PlanIntegrals
from kantoropt.bounds.information import measure_information
from kantoropt.bounds.line.polyline import LinePlan, Polyline
from kantoropt.canonical.diagnosis import involves_entropy
from kantoropt.canonical.field import Field
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.task import Information, Task
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import Estimate


@dataclass(frozen=True, eq=False)
class Standstill(LinePlan):
    kind = "standstill"

    def polyline(self, task: Task) -> Polyline:
        ends = (task.box.lower, task.box.upper) if task.box.periodic[0] else task.source.support
        return Polyline(np.concatenate(ends), np.concatenate(ends))

    def map(self, task: Task, points: Array) -> Array:
        return points.copy()

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        source = task.source
        return PlanIntegrals(
            Estimate(0.0),
            np.zeros((task.dim, task.dim)),
            source.negentropy.alone() if involves_entropy(task) else UNKNOWN,
            source.expect(fields),
            on_target=task.target is not None and _coincide(source, task.target),
            is_gaussian=source.is_gaussian,
            information={
                index: measure_information(source, c.sides)
                for index, c in enumerate(task.conditions)
                if isinstance(c, Information)
            },
        )


def _coincide(one: Measure, other: Measure) -> bool:
    generator = np.random.default_rng(0)
    points = np.concatenate([measure.sample(2000, generator) for measure in (one, other)])
    with np.errstate(invalid="ignore"):
        alike = bool((np.abs(one.log_pdf(points) - other.log_pdf(points)) < 1e-11).all())
    return alike and np.allclose(one.cov, other.cov, rtol=0, atol=1e-10)
