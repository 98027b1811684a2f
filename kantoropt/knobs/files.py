"""The section [control] of a problem file, and its stored form."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from kantoropt.errors import InputError
from kantoropt.files.problem_file import arguments_in, units_in
from kantoropt.files.problem_parts import PartReader, section
from kantoropt.files.problem_state import STORED_KEYS, StateReader, StateWriter, continuum_state
from kantoropt.knobs.control import KNOB_KEYS, Control, Knob, control_of
from kantoropt.model import checks
from kantoropt.model.problem import Problem
from kantoropt.model.table import Table
from kantoropt.numerics.arrays import Array

_KEYS = ("potential", "knobs", "tables")
_STORED = (*(key for key in STORED_KEYS if key != "cost"), "control")


def build_problem(document: dict[str, Any], folder: Path, loaded: dict[str, Any] | None) -> Problem:
    reader = PartReader(units_in(document), folder, loaded)
    control = _control(section(document["control"], "control", _KEYS, _KEYS[:2]), reader)
    if document.get("cost") == {"kind": "work"}:  # it says what is so anyway
        document = {key: part for key, part in document.items() if key != "cost"}
    if "cost" in document:
        raise InputError("cost does not go with a control. There the cost is the work, so leave it out.")
    return Problem(**arguments_in(document, reader), control=control)


def _control(given: dict[str, Any], reader: PartReader) -> Control:
    examples = {"knobs": "tilt = { start = 0, end = 1 }", "tables": 'pmf = { file = "pmf.dat" }'}
    for key, example in examples.items():
        if not isinstance(given.get(key, {}), dict):
            raise InputError(
                f"control.{key} must hold names, as in {key}.{example}, not be {given[key]!r:.60}."
            )
    if "tables" in given["knobs"]:
        raise InputError("control.knobs: 'tables' cannot name a knob. Use a word such as tilt.")
    knobs = {
        name: Knob(**section(knob, f"control.knobs.{name}", KNOB_KEYS, KNOB_KEYS[:2]))
        for name, knob in given["knobs"].items()
    }
    tables = {
        name: reader._from_file(Table, table, f"control.tables.{name}")
        for name, table in given.get("tables", {}).items()
    }
    return Control(given["potential"], tables=tables, **knobs)


def problem_state(problem: Problem) -> tuple[dict[str, Any], dict[str, Array]]:
    control, writer = control_of(problem), StateWriter(problem._space)
    document, arrays = continuum_state(problem, writer)
    if document["initial"] == {"potential": document.pop("cost")["initial_potential"]}:
        document["initial"] = None
    document["control"] = {
        "potential": control._text,
        "knobs": {name: asdict(knob) for name, knob in control._knobs.items()},
        "tables": {name: writer.function(table, name) for name, table in control._tables.items()},
        "thermal_joules": control._thermal_joules,
    }
    return document, arrays


def problem_from_state(document: Any, arrays: Mapping[str, Array]) -> Problem:
    reader, keys = StateReader(arrays), (*_KEYS, "thermal_joules")
    given = section(section(document, "it", _STORED, _STORED)["control"], "control", keys, keys)
    control = _control(given, reader)
    if given["thermal_joules"] is not None:
        control._thermal_joules = float(checks.positive(given["thermal_joules"], "control.thermal_joules"))
    return reader.problem(document, control=control)
