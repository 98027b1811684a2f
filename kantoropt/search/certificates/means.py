"""Duals that cover every final mean, for a limit on a covariance whose mean is free."""

import dataclasses
import functools
import operator
from collections.abc import Callable

import numpy as np

from kantoropt.formula.interval import Interval
from kantoropt.numerics.arrays import Array
from kantoropt.proof.certificate import Branch, Dual
from kantoropt.proof.checker import Checker, halves
from kantoropt.search.certificates.answer import Answer, Document, Solver
from kantoropt.search.certificates.duals import prices_of, with_potential
from kantoropt.search.certificates.grids import Bulk
from kantoropt.search.certificates.rays import Rays

_MOST_SOLVES = 120


def with_mean(task: Document, centre: Array, pinned: Array) -> Document:
    means = [
        {"quantity": "mean", "axis": task["axes"][k], "equals": centre[k]} for k in np.flatnonzero(pinned)
    ]
    return {**task, "constraint": [*task["constraint"], *means]}


def covering(
    checker: Checker, bulk: Bulk, answer: Answer, document: Document, solve: Solver, step: Callable[[], None]
) -> Dual | Branch:
    """Boxes grow with their distance from the best mean, since the cost there leaves more room."""
    statement, root = checker.statement, checker.means()
    best = with_potential(statement, bulk, answer, prices_of(statement, answer, statement.effort.loss))
    bends = np.zeros(statement.dim)  # a box of half-width r loses bend * r^2
    for spread, matrix in zip(statement.spreads, best.matrices, strict=True):
        bends[list(spread.axes)] += max(np.linalg.eigvalsh(matrix)[-1], 0.0)
    is_free = bends * (root.high - root.low) ** 2 > 4 * best.loss
    if statement.target or not is_free.any():
        return best
    finest, solves = np.sqrt(best.loss / np.where(is_free, bends, 1.0)), iter(range(_MOST_SOLVES))
    best = dataclasses.replace(best, centre=best.centre.clip(root.low, root.high))
    goal = checker.lower(
        best, Interval(np.where(is_free, best.centre, root.low), np.where(is_free, best.centre, root.high))
    )
    goal -= 2 * is_free.sum() * best.loss
    rays = functools.cache(lambda: Rays(statement, best))  # most tasks can be met at every mean

    def dual_at(box: Interval, centre: Array, pinned: Array, keeps_spreads: bool) -> Dual | None:
        if next(solves, None) is None:
            return None
        step()
        dropped = [] if keeps_spreads else [spread.constraint for spread in statement.spreads]
        kept = [stored for k, stored in enumerate(document["constraint"]) if k not in dropped]
        found = solve(with_mean({**document, "constraint": kept}, centre, pinned))
        if found is None:
            return rays().dual(box, abs(goal) + answer.unit)
        if found.value < goal:
            return None
        prices, slope = list(found.prices), np.zeros(statement.dim)
        for k in dropped:
            prices.insert(k, None)
        slope[pinned] = [0.0 if price is None else price for price in prices[len(document["constraint"]) :]]
        loss = max(best.loss, min((found.value - goal) / 20, answer.scale / 10))
        dual = prices_of(statement, dataclasses.replace(found, prices=prices), loss)
        return with_potential(statement, bulk, found, dataclasses.replace(dual, slope=slope))

    def cover(box: Interval, dual: Dual) -> Dual | Branch:
        nearest = best.centre.clip(box.low, box.high)
        distance, sizes = (
            np.abs((nearest - best.centre) / finest)[is_free].max(),
            is_free * (box.high - box.low) / finest,
        )
        is_small = sizes.max() <= max(2.001, 1.001 * distance)
        if distance == 0 and is_small:
            return best
        if is_small or (distance * finest / bulk.widths)[is_free].max() > 0.1:
            # Far boxes are too wide for the covariance to help, and must be ruled out without it.
            centre = np.where(is_free, box.middle, best.centre) if is_small else nearest
            found = dual_at(box, centre, is_free & (is_small | (nearest != best.centre)), is_small)
            if found and checker.lower(found, box) >= goal:
                return found
            dual = found or dual
        if sizes.max() <= 1 or not operator.length_hint(solves):
            return dual
        axis = int(np.argmax(sizes))
        reach = max(distance, 1.0) * finest[axis]
        places = [
            p
            for p in (nearest[axis] - reach, nearest[axis] + reach)
            if box.low[axis] + reach / 9 < p < box.high[axis] - reach / 9
        ]
        place = places[0] if places and not is_small else box.middle[axis]
        return Branch(axis, place, *(cover(half, dual) for half in halves(box, axis, place)))

    return cover(root, best)
