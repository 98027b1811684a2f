"""Problems with a frozen axis, and a way to run the sliced engine whatever engine `solve` would pick."""

from functools import cache
from types import SimpleNamespace

import numpy as np

import kantoropt as ko
from kantoropt.bounds.upper import evaluate_plan
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.translate import translate
from kantoropt.engines import slices
from kantoropt.engines.base import Settings

BIT = ko.Mixture([ko.Gaussian([side, side], cov=[[0.09, 0], [0, 0.25]]) for side in (-1, 1)])
BANANA = ko.Density("exp(-y^2/2 - (x - 0.5*y^2)^2/0.32)")
TORUS = ko.Domain(x=(-np.pi, np.pi), y=(-np.pi, np.pi), periodic=["x", "y"])


def pair(rho, mean=0.0, std=1.0):
    return ko.Gaussian([mean, 0], cov=[[std**2, rho * std], [rho * std, 1]])


def information():
    return ko.MutualInformation(between=(["x"], ["y"]))


def frozen(initial, constraints, axes="y", **more):
    cost = ko.EntropyProduction(frozen=list(axes))
    return ko.Problem(initial, constraints, duration=1, diffusion=1, cost=cost, **more)


def feedback(rho, limit):
    """The least cost and the final variance, from a unit Gaussian pair (Tojo, Nagase, Funo and Sagawa)."""
    final = np.sqrt(1 - np.exp(-2 * limit))
    variance = (rho * final + np.sqrt((1 - rho**2) * (1 - final**2))) ** 2
    return 1 - variance, variance


def run(problem, rtol=1e-3, grid=None):
    """The engine's bracket in the user's units, with its last answer."""
    with np.errstate(all="ignore"):
        task = translate(problem)
        program, lower, upper = relax(task, Choice()), 0.0, np.inf
        for answer in slices.answers(program, Settings(rtol, grid)):
            if grid and not answer.level.endswith(f" {grid}"):
                continue
            lower = max(lower, answer.dual.lower(program))
            if not grid and answer.plan.cost(task).value > (1 + rtol) * lower:
                continue  # not worth appraising
            evaluation = evaluate_plan(task, answer.plan, answer.multipliers)
            upper = min(upper, evaluation.upper)
            if upper - lower <= rtol * lower:
                break
    assert lower <= upper
    assert grid or upper - lower <= rtol * lower
    bounds = {"lower": lower * task.unit, "upper": upper * task.unit}
    return SimpleNamespace(**bounds, task=task, program=program, answer=answer, evaluation=evaluation)


@cache
def erased_bit():
    return run(frozen(BIT, [information() <= 0.2]), rtol=1e-2)
