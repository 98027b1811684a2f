"""The entropic engine beside POT's solvers, and its growth with the grid.

python tests/benchmarks/entropic.py [--quick]
"""

import argparse
import resource
import time
import warnings

import numpy as np
import ot

import kantoropt as ko

TURN = np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]])
WELLS = ko.Mixture([ko.Gaussian(sign * TURN[:, 0], std=0.3) for sign in (-1, 1)])
START = ko.Gaussian([0, 0], cov=TURN * [0.35**2, 0.5**2] @ TURN.T)
PLANE = ko.Problem(START, [ko.KL(WELLS) <= 0.317055957571], duration=1, diffusion=1)
BENT = ko.Density("exp(-x^4/4 - (y - x/2 - 1)^2 - (z - y/2)^2)")
SPACE = ko.Problem(ko.Gaussian([0, 0, 0], std=1), [ko.KL(BENT) <= 0.2], duration=1, diffusion=1)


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


def against_pot():
    ours, solution = timed(ko.solve, PLANE, rtol=1e-3)
    print(f"ko.solve, KL task with bounds: {ours:.1f} s  [{solution.lower:.6f}, {solution.upper:.6f}]")
    start, end, cost = marginals(64)
    seconds, exact = timed(ot.emd2, start, end, cost, numItermax=10**8)
    print(
        f"ot.emd2, two fixed marginals on 64 x 64: {seconds:.1f} s  (ours takes {ours / seconds:.2f} of it)"
    )
    for blur in 0.016 / 2 ** np.arange(5):  # only the last run, which is accurate enough, counts
        method = "sinkhorn" if blur > 5e-3 else "sinkhorn_stabilized"
        seconds, plan = timed(ot.sinkhorn, start, end, cost, blur, method, numItermax=2000, stopThr=1e-6)
        error = abs(np.vdot(plan, cost) / exact - 1)
        print(f"ot.{method}, reg {blur:g}: {seconds:.1f} s, off the grid's optimum by {error:.1e}")
        if error <= 1e-3:
            break


def growth(problem, sides):
    for side in sides:
        seconds, solution = timed(ko.solve, problem, grid=side)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(
            f"grid {side}: {seconds:.1f} s, peak {peak:.0f} MB  [{solution.lower:.6f}, {solution.upper:.6f}]"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the comparison with POT")
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore")
    if not quick:  # first, so that POT's dense matrices do not count in the peak
        growth(PLANE, (64, 128, 256, 512))
        growth(SPACE, (32, 64))
    against_pot()
