"""The preconditioner: on smooth changes, a round trip through the kernels acts as a diffusion.

Its conductivity is that of the linearised Monge-Ampere equation, p0(x(y)) adj(dx/dy), which stays right
across gaps in the final density. It is solved exactly on a coarser grid.
"""

from __future__ import annotations

from functools import lru_cache, reduce
from typing import Any, Protocol

import numpy as np

from kantoropt.engines.entropic.level import GridLevel
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.even_grid import EvenGrid, along_axes
from kantoropt.numerics.grid_transform import GibbsKernel


class Linearised(Protocol):
    """The state of the blurred problem, as far as its linearisation needs it."""

    level: GridLevel
    final: Array
    forward: GibbsKernel
    backward: GibbsKernel
    stiffness: float
    damping: float


class Preconditioner:
    def __init__(self, state: Linearised) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        fine, self.final = state.level.ys, state.final
        most = (
            min(max(fine.size // 9, 40**2), 230**2)
            if fine.dim == 2
            else min(max(fine.size // 27, 11**3), 19**3)
        )
        self.coarse = coarse = fine.limited(4, most)
        self.spread = [_interpolation(coarse, fine, k) for k in range(fine.dim)]
        conductivity = self._conductivity(state)
        slopes = [_difference(coarse.shape, k, bool(coarse.closed[k])) for k in range(fine.dim)]
        scale = self._scale(state, conductivity, slopes)
        masses = self._gather(state.final).ravel()
        matrix = sparse.diags(
            (state.stiffness + state.damping + 1e-9) * masses + 1e-12 * conductivity.sum(axis=(1, 2)) + 1e-200
        )
        for k, m in np.ndindex(fine.dim, fine.dim):
            matrix += slopes[k].T @ sparse.diags(conductivity[:, k, m] * scale[k] * scale[m]) @ slopes[m]
        options = {
            "permc_spec": "MMD_AT_PLUS_A",
            "diag_pivot_thresh": 0.0,
            "options": {"SymmetricMode": True},
        }
        self.factors = splu(matrix.tocsc(), **options)

    def __call__(self, values: Array) -> Array:
        load = self._gather(self.final * (values - np.vdot(self.final, values)))
        found = along_axes(self.spread, self.factors.solve(load.ravel()).reshape(self.coarse.shape))
        return found - np.vdot(self.final, found)

    def _gather(self, values: Array) -> Array:
        return along_axes([matrix.T for matrix in self.spread], values)

    def _conductivity(self, state: Linearised) -> Array:
        xs, ys = state.level.xs, state.level.ys
        logs = state.backward.mean(np.maximum(state.level.log_source, -1e3))
        density = np.exp(np.maximum(logs - logs.max(), -30))
        total = self._gather(density).ravel()
        potential, usual = -state.backward.least, xs.step / ys.step
        stretch = np.empty((self.coarse.size, ys.dim, ys.dim))
        for k, slope in enumerate(np.gradient(potential, *ys.step, edge_order=2)):
            for m in range(k + 1):  # in cells, so that the usual stretch is one
                entry = (np.gradient(slope, ys.step[m], axis=m) / 2 + (k == m)) / np.sqrt(usual[k] * usual[m])
                stretch[:, k, m] = stretch[:, m, k] = self._gather(density * entry).ravel() / total
        values, vectors = np.linalg.eigh(stretch)
        values = np.clip(values, 0.02, 20)
        values = total[:, None] * values.prod(axis=1, keepdims=True) / values
        return vectors * values[:, None] @ vectors.transpose(0, 2, 1)

    def _scale(self, state: Linearised, conductivity: Array, slopes: list[Any]) -> Array:
        """Factors for each axis that make the energy of one smooth change along it exact."""
        factors = []
        for k in range(self.coarse.dim):
            probe, coarse_probe = _probe(state.level.ys, k), _probe(self.coarse, k)
            probe = probe - np.vdot(self.final, probe)
            ahead = state.forward.mean(probe)
            energy = np.vdot(np.exp(state.level.log_source), state.forward.mean(probe**2) - ahead**2)
            modelled = conductivity[:, k, k] @ (slopes[k] @ coarse_probe.ravel()) ** 2
            factors.append(np.sqrt(max(energy, 1e-3 * state.level.ys.step[k] ** 2) / modelled))
        return np.array(factors)


def _probe(grid: EvenGrid, axis: int) -> Array:
    line = grid.lines[axis] - grid.middle[axis]
    if grid.closed[axis]:
        rate = 2 * np.pi / grid.period[axis]
        line = np.sin(rate * line + 0.7) / rate
    return np.broadcast_to(line.reshape([-1 if k == axis else 1 for k in range(grid.dim)]), grid.shape)


def _interpolation(coarse: EvenGrid, fine: EvenGrid, axis: int) -> Array:
    period = coarse.period[axis] if coarse.closed[axis] else None
    nodes = coarse.lines[axis]
    if coarse.shape[axis] == fine.shape[axis]:
        return np.eye(len(nodes))
    return np.stack(
        [np.interp(fine.lines[axis], nodes, unit, period=period) for unit in np.eye(len(nodes))], 1
    )


@lru_cache(maxsize=6)
def _difference(shape: tuple[int, ...], axis: int, is_closed: bool) -> Any:
    from scipy import sparse

    count = shape[axis]
    ahead = np.arange(1, count + 1)
    ahead[-1] = 0 if is_closed else count - 1
    line = sparse.csr_matrix(np.eye(count)[ahead] - np.eye(count))
    factors = [line if k == axis else sparse.identity(size) for k, size in enumerate(shape)]
    return reduce(sparse.kron, factors).tocsr()
