"""`kantoropt solve`."""

import argparse
import sys
from pathlib import Path
from typing import Any

from kantoropt.api.options import METHODS, Options
from kantoropt.api.solve import solve_quietly
from kantoropt.cli.commands._output import (
    EXIT_INACCURATE,
    EXIT_OK,
    add_json_flag,
    add_verify_flag,
    check_outputs,
    exit_code,
    print_json,
)
from kantoropt.files.problem_file import input_files, load


def add_to(subparsers: Any) -> None:
    parser = subparsers.add_parser("solve", help="find a problem's optimum, with an estimated bracket")
    parser.add_argument("file", metavar="FILE", help="a problem file (TOML)")
    parser.add_argument(
        "--rtol",
        type=float,
        metavar="R",
        help="relative width of the estimated bracket (1e-5 on one axis, 1e-3 on more or with knobs, "
        "1e-6 with states)",
    )
    parser.add_argument("--method", default="auto", metavar="M", help=", ".join(METHODS))
    parser.add_argument("--grid", type=int, metavar="K", help="points per axis (default: refine as needed)")
    parser.add_argument("--time-limit", type=float, metavar="S", help="give the best bracket after S seconds")
    add_verify_flag(parser)
    add_json_flag(parser)
    parser.add_argument("--out", metavar="RESULT", help="save the whole result")
    parser.add_argument("--report", metavar="PAGE.html", help="write a self-contained page")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    check_outputs([options.out, options.report], input_files(options.file))
    problem = load(options.file)
    solution, stopped = solve_quietly(
        problem, Options(options.rtol, options.method, options.grid, options.time_limit)
    )
    if options.out is not None:
        solution.save(options.out)
    verified = solution.verify() if options.verify else None
    if options.report is not None:
        from kantoropt.report.page import write_page

        write_page(solution, options.report, title=Path(options.file).name)
    if options.json:
        print_json(solution._summary)
    else:
        print(solution)
    if solution.status != "inaccurate":
        return exit_code(EXIT_OK, verified)
    print(f"warning: {solution._shortfall(stopped)}", file=sys.stderr)
    return exit_code(EXIT_INACCURATE, verified)
