"""One dimension, to a fixed distribution: the monotone rearrangement."""

from collections.abc import Iterator

import numpy as np

from kantoropt.bounds.line.duals import SlopeDual
from kantoropt.bounds.line.rearrangement import Rearrangement
from kantoropt.canonical.line_measure import on_line
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Task
from kantoropt.engines.base import Answer, Settings
from kantoropt.engines.line.newton import floored_table
from kantoropt.numerics.arrays import Array


def answers(program: Program, settings: Settings) -> Iterator[Answer]:
    task, nothing = program.task, np.zeros(len(program.rows))
    multipliers = program.by_condition(nothing)
    if task.box.periodic[0]:
        turn = _best_turn(task)
        yield Answer(
            Rearrangement(np.array(turn)), SlopeDual(nothing, *_matched(task, turn)), multipliers, "one turn"
        )
        return
    plan = Rearrangement(np.array(0.0))
    for parts in (4, 32, 256):
        line = plan.polyline(task, parts)
        yield Answer(
            plan, SlopeDual(nothing, line.starts, line.ends), multipliers, f"{len(line.starts)} points"
        )


def _matched(task: Task, turn: float) -> tuple[Array, Array]:
    """One turn of the map on a circle. Voids hold a trace of mass, so that the map crosses them."""
    source, target = (floored_table(on_line(measure)) for measure in (task.source, task.target))
    masses = np.union1d(source.below, np.mod(target.below - turn, 1))
    laps, shares = np.divmod(masses + turn, 1)
    return source.quantile(masses, 1 - masses)[0], target.quantile(shares, 1 - shares)[
        0
    ] + laps * task.box.period[0]


def _best_turn(task: Task) -> float:
    """The cost is convex in the turn, and least where the moves, averaged over the circle, cancel."""
    from scipy.optimize import brentq

    def mean_move(turn: float) -> float:
        starts, ends = _matched(task, turn)
        return float(np.trapezoid(ends - starts, starts))

    return float(brentq(mean_move, -1.5, 1.5, xtol=1e-17, rtol=1e-15, maxiter=300, disp=False))
