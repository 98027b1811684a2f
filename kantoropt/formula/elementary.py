"""The functions of the grammar, applied to enclosures. Each is Taylor's theorem with its remainder."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from kantoropt.formula.interval import PI, TINY, Array, Interval
from kantoropt.formula.planes import EVERYWHERE, NOWHERE, PERHAPS, Planes, where
from kantoropt.formula.syntax import UNARY

Range = Callable[[Interval], Interval]


def _smooth(x: Planes, value: Range, slope: Range, bend: Range | None = None) -> Planes:
    """From the ranges of f, f' and f''. Without f'', the mean value theorem gives 4 times the width."""
    middle = x.range.middle
    point = Interval(middle)
    if bend is None:
        return Planes.expansion([(slope(x.range), x, middle)], value(point), value(x.range))
    remainder = bend(x.range) * Interval(0.0, (Interval(x.range.reach(middle)).square() * 0.5).high)
    return Planes.expansion([(slope(point), x, middle)], value(point) + remainder, value(x.range))


def _defined_on(x: Planes, least: float, most: float = np.inf) -> Planes:
    holes = np.where((x.high < least) | (x.low > most), EVERYWHERE, (x.low < least) | (x.high > most))
    return x.known(Interval(least, most)).undefined(np.maximum(x.holes, holes)) if holes.any() else x


def perhaps_undefined(x: Planes, cells: Any) -> Planes:
    return x.undefined(np.maximum(x.holes, PERHAPS * cells))


def may_be_zero(x: Planes) -> Any:
    return (x.low <= 0) & (x.high >= 0)


def may_be_infinite(x: Planes) -> Any:
    return x.range.magnitude == np.inf


def exp(x: Planes) -> Planes:
    return _smooth(x, Interval.exp, Interval.exp, Interval.exp)


def log(x: Planes) -> Planes:
    return _smooth(_defined_on(x, 0.0), Interval.log, Interval.reciprocal, lambda t: -t.reciprocal().square())


def logaddexp(a: Planes, b: Planes) -> Planes:
    """ln(exp a + exp b), as the larger plus ln(1 + exp(t)) of their difference t."""

    def value(t: Interval) -> Interval:
        return t.rising(functools.partial(np.logaddexp, 0.0)) + Interval(0.0, TINY)

    def slope(t: Interval) -> Interval:
        return ((-t).exp() + 1).reciprocal()

    def bend(t: Interval) -> Interval:
        return (abs(t).rising(np.cosh) + 1).reciprocal() * 0.5

    larger, smaller = where(a.low >= b.low, a, b), where(a.low >= b.low, b, a)
    range = Interval(larger.low, (Interval(np.maximum(a.high, b.high)) + 1).high)
    return (larger + _smooth(smaller - larger, value, slope, bend)).known(range)


def _powers(t: Interval, exponent: float) -> Interval:
    """Of a base that is never negative, unless the exponent is whole."""
    if exponent < 0:
        return _powers(t, -exponent).reciprocal()
    t = t if exponent % 2 == 1 else abs(t)
    underflow = Interval(-TINY * (t.low < 0), TINY * (t.high > 0))
    return t.rising(lambda base: np.power(base, exponent)) + underflow


def power(x: Planes, exponent: float) -> Planes:
    if exponent in (0, 1, 2):
        return x.square() if exponent == 2 else x if exponent else Planes.of(1.0)
    if not (2 * exponent).is_integer() or abs(exponent) > 2**50:  # exponent - 1 would be rounded
        x = _defined_on(x, 0.0) if not exponent.is_integer() else absolute(x) if exponent % 2 == 0 else x
        return general_power(x, Planes.of(exponent))
    return _smooth(
        x if exponent.is_integer() else _defined_on(x, 0.0),
        lambda t: _powers(t, exponent),
        lambda t: _powers(t, exponent - 1) * exponent,
        lambda t: _powers(t, exponent - 2) * exponent * (exponent - 1) + _at_pole(t, exponent < 0),
    )


def _at_pole(t: Interval, has_pole: bool) -> Interval:
    """Taylor's theorem does not reach across a pole."""
    size = np.where(has_pole & (t.low <= 0) & (t.high >= 0), np.inf, 0.0)
    return Interval(-size, size)


def general_power(base: Planes, exponent: Planes) -> Planes:
    """A negative base has values at whole exponents. And x^0 and 1^x are 1, even if x is undefined."""
    logarithm = log(base)
    found = exp(logarithm * exponent)
    may_be_one = (may_be_zero(exponent) | may_be_zero(logarithm)) & (found.holes != NOWHERE)
    return where((base.low < 0) | may_be_one, Planes.of(Interval(-np.inf, np.inf), PERHAPS), found)


def reciprocal(x: Planes) -> Planes:
    return power(x, -1.0)


def absolute(x: Planes) -> Planes:
    """|t| - at is convex and, for any |a| <= 1, never negative: so it is largest at an end."""
    a = np.clip(np.nan_to_num((x.high + x.low) / (x.high - x.low)), -1, 1)
    excess = (1 - Interval(a)) * np.maximum(x.high, 0), (Interval(a) + 1) * np.maximum(-x.low, 0)
    offset = Interval(0.0, np.maximum(excess[0].high, excess[1].high))
    return Planes.expansion([(Interval(a), x, np.zeros(1))], offset, abs(x.range))


