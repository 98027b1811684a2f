"""Repair: move the multipliers until a plan meets the rows as it is measured, and not only on a mesh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from kantoropt.canonical.program import Program
from kantoropt.engines.multipliers import Respond, Response, misses, search
from kantoropt.numerics.arrays import Array

Payload = TypeVar("Payload")

_MODEL_STEPS = 25  # a shifted model starts beside its solution
_PATIENCE, _NEAR = 10, 1e3  # trials, and tolerances


@dataclass(frozen=True)
class Trial(Generic[Payload]):
    """The plan that an engine makes of some multipliers, and how it does on the continuum."""

    plan: Payload
    multipliers: Array
    residuals: Array  # of the rows, with any room added that they must be met with
    tolerances: Array | float  # how closely each is worth meeting
    give_up: bool = False  # the engine sees no use in going on

    def badness(self, program: Program) -> float:
        """At most 1 if every row is met, and is tight where it has a multiplier."""
        worst = (misses(program, self.multipliers, self.residuals) / self.tolerances).max(initial=0)
        return float(np.nan_to_num(worst, nan=np.inf))


def repair(
    program: Program,
    start: Array,
    measure: Callable[[Array], Trial[Payload]],
    most_trials: int,
    model: Respond | None = None,
    curvature: Array | None = None,
    modelled: Response | None = None,
) -> tuple[Trial[Payload], Array | None]:
    """The first trial that meets the rows, or else the nearest. Then the curvature, for a later repair.

    Measuring is dear. So a cheaper `model` of the rows, if there is one, is solved in its place, with each
    limit shifted by the model's last error. `measure` is called where the model was last called. `modelled`
    is the model's response at the start, if that is at hand.
    """
    trials: list[Trial[Payload]] = []
    badness: list[float] = []

    def respond(multipliers: Array) -> Response:
        trials.append(trial := measure(multipliers))
        badness.append(trial.badness(program))
        is_last = trial.give_up or len(trials) >= most_trials or not np.isfinite(trial.residuals).all()
        # So near the goal, a search that gains nothing has met the grain of the measurement.
        earlier = min(badness[: -_PATIENCE - 2 * len(start)], default=np.inf)
        is_stuck = earlier < _NEAR and min(badness) > earlier / 2
        return Response(trial.residuals, is_enough=is_last or is_stuck or badness[-1] <= 1)

    if model is None:
        curvature = search(program, respond, start, 0.0, curvature).curvature
    else:
        multipliers, modelled = start, modelled or model(start)
        while not (measured := respond(multipliers)).is_enough:
            shift = measured.residuals - modelled.residuals
            tolerances = np.asarray(trials[-1].tolerances) / 3  # the rest is for the change in the shift
            found = search(program, _shifted(model, shift), multipliers, tolerances, None, _MODEL_STEPS)
            if np.array_equal(found.multipliers, multipliers):
                break
            multipliers, curvature = found.multipliers, found.curvature
            modelled = replace(found.response, residuals=found.response.residuals - shift)
            if not found.converged:
                most_trials = len(trials) + 1
    return min(reversed(trials), key=lambda trial: trial.badness(program)), curvature


def _shifted(model: Respond, shift: Array) -> Respond:
    def respond(multipliers: Array) -> Response:
        response = model(multipliers)
        return replace(response, residuals=response.residuals + shift)

    return respond
