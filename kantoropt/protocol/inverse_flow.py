"""The flow of a plan that is given by its inverse. In a trough, only the places of arrival vary smoothly."""

from functools import cached_property

import numpy as np

from kantoropt.bounds.entropic.inverse_map import InverseMap
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.flow import Trace
from kantoropt.protocol.space_flow import SpaceFlow

_EARLY = 0.02  # until this share of the duration, the starts tell places apart better than the ends do


class InverseFlow(SpaceFlow):
    singular_mass, has_gap = 0.0, False

    def __init__(self, task: Task, plan: InverseMap) -> None:
        super().__init__(task, plan)
        self._cell = np.ptp(plan.corners, axis=0) / plan.potential.shape
        self._undoing = plan.back

    @cached_property
    def _back(self) -> SpaceFlow:
        """The same flow, with time running backwards."""
        back, (starts, moves) = SpaceFlow(self.task, self._undoing), self._probes
        back._probes, back.bend_steps = (starts + moves, -moves), self._cell / 2
        return back

    def trace(self, share: float, points: Array) -> Trace:
        if share < _EARLY:
            return super().trace(share, points)
        back = self._back.trace(1 - share, points)
        log_stretch = back.log_stretch - np.where(back.in_gap, 0.0, self._back.log_stretch(1.0, back.starts))
        return Trace(back.starts + back.moves, -back.moves, log_stretch, back.in_gap, back.starts)

    def gradient(self, share: float, trace: Trace, by_start: Array) -> Array:
        if share < _EARLY:
            return super().gradient(share, trace, by_start)
        ends = trace.labels
        by_end = np.einsum("nij,ni->nj", self._undoing.jacobian(self.task, ends), by_start)
        back = Trace(ends, -trace.moves, trace.log_stretch, trace.in_gap, ends)
        return self._back.gradient(1 - share, back, by_end - self._back._bend(1.0, ends))

    def action(self, trace: Trace) -> Array:
        return self._from_ends(trace.starts, trace.moves) - self._mean_action

    def _path_integral(self, starts: Array) -> Array:
        return self._from_ends(starts, self.moves(starts))

    def _from_ends(self, starts: Array, moves: Array) -> Array:
        return -self._back._path_integral(starts + moves) - (moves**2).sum(axis=1) / 2
