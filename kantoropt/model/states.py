"""Discrete states, and the jumps between them."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from kantoropt.errors import InputError, suggestion
from kantoropt.model import checks
from kantoropt.model import quantities as q
from kantoropt.model.costs import EntropyProduction
from kantoropt.model.distributions import Boltzmann, Density, as_law
from kantoropt.model.domain import Domain, Space
from kantoropt.model.kinds import Given, Kind
from kantoropt.model.listed import Listed
from kantoropt.model.problem import Problem, axis_names, check_axes, check_constraint
from kantoropt.model.table import Table
from kantoropt.model.units import Dimension
from kantoropt.numerics.arrays import Array

Jumps = str | Array  # one of PATTERNS, or pairs of values with the shape (pairs, 2)

PATTERNS = ("line", "ring", "all")
MOST_STATES, _MOST_EDGES, _MOST_AXES = 1_000_000, 5_000_000, 19
_FREQUENCY = Dimension("a number per time", {"time": -1}, "5 kHz")
_WIDEST_BUDGET = 1e30


class States(Kind):
    """The states of a Markov jump process, whose rates are under control.

    Each axis takes the values 0, 1, ..., count - 1, and a state has one value on each. A jump changes one
    axis. With W the transport distance from p0 to p, counted in jumps, the least entropy production in a
    time tau is 2 W artanh(W / (a tau)) at an `activity` a, and W^2 / (m tau) at a `mobility` m. Pass one of
    these two to `Problem`, in place of `diffusion`.

    A distribution is then an array of probabilities, a `Boltzmann` or a `Density`. A function is a formula,
    in which ``==`` is allowed, or an array. The first axis of an array is the first one named here.

    Parameters
    ----------
    **axes : int or mapping
        For each axis its count, or ``{"count": 8, "jumps": "ring"}``. `jumps` is ``"line"`` (the default),
        ``"ring"``, ``"all"``, or pairs of values such as ``[[0, 1], [1, 3]]``. Each jump goes both ways.

    Examples
    --------
    Erasing a bit to an error of 1% moves W = 0.49. With two jumps on average, that costs 0.98 artanh(0.245).

    >>> erased = ko.Probability("x == 1") <= 0.01
    >>> bit = ko.Problem([0.5, 0.5], [erased], states=ko.States(x=2), activity=2, duration=1)
    >>> s = ko.solve(bit)
    >>> round(s.value, 6), s.final.probabilities.round(6)
    (0.245085, array([0.99, 0.01]))
    """

    _name, _rtol = "states", 1e-6

    def __init__(self, /, **axes: int | Mapping[str, object]) -> None:
        if not 1 <= len(axes) <= _MOST_AXES:
            raise InputError(
                f"states must name between 1 and {_MOST_AXES} axes, as in x = 2, not {len(axes)}."
            )
        self._axes = tuple(axes)
        self._shape, self._jumps = zip(
            *(_axis(given, f"states.{name}") for name, given in axes.items()), strict=True
        )
        count = math.prod(self._shape)
        if count > MOST_STATES:
            raise InputError(f"states: {count:,} states are more than the limit of {MOST_STATES:,}.")
        edges = sum(
            count // size * (size if isinstance(kind, str) else len(kind))
            for size, kind in zip(self._shape, self._jumps, strict=True)
        )
        if edges > _MOST_EDGES:
            raise InputError(f"states: {edges:,} possible jumps are more than the limit of {_MOST_EDGES:,}.")

    def __repr__(self) -> str:
        return f"<States: {'; '.join(self._words())}>"

    def _words(self) -> list[str]:
        joined = {"line": "in a line", "ring": "in a ring", "all": "joined all to all"}
        return [
            f"{name} has {size} values, "
            + (joined[kind] if isinstance(kind, str) else f"with {len(kind)} listed jumps")
            for name, size, kind in zip(self._axes, self._shape, self._jumps, strict=True)
        ]

    def _set_up(self, problem: Problem, given: Given) -> None:
        given.refuse("is for a continuum. With states, give activity or mobility in its place.", "diffusion")
        given.refuse("is for a continuum. With states, leave it out.", "domain", "axes", "final_family")
        budgets = [name for name in ("activity", "mobility") if getattr(given, name) is not None]
        if len(budgets) != 1:
            raise InputError(
                f"With states, give one of activity and mobility, not {'both' if budgets else 'neither'}. "
                "activity is the mean number of jumps in a unit of time, as in activity = 2."
            )
        name = budgets[0]
        rate = float(checks.positive(given.units.number(getattr(given, name), _FREQUENCY, name), name))
        if not 1 / _WIDEST_BUDGET <= rate * problem._duration <= _WIDEST_BUDGET:
            raise InputError(
                f"{name} * duration is {rate * problem._duration:.2g}, which is beyond the limit of "
                f"{1 / _WIDEST_BUDGET:g} to {_WIDEST_BUDGET:g}. Check that they are in the same units."
            )
        if given.initial is None:
            raise InputError("The problem needs its initial distribution, as in probabilities = [0.5, 0.5].")
        top = np.array(self._shape) - 1.0
        problem._initial, problem._budget = as_law(given.initial, "initial"), (name, rate)
        axes = axis_names(self._axes, problem._initial, Domain())
        problem._space = Space(axes, 0 * top, top, np.zeros(len(top), bool))
        problem._cost = given.cost or EntropyProduction()
        problem._check_cost()
        if isinstance(problem._cost, EntropyProduction) and problem._cost._weights is not None:
            raise InputError(
                "cost.weights is for a continuum. With states, an axis may be frozen, but not weighted."
            )
        for constraint in problem._constraints:
            if isinstance(constraint, q.Convex):
                raise InputError(
                    "Convex is for a continuum. With states, use Expectation or another quantity."
                )
            check_constraint(constraint, problem._space, False)
        self._check_parts(problem._laws(), problem._functions())

    def _check_parts(self, laws: list[Any], functions: list[Any]) -> None:
        for law in laws:
            if not isinstance(law, Density | Boltzmann):
                raise InputError(
                    f"A {type(law).__name__} distribution is for a continuum. With states, give "
                    "probabilities, a potential or a density."
                )
        for function in functions:
            check_axes(sorted(function._names), f"the formula {str(function)!r:.80}", self._axes)
            if isinstance(function, Listed) and function.values.shape != self._shape:
                raise InputError(
                    f"{function.key} has the shape {function.values.shape}, but the states have the shape "
                    f"{self._shape}: one level of lists for each of {', '.join(self._axes)}, in that order."
                )
            if function._dim not in (None, len(self._axes)):
                raise InputError(
                    f"The table {function} has {function._dim} axes, and the states {len(self._axes)}."
                )
            if isinstance(function, Table):
                self._check_table(function)

    def _check_table(self, table: Table) -> None:
        labels = table._provenance.columns[:-1] if table._provenance else ()
        for name, label in zip(self._axes, labels, strict=False):
            if any(repr(other) in label for other in self._axes if other != name):
                raise InputError(
                    f"The table {table} has column {label} in the place of the axis {name}. Choose with "
                    f"columns = [...], in the order {', '.join(self._axes)}, and then the value."
                )
        for name, count, line in zip(self._axes, self._shape, table._grid.nodes, strict=True):
            if not np.array_equal(line, np.arange(count)):
                raise InputError(
                    f"The table {table} must have a row for each state. {name} takes the values 0 to "
                    f"{count - 1}, but the table has {len(line)} values, from {line[0]:g} to {line[-1]:g}."
                )


def _is_whole(number: Any) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool)


def _axis(given: Any, key: str) -> tuple[int, Jumps]:
    entry = dict(given) if isinstance(given, Mapping) else {"count": given}
    for name in entry.keys() - {"count", "jumps"}:
        raise InputError(f"{key} has the unknown key {name!r:.60}. {suggestion(name, ['count', 'jumps'])}")
    count, jumps = entry.get("count"), entry.get("jumps", "line")
    count = int(count) if isinstance(count, float) and count.is_integer() else count
    if count is None or not _is_whole(count) or count < 2:
        raise InputError(f"{key} needs a count of states, a whole number of at least 2, not {count!r:.60}.")
    if isinstance(jumps, str):
        if jumps not in PATTERNS:
            raise InputError(
                f"{key}.jumps cannot be {jumps!r:.60}. {suggestion(jumps, PATTERNS)} Or list pairs."
            )
        return int(count), jumps
    pairs = jumps.tolist() if isinstance(jumps, np.ndarray) else jumps
    for pair in pairs if isinstance(pairs, list | tuple) else [pairs]:
        if not isinstance(pair, list | tuple) or len(pair) != 2 or not all(map(_is_whole, pair)):
            raise InputError(
                f"{key}.jumps must be pairs of states, as in [[0, 1], [1, 2]], not {pair!r:.60}."
            )
        for end in pair:
            if not 0 <= end < min(count, MOST_STATES):
                raise InputError(
                    f"{key}.jumps: {list(pair)} names the state {end}, which does not exist. "
                    f"They are 0 to {count - 1}."
                )
        if pair[0] == pair[1]:
            raise InputError(f"{key}.jumps: {list(pair)} leads from a state to itself.")
    return int(count), np.unique(np.sort(np.array(pairs, int).reshape(-1, 2)), axis=0)


def pairs_of(count: int, jumps: Jumps) -> Array:
    """Each jump along one axis, once."""
    if not isinstance(jumps, str):
        return jumps
    if jumps == "all":
        return np.column_stack(np.triu_indices(count, 1))
    first = np.arange(count if jumps == "ring" and count > 2 else count - 1)
    return np.column_stack([first, (first + 1) % count])
