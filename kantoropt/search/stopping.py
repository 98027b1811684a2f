"""Stopping a search early: at a time limit, or on Ctrl-C."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

_AGAIN = 0.5  # seconds: Python drops an exception that is raised inside a finaliser


class TimeUp(BaseException):
    """Not an Exception, so that no handler on the way mistakes it for a fault."""


class Deadline:
    def __init__(self, seconds: float | None) -> None:
        self.end = None if seconds is None else time.monotonic() + seconds

    def check(self) -> None:
        if self.end is not None and time.monotonic() >= self.end:
            raise TimeUp

    @contextlib.contextmanager
    def alarm(self) -> Iterator[None]:
        """Interrupt at the deadline. Off the main thread or without alarms, only `check` stops a search."""
        available = hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()
        if self.end is None or not available or signal.getitimer(signal.ITIMER_REAL)[0]:
            yield
            return

        def ring(*_: Any) -> None:
            raise TimeUp

        previous = signal.signal(signal.SIGALRM, ring)
        try:
            signal.setitimer(signal.ITIMER_REAL, min(max(self.end - time.monotonic(), 1e-4), 1e8), _AGAIN)
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            signal.signal(signal.SIGALRM, previous)
