"""From a schedule to a better one nearby: SciPy's SLSQP, on exact gradients from the adjoint."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize, nnls

from kantoropt.knobs.conditions import margins
from kantoropt.knobs.measure import Measurement
from kantoropt.knobs.potential import Unresolved
from kantoropt.knobs.schedule import Schedule
from kantoropt.numerics.arrays import Array

Model = Callable[[Array], tuple[Array, Array]]  # the work and the residuals, and their derivatives

_FAR = 1e6  # the cost of a step to where the schedule cannot be followed, in units of the scale
_ACTIVE = 1e-4


class Step(NamedTuple):
    schedule: Schedule
    prices: Array  # the Lagrangian is the work plus prices . residuals
    miss: float  # the largest margin that is left


class Neighbourhood:
    """The schedules with the same nodes as a measured one, in coordinates in which the work is about round.

    Its grid is corrected by a constant, so that it agrees with the measurement there.
    """

    def __init__(self, found: Measurement, scale: float) -> None:
        self._found, self._grid, self._scale = found, found.grid, scale
        self._potential, schedule = found.grid.potential, found.schedule
        self._steps = self._grid.steps(schedule)
        self._weights = [schedule.weights(steps.edges[1:]) for steps in self._steps]
        least, most = self._potential.limits.envelope(schedule.shares)
        self._is_free = (most - least > 1e-9 * self._potential.sizes).ravel()
        self._basis = self._round_basis()
        self._walls, self._room = self._linear_limits()
        self._origin = self._figures(np.zeros(self.size))
        self._defect = found.run.figures - self._origin[0]

    @property
    def size(self) -> int:
        return int(self._is_free.sum())

    def _round_basis(self) -> Array:
        """A slow wiggle costs friction times its speed squared, and a fast one the square of the force that
        it exerts. Their compliances add, and give a model of the inverse Hessian."""
        schedule, sizes, dynamics = self._found.schedule, self._potential.sizes, self._grid.pair[1]
        shares, count = schedule.shares, len(sizes)
        spans, middles = np.diff(shares), (shares[1:] + shares[:-1]) / 2
        states = self._grid.states(schedule, middles)
        changes = self._potential.slopes(dynamics.points, schedule.at(middles)) * sizes[:, None]
        drive, friction = dynamics.drive(states, changes), dynamics.friction(states, changes)
        # Knobs that do the same, or nothing, must not be sent far.
        reach = np.maximum(np.ptp(schedule.values, axis=0) / sizes, 1.0)
        drive = drive + 1e-3 * drive * np.eye(count) + np.diag(1e-2 * self._scale / reach**2)
        friction = friction + 1e-3 * friction * np.eye(count) + np.diag(1e-4 * self._scale / reach**2)
        nodes = np.eye(len(shares))
        sums, slopes = (
            np.kron(part, np.eye(count)) for part in (nodes[1:] + nodes[:-1], np.diff(nodes, axis=0))
        )
        held = block_diag(*(drive * spans[:, None, None]))
        fast = sums.T @ held @ sums / 2 + slopes.T @ held @ slopes / 6
        slow = 2 * slopes.T @ block_diag(*(friction / spans[:, None, None])) @ slopes
        for end, block in ((slice(None, count), 0), (slice(-count, None), -1)):  # the jumps
            slow[end, end] += (
                2
                * friction[block]
                / max(spans[block], 0.1 * np.sqrt(np.trace(friction[block]) / np.trace(drive[block])))
            )
        free = np.ix_(self._is_free, self._is_free)
        rates, turn = np.linalg.eigh(np.linalg.inv(fast[free]) + np.linalg.inv(slow[free]))
        basis = np.zeros((len(self._is_free), self.size))
        basis[self._is_free] = turn * np.sqrt(self._scale * rates.clip(1e-14 * rates.max(initial=0)))
        return basis * np.tile(sizes, len(shares))[:, None]

    def _linear_limits(self) -> tuple[Array, Array]:
        """The ranges and the rates, as walls . point <= room."""
        schedule, limits = self._found.schedule, self._potential.limits
        basis = self._basis.reshape(*schedule.values.shape, self.size)
        rises, moves = np.diff(basis, axis=0), np.diff(schedule.values, axis=0)
        most = np.outer(np.diff(schedule.shares), limits.reach)
        walls = (
            np.concatenate([basis, -basis, rises, -rises]).reshape(-1, max(self.size, 0) or 1)[:, : self.size]
            if self.size
            else np.zeros((0, 0))
        )
        room = np.concatenate(
            [limits.most - schedule.values, schedule.values - limits.least, most - moves, most + moves]
        ).ravel()[: len(walls)]
        lengths = np.linalg.norm(walls, axis=1)
        kept = np.isfinite(room) & (lengths > 0)
        return walls[kept] / lengths[kept, None], room[kept].clip(0) / lengths[kept]

    def _schedule(self, point: Array) -> Schedule:
        start, limits = self._found.schedule, self._potential.limits
        values = start.values + (self._basis @ point).reshape(start.values.shape)
        return Schedule(start.shares, values.clip(limits.least, limits.most))

    def _figures(self, point: Array) -> tuple[Array, Array]:
        values, figures, slopes = self._schedule(point).values, 0.0, 0.0
        for factor, dynamics, steps, weights in zip(
            (-1, 2), self._grid.pair, self._steps, self._weights, strict=True
        ):
            settings, edges = weights @ values, steps.edges
            potentials = self._potential(dynamics.points, settings)
            passage = dynamics.advance(dynamics.start, potentials, np.diff(edges), edges[:-1] < steps.opening)
            found, last = dynamics.ending(passage.states[-1])
            found[0] += passage.produced.sum()
            by_knobs = self._potential.slopes(dynamics.points, settings) @ passage.pull_back(last)[..., None]
            figures += factor * found
            slopes += factor * (weights.T @ by_knobs[..., 0]).reshape(len(found), -1)
        if not (np.isfinite(figures).all() and np.isfinite(slopes).all()):
            raise Unresolved("the figures overflow")
        return np.asarray(figures), slopes @ self._basis

    def descend(self, iterations: int, rtol: float, penalty: float, on_step: Callable[[], None]) -> Step:
        def model(point: Array) -> tuple[Array, Array]:
            on_step()
            figures, slopes = self._figures(point) if point.any() else self._origin
            return figures + self._defect, slopes

        return self._minimise(model, None, iterations, rtol, penalty)

    def onto_the_task(self) -> Step:
        """The nearest schedule that meets the linearised conditions, with room for their errors."""
        figures, slopes = self._found.run.figures, self._origin[1]

        def model(point: Array) -> tuple[Array, Array]:
            values = np.append(figures[0] + self._scale * point @ point / 2, figures[1:] + slopes[1:] @ point)
            return values, np.vstack([self._scale * point, slopes[1:]])

        return self._minimise(
            model, self._found.errors[1:] + 1e-7 * np.abs(slopes[1:]).max(axis=1, initial=0), 30, 1e-14, 1.0
        )

    def _minimise(
        self, model: Model, room: Array | None, iterations: int, rtol: float, penalty: float
    ) -> Step:
        """The last unknown is the largest margin. It is charged for, so that every subproblem is feasible."""
        task, origin = self._potential.task, self._found.work
        values, slopes, owners = margins(task, self._found.residuals, room)
        # Far above a small bound, such as that of a rare event, the logarithm is the straighter function.
        knees = np.array([1.0 if task.conditions[k].scale < 1 else 1e100 for k in owners])
        lengths = np.linalg.norm(slopes @ self._origin[1][1:], axis=1) / np.hypot(1, values / knees)
        lengths = np.array(
            [max(lengths[owners == k].max(), 1e-3 * np.abs(values[owners == k]).max(), 1e-9) for k in owners]
        )
        known: dict[bytes, tuple[Array, Array, Array, Array]] = {}

        def at(unknowns: Array) -> tuple[Array, Array, Array, Array]:
            """The objective and the scaled margins, their derivatives, and the margins with theirs."""
            if (key := unknowns[:-1].tobytes()) not in known:
                try:
                    figures, by_point = model(unknowns[:-1])
                except (Unresolved, np.linalg.LinAlgError):
                    figures, by_point = self._found.run.figures.copy(), self._origin[1]
                    figures[0] += _FAR * self._scale
                plain, by_residuals, _ = margins(task, figures[1:], room)
                by_residuals = by_residuals / (lengths * np.hypot(1, plain / knees))[:, None]
                rows = np.append(
                    (figures[0] - origin) / self._scale, knees * np.arcsinh(plain / knees) / lengths
                )
                known[key] = (
                    rows,
                    np.vstack([by_point[0] / self._scale, by_residuals @ by_point[1:]]),
                    plain,
                    by_residuals,
                )
            return known[key]

        slack = np.append(np.ones(len(values)), np.zeros(len(self._room)))[:, None]
        limits = {
            "type": "ineq",
            "fun": lambda u: np.concatenate([u[-1] - at(u)[0][1:], self._room - self._walls @ u[:-1]]),
            "jac": lambda u: np.hstack([-np.vstack([at(u)[1][1:], self._walls]), slack]),
        }
        unknowns = np.zeros(self.size + 1)
        unknowns[-1] = at(unknowns)[0][1:].max(initial=0.0)
        if self.size:
            found = minimize(
                lambda u: (at(u)[0][0] + penalty * u[-1], np.append(at(u)[1][0], penalty)),
                unknowns,
                jac=True,
                method="SLSQP",
                bounds=[(None, None)] * self.size + [(0, None)],
                constraints=[limits] if len(slack) else [],
                options={"maxiter": iterations, "ftol": rtol},
            )
            # SLSQP may stop on a trial point that is worse than one it has seen.
            tried = [np.append(np.frombuffer(key), 0.0) for key in known] if not found.success else [found.x]
            tried = [u for u in tried if (self._walls @ u[:-1] <= self._room + 1e-6).all()] or [unknowns]
            unknowns = min(tried, key=lambda u: at(u)[0][0] + penalty * at(u)[0][1:].max(initial=0.0))
        rows, by_point, plain, by_residuals = at(unknowns)
        is_active = rows[1:] > -_ACTIVE
        normals = np.vstack(
            [by_point[1:][is_active], self._walls[self._room - self._walls @ unknowns[:-1] < _ACTIVE]]
        )
        prices = np.zeros(by_residuals.shape[1])
        if is_active.any() and self.size:
            weights = nnls(normals.T, -by_point[0], maxiter=50 * len(normals))[0]
            prices = self._scale * weights[: is_active.sum()] @ by_residuals[is_active]
        schedule = self._potential.limits.enforce(self._schedule(unknowns[:-1]))
        return Step(schedule, prices, float(plain.max(initial=0.0)))
