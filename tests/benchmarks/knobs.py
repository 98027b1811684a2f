"""CPU time to within 1% of the best work in a deep double well: ours, and descent through trajectories.

The rival is the usual method: Adam on a piecewise linear schedule, with
gradients from batches of Langevin trajectories, compiled by JAX. It gets the best of several settings, and
neither its compilation nor the scoring of its schedules is timed. Needs `pip install jax`.

    python tests/benchmarks/knobs.py [SECONDS FOR EACH SETTING] [SETTING ...]
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import kantoropt as ko
from kantoropt.knobs.measure import Grid, measure
from kantoropt.knobs.schedule import Schedule
from kantoropt.knobs.solve import checked_potential

DURATION, STEPS, NODES, FASTER = 2.0, 1000, 17, 100
CONTROL = ko.Control("4*(x^2 - 1)^2 - 16*tilt*x", tilt=ko.Knob(-1, 1))
PROBLEM = ko.Problem(control=CONTROL, duration=DURATION, diffusion=1)
SHARES = np.linspace(0, 1, NODES)
# The estimator of the gradient, the trajectories in a batch, and the learning rate.
SETTINGS = [
    (estimator, batch, rate)
    for estimator in ("reinforce", "pathwise")
    for batch in (250, 1000)
    for rate in (0.01, 0.04)
]


def energy(x, tilt):
    return 4 * (x**2 - 1) ** 2 - 16 * tilt * x


def gradient_of(estimator, batch):
    line, dt = jnp.linspace(-2.3, 2.3, 4001), DURATION / STEPS
    cumulative = jnp.cumsum(jax.nn.softmax(-energy(line, -1.0)))

    def loss(values, key):
        tilts = jnp.interp((jnp.arange(STEPS) + 0.5) / STEPS, SHARES, values)
        first, second = jax.random.split(key)
        x = jnp.interp(jax.random.uniform(first, (batch,)), cumulative, line)

        def step(carried, given):
            (x, before, work, log_chance), (tilt, noise) = carried, given
            work += energy(x, tilt) - energy(x, before)
            centre = x - dt * (16 * x * (x**2 - 1) - 16 * tilt)
            x = centre + jnp.sqrt(2 * dt) * noise
            if estimator == "reinforce":
                x = jax.lax.stop_gradient(x)
                log_chance -= (x - centre) ** 2 / (4 * dt)
            return (x, tilt, work, log_chance), None

        start = x, jnp.float32(-1), jnp.zeros(batch), jnp.zeros(batch)
        (x, last, work, log_chance), _ = jax.lax.scan(
            step, start, (tilts, jax.random.normal(second, (STEPS, batch)))
        )
        work += energy(x, 1.0) - energy(x, last)
        return jnp.mean(work + jax.lax.stop_gradient(work - work.mean()) * log_chance)

    return jax.jit(jax.grad(loss))


def descend(estimator, batch, rate, goal, seconds):
    """The CPU seconds to reach the goal, or infinity; and the best work reached."""
    gradient, grid = gradient_of(estimator, batch), Grid.first(checked_potential(PROBLEM))
    values, mean, square, spent, best = 2 * SHARES - 1, 0.0, 0.0, 0.0, np.inf
    gradient(values, jax.random.key(0)).block_until_ready()
    for count in range(1, 10**6):
        start = time.process_time()
        slopes = np.nan_to_num(np.asarray(gradient(values, jax.random.key(count)), float))
        mean, square = 0.9 * mean + 0.1 * slopes, 0.99 * square + 0.01 * slopes**2
        step = mean / (1 - 0.9**count) / (np.sqrt(square / (1 - 0.99**count)) + 1e-12)
        values = values - rate / np.sqrt(1 + count / 100) * step
        spent += time.process_time() - start
        if count % 10 == 0:
            best = min(best, measure(grid, Schedule(SHARES, values[:, None]), 2e-3, 1e6).work)
            if best <= goal or spent > seconds:
                break
    return spent if best <= goal else np.inf, best


def main(seconds=120, *chosen):
    goal = 1.01 * ko.solve(PROBLEM).value  # this also makes the imports
    start = time.process_time()
    found = ko.solve(PROBLEM, rtol=1e-2)
    ours = time.process_time() - start
    print(
        f"goal {goal:.4f}; kantoropt at rtol 0.01, with its bound and its error: "
        f"{found.value:.4f} in {ours:.2f} s"
    )
    theirs = np.inf
    for setting in [SETTINGS[int(index)] for index in chosen] or SETTINGS:
        spent, best = descend(*setting, goal, min(float(seconds), theirs))
        print("{}, batch {}, rate {}:".format(*setting), f"{best:.4f} in {spent:.1f} s", flush=True)
        theirs = min(theirs, spent)
    ratio = min(theirs, float(seconds)) / ours
    print(f"kantoropt is {'more than ' * (theirs == np.inf)}{ratio:.0f} times as fast")
    return found.value > goal or ratio < FASTER


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
