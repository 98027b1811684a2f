"""Stopping a search early: at a time limit, on Ctrl-C, or when it has stopped narrowing."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any

_AGAIN = 0.5  # seconds: Python drops an exception that is raised inside a finaliser
_NARROWING = 0.8  # a sound level at least halves the gap, at several times the cost of the one before
_PATIENCE = 3


class Narrowing:
    """Watches the levels of one engine. Each gives a lower bound, and perhaps a plan that may miss."""

    def __init__(self, rtol: float) -> None:
        self.rtol, self.idle = rtol, 0
        self.lower, self.upper = -math.inf, math.inf
        self.gap = self.miss = math.inf  # as they were at the last level that made progress

    def has_stalled(self, lower: float, upper: float, miss: float) -> bool:
        rose = lower - self.lower > self.rtol * abs(lower)
        self.lower, self.upper = max(self.lower, lower), min(self.upper, upper)
        gap = self.upper - self.lower
        if gap < _NARROWING * self.gap or (gap == math.inf and (rose or miss < _NARROWING * self.miss)):
            self.gap, self.miss, self.idle = gap, min(miss, self.miss), 0
        else:
            self.idle += 1
        return self.idle >= _PATIENCE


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
