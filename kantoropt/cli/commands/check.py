"""`kantoropt check`."""

import argparse
from typing import Any

from kantoropt.api.solution import load_solution
from kantoropt.cli.commands._output import EXIT_OK, EXIT_REJECTED, add_json_flag, print_json
from kantoropt.report.summary import plain
from kantoropt.report.terminal import table


def add_to(subparsers: Any) -> None:
    parser = subparsers.add_parser("check", help="derive a saved result's bracket afresh, with no solver")
    parser.add_argument("result", metavar="RESULT", help="a file from `solve --out`")
    add_json_flag(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    solution = load_solution(options.result)
    check = solution.check()
    if options.json:
        status = "accepted" if check.ok else "rejected"
        print_json(
            {
                "status": status,
                "lower": plain(check.lower),
                "upper": plain(check.upper),
                "message": check.message,
            }
        )
    else:
        print(check, table([("problem", repr(solution._problem))]), sep="\n")
    return EXIT_OK if check.ok else EXIT_REJECTED
