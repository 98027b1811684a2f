"""Conic programs, solved by Clarabel.

The matrices are assembled here and not by CVXPY, which would take ten times as long as each of the thousands
of small solves of a global search.
"""

from typing import Any

import numpy as np
from scipy import sparse

from kantoropt.numerics.arrays import Array

Entries = tuple[Any, Any, Any]  # rows, columns and values, which broadcast


class Cones:
    """Each block of rows states that offsets + entries x lies in a cone.

    The objective is (costs . x + squares . x^2 / 2) / cost_unit.
    """

    def __init__(self) -> None:
        self.entries: list[tuple[Array, ...]] = []
        self.offsets: list[Array] = []
        self.kinds: list[tuple[str, int]] = []
        self.costs: list[tuple[Any, Any]] = []
        self.squares: dict[int, float] = {}
        self.cost_unit = 1.0
        self.width = self.height = 0

    def variables(self, count: int) -> Array:
        self.width += count
        return np.arange(self.width - count, self.width)

    def add(self, kind: str, offsets: Any, *entries: Entries, size: int | None = None) -> slice:
        offsets = np.atleast_1d(offsets)
        for rows, columns, values in entries:
            self.entries.append(np.broadcast_arrays(rows + self.height, columns, values))
        self.offsets.append(offsets)
        self.kinds += [(kind, size or len(offsets))] * bool(len(offsets))
        self.height += len(offsets)
        return slice(self.height - len(offsets), self.height)

    def solve(self, step: float, seconds: float) -> tuple[Array, Array, bool] | None:
        """The variables, the duals, and whether they are a ray of infeasibility. None if data overflow."""
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_step_fraction, settings.time_limit = False, step, seconds
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
        settings.min_switch_step_length, settings.max_iter, settings.max_threads = 0.01, 300, 1
        settings.chordal_decomposition_enable = False
        kinds = {
            "zero": clarabel.ZeroConeT,
            "positive": clarabel.NonnegativeConeT,
            "round": clarabel.SecondOrderConeT,
            "semidefinite": clarabel.PSDTriangleConeT,
        }
        listed = []
        for kind, size in self.kinds:
            listed += [clarabel.ExponentialConeT()] * size if kind == "exponential" else [kinds[kind](size)]
        data = self._data()
        if not all(np.isfinite(part.data if sparse.issparse(part) else part).all() for part in data):
            return None
        found = clarabel.DefaultSolver(*data, listed, settings).solve()
        return np.array(found.x), np.array(found.z), "PrimalInfeasible" in str(found.status)

    def _data(self) -> tuple[Any, ...]:
        rows, columns, values = map(np.concatenate, zip(*self.entries, strict=True))
        kept = values != 0
        matrix = sparse.csc_array((-values[kept], (rows[kept], columns[kept])), (self.height, self.width))
        costs, squared = np.zeros(self.width), np.array(list(self.squares), int)
        for places, amounts in self.costs:
            np.add.at(costs, places, amounts / self.cost_unit)
        diagonal = np.array(list(self.squares.values())) / self.cost_unit, (squared, squared)
        return sparse.csc_array(diagonal, (self.width,) * 2), costs, matrix, np.concatenate(self.offsets)
