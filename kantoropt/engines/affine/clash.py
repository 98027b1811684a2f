"""Which conditions clash. Every verdict rests on rays that the bounds have checked."""

from dataclasses import replace

import numpy as np

from kantoropt.canonical.diagnosis import clash
from kantoropt.canonical.field import Functional, combine
from kantoropt.canonical.measure import second_moments
from kantoropt.canonical.task import Condition, Correlated, Linear, Sense, Task
from kantoropt.engines.affine.search import MomentSearch
from kantoropt.errors import Infeasible
from kantoropt.numerics.estimate import Estimate

_RTOL = 1e-3


def _is_infeasible(task: Task, most_programs: int) -> bool:
    search = MomentSearch(task, _RTOL)
    if most_programs > 1:
        search.start()
        if search.upper == np.inf:
            any(programs > most_programs for programs in search.branch())
    return search.is_infeasible


def minimal_clash(task: Task, most_programs: int = 1, kept: tuple[Condition, ...] = ()) -> Infeasible:
    """Leave out each condition in turn, for good if the rest still clash. `kept` always holds."""
    needed = task.conditions
    for condition in task.conditions:
        rest = tuple(c for c in needed if c is not condition)
        if rest and _is_infeasible(replace(task, conditions=rest + kept), most_programs):
            needed = rest
    labels = [c.label for c in needed]
    if task.gaussian_family:
        anyhow = _is_infeasible(replace(task, conditions=needed, gaussian_family=False), most_programs)
        labels += [] if anyhow else ['final_family = "gaussian"']
    return clash(labels, task)


def refuse_impossible_correlations(task: Task) -> None:
    """A variance of zero obeys every row of a correlation. So they are also tested at unit variances."""
    correlations = [c for c in task.conditions if isinstance(c, Correlated)]
    if len(correlations) < 2:
        return
    dim = task.dim
    products = second_moments(task.frame.directions, np.zeros(dim))

    def moment(label: str, sense: Sense, axes: tuple[int, int], bound: float) -> Linear:
        entry = Functional(0.0, products[axes[0] * dim + axes[1]], Estimate(-bound))
        return Linear(label, sense, np.array(bound), np.array(1.0), (entry,), frozenset(axes))

    limits = tuple(moment(c.label, c.sense, c.axes, float(c.bound)) for c in correlations)
    units = tuple(moment("", "equals", (k, k), 1.0) for k in {k for c in correlations for k in c.axes})
    nothing = Functional(0.0, combine([], dim), Estimate(0.0))
    scaled = replace(task, frozen=np.zeros(dim, bool), objective=nothing, gaussian_family=False)
    if _is_infeasible(replace(scaled, conditions=limits + units), 1):
        raise minimal_clash(replace(scaled, conditions=limits), kept=units)
