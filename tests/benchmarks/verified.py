"""The time and the width of verified brackets, on one axis beside the dense program.

python tests/benchmarks/verified.py [--points 601] [--plane 1e-2 3e-3 1e-3]
"""

import argparse
import resource
import warnings

from dense_baseline import LINE, dense, timed

import kantoropt as ko

U, V = "(cos(0.5)*x + sin(0.5)*y)", "(cos(0.5)*y - sin(0.5)*x)"
WELLS = ko.Density(f"(exp(-({U} - 1)^2/0.18) + exp(-({U} + 1)^2/0.18)) * exp(-{V}^2/0.18)")
PLANE = ko.Problem(
    ko.Density(f"exp(-{U}^2/0.245 - {V}^2/0.5)"), [ko.KL(WELLS) <= 0.317055957571], duration=1, diffusion=1
)


def measure(name, solution, rtol, repeats=1):
    seconds, proof = timed(lambda: solution.verify(rtol), repeats)
    width, peak = (
        (proof.upper - proof.lower) / solution.value,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    )
    print(
        f"{name}, rtol {rtol:g}: {seconds:.3g} s, width {width:.1e}, peak so far {peak / 1e3:.0f} MB",
        flush=True,
    )
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, default=601, help="of the dense program; 0 skips it")
    parser.add_argument(
        "--plane", type=float, nargs="*", default=[1e-2, 3e-3, 1e-3], help="widths on two axes"
    )
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    times = {rtol: measure("one axis", ko.solve(LINE), rtol, 3) for rtol in (1e-4, 1e-5, 1e-6)}
    for rtol in options.plane:
        measure("two axes", ko.solve(PLANE), rtol)
    if options.points:
        slow, _ = timed(lambda: dense(options.points))
        print(
            f"the dense program takes {slow:.1f} s, {slow / times[1e-5]:.0f} times as long as a proof to 1e-5"
        )


if __name__ == "__main__":
    main()
