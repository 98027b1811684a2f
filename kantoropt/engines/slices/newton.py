"""The final masses that minimise transport + kappa negentropy + price information + a potential.

The source is continuous, and the final masses sit at knots that all slices share. Arrays have a row for
each knot, or each gap between two, and a column for each slice.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kantoropt.engines.slices.linearised import NewtonSystem
from kantoropt.engines.slices.quantiles import Quantiles
from kantoropt.numerics.arrays import Array, log_sum_exp
from kantoropt.numerics.newton import newton

_MOST_STEPS = 30
_SMALL_LOG = -10.0  # ln mass may leap halfway to this; past that, mass grows as the linear model says


@dataclass(frozen=True)
class Mesh:
    knots: Array
    weights: Array  # of the slices
    quantiles: Quantiles

    @cached_property
    def middles(self) -> Array:
        return (self.knots[1:, None] + self.knots[:-1, None]) / 2

    @cached_property
    def gaps(self) -> Array:
        return np.diff(self.knots)[:, None]

    @cached_property
    def log_widths(self) -> Array:
        return np.log(np.diff(self.middles, axis=0, prepend=self.knots[0], append=self.knots[-1]))


class SliceState:
    def __init__(self, mesh: Mesh, logs: Array, offsets: Array) -> None:
        self.mesh, self.offsets = mesh, offsets
        self.logs = logs - log_sum_exp(logs, axis=0)
        below = np.logaddexp.accumulate(self.logs[:-1], axis=0)
        above = np.logaddexp.accumulate(self.logs[:0:-1], axis=0)[::-1]
        self.logits, self.log_spreads = below - above, below + above
        self.levels = np.exp(below) + offsets
        self.starts, self.rates = mesh.quantiles(self.levels if mesh.quantiles.period else self.logits)
        self.pulls = 2 * mesh.gaps * (self.starts - mesh.middles)

    @cached_property
    def log_marginal(self) -> Array:
        return log_sum_exp(self.logs + np.log(self.mesh.weights), axis=1)[:, None]

    @cached_property
    def posterior(self) -> Array:
        return np.exp(self.logs + np.log(self.mesh.weights) - self.log_marginal)


@dataclass(frozen=True)
class Terms:
    potential: Array
    walls: Array  # a height that keeps mass out of forbidden places
    kappa: float
    price: float

    def forces(self, state: SliceState) -> Array:
        """Minus the derivative of each slice's objective by its cumulative masses."""
        chemical = self.potential + self.walls + self.kappa * (state.logs - state.mesh.log_widths)
        if self.price:
            chemical += self.price * (state.logs - state.log_marginal)
        return np.diff(chemical, axis=0) - state.pulls

    def linearised(self, state: SliceState, damping: float) -> NewtonSystem:
        rates = 2 * state.mesh.gaps * state.rates
        stiffness, turning = (
            (rates * np.exp(state.log_spreads), rates) if state.mesh.quantiles.period else (rates, None)
        )
        system = NewtonSystem(
            state.logs, state.log_spreads, stiffness, self.kappa + self.price + damping, turning
        )
        if self.price:
            system.couple(state.posterior, self.price)
        return system


def minimise(terms: Terms, state: SliceState, tolerance: float) -> tuple[SliceState, NewtonSystem, int, bool]:
    """Damped Newton steps. Returns also the last linear system, the number of steps, and success.

    After a short step, the linear system gets more entropy weight, as in Levenberg's method.
    """
    damping = 0.0
    systems: list[NewtonSystem] = []
    solution: SliceState | None = None

    def direction(at: tuple[SliceState, Array]) -> tuple[Array, Array] | None:
        nonlocal solution
        state, forces = at
        systems[:] = [terms.linearised(state, damping)]
        change, turn = systems[0].step(forces, state.pulls.sum(axis=0))
        shifts = np.abs(np.exp(np.minimum(state.logs + change, 0)) - np.exp(state.logs)).sum(axis=0)
        settled = shifts @ state.mesh.weights <= tolerance and shifts @ np.sqrt(state.mesh.weights) <= 1e-3
        if settled and not damping and np.isfinite(change).all():
            solution = _moved(terms, state, change, turn)
            return None
        return change, turn

    def advance(
        at: tuple[SliceState, Array], step: tuple[Array, Array], _: float
    ) -> tuple[SliceState, Array] | None:
        nonlocal damping
        if not np.isfinite(step[0]).all():
            return None
        state, forces, length = _damped(terms, *at, *step)
        if length < 0.1:
            damping = 4 * max(damping, terms.kappa)
        elif length > 0.9:
            damping = damping / 4 if damping > terms.kappa / 2 else 0.0
        return state, forces

    found = newton((state, terms.forces(state)), direction, advance, _MOST_STEPS, most_cuts=0)
    return solution or found.state[0], systems[0], found.steps + found.converged, found.converged


def _grown(logs: Array, change: Array) -> Array:
    room = np.maximum(_SMALL_LOG - logs, 0) / 2
    return np.minimum(change, room) + np.log1p(np.maximum(change - room, 0))


def _moved(terms: Terms, state: SliceState, change: Array, turn: Array) -> SliceState:
    if not terms.price:
        return SliceState(state.mesh, state.logs + _grown(state.logs, change), state.offsets + turn)
    # The marginal and the posterior move apart: a change that all slices share costs no information.
    shared = (state.posterior * change).sum(axis=1, keepdims=True)
    marginal = state.log_marginal + _grown(state.log_marginal, shared)
    ratios = state.logs - state.log_marginal
    ratios = ratios + _grown(ratios + marginal, change - shared)
    ratios -= log_sum_exp(ratios + np.log(state.mesh.weights), axis=1)[:, None]
    return SliceState(state.mesh, marginal + ratios, state.offsets + turn)


def _damped(
    terms: Terms, state: SliceState, forces: Array, change: Array, turn: Array
) -> tuple[SliceState, Array, float]:
    """Shorten each slice's step until its objective falls, as the slopes at the step's two ends tell."""
    weights, lengths, trial = state.mesh.weights, np.ones(len(turn)), _moved(terms, state, change, turn)
    for _ in range(14):
        after = terms.forces(trial)
        slope = 0.4 * forces + 0.6 * after
        turned = trial.offsets - state.offsets
        moved = trial.levels - state.levels - turned
        rise = (0.4 * state.pulls + 0.6 * trial.pulls).sum(axis=0) * turned - (slope * moved).sum(axis=0)
        noise = 1e-15 * (1 + np.abs(slope).sum(axis=0))
        too_long = ~(weights @ rise <= weights @ noise) if terms.price else ~(rise <= noise)
        if not too_long.any():
            return trial, after, float(weights @ lengths)
        lengths = np.where(too_long, 0.4 * lengths, lengths)
        trial = _moved(terms, state, change * lengths, turn * lengths)
    return trial, terms.forces(trial), float(weights @ lengths)
