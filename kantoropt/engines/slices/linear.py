"""No entropy terms: each point goes to the minimum of its squared move plus the rows' weighted sum."""

from collections.abc import Callable

import numpy as np

from kantoropt.bounds.slices.duals import SlicePrices
from kantoropt.bounds.slices.plans import SlicePlan, SliceResponse
from kantoropt.bounds.slices.response import score_logits
from kantoropt.bounds.slices.tables import Table
from kantoropt.engines.base import Answer
from kantoropt.engines.multipliers import Response, first_guess, search
from kantoropt.engines.slices.level import Level
from kantoropt.numerics.arrays import Array


class Repair:
    """The search for multipliers at which a plan meets the rows by its own reading, from level to level."""

    def __init__(self, start: Array | None) -> None:
        self.multipliers = start
        self.curvature: Array | None = None

    def run(self, level: Level, plan_for: Callable[[Array], SlicePlan]) -> tuple[SlicePlan, Array]:
        start = first_guess(level.program, self.multipliers)
        plan, latest = plan_for(start), start
        residuals, precisions = level.residuals(plan)

        def respond(multipliers: Array) -> Response:
            nonlocal plan, latest, residuals
            if not np.array_equal(multipliers, latest):
                plan, latest = plan_for(multipliers), multipliers
                residuals = level.residuals(plan)[0]
            return Response(residuals)

        found = search(level.program, respond, start, precisions.min(initial=1.0), self.curvature, 25)
        self.multipliers = found.multipliers
        is_guess = np.array_equal(found.curvature, np.eye(len(start)))  # no step was needed
        self.curvature = found.curvature if found.converged and not is_guess else None
        return plan, found.multipliers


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
        self.repair = Repair(start)

    def solve(self, level: Level) -> Answer:
        plan, multipliers = self.repair.run(
            level, lambda multipliers: SliceResponse(*level.head(level.scan), *level.by_field(multipliers))
        )
        dual = SlicePrices(*level.head(pooled_knots(level, plan.final(level.task))), multipliers)
        return level.answer(plan, dual, multipliers, {})
