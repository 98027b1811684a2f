"""A solution under control of the whole potential: a transport plan, and the duals that bound it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.api.solution import Solution
from kantoropt.api.verify import Proved
from kantoropt.bounds.bracket import Evidence
from kantoropt.canonical.points import as_points, as_shaped
from kantoropt.canonical.task import Task
from kantoropt.canonical.translate import translate
from kantoropt.files.archive import Arrays, Header
from kantoropt.files.result_file import Stored, pack_result, unpack_result
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from kantoropt.api.certify import Verdict
    from kantoropt.api.check import Check
    from kantoropt.api.options import Options
    from kantoropt.api.simulate import Replay, Simulation
    from kantoropt.engines.coupling.result import Coupling
    from kantoropt.protocol.final import Final
    from kantoropt.protocol.protocol import Protocol
    from kantoropt.report.page import Page


class PotentialSolution(Solution):
    _candidates = ("map", "final")

    def __init__(self, stored: Stored, task: Task | None = None, coupling: Any = None) -> None:
        super().__init__(stored.problem, stored.claims, stored.rtol)
        self._stored, self._coupling = stored, coupling
        self._evidence: Evidence = stored.evidence
        self._is_loaded = task is None
        if task is not None:
            self._task = task

    @cached_property
    def _task(self) -> Task:
        return translate(self._problem, self._stored.placement)

    def __reduce__(self) -> tuple[Any, ...]:
        return PotentialSolution, (self._stored,)

    @property
    def coupling(self) -> Coupling | None:
        return self._coupling

    def map(self, x: ArrayLike) -> Array:
        task = self._task
        points, shape = as_points(x, task.dim)
        with np.errstate(all="ignore"):
            mapped = self._evidence.plan.map(task, task.frame.to_canonical(points)) if len(points) else points
        return as_shaped(task.frame.to_domain(mapped), shape, vector=True)

    @cached_property
    def final(self) -> Final:
        from kantoropt.protocol.final import Final

        moments = self._summary["final"]
        return Final(
            self._task, self._evidence.plan, np.array(moments["mean"], float), np.array(moments["cov"], float)
        )

    @cached_property
    def protocol(self) -> Protocol:
        from kantoropt.files.protocol_file import write_protocol
        from kantoropt.protocol.protocol import Protocol

        return Protocol(self._task, self._evidence.plan, self._summary, write_protocol)

    def check(self) -> Check:
        from kantoropt.api.check import check_stored

        return check_stored(self._stored)

    @classmethod
    def _solve(cls, problem: Problem, options: Options, bootstrap: bool) -> tuple[PotentialSolution, str]:
        from kantoropt.api.potential.solve import solve_potential

        stored, task, coupling, stopped = solve_potential(problem, options, bootstrap)
        return cls(stored, task, coupling), stopped

    @classmethod
    def _certify(cls, problem: Problem, name: str, candidate: Any, rtol: float, columns: Any) -> Verdict:
        from kantoropt.api.potential.certify import judge

        return judge(problem, name, candidate, rtol, columns)

    @classmethod
    def _unpack(cls, header: Header, arrays: Arrays) -> PotentialSolution:
        return cls(unpack_result(header, arrays))

    def _pack(self) -> tuple[Header, Arrays]:
        return pack_result(self._stored)

    def _simulate(self, replay: Replay) -> Simulation:
        from kantoropt.api.potential.simulate import replayed

        return replayed(self, replay)

    def _draw(self, panels: list[Axes]) -> None:
        from kantoropt.report.plots import draw_solution

        draw_solution(self, panels)

    def _page(self) -> Page:
        from kantoropt.report.potential_page import potential_page

        return potential_page(self)

    def _prove(
        self, rtol: float, progress: Callable[[float, str], None], ends: tuple[str, ...] = ("lower", "upper")
    ) -> Proved:
        from kantoropt.api.potential.verify import prove

        return prove(self, rtol, progress, ends)

    @property
    def _scale(self) -> float:
        """The part of the cost with which a width is compared."""
        task = self._task
        if task.tether:
            return float(task.physics.kT * self.entropy_production)
        return self.value - task.offset.value

    def _scales(self) -> tuple[float, list[Array]]:
        return self._task.unit, [condition.unit for condition in self._task.conditions]


SOLUTION = PotentialSolution
