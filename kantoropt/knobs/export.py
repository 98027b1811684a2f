"""A schedule for an instrument: as a table, or as PLUMED input."""

from __future__ import annotations

import csv
import io
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.files.atomic import check_destination, replacing
from kantoropt.knobs.plumed import moving_restraint
from kantoropt.protocol.export import checked_times

if TYPE_CHECKING:
    from kantoropt.knobs.protocol import KnobProtocol

_TABLE, _PLUMED = ("times",), ("timestep", "arg")
_OPTIONS = {".csv": _TABLE, ".npz": _TABLE, ".dat": _PLUMED, ".plumed": _PLUMED}


def export(protocol: KnobProtocol, path: str | os.PathLike[str], options: dict[str, Any]) -> None:
    check_destination(path)
    suffix, problem, schedule = Path(path).suffix.lower(), protocol._problem, protocol._schedule
    if suffix not in _OPTIONS:
        raise InputError(
            f"Cannot tell the format of {path}. End its name in .csv or .npz, or for PLUMED in .dat."
        )
    for name, given in options.items():
        if given is not None and name not in _OPTIONS[suffix]:
            raise InputError(f"{name} does not go with a schedule in a {suffix} file. Leave it out.")
    if _OPTIONS[suffix] is _PLUMED:
        content = moving_restraint(
            problem, protocol._potential, schedule, options["timestep"], options["arg"]
        ).encode()
    else:
        times = (
            protocol.schedule["time"]
            if options["times"] is None
            else checked_times(protocol._task, options["times"])
        )
        columns = {
            "time": times,
            **dict(zip(protocol._potential.names, schedule.at(times / problem._duration).T, strict=True)),
        }
        content = (_as_csv if suffix == ".csv" else _as_npz)(columns)
    with replacing(path) as stream:
        stream.write(content)


def _as_csv(columns: dict[str, Any]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [list(columns), *np.column_stack(list(columns.values())).tolist()]
    )
    return text.getvalue().encode()


def _as_npz(columns: dict[str, Any]) -> bytes:
    if taken := {"file", "allow_pickle"} & set(columns):
        raise InputError(
            f"NumPy cannot store an array called {taken.pop()!r}. Rename that knob, or write a .csv."
        )
    stream = io.BytesIO()
    np.savez(stream, **columns)
    return stream.getvalue()
