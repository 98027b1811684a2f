"""The problem with no blur, as an equation for the map M(z) = z + grad(f) / 2 from one side to the other:

    other(M(z)) det DM(z) = own(z).

It holds at the nodes of the own side's box, and the other side stays continuous. The final density is the
fixed target, or exp((psi - u) / kappa). M takes the faces of one box to those of the other: f is the
potential of the affine map between the boxes, plus cubic B-splines that are even across each face.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from kantoropt.canonical.program import Program
from kantoropt.numerics.arrays import Array, shortest
from kantoropt.numerics.even_grid import EvenGrid
from kantoropt.numerics.quadratic import pairs

_STENCILS = np.array([[1 / 6, 4 / 6, 1 / 6], [-0.5, 0, 0.5], [1, -2, 1]])  # of a B-spline, by derivative
_HAZE = 1e-8  # of the peak, added to both densities so that empty corners ask for no extreme stretch


class Equation:
    """`inverse` makes the final side the own one. Then f is psi."""

    def __init__(self, program: Program, own: EvenGrid, other: EvenGrid, inverse: bool) -> None:
        self.program, self.own, self.other, self.inverse = program, own, other, inverse
        axes = range(own.dim)
        self.pairs = pairs(own.dim)
        self.stencils = np.array(
            [
                reduce(np.kron, [_STENCILS[taken.count(k)] / own.step[k] ** taken.count(k) for k in axes])
                for taken in [(), *((k,) for k in axes), *self.pairs]
            ]
        )
        nodes = np.arange(own.size, dtype=np.int32).reshape(own.shape)
        for k in axes:
            nodes = np.pad(nodes, [(int(k == m),) * 2 for m in axes], "wrap" if own.closed[k] else "edge")
        windows = np.lib.stride_tricks.sliding_window_view(nodes, (3,) * own.dim)
        self.neighbours = windows.reshape(own.size, -1)
        self.points, self.scale = own.points, other.width / own.width
        gap, offsets = shortest(other.middle - own.middle, own.period) * ~own.closed, self.points - own.middle
        self.shift = gap + (self.scale - 1) * offsets
        self.bowl = (offsets * (gap + self.shift)).sum(axis=1)
        xs = other if inverse else own
        self.log_haze = np.log(_HAZE * xs.width.prod()) + program.task.source.log_pdf(xs.points).max()

    def within(self, images: Array) -> Array:
        other, hair = self.other, 1e-6 * self.other.step
        return np.where(
            other.closed, images, np.clip(other.near(images), other.lower + hair, other.upper - hair)
        )


@dataclass(frozen=True, eq=False)
class Iterate:
    """A guess at f, and all that follows from it. Densities count the volume of their box as one."""

    equation: Equation
    multipliers: Array
    coefficients: Array
    floor: float  # added to the stretch of volume
    offsets: Array | float = 0.0  # added to the residual

    @cached_property
    def _jets(self) -> Array:
        return self.coefficients[self.equation.neighbours] @ self.equation.stencils.T

    @cached_property
    def potential(self) -> Array:
        return self.equation.bowl + self._jets[:, 0]

    @cached_property
    def moves(self) -> Array:
        return self.equation.shift + self._jets[:, 1 : 1 + self.equation.own.dim] / 2

    @cached_property
    def _stretches(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of DM, beside the affine map's."""
        dim, roots = self.equation.own.dim, np.sqrt(self.equation.scale)
        stretch = np.empty((len(self._jets), dim, dim))
        for (k, m), entry in zip(self.equation.pairs, self._jets[:, 1 + dim :].T, strict=True):
            stretch[:, k, m] = stretch[:, m, k] = entry / (2 * roots[k] * roots[m]) + (k == m)
        return np.linalg.eigh(np.nan_to_num(stretch, posinf=0, neginf=0))

    @cached_property
    def kappa(self) -> float:
        """With a fixed target, the first coefficient stands in for psi, and takes up the mass left out."""
        program = self.equation.program
        return 1.0 if program.task.target else program.lagrangian(self.multipliers).kappa

    def _log_final(self, moves: Array) -> Array:
        equation, target = self.equation, self.equation.program.task.target
        if equation.inverse:
            places, psi, box = equation.points, self.potential, equation.own
        else:
            places, box = equation.within(equation.points + moves), equation.other
            psi = -self.potential - (moves**2).sum(axis=1)
        if target:
            logs = target.log_pdf(places) + self.coefficients[0] * (1 if equation.inverse else -1)
        else:
            logs = (psi - equation.program.lagrangian(self.multipliers).field(places)) / self.kappa
        return logs + np.log(box.width).sum()

    def _log_source(self, moves: Array) -> Array:
        equation = self.equation
        places = equation.within(equation.points + moves) if equation.inverse else equation.points
        box = equation.other if equation.inverse else equation.own
        return equation.program.task.source.log_pdf(places) + np.log(box.width).sum()

    def _log_other(self, moves: Array) -> Array:
        return self._log_source(moves) if self.equation.inverse else self._log_final(moves)

    @cached_property
    def logs(self) -> Array:
        """ln of the own density at the nodes, and of the other at their images."""
        own = self._log_final(self.moves) if self.equation.inverse else self._log_source(self.moves)
        return np.array([own, self._log_other(self.moves)])

    @cached_property
    def _hazy(self) -> Array:
        return np.logaddexp(self.logs, self.equation.log_haze)

    @cached_property
    def _log_wanted(self) -> Array:
        return np.logaddexp(self._hazy[0] - self._hazy[1], np.log(self.floor))

    @cached_property
    def _held(self) -> Array:
        """The logarithm goes on straight below these stretches, so that a fold can be undone."""
        stretches = self._stretches[0]
        across = np.maximum(stretches[:, 1:], self.floor).prod(axis=1)
        knee = np.clip(0.3 * np.exp(np.minimum(self._log_wanted, 50)) / across, self.floor / 10, 0.3)
        return np.maximum(stretches, knee[:, None])

    @cached_property
    def residual(self) -> Array:
        log_volume = (np.log(self._held) + self._stretches[0] / self._held - 1).sum(axis=1)
        return log_volume - self._log_wanted + self.offsets

    @cached_property
    def weights(self) -> Array:
        """Of the norm. It is much flatter than the mass, or the tails would be left to drift."""
        logs = self._hazy[1] + np.minimum(self._log_wanted, 3)
        weights = np.exp((logs - logs.max()) / 3)
        return weights / np.linalg.norm(weights)

    @cached_property
    def error(self) -> float:
        return float(np.linalg.norm(self.residual * self.weights))

    @cached_property
    def masses(self) -> Array:
        masses = np.exp(self.logs[0] - self.logs[0].max())
        return masses / masses.sum()

    @cached_property
    def rows(self) -> Array:
        """Roughly, and less their constants."""
        equation, used = self.equation, self.masses > 1e-14
        places = equation.points if equation.inverse else equation.within(equation.points + self.moves)
        logs = np.log(self.masses) if equation.inverse else self.logs[1]  # the masses add up to one
        terms = [row.field(places[used]) + row.kappa * logs[used] for row in equation.program.rows]
        return np.nan_to_num(terms, posinf=0, neginf=0).reshape(len(terms), used.sum()) @ self.masses[used]

    @cached_property
    def roughness(self) -> Array:
        """For each axis, about how far its cells put the density off between the nodes."""
        own, masses = self.equation.own, self.masses.reshape(self.equation.own.shape)
        values, vectors = self._stretches
        found = []
        for k in range(own.dim):
            along = np.log(np.maximum((vectors[:, k] ** 2 * values).sum(axis=1), self.floor))
            bends = [np.diff(logs.reshape(own.shape), 2, k) ** 2 for logs in (along, self._hazy[0])]
            found.append(np.vdot(np.delete(masses, [0, -1], k), bends[0] + 0.1 * bends[1]))
        return np.sqrt(found)

    @cached_property
    def solve(self) -> Callable[[Array], Array]:
        """From a change of the residual to that of the coefficients."""
        from scipy import sparse
        from scipy.sparse.linalg import bicgstab, splu

        equation, dim, size = self.equation, self.equation.own.dim, self.equation.own.size
        turned = self._stretches[1] / np.sqrt(equation.scale)[:, None]
        inverse = turned / self._held[:, None] @ turned.transpose(0, 2, 1)
        shares = np.exp(self.logs - self._hazy + self._hazy[0] - self._hazy[1] - self._log_wanted)
        drift = [
            (self._log_other(self.moves + nudge) - self._log_other(self.moves - nudge)) / (4 * nudge.sum())
            for nudge in np.diag(1e-2 * equation.other.step)
        ]
        by_psi, fixed = -shares[0 if equation.inverse else 1] / self.kappa, bool(equation.program.task.target)
        parts = [
            by_psi * (not fixed),
            *np.nan_to_num(shares[1] * drift, posinf=0, neginf=0),
            *(inverse[:, k, m] / (1 + (k == m)) for k, m in equation.pairs),
        ]
        data, columns = np.transpose(parts) @ equation.stencils, equation.neighbours
        sizes = -data[:, data.shape[1] // 2]
        if fixed:
            data, columns = np.column_stack([data, by_psi]), np.pad(columns, ((0, 0), (0, 1)))
        starts = data.shape[1] * np.arange(size + 1)
        matrix = sparse.csr_array(((data / sizes[:, None]).ravel(), columns.ravel(), starts), (size, size))
        if dim > 2:  # its factors would fill the memory
            return lambda right: bicgstab(matrix, right / sizes, rtol=1e-3, maxiter=500)[0]
        try:
            factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
        except RuntimeError:  # it is singular
            return np.zeros_like
        return lambda right: factors.solve(right / sizes)
