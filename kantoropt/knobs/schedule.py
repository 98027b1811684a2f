"""A schedule of the knobs, the limits on it, and the steps in which it is followed.

Time is a share of the duration. The knobs are in the user's units.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kantoropt.knobs.control import Control
from kantoropt.numerics.arrays import Array, subdivide

_FIRST_STEP = 1 / 8  # of the step that follows the opening
_GROWTH = 2.5  # the most by which a step is longer than the one before


@dataclass(frozen=True, eq=False)
class Schedule:
    """Linear between its nodes. It holds the values between the two jumps."""

    shares: Array  # rising from 0 to 1
    values: Array  # [node, knob]

    def at(self, shares: Array | float) -> Array:
        return np.stack([np.interp(shares, self.shares, column) for column in self.values.T], axis=-1)

    def weights(self, shares: Array) -> Array:
        """The derivative of `at` by each node, as [share, node]."""
        return Schedule(self.shares, np.eye(len(self.shares))).at(shares)

    def remeshed(self, segments: int, sizes: Array) -> Schedule:
        """With nodes that crowd where the knobs move fast or turn. `sizes` is each knob's smallest scale."""
        spans, moves = np.diff(self.shares), self._moves(sizes)
        turns = np.linalg.norm(np.diff(moves / spans[:, None], axis=0), axis=1)
        bends = (
            np.sqrt(spans * (np.append(turns[:1], turns) + np.append(turns, turns[-1:])))
            if len(turns)
            else 0 * spans
        )
        return self.with_nodes(segments, _shares_of(np.linalg.norm(moves, axis=1)) + _shares_of(bends))

    def with_nodes(self, segments: int, efforts: Array) -> Schedule:
        """New nodes share out the efforts of the old segments, and one more that is greatest at the ends.

        Whatever the guess, a schedule turns fastest just after the first jump and before the last.
        """
        marks = np.union1d(self.shares, (1 - np.cos(np.linspace(0, np.pi, 65))) / 2)
        effort = (
            np.interp(marks, self.shares, np.append(0, np.cumsum(efforts))) + np.arccos(1 - 2 * marks) / 2
        )
        shares = np.interp(np.linspace(0, effort[-1], segments + 1), effort, marks)
        return Schedule(shares, self.at(shares))

    def steps(self, count: int, sizes: Array) -> Steps:
        """About `count` steps or more, which crowd where the knobs move fast and end on every node."""
        spans = np.diff(self.shares)
        effort = (spans + _shares_of(np.linalg.norm(self._moves(sizes), axis=1))) / 2
        edges = subdivide(
            self.shares, np.maximum(np.ceil(count * effort), 2 if len(spans) < 500 else 1).astype(int)
        )
        graded, last = [0.0], _FIRST_STEP * edges[1] / _GROWTH
        for edge in edges[1:].tolist():  # what a sudden move sets off must be followed as it dies down
            while edge - graded[-1] > _GROWTH * last * (1 + 1e-9):
                last = min(_GROWTH * last, (edge - graded[-1]) / 2)
                graded.append(graded[-1] + last)
            last = edge - graded[-1]
            graded.append(edge)
        return Steps(np.array(graded), float(edges[1]))

    def _moves(self, sizes: Array) -> Array:
        return np.diff(self.values, axis=0) / np.maximum(np.ptp(self.values, axis=0), sizes)


def _shares_of(amounts: Array) -> Array:
    """They add up to 1, unless all are slight."""
    return amounts / max(amounts.sum(), 0.1)


class Steps(NamedTuple):
    edges: Array
    opening: float  # the share until which the first jump may still be dying down

    def split(self, parts: int) -> Steps:
        return Steps(subdivide(self.edges, parts), self.opening)


@dataclass(frozen=True, eq=False)
class Limits:
    """One entry for each knob. `reach` is its rate times the duration, and infinite if it may jump."""

    start: Array
    end: Array
    least: Array
    most: Array
    reach: Array

    @classmethod
    def of(cls, control: Control, duration: float) -> Limits:
        start, end = control._column("start"), control._column("end")
        reach = np.maximum(control._column("rate", np.inf) * duration, np.abs(end - start))
        return cls(start, end, control._column("min", -np.inf), control._column("max", np.inf), reach)

    def envelope(self, shares: Array) -> tuple[Array, Array]:
        """The least and the most that each knob can be at each time."""
        with np.errstate(invalid="ignore"):
            since, until = (
                np.nan_to_num(np.outer(span, self.reach), nan=np.inf, posinf=np.inf)
                for span in (shares, 1 - shares)
            )
        least = np.maximum(self.least, np.maximum(self.start - since, self.end - until))
        return least, np.maximum(
            np.minimum(self.most, np.minimum(self.start + since, self.end + until)), least
        )

    def enforce(self, schedule: Schedule) -> Schedule:
        """A schedule within the limits, which is this one if it keeps to them."""
        values = np.clip(schedule.values, *self.envelope(schedule.shares))
        if np.isfinite(self.reach).any():
            for node, most in enumerate(np.outer(np.diff(schedule.shares), self.reach), 1):
                values[node] = np.clip(values[node], values[node - 1] - most, values[node - 1] + most)
        return Schedule(schedule.shares, values.clip(self.least, self.most))

    def ramp(self) -> Schedule:
        return Schedule(np.array([0.0, 1.0]), np.array([self.start, self.end]))
