"""An existing Dask cluster, as an executor."""

import contextlib
import importlib.metadata
import logging
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

from kantoropt.errors import InputError

_PATIENCE = 10  # seconds
_GRACE = 30  # seconds in which a worker that died may be replaced
_POLL = 2  # seconds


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


class WorkerWatch:
    """Dask holds its tasks for ever when it has no workers. Other executors are not watched."""

    def __init__(self, executor: Executor) -> None:
        is_dask = type(executor).__module__.startswith("distributed.")
        self._client = getattr(executor, "_client", None) if is_dask else None
        self._next_poll, self._had_workers = 0.0, False
        self._empty_since: float | None = None

    def is_deserted(self) -> bool:
        """Whether its workers are gone for good. One that never had any may be waiting in a batch queue."""
        now = time.monotonic()
        if self._client is None or now < self._next_poll:
            return False
        self._next_poll = now + _POLL
        try:
            has_workers = bool(self._client.nthreads())
        except Exception:  # with the scheduler gone, Dask cancels the tasks itself
            return False
        if has_workers:
            self._had_workers, self._empty_since = True, None
        elif self._empty_since is None:
            self._empty_since = now
            wait = f"waits {_GRACE} s for a new one" if self._had_workers else "waits for one to join"
            warnings.warn(f"The Dask cluster has no workers. The sweep {wait}.", RuntimeWarning, stacklevel=2)
        return self._had_workers and self._empty_since is not None and now - self._empty_since >= _GRACE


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
