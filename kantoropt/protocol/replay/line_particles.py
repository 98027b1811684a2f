"""Langevin particles on a line or a circle, moved by the potential alone.

A Metropolis test follows each Euler step. It nearly always passes where the potential is smooth, and it
lets particles feel a step or a barrier that a pointwise force would miss.
"""

import numpy as np

from kantoropt.numerics.arrays import Array
from kantoropt.numerics.compiled import compiled
from kantoropt.protocol.replay.course import Course
from kantoropt.protocol.replay.line_tables import LineTables

_BLUR = 0.2  # of the distance that a particle diffuses in one step
_FADE = 0.05  # of the duration
_MOST_TABLES = 2000


class LineParticles:
    def __init__(self, course: Course, tables: LineTables, starts: Array, steps: int) -> None:
        self._course, self._tables, self._steps = course, tables, steps
        self.points, self.heat = starts.copy(), np.zeros(len(starts))
        self._made: dict[int, Array] = {}

    def _rises(self, step: int, blur: float) -> Array:
        """Over very many steps, tables are made for some of them, and the others lie between."""
        stride = -(-self._steps // _MOST_TABLES)
        before = step - step % stride
        after = min(before + stride, self._steps - 1) if step > before else before
        for at in {before, after} - set(self._made):
            share = (at + 0.5) / self._steps
            # The blur fades at the end, or mass would be left on the wrong side of the final step.
            self._made[at] = self._tables.rises(share, blur * min(1.0, np.sqrt((1 - share) / _FADE)))
        self._made = {at: self._made[at] for at in (before, after)}
        return self._made[before] + (self._made[after] - self._made[before]) * (step - before) / max(
            after - before, 1
        )

    def advance(self, step: int, noise: Array, chances: Array) -> None:
        """`noise` is standard normal, and `chances` standard exponential."""
        course, tables, share = self._course, self._tables, (step + 0.5) / self._steps
        lower, upper = course.window(share)[:, 0]
        width, reach = (upper - lower) / tables.cells, np.sqrt(2 * course.diffusion[0, 0] / self._steps)
        rises = self._rises(step, min(_BLUR * reach / width, 10.0))
        first = lower + width / 2
        if tables.is_circle:
            rises, first = np.append(rises[-1], rises), first - width
        drifts = -rises * reach**2 / (2 * width)
        # On a cliff, the full drift would throw a particle so far that the test never passes.
        line = self.points[:, 0]
        usual = np.abs(drifts[((line[:64] - first) / width).clip(0, len(rises) - 1).astype(int)])
        limit = 2 * reach + 3 * np.sort(usual)[len(usual) // 2]
        table = np.column_stack([np.cumsum(rises) - rises, rises, drifts.clip(-limit, limit)])
        walls = float(course.box.lower[0]), float(course.box.upper[0])
        _advance(
            line, self.heat, noise[:, 0], chances, table, first, 1 / width, reach, *walls, tables.is_circle
        )


@compiled(inline="always")
def _look_up(table: Array, place: float) -> tuple[float, float]:
    cell = np.uint32(min(max(place, 0.0), len(table) - 1.0))
    return table[cell, 0] + table[cell, 1] * (place - cell), table[cell, 2]


@compiled(error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
def _advance(
    line: Array,
    heat: Array,
    noise: Array,
    chances: Array,
    table: Array,
    first: float,
    per_width: float,
    reach: float,
    lower: float,
    upper: float,
    is_circle: bool,
) -> None:
    precision = 0.5 / reach**2
    for k in range(len(line)):
        before, drift = _look_up(table, (line[k] - first) * per_width)
        move = drift + reach * noise[k]
        tried, facing = line[k] + move, 1.0
        if not lower <= tried <= upper:
            if is_circle:
                tried = lower + (tried - lower) % (upper - lower)
            else:  # beyond a wall lies the mirror image of the potential
                tried, facing = 2 * (lower if tried < lower else upper) - tried, -1.0
                if not lower <= tried <= upper:
                    continue
        after, back = _look_up(table, (tried - first) * per_width)
        if after - before + (move + facing * back) ** 2 * precision - 0.5 * noise[k] ** 2 < chances[k]:
            line[k] = tried
            heat[k] += before - after
