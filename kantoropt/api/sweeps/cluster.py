"""An existing Dask cluster, as an executor."""

import contextlib
import importlib.metadata
import logging
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

from kantoropt.errors import InputError

_PATIENCE = 10  # seconds


@contextlib.contextmanager
def dask_cluster(address: str) -> Iterator[Executor]:
    """The cluster is left running."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install kantoropt with its extra, as in pip install ".[dask]".'
        ) from None
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("--scheduler needs an address, such as tcp://127.0.0.1:8786.")
    with _quiet():
        try:
            client = Client(address, timeout=_PATIENCE, set_as_default=False)
        except Exception as error:  # a malformed address raises errors of many kinds
            raise InputError(
                f"--scheduler: no Dask scheduler answers at {address!r:.100} ({error}). "
                "Give the address that `dask scheduler` printed."
            ) from None
        with client:
            _check_versions(client)
            yield client.get_executor(pure=False)


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback for trouble that the table reports as a row."""
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            yield
    finally:
        logging.disable(logging.NOTSET)


def _check_versions(client: Any) -> None:
    version = importlib.metadata.version
    ours = version("kantoropt")
    found = client.run(version, "kantoropt", on_error="return")
    try:
        found["the scheduler"] = client.run_on_scheduler(version, "kantoropt")
    except importlib.metadata.PackageNotFoundError as error:
        found["the scheduler"] = error
    for place, theirs in found.items():
        if theirs != ours and isinstance(theirs, str | importlib.metadata.PackageNotFoundError):
            has = f"kantoropt {theirs}" if isinstance(theirs, str) else "no kantoropt"
            raise InputError(
                f"--scheduler: {place} has {has}. Install kantoropt {ours} on the scheduler and every worker."
            )
