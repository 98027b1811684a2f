"""The moment rows as a small semidefinite program in CVXPY, solved by Clarabel."""

import warnings

import cvxpy as cp
import numpy as np

from kantoropt.bounds.affine.lagrangian import Lagrangian
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.symmetric import pack, packed_basis

_MOST_AXES = 16


def propose(lagrangian: Lagrangian) -> Array | None:
    """The rows' multipliers, or a ray of them if the rows clash. A cap on the volume is left out."""
    shapes = lagrangian.shapes
    if shapes.task.dim > _MOST_AXES or not lagrangian.count:
        return None
    cost, rows = cp.Constant(0.0), cp.Constant(lagrangian.constants)
    lifts = []
    origins = (shapes.start.shift[:, None], shapes.start.slope, shapes.start.scatter)
    for terms, origin in zip(lagrangian.parts, origins, strict=True):
        if not origin.size:
            continue
        # `square` stands for part @ part.T, which a Schur complement bounds from below.
        part, square = cp.Variable(origin.shape), cp.Variable((len(origin), len(origin)), symmetric=True)
        lifts.append(cp.bmat([[square, part], [part.T, np.eye(origin.shape[1])]]) >> 0)
        cost += cp.trace(square) - 2 * cp.sum(cp.multiply(origin, part))
        for table, variable in ((terms.matrix, square), (terms.linear, part)):
            rows += table.reshape(len(table), -1) @ cp.vec(variable, order="C")
    if lagrangian.kappas.any():
        log_volume = cp.Variable()
        lifts.append(2 * log_volume <= cp.log_det(square))
        rows -= lagrangian.kappas * log_volume

    stated = []
    for block in lagrangian.blocks:
        entries = rows[1:][block.rows]
        if not block.size:
            stated.append(entries == 0)
            continue
        basis = packed_basis(block.size).reshape(entries.size, -1)
        matrix = cp.reshape(basis.T @ entries, (block.size, block.size), order="C")
        if block.rank:
            corner, place = (
                cp.Variable((block.rank, block.rank), symmetric=True),
                np.eye(block.size, block.rank),
            )
            lifts.append(cp.log_det(corner) >= block.rank * np.log(block.volume))
            matrix += place @ corner @ place.T
        stated.append(matrix << 0)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            cp.Problem(cp.Minimize(cost + rows[0]), lifts + stated).solve(
                solver=cp.CLARABEL, warm_start=False
            )
        except (cp.SolverError, ValueError):
            return None
    if any(constraint.dual_value is None for constraint in stated):
        return None
    duals = zip(lagrangian.blocks, (np.asarray(constraint.dual_value) for constraint in stated), strict=True)
    found = np.concatenate(
        [pack(np.atleast_2d(dual)) if block.size else dual.ravel() for block, dual in duals]
    )
    return found if np.isfinite(found).all() else None
