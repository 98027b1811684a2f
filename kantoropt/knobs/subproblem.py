"""Minimising a model of the work near a schedule, within a trust region: SciPy's SLSQP."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, nnls

from kantoropt.canonical.task import Task
from kantoropt.knobs.conditions import margins
from kantoropt.knobs.potential import Unresolved
from kantoropt.numerics.arrays import Array

# At a point: the work in units of its scale, and then the residuals; and their derivatives.
Model = Callable[[Array], tuple[Array, Array]]

_FAR = 1e3  # the cost of a point at which the schedule cannot be followed
_ACTIVE = 1e-4
_DUST = 1e-9  # a smaller derivative of a residual is rounding


class Walls(NamedTuple):
    """normals . point <= room."""

    normals: Array
    room: Array


class _Trial(NamedTuple):
    point: Array
    values: Array  # the work, and the scaled margins
    slopes: Array
    miss: float  # the largest margin, in its condition's scale
    by_residuals: Array  # the derivatives of the scaled margins


class Subproblem:
    """Each margin is scaled to a slope of one at the origin. `spare` is the room that inequalities keep."""

    def __init__(
        self, task: Task, model: Model, walls: Walls, radius: float, spare: Array | None = None
    ) -> None:
        self._task, self._model, self._walls, self._radius, self._spare = task, model, walls, radius, spare
        self._origin = np.zeros(walls.normals.shape[1])
        self._at_origin = figures, slopes = model(self._origin)
        values, by_residuals, owners = margins(task, figures[1:], spare)
        # Far above a small bound, such as that of a rare event, the logarithm is the straighter function.
        self._knees = np.array([1.0 if task.conditions[k].scale < 1 else 1e100 for k in owners])
        lengths = np.linalg.norm(by_residuals @ slopes[1:], axis=1) / np.hypot(1, values / self._knees)
        lengths = np.maximum(lengths, 1e-3 * np.abs(self._knees * np.arcsinh(values / self._knees)))
        self._lengths = np.array([max(lengths[owners == k].max(), _DUST) for k in owners])
        self._trials: dict[bytes, _Trial] = {}

    def _at(self, point: Array) -> _Trial:
        if (key := point.tobytes()) not in self._trials:
            try:
                if point @ point > 4 * self._radius**2:
                    raise Unresolved("it is far outside the trust region")
                figures, slopes = self._model(point) if point.any() else self._at_origin
            except (Unresolved, np.linalg.LinAlgError):
                figures, slopes = self._at_origin[0].copy(), self._at_origin[1]
                figures[0] += _FAR
            values, by_residuals, _ = margins(self._task, figures[1:], self._spare)
            is_felt = np.linalg.norm(by_residuals @ slopes[1:], axis=1) > _DUST
            by_residuals = (
                by_residuals * (is_felt / self._lengths / np.hypot(1, values / self._knees))[:, None]
            )
            scaled = np.append(figures[0], self._knees * np.arcsinh(values / self._knees) / self._lengths)
            slopes = np.vstack([slopes[0], by_residuals @ slopes[1:]])
            self._trials[key] = _Trial(point.copy(), scaled, slopes, values.max(initial=0.0), by_residuals)
        return self._trials[key]

    def solve(self, iterations: int, gain: float, penalty: float) -> tuple[Array, Array, float]:
        """The best point, the prices of the residuals there, and the largest margin that is left.

        The last unknown is the largest scaled margin. It is charged for, so that every step is feasible.
        """
        (normals, room), at, size = self._walls, self._at, len(self._origin)
        slack = np.append(np.ones(len(self._lengths)), np.zeros(len(room) + 1))[:, None]

        def inside(u: Array) -> Array:
            trust = (self._radius**2 - u[:-1] @ u[:-1]) / (2 * self._radius)
            return np.concatenate([u[-1] - at(u[:-1]).values[1:], room - normals @ u[:-1], [trust]])

        def inwards(u: Array) -> Array:
            return np.hstack([-np.vstack([at(u[:-1]).slopes[1:], normals, u[:-1] / self._radius]), slack])

        first = np.append(self._origin, at(self._origin).values[1:].max(initial=0.0))
        if size:
            minimize(
                lambda u: (at(u[:-1]).values[0] + penalty * u[-1], np.append(at(u[:-1]).slopes[0], penalty)),
                first,
                jac=True,
                method="SLSQP",
                bounds=[(None, None)] * size + [(0, None)],
                constraints={"type": "ineq", "fun": inside, "jac": inwards},
                options={"maxiter": iterations, "ftol": gain},
            )
        # SLSQP may stop on a trial that is worse than one it has seen.
        allowed = [trial for trial in self._trials.values() if (normals @ trial.point <= room + 1e-6).all()]
        best = min(allowed, key=lambda trial: trial.values[0] + penalty * trial.values[1:].max(initial=0.0))
        return best.point, self._prices(best), float(best.miss)

    def _prices(self, trial: _Trial) -> Array:
        """Those that come nearest to balancing the slope of the work."""
        is_active, (normals, room) = trial.values[1:] > -_ACTIVE, self._walls
        if not (is_active.any() and len(trial.point)):
            return np.zeros(trial.by_residuals.shape[1])
        active = np.vstack([trial.slopes[1:][is_active], normals[room - normals @ trial.point < _ACTIVE]])
        weights = nnls(active.T, -trial.slopes[0], maxiter=50 * len(active))[0]
        return weights[: is_active.sum()] @ trial.by_residuals[is_active]
