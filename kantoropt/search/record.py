"""The best bounds so far. It is whole at every moment, so a search may be stopped at any time."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from kantoropt.bounds.bracket import Bracket, Evidence, Leaf, bracket_of, least_cost
from kantoropt.bounds.evidence import Plan
from kantoropt.bounds.standstill import Standstill
from kantoropt.bounds.upper import Evaluation, evaluate_plan, forgiven
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array

Progress = Callable[[str, Bracket], None]

_NOISE = 1e-6  # the most that is put down to the quadrature of the free energies


@dataclass(frozen=True)
class Incumbent:
    plan: Plan
    multipliers: list[Array]
    evaluation: Evaluation

    @property
    def rank(self) -> tuple[float, float]:
        return self.evaluation.upper, np.inf if isinstance(self.plan, Standstill) else self.evaluation.miss


class Record:
    def __init__(self, task: Task, rtol: float, progress: Progress | None = None) -> None:
        self.task, self.rtol, self.progress = task, rtol, progress
        self.bound: tuple[float, tuple[Leaf, ...]] = (least_cost(task), ())
        self.ending = ""  # why the search ended while an engine still had finer levels
        plan, multipliers = Standstill(), [np.zeros(c.bound.shape) for c in task.conditions]
        # With no multiplier to price a miss, the standstill is allowed none.
        self.standstill = _unpriced(task, evaluate_plan(task, plan, multipliers, 1e-13))
        self.best = Incumbent(plan, multipliers, self.standstill)

    @property
    def bracket(self) -> Bracket:
        return bracket_of(self.task, self.bound[0], self.best.plan, self.best.evaluation)

    @property
    def evidence(self) -> Evidence:
        return Evidence(self.best.plan, self.best.multipliers, self.bound[1])

    @property
    def is_done(self) -> bool:
        return self.bracket.is_narrow(self.task, self.rtol)

    @property
    def is_at_noise(self) -> bool:
        """Whether staying meets the task, at a cost that its own integrals cannot tell from zero."""
        return self.standstill.cost.low <= 0 and self.standstill.upper < _NOISE

    @property
    def cutoff(self) -> float:
        """A lower bound that would make the bracket narrow enough. Branches above it need no more work."""
        upper = self.best.evaluation.upper
        return upper - 0.9 * self.rtol * self.bracket.scale(self.task) if np.isfinite(upper) else np.inf

    def offer_plan(self, plan: Plan, multipliers: list[Array]) -> Evaluation:
        candidate = Incumbent(plan, multipliers, evaluate_plan(self.task, plan, multipliers))
        if candidate.rank <= self.best.rank:
            self.best = candidate
        return candidate.evaluation

    def offer_bound(self, lower: float, leaves: tuple[Leaf, ...]) -> None:
        if lower > self.bound[0]:
            self.bound = (lower, leaves)

    def show(self, level: str) -> None:
        if self.progress:
            self.progress(level, self.bracket)


def _unpriced(task: Task, evaluation: Evaluation) -> Evaluation:
    undecided = any(
        o.error > forgiven(c) and min(abs(o.over), abs(o.under)) < o.error
        for c, o in zip(task.conditions, evaluation.outcomes, strict=True)
    )
    return replace(evaluation, upper=np.inf) if undecided else evaluation
