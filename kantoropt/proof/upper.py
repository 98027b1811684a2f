"""The upper bound: some mixture of the plans meets every constraint exactly, and costs no more than this."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kantoropt.formula.interval import Array, Interval
from kantoropt.proof.certificate import Declined, Mixture, numbers
from kantoropt.proof.laws import is_positive_definite
from kantoropt.proof.statement import Row, Statement


class Ledger(NamedTuple):
    """Each interval has an entry for each plan, and a last one for a unit of clumping.

    A mixture's figure lies in the weighted sum of those entries, and varies continuously with the weights.
    """

    cost: Interval
    equalities: list[Interval]  # each must be zero
    inequalities: list[list[list[Interval]]]  # each matrix must be positive definite


def ledger(statement: Statement, outcomes: Sequence[Interval], centre: Array) -> Ledger:
    """H is convex, so a mixture's is at most the plans' mean. Clumping raises it to any higher value."""
    transport, entropy, *means = Interval.stack(list(outcomes)).transposed()
    may_clump = statement.target is None
    entropy = Interval(entropy.high) if may_clump else entropy

    def entries(plans: Interval, clumping: float = 0.0) -> Interval:
        return Interval(
            np.append(plans.low, clumping * may_clump), np.append(plans.high, clumping * may_clump)
        )

    def residual(row: Row, mean: Interval) -> Interval:
        return entries(mean - row.bound + entropy * row.kappa if row.kappa else mean - row.bound, row.kappa)

    found = Ledger(residual(statement.objective, means[0] + transport), [], [])
    limits = [
        (row.sign, [[residual(row, mean)]]) for row, mean in zip(statement.rows, means[1:], strict=False)
    ]
    moments = means[1 + len(statement.rows) :]
    offsets = [Interval(offset.low.min(), offset.high.max()) for offset in moments[: statement.dim]]
    for row in statement.rows:  # where the equalities hold, so does a mean that one of them fixes
        if offsets and row.mean_axis is not None and not row.sign:
            offsets[row.mean_axis] = Interval(row.bound) - centre[row.mean_axis]
    pairs = itertools.combinations_with_replacement(range(statement.dim), 2)
    covariances = {
        (j, i): product - (offsets[i].square() if i == j else offsets[i] * offsets[j])
        for (i, j), product in zip(pairs, moments[statement.dim :], strict=False)
    }
    for spread in statement.spreads:
        axes, bound = spread.axes, spread.bound
        triangle = [
            [entries(covariances[a, axes[j]] - bound[i, j]) for j in range(i + 1)] for i, a in enumerate(axes)
        ]
        limits.append((spread.sign, triangle))
    for sign, triangle in limits:
        if sign:
            found.inequalities.append([[entry * -sign for entry in line] for line in triangle])
        else:
            found.equalities.extend(itertools.chain(*triangle))
    return found


def upper_bound(statement: Statement, outcomes: Sequence[Interval], mixture: Mixture) -> float:
    cost, equalities, inequalities = ledger(statement, outcomes, numbers(mixture.centre, statement.dim))
    weights = numbers(mixture.weights, len(outcomes) + 1)
    steering = numbers(mixture.steering, len(weights), len(equalities))
    whole = Interval(-1.0, 1.0)

    def mixed(entries: Interval, t: Interval = whole) -> Interval:
        return (entries * weights).sum() + ((entries * steering.T).sum() * t).sum()

    total = mixed(Interval(np.append(np.ones(len(outcomes)), 0.0)))
    if (((Interval(steering) * whole).sum() + weights).low < 0).any() or not total.low > 0:
        raise Declined("a mixture has a negative weight")
    # By the Poincare-Miranda theorem, all residuals vanish together if each changes sign along its own t.
    for own, residual in zip(np.eye(len(equalities)), equalities, strict=True):
        below, above = (
            mixed(residual, Interval(np.where(own, end, -1), np.where(own, end, 1))) for end in (-1, 1)
        )
        if not below.high < 0 < above.low:
            raise Declined("no mixture of the plans surely meets an equality")
    for matrix in inequalities:
        if not is_positive_definite([[mixed(entry) for entry in line] for line in matrix]):
            raise Declined("no mixture of the plans surely meets an inequality")
    typical = Interval(np.append(np.full(len(outcomes), cost.high[:-1].min()), 0.0))
    return float((mixed(Interval(cost.high) - typical) / total + typical[0] + statement.offset).high)
