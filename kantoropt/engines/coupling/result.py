"""What the coupling engine hands to users."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from kantoropt.numerics.arrays import Array

if TYPE_CHECKING:
    import cvxpy as cp
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False, repr=False)
class Coupling:
    """The optimal coupling on a grid, in the user's units, and the CVXPY problem that gave it.

    It minimises sum(c(x_i, y_j) P_ij) + G(q) over P >= 0, whose rows sum to the initial masses and whose
    columns sum to final masses q that meet the constraints. G is zero, or for work a KL divergence.
    It is `Solution.coupling` after a solve with `method="coupling"` or with `Convex`.

    Attributes
    ----------
    source, target : ndarray
        The points x_i and y_j: shape (n,) on one axis, and else (n, d) with the last axis fastest.
    initial, final : ndarray of shape (n,)
        The mass at each of them.
    matrix : scipy.sparse.csr_array of shape (n, n)
        The coupling P.
    potential : ndarray of shape (n,)
        Mass from x goes only to the points y where c(x, y) + potential is least.
    gap : float
        The duality gap of the grid problem, worked out outside the solver.
    problem : cvxpy.Problem
        The solved program, centred and dimensionless.
    coupling_variable, mass_variable : cvxpy.Variable
        Its variables for the mass of each pair, and for the final masses.
    pairs : ndarray of shape (2, m)
        The i and j of each entry of `coupling_variable`.

    Examples
    --------
    >>> problem = ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 1], duration=1, diffusion=1)
    >>> coupling = ko.solve(problem, method="coupling", grid=41).coupling
    >>> coupling.matrix.shape, round(float(coupling.final @ coupling.target), 4)
    ((41, 41), 1.0)
    """

    source: Array
    target: Array
    initial: Array
    final: Array
    matrix: csr_array
    potential: Array
    gap: float
    problem: cp.Problem
    coupling_variable: cp.Variable
    mass_variable: cp.Variable
    pairs: Array
    _lower: float = field(kw_only=True)  # these three are canonical
    _value: float = field(kw_only=True)
    _upper: float = field(kw_only=True)
    _residuals: list[Array] = field(kw_only=True)

    def __repr__(self) -> str:
        return f"<Coupling of {len(self.source)} points, {self.matrix.nnz} pairs in use, gap {self.gap:.2g}>"
