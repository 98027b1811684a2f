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
_UNDO_OVERFLOW = ("*", "/", "^", "sqrt", "log2", "log10", "log1p")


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
    result = _power(*parts) if node.operation == "^" else _OPERATIONS[node.operation](*parts)
    if node.operation in _UNDO_OVERFLOW and np.ndim(result) and not np.isfinite(np.sum(result)):
        lost = ~np.isfinite(result)
        result[lost] = _beyond_overflow(node, _rows(columns, lost), result[lost])
    return result


def _beyond_overflow(node: Node, columns: Columns, plain: Array) -> Array:
    """As in exp(x)/(1 + exp(x)), a finite value must not be lost because a part of it is out of range."""
    parts = [_signed_log(part, columns) for part in node.parts]
    if node.operation.startswith("log"):
        sign, size = parts[0]
        found = size * np.sqrt(sign) / np.log({"log2": 2, "log10": 10, "log1p": np.e}[node.operation])
        return np.where(np.isfinite(size) & (np.abs(size) > _SAFE_LOG), found, plain)
    sign, size = _joined(node, parts, columns)
    return np.where(
        functools.reduce(np.maximum, (size for _, size in parts)) < np.inf, sign * np.exp(size), plain
    )


def _rows(columns: Columns, chosen: Any) -> Columns:
    return {name: np.broadcast_to(column, chosen.shape)[chosen] for name, column in columns.items()}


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
        sign, size = _signed_log(node, _rows(columns, lost))
        result[lost] = np.where((sign < 0) & (size > -np.inf), np.nan, size)
    return result


def _signed_log(node: Node, columns: Columns) -> tuple[Any, Any]:
    operation = node.operation
    if operation == "exp":
        return 1.0, value(node.parts[0], columns)
    if operation in ("cosh", "sinh"):
        argument = value(node.parts[0], columns)
        size = np.abs(argument)
        if operation == "cosh":
            return 1.0, size + np.log1p(np.exp(-2 * size)) - np.log(2)
        return np.where(argument < 0, -1.0, 1.0), size + np.log(-np.expm1(-2 * size)) - np.log(2)
    if operation in ("+", "-", "*", "/", "^", "sqrt"):
        return _joined(node, [_signed_log(part, columns) for part in node.parts], columns)
    plain = value(node, columns)
    return np.where(plain < 0, -1.0, 1.0), np.log(np.abs(plain))


def _joined(node: Node, parts: list[tuple[Any, Any]], columns: Columns) -> tuple[Any, Any]:
    """The sign and the logarithm of a sum, a product or a power, from those of its parts."""
    operation, (left_sign, left), (right_sign, right) = node.operation, parts[0], parts[-1]
    if operation in ("^", "sqrt"):
        exponent = value(node.parts[1], columns) if operation == "^" else 0.5
        unit = np.power(left_sign, exponent)
        return unit, np.where(exponent == 0, 0.0, left * exponent) + 0 * unit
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
