"""A program with entropy or information, on one mesh: its rows, and the answer to given multipliers."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kantoropt.bounds.slices.lines import spread_evenly
from kantoropt.canonical.program import Program
from kantoropt.engines.base import Rippled
from kantoropt.engines.multipliers import Response
from kantoropt.engines.slices.linearised import NewtonSystem
from kantoropt.engines.slices.newton import Mesh, SliceState, Terms, minimise
from kantoropt.numerics.arrays import Array

_NO_MASS = 1e-13
_WARM = 0.1
_MOST_NEWTON_STEPS = 250


class Exhausted(Exception):
    """One mesh has had its share of Newton steps."""


@dataclass
class SliceMasses:
    """If `informed`, the program's last row is the limit on information."""

    program: Program
    informed: bool
    fields: Array  # of the rows, shape (rows, knots, slices), and finite
    forbidden: Array
    frozen_negentropy: float
    state: SliceState
    blur: float  # the least entropy weight, as a share of the price, which keeps the marginal a density
    least_kappa: float  # a smaller entropy weight would save next to nothing, and stall the steps
    tolerance: float
    bowl: Array | float = 0.0  # a potential, for each unit of blur, that keeps it from widening the marginal
    multipliers: Array | None = None  # those that the state answers
    steps: int = 0

    @property
    def mesh(self) -> Mesh:
        return self.state.mesh

    def terms(self, multipliers: Array) -> Terms:
        price = float(multipliers[-1]) if self.informed else 0.0
        kappa = float(self.program.kappas @ multipliers) - price
        if kappa < -1e-9 * price:
            raise Rippled
        blurred = max(kappa, self.blur * price / (1 + price))
        potential = np.tensordot(multipliers, self.fields, 1) + (blurred - kappa) * self.bowl
        kappa = max(blurred, self.least_kappa - price, 1e-12)
        potential = np.minimum(potential - potential.min(axis=0), 1e8 * (kappa + price))
        height = 60 * (kappa + price) + 2 * np.ptp(self.mesh.knots) ** 2 + potential.max()
        return Terms(potential, height * self.forbidden, kappa, price)

    def eased(self, multipliers: Array, residuals: Array) -> Array:
        """At the least entropy weight, a limit on entropy that has room to spare counts as tight."""
        kappas = self.program.kappas
        return np.where(
            (kappas > 0) & (residuals < 0) & (kappas @ multipliers <= self.least_kappa), 0.0, residuals
        )

    def respond(self, multipliers: Array) -> Response:
        system = self._follow(multipliers)
        state, program = self.state, self.program
        joint = np.exp(state.logs) * self.mesh.weights
        densities = state.logs - self.mesh.log_widths + self.frozen_negentropy
        slopes = self.fields + program.kappas[:, None, None] * densities
        if self.informed:
            slopes[-1] = state.logs - state.log_marginal
        values = np.tensordot(slopes, joint, 2) + [row.constant.value for row in program.rows]
        changes = np.reshape([system.step(np.diff(slope, axis=0))[0] for slope in slopes], slopes.shape)
        curvature = np.nan_to_num(-np.tensordot(slopes * joint, changes, ([1, 2], [1, 2])))
        return Response(self.eased(multipliers, values), (curvature + curvature.T) / 2)

    def _follow(self, multipliers: Array) -> NewtonSystem:
        """Go to these multipliers. If Newton's method fails, cool towards them from more entropy weight."""
        terms = self.terms(multipliers)
        state, system, converged = self._minimise(terms, self.state, self.tolerance)
        if not converged:
            kappa = max(30 * terms.kappa, _WARM)
            while kappa > terms.kappa:
                state = self._minimise(replace(terms, kappa=kappa), state, 1e-2)[0]
                kappa /= 5
            state, system, _ = self._minimise(terms, state, self.tolerance)
        self.state, self.multipliers = state, multipliers
        return system

    def _minimise(
        self, terms: Terms, state: SliceState, tolerance: float
    ) -> tuple[SliceState, NewtonSystem, bool]:
        if self.steps > _MOST_NEWTON_STEPS * (1 if self.informed else 3):
            raise Exhausted
        state, system, steps, converged = minimise(terms, state, tolerance)
        self.steps += steps
        return state, system, converged


def bowl_of(state: SliceState) -> Array:
    """Minus ln of the Gaussian with the marginal's mean and variance, at the knots."""
    knots, marginal = state.mesh.knots, np.exp(state.log_marginal[:, 0])
    squares = (knots - marginal @ knots) ** 2
    return squares[:, None] / (2 * marginal @ squares + 2 * np.median(state.mesh.gaps) ** 2)


def next_knots(state: SliceState, walls: tuple[float, float], cells: int, trim: bool) -> Array:
    """Knots over the range that holds mass, closer together where the density changes fast."""
    knots, marginal = state.mesh.knots, np.exp(state.log_marginal[:, 0])
    held = np.flatnonzero((marginal.cumsum() > _NO_MASS) & (marginal[::-1].cumsum()[::-1] > _NO_MASS))
    first, last = max(held[0] - 1, 0), min(held[-1] + 1, len(knots) - 1)
    if state.mesh.quantiles.period or not trim:
        first, last = 0, len(knots) - 1
    densities, gaps = state.logs - state.mesh.log_widths, state.mesh.gaps
    changes = np.minimum(np.abs(np.diff(densities, axis=0)), 3)
    masses = np.exp(np.maximum(densities[1:], densities[:-1])) * gaps
    # Transport is in error by the square of a cell's width, and entropy by that of its change in ln p.
    errors = (masses * (changes**2 + gaps**2)) @ state.mesh.weights
    weights = np.convolve(np.pad(errors**0.25 * gaps[:, 0] ** 0.25, 1, mode="edge"), [1, 2, 1], "valid")[
        first:last
    ]
    edges = knots[first : last + 1].copy()
    width = np.ptp(edges)
    for end, side in ((0, -1), (-1, 1)):
        if marginal[end] > 100 * _NO_MASS and edges[end] != walls[end]:
            place = np.clip(edges[end] + side * width / 3, *walls)
            at = 0 if end == 0 else len(edges)
            edges, weights = np.insert(edges, at, place), np.insert(weights, min(at, len(weights)), 0.0)
    return spread_evenly(edges, weights, cells - 1, 0.2) if trim else _refined(edges, weights, cells)


def _refined(edges: Array, weights: Array, cells: int) -> Array:
    """Half of the old knots, since an unsettled state is a poor guide, and new ones where it has mass."""
    return np.union1d(np.append(edges[:-1:2], edges[-1]), spread_evenly(edges, weights, cells, 0.01))
