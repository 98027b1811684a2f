"""Attempts at one convex program, from cheap to costly, and the plans that an answer suggests."""

import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array
from kantoropt.search.stopping import Deadline
from kantoropt.states import conic, paths
from kantoropt.states.plan import Plan, along_edges, transport
from kantoropt.states.program import Answer, Entropic, Program
from kantoropt.states.repair import balanced, centred, misses_of, repaired
from kantoropt.states.task import Task

SMALL = 1000  # states, up to which an interior point is quick. It spreads the mass where plans tie
_MOST_CONIC_STATES, _WIDEST_SECTION = 100_000, 5_000  # beyond them the factors of the graph fill the memory
_ZOOMS = 4
_TRACE = 1e-9  # of a mass, which an interior point may leave in a state that should be empty


def answers(task: Task, program: Program, deadline: Deadline, tick: Callable[[], None]) -> Iterator[Answer]:
    def by_cones(zoom: conic.Zoom | None, step: float) -> Answer:
        tick()
        seconds = math.inf if deadline.end is None else max(deadline.end - time.monotonic(), 0.01)
        return conic.solve(program, zoom, step, seconds)

    graph, is_linear = program.graph, paths.serves(program)
    sizes = [size for axis, size in enumerate(graph.shape) if graph.moves(axis)] or [1]
    if is_linear and graph.count > SMALL:
        yield paths.solve(program, tick)
    if graph.count > _MOST_CONIC_STATES or math.prod(sizes) / max(sizes) > _WIDEST_SECTION:
        if is_linear:
            return
        raise InputError(
            f"states: with an entropy, work or a covariance, the limit is {_MOST_CONIC_STATES:,} states, "
            f"of which at most {_WIDEST_SECTION:,} may share a value of the longest axis."
        )
    for step in (0.9, 0.7):
        yield (answer := by_cones(None, step))
        if is_linear and graph.count <= SMALL and step == 0.9:
            yield paths.solve(program, tick)
        for _ in range(_ZOOMS if graph.count <= SMALL else 1):
            if answer.final is not None and answer.flow is not None:
                yield (answer := by_cones(_zoom(task, answer.final, answer.flow), step))


def _zoom(task: Task, final: Array, flow: Array) -> conic.Zoom:
    """The finest scale is that of the move, or of the set that some entropy allows."""
    final = repaired(task, final) if task.is_convex else balanced(task, final)
    distance = max(flow @ task.graph.lengths, np.abs(final - task.initial).sum() / 2, 1e-14)
    if task.equilibrium is not None:
        distance = min(distance, task.budget.reach * (1 - 1e-9))
    spreads = np.sqrt(centred(task, misses_of(task, final)) ** 2 @ final)
    return conic.Zoom(final, distance, min(distance, spreads[spreads > 1e-9].min(initial=0.1)))


def plans(task: Task, program: Program, answer: Answer, rtol: float) -> Iterator[Plan]:
    """Each meets the task, and has a flow that some potential drives."""
    graph, final = task.graph, answer.final
    if final is None or answer.flow is None:
        return
    if answer.is_exact:
        plan = along_edges(graph, repaired(task, final), graph.tails, graph.heads, answer.flow)
        is_close = plan.farthest(graph, task.initial) <= plan.distance * (1 + rtol / 10)
        if is_close and task.is_met(plan.final) and plan.heights() is not None:
            yield plan
            return
    for start in _without_traces(program, answer.dual, final):
        if task.is_met(mended := repaired(task, start)):
            yield transport(graph, task.initial, mended)[0]


def _without_traces(program: Program, dual: Array, final: Array) -> list[Array]:
    """An interior point leaves a trace of mass in every state. An entropy's dual knows the true tails."""
    is_trace, tails = final < _TRACE, np.zeros(len(final))
    for term, share in zip(program.terms, program.split(dual), strict=True):
        if isinstance(term, Entropic) and not term.chords and share[0] > 1e-7 and not tails.any():
            for convex, logs in zip(term.convex, term.tangents(share), strict=True):
                if len(logs) == len(final) and not convex.groups[-1]:
                    tails = np.minimum(np.exp(logs[convex.cells]), _TRACE)
    return [np.where(is_trace, tails, final), final] if is_trace.any() else [final]
