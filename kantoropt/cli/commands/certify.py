"""`kantoropt certify`."""

import argparse
from typing import Any

from kantoropt.api.certify import certify
from kantoropt.cli.commands._output import EXIT_INACCURATE, EXIT_OK, EXIT_REJECTED, add_json_flag, print_json
from kantoropt.files.problem_file import load
from kantoropt.report.summary import plain


def add_to(subparsers: Any) -> None:
    parser = subparsers.add_parser("certify", help="judge your own transport map against the proved optimum")
    parser.add_argument("file", metavar="FILE", help="a problem file (TOML)")
    parser.add_argument(
        "--map", required=True, metavar="TABLE", help="columns x and T(x); or x, y, Tx and Ty"
    )
    parser.add_argument("--columns", metavar="A,B", help="the table's columns, by name or by position from 1")
    parser.add_argument("--rtol", type=float, metavar="R", help="relative excess that counts as none")
    add_json_flag(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    names = [name.strip() for name in options.columns.split(",")] if options.columns else None
    columns = names and [int(name) if name.isdecimal() else name for name in names]
    found = certify(load(options.file), map=options.map, rtol=options.rtol, columns=columns)
    if options.json:
        figures = {key: plain(getattr(found, key)) for key in ("cost", "excess", "tolerance")}
        details = {
            "message": found.message,
            "constraints": found._constraints,
            "solution": found.solution._summary,
        }
        print_json({"verdict": found.verdict, **figures, **details})
    else:
        print(found)
    return {"optimal": EXIT_OK, "undecided": EXIT_INACCURATE}.get(found.verdict, EXIT_REJECTED)
