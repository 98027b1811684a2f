"""Information does not mind the names of the states, so a symmetric start has many equal optima."""

import numpy as np
from scipy import sparse

from kantoropt.model.states import pairs_of
from kantoropt.numerics.arrays import Array
from kantoropt.states.graph import Graph
from kantoropt.states.program import Part, Rows

_MOST_STATES = 64


def ordering(graph: Graph, initial: Array) -> list[Part]:
    """Rows that keep one of each set of equal plans: that with the greatest mean of some fixed weights."""
    if graph.count > _MOST_STATES:
        return []
    weights, start = (0.5 ** graph.values.sum(axis=1)).reshape(graph.shape), initial.reshape(graph.shape)
    rows = [
        (weights.take(renaming, axis) - weights).ravel()
        for axis, (count, jumps) in enumerate(zip(graph.shape, graph.jumps, strict=True))
        for renaming in _renamings(count, pairs_of(count, jumps))
        if np.array_equal(start.take(renaming, axis), start)
    ]
    return (
        [Rows(sparse.coo_array(np.array(rows)), np.full(len(rows), -np.inf), np.zeros(len(rows)))]
        if rows
        else []
    )


def _renamings(count: int, pairs: Array) -> list[Array]:
    """Those swaps of neighbours, turns and reflections of an axis that keep its jumps."""
    values, edges = np.arange(count), set(map(frozenset, pairs.tolist()))
    swaps = [np.r_[:k, k + 1, k, k + 2 : count] for k in range(count - 1)]
    turns = [np.roll(order, k) for order in (values, values[::-1]) for k in range(count)][1:]
    kept = (
        [each for each in some if set(map(frozenset, each[pairs].tolist())) == edges]
        for some in (swaps, turns)
    )
    swaps, turns = kept
    return swaps if len(swaps) == count - 1 else swaps + turns
