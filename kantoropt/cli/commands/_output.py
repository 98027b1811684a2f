"""What the commands share: exit codes, JSON, and care for the files that they write."""

import argparse
import json
import os
import sys
from typing import Any

from kantoropt.api.verify import Verified
from kantoropt.errors import InputError
from kantoropt.files.atomic import check_destination

EXIT_OK, EXIT_REJECTED, EXIT_BAD_INPUT, EXIT_NO_OPTIMUM, EXIT_INACCURATE = range(5)


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object, and nothing else")


def add_verify_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--verify", action="store_true", help="also prove a bracket, in interval arithmetic")


def exit_code(own: int, verified: Verified | None) -> int:
    """A rejection outweighs anything else, and a proof that falls short outweighs success."""
    if verified is None or verified.ok:
        return own
    print(f"{'error' if verified._rejects else 'warning'}: {verified.message}", file=sys.stderr)
    return EXIT_REJECTED if verified._rejects else own or EXIT_INACCURATE


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(document, allow_nan=False))


def check_outputs(outputs: list[str | None], inputs: list[str]) -> None:
    """Refuse, before any work, outputs that cannot be written or that would destroy an input."""
    taken = {os.path.realpath(name) for name in inputs}
    for name in outputs:
        if name is not None:
            target = str(check_destination(name))
            if target in taken:
                raise InputError(
                    f"{name} is already an input or another output of this command. Choose a new name."
                )
            taken.add(target)