def maximum(a: Planes, b: Planes) -> Planes:
    range = Interval(np.maximum(a.low, b.low), np.maximum(a.high, b.high))
    found = where(a.low >= b.high, a, b)
    is_mixed = (a.low < b.high) & (b.low < a.high)
    if is_mixed.any():
        found = where(is_mixed, ((a + b + absolute(a - b)) * 0.5).known(range), found)
    return found.undefined(np.maximum(a.holes, b.holes))


def minimum(a: Planes, b: Planes) -> Planes:
    return -maximum(-a, -b)


def clip(x: Planes, least: float, most: float) -> Planes:
    return minimum(maximum(x, Planes.of(least)), Planes.of(most))


def _wave(t: Interval, function: Callable[[Array], Array], crest: float) -> Interval:
    """The range of a sine that has a crest at `crest` turns."""
    first, last = Interval(function(t.low)), Interval(function(t.high))
    ends, turns = first.hull(last).widened().within(-1.0, 1.0), t / (PI * 2)
    has_crest, has_trough = (np.ceil(s.low) <= s.high for s in (turns - crest, turns - (crest + 0.5)))
    return Interval(np.where(has_trough, -1.0, ends.low), np.where(has_crest, 1.0, ends.high))


_sine = functools.partial(_wave, function=np.sin, crest=0.25)
_cosine = functools.partial(_wave, function=np.cos, crest=0.0)


def sin(x: Planes) -> Planes:
    return perhaps_undefined(_smooth(x, _sine, _cosine, lambda t: -_sine(t)), may_be_infinite(x))


def cos(x: Planes) -> Planes:
    found = _smooth(x, _cosine, lambda t: -_sine(t), lambda t: -_cosine(t))
    return perhaps_undefined(found, may_be_infinite(x))


def atan2(y: Planes, x: Planes) -> Planes:
    turned = Planes.of(PI * 0.5 * np.sign(y.range.middle)) - FUNCTIONS["atan"](x * reciprocal(y))
    found = where(may_be_zero(y), Planes.of(Interval(-PI.high, PI.high)), turned)
    found = where(x.low > 0, FUNCTIONS["atan"](y * reciprocal(x)), found)
    return found.undefined(np.maximum(x.holes, y.holes))


def _rising(name: str, slope: Range, least: float = -np.inf, most: float = np.inf) -> Callable[..., Planes]:
    def value(t: Interval) -> Interval:
        return t.rising(UNARY[name])

    return lambda x: _smooth(_defined_on(x, least, most), value, slope)


def _falling(name: str, slope: Range, least: float = -np.inf, most: float = np.inf) -> Callable[..., Planes]:
    def value(t: Interval) -> Interval:
        return -t.rising(lambda end: -UNARY[name](end)) + Interval(0.0, TINY)

    return lambda x: _smooth(_defined_on(x, least, most), value, slope)


def _steps(name: str) -> Callable[..., Planes]:
    return lambda x: Planes.of(Interval(UNARY[name](x.low), UNARY[name](x.high)), x.holes)


def _over_root(t: Interval) -> Interval:
    return _powers(t.within(0.0, np.inf), -0.5)


def _bell(t: Interval) -> Interval:
    return (-t.square()).exp() * _over_root(PI) * 2


def _cosh(t: Interval) -> Interval:
    return abs(t).rising(np.cosh)


FUNCTIONS: dict[str, Callable[..., Planes]] = {
    **{"exp": exp, "log": log, "abs": absolute, "sin": sin, "cos": cos},
    **{"min": minimum, "max": maximum, "atan2": atan2, "arctan2": atan2},
    **{name: _steps(name) for name in ("sign", "floor", "ceil")},
    "sqrt": lambda x: power(x, 0.5),
    "hypot": lambda a, b: power(a.square() + b.square(), 0.5),
    "log2": lambda x: log(x) * Interval(2.0).log().reciprocal(),
    "log10": lambda x: log(x) * Interval(10.0).log().reciprocal(),
    "log1p": _rising("log1p", lambda t: (t + 1).reciprocal(), -1.0),
    "expm1": _rising("expm1", Interval.exp),
    "tan": lambda x: sin(x) * reciprocal(cos(x)),
    "sinh": _rising("sinh", _cosh),
    "cosh": lambda x: _smooth(x, _cosh, lambda t: t.rising(np.sinh), _cosh),
    "tanh": _rising("tanh", lambda t: _cosh(t).reciprocal().square()),
    "asin": _rising("asin", lambda t: _over_root(1 - t.square()), -1.0, 1.0),
    "acos": _falling("acos", lambda t: -_over_root(1 - t.square()), -1.0, 1.0),
    "atan": _rising("atan", lambda t: (t.square() + 1).reciprocal()),
    "asinh": _rising("asinh", lambda t: _over_root(t.square() + 1)),
    "acosh": _rising("acosh", lambda t: _over_root(t.square() - 1), 1.0),
    "atanh": _rising("atanh", lambda t: (1 - t.square()).reciprocal(), -1.0, 1.0),
    "erf": _rising("erf", _bell),
    "erfc": _falling("erfc", lambda t: -_bell(t)),
}
FUNCTIONS |= {name: FUNCTIONS["a" + name[3:]] for name in UNARY if name.startswith("arc")}
