"""From a `Problem` on states to its `Task`."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from kantoropt.errors import IllPosed, InputError
from kantoropt.model import quantities as q
from kantoropt.model.costs import Work
from kantoropt.model.distributions import Boltzmann
from kantoropt.model.functions import Function
from kantoropt.model.listed import Listed
from kantoropt.model.problem import Problem
from kantoropt.model.states import States
from kantoropt.model.table import Table
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.states.budget import Activity, Mobility
from kantoropt.states.conditions import ROUNDING, SIGNS, Condition, Linear, Target
from kantoropt.states.entropies import Divergence, Independence, Information, Marginal, divergence
from kantoropt.states.graph import Graph
from kantoropt.states.moments import Correlated, Spread
from kantoropt.states.posterior import BitInformation
from kantoropt.states.task import Task

_SAME_MASS = 1e-12  # of a piece, before and after


def states_of(problem: Problem) -> States:
    assert isinstance(problem._kind, States)
    return problem._kind


def graph_of(problem: Problem) -> Graph:
    states, frozen = states_of(problem), getattr(problem._cost, "_frozen", ())
    named = zip(states._axes, states._jumps, strict=True)
    return Graph(states._shape, [np.zeros((0, 2), int) if name in frozen else kind for name, kind in named])


def translate(problem: Problem, graph: Graph | None = None) -> Task:
    with np.errstate(all="ignore"):
        return Translator(problem, graph or graph_of(problem)).task()


class Translator:
    def __init__(self, problem: Problem, graph: Graph) -> None:
        self.problem, self.graph, self.kT = problem, graph, problem._kT
        self.initial = self.probabilities(problem._initial, "initial")
        self.allowed = graph.piece_sums(self.initial) > 0
        self.is_hopeless = False

    def task(self) -> Task:
        problem = self.problem
        work = self._work(problem._cost) if isinstance(problem._cost, Work) else ()
        constraints = [each for each in problem._constraints if isinstance(each, q.Constraint)]
        found = [self._conditions(each) for each in constraints]
        owned = self._without_walls([(k, each) for k, (_, listed) in enumerate(found) for each in listed])
        conditions, owners = tuple(each for _, each in owned), tuple(k for k, _ in owned)
        name, rate = problem._budget
        budget = (Activity if name == "activity" else Mobility)(rate * problem._duration)
        is_stranded = ((self.initial > 0) & (self.graph.piece_sums(self.allowed) == 0)).any()
        hopeless, gauges = bool(self.is_hopeless or is_stranded), tuple(gauge for gauge, _ in found)
        priced = {k for k, each in owned if not isinstance(each, Target | Independence)}
        rigid = frozenset(k for k, (_, listed) in enumerate(found) if listed and k not in priced)
        return Task(
            self.graph, self.initial, budget, self.allowed, conditions, owners, gauges, hopeless, rigid, *work
        )

    def _refuse(self, wrong: Array, key: str, fault: str) -> None:
        if wrong.any():
            place = zip(self.problem._space.axes, self.graph.values[wrong.argmax()], strict=True)
            raise InputError(
                f"{key} is {fault} at {', '.join(f'{name} = {value:.0f}' for name, value in place)}."
            )

    def values(self, function: Function, key: str) -> Array:
        values = _plain(function)._values(self.graph.values, self.problem._space.axes)
        self._refuse(np.isnan(values), key, "undefined")
        return values

    def equilibrium(self, function: Function, key: str) -> tuple[Array, float, float]:
        """ln p in a potential, and its free energy in two parts, so that a large constant costs no digits."""
        values = self.values(function, key)
        self._refuse(values == -np.inf, key, "minus infinity")
        if not np.isfinite(values).any():
            raise InputError(f"{key} is infinite in every state.")
        logs, log_norm = _normalised((values.min() - values) / self.kT)
        return logs, float(values.min()), -self.kT * log_norm

    def logs(self, law: Any, key: str) -> Array:
        if isinstance(law, Boltzmann):
            return self.equilibrium(law._function, f"{key}.potential")[0]
        logs = _plain(law._function)._log_values(self.graph.values, self.problem._space.axes)
        self._refuse(~(logs < np.inf), f"{key}: the probability", "negative, infinite or undefined")
        if not np.isfinite(logs).any():
            raise InputError(f"{key}: the probability is zero in every state.")
        return _normalised(logs)[0]

    def probabilities(self, law: Any, key: str) -> Array:
        weights = np.exp(self.logs(law, key))
        if not isinstance(law, Boltzmann) and isinstance(listed := _plain(law._function), Listed):
            weights = listed.values.ravel()  # with all their digits
        return weights / weights.sum()

    def _work(self, cost: Work) -> tuple[Array, float, float, float, Array]:
        equilibrium, floor, rest = self.equilibrium(cost._final, "cost.final_potential")
        self.allowed &= equilibrium > -np.inf
        law, key = self.problem._initial, "cost.initial_potential"
        held_by = cost._initial or (law._function if isinstance(law, Boltzmann) else None)
        logs, first_floor, first_rest = (
            self.equilibrium(held_by, key) if held_by else (np.log(self.initial), 0.0, 0.0)
        )
        self._refuse((self.initial > 0) & (logs == -np.inf), key, "infinite where there is mass,")
        lag, _, rounding = divergence(self.initial, logs)
        terms = np.array([floor - first_floor, rest, -first_rest, -self.kT * lag])
        rounding = self.kT * rounding + ROUNDING / 4 * float(np.abs(terms).sum())
        return equilibrium, self.kT, float(terms.sum()), rounding, -logs - lag

    def _conditions(self, given: q.Constraint) -> tuple[Condition, list[Condition]]:
        """What measures the quantity, and what must hold."""
        quantity, bound, sign, graph = given.quantity, given.bound, SIGNS[given.sense], self.graph
        index = self.problem._space.axes.index
        axes = tuple(map(index, quantity._axes)) or tuple(range(len(graph.shape)))
        sides = [sign] if sign else [1, -1]
        found: list[Condition]
        match quantity:
            case q.Mean():
                found = [Linear(sign, graph.values[:, list(axes)].T, bound)]
            case q.Expectation() | q.Probability():
                found = [Linear(sign, self._finite(quantity._function, sign, given)[None], bound)]
            case q.Variance() | q.Covariance():
                found = [Spread(sign, bound, graph, axes, self._known_means())]
            case q.Correlation():
                found = [Correlated(side, bound, graph, axes, self._known_means()) for side in sides]
            case q.MutualInformation():
                groups = [tuple(map(index, side)) for side in quantity._sides]
                groups.sort(
                    key=lambda side: (any(map(graph.moves, side)), graph.cells(side).max())
                )  # frozen first
                found = [self._information(side, float(bound), groups) for side in sides]
                if bound <= 0:
                    self.is_hopeless |= bool(sign >= 0 and bound < 0)
                    return found[0], [Independence(graph, self.initial, groups)] if sign >= 0 else []
            case q.Distribution():
                found = [self._target(self.probabilities(bound, "distribution.equals"))]
            case _:
                return self._divergence(given, sides)
        return found[0], found

    def _information(self, sign: int, limit: float, sides: list[tuple[int, ...]]) -> Information:
        bits = [side for side in sides if self.graph.cells(side).max() == 1]
        if sign < 0 and bits:
            return BitInformation(
                limit, self.graph, self.initial, sorted(sides, key=lambda side: side != bits[0])
            )
        return Information(sign, limit, self.graph, self.initial, sides)

    def _finite(self, function: Function, sign: int, given: q.Constraint) -> Array:
        values = self.values(function, str(given.quantity))
        self._bar(np.isinf(values), bool((values * sign == -np.inf).any()), given)
        return np.where(np.isinf(values), 0.0, values)

    def _bar(self, infinite: Array, helps: bool, given: q.Constraint) -> None:
        if helps:
            raise IllPosed(
                f"{given}: the quantity is infinite in some state, so the least trace of probability there "
                "meets the limit, and no plan is the cheapest."
            )
        self.allowed &= ~infinite

    def _divergence(self, given: q.Constraint, sides: list[int]) -> tuple[Condition, list[Condition]]:
        quantity, count = given.quantity, self.graph.count
        if isinstance(quantity, q.KL):
            logs, floor, rest, unit = self.logs(quantity._reference, "kl.reference"), 0.0, 0.0, 1.0
        elif isinstance(quantity, q.FreeEnergy):
            (logs, floor, rest), unit = self.equilibrium(quantity._function, "free_energy.potential"), self.kT
        else:
            logs, floor, rest, unit = np.full(count, -np.log(count)), 0.0, np.log(count), -1.0
            sides = [-side for side in sides]
        offset, limit = floor + rest, float(given.bound - floor - rest) / unit
        rounding = 4 * EPSILON * abs(rest / unit)
        joint = Marginal(self.graph, self.initial, tuple(range(len(self.graph.shape))))
        found: list[Condition] = [Divergence(side, logs, limit, offset, unit, joint) for side in sides]
        if limit <= rounding and 1 not in sides:
            return found[0], []
        self._bar(logs == -np.inf, 1 not in sides and bool((logs == -np.inf).any()), given)
        self.is_hopeless |= limit < -rounding - 2 * EPSILON * abs(floor / unit)  # the bound is rounded too
        return found[0], found if limit > rounding else [self._target(np.exp(logs))]

    def _target(self, final: Array) -> Target:
        before, after = self.graph.piece_sums(self.initial), self.graph.piece_sums(final)
        self.is_hopeless |= not np.allclose(after, before, rtol=_SAME_MASS, atol=0)
        return Target(final * np.where(after > 0, before / after, 0.0))

    def _known_means(self) -> Array:
        axes, graph = self.problem._space.axes, self.graph
        known = np.where([graph.moves(k) for k in range(len(axes))], np.nan, self.initial @ graph.values)
        for given in self.problem._constraints:
            if (
                isinstance(given, q.Constraint)
                and isinstance(given.quantity, q.Mean)
                and given.sense == "equals"
            ):
                known[[axes.index(name) for name in given.quantity._axes or axes]] = given.bound
        return known

    def _without_walls(self, owned: list[tuple[int, Condition]]) -> list[tuple[int, Condition]]:
        """A linear bound that only the extreme states can meet, such as a probability of zero, bars the rest.

        Left as a row, it would have an infinite multiplier.
        """
        while True:
            before = self.allowed.sum()
            owned = [(k, self._settled(each) if isinstance(each, Linear) else each) for k, each in owned]
            if self.allowed.sum() == before:
                return [(k, each) for k, each in owned if not np.all(getattr(each, "is_settled", False))]

    def _settled(self, condition: Linear) -> Linear:
        walls, has_mass = np.zeros(len(condition.excess), bool) | condition.is_settled, self.initial > 0
        for row, side in itertools.product(
            np.flatnonzero(~walls), [condition.sign] if condition.sign else [1, -1]
        ):
            excess = side * condition.excess[row]
            least = self.graph.least_in_piece(np.where(self.allowed, excess, np.inf))
            terms, bound = self.initial[has_mass] * least[has_mass], condition.bound.flat[row]
            rounding = ROUNDING / 8 * np.abs(terms).sum() + 2 * EPSILON * abs(bound) * least[has_mass].any()
            if abs(terms.sum()) <= rounding < np.inf:
                self.allowed &= excess == least
                walls[row] = True
        return replace(condition, is_settled=walls)


def _plain(function: Function) -> Function:
    """A table has a value for each state, so nothing is interpolated."""
    return Listed(function._grid.values, str(function)) if isinstance(function, Table) else function


def _normalised(logs: Array) -> tuple[Array, float]:
    peak = logs.max()
    rest = float(special.logsumexp(logs - peak))
    return logs - peak - rest, float(peak + rest)
