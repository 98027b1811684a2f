"""The `kantoropt` command."""

import argparse
import importlib
import os
import pkgutil
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import NoReturn

from kantoropt.cli import commands
from kantoropt.cli.commands._output import EXIT_BAD_INPUT, EXIT_NO_OPTIMUM, print_json
from kantoropt.errors import IllPosed, Infeasible, InputError
from kantoropt.report.terminal import printable

_REFUSALS = {
    InputError: ("bad_input", EXIT_BAD_INPUT),
    Infeasible: ("infeasible", EXIT_NO_OPTIMUM),
    IllPosed: ("ill_posed", EXIT_NO_OPTIMUM),
}
_EXIT_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: str, **options: object) -> None:
        # An abbreviation that works today would break when a longer flag is added.
        super().__init__(*arguments, **{**options, "allow_abbrev": False})  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"kantoropt {version('kantoropt')}")
        parser.exit()


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="kantoropt", description="Least-dissipation protocols, with a bracket on the optimum."
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in pkgutil.iter_modules(commands.__path__):
        if not module.name.startswith("_"):
            importlib.import_module(f"{commands.__name__}.{module.name}").add_to(subparsers)
    return parser


def _warning_printer() -> Callable[..., None]:
    """Each warning once, and with no line of source: a sweep builds its problem many times."""
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            print(printable(f"warning: {message}"), file=sys.stderr)

    return show


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    try:
        options = _parser().parse_args(arguments)
        with warnings.catch_warnings():
            warnings.showwarning = _warning_printer()
            return int(options.run(options))
    except (InputError, Infeasible, IllPosed) as refusal:
        status, code = next(found for kind, found in _REFUSALS.items() if isinstance(refusal, kind))
        if "--json" in arguments:
            print_json({"status": status, "message": str(refusal)})
        else:
            print(printable(f"{status}: {refusal}"), file=sys.stderr)
        return code
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return _EXIT_INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails too
        return 0
