"""Exponential tilting: the least change of some masses, in KL divergence, that gives them set means."""

import numpy as np

from kantoropt.numerics.arrays import Array
from kantoropt.numerics.newton import newton


def tilted(masses: Array, features: Array) -> Array | None:
    """The masses nearest in KL under which each row of `features` has mean 0, if they are found."""

    def direction(masses: Array) -> Array | None:
        residual = features @ masses
        if np.abs(residual).max() < 1e-13:
            return None
        curvature = (features * masses) @ features.T - np.outer(residual, residual)
        change = -np.linalg.lstsq(curvature, residual, rcond=None)[0] @ features
        change -= change @ masses
        return change / max(1.0, change.max() / 2)

    def advance(masses: Array, change: Array, _: float) -> Array:
        grown = masses * np.exp(change)
        return grown / grown.sum()

    found = newton(masses, direction, advance, most_steps=40)
    return found.state if found.converged else None
