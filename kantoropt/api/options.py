"""The options of a solve, checked."""

import numbers
from typing import Any, NamedTuple

from kantoropt.engines.base import Settings, check_grid
from kantoropt.errors import InputError, suggestion
from kantoropt.model import checks
from kantoropt.model.problem import Problem

METHODS = ("auto", "coupling", "coupling-sinkhorn")


class Options(NamedTuple):
    rtol: float | None = None
    method: str = "auto"
    grid: int | None = None
    time_limit: float | None = None

    def check(self, problem: Any) -> Settings:
        """Refuse what is wrong before any work, and fill in the defaults for this problem."""
        if not isinstance(problem, Problem):
            raise InputError(f"A Problem is needed, not {problem!r:.60}. Read a file with ko.load(path).")
        rtol, method, grid, dim = self.rtol, self.method, self.grid, problem._space.dim
        if rtol is None:
            rtol = problem._kind._rtol if problem._kind else 1e-5 if dim == 1 else 1e-3
        if not 1e-12 <= checks.positive(rtol, "rtol") < 1:
            raise InputError(f"rtol must be at least 1e-12 and below 1, not {rtol}.")
        if not isinstance(method, str) or method not in METHODS:
            raise InputError(f"method: there is no {method!r:.60}. {suggestion(method, METHODS)}")
        if grid is not None and (not isinstance(grid, numbers.Integral) or grid < 8):
            raise InputError(f"grid must be a whole number of points per axis, at least 8, not {grid!r:.60}.")
        if problem._kind and (method != "auto" or grid is not None):
            raise InputError(
                f"method and grid are for control of the whole potential. With {problem._kind_name}, "
                "leave them out."
            )
        if self.time_limit is not None:
            checks.positive(self.time_limit, "time_limit")
        settings = Settings(float(rtol), None if grid is None else int(grid))
        check_grid(settings, dim)
        return settings
