"""Formulas: their values, their logarithms far into the tails, their edges and their degree."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.model.functions import Axes, Function, PythonFunction
from kantoropt.model.syntax import BINARY, COMPARISONS, CONDITIONS, UNARY, Node, parse
from kantoropt.model.table import Table
from kantoropt.numerics.arrays import Array, PointFunction
from kantoropt.numerics.quadratic import Quadratic

Columns = dict[str, Array]

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **UNARY,
    **BINARY,
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide},
    "<": lambda left, right: np.less(left, right) * 1.0,
    "<=": lambda left, right: np.less_equal(left, right) * 1.0,
    ">": lambda left, right: np.greater(left, right) * 1.0,
    ">=": lambda left, right: np.greater_equal(left, right) * 1.0,
    "and": lambda *parts: functools.reduce(np.minimum, parts),
    "or": lambda *parts: functools.reduce(np.maximum, parts),
    "not": lambda part: 1.0 - part,
}
_SAFE_LOG = 690.0


class Formula(Function):
    def __init__(self, text: str, key: str) -> None:
        self.text, self.tree = text, parse(text, key)
        self._names = _axes_in(self.tree)
        self.is_region = self.tree.operation in CONDITIONS

    def __str__(self) -> str:
        return self.text

    def _values(self, points: Array, axes: Axes) -> Array:
        return _at(_value, self.tree, axes, points)

    def _log_values(self, points: Array, axes: Axes) -> Array:
        return _at(_logarithm, self.tree, axes, points)

    def _switches(self, axes: Axes) -> list[PointFunction]:
        levels = dict.fromkeys(level for node in _walk(self.tree) for level in _levels(node))
        return [functools.partial(_at, _value, level, axes) for level in levels if _axes_in(level)]

    def _crests(self, axes: Axes) -> list[PointFunction]:
        bent = [node for node in _walk(self.tree) if node.operation == "^" or node.operation in UNARY]
        levels = dict.fromkeys(node.parts[0] for node in bent if _axes_in(node.parts[0]))
        return [functools.partial(_at, _value, level, axes) for level in levels]

    def _quadratic(self, axes: Axes, centre: Array, basis: Array, log: bool = False) -> Quadratic | None:
        lines = {name: Quadratic.linear(basis[k], centre[k]) for k, name in enumerate(axes)}
        with np.errstate(all="ignore"):
            found = _polynomial(Node("log", (self.tree,)) if log else self.tree, lines)
        if found is None or not np.isfinite(found.matrix.sum() + found.vector.sum() + found.constant):
            return None
        return found

    def _fastest_wave(self) -> float:
        lines = dict(zip(self._names, map(Quadratic.linear, np.eye(len(self._names))), strict=True))
        angles = [node.parts[0] for node in _walk(self.tree) if node.operation in ("sin", "cos", "tan")]
        with np.errstate(all="ignore"):
            found = [_polynomial(angle, lines) for angle in angles if _axes_in(angle)]
        return max(
            (float(np.abs(part.vector).max()) for part in found if part and part.degree == 1), default=0.0
        )

    def _landmarks(self, axis: int) -> Array:
        return self._features

    @functools.cached_property
    def _features(self) -> Array:
        with np.errstate(all="ignore"):
            found = np.array([float(_value(node, {})) for node in _offsets(self.tree)])
            found = np.concatenate([found, -found, list(_roots(self.tree))])
        return np.unique(found[np.isfinite(found)])


def as_function(given: Any, key: str) -> Function:
    """A formula, a table or a callable, as a function of position."""
    if isinstance(given, Function):
        return given
    if isinstance(given, str):
        return Formula(given, key)
    if isinstance(given, os.PathLike):
        return Table(given)
    if isinstance(given, dict) and "file" in given and given.keys() <= {"file", "columns"}:
        return Table(given["file"], columns=given.get("columns"))
    if callable(given):
        return PythonFunction(given, key)
    raise InputError(f'{key} must be a formula such as "x^2/2", a table or a function, not {given!r:.60}.')


def as_potential(given: Any, key: str) -> Function:
    return as_function(given, key)._as_potential(key)


def _at(evaluate: Callable[[Node, Columns], Any], node: Node, axes: Axes, points: Array) -> Array:
    with np.errstate(all="ignore"):
        values = evaluate(node, {name: points[:, k] for k, name in enumerate(axes)})
    return values + np.zeros(len(points))


def _walk(node: Node) -> Iterator[Node]:
    yield node
    for part in node.parts:
        yield from _walk(part)


def _axes_in(node: Node) -> frozenset[str]:
    return frozenset(inner.leaf for inner in _walk(node) if inner.operation == "axis")


def _offsets(tree: Node) -> Iterator[Node]:
    """The constants that are added to or compared with something that varies."""
    for node in _walk(tree):
        if node.operation in ("+", "-", *COMPARISONS):
            constants = [part for part in node.parts if not _axes_in(part)]
            if len(constants) == 1:
                yield constants[0]


def _roots(tree: Node) -> Iterator[float]:
    """Where each part that is a line or a parabola in one axis has its zero or its vertex."""
    for node in _walk(tree):
        if node.operation in ("+", "-", *COMPARISONS) and len(names := _axes_in(node)) == 1:
            part = node if node.operation == "+" else Node("-", node.parts)
            found = _polynomial(part, dict.fromkeys(names, Quadratic.linear(np.ones(1))))
            if found and found.degree:
                square, slope = found.matrix[0, 0], found.vector[0]
                yield float(-slope / (2 * square) if square else -found.constant / slope)


def _levels(node: Node) -> list[Node]:
    if node.operation in (*COMPARISONS, "min", "max"):
        return [Node("-", node.parts)]
    if node.operation in ("floor", "ceil"):
        return [Node("sin", (Node("*", (Node("number", leaf=np.pi), node.parts[0])),))]
    return [node.parts[0]] if node.operation in ("abs", "sign", "atan2", "arctan2") else []


def _value(node: Node, columns: Columns) -> Any:
    if node.operation == "number":
        return np.float64(node.leaf)
    if node.operation == "axis":
        return columns[node.leaf]
    if node.operation == "log":
        return _logarithm(node.parts[0], columns)
    parts = [_value(part, columns) for part in node.parts]
    return _power(*parts) if node.operation == "^" else _OPERATIONS[node.operation](*parts)


def _power(base: Any, exponent: Any) -> Any:
    if np.ndim(exponent) == 0 and exponent in (2, 3, 4, 6, 8):  # many times faster than pow
        half = base if exponent < 4 else _power(base, exponent / 2)
        return half * half * base if exponent == 3 else half * half
    return np.power(base, exponent)


def _logarithm(node: Node, columns: Columns) -> Any:
    """ln of a node, redone in logarithms wherever the node itself overflows or underflows."""
    if node.operation == "exp":
        return _value(node.parts[0], columns)
    result = np.log(_value(node, columns))
    lost = ~(np.abs(result) < _SAFE_LOG)
    if np.ndim(result) and lost.any():
        sign, size = _signed_log(node, {name: column[lost] for name, column in columns.items()})
        result[lost] = np.where((sign < 0) & (size > -np.inf), np.nan, size)
    return result


def _signed_log(node: Node, columns: Columns) -> tuple[Any, Any]:
    operation = node.operation
    if operation == "exp":
        return 1.0, _value(node.parts[0], columns)
    if operation == "cosh":
        argument = _value(node.parts[0], columns)
        return 1.0, np.logaddexp(argument, -argument) - np.log(2)
    if operation in ("^", "sqrt"):
        exponent = _value(node.parts[1], columns) if operation == "^" else 0.5
        sign, size = _signed_log(node.parts[0], columns)
        unit = np.power(sign, exponent)
        return unit, np.where(exponent == 0, 0.0, size * exponent) + 0 * unit
    if operation not in ("+", "-", "*", "/"):
        value = _value(node, columns)
        return np.where(value < 0, -1.0, 1.0), np.log(np.abs(value))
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


def _polynomial(node: Node, lines: dict[str, Quadratic]) -> Quadratic | None:
    if not _axes_in(node):
        return Quadratic.linear(np.zeros(len(lines)), float(_value(node, {})))
    if node.operation == "axis":
        return lines[node.leaf]
    if node.operation == "log":
        return _log_polynomial(node.parts[0], lines)
    if node.operation not in ("+", "-", "*", "/", "^"):
        return None
    left, right = (_polynomial(part, lines) for part in node.parts)
    if left is None or right is None:
        return None
    if node.operation in ("+", "-"):
        return left + right.scaled(1 if node.operation == "+" else -1)
    if node.operation == "*":
        return left.times(right)
    if _axes_in(node.parts[1]):
        return None
    if node.operation == "/":
        return left.scaled(1 / right.constant) if right.constant else None
    return {1.0: left, 2.0: left.times(left)}.get(right.constant)


def _log_polynomial(node: Node, lines: dict[str, Quadratic]) -> Quadratic | None:
    if node.operation == "exp":
        return _polynomial(node.parts[0], lines)
    if node.operation not in ("*", "/"):
        return None
    left, right = (_polynomial(Node("log", (part,)), lines) for part in node.parts)
    if left is None or right is None:
        return None
    return left + right.scaled(1 if node.operation == "*" else -1)
