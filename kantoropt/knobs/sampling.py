"""The errors that a schedule's work inherits from samples and tables."""

import contextlib
from typing import Any

import numpy as np

from kantoropt.api.sampling import errors_from_data
from kantoropt.canonical.translate import translate
from kantoropt.errors import InputError
from kantoropt.knobs.conditions import by_condition
from kantoropt.knobs.measure import Grid
from kantoropt.knobs.potential import KnobPotential
from kantoropt.knobs.summary import Outcome, measure_rival
from kantoropt.model.problem import Problem
from kantoropt.search.stopping import Deadline


def sampling_figures(problem: Problem, outcome: Outcome, deadline: Deadline) -> dict[str, Any]:
    """To first order the optimum moves as the Lagrangian of its own schedule does, so nothing is searched."""
    task = outcome.found.grid.potential.task
    prices = [
        price / np.ravel(each.unit)
        for price, each in zip(by_condition(task, outcome.prices), task.conditions, strict=True)
    ]

    def lagrangian(copy: Problem) -> list[float]:
        with contextlib.suppress(InputError):
            other = translate(copy)
            if found := measure_rival(Grid.first(KnobPotential(copy, other)), outcome.found.schedule, 1e-2):
                parts = zip(prices, by_condition(other, found.residuals), other.conditions, strict=True)
                return [
                    problem._kT * (found.work + sum(p @ (rows * np.ravel(c.unit)) for p, rows, c in parts))
                ]
        return []

    return errors_from_data(problem, lagrangian, deadline)
