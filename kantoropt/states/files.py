"""A problem on states in a problem file, and in its stored form."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.files.problem_file import arguments_in, units_in
from kantoropt.files.problem_parts import LAWS, PartReader, one_of, section
from kantoropt.files.problem_state import VERSION, StateReader, StateWriter
from kantoropt.model.distributions import Density, Law
from kantoropt.model.functions import Function
from kantoropt.model.listed import Listed
from kantoropt.model.problem import Problem
from kantoropt.model.states import States
from kantoropt.numerics.arrays import Array
from kantoropt.states.translation import states_of

_KEYS = (
    "version",
    "axes",
    "states",
    "duration",
    "activity",
    "mobility",
    "kT",
    "units",
    "initial",
    "cost",
    "constraint",
)


class _FileReader(PartReader):
    def law(self, given: Any, key: str) -> Law:
        kinds = ("probabilities", "potential", "density")
        section(given, key, ["probabilities", *LAWS])
        if given.keys() <= set(kinds) and one_of(given, kinds, key) == "probabilities":
            return Density(Listed(given["probabilities"], f"{key}.probabilities"))
        return super().law(given, key)


def build_problem(document: dict[str, Any], folder: Path, loaded: dict[str, Any] | None) -> Problem:
    if not isinstance(axes := document["states"], dict):
        raise InputError(f"states must be a heading, [states], over axes such as x = 2, not {axes!r:.60}.")
    return Problem(
        **arguments_in(document, _FileReader(units_in(document), folder, loaded)), states=States(**axes)
    )


class _Writer(StateWriter):
    def function(self, function: Function, key: str) -> Any:
        return (
            {"listed": self.array(function.values)}
            if isinstance(function, Listed)
            else super().function(function, key)
        )


def problem_state(problem: Problem) -> tuple[dict[str, Any], dict[str, Array]]:
    states, writer, (budget, rate) = states_of(problem), _Writer(), problem._budget
    document = {
        "version": VERSION,
        "axes": list(states._axes),
        "states": [
            {"count": count, "jumps": kind if isinstance(kind, str) else kind.tolist()}
            for count, kind in zip(states._shape, states._jumps, strict=True)
        ],
        "duration": problem._duration,
        **{name: rate if name == budget else None for name in ("activity", "mobility")},
        "kT": problem._kT,
        "units": dict(sorted(problem._units.items())),
        "initial": writer.law(problem._initial, "initial"),
        "cost": writer.cost(problem._cost),
        "constraint": [
            writer.constraint(each, f"constraint {k}") for k, each in enumerate(problem._constraints, 1)
        ],
    }
    return document, writer.arrays


class _StoredReader(StateReader):
    def _function(self, given: Any, key: str) -> Function:
        if isinstance(given, dict) and given.keys() == {"listed"}:
            return Listed(np.asarray(self.arrays[given["listed"]]), key)
        return super()._function(given, key)

    def _argument(self, given: Any, own: str | None, key: str) -> Any:
        return self._function(given, key) if own == "region" else super()._argument(given, own, key)


def problem_from_state(document: dict[str, Any], arrays: Mapping[str, Array]) -> Problem:
    reader = _StoredReader(arrays)
    section(document, "it", _KEYS, _KEYS)
    problem = Problem(
        reader.law(document["initial"], "initial"),
        [reader.constraint(entry) for entry in document["constraint"]],
        cost=reader.cost(document["cost"]),
        states=States(**dict(zip(document["axes"], document["states"], strict=True))),
        **{key: document[key] for key in ("duration", "activity", "mobility", "kT")},
    )
    problem._units = {
        kind: str(name)
        for kind, name in section(document["units"], "units", ("length", "time", "energy")).items()
    }
    return problem
