"""`kantoropt sweep`."""

from __future__ import annotations

import argparse
import collections
import contextlib
import sys
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

from kantoropt.api.options import METHODS, Options
from kantoropt.api.sweeps.attempt import Row, Unsolved, attempt_row
from kantoropt.api.sweeps.dispatch import run_all
from kantoropt.cli.commands._output import EXIT_BAD_INPUT, EXIT_INACCURATE, EXIT_OK, check_outputs
from kantoropt.errors import InputError
from kantoropt.files.problem_file import input_files
from kantoropt.report.terminal import printable

if TYPE_CHECKING:
    from kantoropt.api.sweeps.table import SweepTable

_MOST_JOBS = 256


def add_to(subparsers: Any) -> None:
    parser = subparsers.add_parser("sweep", help="solve a problem file for many values of its keys")
    parser.add_argument("file", metavar="FILE", help="a problem file (TOML)")
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="KEY=VALUES",
        help="a key such as duration, kl.at_most or constraint.1.at_most, with values V1,V2,... or a range "
        "FIRST:LAST:COUNT or FIRST:LAST:COUNT:log; repeat it to get every combination",
    )
    parser.add_argument(
        "--out", required=True, metavar="TABLE.csv", help="the table; a second run resumes it"
    )
    parser.add_argument("--plot", metavar="IMAGE", help="draw the curve, as .png, .svg or .pdf")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, metavar="N", help="use N local processes, of one thread each")
    where.add_argument("--scheduler", metavar="ADDRESS", help="use an existing Dask cluster")
    parser.add_argument("--rtol", type=float, metavar="R", help="width of each bracket")
    parser.add_argument("--method", default="auto", metavar="M", help=", ".join(METHODS))
    parser.add_argument("--grid", type=int, metavar="K", help="points per axis (default: refine as needed)")
    parser.add_argument("--time-limit", type=float, metavar="S", help="seconds for each point")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    from kantoropt.api.sweeps.curves import image_format, write_curves
    from kantoropt.api.sweeps.points import label, read_points
    from kantoropt.api.sweeps.table import SweepTable

    check_outputs([options.out, options.plot], input_files(options.file))
    if options.plot is not None:
        image_format(options.plot)
    if options.jobs is not None and not 1 <= options.jobs <= _MOST_JOBS:
        raise InputError(f"--jobs must be from 1 to {_MOST_JOBS}, not {options.jobs}.")
    settings = Options(options.rtol, options.method, options.grid, options.time_limit)
    variations, points = read_points(options.file, options.vary, settings)
    table = SweepTable(options.out, [variation.key for variation in variations], points)
    for status, (index, message) in _fill(table, settings, options).items():
        _tell(f"first {status} point, at {label(variations, points[index].values)}: {message}")
    if options.plot is not None:
        write_curves(options.plot, variations, table)
    counts = collections.Counter(table.rows[index][-4] for index in range(len(points)))
    print(printable(f"{options.out}: {', '.join(f'{count} {status}' for status, count in counts.items())}"))
    if counts["failed"]:
        _tell("Run the same command again to try the failed points once more.")
    if counts["bad_input"]:
        return EXIT_BAD_INPUT
    return EXIT_INACCURATE if counts["inaccurate"] or counts["failed"] else EXIT_OK


def _fill(table: SweepTable, settings: Options, options: argparse.Namespace) -> dict[str, tuple[int, str]]:
    """Solve the points that the table lacks. For each status but optimal, give its first point and why."""
    points = table.points
    missing = [index for index in range(len(points)) if index not in table.rows]
    causes: dict[str, tuple[int, str]] = {}

    def receive(position: int, result: Row | Unsolved) -> None:
        table.add(missing[position], result)
        if result.message:
            cause = missing[position], result.message
            causes[result.status] = min(cause, causes.get(result.status, cause))

    with _executor(options) if missing else contextlib.nullcontext() as executor:
        if copy := table.start():
            _tell(f"{options.out} had rows of another problem or other values. It is kept as {copy.name}.")
        if table.rows:
            _tell(f"resuming: {len(table.rows)} of {len(points)} points are in {options.out} already")
        calls = [(points[index].document, points[index].arrays, settings) for index in missing]
        try:
            run_all(attempt_row, calls, executor, receive)
        except KeyboardInterrupt:
            _tell(f"{len(table.rows)} of {len(points)} points are saved. The same command resumes the sweep.")
            raise
        finally:
            table.write_in_order()
    return causes


def _executor(options: argparse.Namespace) -> contextlib.AbstractContextManager[Executor | None]:
    from kantoropt.api.sweeps.cluster import dask_cluster
    from kantoropt.api.sweeps.processes import local_processes

    if options.scheduler is not None:
        return dask_cluster(options.scheduler)
    return contextlib.nullcontext() if options.jobs is None else local_processes(options.jobs)


def _tell(text: str) -> None:
    print(printable(text), file=sys.stderr)
