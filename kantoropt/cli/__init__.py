"""The `kantoropt` command."""

from kantoropt.cli.run import main

__all__ = ["main"]
