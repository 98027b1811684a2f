"""The stretch of one axis that the cells cover. Its ends reflect, so they must lie where no mass comes."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kantoropt.canonical.line_measure import on_line
from kantoropt.knobs.potential import FORBIDDEN, KnobPotential
from kantoropt.numerics.arrays import Array, log_sum_exp, subdivide

_TAIL = 1e-8
_MARGIN = 0.06
_SAMPLES = 2**16
_DEPTH = 25.0  # kT above the lowest place: higher ones need not be resolved
_MISS = 0.3  # kT


class Window:
    def __init__(self, potential: KnobPotential, ends: Array) -> None:
        self._potential, box = potential, potential.task.box
        walls = np.array([box.lower[0], box.upper[0]])
        self.ends = walls if box.periodic[0] else np.clip(ends, *walls)
        self._is_wall = self.ends == walls
        limits = potential.limits
        self._settings = np.array([limits.start, limits.end])
        # A place that is forbidden before and after, as in a table, is a wall too. It must be a cell's edge.
        allowed = np.flatnonzero((self._sampled(self._settings) < FORBIDDEN).any(axis=0))
        if not box.periodic[0] and len(allowed):
            self._is_wall |= [allowed[0] > 0, allowed[-1] < _SAMPLES - 1]
            self.ends = subdivide(self.ends, _SAMPLES)[[allowed[0], allowed[-1] + 1]]

    @classmethod
    def first(cls, potential: KnobPotential) -> Window:
        """Round the initial distribution and the final equilibrium."""
        task, tails = potential.task, np.array([_TAIL, 1.0])
        measures = [task.source] if task.tether else [task.source, task.equilibrium]
        places = np.concatenate([on_line(measure).quantile(tails, tails[::-1]) for measure in measures])
        return cls(potential, _padded(np.array([places.min(), places.max()])))

    @property
    def tail(self) -> float:
        """The mass that may be left out. Over a long time, even a faint tail carries a current."""
        scales = [condition.scale for condition in self._potential.task.conditions]
        return (
            _TAIL * min([1.0, *(100 * scale for scale in scales)]) / max(self._potential.diffusion / 100, 1)
        )

    def fitted(self, used: Array, may_shrink: bool) -> Window | None:
        """A window that suits mass which reached as far as `used`, unless this one does."""
        width = np.ptp(self.ends)
        is_tight = (np.abs(used - self.ends) < 0.1 * _MARGIN * width) & ~self._is_wall
        if is_tight.any():
            return Window(self._potential, self.ends + 0.3 * width * is_tight * [-1, 1])
        if may_shrink and np.ptp(np.clip(_padded(used), *self.ends)) < 0.8 * width:
            smaller = Window(self._potential, np.clip(_padded(used), *self.ends))
            return smaller if np.ptp(smaller.ends) < width else None
        return None

    def _sampled(self, settings: Array, count: int = _SAMPLES) -> Array:
        places = self.ends[0] + np.ptp(self.ends) * (np.arange(count) + 0.5) / count
        return self._potential(places[:, None], settings)

    @cached_property
    def free_energy_change(self) -> float:
        """Between the two equilibria within the window, far more closely than the cells could give it."""
        return float(-np.diff(log_sum_exp(-self._sampled(self._settings), axis=1))[0])

    def resolves(self, cells: int, settings: Array) -> bool:
        """Whether the cells see the whole potential. Two grids that both miss a thin well would agree."""
        parts = max(_SAMPLES // 4 // cells, 1)
        fine = self._sampled(np.vstack([self._settings, settings]), cells * parts)
        heights = (fine - fine.min(axis=1, keepdims=True)).reshape(len(fine), cells, parts)
        misses = np.abs(heights - np.linspace(heights[..., 0], heights[..., -1], parts, axis=-1)).max(axis=-1)
        return not (
            (misses > _MISS) & (heights.min(axis=-1) < _DEPTH) & (heights.max(axis=-1) < FORBIDDEN / 2)
        ).any()


def _padded(ends: Array) -> Array:
    return ends + _MARGIN * np.ptp(ends) * np.array([-1, 1])
