"""Compiling inner loops with Numba."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(**options: Any) -> Callable[[Any], Any]:
    """`numba.njit`, with the machine code kept on disk wherever there is a folder to keep it in."""

    def compile_function(function: Any) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # neither the package nor the home folder can be written
            return numba.njit(**options)(function)

    return compile_function
