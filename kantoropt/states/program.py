"""A convex program in the final distribution p, and the lower bound that any dual vector gives.

Each part of a program turns its share of the dual vector into an affine function of p that is at most zero
wherever the part holds. Their sum prices each final state, and shortest paths then give the potential.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.states.budget import Budget
from kantoropt.states.graph import Graph


class Priced(NamedTuple):
    """The function prices . p - tolls . flow. Constants are in the prices, because p sums to one."""

    prices: Array
    sizes: Array  # of the terms that were summed to each price
    tolls: Array | float = 0.0


@dataclass(frozen=True)
class Rows:
    """lower <= matrix p <= upper. Its dual is one multiplier for each row, positive on the upper side."""

    matrix: sparse.coo_array
    lower: Array
    upper: Array

    @property
    def size(self) -> int:
        return len(self.lower)

    def priced(self, dual: Array) -> Priced:
        ends = np.where(dual > 0, self.upper, self.lower)
        dual, ends = np.where(np.isfinite(ends), [dual, ends], 0.0)
        terms, (columns, count) = (
            self.matrix.data * dual[self.matrix.row],
            (self.matrix.col, self.matrix.shape[1]),
        )
        return Priced(
            np.bincount(columns, terms, count) - dual @ ends,
            np.bincount(columns, np.abs(terms), count) + np.abs(dual) @ np.abs(ends),
        )


@dataclass(frozen=True)
class Semidefinite:
    """The mean of `matrices`, of shape (k, k, states), is positive semidefinite. Its dual is a matrix."""

    matrices: Array

    @property
    def size(self) -> int:
        return len(self.matrices) ** 2

    def priced(self, dual: Array) -> Priced:
        matrix = dual.reshape(len(self.matrices), -1)
        values, vectors = np.linalg.eigh(matrix + matrix.T)
        matrix = (vectors * np.maximum(values, 0) / 2) @ vectors.T
        return Priced(
            -np.tensordot(matrix, self.matrices), np.tensordot(np.abs(matrix), np.abs(self.matrices))
        )


class Negentropy(NamedTuple):
    """Minus a conditional entropy, which is convex: the sum of P ln(P / Q).

    P is the mass in a cell, and Q that in the cell's group. With one group, it is minus an entropy.
    """

    cells: Array  # of each state
    groups: Array  # of each cell

    def normalised(self, logs: Array) -> Array:
        """Logarithms of a distribution in each group. By Gibbs' inequality, P . logs is below the sum."""
        peaks = np.full(self.groups[-1] + 1, -np.inf)
        np.maximum.at(peaks, self.groups, logs)
        logs = logs - peaks[self.groups]
        return logs - np.log(np.bincount(self.groups, np.exp(logs)))[self.groups]


class Chords(NamedTuple):
    """A lower bound on an entropy: for each cell, the greater of two affine functions.

    Each is slopes . p over the cell's states, plus a height. The second takes off `kinks` times the flow
    into and out of the cell.
    """

    cells: Array
    slopes: Array  # (2, states)
    heights: Array  # (2, cells)
    kinks: Array
    crossings: sparse.coo_array  # (cells, arcs): the weight of each arc that enters or leaves a cell

    def at(self, p: Array, flow: Array) -> Array:
        first, second = self.heights + [np.bincount(self.cells, slopes * p) for slopes in self.slopes]
        return np.maximum(first, second - self.kinks * (self.crossings @ flow))


@dataclass(frozen=True)
class Entropic:
    """prices . p + the convex terms + the chords <= 0.

    Its dual is a multiplier, then the logarithms at which each convex term is touched, and then the share
    of the second chord in each cell.
    """

    prices: Array
    convex: tuple[Negentropy, ...] = ()
    chords: Chords | None = None

    @property
    def size(self) -> int:
        return (
            1 + sum(len(term.groups) for term in self.convex) + (len(self.chords.kinks) if self.chords else 0)
        )

    def tangents(self, dual: Array) -> list[Array]:
        ends = np.cumsum([1, *(len(term.groups) for term in self.convex)])
        return [term.normalised(dual[a:b]) for term, a, b in zip(self.convex, ends, ends[1:], strict=False)]

    def priced(self, dual: Array) -> Priced:
        terms = [self.prices]
        terms += [logs[term.cells] for term, logs in zip(self.convex, self.tangents(dual), strict=True)]
        weight, tolls = max(dual[0], 0.0), 0.0
        if chords := self.chords:
            second = dual[-len(chords.kinks) :].clip(0, 1)
            shares = np.stack([1 - second, second])
            terms += [
                (shares[:, chords.cells] * chords.slopes).sum(axis=0),
                np.full(len(self.prices), (shares * chords.heights).sum()),
            ]
            tolls = weight * ((second * chords.kinks) @ chords.crossings)
        return Priced(
            weight * np.sum(terms, axis=0), weight * (np.abs(terms).sum(axis=0) + len(self.convex)), tolls
        )


