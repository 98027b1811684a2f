"""Newton's method for the blurred transport problem at fixed multipliers.

The unknown is the soft transform h of the source's potential, which is smooth even where the final density
p jumps. Blurring adds blur / 2 to the weight of the entropy, and taking that off again leaves

    ln p = (h - u) / (kappa + blur / 2),    price = h - blur ln p.

The residual is blur ln(what arrives / p).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kantoropt.engines.entropic.level import CellEnergies, GridLevel
from kantoropt.engines.entropic.preconditioner import Preconditioner
from kantoropt.numerics.arrays import Array, log_sum_exp
from kantoropt.numerics.grid_transform import GibbsKernel
from kantoropt.numerics.newton import newton

_MOST_STEPS, _MOST_CUTS, _SHRINK = 40, 4, 1 / 3
_KRYLOV = 40
_DEEPEST = 40.0


class Balance:
    """A guess at h, and all that follows from it."""

    def __init__(self, level: GridLevel, energies: CellEnergies | None, potential: Array) -> None:
        self.level, self.energies, self.potential = level, energies, potential
        blur, xs, ys = level.blur, level.xs, level.ys
        if energies is None:
            assert level.log_target is not None
            self.log_final, self.stiffness = level.log_target, 0.0
            final_term = float(np.vdot(np.exp(self.log_final), potential))
        else:
            weight = energies.kappa + blur / 2
            gains = potential - energies.energy.reshape(ys.shape)
            logs = (gains - gains.max()) / weight
            self.log_final, self.stiffness = logs - log_sum_exp(logs), blur / weight
            final_term = float(gains.max() + weight * log_sum_exp(logs))
        self.final = np.exp(self.log_final)
        self.price = potential - blur * self.log_final
        self.forward = GibbsKernel(self.price, ys, xs, blur)
        self.source_potential = self.forward.least
        self.backward = GibbsKernel(-self.source_potential - blur * level.log_source, xs, ys, blur)
        self.residual = -self.backward.least - potential
        larger = np.exp(np.minimum(self.log_final + np.maximum(self.residual / blur, 0), 0))
        self.error = float(np.vdot(larger, np.abs(self.residual))) / blur  # about the misplaced mass
        self.value = float(np.vdot(np.exp(level.log_source), self.source_potential)) - final_term
        self.converged, self.steps = False, 0
        self.damping = 0.0  # Levenberg's, for kernels so sharp that some cells are barely connected

    def release(self) -> None:
        """Free the kernels, which are most of the memory."""
        for name in ("forward", "backward", "_preconditioner"):
            self.__dict__.pop(name, None)

    @cached_property
    def weights(self) -> Array:
        """Of the norm. It is much flatter than the mass, or the tails would be left to drift."""
        logs = np.maximum(self.log_final, -1e4) - self.log_final.max()
        return np.exp(logs / 4) + 1e-6

    def round_trip(self, values: Array) -> Array:
        return self.backward.mean(self.forward.mean(values))

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        return Preconditioner(self)

    def solve(self, right: Array, rtol: float) -> Array:
        """The change of h that lowers the residual by `right`, to first order and up to a constant."""
        from scipy.sparse.linalg import LinearOperator, gmres

        weights, final, echo = self.weights, self.final, 1 - self.stiffness

        def unfold(vector: Array) -> Array:
            values = vector.reshape(weights.shape) / weights
            return values + echo * self._preconditioner(values) if self.stiffness < 0.3 else values

        def apply(vector: Array) -> Array:
            values = unfold(vector)
            values += self.damping * values + echo * (np.vdot(final, values) - self.round_trip(values))
            return (values * weights).ravel()

        operator = LinearOperator((weights.size,) * 2, apply, dtype=float)
        goal = ((right - np.vdot(final, right)) * weights).ravel()
        return unfold(gmres(operator, goal, rtol=rtol, restart=_KRYLOV, maxiter=1)[0])

    @cached_property
    def _densities(self) -> Array:
        """The derivative of each functional, the objective first, by the mass of each cell."""
        energies, final = self.energies, self.final.ravel()
        assert energies is not None
        logs = np.maximum(self.log_final.ravel(), -1e3) - self.level.ys.log_cell + energies.negentropy
        return np.where(final > 0, energies.means + self.level.kappas[:, None] * logs, 0.0)

    @cached_property
    def functionals(self) -> Array:
        program = self.level.program
        constants = [each.constant.value for each in (program.objective, *program.rows)]
        return self._densities @ self.final.ravel() + constants

    @cached_property
    def _row_densities(self) -> Array:
        rows = self._densities[1:]
        return (rows - (rows @ self.final.ravel())[:, None]).reshape(-1, *self.final.shape)

    @cached_property
    def sensitivity(self) -> Array:
        """The derivative of h by each multiplier."""
        if self.level.inherited:
            return self.level.inherited[0]
        rtol = float(np.clip(1e-2 * self.level.blur / self.stiffness, 1e-5, 1e-3))
        found = [self.solve(self.stiffness * self.round_trip(row), rtol) for row in self._row_densities]
        return np.reshape(found, self._row_densities.shape)

    @property
    def price_sensitivity(self) -> Array:
        return (1 - self.stiffness) * self.sensitivity + self.stiffness * self._row_densities

    @cached_property
    def curvature(self) -> Array:
        """Minus the derivative of the rows by the multipliers."""
        if self.level.inherited:
            return self.level.inherited[1]
        energies, final = self.energies, self.final.ravel()
        assert energies is not None
        rows = self._row_densities.reshape(-1, final.size)
        curvature = rows * final @ (rows - self.sensitivity.reshape(rows.shape)).T
        curvature *= self.stiffness / self.level.blur
        curvature += energies.scatter[1:, 1:] @ final[energies.cut] / energies.kappa
        return (curvature + curvature.T) / 2

    @property
    def sharp_target_potential(self) -> Array:
        """psi, with the first-order effect of the blur taken off."""
        energies, half = self.energies, self.level.blur / 2
        smooth = energies is not None and not len(energies.cut) and energies.kappa < 20 * half
        return self.potential - half * _floored(self.log_final, 1e6 / half if smooth else _DEEPEST)

    @cached_property
    def sharp_source_potential(self) -> Array:
        return self.source_potential + self.level.blur / 2 * _floored(self.level.log_source)

    @cached_property
    def cost(self) -> float:
        """A rough figure for the optimum."""
        slopes = np.gradient(self.sharp_source_potential, *self.level.xs.step)
        transport = float(np.vdot(np.exp(self.level.log_source), np.sum(np.square(slopes), axis=0))) / 4
        return transport + (0.0 if self.energies is None else max(float(self.functionals[0]), 0.0))


def _floored(logs: Array, depth: float = _DEEPEST) -> Array:
    """ln of masses, level in the far tails, and carried from the nearest cell into empty ones."""
    if (empty := logs == -np.inf).any():
        from scipy.ndimage import distance_transform_edt

        logs = logs[tuple(distance_transform_edt(empty, return_distances=False, return_indices=True))]
    return np.logaddexp(logs - logs.max(), -depth)


def transform_back(level: GridLevel, sharp_source_potential: Array) -> Array:
    """The h that goes with a potential on the source's nodes."""
    values = level.blur * (_floored(level.log_source) / 2 - level.log_source) - sharp_source_potential
    return -GibbsKernel(values, level.xs, level.ys, level.blur).least


