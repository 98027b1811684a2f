"""The search for a schedule: descend from several guesses on few nodes, and refine the best."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from kantoropt.knobs.conditions import margins, meets_the_task, misses
from kantoropt.knobs.descent import Neighbourhood
from kantoropt.knobs.dynamics import row_counts
from kantoropt.knobs.guesses import detours
from kantoropt.knobs.measure import Grid, Measurement, measure
from kantoropt.knobs.potential import Unresolved
from kantoropt.knobs.schedule import Schedule
from kantoropt.numerics.arrays import Array

FIRST_SEGMENTS = 8
_MOST_SEGMENTS, _MOST_UNKNOWNS = 128, 200
_PENALTY = 30.0
_ROUGH, _FAIR = 3e-2, 1e-2  # the error of the grids on which guesses are compared, and the best is refined
_ROUGH_BUDGET, _FAIR_BUDGET, _FINAL_BUDGET = 3e5, 1e6, 2e7  # see Grid.cost
_MOST_DETOURS = 8


class Candidate(NamedTuple):
    found: Measurement
    prices: Array

    @property
    def priced_work(self) -> float:
        """The work once the conditions are just met, to first order."""
        return self.found.work + float(self.prices @ self.found.residuals)

    @property
    def miss(self) -> float:
        return float(misses(self.found)[0].max(initial=0.0))

    @property
    def rank(self) -> tuple[float, float]:
        """Any that nearly meets the task comes before any that does not."""
        is_near = self.miss < 0.1 and abs(self.priced_work - self.found.work) < 0.2 * self.found.scale
        return 0.0 if is_near and (self.prices.any() or self.miss < _FAIR) else self.miss, self.priced_work


def measure_closely(grid: Grid, schedule: Schedule, rtol: float, prices: Array | None = None) -> Measurement:
    """What is reported. It starts afresh, so it owes nothing to the grids that the schedule was found on."""
    return measure(replace(grid, fineness=2, splits=2), schedule, rtol / 4, _FINAL_BUDGET, prices)


class Search:
    """`best` is always there to be taken, so the search may be stopped at any time."""

    def __init__(self, grid: Grid, lower: float, rtol: float, on_step: Callable[[], None]) -> None:
        self._grid, self._potential, self._rtol, self._on_step = grid, grid.potential, rtol, on_step
        task = grid.potential.task
        self._lower, self._no_prices = lower, np.zeros(sum(row_counts(task)))
        self._least_scale = 0.0 if task.tether else lower - task.offset.value / task.physics.kT
        self.best: Candidate | None = None

    def run(self, guesses: Iterable[Schedule | None]) -> None:
        sizes = self._potential.sizes
        for guess in filter(None, guesses):
            self._try(guess.remeshed(FIRST_SEGMENTS, sizes))
            if self._is_near_the_bound(_ROUGH):
                break
        else:
            for count, guess in enumerate(islice(self._detours(), _MOST_DETOURS)):
                if count >= min(2 * len(sizes), 4) and self.best and not self.best.rank[0]:
                    break
                self._try(guess)
        self._refine()

    def _detours(self) -> Iterator[Schedule]:
        return detours(self._potential, FIRST_SEGMENTS)

    def _is_near_the_bound(self, rtol: float) -> bool:
        best = self.best
        return bool(best and not best.rank[0] and best.priced_work - self._lower <= rtol * best.found.scale)

    def _try(self, guess: Schedule) -> None:
        with contextlib.suppress(Unresolved, np.linalg.LinAlgError):
            found = self._descend(guess, _ROUGH, _ROUGH_BUDGET, 25, 1e-4)
            self.best = min(filter(None, (self.best, found)), key=lambda each: each.rank)

    def _descend(
        self, schedule: Schedule, rtol: float, budget: float, iterations: int, gain: float
    ) -> Candidate:
        """The coordinates and the grid suit only a neighbourhood, so they are renewed after a long way."""
        penalty = _PENALTY
        here = Candidate(measure(self._grid, schedule, rtol, budget), self._no_prices)
        for turn in range(4):
            scale = max(here.found.scale, self._least_scale)
            step = Neighbourhood(here.found, scale).descend(iterations, gain, penalty, self._on_step)
            schedule = step.schedule
            there = Candidate(measure(self._grid, schedule, rtol, budget, step.prices), step.prices)
            gained = here._replace(prices=step.prices).priced_work - there.priced_work
            here = there
            if step.miss > _FAIR:
                penalty *= 10
            elif abs(gained) < 3 * rtol * there.found.scale and there.miss < 3 * rtol:
                break
            if turn < 3:
                schedule = schedule.remeshed(len(schedule.shares) - 1, self._potential.sizes)
                here = here._replace(found=measure(self._grid, schedule, rtol, budget, step.prices))
        return there

    def _refine(self) -> None:
        most = min(_MOST_SEGMENTS, _MOST_UNKNOWNS // len(self._potential.names))
        segments, rtol = FIRST_SEGMENTS, min(_FAIR, np.sqrt(self._rtol) / 3)
        while self.best and segments < most:
            segments, before = min(2 * segments, most), self.best
            schedule = before.found.schedule.remeshed(segments, self._potential.sizes)
            with contextlib.suppress(Unresolved, np.linalg.LinAlgError):
                after = self._descend(schedule, rtol, _FAIR_BUDGET, 60, self._rtol / 300)
                # Both are measured closely, or the error of a grid would pass for a gain.
                before, after = (
                    Candidate(
                        measure(self._grid, each.found.schedule, self._rtol, 4 * _FAIR_BUDGET, after.prices),
                        after.prices,
                    )
                    for each in (before, after)
                )
                is_worse = after.priced_work - before.priced_work > before.found.errors[0] / 2
                self.best = before if (after.rank[0], is_worse) > (before.rank[0], False) else after
            gained = before.priced_work - self.best.priced_work
            if self.best.rank[0] > 0.5 * before.rank[0] > 0 or self._is_near_the_bound(self._rtol / 4):
                return
            if (
                segments > 2 * FIRST_SEGMENTS
                and not before.rank[0]
                and gained < self._rtol * self.best.found.scale
            ):
                return

    def finish(self) -> Candidate | None:
        """The best schedule, nudged until it meets the task as closely measured."""
        if self.best is None:
            return None
        (coarse, prices), task = self.best, self._potential.task
        found = measure_closely(self._grid, coarse.schedule, self._rtol, prices)
        for _ in range(4 if task.conditions and not self.best.rank[0] else 0):
            if meets_the_task(found) and not _wants_room(found):
                break
            nearby = Neighbourhood(
                replace(found, grid=replace(coarse.grid, window=found.grid.window)), found.scale
            )
            found = measure_closely(self._grid, nearby.onto_the_task().schedule, self._rtol, prices)
        return Candidate(found, prices)


def _wants_room(found: Measurement) -> bool:
    """Whether an inequality is met only within its error."""
    task = found.grid.potential.task
    values, _, owners = margins(task, found.residuals, found.errors[1:] / 2)
    return any(
        value > 1e-9 and task.conditions[k].sense != "equals" for value, k in zip(values, owners, strict=True)
    )
