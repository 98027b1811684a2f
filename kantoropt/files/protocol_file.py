"""A protocol's potential and force, as CSV or NPZ."""

import csv
import io
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from kantoropt.errors import InputError
from kantoropt.files.atomic import check_destination, replacing
from kantoropt.numerics.arrays import tensor_points
from kantoropt.protocol.export import Sheet


def write_protocol(path: str | os.PathLike[str], tabulate: Callable[[], Sheet]) -> None:
    """The name is checked before the work of tabulating."""
    check_destination(path)
    write = {".csv": _write_csv, ".npz": _write_npz}.get(Path(path).suffix.lower())
    if write is None:
        raise InputError(f"Cannot tell the format of {path}. End its name in .csv or .npz.")
    sheet = tabulate()
    with replacing(path) as stream:
        write(stream, sheet)


def _axis_names(sheet: Sheet) -> list[str]:
    """An axis may have the name of another column."""
    taken = {"t", "potential", "force", "units", "file", "allow_pickle", *(f"force_{a}" for a in sheet.axes)}
    return [f"axis_{axis}" for axis in sheet.axes] if taken & set(sheet.axes) else list(sheet.axes)


def _write_csv(stream: BinaryIO, sheet: Sheet) -> None:
    places = tensor_points(sheet.lines)
    forces = ["force"] if len(sheet.axes) == 1 else [f"force_{axis}" for axis in sheet.axes]
    text = io.TextIOWrapper(stream, "utf-8", newline="")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["t", *_axis_names(sheet), *["potential"] * (sheet.potential is not None), *forces])
    for k, t in enumerate(sheet.times):
        potential = [] if sheet.potential is None else [sheet.potential[k].ravel()]
        columns = [np.full(len(places), t), places, *potential, sheet.force[k].reshape(places.shape)]
        writer.writerows(np.column_stack(columns).tolist())
    text.detach()


def _write_npz(stream: BinaryIO, sheet: Sheet) -> None:
    arrays: dict[str, Any] = {"t": sheet.times, **dict(zip(_axis_names(sheet), sheet.lines, strict=True))}
    if sheet.potential is not None:
        arrays["potential"] = sheet.potential
    arrays["force"] = sheet.force[..., 0] if len(sheet.axes) == 1 else sheet.force
    arrays["units"] = np.array([sheet.units.get(kind, "") for kind in ("length", "time", "energy")])
    np.savez(stream, **arrays)