def settle(level: GridLevel, energies: CellEnergies | None, guess: Array, tolerance: float) -> Balance:
    """Drive the share of mass that arrives in the wrong cell below the tolerance.

    A step must lower the norm of the residual or raise the dual. The dual alone is blind to the tails, and
    the norm alone refuses to trade a smooth error, which is dear, for a ragged one, which is cheap.
    """
    state = Balance(level, energies, guess)
    state = _sweep(state) if state.error > 0.03 else state
    state.damping = damping = 0.0 if state.error < 0.2 else 0.03 * state.error
    failures = 0

    def direction(at: Balance) -> Array | None:
        norm, scale = _norm(at.residual, at.weights), level.blur * np.linalg.norm(at.weights)
        if failures > 3 or (at.error < tolerance and norm < 1e3 * tolerance * scale):
            return None
        return at.solve(
            at.residual, float(np.clip(max(at.error, 0.2 * tolerance / (at.error + 1e-300)), 3e-3, 0.05))
        )

    def advance(at: Balance, step: Array, length: float) -> Balance | None:
        nonlocal damping, failures
        at.release()
        norm, tried = _norm(at.residual, at.weights), Balance(level, energies, at.potential + length * step)
        if not (left := _norm(tried.residual, at.weights) / norm) < 0.6:
            tried = _sweep(tried)
            left, slope = (
                _norm(tried.residual, at.weights) / norm,
                np.vdot(at.final * at.residual, step) / level.blur,
            )
            climbs = at.stiffness < 0.5 and slope > 1e-13 * abs(at.value) and left < 10
            if not (left < 0.98 or (climbs and tried.value - at.value > 0.1 * length * slope)):
                if length > 1.5 * _SHRINK**_MOST_CUTS:
                    return None
                failures += 1  # the shortest step is taken anyway, and the damping changes the next
        if length < 1:
            damping = max(3 * damping / np.sqrt(length), min(3e-3, 0.3 * tried.error))
        else:
            damping *= 0.1 if left < 0.4 else 0.25
        tried.damping = damping
        return tried

    state, _, steps = newton(state, direction, advance, _MOST_STEPS, _SHRINK, _MOST_CUTS)
    state.converged, state.steps = state.error < max(3 * tolerance, 1e-4), steps
    if state.damping:
        state.damping = 0.0
        state.__dict__.pop("_preconditioner", None)
    return state


def _norm(residual: Array, weights: Array) -> float:
    return float(np.linalg.norm(residual * weights))


def _sweep(state: Balance) -> Balance:
    """One step of Sinkhorn's, which settles at once the cells that depend on others but affect none."""
    state.release()
    potential = state.potential + state.residual / max(1.0, state.stiffness)
    return Balance(state.level, state.energies, potential - np.vdot(state.final, potential))
