"""A potential on a line whose inner minimum has a closed form."""

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.canonical.line_measure import on_line
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import Estimate

_STEEPNESS = 1e3


class SlopePotential:
    """psi'(y) = 2 (S(y) - y), where S is a rising polyline from final to initial places.

    Then y^2 + psi(y) is convex, so the minimum of (x - y)^2 + psi(y) over the continuum is where S(y) = x.
    Beyond the nodes S is almost level, so psi falls nearly as fast as it may, and adds little to any tail.
    """

    def __init__(self, task: Task, starts: Array, ends: Array) -> None:
        self.task, self.period = task, task.box.period[0]
        starts, ends = np.maximum.accumulate(starts), np.maximum.accumulate(ends)
        if self.period:
            starts, ends = (np.minimum(line, line[0] + self.period) for line in (starts, ends))
            starts, ends = (np.append(line, line[0] + self.period) for line in (starts, ends))
            moves = starts - ends
            starts = starts - np.diff(ends) @ (moves[1:] + moves[:-1]) / (2 * self.period)  # psi must close
        self.starts, self.ends = starts, ends
        self.level = (np.ptp(starts) + 1e-9) / (np.ptp(ends) + 1e-9) / _STEEPNESS
        self.level = min(self.level, 1 / _STEEPNESS)
        self.half_slopes = starts - ends
        steps = np.diff(ends) * (self.half_slopes[1:] + self.half_slopes[:-1])
        # Summed outwards from the middle, so that far tails cost the bulk no digits.
        middle = min(int(np.searchsorted(starts, 0.0)), len(steps))
        self.heights = np.concatenate(
            [-np.cumsum(steps[:middle][::-1])[::-1], [0], np.cumsum(steps[middle:])]
        )

    def __call__(self, line: Array) -> Array:
        if self.period:
            line = self.ends[0] + np.mod(line - self.ends[0], self.period)
        inside = np.clip(line, self.ends[0], self.ends[-1])
        at = np.clip(np.searchsorted(self.ends, inside, side="right") - 1, 0, len(self.ends) - 2)
        run, width = inside - self.ends[at], self.ends[at + 1] - self.ends[at]
        change = (self.half_slopes[at + 1] - self.half_slopes[at]) * run / np.where(width > 0, width, 1)
        beyond = line - inside
        edge_slope = np.where(beyond < 0, self.half_slopes[0], self.half_slopes[-1])
        continued = beyond * (2 * edge_slope + (self.level - 1) * beyond)
        return self.heights[at] + run * (2 * self.half_slopes[at] + change) + continued

    @property
    def field(self) -> Field:
        knots = self.task.box.wrap(self.ends[:, None])[:, 0]
        return Field(lambda points: self(points[:, 0]), marks=(knots,), is_smooth=True)

    def mean_minimum(self) -> Estimate:
        """The mean over the source of min_y (x - y)^2 + psi(y)."""
        source, box = on_line(self.task.source), self.task.box

        def integrand(line: Array, _: Array) -> Array:
            inside = np.clip(line, self.starts[0], self.starts[-1])
            best = np.interp(inside, self.starts, self.ends) + (line - inside) / self.level
            best = best if self.period else np.clip(best, box.lower[0], box.upper[0])
            return np.stack([(line - best) ** 2, self(best)])

        edges = source.edges_with(self.starts, self.starts[0] if self.period else None)
        move, height = source.average(integrand, edges)
        return move + height
