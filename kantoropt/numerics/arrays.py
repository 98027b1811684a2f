"""Array types and small array helpers."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
PointFunction = Callable[[Array], Array]
EPSILON = float(np.finfo(float).eps)


class Batch:
    """For a dataclass whose fields all have one row for each item: choosing items, and joining groups."""

    def __getitem__(self, chosen: Array | slice) -> Self:
        return type(self)(*(part[chosen] for part in vars(self).values()))

    @classmethod
    def joined(cls, groups: Sequence[Self]) -> Self:
        columns = zip(*(vars(group).values() for group in groups), strict=True)
        return cls(*(type(c[0]).joined(c) if isinstance(c[0], Batch) else np.concatenate(c) for c in columns))


def log_sum_exp(values: Array, axis: int | None = None) -> Array:
    """As in SciPy, whose import alone costs more than a one-dimensional solve."""
    if axis is None and values.size and np.isfinite(top := values.max()):
        return top + np.log(np.exp(values - top).sum())
    peak = np.max(values, axis=axis, keepdims=True)
    peak = np.where(np.isfinite(peak), peak, 0.0)
    with np.errstate(divide="ignore", over="ignore"):
        return np.log(np.sum(np.exp(values - peak), axis=axis)) + np.squeeze(peak, axis=axis)


def squares(vectors: Array) -> Array:
    return np.einsum("...d,...d->...", vectors, vectors)


def shortest(moves: Array, period: Array | float) -> Array:
    """Displacements, taken the short way round wherever the period is not 0."""
    if not np.any(period):
        return moves
    return moves - period * np.round(moves / np.where(period, period, 1.0))


def batches(count: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def by_turns(*keys: Array) -> Array:
    """An order of items that takes the least by each key in turn."""
    ranks = [np.argsort(np.argsort(key, kind="stable")) for key in keys]
    return np.argsort(np.min(ranks, axis=0), kind="stable")


def tensor_points(lines: Sequence[Array]) -> Array:
    """All points of a tensor grid, shape (n, d), with the last axis fastest."""
    return np.stack([axis.ravel() for axis in np.meshgrid(*lines, indexing="ij")], axis=1)


def subdivide(edges: Array, parts: Array | int) -> Array:
    """Cut each interval between the edges into equal parts."""
    counts = np.broadcast_to(parts, len(edges) - 1)
    owner = np.repeat(np.arange(len(counts)), counts)
    rank = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
    inner = edges[owner] + np.diff(edges)[owner] * (rank / counts[owner])
    return np.append(inner, edges[-1])


def with_points(edges: Array, points: Array) -> Array:
    """The edges, and those of the points that lie between the first and the last."""
    return np.union1d(edges, points[(points > edges[0]) & (points < edges[-1])])
