"""One dimension, no entropy terms: each point goes to the minimum of (x - y)^2 + u(y)."""

from collections.abc import Iterator

import numpy as np

from kantoropt.bounds.line.duals import MinimumDual
from kantoropt.bounds.line.hull import Hull, lower_hull, tiled
from kantoropt.bounds.line.polyline import Polyline
from kantoropt.bounds.upper import row_tolerances
from kantoropt.canonical.field import weigh
from kantoropt.canonical.line_measure import on_line
from kantoropt.canonical.program import Program
from kantoropt.engines.base import Answer, Diverged, Settings
from kantoropt.engines.line.box import LineBox, first_multipliers, spaced, within_reach
from kantoropt.engines.multipliers import DualPoint, Response, search
from kantoropt.numerics.arrays import Array, subdivide, with_points

_FIRST_NODES = 500
_LEVELS = (1500, 5000, 20_000, 80_000)
_FIRST_JUMP = 0.05
_SLIVER = 2e-7  # a cell this narrow, beside a break, measures the one-sided slope there


class _Minimiser:
    def __init__(self, program: Program, box: LineBox, nodes: Array) -> None:
        self.program, self.box = program, box
        step = _SLIVER * (1 + np.abs(box.breaks))
        fixed = with_points(box.nodes[[0, -1]], np.append(box.breaks, box.breaks + step * [-1, 1]))
        self.nodes = spaced(program, with_points(box.nodes, nodes), fixed, _SLIVER)
        self.is_fixed = np.isin(self.nodes, fixed)
        if self._is_circle:  # the two ends are one place, where a field may jump
            self.nodes[-1] -= 1e-12 * (1 + abs(self.nodes[-1]))
        self.heights = np.stack([field.along(self.nodes) for field in program.fields])
        self.plan: Polyline
        self.latest: tuple[Array, Response] | None = None

    def respond(self, multipliers: Array) -> Response:
        if self.latest is None or not np.array_equal(multipliers, self.latest[0]):
            self.latest = multipliers, self._minimise(multipliers)
        return self.latest[1]

    def _minimise(self, multipliers: Array) -> Response:
        with np.errstate(all="ignore"):
            weighted = zip((1.0, *multipliers), self.heights, strict=True)
            heights = np.sum([weigh(weight, values) for weight, values in weighted], axis=0)
        heights = np.where(np.isnan(heights) | (heights > 1e150), np.inf, np.maximum(heights, -1e150))
        if np.isinf(heights).all():
            raise Diverged(multipliers)
        nodes, heights, originals = tiled(self.nodes, heights, self.program.task.box.period[0])
        hull = lower_hull(nodes, heights)
        originals %= len(self.nodes)
        self.plan = self._map(nodes, hull, self.is_fixed[originals])
        rows = self.program.rows
        integrals = self.plan.integrate_between(
            self.program.task, [row.field for row in rows], self.box.nodes
        )
        values = [
            mean.value + row.constant.value for row, mean in zip(rows, integrals.expectations, strict=True)
        ]
        residuals = np.nan_to_num(values, nan=1e100, posinf=1e100, neginf=-1e100)
        return Response(residuals, self._curvature(nodes, hull, originals))

    def _curvature(self, nodes: Array, hull: Hull, originals: Array) -> Array:
        """A change in u moves each turn of the hull, and the mass there goes to the next vertex instead."""
        source, box = on_line(self.program.task.source), self.program.task.box
        (first,), (last,) = (box.lower, box.upper) if self._is_circle else source.support
        at = np.flatnonzero((hull.turns >= first) & (hull.turns < last))
        left, right = hull.vertices[at], hull.vertices[at + 1]
        rises = self.heights[1:, originals[right]] - self.heights[1:, originals[left]]
        # At a step with no price yet the slope is infinite, since the mass moved goes as the price's root.
        widths = nodes[right] - nodes[left]
        widths = np.where(widths < 1e-13 * (1 + np.abs(nodes[left])), _FIRST_JUMP, widths)
        rises *= np.sqrt(np.exp(source.log_density(hull.turns[at])) / (2 * widths))
        rises = np.clip(np.nan_to_num(rises), -1e100, 1e100)
        return rises @ rises.T

    def _map(self, nodes: Array, hull: Hull, is_fixed: Array) -> Polyline:
        """Through the middle of each ordinary cell of the hull, and level or jumping everywhere else."""
        task = self.program.task
        period = task.box.period[0]
        left, right = nodes[hull.vertices[:-1]], nodes[hull.vertices[1:]]
        by_break = is_fixed[hull.vertices[:-1]] | is_fixed[hull.vertices[1:]]
        is_sliver = by_break & (right - left <= 1.5 * _SLIVER * (1 + np.abs(left)))
        ordinary = (np.diff(hull.vertices) == 1) & ~is_sliver
        left, right = (np.where(ordinary, (left + right) / 2, side) for side in (left, right))
        starts, ends = np.repeat(hull.turns, 2), np.stack([left, right], axis=1).ravel()
        if period:  # the turn whose ends lie between the walls, where no rounding moves them over an edge
            at = np.searchsorted(ends, self.nodes[0])
            first = starts[at] if ends[at] == self.nodes[0] else np.interp(self.nodes[0], ends, starts)
            last = first + period
        else:
            first, last = (side[0] for side in task.source.support)
            outer = nodes[hull.vertices[[0, -1]]]
            starts = np.concatenate([[min(first, *starts[:1]) - 1 if len(starts) else first], starts])
            starts = np.append(starts, max(last, starts[-1]) + 1)
            ends = np.concatenate([outer[:1], ends, outer[1:]])
        inside = (starts > first + 1e-14 * period) & (starts < last - 1e-14 * period)
        nudge = 1e-14 * period + 1e-300
        head, tail = np.interp([first + nudge, last - nudge], starts, ends)
        starts, ends = (
            np.concatenate([[first], starts[inside], [last]]),
            np.concatenate([[head], ends[inside], [tail]]),
        )
        new = np.append(True, (np.diff(starts) > 0) | (np.diff(ends) > 0))
        starts, ends = starts[new], np.maximum.accumulate(ends[new])
        # Between two slivers, a level piece as short as they are is no point mass.
        runs, rises, small = np.diff(starts), np.diff(ends), 4 * _SLIVER * (1 + np.abs(ends[1:]))
        beside = np.maximum(np.append(0, rises[:-1]), np.append(rises[1:], 0))
        spurious = (rises == 0) & (runs < 1e3 * small) & (beside < small)
        dropped = np.append(False, spurious)
        dropped[-2:] = dropped[-2:].any(), False
        dropped[0] = False
        return Polyline(starts[~dropped], ends[~dropped])

    def bound_mass(self) -> float:
        below, above = on_line(self.program.task.source).split(self.plan.starts)
        at_ends = (self.plan.ends <= self.nodes[1], self.plan.ends >= self.nodes[-2])
        sides = zip(self.box.open_ends, at_ends, (below, above), strict=True)
        mass = max((masses[at].max() for is_open, at, masses in sides if is_open and at.any()), default=0.0)
        return float(mass) if mass > 1e-30 else 0.0

    def refined(self, count: int) -> "_Minimiser":
        """With nodes where the mass lands, and round each end of a jump."""
        starts, ends = self.plan.starts, self.plan.ends
        edges = on_line(self.program.task.source).edges_with(
            starts[:0], starts[0] if self._is_circle else None
        )
        density = np.exp(on_line(self.program.task.source).log_density((edges[1:] + edges[:-1]) / 2) / 4)
        weights = density * np.diff(edges)
        landing = np.interp(subdivide(edges, 1 + (count * weights / weights.sum()).astype(int)), starts, ends)
        # Where the map stretches, even steps in x leave wide steps in y.
        rises = np.where(np.diff(starts) > 0, np.diff(ends), 0.0)
        rises *= np.exp(on_line(self.program.task.source).log_density((starts[1:] + starts[:-1]) / 2) / 4)
        spread = np.interp(np.linspace(0, rises.sum(), count // 2), np.append(0, np.cumsum(rises)), ends)
        jumps = np.flatnonzero((np.diff(starts) == 0) & (np.diff(ends) > 1e-4))[:100]
        at = np.searchsorted(self.nodes, np.append(ends[jumps], ends[jumps + 1]))
        before, after = (self.nodes[np.clip(at + side, 0, len(self.nodes) - 1)] for side in (-2, 2))
        near = np.linspace(before, after, 33)
        return _Minimiser(self.program, self.box, np.concatenate([landing, spread, near.ravel()]))

    @property
    def _is_circle(self) -> bool:
        return bool(self.program.task.box.periodic[0])


def answers(program: Program, settings: Settings) -> Iterator[Answer]:
    def solve(box: LineBox) -> tuple[tuple[_Minimiser, DualPoint], Array, float]:
        minimiser = _Minimiser(program, box, subdivide(box.nodes, _FIRST_NODES // len(box.nodes) + 1))
        start = first_multipliers(program, minimiser.respond, settings.start)
        found = search(program, minimiser.respond, start, row_tolerances(program, 1e-7))
        return (minimiser, found), found.multipliers, minimiser.bound_mass()

    minimiser, found = within_reach(program, solve)
    for count in _LEVELS if settings.grid is None else (max(2 * settings.grid // 3, 2),):
        minimiser = minimiser.refined(count)
        found = search(
            program, minimiser.respond, found.multipliers, row_tolerances(program, 1e-12), None, 12
        )
        dual = MinimumDual(found.multipliers, minimiser.nodes[:: len(minimiser.nodes) // 2000 + 1])
        multipliers = program.by_condition(found.multipliers)
        yield Answer(minimiser.plan, dual, multipliers, f"{len(minimiser.nodes)} points", found.multipliers)
