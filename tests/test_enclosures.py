"""Enclosures against Arb, which computes each value to 400 bits with a proved error."""

import math

import numpy as np
import pytest
from flint import arb, ctx
from hypothesis import given, settings
from hypothesis import strategies as st

from kantoropt.formula.enclosure import enclose, enclose_log
from kantoropt.formula.interpolation import Interpolant
from kantoropt.formula.interval import Interval
from kantoropt.formula.planes import EVERYWHERE, NOWHERE, Planes
from kantoropt.formula.syntax import BINARY, UNARY, Node, axes_in, parse
from kantoropt.formula.values import value

ctx.prec = 400
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SPECIAL = [0.0, 1.0, -1.0, 0.5, 2.0, math.pi, math.pi / 2, -math.pi / 2, 709.9, -745.2, 27.0, 1e-160, 5e-324]
SPECIAL += [1e154, -1e155, 1e300, 1e-300, 1e22]
places = st.sampled_from(SPECIAL) | st.floats(-4, 4) | st.floats(-1e300, 1e300)
widths = st.sampled_from([0.0, 1e-15, 1e-9, 1e-4, 0.03, 0.5, 3.0, 1e3])
sides = st.builds(lambda x, left, right: (x - left, x + right), places, widths, widths)
boxes = st.lists(st.tuples(sides, sides), min_size=4, max_size=4)


class Undefined(Exception):
    pass


class Unknown(Exception):
    """Arb cannot tell, or the value is infinite."""


def decided(holds, fails):
    if not (holds or fails):
        raise Unknown
    return holds


DOMAINS = {"log": (0, None), "log2": (0, None), "log10": (0, None), "sqrt": (0, None), "log1p": (-1, None)}
DOMAINS |= {"asin": (-1, 1), "acos": (-1, 1), "atanh": (-1, 1), "acosh": (1, None)}
EXACT = {
    **{"+": lambda a, b: a + b, "-": lambda a, b: a - b, "*": lambda a, b: a * b, "/": lambda a, b: a / b},
    "<": lambda a, b: arb(int(decided(a < b, a >= b))),
    "<=": lambda a, b: arb(int(decided(a <= b, a > b))),
    ">": lambda a, b: arb(int(decided(a > b, a <= b))),
    ">=": lambda a, b: arb(int(decided(a >= b, a < b))),
    "==": lambda a, b: arb(int(decided(a == b, a != b))),
    **{"and": lambda a, b: a.min(b), "or": lambda a, b: a.max(b), "not": lambda a: 1 - a},
    **{"abs": abs, "sign": lambda a: a.sgn(), "hypot": lambda a, b: (a * a + b * b).sqrt()},
    **{"log2": lambda a: a.log() / arb(2).log(), "log10": lambda a: a.log() / arb(10).log()},
    "atan2": arb.atan2,
}


def exact(node, point):
    if node.operation in ("number", "axis"):
        return arb(node.leaf if node.operation == "number" else point[node.leaf])
    name = node.operation.replace("arc", "a")
    try:
        parts = [exact(part, point) for part in node.parts]
    except Undefined:
        if name in ("<", "<=", ">", ">=", "=="):
            return arb(0)
        raise
    least, most = DOMAINS.get(name, (None, None))
    if (least is not None and parts[0] < least) or (most is not None and parts[0] > most):
        raise Undefined
    if name == "^":
        exponent = parts[1] if axes_in(node.parts[1]) else arb(float(value(node.parts[1], {})))
        if parts[0] < 0 and not exponent.contains_integer():
            raise Undefined
        found = parts[0] ** exponent
    else:
        found = EXACT[name](*parts) if name in EXACT else getattr(arb, name)(*parts)
    if not found.is_finite():
        raise Unknown
    return found


