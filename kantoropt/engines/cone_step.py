"""One Newton step for multipliers that must stay in their cones."""

import math

import numpy as np

from kantoropt.canonical.program import Program
from kantoropt.numerics.arrays import Array


def newton_step(program: Program, multipliers: Array, residuals: Array, curvature: Array) -> Array:
    """Maximise residuals . d - d . curvature d / 2, with multipliers + d in the cones."""
    residuals = np.nan_to_num(residuals, posinf=1e30, neginf=-1e30)
    # Where the dual is flat, a little curvature turns the step into a long but finite one.
    least = 1e-4 * np.abs(residuals) / (np.abs(multipliers) + 1) + 1e-100
    scale = np.sqrt(np.maximum(np.diag(curvature), least))
    for cone in program.cones:
        if cone.kind == "semidefinite":
            scale[cone.rows] = scale[cone.rows].max()
    matrix = np.clip(curvature / np.outer(scale, scale), -1, 1)
    np.fill_diagonal(matrix, np.maximum(np.diag(matrix), least / scale**2))
    values, vectors = np.linalg.eigh(matrix)
    matrix = vectors * np.maximum(values, 1e-10 * max(values[-1], 1)) @ vectors.T
    here, slope = multipliers * scale, residuals / scale
    if any(cone.kind == "semidefinite" for cone in program.cones):
        step = _conic(program, here, slope, matrix)
    else:
        step = _active_set(program, here, slope, matrix)
    return step / scale


def _active_set(program: Program, here: Array, slope: Array, matrix: Array) -> Array:
    bounded = np.zeros(len(here), bool)
    for cone in program.cones:
        bounded[cone.rows] = cone.kind == "positive"
    held = bounded & (here == 0) & (slope <= 0)
    step = np.zeros(len(here))
    for _ in range(10 * len(here)):
        goal = np.where(held, -here, 0.0)
        goal[~held] = np.linalg.solve(matrix[np.ix_(~held, ~held)], (slope - matrix @ goal)[~held])
        crossing = bounded & ~held & (here + goal < 0)
        if crossing.any():
            shares = np.where(crossing, (here + step) / np.where(crossing, step - goal, 1), np.inf)
            step += shares.min() * (goal - step)
            held[shares.argmin()] = True
            continue
        step = goal
        pull = np.where(held, slope - matrix @ step, 0.0)
        if pull.max() <= 1e-14 * np.abs(slope).max():
            break
        held[pull.argmax()] = False
    return np.where(held, -here * (1 + 1e-15), step)  # so that rounding leaves no speck of a multiplier


def _conic(program: Program, here: Array, slope: Array, matrix: Array) -> Array:
    import clarabel
    from scipy import sparse

    size = max(np.abs(slope).max(), 1e-300)
    bounded = [cone for cone in program.cones if cone.kind != "free"]
    rows = np.concatenate([np.arange(len(here))[cone.rows] for cone in bounded])
    cones = [
        clarabel.NonnegativeConeT(len(here[cone.rows]))
        if cone.kind == "positive"
        else clarabel.PSDTriangleConeT(math.isqrt(2 * len(here[cone.rows])))
        for cone in bounded
    ]
    # A cone does not mind its scale, and the solver does.
    shrink = np.concatenate(
        [np.full(len(here[cone.rows]), 1 / (1 + np.abs(here[cone.rows]).max() / size)) for cone in bounded]
    )
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-14
    selector = sparse.csc_matrix(-np.eye(len(here))[rows] * shrink[:, None])
    problem = (sparse.csc_matrix(np.triu(matrix)), -slope / size, selector, here[rows] / size * shrink)
    step = np.array(clarabel.DefaultSolver(*problem, cones, settings).solve().x) * size
    return step if np.isfinite(step).all() else slope
