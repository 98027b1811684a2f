"""A harmonic trap as PLUMED's MOVINGRESTRAINT, whose bias is the sum of KAPPA (s - AT)^2 / 2.

The trap is the terms of the potential that hold a knob. The other terms are the molecule's own landscape.
"""

import contextlib
import functools
import re
from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.formula.syntax import Node, axes_in
from kantoropt.formula.values import value
from kantoropt.knobs.control import control_of
from kantoropt.knobs.potential import KnobPotential
from kantoropt.knobs.schedule import Schedule
from kantoropt.model import checks
from kantoropt.model.problem import Problem
from kantoropt.model.units import LENGTH, TIME, Units
from kantoropt.numerics.arrays import Array, subdivide

_LABEL = re.compile(r"[A-Za-z_][\w.-]*", re.ASCII)
_FEWEST_STEPS, _MOST_STEPS = 100, 10**15
_PARTS = 4  # of each segment, where AT or KAPPA is not linear in the knobs
_PROBES = np.array([0.0, 1.0, -1.0, 2.618, -7.389, 31.4])
_AVOGADRO = 6.02214076e23


def moving_restraint(
    problem: Problem, potential: KnobPotential, schedule: Schedule, timestep: Any, arg: Any
) -> str:
    limits, axes = potential.limits, problem._space.axes
    shares = subdivide(schedule.shares, _PARTS)
    held, stiffness, centres = _trap(
        problem, potential, np.vstack([limits.start, schedule.at(shares), limits.end])
    )
    labels = _labels(arg, [axes[k] for k in held])
    length, energy, units_remark = _factors(problem)
    count = _step_count(problem, timestep)

    inner = np.hstack([stiffness, centres])[1:-1]
    if np.allclose(
        Schedule(schedule.shares, inner[::_PARTS]).at(shares), inner, 0, 1e-7 * np.abs(inner).max(axis=0)
    ):
        shares = schedule.shares
    # Each jump is made in one step.
    steps = np.unique(np.round(shares * count).clip(1, count - 1))
    _, stiffness, centres = _trap(
        problem, potential, np.vstack([limits.start, schedule.at(steps / count), limits.end])
    )
    rows = zip([0, *steps, count], length * centres, energy / length**2 * stiffness, strict=True)
    lines = [
        f"# From kantoropt: {count} steps. Start from the problem's initial distribution.",
        f"# {units_remark}",
        "restraint: MOVINGRESTRAINT ...",
        f"  ARG={','.join(labels)}",
        *(
            f"  STEP{k}={step:.0f} AT{k}={_listed(at)} KAPPA{k}={_listed(kappa)}"
            for k, (step, at, kappa) in enumerate(rows)
        ),
        "...",
    ]
    return "\n".join(lines) + "\n"


def _listed(values: Array) -> str:
    return ",".join(f"{entry + 0.0:.10g}" for entry in values)


def _terms(node: Node) -> list[Node]:
    """Whose sum it is."""
    if node.operation not in ("+", "-"):
        return [node]
    left, right = map(_terms, node.parts)
    return left + [
        Node("*", (Node("number", leaf=-1.0), term)) if node.operation == "-" else term for term in right
    ]


def _trap(problem: Problem, potential: KnobPotential, settings: Array) -> tuple[Array, Array, Array]:
    """The axes that are held, and for each setting their stiffness and centre."""
    whole = control_of(problem)._formula.tree
    terms = [term for term in _terms(whole) if axes_in(term) & set(potential.names)]
    for tree in (functools.reduce(lambda *parts: Node("+", parts), terms), whole):
        if found := _harmonic(tree, potential, settings):
            return found
    raise InputError(
        "PLUMED's MOVINGRESTRAINT is a harmonic trap along each axis, as in k*(x - c)^2/2, and the terms "
        "with knobs in this potential are not one. Write the schedule to a .csv file instead."
    )


