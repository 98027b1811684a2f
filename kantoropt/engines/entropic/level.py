"""The program on one pair of grids."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.entropic.cell_moments import discretised
from kantoropt.bounds.entropic.cell_rules import rough_cells, rule_points
from kantoropt.canonical.field import Field
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.program import Program
from kantoropt.numerics.arrays import Array, log_sum_exp
from kantoropt.numerics.even_grid import EvenGrid

_HUGE = 1e40


@dataclass(frozen=True)
class CellEnergies:
    """The Lagrangian on the cells of a grid, flat. A cut cell is in its own local equilibrium."""

    kappa: float
    energy: Array  # +inf in a closed cell
    means: Array  # (fields, cells)
    negentropy: Array  # within each cell, from the uniform density's
    cut: Array  # the cells that a jump may cross
    scatter: Array  # (fields, fields, cut cells), the covariance of the functionals' densities in each


class FieldSamples:
    """Fields at the centres of cells, and at many points of each cell that a jump may cross."""

    def __init__(self, grid: EvenGrid, fields: list[Field]) -> None:
        rough = rough_cells(grid.edges, fields)
        found = list(rule_points(grid.edges, rough, rough, order=1, most_points=max(30_000, grid.size)))
        self.cut = np.flatnonzero(rough)
        inner = np.concatenate([points for _, points, _ in found]) if found else np.zeros((0, 1, grid.dim))
        points = np.concatenate([grid.points, inner.reshape(-1, grid.dim)])
        values = np.array([field(points) for field in fields])
        allowed = (np.abs(values) < _HUGE).all(axis=0)
        values[:, ~allowed] = 0
        self.central, self.allowed = values[:, : grid.size], allowed[: grid.size]
        self.inner = values[:, grid.size :].reshape(len(fields), *inner.shape[:2])
        self.inner_allowed = allowed[grid.size :].reshape(inner.shape[:2])

    def energies(self, weights: Array, kappas: Array) -> CellEnergies:
        kappa = float(weights @ kappas)
        energy = np.where(self.allowed, weights @ self.central, np.inf)
        logs = np.where(self.inner_allowed, -np.tensordot(weights, self.inner, 1) / kappa, -np.inf)
        total = log_sum_exp(logs, axis=1) - np.log(logs.shape[1])
        energy[self.cut] = -kappa * total
        logs = np.where(self.inner_allowed, logs - np.where(total > -np.inf, total, 0)[:, None], 0.0)
        shares = np.exp(np.minimum(logs, 20)) * self.inner_allowed
        shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        means, negentropy = self.central.copy(), np.zeros(len(energy))
        means[:, self.cut], negentropy[self.cut] = (shares * self.inner).sum(axis=2), (shares * logs).sum(1)
        centred = self.inner + kappas[:, None, None] * logs
        centred -= (shares * centred).sum(axis=2, keepdims=True)
        scatter = np.einsum("fck,gck->fgc", centred * shares, centred)
        return CellEnergies(kappa, energy, means, negentropy, self.cut, scatter)


class GridLevel:
    """Source masses at the nodes `xs`, the Lagrangian at the nodes `ys`, and the blur between them."""

    def __init__(self, program: Program, xs: EvenGrid, ys: EvenGrid, softness: float = 1.0) -> None:
        task = program.task
        self.program, self.xs, self.ys = program, xs, ys
        self.blur = softness * float((xs.step * ys.step).max())
        self.inherited: tuple[Array, Array] | None = (
            None  # a sensitivity and a curvature, from a coarser level
        )
        self.kappas = np.append(program.objective.kappa, program.kappas)
        if task.target is None:
            self.samples = FieldSamples(ys, program.fields)
            logs = -FieldSamples(xs, [task.source.energy]).energies(np.ones(1), np.ones(1)).energy
            self.log_source, self.log_target = logs.reshape(xs.shape) - log_sum_exp(logs), None
        else:  # the plan must be rounded to the true cell masses, so aim at those
            self.log_source, self.log_target = _log_masses(task.source, xs), _log_masses(task.target, ys)

    def energies(self, multipliers: Array) -> CellEnergies | None:
        """None for a fixed target."""
        if self.log_target is not None:
            return None
        return self.samples.energies(np.append(1.0, multipliers), self.kappas)


def _log_masses(measure: Measure, grid: EvenGrid) -> Array:
    cut = discretised(measure, grid)
    logs = cut.fine.log_mass[cut.core]
    return logs - log_sum_exp(logs)
