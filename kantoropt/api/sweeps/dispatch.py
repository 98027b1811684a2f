"""Running calls on any executor, or on none, and handing over each result as it arrives."""

import contextlib
import pickle
import queue
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any

from kantoropt.api.sweeps.attempt import Unsolved, unsolved
from kantoropt.api.sweeps.cluster import WorkerWatch
from kantoropt.errors import InputError
from kantoropt.report.progress import ProgressLine

_TICK = 0.5  # seconds between updates of the progress line

Calls = Sequence[tuple[Any, ...]]
Results = Iterator[tuple[int, Any] | None]  # None says that time has passed


def run_all(
    work: Callable[..., Any], calls: Calls, executor: Executor | None, receive: Callable[[int, Any], None]
) -> None:
    """Call `receive(index, work(*calls[index]))` for each call, in the order in which they finish."""
    results = _in_turn(work, calls) if executor is None else _side_by_side(work, calls, executor)
    done = 0
    with ProgressLine() as line, contextlib.closing(results):  # type: ignore[type-var]
        for result in results:
            if result is not None:
                receive(*result)
                done += 1
            line(f"{done} of {len(calls)} points")


def _in_turn(work: Callable[..., Any], calls: Calls) -> Results:
    for index, arguments in enumerate(calls):
        with _interruptible():
            result = work(*arguments)
        yield index, result


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """A solve takes Ctrl-C as a request for its best bracket so far. A sweep must stop instead."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    pressed = threading.Event()

    def interrupt(*_: Any) -> None:
        pressed.set()
        raise KeyboardInterrupt

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed.is_set():
        raise KeyboardInterrupt


def _side_by_side(work: Callable[..., Any], calls: Calls, executor: Executor) -> Results:
    waiting: dict[Future[Any], int] = {}
    finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
    watch = WorkerWatch(executor)
    try:
        watch.is_deserted()  # it counts the workers before any task can kill one
        for index, arguments in enumerate(calls):
            future = executor.submit(work, *arguments)
            waiting[future] = index
            future.add_done_callback(finished.put)
        while waiting:
            try:
                future = finished.get(timeout=_TICK)
            except queue.Empty:
                if watch.is_deserted():
                    cause = Unsolved(
                        "failed", "The last worker of the Dask cluster died, and none replaced it."
                    )
                    yield from ((index, cause) for index in waiting.values())
                    return
                yield None
            else:
                yield waiting.pop(future), _result(future)
    finally:
        for future in waiting:
            future.cancel()


def _result(future: Future[Any]) -> Any:
    if future.cancelled():
        return Unsolved("failed", "The executor cancelled it, or the connection to the cluster was lost.")
    error = future.exception()
    if error is None:
        return future.result()
    if isinstance(error, KeyboardInterrupt):
        raise error
    if isinstance(error, pickle.PicklingError) or "pickle" in str(error):
        raise InputError(
            f"A problem cannot be sent to the workers ({error}). Write its functions as formulas, or define "
            "them at the top of a module, or use a ThreadPoolExecutor."
        )
    return unsolved(error)
