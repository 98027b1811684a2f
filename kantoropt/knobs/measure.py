"""The work of a schedule and what it achieves, on grids that are refined until they agree."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from kantoropt.canonical.task import Linear, Target, Task
from kantoropt.errors import InputError
from kantoropt.knobs.cells import Cells
from kantoropt.knobs.dynamics import Dynamics, Passage, row_counts
from kantoropt.knobs.gaussian_rows import needs_the_shape
from kantoropt.knobs.moments import Moments
from kantoropt.knobs.potential import KnobPotential, Unresolved
from kantoropt.knobs.schedule import Schedule, Steps
from kantoropt.knobs.window import Window
from kantoropt.numerics.arrays import Array

_CELLS = (58, 82)  # the ratio of their squares is 2, like that of the two time steps
_STEPS = 24
_CHUNK = 50_000  # values of the potential that are held at once
_STEP_COST = 300  # a step costs as much as this many cells more
_MOST_GRIDS = 60
NOTHING = 1e-10  # kT


def follows_moments(potential: KnobPotential) -> bool:
    return potential.is_quadratic and (potential.task.dim > 1 or potential.task.source.is_gaussian)


def refuse_what_has_no_gradient(potential: KnobPotential) -> None:
    task = potential.task
    for condition in task.conditions:
        if isinstance(condition, Linear) and condition.barrier is not None:
            raise InputError(
                f"{condition.label}: no finite potential empties a region, so knobs cannot. "
                "Allow a small probability, such as 1e-3."
            )
        if isinstance(condition, Target) and not (
            follows_moments(potential) and condition.measure.is_gaussian
        ):
            raise InputError(
                "A few knobs cannot reach a given distribution exactly, unless a quadratic trap takes one "
                "Gaussian to another. Limit the KL divergence from it instead, as in at_most = 0.01."
            )
        if task.dim > 1 and not task.source.is_gaussian and needs_the_shape(condition):
            raise InputError(
                f"{condition.label}: with knobs on several axes, this needs a Gaussian start. From any "
                "other, only means, covariances, correlations and quadratic expectations can be limited."
            )


@lru_cache(4)
def _fewest_steps(schedule: Schedule, potential: KnobPotential) -> Steps:
    return schedule.steps(_STEPS, potential.sizes)


class Run(NamedTuple):
    """Canonical, and in kT."""

    figures: Array  # the work, and then the residuals
    produced: Array
    mean: Array
    cov: Array
    extent: Array

    def plus(self, other: Run, less: Run) -> Run:
        return Run(
            *(a + b - c for a, b, c in zip(self[:-1], other[:-1], less[:-1], strict=True)), self.extent
        )  # type: ignore[call-arg]


@dataclass(frozen=True)
class Grid:
    """A coarse and a fine discretisation. The error of implicit Euler on cells is a dt + b width^2, and the
    fine one halves both terms, so that twice its result less the coarse one's is of second order in time."""

    potential: KnobPotential
    window: Window | None  # None where the moments are followed
    fineness: int = 1
    splits: int = 1
    _built: dict[object, tuple[Dynamics, ...]] = field(
        default_factory=dict, compare=False
    )  # shared by copies

    @classmethod
    def first(cls, potential: KnobPotential) -> Grid:
        return cls(potential, None if follows_moments(potential) else Window.first(potential))

    @property
    def pair(self) -> tuple[Dynamics, ...]:
        if (key := (self.window, self.fineness)) not in self._built:
            self._built[key] = (
                tuple(Cells(self.potential, self.window, count * self.fineness) for count in _CELLS)
                if self.window
                else (Moments(self.potential, self.fineness),) * 2
            )
        return self._built[key]

    def steps(self, schedule: Schedule) -> tuple[Steps, Steps]:
        steps = _fewest_steps(schedule, self.potential)
        return steps.split(self.splits), steps.split(2 * self.splits)

    def cost(self, schedule: Schedule) -> float:
        """In updates of one cell, each of which takes some tens of nanoseconds."""
        cells = 0 if self.window is None else self.fineness * _CELLS[1]
        rays = 0 if self.window or self.potential.task.dim == 1 else 50_000 * self.fineness
        return rays + 3 * self.splits * len(_fewest_steps(schedule, self.potential).edges) * (
            cells + _STEP_COST
        )

    def passages(self, dynamics: Dynamics, schedule: Schedule, steps: Steps) -> Iterator[Passage]:
        state, size = dynamics.start, max(_CHUNK // len(dynamics.points), 8)
        for first in range(0, len(steps.edges) - 1, size):
            edges = steps.edges[first : first + size + 1]
            passage = dynamics.follow(
                state, schedule.at(edges[1:]), np.diff(edges), edges[:-1] < steps.opening
            )
            state = passage.states[-1]
            yield passage

    def run(self, schedule: Schedule) -> Run:
        runs, tail = [], 1e-8 if self.window is None else self.window.tail
        for dynamics, steps in zip(self.pair, self.steps(schedule), strict=True):
            produced, corners = np.zeros(self.potential.task.dim), []
            for passage in self.passages(dynamics, schedule, steps):
                produced += passage.produced
                corners.append(dynamics.extent(passage.states[::-4], tail))
            corners.append(dynamics.extent(dynamics.start[None], tail))
            figures, (mean, cov) = (
                dynamics.ending(passage.states[-1])[0],
                dynamics.moments(passage.states[-1:]),
            )
            figures[0] += produced.sum()
            extent = np.array([np.min(corners, axis=(0, 1)), np.max(corners, axis=(0, 1))])
            runs.append(Run(figures, produced + dynamics.blurred, mean[0], cov[0], extent))
        return runs[1].plus(runs[1], runs[0])

    def states(self, schedule: Schedule, shares: Array) -> Array:
        """Those of the fine dynamics, to first order in the time step."""
        steps = self.steps(schedule)[1]
        steps = steps._replace(edges=np.union1d(steps.edges[steps.edges < shares.max()], shares))
        wanted, found, first = np.searchsorted(steps.edges, shares), {0: self.pair[1].start}, 0
        for passage in self.passages(self.pair[1], schedule, steps):
            found |= {
                k: passage.states[k - first].copy() for k in wanted if 0 < k - first < len(passage.states)
            }
            first += len(passage.states) - 1
        return np.array([found[k] for k in wanted])


@dataclass(frozen=True, eq=False)
class Measurement:
    schedule: Schedule
    run: Run
    errors: Array  # of the figures
    grid: Grid  # the coarsest on which the figures are that good
    spent: float  # see Grid.cost

    @property
    def work(self) -> float:
        return float(self.run.figures[0])

    @property
    def residuals(self) -> Array:
        return self.run.figures[1:]

    @property
    def scale(self) -> float:
        return scale_of(self.grid.potential.task, self.run)


def scale_of(task: Task, run: Run) -> float:
    """The part of the work that a protocol can change, in kT."""
    changeable = run.produced.sum() if task.tether else run.figures[0] - task.offset.value / task.physics.kT
    return max(float(changeable), NOTHING)


def row_scales(task: Task) -> Array:
    return np.repeat([condition.scale for condition in task.conditions], row_counts(task))


def measure(
    start: Grid, schedule: Schedule, rtol: float, budget: float, prices: Array | None = None
) -> Measurement:
    """Refine in space or in time until a further halving changes no figure by more than `rtol` of its scale.

    `prices` are those of the residuals, whose errors must not be worth more than that either.
    """
    task = start.potential.task
    prices = np.zeros(sum(row_counts(task))) if prices is None else np.abs(prices)
    settings, runs = schedule.remeshed(6, start.potential.sizes).values, dict[Grid, Run]()

    def run(grid: Grid) -> Run:
        if grid not in runs:
            runs[grid] = grid.run(schedule)
        return runs[grid]

    grid, may_shrink, checked = start, True, None
    for _ in range(_MOST_GRIDS):
        may_grow = 4 * grid.cost(schedule) < budget
        if grid.window is not checked and grid.window and may_grow:
            if not grid.window.resolves(_CELLS[0] * grid.fineness, settings):
                grid = replace(grid, fineness=2 * grid.fineness)
                continue
            checked = grid.window
        finer = [replace(grid, splits=2 * grid.splits)]
        if grid.window or (task.dim > 1 and any(map(needs_the_shape, task.conditions))):
            finer.append(replace(grid, fineness=2 * grid.fineness))
        try:
            extent = run(grid).extent[:, 0]
        except Unresolved:
            if not may_grow:
                raise
            grid = finer[0]
            continue
        if grid.window and (window := grid.window.fitted(extent, may_shrink)):
            may_shrink &= bool(np.ptp(window.ends) < np.ptp(grid.window.ends))
            grid = replace(grid, window=window)
            continue
        best, errors = run(finer[0]), [np.abs(run(each).figures - run(grid).figures) for each in finer]
        best = best.plus(run(finer[-1]), run(grid)) if len(finer) > 1 else best
        scale, sizes = scale_of(task, best), np.maximum(row_scales(task), np.abs(best.figures[1:]))
        faults = [max((e[0] + prices @ e[1:]) / scale, np.max(e[1:] / sizes, initial=0)) for e in errors]
        worst = finer[int(np.argmax(faults))]
        if sum(faults) <= rtol or 2 * worst.cost(schedule) > budget:
            spent = sum(each.cost(schedule) for each in runs)
            return Measurement(schedule, best, np.sum(errors, axis=0), grid, spent)
        grid = worst
    raise Unresolved("the particle is thrown out")
