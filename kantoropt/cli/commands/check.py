"""`kantoropt check`."""

import argparse
from typing import Any

from kantoropt.api.solution import load_solution
from kantoropt.cli.commands._output import (
    EXIT_OK,
    EXIT_REJECTED,
    add_json_flag,
    add_verify_flag,
    exit_code,
    print_json,
)
from kantoropt.report.summary import plain
from kantoropt.report.terminal import table, verified_rows


def add_to(subparsers: Any) -> None:
    parser = subparsers.add_parser("check", help="estimate a saved result's bracket afresh, with no solver")
    parser.add_argument("result", metavar="RESULT", help="a file from `solve --out`")
    add_verify_flag(parser)
    add_json_flag(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    solution = load_solution(options.result)
    check = solution.check()
    verified = solution.verify() if options.verify else None
    status = "accepted" if check.ok else "rejected"
    if check.ok and verified is not None and not verified.ok:
        status = "rejected" if verified._rejects else "unverified"
    if options.json:
        ends = {"lower": plain(check.lower), "upper": plain(check.upper)}
        proof = {} if verified is None else {"verified": verified._as_json()}
        print_json({"status": status, **ends, "message": check.message, **proof})
    else:
        rows = [*check._rows(), ("problem", repr(solution._problem)), *verified_rows(solution._summary)]
        print(table(rows + [("verdict", status)] * options.verify))
    return exit_code(EXIT_OK if check.ok else EXIT_REJECTED, verified)
