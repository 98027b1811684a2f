"""A formula's values at points, and its logarithm far into the tails. What is undefined is NaN."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from kantoropt.formula.interval import Array
from kantoropt.formula.syntax import BINARY, UNARY, Node

Columns = dict[str, Array]

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **UNARY,
    **BINARY,
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide},
    "<": lambda left, right: np.less(left, right) * 1.0,
    "<=": lambda left, right: np.less_equal(left, right) * 1.0,
    ">": lambda left, right: np.greater(left, right) * 1.0,
    ">=": lambda left, right: np.greater_equal(left, right) * 1.0,
    "==": lambda left, right: np.equal(left, right) * 1.0,
    "and": lambda *parts: functools.reduce(np.minimum, parts),
    "or": lambda *parts: functools.reduce(np.maximum, parts),
    "not": lambda part: 1.0 - part,
}
_SAFE_LOG = 690.0


def value(node: Node, columns: Columns) -> Any:
    if node.operation == "number":
        return np.float64(node.leaf)
    if node.operation == "axis":
        return columns[node.leaf]
    if node.operation == "log":
        return logarithm(node.parts[0], columns)
    parts = [value(part, columns) for part in node.parts]
    if node.operation == "table":
        points = np.stack(np.broadcast_arrays(*parts), axis=-1)
        return node.leaf(points.reshape(-1, len(parts))).reshape(points.shape[:-1])
    return _power(*parts) if node.operation == "^" else _OPERATIONS[node.operation](*parts)


def _power(base: Any, exponent: Any) -> Any:
    if np.ndim(exponent) == 0 and exponent in (2, 3, 4, 6, 8):  # many times faster than pow
        half = base if exponent < 4 else _power(base, exponent / 2)
        return half * half * base if exponent == 3 else half * half
    return np.power(base, exponent)


def logarithm(node: Node, columns: Columns) -> Any:
    """ln of a node, redone in logarithms wherever the node itself overflows or underflows."""
    if node.operation == "exp":
        return value(node.parts[0], columns)
    result = np.log(value(node, columns))
    lost = ~(np.abs(result) < _SAFE_LOG)
    if np.ndim(result) and lost.any():
        sign, size = _signed_log(node, {name: column[lost] for name, column in columns.items()})
        result[lost] = np.where((sign < 0) & (size > -np.inf), np.nan, size)
    return result


def _signed_log(node: Node, columns: Columns) -> tuple[Any, Any]:
    operation = node.operation
    if operation == "exp":
        return 1.0, value(node.parts[0], columns)
    if operation == "cosh":
        argument = value(node.parts[0], columns)
        return 1.0, np.logaddexp(argument, -argument) - np.log(2)
    if operation in ("^", "sqrt"):
        exponent = value(node.parts[1], columns) if operation == "^" else 0.5
        sign, size = _signed_log(node.parts[0], columns)
        unit = np.power(sign, exponent)
        return unit, np.where(exponent == 0, 0.0, size * exponent) + 0 * unit
    if operation not in ("+", "-", "*", "/"):
        plain = value(node, columns)
        return np.where(plain < 0, -1.0, 1.0), np.log(np.abs(plain))
    (left_sign, left), (right_sign, right) = (_signed_log(part, columns) for part in node.parts)
    if operation == "*":  # a zero factor switches the other one off, even where that is undefined
        return left_sign * right_sign, np.where(np.fmin(left, right) == -np.inf, -np.inf, left + right)
    if operation == "/":
        return left_sign * right_sign, left - right
    peak = np.maximum(left, right)
    peak = np.where(np.isfinite(peak), peak, 0.0)
    both = left_sign * np.exp(left - peak) + (1 if operation == "+" else -1) * right_sign * np.exp(
        right - peak
    )
    return np.where(both < 0, -1.0, 1.0), np.log(np.abs(both)) + peak
