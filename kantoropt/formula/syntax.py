"""Text to a tree of arithmetic. Nothing here is ever executed as Python."""

import ast
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

LONGEST = 10_000
DEEPEST = 150


class FormulaError(ValueError):
    """A formula or a table that cannot be read. `unknown` is the name of a function that does not exist."""

    def __init__(self, cause: str, unknown: str | None = None) -> None:
        super().__init__(cause)
        self.unknown = unknown


def _special(name: str) -> Callable[..., Any]:
    def function(value: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(value)

    return function


_PLAIN = ["exp", "log", "log10", "log2", "log1p", "expm1", "sqrt", "abs", "sign", "floor", "ceil"]
_TRIGONOMETRIC = ["sin", "cos", "tan", "sinh", "cosh", "tanh"]
UNARY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _PLAIN + _TRIGONOMETRIC},
    **{prefix + name: getattr(np, "arc" + name) for name in _TRIGONOMETRIC for prefix in ("a", "arc")},
    "erf": _special("erf"),
    "erfc": _special("erfc"),
}
BINARY: dict[str, Callable[..., Any]] = {
    "min": np.minimum,
    "max": np.maximum,
    "atan2": np.arctan2,
    "arctan2": np.arctan2,
    "hypot": np.hypot,
}
_SYMBOLS: dict[type, str] = {
    **{ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.And: "and", ast.Or: "or"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
}
COMPARISONS = ("<", "<=", ">", ">=", "==")
CONDITIONS = (*COMPARISONS, "and", "or", "not")


class Node(NamedTuple):
    """An operation on parts; or a "number", an "axis" or a "table" of its parts, with its leaf."""

    operation: str
    parts: tuple["Node", ...] = ()
    leaf: Any = None


def parse(text: str, tables: Mapping[str, Any] | None = None) -> Node:
    """`tables` are interpolants that the formula may call by name."""
    if len(text) > LONGEST:
        raise FormulaError(f"the formula is longer than {LONGEST} characters. Use a table.")
    source = " ".join(text.replace("^", "**").replace("\N{MINUS SIGN}", "-").split())
    unknown = None
    try:
        if "#" in source:
            raise SyntaxError("'#' is no operator")
        return _convert(ast.parse(source, mode="eval").body, 0, tables or {})
    except SyntaxError as error:
        cause = f"{error.msg.rstrip('.?')}. Write products with *, as in 2*x."
    except (RecursionError, MemoryError, OverflowError):
        cause = "it is nested too deeply, or a number is too large."
    except ValueError as error:
        cause, unknown = str(error), getattr(error, "unknown", None)
    raise FormulaError(f"the formula {text!r:.80} is not arithmetic: {cause}", unknown)


def walk(node: Node) -> Iterator[Node]:
    yield node
    for part in node.parts:
        yield from walk(part)


def axes_in(node: Node) -> frozenset[str]:
    return frozenset(inner.leaf for inner in walk(node) if inner.operation == "axis")


def _convert(node: ast.expr, depth: int, tables: Mapping[str, Any]) -> Node:
    if depth > DEEPEST:
        raise RecursionError
    inner = functools.partial(_convert, depth=depth + 1, tables=tables)
    match node:
        case ast.Constant(value=int() | float() as number) if not isinstance(number, bool):
            if not math.isfinite(number):
                raise OverflowError
            return Node("number", leaf=float(number))
        case ast.Name(id=name):
            return Node("number", leaf=math.pi) if name == "pi" else Node("axis", leaf=name)
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return inner(operand)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return Node("*", (Node("number", leaf=-1.0), inner(operand)))
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return _join("not", [inner(operand)])
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _SYMBOLS:
            return Node(_SYMBOLS[type(op)], (inner(left), inner(right)))
        case ast.BoolOp(op=logic, values=values):
            return _join(_SYMBOLS[type(logic)], [inner(value) for value in values])
        case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _SYMBOLS for op in ops):
            sides = [inner(side) for side in (left, *rest)]
            links = [_compare(_SYMBOLS[type(op)], (sides[i], sides[i + 1])) for i, op in enumerate(ops)]
            return _join("and", links) if len(links) > 1 else links[0]
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in tables:
            if len(arguments) != len(tables[name].nodes):
                raise ValueError(f"the table {name} takes one argument for each of its axes.")
            return Node("table", tuple(map(inner, arguments)), tables[name])
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            return _call("log" if name == "ln" else name, [inner(argument) for argument in arguments])
    raise ValueError(
        f"{ast.unparse(node)!r:.60} is not allowed. Use + - * / ^, functions, <, >, and, or, not."
    )


def _compare(symbol: str, sides: tuple[Node, Node]) -> Node:
    return Node("not", (Node("==", sides),)) if symbol == "!=" else Node(symbol, sides)


def _join(word: str, parts: list[Node]) -> Node:
    if any(part.operation not in CONDITIONS for part in parts):
        raise ValueError(f"{word!r} joins comparisons, such as x > 0.")
    return Node(word, tuple(parts))


def _call(name: str, parts: list[Node]) -> Node:
    if name not in UNARY and name not in BINARY:
        raise FormulaError(f"there is no function {name!r}.", name)
    if name in ("min", "max") and len(parts) > 2:
        return functools.reduce(lambda left, right: Node(name, (left, right)), parts)
    if len(parts) != (1 if name in UNARY else 2):
        raise ValueError(f"{name} takes {'one argument' if name in UNARY else 'two arguments'}.")
    return Node(name, tuple(parts))
