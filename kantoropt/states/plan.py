"""A plan: a final distribution, and the mass that crosses each edge on the way to it."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.states.graph import Graph

_ASTRAY = 4 * EPSILON  # the share of a state's mass that is only rounding


@dataclass(frozen=True)
class Plan:
    final: Array
    sources: Array
    targets: Array
    amounts: Array

    @property
    def distance(self) -> float:
        return float(self.amounts.sum())

    def farthest(self, graph: Graph, initial: Array) -> float:
        """An upper bound on the transport distance, whatever the arrays are.

        Mass that the flow leaves in the wrong place, beyond rounding, is charged the graph's diameter.
        """
        final, count = self.final, graph.count
        if not self.sources.shape == self.targets.shape == self.amounts.shape == (self.amounts.size,):
            return np.inf
        if not (np.append(final, self.amounts) >= 0).all() or not graph.are_joined(
            self.sources, self.targets
        ):
            return np.inf
        if not np.allclose(graph.piece_sums(final), graph.piece_sums(initial), rtol=1e-12, atol=0):
            return np.inf
        arrived, left = (np.bincount(ends, self.amounts, count) for ends in (self.targets, self.sources))
        astray = np.abs(initial - final + (arrived - left)) - _ASTRAY * (initial + arrived + final)
        return self.distance * (1 + 8 * EPSILON) + graph.diameter * float(np.maximum(astray, 0).sum()) / 2

    def heights(self) -> Array | None:
        """A potential that rises by one along every edge with a flow, if there is one."""
        count = len(self.final)
        steps = sparse.csr_array((np.ones(len(self.sources)), (self.sources, self.targets)), (count, count))
        onward, groups = _spanning_forest(steps)
        rises = np.asarray((steps - steps.T)[onward, np.arange(count)], float)
        while (onward[onward] != onward).any():
            rises, onward = rises + rises[onward], onward[onward]
        if (rises[self.targets] - rises[self.sources] != 1).any():
            return None
        masses = self.final + 1e-300
        return rises - (np.bincount(groups, rises * masses) / np.bincount(groups, masses))[groups]


def resting(initial: Array) -> Plan:
    return Plan(initial, np.zeros(0, int), np.zeros(0, int), np.zeros(0))


def along_edges(graph: Graph, final: Array, tails: Array, heads: Array, amounts: Array) -> Plan:
    """The plan of a flow between nodes: opposite flows cancel, and what passes a hub is paired off."""
    flow = sparse.csr_array((amounts, (tails, heads)), (graph.nodes, graph.nodes))
    net = sparse.coo_array(flow - flow.T)
    tails, heads, amounts = (
        part[net.data > 0] for part in (net.row.astype(int), net.col.astype(int), net.data)
    )
    waiting: dict[int, list[list]] = {}
    enters, leaves = heads >= graph.count, tails >= graph.count
    for k in sorted(np.flatnonzero(enters), key=lambda k: -amounts[k]):
        waiting.setdefault(heads[k], []).append([tails[k], amounts[k]])
    pairs = []
    for k in sorted(
        np.flatnonzero(leaves), key=lambda k: amounts[k]
    ):  # the small first, to keep their digits
        wanted, queue = amounts[k], waiting.get(tails[k], [])
        while wanted > 0 and queue:
            taken = min(wanted, queue[-1][1])
            pairs.append((queue[-1][0], heads[k], taken))
            wanted, queue[-1][1] = wanted - taken, queue[-1][1] - taken
            if not queue[-1][1]:
                queue.pop()
    direct, paired = ~(enters | leaves), np.reshape(pairs, (-1, 3)).T
    sources, targets = (
        np.append(ends[direct], more).astype(int) for ends, more in zip((tails, heads), paired, strict=False)
    )
    return Plan(final, sources, targets, np.append(amounts[direct], paired[2]))


def carried(onward: Array, masses: Array) -> Array:
    """What leaves each node of a forest, if all masses go to the roots. A root is its own `onward`."""
    depths, ahead = (onward != np.arange(len(onward))).astype(int), onward
    while depths[ahead].any():
        depths, ahead = depths + depths[ahead], ahead[ahead]
    totals, following = masses.tolist(), onward.tolist()
    for node in np.argsort(-depths)[: np.count_nonzero(depths)].tolist():
        totals[following[node]] += totals[node]
    return np.where(depths > 0, totals, 0.0)


def transport(graph: Graph, initial: Array, final: Array) -> tuple[Plan, Array]:
    """The shortest plan to a final distribution, and a potential that falls by one along its flow."""
    if (np.abs(initial - final) <= _ASTRAY * (initial + final)).all():
        return resting(final), np.zeros(graph.count)
    surplus = np.append(initial - final, np.zeros(graph.nodes - graph.count))
    order = np.lexsort((initial + final, graph.pieces))
    heaviest = order[np.append(np.diff(graph.pieces[order]) > 0, True)]
    surplus[heaviest] -= np.bincount(graph.pieces, initial - final)  # rounding
    if not surplus.any():
        return resting(final), np.zeros(graph.count)
    is_forest = len(graph.tails) == 2 * (graph.nodes - len(heaviest))
    *flow, potential = _on_forest(graph, surplus, heaviest) if is_forest else _by_simplex(graph, surplus)
    return along_edges(graph, final, *flow), potential[: graph.count]


def _on_forest(graph: Graph, surplus: Array, roots: Array) -> tuple[Array, ...]:
    """Without cycles there is only one flow. The simplex method is slow on long chains."""
    links = sparse.csr_array((graph.lengths, (graph.tails, graph.heads)), (graph.nodes, graph.nodes))
    nodes, onward = np.arange(graph.nodes), _spanning_forest(links, roots)[0]
    amounts = carried(onward, surplus)
    potential, ahead = np.sign(amounts) * links[nodes, onward], onward
    while (ahead[ahead] != ahead).any():
        potential, ahead = potential + potential[ahead], ahead[ahead]
    return nodes, onward, amounts, potential


def _by_simplex(graph: Graph, surplus: Array) -> tuple[Array, ...]:
    """POT solves transport, not transshipment. So each node gets a stock that it may send to itself."""
    import ot

    nodes, unit = np.arange(graph.nodes), np.abs(surplus).sum() / 1.9
    ends = np.append(graph.tails, nodes), np.append(graph.heads, nodes)
    costs = sparse.coo_array((1 + np.append(graph.lengths, 0 * nodes), ends), (graph.nodes, graph.nodes))
    # POT's tolerances are absolute. Large stocks keep the most digits, but their totals may seem to differ.
    for shrink in (1, 2.0**-7, 2.0**-14):
        stocks = (shrink * (1 + np.maximum(sign * surplus / unit, 0)) for sign in (1, -1))
        with warnings.catch_warnings(action="ignore"):
            flow, log = ot.emd(*stocks, costs, numItermax=10**10, log=True)
        if not log["warning"]:
            break
    flow = sparse.coo_array(flow)
    kept = flow.data > 16 * EPSILON * shrink
    return flow.row[kept], flow.col[kept], unit / shrink * flow.data[kept], log["u"]


def _spanning_forest(links: sparse.csr_array, roots: Array | None = None) -> tuple[Array, Array]:
    """Each node's next on the way to a root, and the number of its tree."""
    groups = csgraph.connected_components(links, directed=False)[1]
    roots = np.unique(groups, return_index=True)[1] if roots is None else roots
    onward = csgraph.dijkstra(links, False, roots, return_predecessors=True, min_only=True)[1]
    return np.where(onward < 0, np.arange(len(onward)), onward), groups
