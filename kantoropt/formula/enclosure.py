"""A formula enclosed on cells. It follows `values.py` in what is undefined and what counts as zero."""

import functools
import math
from typing import Any

import numpy as np

from kantoropt.formula import elementary
from kantoropt.formula.elementary import may_be_infinite, may_be_zero, perhaps_undefined
from kantoropt.formula.interval import Interval
from kantoropt.formula.planes import EVERYWHERE, NOWHERE, PERHAPS, Planes, where
from kantoropt.formula.syntax import COMPARISONS, CONDITIONS, Node, axes_in
from kantoropt.formula.values import value

Coordinates = dict[Any, Planes]  # by the axis's name; it also keeps the parts that a formula repeats


def enclose(node: Node, xs: Coordinates, in_logarithm: bool = False) -> Planes:
    """Inside a logarithm, a factor that is zero switches the other off, even where that one is undefined."""
    if (node, in_logarithm) not in xs:
        xs[node, in_logarithm] = _enclose(node, xs, in_logarithm)
    return xs[node, in_logarithm]


def _enclose(node: Node, xs: Coordinates, in_logarithm: bool) -> Planes:
    operation = node.operation
    if operation in ("number", "axis"):
        return Planes.of(node.leaf) if operation == "number" else xs[node.leaf]
    if operation == "log":
        return enclose_log(node.parts[0], xs)
    in_logarithm = in_logarithm and operation in ("+", "-", "*", "/", "^", "sqrt")
    if (exponent := _fixed_exponent(node)) is not None:
        return elementary.power(enclose(node.parts[0], xs, in_logarithm), exponent)
    parts = [enclose(part, xs, in_logarithm) for part in node.parts]
    if operation in CONDITIONS:
        return Planes.of(_truth(operation, parts))
    if operation == "table":
        return node.leaf.enclose(parts, is_operand=True)
    if operation in ("+", "-"):
        found = _sum(parts[0], parts[1] if operation == "+" else -parts[1])
        return _factored(found, node, xs) if may_be_infinite(found).any() else found
    if operation == "*" and node.parts[0].leaf == -1:
        return -parts[1]
    if operation == "*":
        return _switched(_product(*parts), parts, 0.0) if in_logarithm else _product(*parts)
    if operation == "/":
        return _product(parts[0], elementary.reciprocal(parts[1]))
    return (elementary.general_power if operation == "^" else elementary.FUNCTIONS[operation])(*parts)


def enclose_log(node: Node, xs: Coordinates) -> Planes:
    """The logarithm of a node, taken apart where it can be, so that it holds far into the tails."""
    operation, parts = node.operation, node.parts
    is_plain = [_is_never_negative(part) for part in parts]
    if operation == "exp":
        return enclose(parts[0], xs)
    if operation == "cosh":
        argument = enclose(parts[0], xs)
        return elementary.logaddexp(argument, -argument) - Interval(2.0).log()
    if operation == "+" and all(is_plain):
        return elementary.logaddexp(*(enclose_log(part, xs) for part in parts))
    if operation == "*" and any(is_plain):
        factors = [enclose_log(part, xs) for part in parts]
        return _switched(_sum(*factors), factors, -np.inf)
    if operation == "/" and all(is_plain):
        return _sum(enclose_log(parts[0], xs), -enclose_log(parts[1], xs))
    if (exponent := _fixed_exponent(node)) and is_plain[0]:
        return enclose_log(parts[0], xs) * exponent
    found = enclose(node, xs, in_logarithm=True)
    is_zero = (found.low == 0) & (found.high == 0)
    return where(is_zero, Planes.of(_MINUS_INFINITY, found.holes), elementary.log(found))


_MINUS_INFINITY = Interval(-np.inf, -np.finfo(float).max)


def _fixed_exponent(node: Node) -> float | None:
    """An exponent without axes stands for the double that it evaluates to, so that x^(4/2) is a square."""
    if node.operation != "^" or axes_in(node.parts[1]):
        return 0.5 if node.operation == "sqrt" else None
    exponent = float(value(node.parts[1], {}))
    return exponent if math.isfinite(exponent) else None


