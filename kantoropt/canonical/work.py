"""Work in canonical form: W = kT Sigma + kT KL(p | equilibrium) + F_equilibrium - F_initial.

A final potential that holds no equilibrium, such as a constant force, is given a tether: a spring
a |z - m|^2 to the initial mean. Transport pays for it, since |x - z|^2 >= a |z|^2 - |x|^2 a / (1 - a).
So the canonical cost is again never negative. The tether sets only the offset, and no force.
"""

import dataclasses

import numpy as np

from kantoropt.canonical.conditions import checked_field
from kantoropt.canonical.field import Field, Functional, combine, quadratic_field
from kantoropt.canonical.laws import energy_of, measure_of
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.task import Task
from kantoropt.errors import InputError
from kantoropt.model.costs import Work
from kantoropt.model.distributions import Boltzmann
from kantoropt.model.formula import Formula
from kantoropt.model.functions import Function
from kantoropt.model.problem import Problem
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic

_KEY = "cost.final_potential"


def with_work(task: Task, problem: Problem, cost: Work) -> Task:
    frame, source, kT, dim = task.frame, task.source, problem._kT, task.dim
    final_potential, equilibrium, tether = _final_state(task, Boltzmann(cost._final))
    log_norm = equilibrium.log_norm
    held_by = problem._initial._function if isinstance(problem._initial, Boltzmann) else None
    initial_potential = task.physics.initial_potential
    starts_held = cost._initial is None or (held_by is not None and _same(held_by, cost._initial))
    if cost._initial is not None and not starts_held:
        potential = checked_field(cost._initial, frame, source, "cost.initial_potential")
        initial_potential = combine([(1 / kT, potential)], dim)
        free_energy = source.expect([initial_potential])[0].alone() + source.negentropy.alone()
        if not np.isfinite(free_energy.value):
            raise InputError("cost.initial_potential is infinite where the particle starts.")
    else:
        free_energy = source.log_norm.alone() * -1.0 if held_by else Estimate(frame.log_volume)

    at_rest = held_by is not None and _same(held_by, cost._final)
    if at_rest and starts_held:
        constant, offset = log_norm.alone(), Estimate(0.0)
    else:  # this is added here and taken off in the offset, so its error does not count
        shift = log_norm.value + (task.unit * tether / (1 - tether) * np.trace(source.cov) if tether else 0.0)
        constant, offset = Estimate(shift), (free_energy + shift) * -kT
    return dataclasses.replace(
        task,
        objective=Functional(1.0, final_potential, constant).scaled(1 / task.unit, dim),
        unit=task.unit * kT,
        offset=offset,
        physics=dataclasses.replace(
            task.physics, initial_potential=initial_potential, final_potential=final_potential
        ),
        equilibrium=equilibrium,
        tether=tether,
        starts_in_equilibrium=at_rest,
    )


def _final_state(task: Task, law: Boltzmann) -> tuple[Field, Measure, float]:
    """The final potential in units of kT, its equilibrium, and the tether that this needs."""
    frame, kT = task.frame, task.physics.kT
    try:
        equilibrium = measure_of(law, frame, kT, _KEY)
        _ = equilibrium.log_norm
        return equilibrium.energy, equilibrium, 0.0
    except InputError as error:
        refusal = error
    is_open = np.isinf(task.box.upper - task.box.lower)
    centre = task.source.mean * is_open
    spring = Quadratic(np.diag(is_open * task.unit), -2 * task.unit * centre, task.unit * centre @ centre)
    # The first is the tether that leaves the least slack when a trap is switched off.
    gentle = min(1 - 2 / (1 + np.sqrt(1 + 2 / task.unit)), 0.5) or 0.5 / task.unit
    for tether in sorted({gentle, 0.5, 0.99}) if is_open.any() else ():
        try:
            equilibrium = measure_of(law, frame, kT, _KEY, plus=quadratic_field(spring.scaled(tether)))
            _ = equilibrium.log_norm
            return energy_of(law, frame, kT), equilibrium, float(tether)
        except InputError as error:
            refusal = error
    if "does not confine" in str(refusal):
        raise InputError(
            f"{_KEY} does not confine the particle, and falls faster than the cost of moving rises: the work "
            "has no lower limit. Make it fall more slowly far out, shorten the duration, or set walls."
        )
    raise refusal


def _same(one: Function, other: Function) -> bool:
    return one is other or (
        isinstance(one, Formula) and isinstance(other, Formula) and one.tree == other.tree
    )
