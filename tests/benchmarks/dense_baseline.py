"""The paper's free-energy example: the plain dense program against `ko.solve`, and the coupling engine.

python tests/benchmarks/dense_baseline.py [--points 601] [--side 48]
"""

import argparse
import time
import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
from scipy import stats

import kantoropt as ko

WELL = ko.Mixture([ko.Gaussian(-1, std=0.3), ko.Gaussian(1, std=0.3)])
LINE = ko.Problem(ko.Gaussian(0, std=0.35), [ko.KL(WELL) <= 0.3], duration=1, diffusion=1)
WELLS = ko.Mixture([ko.Gaussian([-0.88, -0.48], std=0.3), ko.Gaussian([0.88, 0.48], std=0.3)])
PLANE = ko.Problem(ko.Gaussian([0, 0], std=[0.35, 0.5]), [ko.KL(WELLS) <= 0.3], duration=1, diffusion=1)


def dense(points):
    x = np.linspace(-3, 3, points)
    initial, reference = stats.norm.pdf(x, 0, 0.35), stats.norm.pdf(x, -1, 0.3) + stats.norm.pdf(x, 1, 0.3)
    plan, mass = cp.Variable((points, points), nonneg=True), cp.Variable(points)
    constraints = [
        plan.sum(axis=1) == initial / initial.sum(),
        plan.sum(axis=0) == mass,
        cp.sum(cp.rel_entr(mass, reference / reference.sum())) <= 0.3,
    ]
    cost = cp.sum(cp.multiply((x[:, None] - x) ** 2, plan))
    return cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)


def timed(call, repeats=1):
    """The least time of the repeats, and the result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return min(times), result


def peak_megabytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--points", type=int, default=601, help="of the dense program and the coupling engine"
    )
    parser.add_argument("--side", type=int, default=48, help="of the coupling engine in 2-D; 0 skips it")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    truth = ko.solve(LINE, rtol=1e-9)
    print(f"true optimum in [{truth.lower:.9f}, {truth.upper:.9f}]")

    def show(name, seconds, value):
        print(f"{name:30} {seconds:9.4f} s  value {value:.8f}  relative error {value / truth.value - 1:.1e}")

    slow, value = timed(lambda: dense(options.points))
    show(f"dense, {options.points} points", slow, value)
    fast, solution = timed(lambda: ko.solve(LINE, rtol=1e-5), 7)
    show("ko.solve, rtol 1e-5", fast, solution.value)
    print(f"ko.solve is {slow / fast:.0f} times faster, bounds included")

    times = []
    for grid in (10**4, 10**5):
        seconds, solution = timed(lambda grid=grid: ko.solve(LINE, grid=grid), 2)
        show(f"ko.solve, grid {grid}", seconds, solution.value)
        print(
            f"{'':30} peak of {peak_megabytes(lambda grid=grid: ko.solve(LINE, grid=grid)):.0f} MB in arrays"
        )
        times.append(seconds)
    print(f"ten times the grid takes {times[1] / times[0]:.1f} times as long")

    ko.solve(LINE, method="coupling", grid=40)  # imports POT
    seconds, solution = timed(lambda: ko.solve(LINE, method="coupling", grid=options.points))
    show(f"coupling, {options.points} points", seconds, solution.value)
    print(f"the coupling engine is {slow / seconds:.0f} times faster than the dense program")
    if options.side:
        seconds, solution = timed(lambda: ko.solve(PLANE, method="coupling", grid=options.side))
        used = solution.coupling.pairs.shape[1] / options.side**4
        print(
            f"coupling, {options.side} x {options.side}: {seconds:.1f} s, value {solution.value:.6f}, "
            f"gap {solution.coupling.gap:.1e}, {used:.2%} of the pairs"
        )


if __name__ == "__main__":
    main()
