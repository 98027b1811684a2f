"""The first release stored only the potential of a pointwise map, and measured it on a lattice."""

from collections.abc import Callable

import numpy as np

from kantoropt.bounds.evidence import Dual, Plan
from kantoropt.canonical.task import Task
from kantoropt.files.archive import Arrays


def _accuracy(size: np.ndarray) -> float:
    """One that the lattice of this size did not reach."""
    return float(np.clip(2.0 / size, 2e-6, 1e-4))


def _plan(arrays: Arrays, task: Callable[[], Task]) -> Plan:
    from kantoropt.bounds.space.pointwise import PointwisePlan, Potential

    potential = Potential(arrays["weights"], arrays["matrix"], arrays["vector"])
    return PointwisePlan.of(potential, potential.search(task()).sites, _accuracy(arrays["size"]))


def _dual(arrays: Arrays, _: Callable[[], Task]) -> Dual:
    from kantoropt.bounds.space.pointwise import PointwiseDual

    return PointwiseDual(arrays["multipliers"], np.array(_accuracy(arrays["size"])), arrays["grid"])


RETIRED = {"pointwise_map": _plan, "pointwise_minimum": _dual}
