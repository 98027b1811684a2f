"""One dimension, to a fixed distribution: the monotone rearrangement."""

from collections.abc import Iterator

import numpy as np

from kantoropt.bounds.line_duals import SlopeDual
from kantoropt.bounds.rearrangement import Rearrangement, carry
from kantoropt.canonical.line_measure import on_line
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Task
from kantoropt.engines.base import Answer, Settings
from kantoropt.numerics.arrays import Array


def answers(program: Program, settings: Settings) -> Iterator[Answer]:
    task = program.task
    plan = Rearrangement(np.array(_best_turn(task) if task.box.periodic[0] else 0.0))
    nothing = np.zeros(len(program.rows))
    for parts in (4, 32, 256):
        line = plan.polyline(task, parts)
        dual = SlopeDual(nothing, line.starts, line.ends)
        yield Answer(plan, dual, program.by_condition(nothing), f"{len(line.starts)} points")


def _best_turn(task: Task) -> float:
    """The cost is convex in the turn, and least where the moves, averaged over the circle, cancel."""
    from scipy.optimize import brentq

    source, target = on_line(task.source), on_line(task.target)

    def mean_move(turn: float) -> float:
        pulled = task.box.wrap(carry(target, source, target.table.edges[::4], -turn)[:, None])[:, 0]
        starts: Array = np.union1d(
            source.table.edges[::4], np.append(pulled, [task.box.lower, task.box.upper])
        )
        return float(np.trapezoid(carry(source, target, starts, turn) - starts, starts))

    return float(brentq(mean_move, -1.5, 1.5, xtol=1e-15, maxiter=200))
