"""The result of a solve: the bracket, the plan, and the proof behind them."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.bounds.bracket import Evidence
from kantoropt.canonical.points import as_points, as_shaped
from kantoropt.canonical.task import Task
from kantoropt.canonical.translate import translate
from kantoropt.errors import InputError
from kantoropt.files.result_file import Stored, read_result, write_result
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array
from kantoropt.report.terminal import describe

if TYPE_CHECKING:
    from kantoropt.api.check import Check
    from kantoropt.protocol.final import Final
    from kantoropt.protocol.protocol import Protocol


@dataclass(frozen=True)
class ConstraintResult:
    """`multiplier` is the derivative of the optimum by the bound, or None where that is infinite."""

    constraint: str
    achieved: Any
    multiplier: Any


class Solution:
    """`lower <= true optimum <= upper`, with the plan that costs `value`. Made by `solve`."""

    def __init__(self, stored: Stored, task: Task | None = None, coupling: Any = None) -> None:
        self._stored, self._coupling = stored, coupling
        self._problem: Problem = stored.problem
        self._evidence: Evidence = stored.evidence
        self._summary: dict[str, Any] = stored.claims
        if task is not None:
            self._task = task

    @cached_property
    def _task(self) -> Task:
        return translate(self._problem, self._stored.placement)

    def __reduce__(self) -> tuple[Any, ...]:
        return Solution, (self._stored,)

    def _number(self, key: str, missing: float) -> float:
        return missing if self._summary[key] is None else self._summary[key]

    @property
    def value(self) -> float:
        """The cost of the plan."""
        return self._number("value", np.inf)

    @property
    def lower(self) -> float:
        return self._number("lower", -np.inf)

    @property
    def upper(self) -> float:
        """The cost of a plan that meets the task, plus its quadrature error; inf if none was found."""
        return self._number("upper", np.inf)

    @property
    def status(self) -> str:
        """ "optimal", or "inaccurate" if the bracket is wider than was asked."""
        return self._summary["status"]

    @property
    def scope(self) -> str:
        """What the bracket is about: "continuous", "gaussian" or "grid"."""
        return self._summary["scope"]

    @property
    def entropy_production(self) -> float:
        """The unweighted total, in units of Boltzmann's constant."""
        return self._number("entropy_production", np.inf)

    @property
    def partial_entropy_production(self) -> Array:
        """Each axis's share."""
        return np.array(self._summary["partial_entropy_production"], float)

    @property
    def work(self) -> float | None:
        """None unless the cost is work."""
        return self._summary["work"]

    @property
    def sampling_error(self) -> float | None:
        """The standard error of the optimum, if the problem holds samples. It is not in the bracket."""
        return self._summary.get("sampling_error")

    @property
    def constraints(self) -> tuple[ConstraintResult, ...]:
        def numeric(value: Any) -> Any:
            return np.array(value, float) if isinstance(value, list) else value

        return tuple(
            ConstraintResult(entry["constraint"], numeric(entry["achieved"]), numeric(entry["multiplier"]))
            for entry in self._summary["constraints"]
        )

    @property
    def coupling(self) -> Any:
        """The coupling engine's matrix, grid and CVXPY problem. None after any other engine, or a reload."""
        return self._coupling

    def map(self, x: ArrayLike) -> Array:
        """Where the particle that starts at x ends. On a periodic axis, that lies between the two ends."""
        task = self._task
        points, shape = as_points(x, task.dim)
        with np.errstate(all="ignore"):
            mapped = self._evidence.plan.map(task, task.frame.to_canonical(points)) if len(points) else points
        return as_shaped(task.frame.to_domain(mapped), shape, vector=True)

    @cached_property
    def final(self) -> Final:
        """The final distribution."""
        from kantoropt.protocol.final import Final

        moments = self._summary["final"]
        return Final(
            self._task, self._evidence.plan, np.array(moments["mean"], float), np.array(moments["cov"], float)
        )

    @cached_property
    def protocol(self) -> Protocol:
        """The densities, potentials and forces along the way."""
        from kantoropt.files.protocol_file import write_protocol
        from kantoropt.protocol.protocol import Protocol

        return Protocol(self._task, self._evidence.plan, self._summary, write_protocol)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem, the plan and the proof to one file."""
        write_result(path, self._stored)

    def check(self) -> Check:
        """Derive the bracket afresh from the proof, with no solver, and compare it with the claim."""
        from kantoropt.api.check import check_stored

        return check_stored(self._stored)

    def plot(self, ax: Any = None) -> Any:
        """Draw the distributions and the map, on two Matplotlib axes. One axes gets the distributions."""
        from kantoropt.report.plots import plot_solution

        return plot_solution(self, ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page, with a time slider over the protocol."""
        from kantoropt.report.page import write_page

        write_page(self, path)

    def _repr_html_(self) -> str:
        from kantoropt.report.notebook import notebook_html

        return notebook_html(self)

    def __str__(self) -> str:
        return describe(self._summary, is_weighted=bool((self._task.physics.weights != 1).any()))

    def __repr__(self) -> str:
        figures = f"value={self.value!r}, lower={self.lower!r}, upper={self.upper!r}"
        return f"Solution(status={self.status!r}, {figures})"


_NUMBERS = ("value", "lower", "upper", "entropy_production", "work")
_OTHERS = {"status": str, "scope": str, "final": dict, "constraints": list, "axes": list, "units": dict}


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Open a saved result. Its figures are the file's claims until `check` has confirmed them."""
    stored = read_result(path)
    claims = stored.claims
    whole = all(isinstance(claims.get(key, ""), float | int | None) for key in _NUMBERS)
    if not whole or not all(isinstance(claims.get(key), kind) for key, kind in _OTHERS.items()):
        raise InputError(f"{path} is damaged: some of its figures are missing.")
    return Solution(stored)
