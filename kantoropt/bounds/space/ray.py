"""The least value of a functional over all distributions on two or more axes, which shows infeasibility."""

import numpy as np

from kantoropt.bounds.minimum.inner import InnerMinimum
from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.bounds.minimum.sites import search
from kantoropt.canonical.field import Field, Functional, combine
from kantoropt.canonical.space_measure import MOST_GRID_AXES, SpaceMeasure
from kantoropt.canonical.task import Task
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import tensor_points
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic

# Against a field scaled by these, the cost of the move holds nothing back: in the search, and in the polish.
_STEEPEST, _STEEP = 1e70, 1e8
_MARGIN = 1e-6


def least_value(functional: Functional, task: Task) -> float:
    """A lower bound on a functional over all distributions between the walls. It is -inf if unsure."""
    field, kappa = functional.field, functional.kappa
    if kappa < 0:
        return -np.inf
    with np.errstate(all="ignore"):
        if field.quadratic and task.box.is_open:
            least = _least_of_quadratic(field.quadratic, kappa)
        elif task.dim > MOST_GRID_AXES:
            return -np.inf
        else:
            least = _least_free_energy(field, kappa, task) if kappa else _least_height(field, task)
    return least if np.isinf(least) else (functional.constant + Estimate(least, 1e-13 * abs(least))).low


def _least_of_quadratic(quadratic: Quadratic, kappa: float) -> float:
    used = quadratic.matrix.any(axis=0) | (quadratic.vector != 0) | (kappa > 0)
    bends, axes = np.linalg.eigh(quadratic.matrix[np.ix_(used, used)])
    slopes, size = quadratic.vector[used] @ axes, np.abs(bends).max(initial=0)
    # A direction that is level to within rounding is level: the rows did not depend on it.
    level = (
        (np.abs(bends) <= 1e-15 * size)
        & (np.abs(slopes) <= 1e-15 * np.abs(slopes).max(initial=0))
        & (not kappa)
    )
    bends, slopes = bends[~level], slopes[~level]
    if (bends <= 1e-12 * size).any():
        return -np.inf
    fall = float((slopes**2 / (4 * bends)).sum()) * (1 + 1e-14 * size / bends.min(initial=np.inf))
    entropy = kappa / 2 * float(np.log(np.pi * kappa / bends).sum()) if kappa else 0.0
    return quadratic.constant - fall - entropy - 1e-14 * (abs(quadratic.constant) + abs(entropy))


def _least_free_energy(field: Field, kappa: float, task: Task) -> float:
    """-kappa ln integral exp(-field / kappa)."""
    try:
        return -kappa * SpaceMeasure(combine([(1 / kappa, field)], task.dim), task.box, "").log_norm.high
    except (InputError, np.linalg.LinAlgError):
        return -np.inf


def _least_height(field: Field, task: Task) -> float:
    if field.has_opaque_region:
        return -np.inf
    steepest, steep = (Landscape(combine([(k, field)], task.dim), task.box) for k in (_STEEPEST, _STEEP))
    probes = steep.clip(tensor_points(list(np.linspace(*task.source.support, 5).T)))
    found = search(steepest, probes, np.ones(len(probes)))
    if found.escapes or not -1e30 < found.least / _STEEPEST < np.inf:
        return -np.inf
    ends = found.sites.ends[np.argsort(steep(found.sites.ends))[:300]]
    _, values, errors = (part / _STEEP for part in InnerMinimum(steep, found.sites).at(ends))
    settled = errors < 10 * _MARGIN * (1 + np.abs(values))
    least = float((values - errors)[settled].min(initial=np.inf))
    margin = _MARGIN * (1 + abs(least))
    if np.isinf(least) or values.min() < least - margin:  # a descent stalled below every settled one
        return -np.inf
    hidden = steep.enclose(found.unsettled).low.min() / _STEEP if len(found.unsettled) else np.inf
    return min(least, hidden) - 2 * margin
