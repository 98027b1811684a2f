"""The time and the width of the bracket for tasks with a frozen axis, beside the plainest of them."""

import time

import kantoropt as ko

BIT = ko.Mixture([ko.Gaussian([side, side], cov=[[0.09, 0], [0, 0.25]]) for side in (-1, 1)])
BANANA = ko.Density("exp(-y^2/2 - (x - 0.5*y^2)^2/0.32)")
INFORMATION = ko.MutualInformation(between=(["x"], ["y"]))
TASKS = {
    "bit, information 0": (BIT, INFORMATION <= 0),
    "bit, information 0.2": (BIT, INFORMATION <= 0.2),
    "curved, information 0.2": (BANANA, INFORMATION <= 0.2),
    "bit, KL": (BIT, ko.KL(ko.Gaussian([0, 0], cov=[[1, 0], [0, 1]])) <= 0.3),
    "bit, slanted region": (BIT, ko.Probability("x + y > 0") >= 0.9),
}


def main():
    times = []
    for name, (initial, rule) in TASKS.items():
        problem = ko.Problem(
            initial, [rule], duration=1, diffusion=1, cost=ko.EntropyProduction(frozen=["y"])
        )
        if not times:
            ko.solve(problem)  # pays for the imports
        start = time.process_time()
        solution = ko.solve(problem)
        times.append(time.process_time() - start)
        width = (solution.upper - solution.lower) / solution.value
        print(f"{name:26}{times[-1]:6.2f} s {times[-1] / times[0]:5.1f} x   width {width:.1e}")


if __name__ == "__main__":
    main()
