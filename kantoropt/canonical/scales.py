"""The two sizes of a limit on an expectation: the unit that it is solved in, and the scale of a miss."""

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.canonical.frame import Box
from kantoropt.numerics.arrays import EPSILON, Array

_WALL = 1e6  # values this many times beyond a function's usual variation only forbid a place
_REACH = 30.0  # widths of the source, out to which its least and greatest values are looked for


def unit_and_room(field: Field, box: Box, bound: float) -> tuple[float, float]:
    """A power of two near the field's variation, and the distance of the bound from the end of its range.

    If E[f] = bound, then E|f - bound| is at most twice that distance, so a miss is small only beside it.
    """
    dim = len(box.lower)
    near = _finite_values(field, box, np.outer(np.linspace(-1, 1, 21), 1 / np.sqrt(1 + np.arange(dim))))
    spread = 2 * np.mod(np.outer(np.arange(400), np.sqrt(np.arange(dim) + np.pi)) + 0.5, 1) - 1
    seen = np.append(near, _finite_values(field, box, np.sinh(np.arcsinh(_REACH) * spread)))
    if not len(seen):
        return _power_of_two(abs(bound)), np.inf
    # A function of one sign may come closer to zero than any probe shows.
    ends = [seen.min(), seen.max()] + [0.0] * bool(seen.min() >= 0 or seen.max() <= 0)
    rooms = np.abs(np.array(ends) - bound)
    room = float(rooms[rooms > 16 * EPSILON * abs(bound)].min(initial=np.inf))
    whole = np.ptp(np.append(near, bound))
    steps = np.sort(np.abs(np.diff(near)))
    usual = max(len(steps) * steps[len(steps) // 4] if len(steps) else 0.0, rooms.min())
    return _power_of_two(usual if whole > _WALL * usual > 0 else whole), room


def _finite_values(field: Field, box: Box, points: Array) -> Array:
    values = field(np.clip(points, box.lower, box.upper))
    return values[np.isfinite(values)]


def _power_of_two(size: float) -> float:
    return float(2.0 ** np.round(np.log2(size))) if 1e-200 < size < 1e200 else 1.0
