"""From a result on states to a certificate for `proof.states`. Nothing here needs to be right."""

import itertools
from collections.abc import Iterator

import numpy as np

from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.proof.certificate import Declined
from kantoropt.proof.states import Price, StatesChecker
from kantoropt.proof.states_statement import Row
from kantoropt.states.bracket import Evidence
from kantoropt.states.conditions import Condition, Linear
from kantoropt.states.entropies import Divergence, Independence, Information
from kantoropt.states.moments import Spread
from kantoropt.states.plan import transport
from kantoropt.states.program import Entropic, Part
from kantoropt.states.repair import balanced, centred, misses_of, repaired
from kantoropt.states.task import Task

_MARGINS = (1e-14, 1e-12, 1e-11, 1e-10, 1e-9, 1e-8, 1e-6)  # of each quantity's spread over the states
_NO_PRICE = Price(np.zeros(()), np.zeros(()))


def lower_bound(checker: StatesChecker, task: Task, evidence: Evidence) -> float:
    graph, tangent, prices = task.graph, np.zeros(task.graph.count), [_NO_PRICE] * len(checker.limits)
    slope = max(task.budget.slope(min(evidence.plan.distance, task.budget.reach * (1 - 1e-15))), 1e-100)
    if task.target is not None:
        ends = transport(graph, task.initial, task.target)[1]
    else:
        if len(evidence.tree.duals):
            slope, tangent, prices = _prices(checker, task, evidence.tree.duals[0], slope)
        elif task.equilibrium is not None:
            tangent = np.maximum(task.equilibrium, -1e300)
        ends = checker.prices(tangent, prices).ravel() / (slope * task.unit)
    potential = np.nan_to_num(graph.cheapest_ends(ends)[0], posinf=0.0)
    steepest = slope * (1 + 1e-12 + 64 * EPSILON * np.abs(potential).max())
    return checker.lower(task.budget.force_at_slope(steepest), slope * task.unit * potential, tangent, prices)


def _prices(
    checker: StatesChecker, task: Task, dual: Array, slope: float
) -> tuple[float, Array, list[Price]]:
    """The slope of the cost, the tangent of the work, and the prices in the problem's units."""
    parts = task.relaxed(task.whole_box(task.graph.diameter))
    program = task.program(parts)
    shares, tangent, factor = program.split(dual), np.zeros(0), slope / dual[0]
    if program.free_energy:
        slope, factor, tangent = (
            max(dual[0], 1e-100),
            task.unit,
            program.free_energy.tangents(shares.pop(0))[0],
        )
    found = {}
    for owner, condition, own in zip(task.owners, task.conditions, parts, strict=True):
        if condition.forms is None:
            found[owner] = _price(condition, own[0], shares[0], factor)
        shares = shares[len(own) :]
    prices = [found.get(number, _NO_PRICE) for number, _, _ in checker.limits]
    return (
        slope,
        tangent,
        [
            price._replace(weight=price.weight[limit.entry])
            if isinstance(limit, Row) and price.weight.ndim
            else price
            for price, (_, _, limit) in zip(prices, checker.limits, strict=True)
        ],
    )


def _price(condition: Condition, part: Part, dual: Array, factor: float) -> Price:
    if isinstance(condition, Linear):
        return Price(factor * np.where(dual * condition.sign < 0, 0.0, dual), np.zeros(()))
    if isinstance(condition, Spread):
        return _spread_price(condition, factor * dual)
    if isinstance(condition, Independence):
        weight, logs = 1.0, dual
    else:
        assert isinstance(part, Entropic)
        weight, logs = max(dual[0], 0.0), part.tangents(dual)[0]
    if isinstance(condition, Divergence):
        return Price(np.array(factor * weight / condition.unit), logs)
    assert isinstance(condition, Information)
    firsts = np.unique(condition.joint.cells, return_index=True)[1]  # in the order of the states
    return Price(np.array(factor * weight), logs[np.argsort(firsts)])


def _spread_price(condition: Spread, dual: Array) -> Price:
    count, centre = len(condition.values), condition.values.mean(axis=1)
    if not condition.sign:
        weights = np.zeros((count, count))
        weights[condition.pairs] = dual
        return Price(weights, centre)
    matrix = dual.reshape(count + (condition.sign < 0), -1)
    values, vectors = np.linalg.eigh(matrix[:count, :count])
    if condition.sign < 0:
        centre = centre - np.linalg.lstsq(matrix[:count, :count], matrix[:count, count])[0]
    return Price((vectors * np.sqrt(np.maximum(values, 0))).T, centre)


def upper_bound(checker: StatesChecker, task: Task, evidence: Evidence) -> float:
    plan, refusal = evidence.plan, None
    for finals in _candidates(task, plan.final):
        try:
            return checker.upper(finals, plan.sources, plan.targets, plan.amounts)
        except Declined as error:
            refusal = refusal or error
    raise refusal or Declined("there is no plan")


def _candidates(task: Task, final: Array) -> Iterator[list[Array]]:
    """Plans a little inside each inequality, and to either side of each equality."""
    yield [final]
    if task.target is not None:
        return
    counts = [len(condition.residuals(final).values) for condition in task.conditions]
    owners, signs = np.repeat(task.owners, counts), np.repeat([each.sign for each in task.conditions], counts)
    is_exact = np.repeat([isinstance(each, Independence) for each in task.conditions], counts).astype(bool)
    twins = [(owners == owner) * signs for owner in set(task.owners) if task.owners.count(owner) == 2]
    # A tilt cannot fill an empty state, and the way inside may lead through one.
    for filling, size in itertools.product((0, 1), _MARGINS):
        start = balanced(task, final + filling * size / len(final))
        misses = misses_of(task, start)
        spreads = np.sqrt(centred(task, misses) ** 2 @ start)
        margins = (size * spreads + 4 * misses.roundings * (spreads > 0)) * ~is_exact
        ways = [*np.eye(len(margins))[misses.are_equalities & (margins > 0)], *twins]
        inside = margins * ~np.any([misses.are_equalities, *twins], axis=0) * (100 if ways else 1)
        shifts = [side * way * margins for way in ways for side in (1, -1)] or [0.0]
        yield [repaired(task, start, inside + shift) for shift in shifts]
