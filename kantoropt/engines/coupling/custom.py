"""The user's own CVXPY constraints on the final masses."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import (
    PSD,
    SOC,
    Constraint,
    Equality,
    ExpCone,
    Inequality,
    NonNeg,
    NonPos,
    PowCone3D,
    PowConeND,
    Zero,
)

from kantoropt.bounds.grid.problem import GridProblem
from kantoropt.canonical.task import Custom
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array

_EXAMPLE = "For example: ko.Convex(lambda mass, grid: [mass <= 2 * grid.volume])."
_SAFE_SCALE = 300.0
_MOST_DENSE_ROWS = 16
_CONES = (SOC, PSD, ExpCone, PowCone3D, PowConeND)  # those for which CVXPY gives a residual and a dual


class BadConvex(InputError):
    """The user's function failed on this grid. It may yet work on another."""


@dataclass(frozen=True)
class UserGrid:
    """What the user's function is given, in the user's coordinates."""

    points: Array
    volume: float


def user_points(problem: GridProblem, points: Array) -> Array:
    user = problem.task.frame.to_domain(points)
    return user[:, 0] if problem.task.dim == 1 else user


def custom_constraints(problem: GridProblem, mass: cp.Variable) -> list[tuple[int, Constraint]]:
    """Each constraint with the index of its condition, scaled so that the solver's tolerances apply."""
    found = []
    for index, condition in enumerate(problem.task.conditions):
        if isinstance(condition, Custom):
            volume = problem.target.steps.prod() * np.exp(problem.task.frame.log_volume)
            cells = UserGrid(user_points(problem, problem.target.points).copy(), float(volume))
            found += [(index, _scaled(one, mass, problem)) for one in _built(condition, mass, cells)]
    return found


def _built(condition: Custom, mass: cp.Variable, cells: UserGrid) -> list[Constraint]:
    try:
        with np.errstate(all="ignore"):
            given: Any = condition.build(mass, cells)
            constraints = list(given) if hasattr(given, "__next__") else given
    except Exception as error:
        raise BadConvex(
            f"Convex: the function raised {type(error).__name__}: {error}. It was given mass, a CVXPY "
            f"variable of shape {mass.shape}, and grid.points of shape {cells.points.shape}. {_EXAMPLE}"
        ) from error
    constraints = [constraints] if isinstance(constraints, Constraint) else constraints
    if not isinstance(constraints, list | tuple):
        kind = type(constraints).__name__
        raise BadConvex(
            f"Convex: the function must return a list of CVXPY constraints, not {kind}. {_EXAMPLE}"
        )
    constraints = [_as_comparison(constraint) for constraint in constraints]
    for number, constraint in enumerate(constraints, 1):
        if fault := _fault(constraint):
            raise BadConvex(f"Convex: constraint {number} {fault}")
    return [constraint for constraint in constraints if constraint.size]


def _as_comparison(constraint: Any) -> Any:
    """A flat cone is a comparison, and is then scaled, relaxed and charged like one."""
    if isinstance(constraint, NonNeg):
        return constraint.args[0] >= 0
    if isinstance(constraint, NonPos):
        return constraint.args[0] <= 0
    return constraint.args[0] == 0 if isinstance(constraint, Zero) else constraint


def _fault(constraint: Any) -> str | None:
    if not isinstance(constraint, Constraint):
        return f"is {type(constraint).__name__}, and not a CVXPY constraint on mass. {_EXAMPLE}"
    if not isinstance(constraint, (Equality, Inequality, *_CONES)):
        return (
            f"is a {type(constraint).__name__}, which is either not convex or only approximate. Use <=, >= "
            "and == with atoms such as cp.rel_entr, or an exact cone."
        )
    if not constraint.is_dcp():
        return (
            "is not convex by CVXPY's rules (DCP). Write it as convex <= concave or affine == affine, "
            "with atoms such as cp.sum_squares, cp.entr and cp.rel_entr."
        )
    if any(v.attributes["boolean"] or v.attributes["integer"] for v in constraint.variables()):
        return "has an integer variable, so it is not convex. Use continuous variables."
    if any(parameter.value is None for parameter in constraint.parameters()):
        return "has a CVXPY parameter with no value. Give it one."
    for constant in constraint.constants():
        numbers: Any = constant.value
        numbers = numbers.data if hasattr(numbers, "nnz") else numbers
        if np.iscomplexobj(numbers) or not np.isfinite(numbers).all():
            return "holds a number that is NaN, infinite or complex. Check it at every one of grid.points."
    return None


def _probes(problem: GridProblem) -> list[Array]:
    """Three broad and different heaps of mass."""
    grid = problem.target
    shares = (grid.points - grid.edges[:, 0]) / (grid.steps * grid.count)
    lean = 1 / np.sqrt(1 + np.arange(problem.task.dim))
    heaps = [
        np.exp(-(((shares - 0.5 - shift * lean) / width) ** 2).sum(axis=1) / 2) + 1e-30
        for shift, width in ((0.0, 0.1), (0.08, 0.07), (-0.05, 0.12))
    ]
    return [heap / heap.sum() for heap in heaps]


def _scaled(constraint: Constraint, mass: cp.Variable, problem: GridProblem) -> Constraint:
    """In SI units `grid.points @ mass == 2e-9` is met by any masses, to a solver's tolerance."""
    if not isinstance(constraint, Equality | Inequality) or [v.id for v in constraint.variables()] != [
        mass.id
    ]:
        return constraint
    expression = constraint.expr

    def value_at(masses: Array) -> Array:
        mass.value = masses
        with np.errstate(all="ignore"):
            return np.asarray(expression.value, float)

    values = np.stack([value_at(heap) for heap in _probes(problem)])
    dense = expression.is_affine() and expression.size <= _MOST_DENSE_ROWS
    common = values[0] - value_at(np.zeros(mass.size)) if dense else np.zeros(1)
    mass.value = None
    if not np.isfinite(values).all():
        return constraint
    scale = np.ptp(values, axis=0).max()
    if scale <= 1e-13 * np.abs(common).max():  # the masses make no difference, as in sum(mass) == 1
        return constraint
    offset = np.abs(common).max() > _SAFE_SCALE * scale
    if 1 / _SAFE_SCALE < scale < _SAFE_SCALE and not offset:
        return constraint
    if offset:  # the masses sum to one, so a part that all coefficients share can go
        expression = expression + common * (1 - cp.sum(mass))
    return expression / scale == 0 if isinstance(constraint, Equality) else expression / scale <= 0
