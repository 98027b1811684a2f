"""The line engine's discrete problem: a continuous source, and final masses on fixed cells.

For given multipliers the Lagrangian is convex in the masses, and Newton's system is tridiagonal.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from kantoropt.canonical.line_measure import MassTable
from kantoropt.canonical.program import Program
from kantoropt.engines.base import Diverged
from kantoropt.numerics.arrays import Array, log_sum_exp
from kantoropt.numerics.quadrature import gauss_panels

LEAST_LOG_MASS = -600.0
_FORBIDDING = 1e60  # a higher field would be felt even by the least mass


@dataclass(frozen=True)
class LineState:
    log_masses: Array
    masses: Array
    starts: Array  # the n + 1 places in the source between which each cell's mass comes
    densities: Array  # of the source there
    potential: Array  # psi in each cell
    turn: float  # on a circle, the cumulative mass of the source at the first start


class LineCells:
    """The cells between the nodes, less those that are forbidden and the slivers inside breaks."""

    def __init__(self, program: Program, table: MassTable, nodes: Array, slivers: Array) -> None:
        self.program, self.table, self.period = program, table, program.task.box.period[0]
        points, weights = gauss_panels(nodes, 3)
        samples = np.stack([field.along(points) for field in program.fields])
        kept = (np.abs(samples) < _FORBIDDING).all(axis=(0, 2)) & ~np.isin(nodes[:-1], slivers)
        kept &= np.diff(nodes) > 1e-12 * np.abs(nodes[1:])  # a narrower cell makes Newton's system singular
        if not kept.any():
            raise Diverged(np.zeros(len(program.rows)))
        self.left, self.right = nodes[:-1][kept], nodes[1:][kept]
        self.widths = self.right - self.left
        self.log_widths = np.log(self.widths)
        self.points, self.samples = points[kept], samples[:, kept]
        self.shares = weights[0] / weights[0].sum()
        self.averages = self.samples @ self.shares
        for index, row in enumerate((program.objective, *program.rows)):
            if row.kappa:  # averaged thus, a KL divergence can fall to zero on any mesh
                logs = np.log(self.shares) - self.samples[index] / row.kappa
                excess = log_sum_exp(logs, axis=1) + self.averages[index] / row.kappa
                self.averages[index] -= row.kappa * np.clip(excess, 0, 0.5)
        self.constants = np.array([row.constant.value for row in program.rows])
        # Each cell is linked to the one before it. The first link closes a circle.
        before, before_width = np.roll(self.right, 1), np.roll(self.widths, 1)
        before[0] = before[0] - self.period if self.period else self.left[0]
        gap = self.left - before
        self.links = (before_width + self.widths) / 2 + gap
        self.pivots = before + gap * (gap + self.widths) / (2 * self.links)

    def state(self, log_masses: Array, turn: float, table: MassTable | None = None) -> LineState:
        table = table or self.table
        log_masses = np.maximum(log_masses - log_sum_exp(log_masses), LEAST_LOG_MASS)
        masses = np.exp(log_masses)
        below, above = np.zeros((2, len(masses) + 1))
        below[1:], above[-2::-1] = masses.cumsum(), masses[::-1].cumsum()
        if self.period:
            starts, densities, turn = self._round_the_circle(table, below, turn)
        else:
            starts, densities = table.quantile(below, above)
        steps = 2 * self.links[1:] * (starts[1:-1] - self.pivots[1:])
        middle = int(masses.argmax())
        potential = np.concatenate([-steps[:middle][::-1].cumsum()[::-1], [0], steps[middle:].cumsum()])
        return LineState(log_masses, masses, starts, densities, potential, turn)

    def _round_the_circle(self, table: MassTable, below: Array, turn: float) -> tuple[Array, Array, float]:
        """Find the turn at which psi closes, by Newton's method inside a bracket."""
        low, high = -2.0, 2.0
        for attempt in range(80):
            laps, share = np.divmod(below + turn, 1.0)
            starts, densities = table.quantile(share, 1 - share)
            starts += laps * self.period
            miss = self.links @ (starts[:-1] - self.pivots)
            low, high = (low, turn) if miss > 0 else (turn, high)
            step = miss / (self.links @ (1 / np.maximum(densities[:-1], 1e-200)))
            if abs(miss) < 1e-13 * self.period**2 or min(high - low, abs(step)) < 1e-15:
                break
            turn = turn - step if low < turn - step < high and attempt % 4 < 3 else (low + high) / 2
        # In a void the turn has too few digits to close psi, and a start may slide at no cost in mass.
        softest = np.argmin(densities[:-1] / self.links)
        starts[softest] -= miss / self.links[softest]
        starts[-1] = starts[0] + self.period
        return starts, densities, turn

    def weights(self, multipliers: Array) -> tuple[float, Array]:
        """The total entropy weight, and the mean of u over each cell."""
        kappa = self.program.objective.kappa + float(self.program.kappas @ multipliers)
        return kappa, self.averages[0] + multipliers @ self.averages[1:]

    def energies(self, multipliers: Array) -> Array:
        """u at the sample points of each cell."""
        return self.samples[0] + np.tensordot(multipliers, self.samples[1:], 1)

    def residuals(self, state: LineState) -> Array:
        negentropy = state.masses @ (state.log_masses - self.log_widths)
        return self.averages[1:] @ state.masses + self.program.kappas * negentropy + self.constants

    def log_changes(self, state: LineState, kappa: float, pulls: Array) -> Array:
        """To first order, the change in the log masses if u is lowered by each row of the pulls."""
        pulls = pulls - (pulls @ state.masses)[:, None]
        return (pulls + self._potential_changes(state, kappa, pulls)) / kappa

    def _potential_changes(self, state: LineState, kappa: float, pulls: Array) -> Array:
        """The change in psi that goes with it, for pulls of zero mean."""
        if len(self.links) == 1:
            return -pulls
        springs = state.densities[:-1] / (2 * self.links)
        springs[0] *= bool(self.period)
        softness = state.masses / kappa
        diagonal = softness + (springs + np.append(springs[1:], springs[0])) * (1 + 1e-14)
        sides = (-softness * pulls).T
        if not self.period:
            return lapack.dptsv(diagonal, -springs[1:], sides)[2].T
        # The link across the seam is a correction of rank one.
        diagonal[[0, -1]] -= springs[0]
        seam = np.zeros((len(springs), 1))
        seam[0], seam[-1] = 1, -1
        both = lapack.dptsv(diagonal, -springs[1:], np.hstack([sides, seam]))[2]
        across = springs[0] * (both[0] - both[-1])
        return (both[:, :-1] - np.outer(both[:, -1], across[:-1] / (1 + across[-1]))).T

    def pull(self, state: LineState, multipliers: Array) -> Array:
        """Minus the gradient of the Lagrangian. It is the same in every cell at the minimum."""
        kappa, energy = self.weights(multipliers)
        return state.potential - energy - kappa * (state.log_masses - self.log_widths)

    def dual_starts(self, state: LineState, multipliers: Array) -> Array:
        """The starts after one more Newton step. In a void, the masses alone place them badly."""
        kappa, pull = self.weights(multipliers)[0], self.pull(state, multipliers)
        shifts = self._potential_changes(state, kappa, pull[None] - pull @ state.masses)[0]
        slides = np.nan_to_num((shifts - np.roll(shifts, 1)) / (2 * self.links), posinf=0, neginf=0)
        slides[0] *= bool(self.period)
        return state.starts + np.append(slides, slides[0])

    def curvature(self, state: LineState, multipliers: Array) -> Array:
        gradients = self.averages[1:] + np.outer(self.program.kappas, state.log_masses - self.log_widths)
        gradients = gradients - (gradients @ state.masses)[:, None]
        matrix = gradients * state.masses @ self.log_changes(state, self.weights(multipliers)[0], gradients).T
        return np.nan_to_num(matrix + matrix.T, posinf=0, neginf=0) / 2
