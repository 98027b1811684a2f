"""No entropy terms: each point goes to the minimum of its squared move plus the rows' weighted sum."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kantoropt.bounds.evidence import Dual
from kantoropt.bounds.slices.duals import SlicePrices
from kantoropt.bounds.slices.plans import SlicePlan
from kantoropt.bounds.slices.priced import SlicePolylines
from kantoropt.bounds.slices.tables import Densities, score_logits
from kantoropt.engines.base import Answer
from kantoropt.engines.multipliers import first_guess
from kantoropt.engines.repair import Trial, repair
from kantoropt.engines.slices.level import SliceLevel
from kantoropt.engines.slices.refutation import try_to_refute
from kantoropt.numerics.arrays import Array

_MOST_TRIALS = 150
_MOST_SHARPENINGS = 4
_SUSPICIOUS = 1e3  # each time that the multipliers grow this much, they are tried as a ray


class PricedSolver(ABC):
    """A solver whose plan follows from the multipliers. They, and the cut panels, go on to the next level."""

    def __init__(self, start: Array | None) -> None:
        self.multipliers = start
        self.curvature: Array | None = None
        self.suspicious = _SUSPICIOUS
        self.cuts: tuple[Array, ...] = ()

    @abstractmethod
    def plans(self, level: SliceLevel) -> Callable[[Array], SlicePlan]:
        """The plan for any multipliers."""

    @abstractmethod
    def dual(self, level: SliceLevel, plan: SlicePlan, multipliers: Array) -> Dual: ...

    def solve(self, level: SliceLevel) -> Answer:
        level = replace(level, cuts=self.cuts)
        best = self._repaired(level)
        for _ in range(_MOST_SHARPENINGS):
            if (sharper := level.sharpened(best.plan, best.multipliers)) is None:
                break
            level, self.cuts, best = sharper, sharper.cuts, self._repaired(sharper)
        return level.answer(best.plan, self.dual(level, best.plan, best.multipliers), best.multipliers, {})

    def _repaired(self, level: SliceLevel) -> Trial[SlicePlan]:
        program, plan_for = level.program, self.plans(level)

        def measure(multipliers: Array) -> Trial[SlicePlan]:
            if (size := np.abs(multipliers).max(initial=0)) > self.suspicious:
                self.suspicious = _SUSPICIOUS * size
                try_to_refute(level, multipliers, None)
            plan = plan_for(multipliers)
            return Trial(plan, multipliers, *level.residuals(plan))

        start = first_guess(program, self.multipliers)
        best, curvature = repair(program, start, measure, _MOST_TRIALS, curvature=self.curvature)
        self.multipliers, self.curvature = best.multipliers, curvature if best.badness(program) <= 1 else None
        return best


def pooled_knots(level: SliceLevel, final: Densities) -> Array:
    """Knots that follow the final mass of all slices together."""
    places = final.quantile(score_logits(33)[None])
    weights = np.repeat(level.rule.weights**0.2, 33)
    order = np.argsort(places.ravel())
    running = np.cumsum(weights[order])
    knots = np.interp(np.linspace(running[0], running[-1], level.cells), running, places.ravel()[order])
    knots = level.task.box.wrap(np.tile(knots[:, None], level.task.dim))[:, level.axis]
    return np.union1d(knots.round(6), [-1.0, 1.0])


class PointwiseSolver(PricedSolver):
    def plans(self, level: SliceLevel) -> Callable[[Array], SlicePlan]:
        return lambda multipliers: SlicePolylines(*level.head(level.scan), *level.by_field(multipliers))

    def dual(self, level: SliceLevel, plan: SlicePlan, multipliers: Array) -> Dual:
        return SlicePrices(*level.head(pooled_knots(level, plan.final(level.task))), multipliers)
