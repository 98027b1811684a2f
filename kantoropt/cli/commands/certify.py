"""`kantoropt certify`."""

import argparse
from typing import Any

from kantoropt.api.certify import certify
from kantoropt.cli.commands._output import (
    EXIT_INACCURATE,
    EXIT_OK,
    EXIT_REJECTED,
    add_json_flag,
    add_verify_flag,
    exit_code,
    print_json,
)
from kantoropt.files.problem_file import load
from kantoropt.report.summary import plain


def add_to(subparsers: Any) -> None:
    parser = subparsers.add_parser("certify", help="judge your own map, final distribution or schedule")
    parser.add_argument("file", metavar="FILE", help="a problem file (TOML)")
    candidate = parser.add_mutually_exclusive_group(required=True)
    candidate.add_argument("--map", metavar="TABLE", help="columns x and T(x); or x, y, Tx and Ty")
    candidate.add_argument("--final", metavar="TABLE", help="a final distribution")
    candidate.add_argument("--schedule", metavar="TABLE", help="columns for the time and for each knob")
    parser.add_argument("--columns", metavar="A,B", help="the table's columns, by name or by position from 1")
    parser.add_argument("--rtol", type=float, metavar="R", help="relative excess that counts as none")
    add_verify_flag(parser)
    add_json_flag(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    names = [name.strip() for name in options.columns.split(",")] if options.columns else None
    columns = names and [int(name) if name.isdecimal() else name for name in names]
    candidate = {name: getattr(options, name) for name in ("map", "final", "schedule")}
    found = certify(
        load(options.file), **candidate, rtol=options.rtol, columns=columns, verify=options.verify
    )
    if options.json:
        figures = {key: plain(getattr(found, key)) for key in ("cost", "excess", "tolerance")}
        details = {
            "message": found.message,
            "constraints": found._constraints,
            "solution": found.solution._summary,
        }
        proof = {} if found._verified is None else {"verified": found._verified._as_json()}
        print_json({"verdict": found.verdict, **figures, **details, **proof})
    else:
        print(found)
    own = {"optimal": EXIT_OK, "undecided": EXIT_INACCURATE}.get(found.verdict, EXIT_REJECTED)
    return exit_code(own, found._verified)
