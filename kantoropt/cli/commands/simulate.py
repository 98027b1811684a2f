"""`kantoropt simulate`."""

import argparse
from typing import Any

from kantoropt.api.simulate import METHODS, simulate
from kantoropt.api.solution import load_solution
from kantoropt.cli.commands._output import EXIT_OK, add_json_flag, print_json


def add_to(subparsers: Any) -> None:
    parser = subparsers.add_parser("simulate", help="replay a saved result's protocol, and measure it")
    parser.add_argument("result", metavar="RESULT", help="a file from `solve --out`")
    methods = f"{', '.join(METHODS)}; on states, master-equation or gillespie"
    parser.add_argument("--method", default="auto", metavar="M", help=methods)
    parser.add_argument("--particles", type=float, metavar="N", help="particles or trajectories (100000)")
    parser.add_argument("--seed", type=int, metavar="S", help="of the particles' noise (0)")
    parser.add_argument("--steps", type=float, metavar="K", help="time steps (default: as many as needed)")
    add_json_flag(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    choices = {name: getattr(options, name) for name in ("particles", "seed", "steps", "method")}
    replay = simulate(load_solution(options.result), **choices)
    if options.json:
        print_json(replay._summary)
    else:
        print(replay)
    return EXIT_OK
