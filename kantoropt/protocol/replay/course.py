"""All that a replay is told: the forces or the potential, and where it is worth tabulating them.

Coordinates are canonical, energies are in kT, and time is a share of the duration.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kantoropt.canonical.frame import Box
from kantoropt.canonical.line_measure import on_line
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.space_measure import MOST_GRID_AXES
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, PointFunction
from kantoropt.protocol.drive import Drive
from kantoropt.protocol.energy import differences

Timed = Callable[[float, Array], Array]
Progress = Callable[[float], None]

_TAIL = 1e-8
_NEARLY = 0.95
_HIGHEST = 1e6  # stands in for the potential of a forbidden place


@dataclass(frozen=True)
class Course:
    """On up to three axes a replay uses the potential, because a table of its gradient misses thin ridges."""

    potential: Timed  # if `pushes`, columns: a force that is no gradient, and then the potential of the rest
    force: Timed
    box: Box
    diffusion: Array  # a matrix
    windows: Array  # [start or end, lower or upper corner, axis]
    pushes: bool = False
    blends: bool = False  # it is linear in time, and its window stays put
    is_quadratic: bool = False  # then particles follow the force, and need no tables

    def window(self, share: float) -> Array:
        return (1 - share) * self.windows[0] + share * self.windows[1]


def final_potential(drive: Drive) -> PointFunction | None:
    """The task's, or else the one that holds the final distribution. None holds a point mass."""
    if drive.task.physics.final_potential is not None:
        return drive.task.physics.final_potential
    if drive.flow.singular_mass:
        return None
    return lambda points: drive.holding_potential(1.0, points) + drive.level


def optimal_course(drive: Drive) -> Course:
    task = drive.task
    # A cloud that collapses altogether has no width left to simulate, so its replay stops just short.
    end = _NEARLY if drive.flow.singular_mass > 0.999 else 1.0
    starts = _outskirts(task.source)
    ends = starts + end * (drive.plan.map(task, starts) - starts)

    def until_end(function: Timed) -> Timed:
        return lambda share, points: function(end * share, points)

    potential = until_end(drive.potential if drive.is_conservative else drive.push_and_potential)
    windows = np.array([window_round(starts, task.box), window_round(ends, task.box)])
    diffusion = np.linalg.inv(drive.friction)
    return Course(potential, until_end(drive.force), task.box, diffusion, windows, not drive.is_conservative)


def naive_course(drive: Drive, optimal: Course) -> Course | None:
    """The two end potentials, blended linearly."""
    task, last = drive.task, final_potential(drive)
    if last is None:
        return None
    first, box, hull = task.physics.initial_potential, task.box, optimal.windows.reshape(4, -1)
    if task.equilibrium is not None:
        hull = np.vstack([hull, window_round(_outskirts(task.equilibrium), box)])
    lower, upper = np.where(box.periodic, -np.inf, box.lower), np.where(box.periodic, np.inf, box.upper)

    def potential(share: float, points: Array) -> Array:
        ends = [np.minimum(end(box.wrap(points)), _HIGHEST) for end in (first, last)]
        return (1 - share) * ends[0] + share * ends[1]

    def force_of(field: PointFunction, points: Array) -> Array:
        if bowl := getattr(field, "quadratic", None):
            return -2 * points @ bowl.matrix - bowl.vector
        return -differences(lambda at: field(box.wrap(at)), points, np.full(task.dim, 1e-5), lower, upper)

    def force(share: float, points: Array) -> Array:
        before = -drive.energy.gradient(points) if drive.starts_held else force_of(first, points)
        after = drive.holding_force(1.0, points) if task.equilibrium is None else force_of(last, points)
        return (1 - share) * before + share * after

    windows = np.array([[hull.min(axis=0), hull.max(axis=0)]] * 2)
    return Course(potential, force, box, optimal.diffusion, windows, blends=True)


def _outskirts(measure: Measure) -> Array:
    if measure.dim == 1:
        return on_line(measure).quantile(np.array([_TAIL, 1.0]), np.array([1.0, _TAIL]))[:, None]
    return measure.sample(20_000 if measure.dim <= MOST_GRID_AXES else 100, np.random.default_rng(0))


def tail_reach(task: Task) -> float:
    """In one dimension, how many interquartile ranges of the initial distribution its window spans."""
    shares = np.array([0.25, 0.75])
    quartiles = on_line(task.source).quantile(shares, 1 - shares)
    return float(np.ptp(window_round(_outskirts(task.source), task.box)) / np.ptp(quartiles))


def window_round(points: Array, box: Box) -> Array:
    lower, upper = points.min(axis=0), points.max(axis=0)
    margin = 0.1 * (upper - lower) + 1e-6
    corners = np.clip([lower - margin, upper + margin], box.lower, box.upper)
    return np.where(box.periodic, [box.lower, box.upper], corners)


def relaxation_rate(drive: Drive) -> float:
    """How many times over the distribution relaxes in the duration, at its fastest: D tau / width^2."""
    task, diffusion = drive.task, np.linalg.inv(drive.friction)
    starts = task.source.sample(200, np.random.default_rng(0))
    moves = task.box.shortest(drive.plan.map(task, starts) - starts)
    rates = [] if task.equilibrium is None else [np.trace(diffusion @ np.linalg.inv(task.equilibrium.cov))]
    for share in (0.0, 0.5, 0.9 if drive.flow.singular_mass else 1.0):
        forces = drive.holding_force(share, starts + share * moves)
        squares = np.sort(np.einsum("ni,ij,nj->n", forces, diffusion, forces))
        # A step or a narrow barrier is not to count, and a flat density still relaxes.
        rates.append(1.5 * squares[:180].mean())
    return float(max(*rates, np.trace(diffusion @ np.linalg.inv(task.source.cov))))