def _is_never_negative(node: Node) -> bool:
    if node.operation in ("+", "*", "/"):
        return all(map(_is_never_negative, node.parts))
    if node.operation == "^":
        exponent = _fixed_exponent(node)
        return _is_never_negative(node.parts[0]) or (exponent is not None and exponent % 2 != 1)
    is_number = node.operation == "number" and node.leaf >= 0
    return is_number or node.operation in ("exp", "cosh", "abs", "sqrt", "hypot", *CONDITIONS)


def _sum(a: Planes, b: Planes) -> Planes:
    cancels = (a.high == np.inf) & (b.low == -np.inf) | (a.low == -np.inf) & (b.high == np.inf)
    return perhaps_undefined(a + b, cancels) if cancels.any() else a + b


def _factored(found: Planes, node: Node, xs: Coordinates) -> Planes:
    """At the pole of a t^p - b t^q, as in Lennard-Jones, only t^p (a - b t^(q - p)) shows which term wins."""
    (a, base, p), (b, other, q) = map(_monomial, node.parts)
    if base != other or not axes_in(base) or p * q <= 0:
        return found
    t, b = enclose(base, xs), b if node.operation == "+" else -b
    (a, p), (b, q) = sorted([(a, p), (b, q)], key=lambda term: -abs(term[1]))
    range = elementary.power(t, p).range * (elementary.power(t, q - p).range * b + a)
    return where(t.low >= 0, found.known(range), found)


def _monomial(node: Node) -> tuple[Interval, Node, float]:
    """A node as factor * base^exponent, with a whole exponent."""
    if node.operation in ("*", "/") and not axes_in(node.parts[0]):
        constant, (factor, base, p) = enclose(node.parts[0], {}), _monomial(node.parts[1])
        if not np.any(constant.holes):
            return (
                (constant.range * factor, base, p)
                if node.operation == "*"
                else (constant.range / factor, base, -p)
            )
    exponent = _fixed_exponent(node) or 0.5
    is_whole = exponent.is_integer() and abs(exponent) < 1000
    return (Interval(1.0), node.parts[0], exponent) if is_whole else (Interval(1.0), node, 1.0)


def _product(a: Planes, b: Planes) -> Planes:
    cancels = may_be_zero(a) & may_be_infinite(b) | may_be_zero(b) & may_be_infinite(a)
    return perhaps_undefined(a * b, cancels) if cancels.any() else a * b


def _switched(product: Planes, factors: list[Planes], zero: float) -> Planes:
    """`zero` is what stands for zero: minus infinity, if all of these are logarithms."""
    if not np.any(product.holes):
        return product
    off = Planes.of(_MINUS_INFINITY if zero else Interval(0.0))
    may_be_off = [(f.holes != EVERYWHERE) & (f.low <= zero) & (f.high >= zero) for f in factors]
    is_off = [(f.holes == NOWHERE) & (f.low >= off.low) & (f.high <= off.high) for f in factors]
    product = where((may_be_off[0] | may_be_off[1]) & (product.holes != NOWHERE), product.hull(off), product)
    return where(is_off[0] | is_off[1], off, product)


def _truth(operation: str, parts: list[Planes]) -> Interval:
    """1 where a condition holds and 0 elsewhere. A comparison with something undefined does not hold."""
    if operation == "not":
        return Interval(1 - parts[0].high, 1 - parts[0].low)
    if operation not in COMPARISONS:
        join = np.minimum if operation == "and" else np.maximum
        return Interval(
            *(functools.reduce(join, ends) for ends in zip(*((p.low, p.high) for p in parts), strict=True))
        )
    left, right = parts[::-1] if operation in (">", ">=") else parts
    gap = right - left
    may_tie = (may_be_infinite(left) & may_be_infinite(right)) | may_be_zero(gap)
    if operation == "==":
        surely, perhaps = (left.low == right.high) & (left.high == right.low), may_tie
    elif operation in ("<", ">"):
        surely, perhaps = (gap.low > 0) & ~may_tie, gap.high > 0
    else:
        surely, perhaps = gap.low >= 0, (gap.high > 0) | may_tie
    return Interval(surely & (gap.holes == NOWHERE), perhaps & (gap.holes <= PERHAPS))
