"""Local worker processes that use one thread each, are replaced if they die, and end with their parent."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "RAYON_NUM_THREADS",
)
_TRIES = 2


@contextlib.contextmanager
def local_processes(count: int) -> Iterator[Executor]:
    # The libraries read these as they load, which in a worker is before any of our code runs.
    before = {name: os.environ.get(name) for name in THREAD_LIMITS}
    os.environ.update(dict.fromkeys(THREAD_LIMITS, "1"))
    workers = _Workers(count)
    try:
        yield workers
    finally:
        workers.stop()
        for name, value in before.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


class _Workers(Executor):
    """Each thread has a pool of one process, because one death breaks a whole ProcessPoolExecutor."""

    def __init__(self, count: int) -> None:
        self._threads = ThreadPoolExecutor(count)
        self._pools: dict[int, ProcessPoolExecutor] = {}
        self._strangers = set(multiprocessing.active_children())
        self._lock, self._stopped = threading.Lock(), False

    def submit(self, work: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        return self._threads.submit(self._run, work, arguments, keywords)

    def _run(self, work: Callable[..., Any], arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        for _ in range(_TRIES):
            try:
                with self._lock:
                    if self._stopped:
                        break
                    future = self._own_pool().submit(work, *arguments, **keywords)
                return future.result()
            except BrokenExecutor:
                self._pools.pop(threading.get_ident()).shutdown()
        raise BrokenExecutor("its worker process died twice. It may have run out of memory.")

    def _own_pool(self) -> ProcessPoolExecutor:
        thread = threading.get_ident()
        if thread not in self._pools:
            context = multiprocessing.get_context("spawn")
            self._pools[thread] = ProcessPoolExecutor(1, context, initializer=_begin_work)
            if hasattr(signal, "pthread_sigmask"):  # the worker inherits it, so is deaf to Ctrl-C from birth
                signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        return self._pools[thread]

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
        for process in set(multiprocessing.active_children()) - self._strangers:
            process.kill()
        self._threads.shutdown(cancel_futures=True)
        for pool in self._pools.values():
            pool.shutdown()


def _begin_work() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stderr = open(os.devnull, "w")  # noqa: SIM115 - the progress line belongs to the parent
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
