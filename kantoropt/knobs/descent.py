"""From a schedule to a better one nearby, on exact gradients from the adjoint."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kantoropt.knobs.measure import Measurement
from kantoropt.knobs.metric import Metric
from kantoropt.knobs.potential import Unresolved
from kantoropt.knobs.schedule import Schedule
from kantoropt.knobs.subproblem import Model, Subproblem, Walls
from kantoropt.numerics.arrays import Array

_DISTRUST = 40.0  # where the two grids differ by a fifth, this takes back a third of the extrapolation


class Step(NamedTuple):
    schedule: Schedule
    prices: Array  # the Lagrangian is the work plus prices . residuals
    miss: float  # the largest margin that is left
    length: float


class Neighbourhood:
    """The schedules with the nodes of a measured one, in coordinates in which the work is about round.

    Its grid is corrected by a constant, so that it agrees with the measurement there.
    """

    def __init__(self, found: Measurement, scale: float) -> None:
        self._found, self._grid, self._scale = found, found.grid, scale
        self._potential, schedule = found.grid.potential, found.schedule
        self._steps = self._grid.steps(schedule)
        self._weights = [schedule.weights(steps.edges[1:]) for steps in self._steps]
        least, most = self._potential.limits.envelope(schedule.shares)
        is_free = (most - least > 1e-9 * self._potential.sizes).ravel()
        self.size = int(is_free.sum())
        self._basis = np.sqrt(scale) * Metric(found, scale).round_basis(is_free)
        self._walls = self._ranges_and_rates()
        self._origin = self._figures(np.zeros(self.size))
        self._units = np.append(scale, np.ones(len(found.residuals)))
        counts = len(self._units), len(self._potential.names), len(self._walls.room)
        # In the units of Grid.cost. The second term is SLSQP's own.
        self._step_cost = self._grid.cost(schedule) * (1.5 + 0.3 * counts[0] + 0.3 * counts[1])
        self._step_cost += 0.01 * self.size**2 * (self.size + counts[2])

    def _ranges_and_rates(self) -> Walls:
        values, limits = self._found.schedule.values, self._potential.limits
        basis = self._basis.reshape(*values.shape, self.size)
        rises, moves = np.diff(basis, axis=0), np.diff(values, axis=0)
        most = np.outer(np.diff(self._found.schedule.shares), limits.reach)
        room = np.concatenate(
            [limits.most - values, values - limits.least, most - moves, most + moves]
        ).ravel()
        normals = np.concatenate([basis, -basis, rises, -rises]).reshape(len(room), self.size)
        lengths = np.linalg.norm(normals, axis=1)
        kept = np.isfinite(room) & (lengths > 0)
        return Walls(normals[kept] / lengths[kept, None], room[kept].clip(0) / lengths[kept])

    def _schedule(self, point: Array) -> Schedule:
        start, limits = self._found.schedule, self._potential.limits
        values = start.values + (self._basis @ point).reshape(start.values.shape)
        return Schedule(start.shares, values.clip(limits.least, limits.most))

    def _figures(self, point: Array) -> tuple[Array, Array]:
        """The work and the residuals, and their derivatives."""
        values, both = self._schedule(point).values, []
        for dynamics, (edges, opening), weights in zip(
            self._grid.pair, self._steps, self._weights, strict=True
        ):
            settings = weights @ values
            potentials = dynamics.potential(settings)
            passage = dynamics.advance(dynamics.start, potentials, np.diff(edges), edges[:-1] < opening)
            found, last = dynamics.ending(passage.states[-1])
            found[0] += passage.produced.sum()
            by_knobs = (
                self._potential.slopes(dynamics.potential, settings) @ passage.pull_back(last)[..., None]
            )
            both.append(np.column_stack([found, (weights.T @ by_knobs[..., 0]).reshape(len(found), -1)]))
        coarse, fine = both
        best = 2 * fine - coarse
        # Left alone, a descent would seek out the schedules on which the coarse grid fails.
        gap, size = coarse[0] - fine[0], np.append(self._found.scale, np.zeros(values.size))
        if (
            not self._potential.task.tether
            and (excess := fine[0, 0] - self._found.work + size[0]) > 1e-3 * size[0]
        ):
            size = np.append(excess, fine[0, 1:])
        share = gap[0] / size[0]
        best[0, 0] += _DISTRUST * size[0] * share**4
        best[0, 1:] += _DISTRUST * share**3 * (4 * gap[1:] - 3 * share * size[1:])
        if not np.isfinite(best).all():
            raise Unresolved("the figures overflow")
        return best[:, 0], best[:, 1:] @ self._basis

    def descend(
        self, iterations: int, gain: float, penalty: float, radius: float, spend: Callable[[float], None]
    ) -> Step:
        defect = np.append(0, self._found.residuals) - self._origin[0]

        def model(point: Array) -> tuple[Array, Array]:
            spend(self._step_cost)
            figures, slopes = self._figures(point) if point.any() else self._origin
            return (figures + defect) / self._units, slopes / self._units[:, None]

        return self._step(model, radius, None, iterations, gain, penalty)

    def onto_the_task(self, prices: Array) -> Step:
        """A nearby schedule that just meets the linearised conditions, with room for their errors."""
        residuals, slopes = self._found.residuals, self._origin[1][1:]
        pull = -prices @ slopes / self._scale  # what the conditions hold back of the work's slope

        def model(point: Array) -> tuple[Array, Array]:
            return np.append(point @ (point / 2 + pull), residuals + slopes @ point), np.vstack(
                [point + pull, slopes]
            )

        spare = self._found.errors[1:] + 1e-7 * np.abs(slopes).max(axis=1, initial=0)
        return self._step(model, 1.0, spare, 20, 1e-14, 30.0)

    def _step(self, model: Model, radius: float, spare: Array | None, *settings: float) -> Step:
        (normals, room), (iterations, gain, penalty) = self._walls, settings
        is_near = room < 2 * radius
        subproblem = Subproblem(
            self._potential.task, model, Walls(normals[is_near], room[is_near]), radius, spare
        )
        point, prices, miss = subproblem.solve(int(iterations), gain, penalty)
        schedule = self._potential.limits.enforce(self._schedule(point))
        return Step(schedule, self._scale * prices, miss, float(np.linalg.norm(point)))
