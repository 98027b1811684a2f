"""The `Solution` of a problem on states."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import fields
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from kantoropt.api.check import Check, check_claims
from kantoropt.api.claims import Comparison
from kantoropt.api.options import Options
from kantoropt.api.solution import Solution
from kantoropt.api.verify import Proved, out_of_reach, sentence
from kantoropt.errors import InputError
from kantoropt.files.archive import Arrays, Header, inside, under
from kantoropt.files.problem_state import NotStorable, problem_from_state, problem_state
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array
from kantoropt.proof.certificate import Declined
from kantoropt.proof.checker import declining
from kantoropt.proof.states import StatesChecker
from kantoropt.report.progress import ProgressLine
from kantoropt.report.terminal import describe, interval, number
from kantoropt.search.stopping import Deadline, TimeUp
from kantoropt.states.bracket import Bracket, Evidence, Tree, derive, forgiven
from kantoropt.states.plan import Plan
from kantoropt.states.protocol import FinalStates, RateProtocol
from kantoropt.states.summary import scale_of, summarise
from kantoropt.states.task import Task
from kantoropt.states.translation import translate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from kantoropt.api.certify import Verdict
    from kantoropt.api.simulate import Replay, Simulation
    from kantoropt.report.page import Page
    from kantoropt.states.search import Search

_MOST_PRINTED = 16  # probabilities
_DUST = 1e-10  # of kT or k_B: what a proof may leave round a cost of zero


class StateSolution(Solution):
    _candidates = ("final",)

    def __init__(self, problem: Problem, summary: dict[str, Any], rtol: float, evidence: Evidence) -> None:
        super().__init__(problem, summary, rtol)
        self._evidence = evidence

    def __reduce__(self) -> tuple[Any, ...]:
        return StateSolution, (self._problem, self._summary, self._rtol, self._evidence)

    @cached_property
    def _task(self) -> Task:
        return translate(self._problem)

    @property
    def _claims(self) -> dict[str, Any]:
        """A proof is made afresh, and never stored."""
        return {key: value for key, value in self._summary.items() if key != "verified"}

    @property
    def _plan(self) -> Plan:
        plan, task = self._evidence.plan, self._task
        with contextlib.suppress(ValueError, LookupError, TypeError):
            if (
                plan.final.shape == task.initial.shape
                and plan.farthest(task.graph, task.initial) < task.budget.reach
            ):
                return plan
        raise InputError("The result is damaged: its plan does not fit its problem.")

    @cached_property
    def final(self) -> FinalStates:
        """The final distribution. Its `probabilities` have one axis for each of the states' axes."""
        return FinalStates(self._task, self._plan.final)

    @cached_property
    def protocol(self) -> RateProtocol:
        """The probabilities, energies and rates at each time."""
        return RateProtocol(self._problem, self._task, self._plan, self.work)

    @classmethod
    def _solve(cls, problem: Problem, options: Options, bootstrap: bool) -> tuple[StateSolution, str]:
        from kantoropt.states.refusals import refusal

        rtol, deadline, task = options.rtol or 0.0, Deadline(options.time_limit), translate(problem)
        with np.errstate(all="ignore"):
            search, stopped = _searched(task, rtol, deadline)
            if search.is_infeasible:
                raise refusal(problem, task, lambda eased: _searched(eased, 1e-6, deadline)[0].lower)
            evidence = search.evidence()
            value = task.budget.cost(evidence.plan.distance) + task.lag(evidence.plan.final)[0]
            bracket = Bracket(
                search.lower, value, search.upper + forgiven(task, evidence.plan, evidence.slopes)
            )
            solution = cls(problem, summarise(problem, task, evidence, bracket, rtol), rtol, evidence)
        solution._task = task
        gave_up = (
            "the solver reached the limit of its accuracy"
            if task.is_convex
            else "the search of this task, which is not convex, reached its limit"
        )
        return solution, stopped or gave_up

    def check(self) -> Check:
        def work_out() -> tuple[dict[str, Any], Comparison]:
            task = translate(self._problem)
            bracket = derive(task, self._evidence)
            summary = summarise(self._problem, task, self._evidence, bracket, self._rtol)
            sizes = {
                "kT": 0.0,
                "partial_entropy_production": summary["entropy_production"],
                "final": {"mean": 1.0, "cov": float(np.max(summary["final"]["cov"]))},
                "constraints": [
                    {"achieved": _size_of(entry["achieved"])} for entry in summary["constraints"]
                ],
            }
            return summary, Comparison(self._rtol, scale_of(task, bracket), sizes, 2 * task.offset_rounding)

        return check_claims(self._claims, work_out)

    @classmethod
    def _proof_rtol(cls, problem: Problem) -> float:
        return 1e-6

    def _prove(self, rtol: float, progress: Callable[[float, str], None]) -> Proved:
        from kantoropt.states.certificate import lower_bound, upper_bound

        ends, reasons, task = [-math.inf, math.inf], [], self._task
        try:
            stored = problem_state(self._problem)
            with declining():
                checker = StatesChecker(*stored)
        except (Declined, NotStorable) as error:
            return out_of_reach(sentence(str(error)))
        for end, bound in enumerate((lower_bound, upper_bound)):
            try:
                with declining():
                    ends[end] = bound(checker, task, self._evidence)
            except Declined as error:
                reasons.append(str(error))
        is_narrow = ends[1] - ends[0] <= max(rtol * self._scales()[0], _DUST * task.unit)
        if not (is_narrow or task.is_convex):
            reasons.append("the lower end leaves out each constraint that is not convex")
        return Proved(ends[0], ends[1], bool(is_narrow), " ".join(map(sentence, reasons)))

    @classmethod
    def _certify(cls, problem: Problem, name: str, candidate: Any, rtol: float, columns: Any) -> Verdict:
        from kantoropt.states.certify import candidate_of, judge

        with np.errstate(all="ignore"):
            final = candidate_of(problem, candidate, columns)
            solution = cls._solve(problem, Options(max(rtol / 4, 1e-12)), False)[0]
            solution._rtol = rtol
            if solution.upper - solution.lower <= rtol * solution._scales()[0]:
                solution._summary["status"] = "optimal"
            return judge(solution, final, rtol)

    def _pack(self) -> tuple[Header, Arrays]:
        document, tables = problem_state(self._problem)
        plan, slopes, tree = self._evidence.plan, self._evidence.slopes, self._evidence.tree
        arrays = inside("problem", tables) | inside("plan", vars(plan))
        arrays |= inside("tree", {name: np.asarray(part) for name, part in tree._asdict().items()})
        arrays |= {f"slopes/{index}": np.asarray(slope) for index, slope in enumerate(slopes)}
        return {"problem": document, "rtol": self._rtol, "claims": self._claims}, arrays

    @classmethod
    def _unpack(cls, header: Header, arrays: Arrays) -> StateSolution:
        problem = problem_from_state(header["problem"], under(arrays, "problem"))
        plan = Plan(*(arrays[f"plan/{field.name}"] for field in fields(Plan)))
        tree = Tree(float(arrays["tree/reach"]), *(arrays[f"tree/{name}"] for name in Tree._fields[1:]))
        slopes = tuple(arrays[f"slopes/{index}"] for index in range(len(problem._constraints)))
        return cls(problem, dict(header["claims"]), float(header["rtol"]), Evidence(plan, slopes, tree))

    def _simulate(self, replay: Replay) -> Simulation:
        from kantoropt.states.replay import simulate

        return simulate(self.protocol, self._summary, replay)

    def _draw(self, panels: list[Axes]) -> None:
        from kantoropt.states import pictures

        view = pictures.View(self)
        for draw, ax in zip((pictures.draw_distributions, pictures.draw_energies), panels, strict=False):
            draw(view, ax)

    def _page(self) -> Page:
        from kantoropt.states.pictures import page

        return page(self)

    def _scales(self) -> tuple[float, list[Array]]:
        bounds = [
            np.abs(getattr(given, "bound", 0.0)) if entry["achieved"] is not None else np.zeros(())
            for given, entry in zip(self._problem._constraints, self._summary["constraints"], strict=True)
        ]
        cost = max(abs(self.value), self.value - self._task.offset)
        return cost, [np.where((bound > 0) & (bound < 1), bound, 1.0) for bound in bounds]

    def __str__(self) -> str:
        summary = self._summary
        rows = [
            (
                "transport",
                f"{number(summary.get('distance'))} jumps, at a force of {number(summary.get('force'))} kT",
            )
        ]
        if np.size(probabilities := summary["final"].get("probabilities", [])) in range(1, _MOST_PRINTED + 1):
            rows.append(("final probabilities", number(probabilities)))
        return describe(summary, more=rows)


def _size_of(achieved: Any) -> float:
    return float(np.abs(np.nan_to_num(np.array(achieved, float))).max()) + 1e-9


def _searched(task: Task, rtol: float, deadline: Deadline) -> tuple[Search, str]:
    from kantoropt.states.global_search import GlobalSearch
    from kantoropt.states.search import Search

    def progress(*ends: float) -> None:
        line(interval(*(task.offset + task.unit * end for end in ends)))

    search = (Search if task.is_convex else GlobalSearch)(task, rtol, deadline, progress)
    try:
        with ProgressLine() as line:
            search.run()
    except TimeUp:
        return search, "the time limit was reached"
    except KeyboardInterrupt:
        return search, "the solve was interrupted"
    return search, ""


SOLUTION = StateSolution
