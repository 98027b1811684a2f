"""Time and memory on lattices of states, beside the dense coupling program on the sizes that it can reach.

Each solve has a process of its own, so that its peak memory is its own. Name cases to run only those.
"""

import json
import resource
import subprocess
import sys
import time

import numpy as np

import kantoropt as ko

SIDES = {
    "mean": (20, 317),
    "tail": (317,),
    "cube": (47,),
    "fixed": (317,),
    "kl": (20, 100),
}
DENSE_UP_TO = 20


def parts(task, side):
    """The states' values, and the logarithms of the initial distribution and of the reference."""
    x = np.indices((side,) * (3 if task == "cube" else 2), float)
    centres = [
        np.reshape(shares[: len(x)], (-1,) + (1,) * len(x)) for shares in ([0.4, 0.5, 0.5], [0.55, 0.4, 0.5])
    ]
    return x, *(-(((x / side - centre) / 0.08) ** 2).sum(axis=0) / 2 for centre in centres)


def by_kantoropt(task, side):
    x, start, reference = parts(task, side)
    constraints = {
        "tail": [
            ko.Probability(f"x + y > {1.2 * side}") >= 0.2,
            ko.Expectation(f"(y - {side / 2})^2") <= side**2 / 150,
        ],
        "fixed": [ko.Distribution() == np.exp(reference)],
        "kl": [ko.KL(ko.Boltzmann(-reference)) <= 0.05],
    }.get(task, [ko.Mean() == side * np.array([0.55, 0.4, 0.5])[: len(x)]])
    states = ko.States(**dict.fromkeys("xyz"[: len(x)], side))
    s = ko.solve(ko.Problem(ko.Boltzmann(-start), constraints, states=states, mobility=side**2, duration=1))
    return s.value, (s.upper - s.lower) / s.value


def by_dense_coupling(task, side):
    import cvxpy as cp

    x, start, reference = parts(task, side)
    x, (start, reference) = (
        x.reshape(2, -1),
        (np.exp(logs).ravel() / np.exp(logs).sum() for logs in (start, reference)),
    )
    coupling = cp.Variable((side**2, side**2), nonneg=True)
    final, jumps = cp.sum(coupling, axis=0), np.abs(x[:, :, None] - x[:, None]).sum(axis=0)
    goal = (
        cp.sum(cp.rel_entr(final, reference)) <= 0.05
        if task == "kl"
        else x @ final == side * np.array([0.55, 0.4])
    )
    program = cp.Problem(
        cp.Minimize(cp.sum(cp.multiply(jumps, coupling))), [cp.sum(coupling, axis=1) == start, goal]
    )
    try:
        return (program.solve("CLARABEL") / side) ** 2, np.nan
    except cp.SolverError:
        return np.nan, np.nan


def measure(solver, task, side):
    started = time.process_time()
    value, width = (by_dense_coupling if solver == "dense" else by_kantoropt)(task, int(side))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(json.dumps([time.process_time() - started, peak, value, width]))


def main(tasks):
    print("task    states   solver      CPU seconds   peak MB   cost           relative width")
    for task in tasks or SIDES:
        for side in SIDES[task]:
            for solver in ("kantoropt", "dense")[: 1 + (side <= DENSE_UP_TO)]:
                run = subprocess.run(
                    [sys.executable, __file__, "--one", solver, task, str(side)],
                    capture_output=True,
                    check=True,
                )
                seconds, peak, value, width = json.loads(run.stdout)
                count = side ** (3 if task == "cube" else 2)
                print(
                    f"{task:5} {count:8}   {solver:9}   {seconds:11.1f}   {peak:7.0f}   "
                    f"{value:<12.9g}   {width:.0e}",
                    flush=True,
                )


if __name__ == "__main__":
    measure(*sys.argv[2:]) if sys.argv[1:2] == ["--one"] else main(sys.argv[1:])
