"""A solution with knobs: a schedule, and the solution under full control that bounds it from below."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kantoropt.api.potential.solution import PotentialSolution
from kantoropt.api.solution import Solution
from kantoropt.files.archive import Arrays, Header, inside, under
from kantoropt.files.problem_state import problem_from_state, problem_state
from kantoropt.files.result_file import pack_result, unpack_result
from kantoropt.knobs.control import under_full_control
from kantoropt.knobs.given import schedule_from
from kantoropt.knobs.measure import Grid, Measurement
from kantoropt.knobs.potential import KnobPotential
from kantoropt.knobs.schedule import Schedule
from kantoropt.knobs.search import measure_closely
from kantoropt.knobs.solve import solve_knobs
from kantoropt.knobs.summary import comparison_rows, gap_in_words, summarise
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array
from kantoropt.report.terminal import describe
from kantoropt.search.stopping import Deadline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from kantoropt.api.certify import Verdict
    from kantoropt.api.check import Check
    from kantoropt.api.options import Options
    from kantoropt.api.simulate import Replay, Simulation
    from kantoropt.api.verify import Proved
    from kantoropt.knobs.protocol import KnobFinal, KnobProtocol
    from kantoropt.report.page import Page


class Kept(NamedTuple):
    """What a check needs beside the claims, which hold the schedule itself."""

    prices: Array
    geodesic: Schedule | None
    stopped: bool


class KnobSolution(Solution):
    _candidates = ("schedule",)

    def __init__(
        self, problem: Problem, summary: dict[str, Any], rtol: float, full: PotentialSolution, kept: Kept
    ) -> None:
        super().__init__(problem, summary, rtol)
        self._full, self._kept = full, kept

    def __reduce__(self) -> tuple[Any, ...]:
        return KnobSolution, (self._problem, self._summary, self._rtol, self._full, self._kept)

    @cached_property
    def _potential(self) -> KnobPotential:
        from kantoropt.canonical.translate import translate

        return KnobPotential(self._problem, translate(self._problem))

    @cached_property
    def _schedule(self) -> Schedule:
        return schedule_from(self._summary["schedule"], self._problem, rounding=1e-9)

    @cached_property
    def _found(self) -> Measurement:
        with np.errstate(all="ignore"):
            return measure_closely(Grid.first(self._potential), self._schedule, self._rtol, self._kept.prices)

    @cached_property
    def final(self) -> KnobFinal:
        from kantoropt.knobs.protocol import KnobFinal

        return KnobFinal(self.protocol)

    @cached_property
    def protocol(self) -> KnobProtocol:
        from kantoropt.knobs.protocol import KnobProtocol

        return KnobProtocol(
            self._problem, self._potential, self._schedule, self._summary, lambda: self._found.grid
        )

    def check(self) -> Check:
        from kantoropt.knobs.check import check_knobs

        return check_knobs(self)

    @classmethod
    def _solve(cls, problem: Problem, options: Options, bootstrap: bool) -> tuple[KnobSolution, str]:
        from kantoropt.knobs.sampling import sampling_figures

        rtol, deadline = options.check(problem).rtol, Deadline(options.time_limit)
        with np.errstate(all="ignore"):
            outcome, full, stopped = solve_knobs(problem, options, deadline)
            summary = summarise(problem, outcome, full._summary, rtol)
            summary |= sampling_figures(problem, outcome, deadline) if bootstrap and not stopped else {}
        geodesic = outcome.rivals["geodesic"]
        kept = Kept(outcome.prices, geodesic.schedule if geodesic else None, outcome.stopped)
        solution = cls(problem, summary, rtol, full, kept)
        solution._found, solution._potential = outcome.found, outcome.found.grid.potential
        return solution, stopped

    @classmethod
    def _certify(cls, problem: Problem, name: str, candidate: Any, rtol: float, columns: Any) -> Verdict:
        from kantoropt.api.options import Options
        from kantoropt.knobs.certify import judge

        schedule = schedule_from(candidate, problem, columns)  # bad input is refused before any solving
        return judge(cls._solve(problem, Options(rtol), bootstrap=False)[0], schedule)

    def _pack(self) -> tuple[Header, Arrays]:
        full, arrays = pack_result(self._full._stored)
        (document, tables), (prices, geodesic, stopped) = problem_state(self._problem), self._kept
        kept = self._full._problem._constraints
        left_out = [k for k, each in enumerate(self._problem._constraints) if each not in kept]
        del full["problem"]  # it follows from this one, so that the bound cannot be that of another task
        arrays = inside(
            "full", {name: array for name, array in arrays.items() if not name.startswith("problem/")}
        )
        arrays |= inside("problem", tables) | {"prices": prices}
        arrays |= inside("geodesic", vars(geodesic)) if geodesic else {}
        header = {"problem": document, "rtol": self._rtol, "claims": self._summary}
        return header | {"full": full, "left_out": left_out, "stopped": stopped}, arrays

    @classmethod
    def _unpack(cls, header: Header, arrays: Arrays) -> KnobSolution:
        problem = problem_from_state(header["problem"], under(arrays, "problem"))
        unlimited = under_full_control(problem, header["left_out"])
        document, tables = problem_state(unlimited)
        full = unpack_result(
            {**header["full"], "problem": document}, under(arrays, "full") | inside("problem", tables)
        )
        geodesic = Schedule(**parts) if (parts := under(arrays, "geodesic")) else None
        claims = dict(header["claims"])
        if not all(isinstance(claims[key], dict) for key in ("schedule", "comparison")):
            raise TypeError("the schedule is missing")
        kept = Kept(arrays["prices"], geodesic, bool(header["stopped"]))
        return cls(
            problem, claims, float(header["rtol"]), PotentialSolution(replace(full, problem=unlimited)), kept
        )

    def _simulate(self, replay: Replay) -> Simulation:
        from kantoropt.knobs.simulate import replayed

        return replayed(self, replay)

    def _draw(self, panels: list[Axes]) -> None:
        from kantoropt.knobs.pictures import draw_distributions, draw_knobs

        for draw, panel in zip((draw_distributions, draw_knobs), panels, strict=False):
            draw(self, panel)

    def _page(self) -> Page:
        from kantoropt.knobs.page import knob_page

        return knob_page(self)

    def _prove(self, rtol: float, progress: Callable[[float, str], None]) -> Proved:
        return self._full._prove(rtol, progress, ends=("lower",))

    def _scales(self) -> tuple[float, list[Array]]:
        task = self._potential.task
        return task.unit, [condition.unit for condition in task.conditions]

    def _shortfall(self, stopped: str) -> str:
        cause = f" The search ended early: {stopped}." if stopped else ""
        if self.upper == np.inf:
            return gap_in_words(self._summary) + cause
        return cause.strip() or (
            f"The work of the schedule is known only to {self.upper - self.value:.2g}, "
            "which is more than rtol "
            f"{self._rtol:g} allows, though the finest grid was used. "
            "A potential with a step converges slowly."
        )

    def __str__(self) -> str:
        summary, schedule = self._summary, self._summary["schedule"]
        rows = [
            (f"work of {'the ' * (k < 2)}{name}", text)
            for k, (name, text) in enumerate(comparison_rows(summary))
        ]
        rows += [
            (
                f"knob {name}",
                f"from {values[0]:.4g} to {values[-1]:.4g}, within {min(values):.4g} to {max(values):.4g}",
            )
            for name, values in schedule["knobs"].items()
        ]
        return f"{describe(summary, more=rows)}\n\n{gap_in_words(summary)}"


SOLUTION = KnobSolution
