"""Adaptive quadrature on a line, for many panels and integrands at once."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.numerics.estimate import Estimate

# The Lobatto-Kronrod pair of Gander and Gautschi (2000). It samples the ends of a panel, so no jump
# hides there. The ends are drawn in a little, so that a jump on an edge is seen from its own side.
_INSET = 1 - 2e-10
NODES = (1 + np.array([-_INSET, -np.sqrt(2 / 3), -np.sqrt(0.2), 0, np.sqrt(0.2), np.sqrt(2 / 3), _INSET])) / 2
WEIGHTS = np.array([77, 432, 625, 672, 625, 432, 77]) / 2940
NULL_RULE = WEIGHTS - np.array([1, 0, 5, 0, 5, 0, 1]) / 12

_POLE_ALLOWANCE = 10.0
_CHUNK = 1200  # panels at a time, so that the work stays in the processor's cache
_MOST_ROUNDS = 100
_MOST_NEW_PANELS = 20_000

# Takes points of shape (panels, 7), and the index of the first-level panel that each row lies in.
Integrand = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Panels:
    """Integrals of m integrands over n panels, in no order."""

    starts: Array
    owners: Array
    values: Array
    errors: Array

    def estimates(self) -> list[Estimate]:
        with np.errstate(invalid="ignore"):
            rounding = 8 * EPSILON * np.abs(self.values).sum(axis=1)
            totals, errors = self.values.sum(axis=1), self.errors.sum(axis=1) + rounding
        return [
            Estimate(float(value), float(error) if np.isfinite(value) else 0.0)
            for value, error in zip(totals, errors, strict=True)
        ]


def integrate(integrand: Integrand, edges: Array, rtol: float = 1e-11, atol: float = 0.0) -> Panels:
    """Integrate between the edges, cutting panels until the error is rtol of the integral of |f|."""
    starts, widths, owners = edges[:-1], np.diff(edges), np.arange(len(edges) - 1)
    kept: list[tuple[Array, ...]] = []
    kept_size: Array | float = 0.0
    budget = _MOST_NEW_PANELS
    share = 1 / max(len(starts), 64)
    for rounds_left in range(_MOST_ROUNDS, -1, -1):
        with np.errstate(all="ignore"):
            values, errors = _rules(integrand, starts, widths, owners)
            sizes = np.where(np.isfinite(values), np.abs(values), 0.0)
            allowed = (rtol * (kept_size + sizes.sum(axis=1)) + atol) * share + 1e-300
            excess = errors / allowed[:, None]
        excess = np.where(excess < np.inf, excess, 0.0).max(axis=0)
        divisible = (widths > 64 * EPSILON * np.abs(starts)) & (rounds_left > 0)
        # A panel that is as narrow as can be and still unresolved holds a pole, which both rules miss alike.
        errors += np.where((excess > 1) & ~divisible, _POLE_ALLOWANCE * sizes, 0.0)
        cut = (excess > 1) & divisible
        if 4 * cut.sum() > budget // 2:  # noise would take any budget, so spend it on the worst
            cut &= excess > np.sort(excess[cut])[-(budget // 8) - 1]
        kept.append((starts[~cut], owners[~cut], values[:, ~cut], errors[:, ~cut]))
        if not cut.any():
            break
        kept_size = kept_size + sizes[:, ~cut].sum(axis=1)
        budget -= 4 * int(cut.sum())
        starts = (starts[cut, None] + widths[cut, None] * np.arange(4) / 4).ravel()
        widths, owners = np.repeat(widths[cut] / 4, 4), np.repeat(owners[cut], 4)
    return Panels(*(np.concatenate(part, axis=-1) for part in zip(*kept, strict=True)))


def _rules(integrand: Integrand, starts: Array, widths: Array, owners: Array) -> tuple[Array, Array]:
    """The integrals over the panels, and their errors."""
    sums = []
    for at in range(0, len(starts), _CHUNK):
        part = slice(at, at + _CHUNK)
        points = starts[part, None] + widths[part, None] * NODES
        samples = integrand(points, owners[part]).reshape(-1, len(NODES))
        sums.append(np.stack([samples @ WEIGHTS, samples @ NULL_RULE]).reshape(2, -1, len(points)))
    values, differences = np.concatenate(sums, axis=2) * widths
    return values, np.abs(differences)


_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)


def gauss_panels(edges: Array, order: int) -> tuple[Array, Array]:
    """Nodes and weights of a Gauss rule on each panel, both of shape (panels, order)."""
    nodes, weights = _gauss_rule(order)
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + nodes), half * weights
