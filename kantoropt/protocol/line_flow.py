"""The flow on a line or a circle.

Mass is labelled by its place at half time, which rises strictly across point masses and gaps alike.
"""

from functools import cached_property

import numpy as np

from kantoropt.bounds.evidence import Plan
from kantoropt.bounds.line.polyline import LinePlan, Polyline
from kantoropt.canonical.line_measure import on_line
from kantoropt.canonical.task import Linear, Task
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.flow import LEAST_MASS, STEEPEST, Flow, Trace
from kantoropt.protocol.line_slopes import SLIVER, LogSlope

_TAIL = 1e-10  # beyond this quantile, an engine's polyline is squeezed against the end of its box
_LEAST_GAP = 1e-3


class LineFlow(Flow):
    def __init__(self, task: Task, plan: Plan) -> None:
        super().__init__(task)
        self.source, self.period = on_line(task.source), float(task.box.period[0])
        whole = _polyline(task, plan)
        starts, ends = whole.starts, np.maximum.accumulate(whole.ends)
        starts, ends = self._from_thinnest(starts, ends) if self.period else self._without_tails(starts, ends)
        new = np.append(True, np.diff(starts + ends) > 0)
        self.starts, self.ends = starts[new], ends[new]
        self.moves, self.labels = self.ends - self.starts, (self.starts + self.ends) / 2
        tails = np.ones(len(self.starts)) if self.period else np.minimum(*self.source.split(self.starts))
        self.log_slope = LogSlope(self.starts, self.ends, tails, self.period)
        self._outer_slopes = np.exp(self.log_slope(self.labels[[0, -1]]))
        self.outer_stretch = float(self._outer_slopes.max())
        self.core = self.starts[:1], self.starts[-1:]
        pieces = np.diff(self.starts) * (self.moves[1:] + self.moves[:-1]) / 2
        self._actions = np.append(0, np.cumsum(pieces))

    def _without_tails(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        cuts = self.source.quantile(np.array([_TAIL, 1.0]), np.array([1.0, _TAIL]))
        inside = (starts > cuts[0]) & (starts < cuts[1])
        first, last = np.interp(cuts, starts, ends)
        return np.r_[cuts[0], starts[inside], cuts[1]], np.r_[first, ends[inside], last]

    def _from_thinnest(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Open the circle where it is emptiest, so that a potential that fails to close does no harm."""
        runs, rises = np.diff(starts), np.diff(ends)
        middles = self.task.box.wrap((starts[:-1] + runs / 2)[:, None])[:, 0]
        thickness = np.exp(self.source.log_density(middles)) * runs / np.maximum(runs + rises, SLIVER)
        at = int(np.argmin(np.where(runs + rises > 10 * SLIVER, thickness, np.inf)))
        starts, ends = (np.append(side[at:], side[: at + 1] + self.period) for side in (starts, ends))
        return np.maximum.accumulate(starts), np.maximum.accumulate(ends)

    def trace(self, share: float, points: Array) -> Trace:
        places, line = (1 - share) * self.starts + share * self.ends, points[:, 0]
        if self.period:
            line = places[0] + np.mod(line - places[0], self.period)
        labels = np.interp(line, places, self.labels)
        beyond = line - np.clip(line, places[0], places[-1])
        slopes = self._outer_slopes[(beyond > 0).astype(int)]
        further = beyond / (1 - share + share * slopes)
        starts = np.interp(labels, self.labels, self.starts) + further
        moves = np.interp(labels, self.labels, self.moves) + further * (slopes - 1)
        log_slope = self.log_slope(labels)
        in_gap = (log_slope > STEEPEST - 1e-6) & (share > 0)
        return Trace(
            starts[:, None], moves[:, None], np.log(1 - share + share * np.exp(log_slope)), in_gap, labels
        )

    def gradient(self, share: float, trace: Trace, by_start: Array) -> Array:
        slope, stretch = np.exp(self.log_slope(trace.labels)), np.exp(trace.log_stretch)
        bend = share * slope / stretch * self.log_slope.derivative(trace.labels) * (1 + slope) / 2
        return (by_start + bend[:, None]) / stretch[:, None]

    def action(self, trace: Trace) -> Array:
        node = np.clip(np.searchsorted(self.labels, trace.labels, side="right") - 1, 0, len(self.labels) - 1)
        return self._action_from(node, trace.starts[:, 0], trace.moves[:, 0]) - self._mean_action

    def _action_from(self, node: Array, starts: Array, moves: Array) -> Array:
        return self._actions[node] + (starts - self.starts[node]) * (self.moves[node] + moves) / 2

    @cached_property
    def _mean_action(self) -> float:
        table = self.source.table
        starts = (table.edges[1:] + table.edges[:-1]) / 2
        if self.period:
            starts = self.starts[0] + np.mod(starts - self.starts[0], self.period)
        node = np.maximum(np.searchsorted(self.starts, starts, side="right") - 1, 0)
        return float(
            table.masses @ self._action_from(node, starts, np.interp(starts, self.starts, self.moves))
        )

    @cached_property
    def _masses_below(self) -> Array:
        if not self.period:
            return self.source.split(self.starts)[0]
        laps = np.floor((self.starts - self.task.box.lower[0]) / self.period)
        return self.source.split(self.starts - laps * self.period)[0] + laps

    @cached_property
    def point_masses(self) -> tuple[Array, Array]:
        """Their places and their masses."""
        flat = np.flatnonzero(np.diff(self.ends) <= np.exp(-STEEPEST) * np.diff(self.starts))
        places, masses = self.ends[flat], np.diff(self._masses_below)[flat]
        groups = np.split(np.arange(len(flat)), 1 + np.flatnonzero(np.diff(places) > 10 * SLIVER))
        heavy = [group for group in groups if masses[group].sum() >= LEAST_MASS]
        heaviest = [group[masses[group].argmax()] for group in heavy]
        return places[np.array(heaviest, int)], np.array([masses[group].sum() for group in heavy])

    @property
    def singular_mass(self) -> float:
        return float(self.point_masses[1].sum())

    @cached_property
    def has_gap(self) -> bool:
        rises = np.diff(self.ends)
        torn = (np.diff(self.starts) <= np.exp(-STEEPEST) * rises) & (rises > _LEAST_GAP)
        box, task = self.task.box, self.task
        holds_mass = self.source.log_pdf(box.wrap(self.starts[:-1][torn, None])) > np.log(LEAST_MASS)
        if task.equilibrium is None:
            return bool(holds_mass.any())
        # Under work, only a forbidden place is quite empty. Elsewhere the barrier is high but finite.
        walls = [c.barrier for c in task.conditions if isinstance(c, Linear) and c.barrier is not None]
        middles = box.wrap((self.ends[:-1] + rises / 2)[torn][holds_mass, None])
        return any(np.isinf(wall(middles)).any() for wall in (task.equilibrium.energy, *walls))


def _polyline(task: Task, plan: Plan) -> Polyline:
    if isinstance(plan, LinePlan):
        return plan.polyline(task).spanning(task)
    starts = on_line(task.source).table.edges
    if task.box.periodic[0]:
        starts = np.union1d(starts, np.linspace(task.box.lower[0], task.box.upper[0], 257))
    return Polyline(starts, plan.map(task, starts[:, None])[:, 0])
