"""Replay the optimal protocol and the naive one, and measure what each did."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from kantoropt.canonical.line_measure import on_line
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, PointFunction
from kantoropt.protocol.drive import Drive
from kantoropt.protocol.measured import Measured
from kantoropt.protocol.replay.course import (
    Course,
    Progress,
    final_potential,
    naive_course,
    optimal_course,
    tail_reach,
)
from kantoropt.protocol.replay.figures import Cloud, achieved, fields_that_count, standard_error
from kantoropt.protocol.replay.line_tables import LineTables

_POOL = 10**6


def _courses(drive: Drive) -> list[Course]:
    optimal = optimal_course(drive)
    return [course for course in (optimal, naive_course(drive, optimal)) if course is not None]


def _line_tables(task: Task, courses: Sequence[Course]) -> list[LineTables]:
    cloud_width = float(np.ptp(courses[0].windows, axis=1).max())
    return [LineTables(course, cloud_width, tail_reach(task)) for course in courses]


def by_fokker_planck(drive: Drive, steps: int, progress: Progress) -> list[Measured]:
    from kantoropt.protocol.replay.fokker_planck import evolve

    courses, last, found = _courses(drive), final_potential(drive), []
    for index, (course, tables) in enumerate(zip(courses, _line_tables(drive.task, courses), strict=True)):

        def report(share: float, done: int = index) -> None:
            progress((done + share) / len(courses))

        edges, masses, produced = evolve(course, tables, on_line(drive.task.source), steps, report)
        points, logs = (edges[1:] + edges[:-1])[:, None] / 2, np.log(masses / np.diff(edges))
        cloud = Cloud(points, masses, partial(lambda known, _: known, logs)).part(masses > 1e-30)
        works = None if last is None else produced + last(cloud.points) + cloud.logs - drive.level
        found.append(
            _measure(drive.task, cloud, works, np.full(len(cloud.points), produced), is_random=False)
        )
    return found


def by_langevin(drive: Drive, particles: int, steps: int, seed: int, progress: Progress) -> list[Measured]:
    from kantoropt.protocol.replay.tabled_plan import quickened

    drive = quickened(drive)
    return move_particles(
        drive.task, _courses(drive), final_potential(drive), particles, steps, seed, progress
    )


def move_particles(
    task: Task,
    courses: Sequence[Course],
    last: PointFunction | None,
    particles: int,
    steps: int,
    seed: int,
    progress: Progress,
) -> list[Measured]:
    """All courses have the same starts and the same noise. `last` is the potential after the protocol."""
    from kantoropt.protocol.replay.line_particles import LineParticles
    from kantoropt.protocol.replay.space_particles import SpaceParticles

    generator = np.random.default_rng(seed)
    starts = task.box.wrap(task.source.sample(particles, generator))
    swarms: Sequence[LineParticles | SpaceParticles]
    if task.dim == 1 and not courses[0].is_quadratic:
        swarms = [
            LineParticles(*pair, starts, steps)
            for pair in zip(courses, _line_tables(task, courses), strict=True)
        ]
    else:
        swarms = [SpaceParticles(course, starts, steps) for course in courses]
    # Each step takes its Metropolis thresholds from a random place in one pool, which saves drawing them.
    noise, pool = np.empty(starts.shape), generator.standard_exponential(particles + _POOL)
    for step in range(steps):
        generator.standard_normal(out=noise)
        chances = pool[generator.integers(_POOL) :]
        for swarm in swarms:
            swarm.advance(step, noise, chances)
        progress((step + 1) / steps)

    first = Cloud.of_particles(starts, task.box)
    found = []
    for swarm in swarms:
        cloud = Cloud.of_particles(swarm.points, task.box)
        works = (
            None if last is None else swarm.heat + last(swarm.points) - task.physics.initial_potential(starts)
        )
        found.append(_measure(task, cloud, works, swarm.heat + first.logs - cloud.logs, is_random=True))
    return found


def _measure(task: Task, cloud: Cloud, works: Array | None, produced: Array, is_random: bool) -> Measured:
    allowed = np.ones(len(produced), bool) if works is None else np.isfinite(works)
    for field in fields_that_count(task):
        allowed &= np.isfinite(field(cloud.points))
    kept, works = cloud.part(allowed), None if works is None else task.physics.kT * works[allowed]
    figures = [partial(achieved, task, condition) for condition in task.conditions]

    def error_of(values: Array | None) -> float | None:
        return float(np.std(values) / np.sqrt(len(values) - 1)) if is_random and values is not None else None

    places = task.frame.to_domain(cloud.points)
    has_mean = np.where(task.box.periodic, np.nan, 1.0)
    return Measured(
        None if works is None else float(kept.mean(works)),
        error_of(works),
        float(cloud.mean(produced)),
        error_of(produced),
        tuple(_plain(figure(kept)) for figure in figures),
        tuple(_plain(standard_error(figure, kept)) if is_random else None for figure in figures),
        _plain(cloud.mean(places) * has_mean),
        _plain(cloud.cov(places) * np.outer(has_mean, has_mean)),
        float(cloud.mean(~allowed)),
        works if is_random else None,
        (places[:, 0] if task.dim == 1 else places) if is_random else None,
    )


def _plain(value: Array) -> float | Array:
    return np.asarray(value).item() if np.size(value) == 1 else value
