"""How the time and memory of an expectation task on two axes grow with the grid."""

import time
import tracemalloc

import kantoropt as ko

PROBLEM = ko.Problem(
    ko.Gaussian([0, 0], std=1), [ko.Expectation("(x^2 + y^2)^2") <= 1], duration=1, diffusion=1
)


def main():
    ko.solve(PROBLEM)  # loads the libraries
    print("grid   CPU seconds   ratio   peak MB   relative width")
    first = None
    for grid in (128, 256, 512, 1024, 2048):
        started = time.process_time()
        solution = ko.solve(PROBLEM, grid=grid)
        spent = time.process_time() - started
        first = first or spent
        tracemalloc.start()
        ko.solve(PROBLEM, grid=grid)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        width = (solution.upper - solution.lower) / solution.value
        print(f"{grid:4}   {spent:11.2f}   {spent / first:5.1f}   {peak:7.0f}   {width:14.1e}")


if __name__ == "__main__":
    main()
