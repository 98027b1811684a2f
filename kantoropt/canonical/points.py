"""Points as users give them: shape (n,) in one dimension, and (n, d) otherwise."""

from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array


def as_points(given: Any, dim: int) -> tuple[Array, tuple[int, ...]]:
    """An array (n, d), and the shape that one number for each point should have."""
    try:
        array = np.asarray(given).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"Points must be an array of numbers, not {given!r:.60}.") from None
    if dim > 1 and array.shape[-1:] != (dim,):
        raise InputError(f"Points must have shape (n, {dim}), not {array.shape}.")
    if not np.isfinite(array).all():
        raise InputError("Points must be finite.")
    return array.reshape(-1, dim), array.shape if dim == 1 else array.shape[:-1]


def as_shaped(values: Array, shape: tuple[int, ...], vector: bool = False) -> Array:
    """Numbers (n,) or vectors (n, d), in the shape that the points came in."""
    return values.reshape(shape + values.shape[1:] if vector and values.shape[1] > 1 else shape)[()]