def assert_enclosed(found, truth_at, lower, upper):
    for cell, (low, high) in enumerate(zip(lower, upper, strict=True)):
        for shares in ((0, 0), (1, 1), (0, 1), (1, 0), (0.5, 0.5), (0.3, 0.9), (0.999, 0.01)):
            point = np.clip(low + np.array(shares[: len(low)]) * (high - low), low, high)
            try:
                truth = truth_at(point)
            except Undefined:
                assert found.holes[cell] != NOWHERE, point
                continue
            except Unknown:
                continue
            assert found.holes[cell] != EVERYWHERE, point
            assert not (truth < found.low[cell] or truth > found.high[cell]), (point, truth)
            assert found.low[cell] <= found.high[cell]
            plane = arb(found.centre[cell])
            for x, a, b, slope in zip(point, low, high, found.slopes[:, cell], strict=True):
                plane += slope * (2 * arb(x) - a - b) / (arb(b) - a) if b > a else 0
            assert not abs(truth - plane) > found.radius[cell], (point, truth)


def check_formula(text, cells):
    lower, upper = np.array(cells)[..., 0], np.array(cells)[..., 1]
    tree, xs = parse(text), Planes.of_boxes(lower, upper)
    found = enclose(tree, dict(zip("xy", xs, strict=True))).on_each_cell(xs)
    assert_enclosed(found, lambda point: exact(tree, dict(zip("xy", point, strict=True))), lower, upper)


FORMULAS = [f"{name}(x)" for name in UNARY] + [f"{name}(x, y)" for name in BINARY]
FORMULAS += [f"x {symbol} y" for symbol in ("+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==")]
FORMULAS += [
    f"x^({exponent})" for exponent in ("0", "2", "3", "4", "-1", "-2", "-3", "0.5", "1/3", "-1.5", "4/2")
]
FORMULAS += ["0 < x <= 1 or not y > 0", "sqrt(x) >= 0", "2^x", "1/(1 + exp(x))", "x*y - x^2", "abs(x - y)"]
FORMULAS += ["x^-12 - 2*x^-6", "3/x^2 + -1/x", "(2/x)^4 - (2/x)^3"]
FORMULAS += ["log(exp(x) + exp(y))", "log(cosh(x)^2/(1 + y^2))", "log(x*exp(y))", "log(x^2*sqrt(y^2 + 1))"]


@pytest.mark.parametrize("text", FORMULAS)
@settings(max_examples=12, deadline=None, derandomize=True)
@given(cells=boxes)
def test_every_operation_is_enclosed(text, cells):
    check_formula(text, cells)


leaves = st.sampled_from(["x", "y", "x", "y", "2", "0.3", "(x - 1)", "(x + y)"])
formulas = st.recursive(
    leaves,
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(sorted(set(UNARY) - {"log"})), inner)
        | st.builds("{}({}, {})".format, st.sampled_from(sorted(BINARY)), inner, inner)
        | st.builds("({} {} {})".format, inner, st.sampled_from("+-*/<"), inner)
        | st.builds("({})^({})".format, inner, st.sampled_from(["2", "3", "-1", "0.5", "1.7"]))
    ),
    max_leaves=6,
)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(formulas, boxes)
def test_compositions_are_enclosed(text, cells):
    check_formula(text, cells)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(places, min_size=1, max_size=30))
def test_sums_are_enclosed(terms):
    found, truth = Interval(terms).sum(), sum(map(arb, terms))
    assert not (truth < float(found.low) or truth > float(found.high))


@pytest.mark.parametrize(
    "text", ["exp(x*y)", "log(exp(-x^2) + exp(y))", "sin(x)/(2 + y)", "erf(x)*atan2(y, x)"]
)
def test_the_planes_close_as_the_square_of_the_cell(text):
    lower, sizes = np.full((2, 2), 0.7), np.array([[1e-2], [1e-3]])
    wide, narrow = enclose(
        parse(text), dict(zip("xy", Planes.of_boxes(lower, lower + sizes), strict=True))
    ).radius
    assert wide / narrow == pytest.approx(100, rel=0.1)


def test_a_logarithm_holds_where_the_density_underflows_or_is_switched_off():
    (x,) = Planes.of_boxes(np.array([[-3.0], [1e3]]), np.array([[-2.0], [1e3 + 1e-3]]))
    found = enclose_log(parse("(x > 0)*sqrt(x)*exp(-x^2) + 2*exp(-2*x^2)"), {"x": x})
    assert not np.any(found.holes)
    assert found.low == pytest.approx([math.log(2) - 18, -1e6 - 2 + math.log(1e3) / 2], rel=1e-6)


