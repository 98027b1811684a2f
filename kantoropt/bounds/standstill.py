"""The plan that moves nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.evidence import UNKNOWN, PlanIntegrals
from kantoropt.bounds.line.polyline import LinePlan, Polyline
from kantoropt.canonical.diagnosis import involves_entropy
from kantoropt.canonical.field import Field
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.task import Information, Task
from kantoropt.numerics.arrays import Array, tensor_points
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadrature import gauss_panels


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
                index: information(source, c.sides)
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


def information(measure: Measure, sides: tuple[tuple[int, ...], tuple[int, ...]]) -> Estimate:
    """The mutual information between two groups of a measure's axes."""
    groups = (sides[0], sides[1], sides[0] + sides[1])
    if measure.is_gaussian:
        first, second, both = (np.linalg.slogdet(measure.cov[np.ix_(axes, axes)])[1] for axes in groups)
        return Estimate(float(first + second - both) / 2, 1e-15)
    if measure.dim > 3:
        return UNKNOWN
    results = []
    for panels in (96, 61) if measure.dim == 2 else (20, 15):
        rules = [
            gauss_panels(np.linspace(*ends, panels + 1), 5) for ends in zip(*measure.support, strict=True)
        ]
        masses = np.exp(measure.log_pdf(tensor_points([nodes.ravel() for nodes, _ in rules])))
        masses *= tensor_points([weights.ravel() for _, weights in rules]).prod(axis=1)
        masses = masses.reshape([panels * 5] * measure.dim) / masses.sum()
        marginals = [masses.sum(axis=tuple(set(range(measure.dim)) - set(axes))) for axes in groups]
        first, second, both = (-m[m > 0] @ np.log(m[m > 0]) for m in marginals)
        results.append(float(first + second - both))
    return Estimate(results[0], 2 * abs(results[0] - results[1]) + 1e-13)
