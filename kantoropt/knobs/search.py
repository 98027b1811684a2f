"""The search for a schedule: descend from several guesses on few nodes, and refine the best.

Its effort is counted and not timed, so that it gives the same answer on any machine.
"""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from kantoropt.knobs.conditions import margins, meets_the_task, misses
from kantoropt.knobs.descent import Neighbourhood
from kantoropt.knobs.dynamics import row_counts
from kantoropt.knobs.guesses import detours
from kantoropt.knobs.measure import Grid, Measurement, measure
from kantoropt.knobs.metric import Metric
from kantoropt.knobs.potential import Unresolved
from kantoropt.knobs.schedule import Schedule
from kantoropt.numerics.arrays import Array

FIRST_SEGMENTS = 8
_MOST_SEGMENTS, _MOST_UNKNOWNS = 128, 200
_MOST_DETOURS, _MOST_TURNS = 8, 8
_PENALTY, _RADIUS = 30.0, 3.0
_HOPELESS = 8.0  # a guess that wastes this many times as much as the best is not followed
_NEAR = 1e-2  # a miss that the last nudge can mend
# In the units of Grid.cost, at the default tolerance: for one grid, and for a whole stage.
_ROUGH_GRID, _FAIR_GRID, _FINAL_GRID = 3e5, 1e6, 2e7
_EXPLORING, _REFINING = 3e7, 1e8


class Level(NamedTuple):
    """How carefully to descend."""

    rtol: float  # of the grid
    grid_cost: float
    iterations: int
    gain: float  # a step that gains less than this share ends the descent


_ROUGH = Level(3e-2, _ROUGH_GRID, 20, 3e-4)


class Candidate(NamedTuple):
    found: Measurement
    prices: Array

    @property
    def priced_work(self) -> float:
        """The work once the conditions are just met, to first order."""
        return self.found.work + float(self.prices @ self.found.residuals)

    @property
    def miss(self) -> float:
        """Nothing, if it nearly meets the task."""
        miss = float(misses(self.found)[0].max(initial=0.0))
        is_cheap = self.prices.any() and abs(self.priced_work - self.found.work) < 0.2 * self.found.scale
        return 0.0 if miss < (10 * _NEAR if is_cheap else _NEAR) else miss

    def beats(self, other: "Candidate | None", margin: float = 0.0) -> bool:
        if other is None or self.miss or other.miss:
            return other is None or self.miss < other.miss
        return self.priced_work + self.found.errors[0] < other.priced_work + other.found.errors[0] + margin


def measure_closely(
    grid: Grid, schedule: Schedule, rtol: float, prices: Array | None = None, effort: float = 1.0
) -> Measurement:
    """What is reported. It starts afresh, so it owes nothing to the grids that the schedule was found on."""
    return measure(replace(grid, fineness=2, splits=2), schedule, rtol / 4, effort * _FINAL_GRID, prices)


