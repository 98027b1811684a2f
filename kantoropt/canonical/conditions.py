"""Each kind of constraint, in canonical form. A new quantity needs one more case here."""

from typing import Any

import numpy as np

from kantoropt.canonical import task
from kantoropt.canonical.field import Field, Functional, barrier, combine, complement, quadratic_field
from kantoropt.canonical.frame import Frame
from kantoropt.canonical.functions import function_field
from kantoropt.canonical.laws import measure_of, reference_of, require_defined
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.scales import unit_and_room
from kantoropt.model import quantities as q
from kantoropt.model.formula import Formula
from kantoropt.model.functions import Function
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic

_ONE = np.array(1.0)
_NEARLY_SURE = 1e-4  # nearer to 1, a probability keeps its digits only as that of the outside


def checked_field(function: Function, frame: Frame, source: Measure, key: str) -> Field:
    """The field of a function that must be defined wherever the particle starts."""
    space = frame.space
    field = function_field(function, frame)
    if field.quadratic is None:
        local = function._on_domain(space.lower, space.upper, space.periodic)
        require_defined(lambda points: local._values(points, space.axes), source, frame, key, margin=0)
    return field


def condition_of(given: q.Constraint | q.Convex, frame: Frame, source: Measure, kT: float) -> task.Condition:
    if isinstance(given, q.Convex):
        return task.Custom(str(given), "at_most", np.zeros(0), _ONE, given._build)
    quantity, bound, dim = given.quantity, given.bound, frame.space.dim
    head = (str(given), given.sense)
    index = frame.space.axes.index
    axes = tuple(map(index, quantity._axes)) or tuple(range(dim))
    everywhere = frozenset(range(dim))

    def linear(kappa: float, field: Field, constant: Estimate, unit: float, **more: Any) -> task.Linear:
        functional = Functional(kappa, field, constant - float(bound)).scaled(1 / unit, dim)
        return task.Linear(*head, bound, np.array(unit), (functional,), **{"axes": everywhere, **more})

    def axes_of(function: Function) -> frozenset[int]:
        return frozenset(map(index, function._names)) if isinstance(function, Formula) else everywhere

    volume = Estimate(-frame.log_volume)  # integral(p ln p) in the user's coordinates is lower by this
    match quantity:
        case q.Mean():
            lengths = frame.lengths[list(axes)]
            goals = (np.ravel(bound) - frame.centre[list(axes)]) / lengths
            entries = tuple(
                Functional(0.0, quadratic_field(Quadratic.linear(frame.directions[k])), Estimate(-goal))
                for k, goal in zip(axes, goals, strict=True)
            )
            return task.Linear(*head, bound, lengths.reshape(bound.shape), entries, frozenset(axes), axes)
        case q.Variance() | q.Covariance():
            units = np.outer(frame.lengths[list(axes)], frame.lengths[list(axes)])
            limit = np.atleast_2d(bound) / units
            scale = _scale(np.abs(limit).max())
            return task.Spread(*head, bound, units.reshape(bound.shape), axes, limit, scale=scale)
        case q.Expectation():
            field = checked_field(quantity._function, frame, source, "expectation.of")
            unit, room = unit_and_room(field, frame.box, float(bound))
            scale = _scale(room / unit)
            return linear(0.0, field, Estimate(0.0), unit, axes=axes_of(quantity._function), scale=scale)
        case q.Probability():
            region = function_field(quantity._function, frame, is_region=True)
            certain = (bound == 0 and given.sense != "at_least") or (bound == 1 and given.sense != "at_most")
            wall = barrier(region, inside=bool(bound == 0)) if certain else None
            more = {"axes": axes_of(quantity._function), "scale": _scale(min(abs(bound), abs(1 - bound)))}
            if 1 - _NEARLY_SURE < bound < 1:
                outside = combine([(-1.0, complement(region))], dim)
                return linear(0.0, outside, Estimate(1.0), 1.0, **more)
            return linear(0.0, region, Estimate(0.0), 1.0, barrier=wall, **more)
        case q.KL():
            reference = (quantity._reference, frame, kT, "kl.reference")
            if bound == 0 and given.sense != "at_least":
                return task.Target(*head, np.zeros(0), _ONE, measure_of(*reference))
            energy, log_norm = reference_of(*reference)
            return linear(1.0, energy, log_norm.alone(), 1.0, scale=_scale(abs(bound)))
        case q.FreeEnergy():
            potential = checked_field(quantity._function, frame, source, "free_energy.potential")
            return linear(kT, potential, volume * kT, kT, axes=axes_of(quantity._function))
        case q.Entropy():
            return linear(-1.0, combine([], dim), volume * -1.0, 1.0, axes=frozenset())
        case q.Correlation():
            return task.Correlated(*head, bound, _ONE, (axes[0], axes[1]))
        case q.MutualInformation():
            first, second = (tuple(map(index, side)) for side in quantity._sides)
            return task.Information(*head, bound, _ONE, (first, second), scale=_scale(abs(bound)))
    return task.Target(*head, np.zeros(0), _ONE, measure_of(bound, frame, kT, "distribution.equals"))


def _scale(room: float) -> float:
    """A bound on the very end of its range has no size of its own, and is judged in its unit."""
    return float(min(room, 1.0)) or 1.0