@pytest.mark.parametrize(
    ("text", "truth"),
    [
        ("log1p(exp(x))", 2000),
        ("log2(1 + 2^x)", 2000),
        ("log10(10^-x)", -2000),
        ("exp(x)/(1 + exp(x))", 1),
        ("exp(-x)/(exp(-x) + 3*exp(-x))", 0.25),
        ("sinh(-x)/cosh(x)", -1),
        ("sqrt(exp(x))*exp(-x/2)", 1),
        ("(x < 0)*exp(x)", 0),
        ("1/(x - 2000)", np.inf),
        ("0*sqrt(-x)", np.nan),
        ("(x - 2000)/(x - 2000)", np.nan),
    ],
)
def test_a_value_outlives_the_overflow_of_its_parts(text, truth):
    assert value(parse(text), {"x": np.array([2000.0])}) == pytest.approx([truth], nan_ok=True)


@pytest.mark.parametrize(("text", "truth"), [("min(V, 0.5)", 0.5), ("V > 1", 1), ("exp(-V)", 0)])
def test_a_formula_may_cap_the_forbidden_part_of_a_table(text, truth):
    def with_table(node):
        if node.operation == "axis":
            return Node("table", (parse("x"),), table)
        return node._replace(parts=tuple(map(with_table, node.parts)))

    table = Interpolant([np.arange(5.0)], np.array([0, 0, np.inf, 0, 0]), [None])
    node, (x,) = (
        with_table(parse(text.replace("V", "y"))),
        Planes.of_boxes(np.array([[1.9]]), np.array([[2.1]])),
    )
    found = enclose(node, {"x": x})
    assert not np.any(found.holes) and found.low <= truth == value(node, {"x": np.array([2.0])}) <= found.high


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("ring", [None, (-0.1, 4.0)])
@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**30), has_holes=st.booleans())
def test_tables_are_enclosed(dim, ring, seed, has_holes):
    """The truth is the Hermite cubic on the table's own jets, worked out in Arb."""
    random = np.random.default_rng(seed)
    nodes = [np.linspace(0, 3.8, 12) + random.uniform(-0.05, 0.05, 12) for _ in range(dim)]
    values = random.normal(size=(12,) * dim) * 10.0 ** random.choice([0, 0, 0, 8], (12,) * dim)
    values[random.random(values.shape) < 0.2 * has_holes] = np.inf
    table = Interpolant(nodes, values, [ring] * dim)
    lower = random.uniform(-5, 9, (30, dim))
    upper = lower + 10 ** random.uniform(-6, 1, (30, dim))

    def truth_at(point):
        terms = {(0, 0): arb(1)}
        for axis, (line, x) in enumerate(zip(table.nodes, map(arb, point), strict=True)):
            if ring:
                x -= ((x - table.starts[axis]) / table.periods[axis]).floor() * table.periods[axis]
            x = x.max(line[0]).min(line[-1])
            k = min(np.searchsorted(line, float(x), "right") - 1, len(line) - 2)
            h = arb(line[k + 1]) - line[k]
            t = (x - line[k]) / h
            rise = t * t * (3 - 2 * t)
            bases = {
                (0, 0): 1 - rise,
                (0, 1): rise,
                (1, 0): h * t * (1 - t) ** 2,
                (1, 1): h * t * t * (t - 1),
            }
            terms = {
                (jet + order * 2**axis, node * len(line) + k + side): weight * basis
                for (jet, node), weight in terms.items()
                for (order, side), basis in bases.items()
            }
        if np.isinf(table(point[None])[0]):
            raise Undefined
        return sum(weight * table.jets[entry] for entry, weight in terms.items()).max(table.least)

    xs = Planes.of_boxes(lower, upper)
    assert_enclosed(table.enclose(xs).on_each_cell(xs), truth_at, lower, upper)
