"""Formulas: their values, their logarithms far into the tails, their edges and their degree."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from kantoropt.errors import InputError, suggestion
from kantoropt.formula.enclosure import enclose, enclose_log
from kantoropt.formula.planes import Planes
from kantoropt.formula.syntax import (
    BINARY,
    COMPARISONS,
    CONDITIONS,
    UNARY,
    FormulaError,
    Node,
    axes_in,
    parse,
    walk,
)
from kantoropt.formula.values import Columns, logarithm, value
from kantoropt.model.functions import Axes, Function, PythonFunction
from kantoropt.model.listed import Listed, is_list
from kantoropt.model.table import Table
from kantoropt.numerics.arrays import Array, PointFunction
from kantoropt.numerics.quadratic import Quadratic


class Formula(Function):
    """It may call `tables` by name. One that it calls on the bare axes, as pmf(x), gives it its range."""

    def __init__(self, text: str, key: str, tables: Mapping[str, Table] | None = None) -> None:
        self.text, self._key, self.tables = text, key, dict(tables or {})
        try:
            self.tree = parse(text, {name: table._interpolant() for name, table in self.tables.items()})
        except FormulaError as error:
            hint = " " + suggestion(error.unknown, [*UNARY, *BINARY, *self.tables]) if error.unknown else ""
            raise InputError(f"{key}: {error}{hint}") from None
        calls = [node for node in walk(self.tree) if node.operation == "table"]
        bare = [node.leaf for node in calls if all(part.operation == "axis" for part in node.parts)]
        self._laid = {name: table for name, table in self.tables.items() if table._interpolant() in bare}
        for table in self._laid.values():
            self._dim, self._span, self._periodic = table._dim, table._span, table._periodic
        self._names = axes_in(self.tree)
        self.is_region = self.tree.operation in CONDITIONS

    def __str__(self) -> str:
        return self.text

    def _values(self, points: Array, axes: Axes) -> Array:
        return _at(value, self.tree, axes, points)

    def _log_values(self, points: Array, axes: Axes) -> Array:
        return _at(logarithm, self.tree, axes, points)

    def _ring(self, axis: int) -> tuple[float, float] | None:
        return next((table._ring(axis) for table in self._laid.values()), None)

    def _on_domain(self, lower: Array, upper: Array, periodic: Array) -> "Formula":
        if any(node.operation == "==" for node in walk(self.tree)):
            raise InputError(
                f"{self._key}: == and != are not allowed in {self.text!r:.80}: they are for discrete states. "
                "Use <, >, and, or, not."
            )
        placed = {name: table._on_domain(lower, upper, periodic) for name, table in self._laid.items()}
        return Formula(self.text, self._key, self.tables | placed) if placed else self

    def _enclose(self, xs: list[Planes], axes: Axes) -> Planes:
        with np.errstate(all="ignore"):
            return enclose(self.tree, dict(zip(axes, xs, strict=True))).on_each_cell(xs)

    def _enclose_log(self, xs: list[Planes], axes: Axes) -> Planes:
        with np.errstate(all="ignore"):
            return enclose_log(self.tree, dict(zip(axes, xs, strict=True))).on_each_cell(xs)

    def _switches(self, axes: Axes) -> list[PointFunction]:
        levels = dict.fromkeys(level for node in walk(self.tree) for level in _levels(node))
        return [functools.partial(_at, value, level, axes) for level in levels if axes_in(level)]

    def _quadratic(self, axes: Axes, centre: Array, basis: Array, log: bool = False) -> Quadratic | None:
        lines = {name: Quadratic.linear(basis[k], centre[k]) for k, name in enumerate(axes)}
        with np.errstate(all="ignore"):
            found = _polynomial(Node("log", (self.tree,)) if log else self.tree, lines)
        if found is None or not np.isfinite(found.matrix.sum() + found.vector.sum() + found.constant):
            return None
        return found

    def _fastest_wave(self) -> float:
        lines = dict(zip(self._names, map(Quadratic.linear, np.eye(len(self._names))), strict=True))
        angles = [node.parts[0] for node in walk(self.tree) if node.operation in ("sin", "cos", "tan")]
        with np.errstate(all="ignore"):
            found = [_polynomial(angle, lines) for angle in angles if axes_in(angle)]
        return max(
            (float(np.abs(part.vector).max()) for part in found if part and part.degree == 1), default=0.0
        )

    def _landmarks(self, axis: int) -> Array:
        return np.concatenate(
            [
                np.zeros(0),
                *(table._landmarks(axis) for table in self._laid.values()),
            ]
        )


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
    if is_list(given):
        return Listed(given, key)
    if callable(given):
        return PythonFunction(given, key)
    raise InputError(f'{key} must be a formula such as "x^2/2", a table or a function, not {given!r:.60}.')


def as_potential(given: Any, key: str) -> Function:
    return as_function(given, key)._as_potential(key)


def _at(evaluate: Callable[[Node, Columns], Any], node: Node, axes: Axes, points: Array) -> Array:
    with np.errstate(all="ignore"):
        values = evaluate(node, {name: points[:, k] for k, name in enumerate(axes)})
    return values + np.zeros(len(points))


def _levels(node: Node) -> list[Node]:
    if node.operation in (*COMPARISONS, "min", "max"):
        return [Node("-", node.parts)]
    if node.operation in ("floor", "ceil"):
        return [Node("sin", (Node("*", (Node("number", leaf=np.pi), node.parts[0])),))]
    return [node.parts[0]] if node.operation in ("abs", "sign", "atan2", "arctan2") else []


def _polynomial(node: Node, lines: dict[str, Quadratic]) -> Quadratic | None:
    if not axes_in(node):
        return Quadratic.linear(np.zeros(len(lines)), float(value(node, {})))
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
    if axes_in(node.parts[1]):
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
