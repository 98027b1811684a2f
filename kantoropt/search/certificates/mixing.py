"""A mixture that meets the task exactly, from plans that were solved with the bounds shifted a little."""

import copy
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from kantoropt.formula.interval import Interval
from kantoropt.numerics.arrays import Array
from kantoropt.proof.statement import SIGNS, Statement
from kantoropt.proof.upper import Ledger
from kantoropt.search.certificates.answer import Document


def weights_for(ledger: Ledger) -> tuple[Array, Array] | None:
    """The cheapest weights, and the steering that can take up whatever the equalities' enclosures hide."""
    from scipy.optimize import linprog

    count = len(ledger.cost.low)
    is_plan = np.arange(count) < count - 1
    equal = Interval.stack(ledger.equalities) if ledger.equalities else Interval(np.zeros((0, count)))
    reach = (equal.high - equal.low).max(axis=1, initial=0.0) * 1.1 + 1e-6 * np.abs(equal.middle[:, :-1]).max(
        axis=1
    )
    entries = [entry for matrix in ledger.inequalities for entry in itertools.chain(*matrix)]
    if not all(
        np.isfinite(part).all() for part in (reach, ledger.cost.high, *(entry.low for entry in entries))
    ):
        return None
    rows = equal.middle / np.maximum(reach, 1e-300)[:, None]
    steering = np.linalg.pinv(rows)
    cuts = [(matrix, direction) for matrix in ledger.inequalities for direction in np.eye(len(matrix))]
    cost = ledger.cost.high - is_plan * ledger.cost.high[:-1].min()
    # A unit of clumping is far more than a plan's residuals, so it is counted in smaller ones.
    sizes = [
        np.abs(entry.low[:-1]).max() / abs(entry.low[-1]) for entry in (*entries, *equal) if entry.low[-1]
    ]
    units = np.where(is_plan, 1.0, max(sizes, default=1.0))
    for _ in range(12):
        limits = np.array([_along(matrix, direction) for matrix, direction in cuts]).reshape(-1, count)
        limits /= np.abs(limits[:, :-1]).max(axis=1, keepdims=True) + 1e-300
        found = linprog(
            cost * units / (np.abs(cost * units).max() + 1e-300),
            *(-limits * units, -1.1 * np.abs(limits @ steering).sum(axis=1) - 1e-6),
            *(np.vstack([rows * units, is_plan]), np.append(np.zeros(len(rows)), 1.0)),
            bounds=[(1.01 * least, None) for least in np.abs(steering).sum(axis=1) / units],
        )
        if not found.success:
            return None
        weights = np.maximum(found.x * units, 1.001 * np.abs(steering).sum(axis=1))
        weakest = [(m, _weakest_direction(m, weights)) for m in ledger.inequalities if len(m) > 1]
        if all(_along(m, v) @ weights > 1.05 * np.abs(_along(m, v) @ steering).sum() for m, v in weakest):
            break
        cuts += weakest
    return weights, steering


def _along(matrix: list[list[Interval]], direction: Array) -> Array:
    """For each plan, a little less than the least of v.M.v. M is given by its lower triangle."""
    terms = [
        entry * (direction[i] * direction[j] * (1 + (i != j)))
        for i, line in enumerate(matrix)
        for j, entry in enumerate(line)
    ]
    found = sum(terms[1:], terms[0])
    return found.low - (len(matrix) > 1) * 0.2 * (found.high - found.low)


def _weakest_direction(matrix: list[list[Interval]], weights: Array) -> Array:
    mixed = np.zeros((len(matrix),) * 2)
    mixed[np.tril_indices(len(matrix))] = [entry.middle @ weights for entry in itertools.chain(*matrix)]
    return np.linalg.eigh(mixed)[1][:, 0]


def shifted_tasks(
    statement: Statement, document: Document, ledger: Ledger, boldness: float
) -> Iterator[Document]:
    """Tasks whose residuals surround zero in each equality, and have slack in each inequality.

    The shifts are well beyond what the first plan of the ledger missed, or may have.
    """
    equalities, inequalities = iter(ledger.equalities), iter(ledger.inequalities)
    tighter, around = [], []  # each is a constraint's number, a place in its bound, and a shift
    limits: list[tuple[int, int, list[Any], float]] = [
        (r.constraint, r.sign, [(r.mean_axis,)], r.kappa) for r in statement.rows
    ]
    limits += [
        (s.constraint, s.sign, list(zip(*np.tril_indices(len(s.axes)), strict=True)), 0)
        for s in statement.spreads
    ]
    for number, sign, places, kappa in limits:
        if sign:
            matrix = next(inequalities)
            direction = _weakest_direction(matrix, np.eye(len(matrix[0][0].low))[0])
            width = max(float((entry.high - entry.low)[0]) for entry in itertools.chain(*matrix))
            shift = boldness * (4 * width + 1e-9 * abs(_bound(document, number)).max()) - (
                1 + boldness
            ) * min(_along(matrix, direction)[0], 0)
            if sign * kappa >= 0:  # or else clumping meets it
                tighter += [(number, place, -sign * shift) for place in places if len(set(place)) == 1]
            continue
        for place in places:
            residual = next(equalities)[0]
            shift = boldness * (5 * (residual.high - residual.low) + abs(residual.middle))
            if kappa:  # clumping serves the other side
                tighter.append((number, place, -np.sign(kappa) * 2 * shift))
            else:
                tighter.append((number, place, -residual.middle - shift))
                around.append((number, place, shift))
    for vertex in range(-1, len(around) if tighter else -1):
        shifted = copy.deepcopy(document)
        for number, place, shift in tighter + [
            (n, p, s * (1 + len(around))) for n, p, s in around[vertex : vertex + 1]
        ]:
            stored, bound = shifted["constraint"][number], _bound(shifted, number)
            for entry in {place, place[::-1]} if bound.size > 1 else [...]:
                bound[entry] += shift
            stored[next(sense for sense in SIGNS if sense in stored)] = bound.tolist()
        yield shifted


def _bound(document: Document, number: int) -> Array:
    stored = document["constraint"][number]
    return np.array(next(stored[sense] for sense in SIGNS if sense in stored), float)
