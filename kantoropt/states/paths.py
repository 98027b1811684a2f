"""Linear tasks, by shortest paths.

At given multipliers each state's mass goes to its cheapest end, which one run of Dijkstra's algorithm finds.
A small linear program mixes the plans found so far, and its duals are the next multipliers. This is
Dantzig-Wolfe decomposition. No matrix of the graph is factorised, so its shape does not matter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from kantoropt.numerics.arrays import Array
from kantoropt.states.plan import carried
from kantoropt.states.program import Answer, Program, Rows

MOST_ROWS = 120
_MOST_ROUNDS = 1500
_GAP = 1e-10
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


class _Column(NamedTuple):
    multipliers: Array
    distance: float
    rows: Array  # their values
    sizes: Array  # of their terms
    most_jumps: int | None = None  # after which the mass stops, short of its cheapest end


def serves(program: Program) -> bool:
    return all(isinstance(part, Rows) for part in program.terms) and 1 < program.size <= 1 + MOST_ROWS


def solve(program: Program, tick: Callable[[], None]) -> Answer:
    router = _Router(program)
    columns = [router.column(np.zeros(len(router.lower)))]
    best, lower = columns[0].multipliers, columns[0].distance
    caps = 2 * (1 + program.graph.diameter) / router.spans  # the price of missing a row, raised as needed
    weights, missed = np.ones(1), True
    for _ in range(_MOST_ROUNDS):
        tick()
        mixed = _mix(columns, heaviest := int(weights.argmax()), router, caps, lower)
        if mixed is None:
            break
        weights, multipliers, value, missed = mixed
        if weights[heaviest] < 1e-6 and not np.array_equal(
            columns[heaviest].rows, columns[weights.argmax()].rows
        ):
            continue  # the shares were taken from a column that is gone, which may have cost their digits
        for trial in ((best + multipliers) / 2, multipliers):  # halfway first, which damps the zigzag
            column = router.column(trial)
            if (bound := router.lagrangian(column, trial)) > lower:
                best, lower = trial, bound
            is_new = not any(np.array_equal(column.rows, known.rows) for known in columns)
            if helps := is_new and router.lagrangian(column, multipliers) < value * (1 - _GAP):
                columns.append(column)
                break
        if lower > program.graph.diameter * (1 + 1e-6):
            return Answer(np.append(1.0, best))
        if not helps or lower >= value * (1 - _GAP):
            if not missed or (caps * router.spans).max() > 1e30:
                break
            caps = caps * 1e3
    # At the optimum some mass is indifferent, and rounding would count against all of it.
    duals = [np.append(1.0, best * shrink) for shrink in (1, 1 - 1e-9, 1 + 1e-9)]
    final, flow = router.mixture(*_shortened(router, columns, weights, best, caps))
    return Answer(max(duals, key=program.least_distance), final, flow, is_exact=True)


def _shortened(
    router: "_Router", columns: list[_Column], weights: Array, best: Array, caps: Array
) -> tuple[list[_Column], Array]:
    """Where plans tie, prefer moving much mass a little way to sending a little across the whole graph.

    The second would pass through states that are all but empty, at enormous rates.
    """
    graph, used = router.program.graph, [columns[index] for index in np.flatnonzero(weights > 0)]
    value = float(weights[weights > 0] @ [column.distance for column in used])
    if graph.nodes == graph.count and router.program.allowed.all():
        tried = [*(column.multipliers for column in used), *np.diag(1.5 * best)[best != 0][:4]]
        for most in (2**power for power in range(8) if value <= 2**power < graph.diameter):
            pool = [columns[0], *(router.column(multipliers, most) for multipliers in tried)]
            mixed = _mix(pool, 0, router, caps, value)
            if mixed and not mixed[3] and abs(mixed[2] - value) <= 10 * _GAP * value:
                return pool, mixed[0]
    return columns, weights


class _Router:
    def __init__(self, program: Program) -> None:
        rows = [part for part in program.parts if isinstance(part, Rows)]
        self.program, self.matrix = program, sparse.csc_array(sparse.vstack([part.matrix for part in rows]))
        self.lower = np.concatenate([part.lower for part in rows])
        self.upper = np.concatenate([part.upper for part in rows])
        spans = abs(self.matrix).max(axis=1).toarray().ravel()
        self.spans = np.where(spans > 0, spans, 1.0)

    def routes(self, multipliers: Array, most_jumps: int | None) -> tuple[Array, Array, Array]:
        """Each node's next, and each state's end and distance from it."""
        graph = self.program.graph
        onward = graph.cheapest_ends(np.where(self.program.allowed, multipliers @ self.matrix, np.inf))[1]
        nodes, ends = np.arange(graph.nodes), onward
        jumps = ((onward != nodes) & (nodes < graph.count)).astype(float)
        while (ends[ends] != ends).any() and jumps.max() != most_jumps:
            jumps, ends = jumps + jumps[ends], ends[ends]
        return onward, ends[: graph.count], jumps[: graph.count]

    def column(self, multipliers: Array, most_jumps: int | None = None) -> _Column:
        _, ends, jumps = self.routes(multipliers, most_jumps)
        initial = self.program.initial
        final = np.bincount(ends, initial, len(ends))
        return _Column(
            multipliers, float(initial @ jumps), self.matrix @ final, abs(self.matrix) @ final, most_jumps
        )

    def lagrangian(self, column: _Column, multipliers: Array) -> float:
        ends = np.where(multipliers > 0, self.upper, np.where(multipliers < 0, self.lower, 0.0))
        return column.distance + multipliers @ (column.rows - ends)

    def mixture(self, columns: list[_Column], weights: Array) -> tuple[Array, Array]:
        """The final distribution, and the flow on each arc."""
        graph, initial = self.program.graph, self.program.initial
        final, flow = np.zeros(graph.count), np.zeros(len(graph.tails))
        for index in np.flatnonzero(weights > 0):
            onward, ends, _ = self.routes(columns[index].multipliers, columns[index].most_jumps)
            masses = np.pad(weights[index] * initial, (0, graph.nodes - graph.count))
            final += np.bincount(ends, masses[: graph.count], graph.count)
            leaving = carried(onward, masses) if columns[index].most_jumps is None else 0 * masses
            for _ in range(columns[index].most_jumps or 0):
                leaving, masses = leaving + masses, np.bincount(onward, masses, graph.nodes)
            flow += leaving[graph.tails] * (onward[graph.tails] == graph.heads)
        return final, flow


def _mix(
    columns: list[_Column], heaviest: int, router: _Router, caps: Array, known: float
) -> tuple[Array, Array, float, bool] | None:
    """The weights of the cheapest mixture, its multipliers and cost, and whether it misses a row.

    The unknowns are the shares taken from the heaviest column, in units that suit a cost near `known`.
    """
    base = columns[heaviest]
    lower, upper = router.lower - base.rows, router.upper - base.rows
    misses = np.maximum(np.maximum(lower, -upper), 0)
    unit = max(known, (misses / router.spans).max(), 1e-300)
    costs = np.array([column.distance - base.distance for column in columns]) / unit
    shares = 1 / np.maximum(np.abs(costs), 1)
    changes = np.array([column.rows - base.rows for column in columns]).T
    sizes = np.abs(changes * shares)
    scales = np.maximum(misses, np.clip(1e-4 * sizes.max(axis=1), 1e-5 * base.sizes, base.sizes))
    scales = np.where(scales > 0, scales, unit * router.spans)
    shares = shares / np.maximum((sizes / scales[:, None]).max(axis=0) / 1e6, 1)
    ends, count = np.concatenate([upper / scales, -lower / scales]), len(scales)
    sides = np.vstack([np.eye(count), -np.eye(count)])[ends < 1e15]
    matrix = np.block(
        [[sides @ (changes * shares / scales[:, None]), -np.abs(sides)], [shares, np.zeros(count)]]
    )
    prices = np.append(costs * shares, np.minimum(caps * scales / unit, 1e15))
    found = optimize.linprog(
        prices, matrix, np.append(ends[ends < 1e15], 1), method="highs-ds", options=_TOLERANCES
    )
    if found.status:
        return None
    weights = np.maximum(found.x[:-count], 0) * shares
    rest = 1 - np.delete(weights, heaviest).sum()
    weights[heaviest] = rest if rest > 1e-15 else 0.0
    multipliers = -found.ineqlin.marginals[:-1].clip(max=0) @ sides * unit / scales
    is_missed = bool(found.x[-count:].max() > 1e-10)
    return weights / weights.sum(), multipliers, base.distance + unit * found.fun, is_missed
