"""Adaptive integration of exp(-energy) * features over boxes, in any dimension, led by enclosures.

`locate` works with enclosures alone, and cuts the boxes until none can hide mass. `integrate` then puts two
rules in each cell, and cuts the cells in which they disagree, or in which an enclosure shows what they miss.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kantoropt.numerics.arrays import Array, PointFunction, by_turns, log_sum_exp
from kantoropt.numerics.boxes import Boxes, Enclose, Knots, amplitude_of, bends_of, refined, sampled, stencil
from kantoropt.numerics.cubature_rules import (
    CellIntegrals,
    Integrand,
    measure,
    points_in_a_cell,
    tensor_rules,
)
from kantoropt.numerics.estimate import Estimate

NEGLIGIBLE = 34.0  # minus the logarithm of a share of the mass that rounding loses
_MOST_ROUNDS = 250  # enough to halve a box from 1e30 to 1e-30
_GROUPS = 32
_FEW = 40
_JITTER = 0.2  # cuts off the middle keep the errors along a straight edge from lining up
# An enclosure gets looser with distance. Beyond this many times the mass's own, only samples lead.
HORIZON = 1e6


def deviations(cells: Array, differences: Array) -> Array:
    """Twice the differences between two rules, summed over groups of cells chosen by a hash.

    Errors of one sign add up in full. Random ones give about nine standard deviations.
    """
    mixed = cells.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return 2 * np.bincount((mixed >> np.uint64(40)).astype(np.intp) % _GROUPS, differences, _GROUPS)


@dataclass(frozen=True, eq=False)
class Located:
    """Boxes that fill the region, with logarithms of the integral of exp(-energy) over each."""

    boxes: Boxes
    log_most: Array  # an upper bound, unless the search gave up on the box
    log_guess: Array
    is_complete: bool  # no box was given up in which samples show mass

    @cached_property
    def log_total(self) -> float:
        return float(log_sum_exp(self.log_guess))


def locate(
    energy: PointFunction,
    enclose: Enclose,
    boxes: Boxes,
    share: float,
    most_cuts: int,
    beside: float = -np.inf,
    knots: Knots = (),
) -> Located:
    """Branch and bound, until the integral over each box is known to a share of the whole.

    In each round at most `most_cuts` boxes are cut, those nearest to the mass first. `beside` is the
    logarithm of a further mass that counts in the whole.
    """
    offsets = stencil(boxes.dim)

    def survey(new: Boxes) -> Array:
        found, heights = enclose(new.inset(2e-9)), sampled(energy, new, offsets)
        rises = np.abs(found.slopes)
        # The mean of exp(slope * offset) is sinh(slope) / slope.
        tilts = np.where(rises > 1e-4, rises + np.log(-np.expm1(-2 * rises) / (2 * rises)), 0).sum(axis=1)
        most = np.fmin(-found.low, np.nan_to_num(tilts - found.centre + found.radius, nan=np.inf))
        least = np.fmax(-found.high, tilts - found.centre - found.radius)
        guess = np.fmin(log_sum_exp(-heights, axis=1) - np.log(len(offsets)), most)
        logs = np.column_stack([most, least, guess, -heights.min(axis=1)]) + new.log_volume[:, None]
        return np.column_stack([logs, amplitude_of(found), bends_of(heights, new.dim)])

    logs, cuts_left = survey(boxes), 12 * most_cuts
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        most, least, guess, seen = logs.T[:4]
        total, centre = float(np.logaddexp(log_sum_exp(guess), beside)), boxes.middle[guess.argmax()]
        distances = np.abs(np.clip(centre, boxes.lower, boxes.upper) - centre).max(axis=1)
        if total > -np.inf:
            most = np.where(distances > HORIZON * max(np.abs(centre).max(), 1), np.minimum(seen, most), most)
        open_share = most - total + np.log(-np.expm1(np.minimum(least - most, 0)))
        hides = (most - seen > 2 + np.maximum(total - most, 0) / 2) & (most > total - NEGLIGIBLE)
        wanted = (hides | (open_share > np.log(share))) & boxes.divisible.any(axis=1)
        chosen = np.flatnonzero(wanted)
        if not (len(chosen) and rounds_left and cuts_left > 0 and total < np.inf):
            break
        # Half of the cuts go where samples show the mass, and half to the nearest boxes.
        chosen = chosen[by_turns(-guess[chosen], distances[chosen])[:most_cuts]]
        cuts_left -= len(chosen) if len(chosen) > most_cuts / 4 else 0  # a narrow descent is cheap
        new = refined(boxes[chosen], logs[chosen, 5:], logs[chosen, 4], enclose, knots)
        kept = np.delete(np.arange(len(boxes)), chosen)
        boxes, logs = Boxes.joined([boxes[kept], new]), np.concatenate([logs[kept], survey(new)])
    given_up = wanted & hides
    is_complete = not (given_up & (seen > total - NEGLIGIBLE / 2)).any()
    return Located(boxes, np.where(given_up, seen, most), guess, is_complete)


@dataclass(frozen=True, eq=False)
class Cubature:
    """The cells of an integration, and what they add up to."""

    cells: CellIntegrals
    order: int

    @cached_property
    def floor(self) -> float:
        return float(np.nan_to_num(self.cells.floors.min(), posinf=0))

    def scaled(self, parts: Array) -> Array:
        """Integrals over the cells, all taken from the one floor."""
        scales = np.exp(self.floor - self.cells.floors).reshape(-1, *[1] * (parts.ndim - 1))
        return np.where(scales > 0, parts * scales, 0.0)

    @cached_property
    def _totals(self) -> Array:
        return self.scaled(self.cells.values).sum(axis=0)

    def relative(self, parts: Array) -> Array:
        """What errors of the cells do to the mass, as a share of it, and to the mean of each feature."""
        shares = self.scaled(parts) / self._totals[0]
        means = np.append(0, np.nan_to_num(self._totals[1:] / self._totals[0], posinf=0, neginf=0))
        shares = shares - means.reshape(-1, *[1] * (parts.ndim - 2)) * shares[:, :1]
        return np.nan_to_num(shares, posinf=0, neginf=0)

    @cached_property
    def hidden(self) -> Array:
        shares = np.nan_to_num(self.scaled(self.cells.unseen) / self._totals[0], posinf=1e100)
        return shares + shares[:, :1] * np.append(
            0, np.nan_to_num(np.abs(self._totals[1:] / self._totals[0]))
        )

    @cached_property
    def roughness(self) -> tuple[Array, Array]:
        """For each cell, integral and axis, the last two Legendre terms, and the errors that they suggest.

        Two rules may agree by chance. Terms that have not died away show that they should not.
        """
        terms = self.relative(self.cells.terms)
        before, last = (np.abs(part).sum(axis=3, keepdims=True) for part in np.split(terms, 2, axis=3))
        return terms[..., 2:], terms[..., 2:] * np.nan_to_num(4 * last / before).clip(max=1) ** 3

    @cached_property
    def sizes(self) -> Array:
        """The mean absolute value of each feature, after a first entry of 1."""
        return np.nan_to_num(self.scaled(self.cells.sizes).sum(axis=0) / self._totals[0], posinf=0)

    @cached_property
    def estimates(self) -> list[Estimate]:
        """1, with the relative error of the mass; and then the mean of each feature."""
        index, slack = np.arange(len(self.cells.floors)), self.hidden.sum(axis=0) + 1e-14 * self.sizes
        # Chance agreement matters only where one cell dominates, so each integral's roughest cell counts.
        suggested = self.roughness[1]
        roughest = np.unique(np.abs(suggested).sum(axis=(2, 3)).argmax(axis=0))
        extras = 3 * suggested[roughest].swapaxes(0, 1).reshape(len(slack), -1)
        differences = self.relative(self.cells.differences).T
        return [
            Estimate(float(mean), float(more), np.append(deviations(index, row), extra))
            if np.isfinite(mean)
            else Estimate(mean)
            for mean, more, row, extra in zip(
                self._totals / self._totals[0], slack, differences, extras, strict=True
            )
        ]

    @property
    def means(self) -> list[Estimate]:
        """Of the features, weighted by exp(-energy). Their errors cancel in sums as they do in truth."""
        return self.estimates[1:]

    @property
    def log_mass(self) -> Estimate:
        """The logarithm of the integral of exp(-energy)."""
        if not 0 < self._totals[0] < np.inf:
            return Estimate(float(np.log(self._totals[0])), np.inf)
        return Estimate(float(np.log(self._totals[0])), self.estimates[0].error) - self.floor

    @property
    def masses(self) -> Array:
        """The share of each cell."""
        return self.scaled(self.cells.values[:, 0]) / self._totals[0]

    def nodes(self) -> tuple[Array, Array]:
        """The points of the smaller rule in all cells, and the logarithm of the volume round each."""
        boxes = self.cells.boxes
        offsets, weights = tensor_rules(self.order, boxes.dim)[1]
        return boxes.at(offsets).reshape(-1, boxes.dim), (boxes.log_volume[:, None] + np.log(weights)).ravel()


def integrate(
    integrand: Integrand,
    boxes: Boxes,
    tolerances: float | Callable[[Cubature], Array],
    order: int,
    most_points: float,
) -> Cubature:
    """Cut the boxes until each of `Cubature.estimates` is within its tolerance, or the points are spent.

    A number is a tolerance relative to `Cubature.sizes`. `order`, at least 5, counts the nodes on an axis.

    >>> gaussian = Integrand(lambda z: ((z**2).sum(axis=1) / 2, z.T**2))
    >>> found = integrate(gaussian, Boxes.between([np.array([-9.0, 9.0])] * 2), 1e-9, 9, 1e5)
    >>> [round(x, 8) for x in (float(np.exp(found.log_mass.value) / np.pi), found.means[0].value)]
    [2.0, 1.0]
    """
    with np.errstate(all="ignore"):
        cells, work = measure(integrand, boxes, order)
        left, each = (
            max(most_points - work, most_points / 4),
            points_in_a_cell(order, boxes.dim) * 2**boxes.dim,
        )
        for _ in range(_MOST_ROUNDS):
            found = Cubature(cells, order)
            allowed = (tolerances(found) if callable(tolerances) else tolerances * found.sizes) + 1e-300
            worst, along = _worst(found, allowed, int(max(left / 3, most_points / 16) / each) + 1)
            if left <= 0 or not len(worst):
                break
            parts, parents = cells[worst].boxes.split(along, _JITTER, integrand.knots)
            if len(parts) <= _FEW:  # a round costs as much as some dozens of cells
                parts, _ = parts.split(along[parents] & parts.divisible, _JITTER, integrand.knots)
            new, work = measure(integrand, parts, order)
            cells, left = (
                CellIntegrals.joined([cells[np.delete(np.arange(len(cells.floors)), worst)], new]),
                left - work,
            )
        return found


def _worst(found: Cubature, allowed: Array, most: int) -> tuple[Array, Array]:
    """The cells to cut, and along which axes."""
    cells = found.cells
    last, undecayed = np.abs(found.roughness[0]).sum(axis=3), np.abs(found.roughness[1]).sum(axis=(2, 3))
    by_axis = (last / allowed[:, None]).max(axis=1)
    hidden = (found.hidden / allowed).max(axis=1)
    shares = (np.maximum(2 * np.abs(found.relative(cells.differences)), undecayed) / allowed).max(axis=1)
    shares = np.where(cells.boxes.divisible.any(axis=1), shares + hidden, 0)
    excess = max(estimate.error / each for estimate, each in zip(found.estimates, allowed, strict=True))
    if not (excess > 1 or shares.max() > 0.5) or shares.sum() < 0.1:
        return np.zeros(0, int), np.zeros(0)
    ranked = np.argsort(shares)
    # Those that are left would be well within the tolerance, if errors add up as they have so far.
    worst = ranked[(np.cumsum(shares[ranked]) > 0.4 * shares.sum() / max(excess, 1)) | (shares[ranked] > 0.5)]
    worst = worst[shares[worst] > 0.01 * shares.max()][-most:]
    along = by_axis[worst] >= 0.3 * by_axis[worst].max(axis=1, keepdims=True)
    along |= (hidden[worst] > shares[worst] / 2)[:, None]
    return worst, along & cells.boxes.divisible[worst]
