"""A Langevin replay, the naive protocol included, against the time to draw its random numbers."""

import sys
import time

import numpy as np

import kantoropt as ko

PARTICLES, STEPS, LIMIT = 100_000, 1000, 5
WELLS = "-log(exp(-(x - 1)^2/0.18) + exp(-(x + 1)^2/0.18))"
BIT = ko.Mixture([ko.Gaussian(-1, std=0.3), ko.Gaussian(1, std=0.3)])
TASKS = {
    "moving trap": (ko.Boltzmann("x^2/2"), [], ko.Work("(x - 5)^2/2")),
    "free energy": (ko.Gaussian(0, std=0.35), [ko.KL(BIT) <= 0.3], ko.EntropyProduction()),
    "erasure": (ko.Boltzmann(WELLS), [ko.Probability("x > 0") <= 0.1], ko.Work(WELLS)),
}


def main():
    ratios = []
    for name, (initial, constraints, cost) in TASKS.items():
        s = ko.solve(ko.Problem(initial, constraints, duration=1, diffusion=1, cost=cost))
        ko.simulate(s, particles=100, steps=100)  # compiles the inner loop
        generator, start = np.random.default_rng(0), time.process_time()
        for _ in range(STEPS):
            generator.standard_normal(PARTICLES)
        middle = time.process_time()
        ko.simulate(s, particles=PARTICLES, steps=STEPS)
        drawing, replaying = middle - start, time.process_time() - middle
        ratios.append(replaying / drawing)
        print(f"{name}: replay {replaying:.2f} s, random numbers {drawing:.2f} s, ratio {ratios[-1]:.2f}")
    return max(ratios) > LIMIT


if __name__ == "__main__":
    sys.exit(main())
