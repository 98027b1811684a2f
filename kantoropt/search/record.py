"""The best bounds so far. It is whole at every moment, so a search may be stopped at any time."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kantoropt.bounds.evidence import Plan
from kantoropt.bounds.proof import Bracket, Leaf, Proof, bracket_of, least_cost
from kantoropt.bounds.standstill import Standstill
from kantoropt.bounds.upper import Appraisal, appraise, forgiven
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array

Progress = Callable[[str, Bracket], None]


@dataclass(frozen=True)
class Candidate:
    plan: Plan
    multipliers: list[Array]
    appraisal: Appraisal

    @property
    def rank(self) -> tuple[float, float]:
        misses = [outcome.miss for outcome in self.appraisal.outcomes if not outcome.met]
        return self.appraisal.upper, np.inf if isinstance(self.plan, Standstill) else sum(misses)


class Record:
    def __init__(self, task: Task, rtol: float, progress: Progress | None = None) -> None:
        self.task, self.rtol, self.progress = task, rtol, progress
        self.proved: tuple[float, tuple[Leaf, ...]] = (least_cost(task), ())
        plan, multipliers = Standstill(), [np.zeros(c.bound.shape) for c in task.conditions]
        # With no multiplier to price a miss, the standstill is allowed none.
        self.standstill = _unpriced(task, appraise(task, plan, multipliers, 1e-13))
        self.best = Candidate(plan, multipliers, self.standstill)

    @property
    def bracket(self) -> Bracket:
        return bracket_of(self.task, self.proved[0], self.best.plan, self.best.appraisal)

    @property
    def proof(self) -> Proof:
        return Proof(self.best.plan, self.best.multipliers, self.proved[1])

    @property
    def is_done(self) -> bool:
        return self.bracket.is_narrow(self.task, self.rtol)

    def offer_plan(self, plan: Plan, multipliers: list[Array]) -> Appraisal:
        candidate = Candidate(plan, multipliers, appraise(self.task, plan, multipliers))
        if candidate.rank <= self.best.rank:
            self.best = candidate
        return candidate.appraisal

    def offer_bound(self, lower: float, leaves: tuple[Leaf, ...]) -> None:
        if lower > self.proved[0]:
            self.proved = (lower, leaves)

    def show(self, level: str) -> None:
        if self.progress:
            self.progress(level, self.bracket)


def _unpriced(task: Task, appraisal: Appraisal) -> Appraisal:
    doubtful = any(
        o.doubt > forgiven(c) and min(abs(o.over), abs(o.under)) < o.doubt
        for c, o in zip(task.conditions, appraisal.outcomes, strict=True)
    )
    return replace(appraisal, upper=np.inf) if doubtful else appraisal
