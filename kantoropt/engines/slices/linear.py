"""No entropy terms: each point goes to the minimum of its squared move plus the rows' weighted sum."""

from collections.abc import Callable

import numpy as np

from kantoropt.bounds.slices.duals import SlicePrices
from kantoropt.bounds.slices.plans import SlicePlan, SliceResponse
from kantoropt.bounds.slices.response import score_logits
from kantoropt.bounds.slices.tables import Table
from kantoropt.engines.base import Answer
from kantoropt.engines.multipliers import first_guess
from kantoropt.engines.repair import Trial, repair
from kantoropt.engines.slices.level import Level
from kantoropt.numerics.arrays import Array

_MOST_TRIALS = 150


class Prices:
    """The multipliers at which a plan meets the rows by its own reading, carried from level to level."""

    def __init__(self, start: Array | None) -> None:
        self.multipliers = start
        self.curvature: Array | None = None

    def find(self, level: Level, plan_for: Callable[[Array], SlicePlan]) -> tuple[SlicePlan, Array]:
        def measure(multipliers: Array) -> Trial[SlicePlan]:
            plan = plan_for(multipliers)
            return Trial(plan, multipliers, *level.residuals(plan))

        program = level.program
        start = first_guess(program, self.multipliers)
        best, curvature = repair(program, start, measure, _MOST_TRIALS, curvature=self.curvature)
        self.multipliers, self.curvature = best.multipliers, curvature if best.badness(program) <= 1 else None
        return best.plan, best.multipliers


def pooled_knots(level: Level, final: Table) -> Array:
    """Knots that follow the final mass of all slices together."""
    places = final.quantile(score_logits(33)[None])
    weights = np.repeat(level.rule.weights**0.2, 33)
    order = np.argsort(places.ravel())
    running = np.cumsum(weights[order])
    knots = np.interp(np.linspace(running[0], running[-1], level.cells), running, places.ravel()[order])
    knots = level.task.box.wrap(np.tile(knots[:, None], level.task.dim))[:, level.axis]
    return np.union1d(knots.round(6), [-1.0, 1.0])


class Pointwise:
    def __init__(self, start: Array | None) -> None:
        self.prices = Prices(start)

    def solve(self, level: Level) -> Answer:
        plan, multipliers = self.prices.find(
            level, lambda multipliers: SliceResponse(*level.head(level.scan), *level.by_field(multipliers))
        )
        dual = SlicePrices(*level.head(pooled_knots(level, plan.final(level.task))), multipliers)
        return level.answer(plan, dual, multipliers, {})
