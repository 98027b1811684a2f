"""Any potential on one axis: the masses of equal cells in a window."""

from collections.abc import Callable

import numpy as np

from kantoropt.canonical.field import Field, Functional
from kantoropt.canonical.line_measure import LineMeasure, on_line
from kantoropt.canonical.task import Linear, Spread
from kantoropt.knobs.dynamics import Dynamics, Passage
from kantoropt.knobs.potential import FORBIDDEN, KnobPotential, Unresolved
from kantoropt.knobs.window import Window
from kantoropt.numerics.arrays import Array, log_sum_exp, subdivide
from kantoropt.protocol.replay.hops import Hops, across_faces

_FLOOR, _EMPTY = 1e-200, 1e-24
_PARTS, _FINER_PARTS, _MOST_ROUGH = 8, 4096, 32
_START_PARTS = 64


class Cells(Dynamics):
    def __init__(self, potential: KnobPotential, window: Window, count: int) -> None:
        task = self._task = potential.task
        self._diffusion, self._is_circle = potential.diffusion, bool(task.box.periodic[0])
        self.edges, self._width = subdivide(window.ends, count), np.ptp(window.ends) / count
        self._line = (self.edges[1:] + self.edges[:-1]) / 2
        self.points = self._line[:, None]
        self.potential = potential.at(self.points)
        ends = self.potential(np.array([potential.limits.start, potential.limits.end]))
        self._is_closed = ends.min(axis=0) >= FORBIDDEN
        before, self._after = -ends - log_sum_exp(-ends, axis=1)[:, None]  # ln of the two equilibria
        if task.physics.initial_potential is task.source.energy:
            self.start = np.exp(before).clip(_FLOOR)
        else:
            masses = self._shared_out(on_line(task.source)) * (ends[0] < FORBIDDEN)
            self.start = (masses / masses.sum()).clip(_FLOOR)
            self.blurred = task.source.negentropy.value - self.start @ np.log(self.start / self._width)
        self._offset = window.free_energy_change - self.start @ (np.log(self.start) - before)
        self._rows = [self._row(condition) for condition in task.conditions]

    def _shared_out(self, start: LineMeasure) -> Array:
        """Mass goes to the two nearest centres, in the shares that keep its mean.

        Put in its own cell, a thin peak would move by an erratic amount, on which two grids may agree.
        """
        offsets = (np.arange(_START_PARTS) + 0.5) / _START_PARTS - 0.5
        places = self.edges[:, None] + self._width * offsets
        places[[0, -1]] = self.edges[[0, -1], None]
        below, above = (side.reshape(places.shape).mean(axis=1) for side in start.split(places.ravel()))
        return np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))

    def follow(self, state: Array, settings: Array, spans: Array, is_opening: Array) -> Passage:
        """A stiff trap that travels far fills few cells at a time, so the empty ones are left out."""
        first, last = np.flatnonzero(state > _EMPTY)[[0, -1]]
        margin = (last - first) // 3 + 8
        while not self._is_circle and last - first + 2 * margin < 0.6 * len(state):
            kept = slice(max(first - margin, 0), min(last + margin + 1, len(state)))
            passage = self.advance(state[kept], self.potential(settings, kept), spans, is_opening)
            is_cut = np.array([kept.start > 0, kept.stop < len(state)])
            if passage.states[:, [0, -1]][:, is_cut].max(initial=0) < _EMPTY:
                states = np.full((len(spans) + 1, len(state)), _FLOOR)
                states[:, kept] = passage.states
                return passage._replace(states=states)
            margin *= 3
        return super().follow(state, settings, spans, is_opening)

    def advance(self, state: Array, potentials: Array, spans: Array, is_opening: Array) -> Passage:
        floors = potentials.min(axis=1, keepdims=True)
        if (floors >= FORBIDDEN).any():
            raise Unresolved("the potential is undefined wherever the particle is")
        rates = self._diffusion * spans / self._width**2
        hops = Hops(across_faces(potentials, self._is_circle), rates, self._is_circle)
        masses = hops.advance(state).clip(_FLOOR)
        logs, lost, opening = np.log(masses), masses[:-1] - masses[1:], int(is_opening.sum())
        chemical, fallen = potentials - floors + logs[1:], logs[:opening] - logs[1 : opening + 1]
        produced = np.vdot(lost, chemical) + np.vdot(masses[:opening], fallen)

        def pull_back(last: Array) -> Array:
            sources = -chemical
            sources[:-1] += chemical[1:]
            sources[opening:] += lost[opening:] / masses[opening + 1 :]
            sources[: len(fallen[1:])] += fallen[1:]
            by_rises = hops.pull_back(masses, sources, last)
            found = np.zeros((len(last), *potentials.shape))
            found[..., : by_rises.shape[-1]] -= by_rises
            found[..., 1:] += by_rises[..., : len(state) - 1]
            if self._is_circle:
                found[..., 0] += by_rises[..., -1]
            found[0] += lost
            return found

        return Passage(masses, np.array([produced]), pull_back)

    def ending(self, state: Array) -> tuple[Array, Array]:
        surprise = np.log(state) - self._after
        values, slopes = zip(
            (self._offset + state @ surprise, surprise), *(row(state) for row in self._rows), strict=True
        )
        return np.array(values), np.array(slopes)

    def _row(self, condition: object) -> Callable[[Array], tuple[float, Array]]:
        if isinstance(condition, Spread):

            def variance(state: Array) -> tuple[float, Array]:
                squares = (self._line - state @ self._line) ** 2
                return state @ squares - condition.limit.item(), squares

            return variance
        assert isinstance(condition, Linear)
        entry: Functional = condition.functionals[0]
        # Beside the logarithm of a mass, a field must be taken at the same point.
        weights = self._finite(entry.field, self._line) if entry.kappa else self._weights(entry.field)

        def functional(state: Array) -> tuple[float, Array]:
            slopes = weights + entry.kappa * np.log(state / self._width)
            return state @ slopes + entry.constant.value, slopes

        return functional

    def _finite(self, field: Field, places: Array) -> Array:
        """Where no mass can go, a field does not count."""
        values = field.along(places)
        is_closed = self._is_closed[np.searchsorted(self.edges[1:-1], places)]
        return np.where(np.isfinite(values), values, np.where(is_closed, 0.0, FORBIDDEN))

    def _weights(self, field: Field) -> Array:
        """E[field] = weights . masses, for a density that is a parabola in each cell.

        With flat cells, the error of a probability would depend on where the region's edge cuts its cell.
        """
        offsets = (np.arange(_PARTS) + 0.5) / _PARTS - 0.5
        places = (self._line[:, None] + self._width * offsets).ravel()
        values = self._finite(field, places)
        bends = np.abs(np.diff(np.pad(values, 1, "edge"), 2))
        rough = np.argsort(bends)[-_MOST_ROUGH:]
        finer = self._width / _PARTS * ((np.arange(_FINER_PARTS) + 0.5) / _FINER_PARTS - 0.5)
        values[rough] = self._finite(field, places[rough, None] + finer).mean(axis=1)
        values = values.reshape(-1, _PARTS)
        slope, bend = values @ offsets / (2 * _PARTS), values @ (offsets**2 - offsets.var()) / (2 * _PARTS)
        if not self._is_circle:
            slope[[0, -1]] = bend[[0, -1]] = 0
        return values.mean(axis=1) - 2 * bend + np.roll(bend + slope, 1) + np.roll(bend - slope, -1)

    def moments(self, states: Array) -> tuple[Array, Array]:
        means = states @ self.points
        return means, np.sum(states * (self._line - means) ** 2, axis=1)[:, None, None]

    def equilibria(self, potentials: Array) -> Array:
        return np.exp(-potentials - log_sum_exp(-potentials, axis=1)[:, None]).clip(_FLOOR)

    def friction(self, states: Array, changes: Array) -> Array:
        gains = states[:, None] * (changes - changes @ states[..., None])
        below = np.cumsum(gains, axis=-1)
        faces = np.sqrt(states) * np.sqrt(np.roll(states, -1, axis=1))
        resistance = (self._width**2 / self._diffusion / faces.clip(1e-30))[:, None]
        if self._is_circle:  # a steady current round the circle costs least
            flows = below - np.sum(below * resistance, -1, keepdims=True) / resistance.sum(-1, keepdims=True)
        else:  # each tail keeps its digits only if it is summed from its own end
            above = np.cumsum(gains[..., ::-1], axis=-1)[..., ::-1] - gains
            flows = np.where(np.cumsum(states, axis=1)[:, None] < 0.5, below, -above)
        return (flows * resistance) @ flows.swapaxes(1, 2)

    def drive(self, states: Array, changes: Array) -> Array:
        forces = np.diff(changes) / self._width
        faces = np.sqrt(states[:, 1:]) * np.sqrt(states[:, :-1])
        return self._diffusion * (forces * faces[:, None]) @ forces.swapaxes(1, 2)

    def _between_cells(self, values: Array, points: Array, outside: float) -> Array:
        period = self.edges[-1] - self.edges[0] if self._is_circle else None
        is_inside = self._is_circle | ((points[:, 0] >= self.edges[0]) & (points[:, 0] <= self.edges[-1]))
        return np.where(is_inside, np.interp(points[:, 0], self._line, values, period=period), outside)

    def log_density(self, state: Array, points: Array) -> Array:
        return self._between_cells(np.log(state / self._width), points, -np.inf)

    def score(self, state: Array, points: Array) -> Array:
        logs = np.log(state)
        slopes = (np.roll(logs, -1) - np.roll(logs, 1)) / 2 if self._is_circle else np.gradient(logs)
        return self._between_cells(slopes / self._width, points, np.nan)[:, None]

    def sample(self, state: Array, count: int, generator: np.random.Generator) -> Array:
        return np.interp(generator.random(count), np.append(0, np.cumsum(state)), self.edges)[:, None]

    def extent(self, states: Array, tail: float) -> Array:
        first, last = (
            int(np.argmax(np.cumsum(side, axis=1).max(axis=0) > tail)) for side in (states, states[:, ::-1])
        )
        return self.edges[[first, -1 - last], None]