Part = Rows | Semidefinite | Entropic


@dataclass(frozen=True)
class Program:
    """Least entropy production, plus the `free_energy` in kT if the cost is work, under the `parts`.

    A dual vector holds the price of one jump, then the duals of the free energy, if any, and of the parts.
    If the free energy has no weight in it, it bounds the distance alone.
    """

    graph: Graph
    initial: Array
    allowed: Array  # the states that may hold mass at the end
    budget: Budget
    free_energy: Entropic | None
    parts: tuple[Part, ...]

    @property
    def terms(self) -> tuple[Part, ...]:
        return (self.free_energy, *self.parts) if self.free_energy else self.parts

    @property
    def size(self) -> int:
        return 1 + sum(term.size for term in self.terms)

    def split(self, dual: Array) -> list[Array]:
        """The share of each term."""
        if dual.shape != (self.size,):
            raise ValueError(f"a dual vector has the shape {dual.shape}, and {self.size} numbers are needed.")
        ends = np.cumsum([1, *(term.size for term in self.terms)])
        return [dual[a:b] for a, b in zip(ends, ends[1:], strict=False)]

    def priced(self, dual: Array) -> Priced:
        each = [term.priced(share) for term, share in zip(self.terms, self.split(dual), strict=True)]
        prices, sizes, tolls = (sum((found[k] for found in each), np.zeros(())) for k in range(3))
        return Priced(prices + np.zeros(self.graph.count), np.asarray(sizes), tolls)

    def least_total(self, dual: Array) -> tuple[float, float]:
        """A slope s and a number that s W + weight * free energy does not fall below."""
        graph, (prices, sizes, tolls) = self.graph, self.priced(dual)
        prices = np.where(self.allowed, prices - 8 * EPSILON * sizes, np.inf)
        slope = max(dual[0], np.max(tolls / graph.lengths, initial=0.0), 1e-200)
        if not (np.isfinite(dual).all() and (np.abs(prices[self.allowed]) < np.inf).all()):
            return 1.0, -np.inf
        lengths = np.maximum(graph.lengths - tolls / slope, 0.0)
        potential = graph.cheapest_ends(
            np.minimum(prices / slope, np.where(self.allowed, 1e300, np.inf)), lengths
        )[0]
        terms = self.initial[self.initial > 0] * potential[self.initial > 0]
        total = terms.sum() - 8 * EPSILON * np.abs(terms[np.isfinite(terms)]).sum()
        return slope, -np.inf if np.isnan(total) else float(slope * total)

    def least_distance(self, dual: Array) -> float:
        """Infinite if nothing meets the parts. The free energy must have no weight."""
        slope, total = self.least_total(dual)
        distance = max(total / slope, 0.0)
        return distance if distance <= self.graph.diameter * (1 + 1e-9) else np.inf

    def lower_bound(self, dual: Array) -> float:
        if self.free_energy and dual[1] > 0:
            slope, total = self.least_total(dual)
            return (total - self.budget.conjugate(slope / dual[1]) * dual[1] * (1 + 16 * EPSILON)) / dual[1]
        cost = self.budget.cost(self.least_distance(dual) * (1 - 4 * EPSILON)) * (1 - 4 * EPSILON)
        return -np.inf if self.free_energy and cost < np.inf else cost


class Answer(NamedTuple):
    dual: Array
    final: Array | None = None  # None if the dual is meant to show that nothing is feasible
    flow: Array | None = None  # on each arc
    is_exact: bool = False  # the flow leads to `final`, to rounding
