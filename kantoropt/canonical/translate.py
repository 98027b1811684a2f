"""Problem -> Task."""

import numpy as np

from kantoropt.canonical.conditions import condition_of
from kantoropt.canonical.field import Field, Functional, combine, quadratic_field
from kantoropt.canonical.frame import Frame, fit_frame
from kantoropt.canonical.laws import measure_of
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.task import Physics, Target, Task
from kantoropt.canonical.work import with_work
from kantoropt.errors import InputError
from kantoropt.model.costs import Work
from kantoropt.model.distributions import Boltzmann
from kantoropt.model.problem import Problem
from kantoropt.model.quantities import Constraint, MutualInformation
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic

_WIDEST_RATIO = 1e30


def translate(problem: Problem, placement: tuple[Array, Array] | None = None) -> Task:
    """`placement` is the centre and basis of a frame that a saved result was written in."""
    space, cost, kT = problem._space, problem._cost, problem._kT
    weights = np.ones(space.dim) if isinstance(cost, Work) or cost._weights is None else cost._weights
    frozen = np.array([not isinstance(cost, Work) and name in cost._frozen for name in space.axes])
    rates = weights / (problem._diffusion * problem._duration)
    frame = _own_frame(problem, rates, frozen) if placement is None else Frame(space, *placement)
    if placement is not None:
        _check_frame(frame, rates, frozen, _may_turn(problem))
    unit = float(np.mean((rates * frame.lengths**2)[~frozen]))
    if not 1 / _WIDEST_RATIO < unit < _WIDEST_RATIO:
        raise InputError(
            f"The initial variance is {unit:.2g} times diffusion * duration, which is beyond the limit of "
            f"{1 / _WIDEST_RATIO:g} to {_WIDEST_RATIO:g}. Check that they are in the same units."
        )

    source = measure_of(problem._initial, frame, kT, "initial")
    conditions = tuple(condition_of(given, frame, source, kT) for given in problem._constraints)
    if sum(isinstance(condition, Target) for condition in conditions) > 1:
        raise InputError("distribution: the final distribution is fixed twice. Keep one of the two.")
    physics = Physics(
        problem._duration, problem._diffusion, kT, weights, _own_potential(problem, frame, source), None
    )
    nothing = Functional(0.0, combine([], space.dim), Estimate(0.0))
    gaussian = problem._final_family == "gaussian"
    task = Task(frame, source, frozen, nothing, conditions, gaussian, unit, Estimate(0.0), physics)
    return with_work(task, problem, cost) if isinstance(cost, Work) else task


def _may_turn(problem: Problem) -> bool:
    quantities = [given.quantity for given in problem._constraints if isinstance(given, Constraint)]
    has_custom = len(quantities) < len(problem._constraints)
    return not has_custom and not any(isinstance(quantity, MutualInformation) for quantity in quantities)


def _own_frame(problem: Problem, rates: Array, frozen: Array) -> Frame:
    space = problem._space
    frame = Frame(space, np.zeros(space.dim), np.eye(space.dim))
    for _ in range(2):  # far from the origin, the first pass keeps few digits
        source = measure_of(problem._initial, frame, problem._kT, "initial", rough=True)
        mean, cov = frame.to_user(source.mean[None])[0], frame.basis @ source.cov @ frame.basis.T
        if not (np.sqrt(np.abs(np.diag(cov))) > 1e-11 * np.abs(mean)).all():
            raise InputError("initial: its width is below 1e-11 of its distance from 0. Move the origin.")
        near = (np.abs(source.mean) < 100 * np.sqrt(np.diag(source.cov))).all()
        if space.dim == 1 and abs(mean[0]) < 3 * np.sqrt(cov[0, 0]):
            # Only round 0 are numbers dense enough to integrate a pole, and most poles are there.
            ends = frame.to_user(np.stack(source.support))
            mean = mean * (np.abs(ends) > 1e-12 * np.sqrt(cov[0, 0])).all()
        frame = fit_frame(space, mean, cov, rates, frozen, _may_turn(problem))
        if near:
            break
    return frame


def _check_frame(frame: Frame, rates: Array, frozen: Array, may_turn: bool) -> None:
    dim = frame.space.dim
    valid = frame.centre.shape == (dim,) and frame.basis.shape == (dim, dim)
    valid = valid and bool(np.isfinite(frame.centre).all() and np.isfinite(frame.basis).all())
    if valid and frame.lengths.all():
        costs = (rates * frame.lengths**2)[~frozen]
        turns = may_turn and frame.space.is_open and not frozen.any()
        identity = frame.directions @ frame.directions.T if turns else frame.directions
        if np.ptp(costs) <= 1e-12 * costs[0] and np.allclose(identity, np.eye(dim), rtol=0, atol=1e-12):
            return
    raise InputError("The saved coordinates do not belong to the saved problem.")


def _plus(field: Field, constant: float, dim: int) -> Field:
    return combine([(1.0, field), (1.0, quadratic_field(Quadratic.linear(np.zeros(dim), constant)))], dim)


def _own_potential(problem: Problem, frame: Frame, source: Measure) -> Field:
    """The potential that holds the initial distribution: as it was written, or else -ln p0."""
    if isinstance(problem._initial, Boltzmann):
        return source.energy
    dim = frame.space.dim
    return Field(lambda points: _plus(source.energy, source.log_norm.value + frame.log_volume, dim)(points))
