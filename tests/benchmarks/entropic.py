"""The entropic engine beside POT's solvers, and its growth with the grid.

python tests/benchmarks/entropic.py [--quick] [--small]
"""

import argparse
import resource
import time
import warnings
from functools import partial

import numpy as np
import ot

import kantoropt as ko
from kantoropt.bounds.upper import evaluate_plan
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.translate import translate
from kantoropt.engines.base import Settings
from kantoropt.engines.entropic import answers

TURN = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
WELLS = ko.Mixture([ko.Gaussian(sign * TURN[:, 0], std=0.3) for sign in (-1, 1)])
START = ko.Gaussian([0, 0], cov=TURN * [0.35**2, 0.5**2] @ TURN.T)
PLANE = ko.Problem(START, [ko.KL(WELLS) <= 0.317055957571], duration=1, diffusion=1)
BENT = ko.Density("exp(-x^4/4 - (y - x/2 - 1)^2 - (z - y/2)^2)")
SPACE = ko.Problem(ko.Gaussian([0, 0, 0], std=1), [ko.KL(BENT) <= 0.2], duration=1, diffusion=1)
TRIAL = 20  # iterations that show Sinkhorn's pace


def timed(call, *arguments, **options):
    start = time.perf_counter()
    result = call(*arguments, **options)
    return time.perf_counter() - start, result


def marginals(side):
    """The start and the wells on one grid, and the cost between its nodes."""
    line = np.linspace(-2.4, 2.4, side)
    points = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    along, across = (points @ TURN).T
    start = np.exp(-(along**2) / 0.245 - across**2 / 0.5)
    end = np.exp(-((np.abs(along) - 1) ** 2) / 0.18 - across**2 / 0.18)
    return start / start.sum(), end / end.sum(), ot.dist(points, points)


def sinkhorn(start, end, cost, blur, seconds):
    """POT's method, time and plan. It gets about as many iterations as fit in the seconds."""
    method = "sinkhorn" if blur > 5e-3 else "sinkhorn_stabilized"
    solver = partial(ot.sinkhorn, start, end, cost, blur, method, stopThr=1e-6)
    setup, _ = timed(solver, numItermax=1)
    trial, _ = timed(solver, numItermax=1 + TRIAL)
    most = max(int((seconds - setup) * TRIAL / max(trial - setup, 0.2 * trial)), TRIAL)
    taken, plan = timed(solver, numItermax=most)
    return method, taken, plan


def against_pot(side, patience):
    ours, solution = timed(ko.solve, PLANE, rtol=1e-3)
    print(f"ko.solve, KL task with bounds: {ours:.1f} s  [{solution.lower:.6f}, {solution.upper:.6f}]")
    start, end, cost = marginals(side)
    seconds, exact = timed(ot.emd2, start, end, cost, numItermax=10**8)
    print(f"ot.emd2, fixed marginals on {side}^2: {seconds:.1f} s  (ours takes {ours / seconds:.2f} of it)")
    deadline = time.perf_counter() + patience
    for blur in 0.016 / 2 ** np.arange(5):  # only a run that is accurate enough counts
        if (left := deadline - time.perf_counter()) <= 0:
            break
        method, seconds, plan = sinkhorn(start, end, cost, blur, left)
        error = abs(np.vdot(plan, cost) / exact - 1)
        misplaced = np.abs(plan.sum(axis=1) - start).sum() + np.abs(plan.sum(axis=0) - end).sum()
        print(
            f"ot.{method}, reg {blur:g}: {seconds:.1f} s, off the grid's optimum by {error:.1e}, "
            f"and its marginals by {misplaced:.1e}"
        )
        if error <= 1e-3 and misplaced <= 1e-3:
            print(f"Sinkhorn reaches 1e-3 in {seconds:.1f} s  (ours takes {ours / seconds:.2f} of it)")
            return
    print(f"Sinkhorn did not reach 1e-3 in the {patience:g} s that it was given.")


def bracket_on(problem, side):
    """Every level up to the grid, with its bounds. `ko.solve` would stop once the bracket is narrow."""
    task = translate(problem)
    program, lower, upper = relax(task, Choice()), -np.inf, np.inf
    for answer in answers(program, Settings(1e-3, side)):
        lower = max(lower, answer.dual.lower(program))
        if answer.plan:
            upper = min(upper, evaluate_plan(task, answer.plan, answer.multipliers).upper)
    return answer.level, task.offset.low + task.unit * lower, task.offset.high + task.unit * upper


def growth(problem, sides):
    for side in sides:
        seconds, (level, lower, upper) = timed(bracket_on, problem, side)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(f"{level}: {seconds:.1f} s, peak {peak:.0f} MB  [{lower:.6f}, {upper:.6f}]")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the comparison with POT")
    parser.add_argument("--small", action="store_true", help="tiny grids, to see that the script runs")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if not options.quick:  # first, so that POT's dense matrices do not count in the peak
        growth(PLANE, (16, 32) if options.small else (64, 128, 256, 512))
        growth(SPACE, (12,) if options.small else (32, 64))
    against_pot(*((16, 2) if options.small else (64, 30)))
