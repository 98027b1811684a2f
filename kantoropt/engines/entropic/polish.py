"""A smooth map onto a fixed target, for tasks so cheap that no cell plan is fine enough."""

from collections.abc import Iterator

import numpy as np

from kantoropt.bounds.entropic.gradient_map import advance
from kantoropt.bounds.entropic.spline_map import SplineMap
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Task
from kantoropt.engines.entropic.balance import Balance, settle
from kantoropt.engines.entropic.tracker import Tracker
from kantoropt.numerics.arrays import Array, log_sum_exp, tensor_points
from kantoropt.numerics.tensor_spline import Spline

_SUPERCONVERGENT = 0.5 - 0.5 / np.sqrt(3)  # this far from a knot, a spline's Hessian has no leading error
_LARGEST_DEFECT = 0.05
_LEVELS = {2: ((64, 1.5), (120, 2.0), (185, 2.5)), 3: ((29, 1.5), (48, 1.5))}  # points per axis, and softness
_CORRECTIONS = 2
_TAIL = 1e-9
_TOLERANCE = 1e-7


def polished_maps(program: Program, finest: int, even: bool) -> Iterator[tuple[SplineMap, Balance]]:
    """Ever better maps, each with the solution that it comes from."""
    dim = program.task.dim
    tracker = Tracker(program, np.zeros(len(program.rows)), min(_LEVELS[dim][0][0] // 2, finest), even)
    tracker.tail, tracker.tolerance = _TAIL, _TOLERANCE
    for count, tracker.softness in _LEVELS[dim]:
        tracker.refine(min(count, finest))
        for _ in range(_CORRECTIONS):
            if not tracker.state.converged:
                return
            tracker.state = _corrected(tracker.state)
        state, xs = tracker.state, tracker.state.level.xs
        state.release()
        yield SplineMap(xs.corners, np.asarray(xs.mirrors), -state.sharp_source_potential), state
        if count >= finest:
            return


def _corrected(state: Balance) -> Balance:
    """Solve again, with source masses that offset what the blur and the grid make the map miss."""
    level = state.level
    defect = _defect(level.program.task, Spline(level.xs, -state.sharp_source_potential))
    logs = level.log_source - defect
    state.release()
    level.log_source = logs - log_sum_exp(logs)
    return settle(level, None, state.potential, _TOLERANCE)


def _defect(task: Task, spline: Spline) -> Array:
    """ln of the target, pulled back through the map, over the source. Where it is large it is ignored."""
    assert task.target is not None
    grid, found = spline.grid, []
    for offset in tensor_points([np.array([-1, 1]) * _SUPERCONVERGENT] * grid.dim):
        points = grid.points + offset * grid.step
        ends, log_stretch, _, _ = advance(spline, points)
        found.append(task.target.log_pdf(ends) + log_stretch - task.source.log_pdf(points))
    defect = np.nan_to_num(np.mean(found, axis=0), posinf=0, neginf=0).reshape(grid.shape)
    return defect / (1 + (defect / _LARGEST_DEFECT) ** 2)
