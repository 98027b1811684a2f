"""One line of progress, which shows on a terminal only, and only once the work has proved long."""

import shutil
import sys
import time
from types import TracebackType

_BAR = 20  # characters
_PATIENCE = 1.0  # seconds


class ProgressLine:
    def __init__(self) -> None:
        self._start, self._shown = time.monotonic(), False

    def __enter__(self) -> "ProgressLine":
        return self

    def __call__(self, text: str) -> None:
        elapsed = time.monotonic() - self._start
        if elapsed >= _PATIENCE and sys.stderr is not None and sys.stderr.isatty():
            line = f"{elapsed:.0f} s  {text}"[: shutil.get_terminal_size().columns - 1]
            print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)
            self._shown = True

    def bar(self, share: float, text: str) -> None:
        self(f"[{'#' * round(_BAR * share):.<{_BAR}}] {text}")

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
