"""A trap that is quadratic in the position, on any number of axes: the mean and the covariance.

In V = z.K z / 2 + b.z they obey dm/dt = -D (K m + b) and dC/dt = 2 D - D (K C + C K), whatever the shape of
the distribution, and they alone set the work. A state is the mean, stacked on the covariance.
"""

import numpy as np
from scipy.special import ndtri

from kantoropt.errors import InputError
from kantoropt.knobs.dynamics import Dynamics, Passage
from kantoropt.knobs.gaussian_rows import rows_of
from kantoropt.knobs.potential import FORBIDDEN, KnobPotential, Unresolved
from kantoropt.numerics.arrays import Array


def _outer(left: Array, right: Array) -> Array:
    return left[..., :, None] * right[..., None, :]


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


class Moments(Dynamics):
    def __init__(self, potential: KnobPotential, fineness: int) -> None:
        task = self._task = potential.task
        dim, self._diffusion = task.dim, potential.diffusion
        self.start = np.vstack([task.source.mean, task.source.cov])
        # Probes that are as far apart as the trap travels keep the digits of its stiffness.
        reach = (
            1.0 if task.tether or task.equilibrium is None else max(np.abs(task.equilibrium.mean).max(), 1.0)
        )
        unit, (first, second) = np.eye(dim), np.triu_indices(dim, 1)
        probes = np.vstack([np.zeros(dim), unit, -unit, unit[first] + unit[second]])
        terms = np.column_stack(
            [np.ones(len(probes)), probes, _outer(probes, probes).reshape(-1, dim**2) / 2]
        )
        scales = np.repeat([1.0, reach, reach**2], [1, dim, dim**2])
        self.points, self._fit = reach * probes, np.linalg.pinv(terms).T / scales
        self.potential = potential.at(self.points)
        ends = self.potential(np.array([potential.limits.start, potential.limits.end]))
        self._offset, self._last = -self._free_energy(self.start, ends[0])[0], ends[1]
        self._rows = [rows_of(condition, task, fineness) for condition in task.conditions]

    def trap(self, potentials: Array) -> tuple[Array, Array]:
        """K and b."""
        terms = (potentials - potentials[..., :1]) @ self._fit[:, 1:]
        terms = terms.reshape(*potentials.shape[:-1], -1, self._task.dim)
        return terms[..., 1:, :], terms[..., 0, :]

    def _free_energy(self, state: Array, potential: Array) -> tuple[float, Array]:
        (stiffness, slope), mean, cov = self.trap(potential), state[0], state[1:]
        energy = potential[0] + mean @ (slope + stiffness @ mean / 2) + np.vdot(stiffness, cov) / 2
        slopes = np.vstack([stiffness @ mean + slope, (stiffness - np.linalg.inv(cov)) / 2])
        return energy - np.linalg.slogdet(cov)[1] / 2, slopes

    def advance(self, state: Array, potentials: Array, spans: Array, is_opening: Array) -> Passage:
        (stiffness, slope), mobility, unit = (
            self.trap(potentials),
            self._diffusion * spans,
            np.eye(len(state[0])),
        )
        rates, turns = np.linalg.eigh(mobility[:, None, None] * stiffness)
        if rates.min() < -0.25 or potentials.max() >= FORBIDDEN:
            raise Unresolved("the potential is undefined, or throws the particle out too fast")
        back, damping = turns.swapaxes(1, 2), 1 / (1 + rates[:, :, None] + rates[:, None, :])
        shrink = turns / (1 + rates[:, None, :]) @ back

        def relax(step: int, both: Array) -> None:
            """In place. The step's operator is symmetric, so this serves the adjoint too."""
            both[..., 0, :] = both[..., 0, :] @ shrink[step]
            both[..., 1:, :] = (
                turns[step] @ (back[step] @ both[..., 1:, :] @ turns[step] * damping[step]) @ back[step]
            )

        pushes = mobility[:, None, None] * np.concatenate([-slope[:, None], 2 * unit + 0 * stiffness], axis=1)
        states = np.concatenate([state[None], pushes])
        for step in range(len(spans)):
            states[step + 1] += states[step]
            relax(step, states[step + 1])
        means, covs = self.moments(states)
        if not np.abs(states).max() < 1e30 or not (np.linalg.eigvalsh(covs)[:, 0] > 0).all():
            raise Unresolved("the particle is thrown out")

        precisions, opening = np.linalg.inv(covs), is_opening[:, None, None]
        moves, shrunk, later = np.diff(means, axis=0), covs[:-1] - covs[1:], precisions[1:]
        squares, tension = _outer(moves, moves), stiffness - later
        logs = np.diff(np.linalg.slogdet(covs)[1])
        rest = np.sum(stiffness * squares + later * shrunk, axis=(1, 2)) + logs
        total = np.sum(moves**2 / mobility[:, None]) + (np.vdot(tension, shrunk) + rest @ is_opening) / 2
        flows = squares / mobility[:, None, None] + mobility[:, None, None] * tension @ covs[1:] @ tension
        shares = np.diag(self._task.frame.directions @ flows.sum(axis=0) @ self._task.frame.directions.T)

        def pull_back(last: Array) -> Array:
            pull = 2 * moves / mobility[:, None] + is_opening[:, None] * _times(stiffness, moves)
            by_earlier = (stiffness - np.where(opening, precisions[:-1], later)) / 2
            by_later = (np.where(opening, later, later @ covs[:-1] @ later) - stiffness) / 2
            sources = np.concatenate([pull[:, None], by_later], axis=1)
            sources[:-1] += np.concatenate([-pull[:, None], by_earlier], axis=1)[1:]
            prices, carried = np.empty((len(last), *sources.shape)), last.copy()
            for step in reversed(range(len(spans))):
                carried[0] += sources[step]
                relax(step, carried)
                prices[:, step] = carried
            prices *= -mobility[:, None, None]
            prices[:, :, 1:] = _outer(prices[:, :, 0], means[1:]) + 2 * prices[:, :, 1:] @ covs[1:]
            prices[0, :, 1:] += (shrunk + opening * squares) / 2
            return prices.reshape(len(last), len(spans), -1) @ self._fit[:, 1:].T

        return Passage(states, total * (shares + 1e-300) / np.sum(shares + 1e-300), pull_back)

    def ending(self, state: Array) -> tuple[Array, Array]:
        change, slopes = self._free_energy(state, self._last)
        rows = [
            (change + self._offset, slopes),
            *(row for rows in self._rows for row in rows(state[0], state[1:])),
        ]
        return np.array([row[0] for row in rows]), np.array([row[1] for row in rows])

    def moments(self, states: Array) -> tuple[Array, Array]:
        return states[:, 0], states[:, 1:]

    def equilibria(self, potentials: Array) -> Array:
        stiffness, slope = self.trap(potentials)
        if not (np.linalg.eigvalsh(stiffness)[:, 0] > 1e-12).all():
            raise Unresolved("the potential holds no equilibrium")
        covs = np.linalg.inv(stiffness)
        return np.concatenate([-_times(covs, slope)[:, None], covs], axis=1)

    def _forces(self, states: Array, changes: Array) -> tuple[Array, Array, Array]:
        """Along the axes of each covariance: its variances, and each change's mean force and stiffness."""
        variances, turns = np.linalg.eigh(states[:, None, 1:])
        stiffness, slope = self.trap(changes)
        back = turns.swapaxes(-1, -2)
        return (
            variances,
            _times(back, _times(stiffness, states[:, None, 0]) + slope),
            back @ stiffness @ turns,
        )

    def friction(self, states: Array, changes: Array) -> Array:
        variances, forces, stiffness = self._forces(states, changes)
        sums = variances[..., :, None] + variances[..., None, :]
        return (
            _gram(forces * variances, stiffness * _outer(variances, variances) / np.sqrt(2 * sums))
            / self._diffusion
        )

    def drive(self, states: Array, changes: Array) -> Array:
        variances, forces, stiffness = self._forces(states, changes)
        return self._diffusion * _gram(forces, stiffness * np.sqrt(variances)[..., None])

    def _require_gaussian(self) -> None:
        if not self._task.source.is_gaussian:
            raise InputError(
                "On several axes only the mean and the covariance are followed, so from a start that is not "
                "Gaussian the density is unknown. `simulate` gives particles."
            )

    def log_density(self, state: Array, points: Array) -> Array:
        exponents = np.sum(self.score(state, points) * (points - state[0]), axis=1)
        return (exponents - np.linalg.slogdet(2 * np.pi * state[1:])[1]) / 2

    def score(self, state: Array, points: Array) -> Array:
        self._require_gaussian()
        return (state[0] - points) @ np.linalg.inv(state[1:])

    def sample(self, state: Array, count: int, generator: np.random.Generator) -> Array:
        self._require_gaussian()
        return state[0] + generator.standard_normal((count, len(state[0]))) @ np.linalg.cholesky(state[1:]).T

    def extent(self, states: Array, tail: float) -> Array:
        means, covs = self.moments(states)
        reach = -ndtri(tail) * np.sqrt(np.diagonal(covs, axis1=1, axis2=2))
        return np.array([(means - reach).min(axis=0), (means + reach).max(axis=0)])


def _gram(vectors: Array, matrices: Array) -> Array:
    both = np.concatenate([vectors, matrices.reshape(*vectors.shape[:2], -1)], axis=-1)
    return both @ both.swapaxes(1, 2)
