"""Checks on the numbers and names that users give."""

from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array

LARGEST = 1e100
MOST_AXES = 50


def has_units(value: Any) -> bool:
    """Whether this is a Pint quantity, whose units NumPy would strip."""
    return hasattr(type(value), "magnitude") and hasattr(type(value), "units")


def numbers(value: Any, key: str, most_axes: int = 1) -> Array:
    """An array of finite real numbers with at most so many axes."""
    kinds = ("a number", "a number or a list of numbers", "a number, a list or a matrix of numbers")
    if has_units(value):
        raise InputError(f"{key} must be a plain number in the problem's units, not {value!r:.60}.")
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{key} must be {kinds[most_axes]}, with rows of equal length.") from None
    has_truth_value = any(isinstance(item, bool) for item in np.asarray(value, object).flat)
    if array.dtype.kind not in "iuf" or array.ndim > most_axes or array.size == 0 or has_truth_value:
        raise InputError(f"{key} must be {kinds[most_axes]}, not {value!r:.60}.")
    if not np.isfinite(array).all():
        raise InputError(f"{key} must be finite, not {value!r:.60}.")
    array = array.astype(np.promote_types(array.dtype, float))
    if np.abs(array).max() > LARGEST:
        raise InputError(f"{key} is beyond the limit of {LARGEST:g}. Use other units.")
    return array.astype(float)


def positive(value: Any, key: str, most_axes: int = 0) -> Array:
    array = numbers(value, key, most_axes)
    if (array <= 0).any():
        raise InputError(f"{key} must be positive, not {value!r:.60}.")
    if (array < 1 / LARGEST).any():
        raise InputError(f"{key} is below the limit of {1 / LARGEST:g}. Use other units.")
    return array


def symmetric(value: Any, key: str) -> Array:
    matrix = np.atleast_2d(numbers(value, key, 2))
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{key} must be a square matrix, not one of shape {matrix.shape}.")
    spread = np.sqrt(np.abs(np.diag(matrix)))
    given = np.asarray(value).dtype
    rounding = max(1e-9, 16 * float(np.finfo(given).eps) if given.kind == "f" else 0)
    if (np.abs(matrix - matrix.T) > rounding * np.outer(spread, spread)).any():
        raise InputError(f"{key} must be a symmetric matrix.")
    return (matrix + matrix.T) / 2


def names(value: Any, key: str) -> tuple[str, ...]:
    """Distinct axis names, from one name or a list of them."""
    listed = [value] if isinstance(value, str) else value
    if not isinstance(listed, list | tuple) or not all(isinstance(name, str) for name in listed):
        raise InputError(f'{key} must be a list of axis names such as ["x"], not {value!r:.60}.')
    if len(set(listed)) < len(listed):
        raise InputError(f"{key} names an axis twice: {list(listed)}.")
    return tuple(listed)
