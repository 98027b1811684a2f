"""`kantoropt export`."""

import argparse
import sys
import warnings
from typing import Any

import numpy as np

from kantoropt.api.solution import Solution, load_solution
from kantoropt.cli.commands._output import EXIT_OK, check_outputs
from kantoropt.errors import InaccurateWarning, InputError, suggestion
from kantoropt.protocol.arguments import whole_number
from kantoropt.report.terminal import number, printable, table

_MOST_VALUES = 5 * 10**6


def add_to(subparsers: Any) -> None:
    parser = subparsers.add_parser("export", help="write a saved result's protocol for an instrument")
    parser.add_argument("result", metavar="RESULT", help="a file from `solve --out`")
    parser.add_argument(
        "--out", required=True, metavar="FILE", help="ends in .csv or .npz; for PLUMED, in .dat"
    )
    parser.add_argument("--times", metavar="SPEC", help="a count, FIRST:LAST:COUNT, or T1,T2,...")
    parser.add_argument(
        "--points",
        action="append",
        default=[],
        metavar="[AXIS=]SPEC",
        help="the same for places; may be repeated",
    )
    parser.add_argument(
        "--cap", type=float, metavar="E", help="level the potential off at E above its minimum"
    )
    parser.add_argument("--timestep", metavar="DT", help='for PLUMED: that of the simulation, as in "2 fs"')
    parser.add_argument("--arg", metavar="CV[,CV]", help="for PLUMED: the labels of the collective variables")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    check_outputs([options.out], [options.result])
    solution = load_solution(options.result)
    times = None if options.times is None else _values(options.times, "--times")
    points = _points(options.points, solution._summary["axes"]) if options.points else None
    plumed = {name: given for name in ("timestep", "arg") if (given := getattr(options, name)) is not None}
    if plumed and solution._summary["scope"] != "knobs":
        raise InputError(
            f"--{next(iter(plumed))} is for PLUMED, which takes only the schedule of a trap's knobs."
        )
    # Each kind of protocol refuses the choices that are not its own.
    choices: dict[str, Any] = {"times": times, "points": points, "cap": options.cap, **plumed}
    with warnings.catch_warnings(action="ignore", category=InaccurateWarning):
        solution.protocol.export(options.out, **choices)
    print(table([("wrote", options.out), *_account(solution)]))
    if solution.protocol.caveat:
        print(printable(f"warning: {solution.protocol.caveat}"), file=sys.stderr)
    return EXIT_OK


def _account(solution: Solution) -> list[tuple[str, str]]:
    protocol, units = solution.protocol, solution._summary["units"]
    energies = {
        "work": solution.work,
        "free-energy change": protocol.free_energy_change,
        "dissipation": protocol.dissipation,
    }
    rows = [("units", ", ".join(units.values()))] if units else []
    return rows + [(name, number(value)) for name, value in energies.items() if value is not None]


def _points(given: list[str], axes: list[str]) -> list[Any] | None:
    chosen: dict[str, Any] = {}
    for text in given:
        name, _, spec = text.rpartition("=")
        if name and name not in axes:
            raise InputError(f"--points: there is no axis {name!r}. {suggestion(name, axes)}")
        if name in chosen:
            raise InputError(f"--points is given twice for {name or 'all axes'}. Keep one of the two.")
        chosen[name] = _values(spec, "--points")
    each = [chosen.get(axis, chosen.get("")) for axis in axes]
    return each[0] if len(axes) == 1 else each


def _values(spec: str, key: str) -> Any:
    try:
        if ":" not in spec:
            return int(spec) if spec.isdecimal() else [float(part) for part in spec.rstrip(",").split(",")]
        first, last, count = map(float, spec.split(":"))
    except ValueError:
        raise InputError(f"{key} must be a count, FIRST:LAST:COUNT or V1,V2,..., not {spec!r:.60}.") from None
    with np.errstate(all="ignore"):
        return np.linspace(first, last, whole_number(count, f"{key}: COUNT", 2, _MOST_VALUES))
