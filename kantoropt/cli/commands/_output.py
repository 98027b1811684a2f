"""What the commands share: exit codes, JSON, and care for the files that they write."""

import argparse
import json
import os
from typing import Any

from kantoropt.errors import InputError
from kantoropt.files.atomic import check_destination

EXIT_OK, EXIT_REJECTED, EXIT_BAD_INPUT, EXIT_NO_OPTIMUM, EXIT_INACCURATE = range(5)


def add_json_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object, and nothing else")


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
