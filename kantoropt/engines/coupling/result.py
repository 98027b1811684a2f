"""What the coupling engine hands to users."""

from dataclasses import dataclass, field
from typing import Any

from kantoropt.numerics.arrays import Array


@dataclass(frozen=True, eq=False, repr=False)
class Coupling:
    """The optimal coupling on the grid, in the user's units, and the CVXPY problem that gave it.

    Points have shape (n,) in one dimension and (n, d) otherwise, with the last axis fastest.
    """

    source: Array  # the points that mass starts from
    target: Array  # the points that it may end at
    initial: Array  # the mass at each source point
    final: Array  # the mass at each target point
    matrix: Any  # a SciPy sparse array: the mass that goes from source point i to target point j
    potential: Array  # mass from x goes only to the target points y where c(x, y) + potential is least
    gap: float  # the duality gap of the grid problem, worked out outside the solver
    problem: Any  # the solved cvxpy.Problem, in centred and dimensionless form
    coupling_variable: Any  # its variable for the mass of each pair
    mass_variable: Any  # its variable for the final masses
    pairs: Array  # (2, m): the source point and target point of each entry of coupling_variable
    _lower: float = field(kw_only=True)  # these three are canonical
    _value: float = field(kw_only=True)
    _upper: float = field(kw_only=True)
    _residuals: list[Array] = field(kw_only=True)

    def __repr__(self) -> str:
        return f"<Coupling of {len(self.source)} points, {self.matrix.nnz} pairs in use, gap {self.gap:.2g}>"