class Search:
    """`best` is always there to be taken, so the search may be stopped at any time."""

    def __init__(self, grid: Grid, lower: float, rtol: float, on_step: Callable[[], None]) -> None:
        self._grid, self._potential, self._rtol, self._on_step = grid, grid.potential, rtol, on_step
        task = grid.potential.task
        self._lower, self._no_prices = lower, np.zeros(sum(row_counts(task)))
        self._least_scale = 0.0 if task.tether else lower - task.offset.value / task.physics.kT
        self._spent, self._patience = 0.0, max(np.sqrt(1e-3 / rtol), 1.0)
        self._finest: Measurement | None = None  # a guess that has more nodes than a first descent
        self.best: Candidate | None = None

    def run(self, guesses: Iterable[Schedule | None]) -> None:
        sizes, budget = self._potential.sizes, self._patience * _EXPLORING
        for guess in filter(None, guesses):
            self._try(guess, budget / 2)
            if self._is_near_the_bound(_ROUGH.rtol) or self._is_settled(budget):
                break
        else:
            for count, guess in enumerate(islice(detours(self._potential, FIRST_SEGMENTS), _MOST_DETOURS)):
                if (
                    self._is_settled(budget if count < min(2 * len(sizes), 4) else 0)
                    or self._spent > 2 * budget
                ):
                    break
                self._try(guess, budget / 4)
        self._spent = 0.0
        self._refine(self._patience * _REFINING)

    def _spend(self, cost: float) -> None:
        self._spent += cost
        self._on_step()

    def _is_settled(self, budget: float) -> bool:
        return self.best is not None and not self.best.miss and self._spent >= budget

    def _is_near_the_bound(self, rtol: float) -> bool:
        best = self.best
        return (
            best is not None and not best.miss and best.priced_work - self._lower <= rtol * best.found.scale
        )

    def _measured(self, schedule: Schedule, rtol: float, grid_cost: float, prices: Array) -> Candidate:
        found = measure(self._grid, schedule, rtol, grid_cost, prices)
        self._spend(found.spent)
        return Candidate(found, prices)

    def _try(self, guess: Schedule, budget: float) -> None:
        with contextlib.suppress(Unresolved, np.linalg.LinAlgError):
            first = self._measured(guess, 1.0, _ROUGH_GRID, self._no_prices).found
            if self.best and not self.best.miss and first.scale > _HOPELESS * self.best.found.scale:
                return
            if len(guess.shares) != FIRST_SEGMENTS + 1:
                self._finest = first if len(guess.shares) > FIRST_SEGMENTS else self._finest
                guess = _remeshed(first, FIRST_SEGMENTS)
            found = self._descend(guess, self._no_prices, _ROUGH, self._spent + budget)
            self.best = found if found.beats(self.best) else self.best

    def _descend(self, schedule: Schedule, prices: Array, level: Level, budget: float) -> Candidate:
        """The coordinates, the nodes and the grid suit only a neighbourhood, so they are renewed."""
        penalty, radius = _PENALTY, _RADIUS
        here = best = self._measured(schedule, level.rtol, level.grid_cost, prices)
        for _ in range(_MOST_TURNS):
            nearby = Neighbourhood(here.found, max(here.found.scale, self._least_scale))
            step = nearby.descend(level.iterations, level.gain, penalty, radius, self._spend)
            there = self._measured(step.schedule, level.rtol, level.grid_cost, step.prices)
            here, best = here._replace(prices=step.prices), best._replace(prices=step.prices)
            slack = level.rtol * there.found.scale
            is_still = abs(here.priced_work - there.priced_work) < 3 * slack and not there.miss
            is_stuck = step.length < 0.9 * radius and there.miss > 0.9 * here.miss > 0
            best = there if there.beats(best, slack) else best
            if is_still or self._spent > budget or (is_stuck and penalty > _PENALTY):
                break
            if here.miss or there.beats(here, slack) or (there.miss and step.miss < _NEAR and there.miss < 1):
                penalty *= 30 if step.miss > _NEAR and step.length < 0.9 * radius else 1
                here = there
                if level is _ROUGH:
                    here = self._measured(
                        _remeshed(there.found, FIRST_SEGMENTS), level.rtol, level.grid_cost, step.prices
                    )
            else:
                radius = step.length / 3
        return best

    def _refine(self, budget: float) -> None:
        most, rtol = min(_MOST_SEGMENTS, _MOST_UNKNOWNS // len(self._potential.names)), self._rtol
        segments, level = FIRST_SEGMENTS, Level(min(1e-2, np.sqrt(rtol) / 3), _FAIR_GRID, 40, rtol / 1000)
        while self.best and segments < most and self._spent < budget / 2:
            segments, before = min(2 * segments, most), self.best
            try:
                schedule = self._finer_start(before, segments, level)
                after = self._descend(schedule, before.prices, level, self._spent + budget / 4)
                # Both are measured closely, or the error of a grid would pass for a gain.
                before, after = (
                    self._measured(each.found.schedule, rtol, 2 * _FAIR_GRID, after.prices)
                    for each in (before, after)
                )
            except (Unresolved, np.linalg.LinAlgError):
                return
            self.best = after if after.beats(before, after.found.errors[0]) else before
            if self.best.miss > 0.5 * before.miss > 0 or self._is_near_the_bound(rtol / 4):
                return
            # The error of linear pieces falls at least fourfold with each doubling.
            gained = (before.priced_work - self.best.priced_work) / self.best.found.scale
            if not before.miss and gained < (rtol / 2 if segments > 2 * FIRST_SEGMENTS else rtol - 1e-3):
                return

    def _finer_start(self, before: Candidate, segments: int, level: Level) -> Schedule:
        """In a slow protocol, few nodes are so poor that the geodesic may be the better start."""
        starts = [Metric(before.found, before.found.scale).refined(segments)]
        if self._finest and not before.miss:
            finest = Candidate(self._finest, before.prices)
            if finest.beats(before, self._finest.errors[0]):
                starts.append(_remeshed(self._finest, segments))
                other = self._measured(starts[1], level.rtol, level.grid_cost, before.prices)
                return starts[1] if other.beats(before) else starts[0]
        return starts[0]

    def finish(self) -> Candidate | None:
        """The best schedule, nudged until it meets the task as closely measured."""
        if self.best is None:
            return None
        (coarse, prices), task = self.best, self._potential.task
        found = measure_closely(self._grid, coarse.schedule, self._rtol, prices)
        for _ in range(4 if task.conditions and not self.best.miss else 0):
            wasted = -prices @ found.residuals - np.abs(prices) @ found.errors[1:]
            if meets_the_task(found) and not _wants_room(found) and wasted < self._rtol / 10 * found.scale:
                break
            grid = replace(coarse.grid, window=found.grid.window)
            schedule = Neighbourhood(replace(found, grid=grid), found.scale).onto_the_task(prices).schedule
            found = measure_closely(self._grid, schedule, self._rtol, prices)
        return Candidate(found, prices if meets_the_task(found) else self._no_prices)


def _remeshed(found: Measurement, segments: int) -> Schedule:
    return Metric(found, found.scale).remeshed(segments)


def _wants_room(found: Measurement) -> bool:
    """Whether an inequality is met only within its error."""
    task = found.grid.potential.task
    values, _, owners = margins(task, found.residuals, found.errors[1:] / 2)
    senses = [task.conditions[k].sense if task.conditions[k].bound.size else "equals" for k in owners]
    return any(value > 1e-9 and sense != "equals" for value, sense in zip(values, senses, strict=True))
