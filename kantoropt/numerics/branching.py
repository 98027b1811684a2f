"""Branch and bound on a binary tree, lowest bound first, and the stored form of such a tree."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from kantoropt.numerics.arrays import Array

Region = TypeVar("Region")

LEAF = -1
# A bound may stay level until each unknown has been halved a few times. After that, a search whose gap
# shrinks by less than a tenth while its work doubles has stopped narrowing.
_PATIENCE, _NARROWING = 32, 0.9


@dataclass(eq=False)
class Node(Generic[Region]):
    """`lower` bounds the cost on the region. Once it is split, `axis` says which unknown was halved."""

    lower: float
    region: Region
    axis: int = LEAF
    halves: Sequence[Node[Region]] = ()
    _serial: int = field(default_factory=itertools.count().__next__, repr=False)

    def __lt__(self, other: Node[Region]) -> bool:
        return (self.lower, self._serial) < (other.lower, other._serial)

    def walk(self) -> Iterator[Node[Region]]:
        yield self
        for half in self.halves:
            yield from half.walk()

    @property
    def leaves(self) -> list[Node[Region]]:
        return [node for node in self.walk() if not node.halves]

    @property
    def splits(self) -> Array:
        """The tree's stored form: each node's axis, depth first."""
        return np.array([node.axis for node in self.walk()])


def branch_and_bound(
    root: Node[Region],
    split: Callable[[Node[Region]], tuple[int, Sequence[Node[Region]]] | None],
    enough: Callable[[], float],
    most_splits: int,
    patience: int = _PATIENCE,
) -> Iterator[Node[Region]]:
    """Split the lowest leaf until its bound reaches `enough()`, or the gap stops narrowing.

    Yields the lowest leaf, at the start and after each split: the caller may look for a plan there, which
    lowers `enough()`. `split` gives the axis and the bounded halves, or None if the leaf is too small.
    """
    heap, checked_gap = [root], math.inf
    for count in itertools.count():
        yield (lowest := heap[0])
        if lowest.lower >= enough() or count == most_splits:
            return
        if count >= patience and count.bit_count() == 1:
            gap = enough() - lowest.lower
            if gap > _NARROWING * checked_gap:
                return
            checked_gap = gap
        if (found := split(lowest)) is None:
            return
        lowest.axis, lowest.halves = found
        heapq.heappop(heap)
        for half in lowest.halves:
            heapq.heappush(heap, half)


def leaves_of(
    root: Region, splits: Array, unknowns: int, halves: Callable[[Region, int], Sequence[Region]]
) -> list[Region]:
    """The regions at the leaves of a stored tree. They cover the root, or this raises ValueError."""
    waiting, leaves = [root], []
    for axis in splits:
        if not waiting or np.ndim(axis) or axis not in range(LEAF, unknowns):
            raise ValueError("The saved branches do not fit the problem.")
        if axis == LEAF:
            leaves.append(waiting.pop())
        else:
            waiting += halves(waiting.pop(), int(axis))[::-1]
    if waiting:
        raise ValueError("The saved branches do not cover the problem.")
    return leaves
