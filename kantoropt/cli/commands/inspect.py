"""`kantoropt inspect`."""

import argparse
import contextlib
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from kantoropt.cli.commands._output import EXIT_OK, add_json_flag, check_outputs, print_json
from kantoropt.errors import DataWarning, InputError
from kantoropt.files.atomic import replacing
from kantoropt.files.problem_file import input_files, load
from kantoropt.model.data import data_in, data_warnings, dip_warnings
from kantoropt.model.domain import Space
from kantoropt.model.samples import Samples
from kantoropt.model.table import Table
from kantoropt.report import style
from kantoropt.report.data import draw_data, facts_of, rows_of
from kantoropt.report.terminal import printable, table

_KINDS = ("table", "density", "samples")
_ROOM_KT = {"kJ/mol": 2.49, "kcal/mol": 0.596, "pN nm": 4.14, "eV": 0.0259}  # a data file has no temperature


def add_to(subparsers: Any) -> None:
    parser = subparsers.add_parser("inspect", help="show what is read from a data file")
    parser.add_argument(
        "file", metavar="FILE", help="a data file, or a problem file (.toml) for all of its data"
    )
    parser.add_argument("--columns", nargs="+", metavar="C", help="names, or positions from 1")
    parser.add_argument("--as", dest="kind", choices=_KINDS, help="how to read it (default: as it looks)")
    parser.add_argument("--plot", metavar="IMAGE", help="draw it, as .png, .svg or .pdf")
    add_json_flag(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    from kantoropt.api.sweeps.curves import image_format

    is_problem = Path(options.file).suffix.lower() == ".toml"
    check_outputs([options.plot], input_files(options.file) if is_problem else [options.file])
    ending = options.plot and image_format(options.plot)
    found, space, doubts = _of_problem(options) if is_problem else _of_data_file(options)
    if options.plot is not None:
        _write_plot(options.plot, ending, found)
    facts = [facts_of(data, space) for data in found]
    if options.json:
        print_json({"status": "read", "files": facts, "warnings": doubts})
    else:
        print("\n\n".join(table(rows_of(each)) for each in facts))
    for doubt in doubts:
        print(printable(f"warning: {doubt}"), file=sys.stderr)
    return EXIT_OK


def _of_problem(options: argparse.Namespace) -> tuple[list[Table | Samples], Space | None, list[str]]:
    if options.columns or options.kind:
        raise InputError("--columns and --as go with a data file. A problem file makes those choices itself.")
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        problem = load(options.file)
    if not (found := data_in(problem)):
        raise InputError(f"{options.file} names no data files.")
    return found, problem._space, data_warnings(problem)


def _of_data_file(options: argparse.Namespace) -> tuple[list[Table | Samples], Space | None, list[str]]:
    words = [word.strip() for given in options.columns or [] for word in given.split(",")]
    columns = [int(word) if word.isdecimal() else word for word in words] or None
    data = _read(options.file, columns, options.kind)
    assert data._provenance is not None
    doubts = list(data._provenance.warnings)
    if isinstance(data, Table) and not data._holds_density:
        open_end = np.full(data._dim, np.inf)
        space = Space(tuple("xyz"[: data._dim]), -open_end, open_end, np.array(data._periodic))
        doubts += dip_warnings(data, _ROOM_KT.get(data._provenance.units[-1], 1.0), space)
    return [data], None, doubts


def _read(path: str, columns: list[int | str] | None, kind: str | None) -> Table | Samples:
    """With no `kind`, it is a table if it lies on a grid or names its value, and else samples."""
    if kind == "samples":
        return Samples(path, columns=columns)
    try:
        grid = Table(path, columns=columns)
    except InputError as as_table:
        if kind is not None:
            raise
        try:
            return Samples(path, columns=columns)
        except InputError as as_samples:
            if str(as_samples) == str(as_table):
                raise
            raise InputError(f"As a table: {as_table}\nAs samples: {as_samples}") from None
    if kind == "density" or (kind is None and grid._kind == "density"):
        return grid._as_density()
    steps = np.diff(grid._grid.nodes[0])
    if kind is None and grid._kind is None and grid._dim == 1 and steps.max() > 3 * steps.min():
        with contextlib.suppress(InputError):
            return Samples(path, columns=columns)
    return grid


def _write_plot(path: str, ending: str, found: list[Table | Samples]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 4 * len(found)), dpi=130, layout="constrained")
    for part, data in zip(figure.subfigures(len(found), squeeze=False).flat, found, strict=True):
        draw_data(part, data)
    with replacing(path) as stream, style.any_glyphs():
        figure.savefig(stream, format=ending)
