"""Replaying a schedule beside the linear ramp: by the Fokker-Planck equation, or with particles."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kantoropt.api.simulate import STEPS, Replay, Simulation
from kantoropt.canonical.task import Target
from kantoropt.errors import InputError
from kantoropt.knobs.measure import Grid, Measurement
from kantoropt.knobs.moments import Moments
from kantoropt.knobs.summary import achievements, final_moments, measure_rival
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.measured import Measured
from kantoropt.protocol.replay.course import Course, window_round
from kantoropt.protocol.replay.run import move_particles
from kantoropt.report.progress import ProgressLine
from kantoropt.report.replay import summarise_replay

if TYPE_CHECKING:
    from kantoropt.knobs.solution import KnobSolution

_MOST_STEPS = 10**6


def replayed(solution: KnobSolution, replay: Replay) -> Simulation:
    potential, found = solution._potential, solution._found
    task = potential.task
    particles, seed, steps, method = replay = replay.in_continuum(task.dim)
    with ProgressLine() as line, np.errstate(all="ignore"):
        ramp = measure_rival(Grid.first(potential), potential.limits.ramp(), solution._rtol)
        both = [found, ramp] if ramp else [found]
        if seed is None:
            if (steps or 0) > _MOST_STEPS:
                raise InputError(f"steps: with knobs the Fokker-Planck replay takes at most {_MOST_STEPS:,}.")
            replays = [_with_steps(each, steps or STEPS) for each in both]
            steps, (ours, *naive) = (
                len(replays[0].grid.steps(found.schedule)[1].edges) - 1,
                map(_measured, replays),
            )
        else:
            particles, steps = replay.swarm(max(map(_relaxations, both)), STEPS, task.dim)
            courses, last = [_course(each) for each in both], task.physics.final_potential
            ours, *naive = move_particles(
                task, courses, last, particles, steps, seed, lambda share: line(f"replayed {share:.0%}")
            )
    run = {
        "method": method,
        "particles": particles,
        "seed": seed,
        "steps": steps,
        "caveat": solution.protocol.caveat,
    }
    run["naive_protocol"] = "each knob ramped linearly from its start to its end"
    linear = naive[0] if naive else None
    summary = summarise_replay(solution._problem, solution._summary, run, ours, linear)
    return Simulation(**vars(ours), naive=linear, method=method, _summary=summary)


def _with_steps(found: Measurement, steps: int) -> Measurement:
    """On finer cells than it was measured on, in at least so many steps."""
    fewest = len(replace(found.grid, splits=1).steps(found.schedule)[1].edges) - 1
    grid = replace(found.grid, fineness=2 * found.grid.fineness, splits=-(-steps // fewest))
    return replace(found, run=grid.run(found.schedule), grid=grid)


def _measured(found: Measurement) -> Measured:
    task, (mean, cov) = found.grid.potential.task, final_moments(found)
    reached: list[Any] = achievements(found)
    for index, condition in enumerate(task.conditions):
        if isinstance(condition, Target):  # its KL divergence, which on one axis is that of two Gaussians
            goal = condition.measure
            ratio, shift = (
                (found.run.cov / goal.cov).item(),
                ((found.run.mean - goal.mean) ** 2 / goal.cov).item(),
            )
            reached[index] = (ratio - 1 - np.log(ratio) + shift) / 2
    figures = tuple(np.asarray(each, float).item() for each in reached)
    work, produced = task.physics.kT * found.work, float(found.run.produced.sum())
    return Measured(
        work, None, produced, None, figures, (None,) * len(figures), mean.item(), cov.item(), 0.0, None, None
    )


def _relaxations(found: Measurement) -> float:
    """How many times over the distribution relaxes in the duration, at its fastest: D E[laplacian V]."""
    grid, shares, generator = found.grid, np.linspace(0, 1, 17), np.random.default_rng(0)
    potential, dynamics, rates = grid.potential, grid.pair[1], []
    for share, state in zip(shares, grid.states(found.schedule, shares), strict=True):
        settings = found.schedule.at(share)[None]
        if isinstance(dynamics, Moments):
            rates.append(np.abs(np.linalg.eigvalsh(dynamics.trap(dynamics.potential(settings))[0])).sum())
        else:
            points, width = dynamics.sample(state, 200, generator), np.ptp(dynamics.points) / 200
            bends = np.diff([potential(points + side, settings)[0] for side in (-width, 0, width)], 2, axis=0)
            rates.append(np.sort(np.abs(bends[0]))[:190].mean() / width**2)  # a step is not to count
    return float(potential.diffusion * max(rates))


def _course(found: Measurement) -> Course:
    potential, schedule, dynamics = found.grid.potential, found.schedule, found.grid.pair[1]
    task = potential.task

    def energy(share: float, points: Array) -> Array:
        return potential(points, schedule.at(share)[None])[0].clip(max=1e6)

    def force(share: float, points: Array) -> Array:
        settings = schedule.at(share)[None]
        if not isinstance(dynamics, Moments):
            return potential.force(points, settings)[0]
        stiffness, slope = dynamics.trap(dynamics.potential(settings)[0])
        return -np.dot(points, stiffness) - slope

    windows = np.array([window_round(found.run.extent, task.box)] * 2)
    diffusion = potential.diffusion * np.eye(task.dim)
    return Course(energy, force, task.box, diffusion, windows, is_quadratic=isinstance(dynamics, Moments))
