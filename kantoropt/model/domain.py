"""Where the particle may be."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.model import checks
from kantoropt.numerics.arrays import Array


class Domain:
    """Where the particle may be: a box with hard walls, through which no probability flows.

    An axis that is left out is unbounded, or spans its table.

    Parameters
    ----------
    periodic : sequence of str, optional
        The axes whose two ends are joined. The distance along one is the shorter way round.
    **walls : pair of float
        For each axis, its lower and its upper end. An end may be infinite.

    Examples
    --------
    Bringing all of an even spread on [0, 1] to the wall at 1 costs E[(1 - x)^2] = 1/3.

    >>> box = ko.Domain(x=(0, 1))
    >>> task = ko.Problem(ko.Density("1"), [ko.Mean() == 1], duration=1, diffusion=1, domain=box)
    >>> round(ko.solve(task).value, 4)
    0.3333
    """

    def __init__(self, /, *, periodic: Sequence[str] = (), **walls: Sequence[float]) -> None:
        self._walls = {axis: _interval(ends, f"domain.{axis}") for axis, ends in walls.items()}
        self._periodic = checks.names(periodic, "domain.periodic")


def _interval(ends: Any, key: str) -> tuple[float, float]:
    listed = list(ends) if isinstance(ends, list | tuple | np.ndarray) and np.iterable(ends) else []
    if len(listed) != 2:
        raise InputError(f"{key} must be two numbers, the lower and the upper wall, not {ends!r:.60}.")
    lower, upper = (
        float(end) if isinstance(end, float) and np.isinf(end) else float(checks.numbers(end, key, 0))
        for end in listed
    )
    if not lower < upper:
        raise InputError(f"{key}: the lower wall {lower:g} must be below the upper wall {upper:g}.")
    return lower, upper


@dataclass(frozen=True)
class Space:
    """The axes of a problem, with the walls of each, in the user's coordinates."""

    axes: tuple[str, ...]
    lower: Array
    upper: Array
    periodic: Array

    @property
    def dim(self) -> int:
        return len(self.axes)

    @property
    def is_open(self) -> bool:
        return not (np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    def wrap(self, points: Array) -> Array:
        """The same places, with periodic coordinates brought between the ends."""
        if not self.periodic.any():
            return points
        wrapped = np.array(points, float)
        for k in np.flatnonzero(self.periodic):
            outside = (wrapped[:, k] < self.lower[k]) | (wrapped[:, k] > self.upper[k])
            turned = np.mod(wrapped[outside, k] - self.lower[k], self.upper[k] - self.lower[k])
            wrapped[outside, k] = self.lower[k] + turned
        return wrapped
