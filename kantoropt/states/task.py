"""A problem on states as arrays: the graph, the initial distribution, the cost and the conditions."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from kantoropt.errors import IllPosed, InputError
from kantoropt.model import quantities as q
from kantoropt.model.costs import Work
from kantoropt.model.distributions import Boltzmann
from kantoropt.model.formula import Formula
from kantoropt.model.functions import Function
from kantoropt.model.listed import Listed
from kantoropt.model.problem import Problem
from kantoropt.model.states import States
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.states.budget import Activity, Budget, Mobility
from kantoropt.states.conditions import ROUNDING, SIGNS, Condition, Linear, Target
from kantoropt.states.entropies import Divergence, Independence, Information, Marginal, divergence
from kantoropt.states.graph import Graph
from kantoropt.states.moments import Correlated, Spread
from kantoropt.states.posterior import BitInformation
from kantoropt.states.program import Entropic, Negentropy, Part, Program
from kantoropt.states.symmetry import ordering

_SAME_MASS = 1e-12  # of a piece, before and after


@dataclass(frozen=True, eq=False)
class Task:
    """The cost is offset + unit (entropy production + KL(p | exp(equilibrium))). Only work has the last."""

    graph: Graph
    initial: Array
    budget: Budget
    allowed: Array  # the states that may hold mass at the end
    conditions: tuple[Condition, ...]
    owners: tuple[int, ...]  # the constraint that each condition comes from
    gauges: tuple[Condition, ...]  # for each constraint, what measures its quantity
    is_hopeless: bool  # it is plain, without a solver, that nothing meets the task
    rigid: frozenset[int]  # the constraints at whose bound the cost has no finite slope
    equilibrium: Array | None = None
    unit: float = 1.0
    offset: float = 0.0
    offset_rounding: float = 0.0
    initial_energies: Array | None = None  # in kT, less the initial free energy

    @property
    def target(self) -> Array | None:
        return next((each.final for each in self.conditions if isinstance(each, Target)), None)

    @property
    def is_convex(self) -> bool:
        return self.target is not None or all(condition.forms is None for condition in self.conditions)

    @property
    def searched(self) -> tuple[Condition, ...]:
        """The conditions that a search must heed. A fixed target leaves no choice about the rest."""
        return tuple(each for each in self.conditions if isinstance(each, Target))[:1] or self.conditions

    def is_met(self, final: Array) -> bool:
        return not (self.is_hopeless or final[~self.allowed].any()) and all(
            each.residuals(final).are_met for each in self.conditions
        )

    def lag(self, final: Array) -> tuple[float, float]:
        """The divergence from the final equilibrium, if the cost is work, and its rounding."""
        return (0.0, 0.0) if self.equilibrium is None else divergence(final, self.equilibrium)[::2]

    def program(self, parts: Sequence[list[Part]]) -> Program:
        count, free_energy = self.graph.count, None
        if self.equilibrium is not None:
            joint = Negentropy(np.arange(count), np.zeros(count, int))
            free_energy = Entropic(np.where(self.allowed, -self.equilibrium, 0.0), (joint,))
        flat = tuple(part for each in parts for part in each)
        return Program(self.graph, self.initial, self.allowed, self.budget, free_energy, flat)

    def whole_box(self, distance: float) -> Array:
        return np.hstack(
            [np.zeros((2, 0)), *(each.whole_box(self.initial, distance) for each in self.searched)]
        )

    def boxes(self, box: Array) -> list[Array]:
        """The share of each searched condition."""
        ends = np.cumsum([0, *(0 if each.forms is None else each.forms.shape[0] for each in self.searched)])
        return [box[:, first:last] for first, last in zip(ends, ends[1:], strict=False)]

    def halves(self, box: Array, form: int, cut: float, distance: float) -> Iterator[Array]:
        """Two boxes that hold all of one that lies within a transport distance."""
        for side in (1, 0):
            half = box.copy()
            half[side, form] = cut
            shares = zip(self.searched, self.boxes(half), strict=True)
            yield np.hstack([each.tightened(share, distance) for each, share in shares])

    def relaxed(self, box: Array) -> list[list[Part]]:
        parts = [
            each.relaxed(share) + ([] if each.forms is None else [each.confined(share)])
            for each, share in zip(self.searched, self.boxes(box), strict=True)
        ]
        return [*parts[:-1], parts[-1] + self._ordering] if self._ordering else parts

    @cached_property
    def _ordering(self) -> list[Part]:
        is_nameless = self.equilibrium is None and self.allowed.all() and not self.is_convex
        is_nameless = is_nameless and all(isinstance(each, Information) for each in self.conditions)
        return ordering(self.graph, self.initial) if is_nameless else []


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

    def _local(self, function: Function) -> Function:
        space = self.problem._space
        is_plain = isinstance(function, Formula | Listed)
        return function if is_plain else function._on_domain(space.lower, space.upper, space.periodic)

    def _refuse(self, wrong: Array, key: str, fault: str) -> None:
        if wrong.any():
            place = zip(self.problem._space.axes, self.graph.values[wrong.argmax()], strict=True)
            raise InputError(
                f"{key} is {fault} at {', '.join(f'{name} = {value:.0f}' for name, value in place)}."
            )

    def values(self, function: Function, key: str) -> Array:
        values = self._local(function)._values(self.graph.values, self.problem._space.axes)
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
        logs = self._local(law._function)._log_values(self.graph.values, self.problem._space.axes)
        self._refuse(~(logs < np.inf), f"{key}: the probability", "negative, infinite or undefined")
        if not np.isfinite(logs).any():
            raise InputError(f"{key}: the probability is zero in every state.")
        return _normalised(logs)[0]

    def probabilities(self, law: Any, key: str) -> Array:
        weights = np.exp(self.logs(law, key))
        if not isinstance(law, Boltzmann) and isinstance(law._function, Listed):
            weights = law._function.values.ravel()  # with all their digits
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
            logs, offset, unit = self.logs(quantity._reference, "kl.reference"), 0.0, 1.0
        elif isinstance(quantity, q.FreeEnergy):
            logs, floor, rest = self.equilibrium(quantity._function, "free_energy.potential")
            offset, unit = floor + rest, self.kT
        else:
            logs, offset, unit = np.full(count, -np.log(count)), np.log(count), -1.0
            sides = [-side for side in sides]
        limit, rounding = float(given.bound - offset) / unit, ROUNDING * abs(offset / unit) / 8
        joint = Marginal(self.graph, self.initial, tuple(range(len(self.graph.shape))))
        found: list[Condition] = [Divergence(side, logs, limit, offset, unit, joint) for side in sides]
        if limit <= rounding and 1 not in sides:
            return found[0], []
        self._bar(logs == -np.inf, 1 not in sides and bool((logs == -np.inf).any()), given)
        self.is_hopeless |= limit < -rounding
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


def _normalised(logs: Array) -> tuple[Array, float]:
    peak = logs.max()
    rest = float(special.logsumexp(logs - peak))
    return logs - peak - rest, float(peak + rest)
