"""What is asked: a potential, and the knobs in it."""

from __future__ import annotations

import copy
import keyword
import math
import os
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from kantoropt.errors import InputError, suggestion
from kantoropt.formula.syntax import walk
from kantoropt.model import checks
from kantoropt.model import quantities as q
from kantoropt.model.costs import Work
from kantoropt.model.data import in_units
from kantoropt.model.distributions import Boltzmann, as_law
from kantoropt.model.domain import Domain
from kantoropt.model.formula import Formula
from kantoropt.model.kinds import Given, Kind
from kantoropt.model.problem import Problem, axis_names
from kantoropt.model.table import Table
from kantoropt.model.units import ENERGY, Dimension, Units

MOST_KNOBS = 8
MOST_AXES = 10
KEY = "control.potential"
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(?!\w|\s*\()")  # but not that of a function, nor the e of 1e5
_DIMENSIONS = [{"energy": energy, "length": length} for energy in (0, 1) for length in range(-4, 5)]


@dataclass(frozen=True)
class Knob:
    """A number in the potential that the experimenter can turn.

    Each value is a number in the problem's units, or a string with a unit, such as ``"0.2 pN/nm"``.

    Parameters
    ----------
    start, end : float or str
        Its value before the protocol, and after it.
    min, max : float or str, optional
        Its range.
    rate : float or str, optional
        The most that it may change in a unit of time. Without one, it may also jump at both ends.

    Examples
    --------
    >>> ko.Knob(0, 5, rate=8)
    Knob(start=0, end=5, min=None, max=None, rate=8)
    """

    start: float | str
    end: float | str
    min: float | str | None = None
    max: float | str | None = None
    rate: float | str | None = None


KNOB_KEYS = tuple(field.name for field in fields(Knob))


class Control(Kind):
    """A potential V(x, knobs), of which only the knobs can be changed.

    The cost of a schedule is the mean work: the integral of E[dV/dt], with the jumps at both ends.

    Parameters
    ----------
    potential : str
        A formula in the axes and the knobs. On several axes it must be quadratic in the position.
    tables : mapping, optional
        Tables, or their paths, that the formula calls by name, as in ``"pmf(x) + k*(x - c)^2/2"``.
    **knobs : Knob
        Up to eight, by their names in the formula.

    Examples
    --------
    Dragging a trap by 5 in a time of 1 takes a work of 25/3 (Schmiedl and Seifert).

    >>> trap = ko.Control("(x - centre)^2/2", centre=ko.Knob(0, 5))
    >>> s = ko.solve(ko.Problem(control=trap, duration=1, diffusion=1))
    >>> s.status, round(s.work, 2)
    ('optimal', 8.33)
    """

    _name, _rtol = "knobs", 1e-3
    _thermal_joules: float | None = None  # kT, where the temperature is known

    def __init__(
        self,
        potential: str,
        /,
        *,
        tables: Mapping[str, Table | str | os.PathLike[str]] | None = None,
        **knobs: Knob,
    ) -> None:
        if not isinstance(potential, str):
            raise InputError(f'{KEY} must be a formula such as "k*x^2/2", not {potential!r:.60}.')
        if not isinstance(tables, Mapping | None):
            raise InputError(
                f'control.tables must name each table, as in {{"pmf": ...}}, not {tables!r:.60}.'
            )
        self._tables = {
            name: (table if isinstance(table, Table) else Table(table))._as_potential(f"tables.{name}")
            for name, table in (tables or {}).items()
        }
        self._text, self._knobs = potential, knobs
        if not 1 <= len(knobs) <= MOST_KNOBS:
            raise InputError(f"control.knobs: give from 1 to {MOST_KNOBS} knobs, not {len(knobs)}.")
        for name, knob in knobs.items():
            self._check_name(name)
            if not isinstance(knob, Knob):
                raise InputError(f"control.knobs.{name} must be a Knob(start, end), not {knob!r:.60}.")

        called = {node.leaf for node in walk(self._formula.tree) if node.operation == "table"}
        for name, table in self._tables.items():
            if table._interpolant() not in called:
                raise InputError(
                    f"control.tables: the potential does not call {name!r:.60}, as in {name:.60}(x)."
                )

    @property
    def _formula(self) -> Formula:
        """Parsed afresh, as a copy of a problem may have other tables."""
        return Formula(self._text, KEY, self._tables)

    def _check_name(self, name: str) -> None:
        if not name.isidentifier() or keyword.iskeyword(name) or name in ("pi", "time", *self._tables):
            raise InputError(f"control.knobs: {name!r:.60} cannot name a knob. Use a word such as tilt.")
        if name not in self._formula._names:
            hint = suggestion(name, self._formula._names - set(self._knobs))
            raise InputError(
                f"control.knobs.{name}: the potential does not use {name!r}. "
                + (hint if hint.startswith("Did") else "Put it in the formula, or remove the knob.")
            )

    def __repr__(self) -> str:
        knobs = ", ".join(f"{name}={knob!r}" for name, knob in self._knobs.items())
        return f"Control({self._text!r}, {knobs})"

    def _column(self, key: str, missing: float = math.nan) -> np.ndarray:
        values = [getattr(knob, key) for knob in self._knobs.values()]
        return np.array([missing if value is None else value for value in values], float)

    def _at(self, settings: np.ndarray) -> Formula:
        """The potential with the knobs held."""
        values = dict(zip(self._knobs, settings.tolist(), strict=True))

        def written(word: re.Match[str]) -> str:
            if word[0] not in values:
                return word[0]
            text = repr(values[word[0]] + 0.0).removesuffix(".0")
            return f"({text})" if text.startswith("-") else text

        return Formula(_NAME.sub(written, self._text), KEY, self._tables)

    def _is_quadratic(self, axes: tuple[str, ...]) -> bool:
        # Irrational steps keep the probes off the values at which a term of higher degree vanishes.
        start, end, least, most = (self._column(key) for key in ("start", "end", "min", "max"))
        low = np.where(np.isnan(least), np.minimum(start, end), least)
        high = np.where(np.isnan(most), np.maximum(start, end) + (start == end), most)
        probes = [
            start,
            end,
            *(low + (high - low) * (np.sqrt(np.arange(len(low)) + np.pi) % 1) ** k for k in (1, 2)),
        ]
        frame = np.zeros(len(axes)), np.eye(len(axes))
        return all(self._at(probe)._quadratic(axes, *frame) is not None for probe in probes)

    def _set_up(self, problem: Problem, given: Given) -> None:
        given.refuse("does not go with a control. There the cost is the work, so leave it out.", "cost")
        given.refuse("does not go with a control. There the knobs decide the shape.", "final_family")
        problem._kind = control = copy.copy(self)  # the user's own may serve another problem, in other units
        control._thermal_joules = self._thermal_joules or given.units._thermal_joules
        control._tables = {name: in_units(table, given.units) for name, table in self._tables.items()}
        control._knobs = {
            name: _checked(_in_units(knob, given.units, f"control.knobs.{name}"), problem._duration, name)
            for name, knob in self._knobs.items()
        }
        before, after = (control._at(control._column(key)) for key in ("start", "end"))
        if not before._names:
            raise InputError(
                f"{KEY} must depend on the position, but all its names are knobs. "
                "A knob cannot share the name of an axis."
            )
        initial = Boltzmann(before) if given.initial is None else given.initial
        domain = given.domain if isinstance(given.domain, Domain) else Domain()
        control._check_axes(axis_names(given.axes, as_law(initial, "initial"), domain))
        problem._set_up_continuum(given._replace(initial=initial, cost=Work(after, initial_potential=before)))
        control._check_task(problem)

    def _check_axes(self, axes: tuple[str, ...]) -> None:
        for name in self._knobs:
            if name in axes:
                raise InputError(f"control.knobs.{name}: {name} is an axis. Give the knob another name.")
        for name in sorted(self._formula._names - {*axes, *self._knobs}):
            raise InputError(
                f"{KEY}: {name!r} is neither an axis nor a knob. {suggestion(name, [*axes, *self._knobs])}"
            )

    def _check_task(self, problem: Problem) -> None:
        space = problem._space
        if space.dim > MOST_AXES:
            raise InputError(f"control: {space.dim} axes are more than the limit of {MOST_AXES}.")
        if space.dim > 1 and not (space.is_open and self._is_quadratic(space.axes)):
            raise InputError(
                f"{KEY}: on more than one axis it must be quadratic in the position, with no walls. "
                "Any other potential must have one axis."
            )
        for constraint in problem._constraints:
            if isinstance(constraint, q.Convex):
                raise InputError("ko.Convex constraints exist only on a grid, and do not go with a control.")


def control_of(problem: Problem) -> Control:
    assert isinstance(problem._kind, Control)
    return problem._kind


def under_full_control(problem: Problem, left_out: Collection[int] = ()) -> Problem:
    """The same task, with a potential that may take any shape between the same two ends."""
    full = copy.copy(problem)
    full._kind = None
    full._constraints = tuple(each for k, each in enumerate(problem._constraints) if k not in left_out)
    return full


def _in_units(knob: Knob, units: Units, key: str) -> Knob:
    """A knob may be a length, a force, a stiffness and so on: its own unit says which."""
    given = {name: getattr(knob, name) for name in KNOB_KEYS if getattr(knob, name) is not None}
    worded = [name for name, value in given.items() if isinstance(value, str) or checks.has_units(value)]
    for powers in _DIMENSIONS if worded else ():
        try:
            return replace(knob, **{name: _converted(given[name], units, powers, name) for name in worded})
        except InputError:
            continue
    if worded:
        raise InputError(
            f"{key}: {', '.join(f'{given[name]!r:.40}' for name in worded)} cannot be written in the "
            "problem's "
            'units. Give plain numbers, or values of one dimension such as "0.2 pN/nm", '
            "with a rate per time, "
            "and name the units of length, time and energy under [units]."
        )
    return knob


def _converted(value: Any, units: Units, powers: dict[str, int], name: str) -> float:
    powers = {base: power for base, power in {**powers, "time": -(name == "rate")}.items() if power}
    if not powers:
        raise InputError("A pure number has no unit.")
    return units.number(value, ENERGY if powers == ENERGY.powers else Dimension("", powers, ""), name)


def _checked(knob: Knob, duration: float, name: str) -> Knob:
    key, numbers = f"control.knobs.{name}", {}
    for part, unlimited in zip(KNOB_KEYS, (None, None, -math.inf, math.inf, math.inf), strict=True):
        value = getattr(knob, part)
        if unlimited is None or not (value is None or (isinstance(value, float) and value == unlimited)):
            numbers[part] = float(checks.numbers(value, f"{key}.{part}", 0))
    least, most = numbers.get("min", -math.inf), numbers.get("max", math.inf)
    if least > most:
        raise InputError(f"{key}: its min {least:g} is above its max {most:g}.")
    for part in ("start", "end"):
        if not least <= numbers[part] <= most:
            raise InputError(
                f"{key}: its {part} {numbers[part]:g} is outside its range, {least:g} to {most:g}."
            )
    if "rate" in numbers:
        rate, way = (
            float(checks.positive(numbers["rate"], f"{key}.rate")),
            abs(numbers["end"] - numbers["start"]),
        )
        if way > rate * duration * (1 + 1e-12):
            raise InputError(
                f"{key}: at its rate of {rate:g} it cannot get from {numbers['start']:g} to "
                f"{numbers['end']:g} "
                f"in the duration {duration:g}. That takes a rate of {way / duration:g}, or a duration of "
                f"{way / rate:g}."
            )
    return Knob(**numbers)