def _harmonic(tree: Node, potential: KnobPotential, settings: Array) -> tuple[Array, Array, Array] | None:
    frame, names, dim = potential.task.frame, potential.names, potential.task.dim
    # Probes along each axis, and along a diagonal, which shows any coupling between the axes.
    offsets = np.concatenate([np.outer(_PROBES, way) for way in (*np.eye(dim), np.sqrt(np.arange(dim) + 2))])
    columns = dict(zip(frame.space.axes, (frame.centre + frame.lengths * offsets).T[:, None], strict=True))
    with np.errstate(all="ignore"):
        values = value(tree, columns | dict(zip(names, settings.T[:, :, None], strict=True)))
        values = np.broadcast_to(values, (len(settings), len(offsets)))
        rises = values - values[:, :1]
        ahead, behind = (rises[:, k : dim * len(_PROBES) : len(_PROBES)] for k in (1, 2))
        bends, slopes, noise = ahead + behind, (ahead - behind) / 2, 1e-9 * np.abs(values).max()
        is_harmonic = np.abs(bends @ offsets.T**2 / 2 + slopes @ offsets.T - rises).max() <= 1e3 * noise
    is_slack = np.abs(bends) <= noise / 1e3
    if not is_harmonic or (is_slack & (np.abs(slopes) > noise)).any() or is_slack.all():
        return None
    held = np.flatnonzero(~is_slack.all(axis=0))
    centres = frame.centre - frame.lengths * slopes / np.where(is_slack, 1, bends)
    for axis in held:  # a trap that is switched off keeps its place
        known = np.flatnonzero(~is_slack[:, axis])
        centres[:, axis] = np.interp(np.arange(len(settings)), known, centres[known, axis])
    centres[np.abs(centres) < 1e-12 * (frame.lengths + np.abs(frame.centre))] = 0
    return held, (np.where(is_slack, 0, bends) / frame.lengths**2)[:, held], centres[:, held]


def _labels(arg: Any, axes: list[str]) -> list[str]:
    labels = (
        axes if arg is None else [label.strip() for label in arg.split(",")] if isinstance(arg, str) else []
    )
    if len(labels) != len(axes) or not all(map(_LABEL.fullmatch, labels)):
        raise InputError(
            f"arg must give a PLUMED label, such as d1 or d.z, for each of {', '.join(axes)}; "
            f"not {arg!r:.60}."
        )
    return labels


def _step_count(problem: Problem, timestep: Any) -> int:
    if timestep is None:
        raise InputError(
            "PLUMED counts in steps, so it needs the simulation's timestep: "
            "a number in the problem's unit of "
            'time, or such as --timestep "2 fs".'
        )
    with contextlib.suppress(ValueError):
        timestep = float(timestep) if isinstance(timestep, str) else timestep
    units = Units({"time": problem._units["time"]} if "time" in problem._units else None)
    count = problem._duration / float(checks.positive(units.number(timestep, TIME, "timestep"), "timestep"))
    if not _FEWEST_STEPS <= count <= _MOST_STEPS:
        raise InputError(
            f"timestep: the duration is {count:.3g} such steps, "
            f"and must be from {_FEWEST_STEPS} to {_MOST_STEPS:g}."
        )
    return round(count)


def _factors(problem: Problem) -> tuple[float, float, str]:
    """From the problem's units of length and energy to PLUMED's own, and a remark on them."""
    names, factors, remarks = (
        problem._units,
        [1.0, 1.0],
        ["the problem's unit of length", "the problem's unit of energy"],
    )
    if "length" in names:
        for unit in ("nm", "rad"):
            try:
                factors[0], remarks[0] = (
                    Units({"length": unit}).number(f"1 {names['length']}", LENGTH, "length"),
                    unit,
                )
                break
            except InputError:
                remarks[0] = names["length"]
    if "energy" in names:
        joules, remarks[1] = control_of(problem)._thermal_joules, "kJ/mol"
        try:
            factors[1] = (
                joules / problem._kT * _AVOGADRO / 1000
                if joules
                else Units({"energy": "kJ/mol"}, kT=f"1 {names['energy']}").kT
            )
        except InputError:
            raise InputError(
                'PLUMED takes kJ/mol, so energies in kT need the temperature, as in temperature = "300 K".'
            ) from None
    return factors[0], factors[1], f"Positions are in {remarks[0]}, and energies in {remarks[1]}."
