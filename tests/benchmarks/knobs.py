"""CPU time to within 1% of the best work in a deep double well: ours, and descent through trajectories.

The rival is the usual method: Adam on a piecewise linear schedule, with
gradients from batches of Langevin trajectories, compiled by JAX. Both start from the ramp. Neither
the rival's compilation nor the scoring of schedules is timed. Needs `pip install jax`.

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
from kantoropt.knobs.search import Search
from kantoropt.knobs.solve import checked_potential

DURATION, STEPS, NODES, FASTER = 2.0, 1000, 17, 100
CONTROL = ko.Control("4*(x^2 - 1)^2 - 16*tilt*x", tilt=ko.Knob(-1, 1))
PROBLEM = ko.Problem(control=CONTROL, duration=DURATION, diffusion=1)
SHARES = np.linspace(0, 1, NODES)
# The estimator of the gradient, the trajectories in a batch, and the learning rate.
SETTINGS = [
    (estimator, batch, rate)
    for estimator in ("reinforce", "pathwise")
    for batch in (250, 2500)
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
    """The CPU seconds until the goal or the limit, and the best work reached."""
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
    return spent, best


def search(goal):
    """The CPU seconds until our descent from the ramp holds a schedule that reaches the goal."""
    start = time.process_time()
    potential = checked_potential(PROBLEM)
    ours = Search(Grid.first(potential), 0.0, 1e-2, lambda: None)
    ours._try(potential.limits.ramp(), np.inf)
    spent = time.process_time() - start
    return (
        spent if measure(Grid.first(potential), ours.best.found.schedule, 2e-3, 1e6).work <= goal else np.inf
    )


def main(seconds=60, *chosen):
    ko.solve(PROBLEM, rtol=0.5)  # makes the imports
    start = time.process_time()
    goal = 1.01 * ko.solve(PROBLEM).value
    whole, ours, least = time.process_time() - start, search(goal), np.inf
    print(f"goal {goal:.4f}; kantoropt {ours:.3f} s; the whole solve, with its bound, {whole:.2f} s")
    for setting in [SETTINGS[int(index)] for index in chosen] or SETTINGS:
        spent, best = descend(*setting, goal, float(seconds))
        least, more = min(least, spent), "more than " * (best > goal)
        outcome = f"{best:.4f} in {spent:.1f} s; kantoropt is {more}{spent / ours:.0f} times as fast"
        print("{}, batch {}, rate {}:".format(*setting), outcome, flush=True)
    return least < FASTER * ours


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
