"""A plan that reaches a fixed target exactly, made from a map that nearly does.

Pulled back through the map, the target is a density close to the source's. The mass they share follows the
map. The surplus is coupled to the deficit within each cell, then within blocks of twice the side, and so on.
What is left at the end, with all that the map does not serve or reach, is coupled independently.
"""

import numpy as np

from kantoropt.bounds.entropic.cell_cloud import PointCloud
from kantoropt.bounds.evidence import UNKNOWN, PlanIntegrals
from kantoropt.canonical.measure import Measure
from kantoropt.numerics.arrays import Array, shortest
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.even_grid import EvenGrid

_MOST_MISPLACED = 1e-2


def onto_target(
    target: Measure, source: PointCloud, cells: EvenGrid, served: Array, ends: Array, log_stretch: Array
) -> PlanIntegrals | None:
    """`served` lists the points of the source on which the map is one to one. No means are read."""
    starts, ratios = cells.near(source.points), np.zeros(len(source.points))
    ratios[served] = np.exp(np.minimum(target.log_pdf(ends) + log_stretch - source.log_pdf[served], 100))
    misplaced = source.mean(np.abs(ratios - 1))
    if not misplaced.high < _MOST_MISPLACED:
        return None
    images = starts.copy()
    images[served] += shortest(ends - starts[served], cells.period)
    places = np.clip((starts - cells.lower) // cells.step + 1, 0, np.array(cells.shape) + 1).astype(np.intp)
    # The small corrections keep their digits about the target's mean.
    xs, ys = (starts - target.mean).T, (images - target.mean).T
    fine, check = (
        _cost(target, xs[:, rule], ys[:, rule], places[rule].T, source.weights[rule], ratios[rule])
        for rule in (~source.checks, source.checks)
    )
    # A unit of mass that the quadrature gets wrong could cost this much.
    across = np.trace(target.cov) + (target.box.period**2).sum() / 4
    prices = 2 * ((xs**2).sum(axis=0) + (ys**2).sum(axis=0) + across)
    unserved = np.ones(len(starts))
    unserved[served] = 0  # a fold finer than the nodes may hide an overlap of about its own mass
    slack = (
        source.mean(ratios * prices).error + source.mean(prices).error + source.mean(unserved * prices).high
    )
    slack += target.log_norm.error * source.mean(prices).value + 2 * target.dim * target.moment_error
    moves = (ys - xs) * np.where(source.checks, 0.0, source.weights) @ (ys - xs).T
    return PlanIntegrals(Estimate(fine, slack + 2 * abs(fine - check)), moves, UNKNOWN, [], on_target=True)


def _cost(target: Measure, xs: Array, ys: Array, places: Array, weights: Array, ratios: Array) -> float:
    """By one rule. Masses travel with their first and second moments along each axis."""
    shared = weights * np.minimum(ratios, 1)
    cost = float(((ys - xs) ** 2).sum(axis=0) @ shared)
    surplus, deficit = _moments(xs) * (weights - shared), _moments(ys) * (weights * ratios - shared)
    while True:
        shape = places.max(axis=1) + 1
        blocks = np.ravel_multi_index(tuple(places), shape)
        surplus, deficit = (
            np.array([np.bincount(blocks, row) for row in side]) for side in (surplus, deficit)
        )
        matched = np.minimum(surplus[0], deficit[0])
        leaving, landing = (side / np.maximum(side[0], 1e-300) for side in (surplus, deficit))
        cost += float(_squares(leaving, landing).sum(axis=0) @ matched)
        surplus, deficit = leaving * (surplus[0] - matched), landing * (deficit[0] - matched)
        if len(matched) == 1:
            break
        places = np.array(np.unravel_index(np.arange(len(matched)), shape)) // 2

    mass, period = float(surplus[0, 0]), target.box.period
    whole = np.concatenate([[1.0], np.zeros(target.dim), np.diag(target.cov)])
    room = whole - _moments(ys) @ (weights * ratios) + deficit[:, 0]
    # Where the rule finds more than the whole target, the room is negative, and earns no credit.
    rest = np.abs(_squares(surplus[:, 0] / max(mass, 1e-300), room))
    return cost + float(np.where(period > 0, max(mass, abs(room[0])) * period**2 / 4, rest).sum())


def _moments(points: Array) -> Array:
    return np.vstack([np.ones(points.shape[1]), points, points**2])


def _squares(one: Array, other: Array) -> Array:
    """The squared move along each axis, when two masses are coupled independently."""
    (first, second), (other_first, other_second) = np.split(one[1:], 2), np.split(other[1:], 2)
    return second * other[0] + other_second * one[0] - 2 * first * other_first
