"""Information does not mind the names of the states, so a symmetric start has many equal optima."""

import itertools

import numpy as np
from scipy import sparse

from kantoropt.model.states import pairs_of
from kantoropt.numerics.arrays import Array
from kantoropt.states.graph import Graph
from kantoropt.states.program import Part, Rows

_MOST_STATES = 32


def ordering(graph: Graph, initial: Array) -> list[Part]:
    """Rows that thin each set of equal plans. They keep that with the greatest mean of some weights."""
    if graph.count > _MOST_STATES:
        return []
    weights, start = (0.5 ** graph.values.sum(axis=1)).reshape(graph.shape), initial.reshape(graph.shape)
    choices = [
        [
            each
            for each in _renamings(count, pairs_of(count, jumps))
            if (start.take(each, axis) == start).all()
        ]
        for axis, (count, jumps) in enumerate(zip(graph.shape, graph.jumps, strict=True))
    ]
    rows = np.array([(weights[np.ix_(*each)] - weights).ravel() for each in itertools.product(*choices)])[1:]
    if not len(rows):
        return []
    return [Rows(sparse.coo_array(rows), np.full(len(rows), -np.inf), np.zeros(len(rows)))]


def _renamings(count: int, pairs: Array) -> list[Array]:
    """The identity, and those swaps of neighbours, turns and reflections of an axis that keep its jumps."""
    values, edges = np.arange(count), set(map(frozenset, pairs.tolist()))

    def kept(renamings: list[Array]) -> list[Array]:
        return [each for each in renamings if set(map(frozenset, each[pairs].tolist())) == edges]

    swaps = kept([np.r_[:k, k + 1, k, k + 2 : count] for k in range(count - 1)])
    turns = kept([np.roll(order, k) for order in (values, values[::-1]) for k in range(count)][1:])
    return [values, *swaps, *(turns if len(swaps) < count - 1 else [])]
