"""A box cut into equal cells, with a node at the centre of each."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kantoropt.numerics.arrays import Array, shortest, tensor_points


@dataclass(frozen=True, eq=False)
class EvenGrid:
    """On a periodic axis the box is an arc of at most one turn, which may cross the seam."""

    lower: Array
    upper: Array
    shape: tuple[int, ...]
    period: Array  # 0 on an axis that is not periodic
    mirrors: Array | None = None  # (2, d): the lower and upper faces across which functions are even

    @property
    def dim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    @property
    def middle(self) -> Array:
        return (self.lower + self.upper) / 2

    @property
    def corners(self) -> Array:
        return np.stack([self.lower, self.upper])

    @cached_property
    def _key(self) -> tuple[object, ...]:
        return self.corners.tobytes(), self.shape, self.period.tobytes(), *map(self.mirrored, range(self.dim))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EvenGrid) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def step(self) -> Array:
        return self.width / self.shape

    @property
    def log_cell(self) -> float:
        return float(np.log(self.step).sum())

    @cached_property
    def closed(self) -> Array:
        """The axes on which the box is a whole turn."""
        return (self.period > 0) & (self.width >= self.period * (1 - 1e-12))

    @cached_property
    def edges(self) -> list[Array]:
        return [np.linspace(self.lower[k], self.upper[k], count + 1) for k, count in enumerate(self.shape)]

    @cached_property
    def lines(self) -> list[Array]:
        return [(edges[:-1] + edges[1:]) / 2 for edges in self.edges]

    @property
    def points(self) -> Array:
        return tensor_points(self.lines)

    def resized(self, shape: Sequence[int] | Array) -> EvenGrid:
        return replace(self, shape=tuple(int(count) for count in shape))

    def limited(self, fewest: int, most: int) -> EvenGrid:
        """The same box, with at least `fewest` cells on each axis and about `most` in all at most."""
        shrink = min(1.0, (most / self.size) ** (1 / self.dim))
        return self.resized(np.maximum(np.ceil(np.array(self.shape) * shrink), fewest))

    def mirrored(self, axis: int) -> tuple[bool, bool]:
        if self.mirrors is None or self.period[axis]:
            return False, False
        return bool(self.mirrors[0, axis]), bool(self.mirrors[1, axis])

    def contains(self, points: Array) -> Array:
        return np.asarray((((points >= self.lower) & (points <= self.upper)) | self.closed).all(axis=1))

    def fills(self, lower: Array, upper: Array) -> bool:
        """Whether it reaches these walls, or goes all the way round, on every axis."""
        return bool(
            np.where(self.period > 0, self.closed, (self.lower <= lower) & (self.upper >= upper)).all()
        )

    def near(self, points: Array) -> Array:
        """Points (n, d), moved by whole turns to lie nearest the box."""
        return self.middle + shortest(points - self.middle, self.period) if self.period.any() else points


def along_axes(matrices: Sequence[Array], values: Array) -> Array:
    """Multiply each axis of an array by its own matrix."""
    for matrix in matrices:
        values = np.tensordot(values, matrix, axes=(0, 1))
    return values
