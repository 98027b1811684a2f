"""Polynomials of degree at most two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import Estimate, total


@dataclass(frozen=True)
class Quadratic:
    """z . matrix z + vector . z + constant, with a symmetric matrix."""

    matrix: Array
    vector: Array
    constant: float

    @classmethod
    def linear(cls, vector: Array, constant: float = 0.0) -> Quadratic:
        return cls(np.zeros((len(vector), len(vector))), np.asarray(vector, float), float(constant))

    @property
    def degree(self) -> int:
        return 2 if self.matrix.any() else int(self.vector.any())

    def __call__(self, points: Array) -> Array:
        if points.shape[1] == 1:
            line = points[:, 0]
            return (self.matrix[0, 0] * line + self.vector[0]) * line + self.constant
        return np.einsum("ij,ij->i", points @ self.matrix + self.vector, points) + self.constant

    def __add__(self, other: Quadratic) -> Quadratic:
        return Quadratic(
            self.matrix + other.matrix, self.vector + other.vector, self.constant + other.constant
        )

    def scaled(self, factor: float, shift: float = 0.0) -> Quadratic:
        return Quadratic(self.matrix * factor, self.vector * factor, self.constant * factor + shift)

    def times(self, other: Quadratic) -> Quadratic | None:
        """The product, unless its degree is above two."""
        if self.degree + other.degree > 2:
            return None
        cross = np.outer(self.vector, other.vector)
        return Quadratic(
            self.matrix * other.constant + other.matrix * self.constant + (cross + cross.T) / 2,
            self.vector * other.constant + other.vector * self.constant,
            self.constant * other.constant,
        )

    def expectation(self, mean: Array, cov: Array) -> float:
        return float(self(mean[None])[0] + np.sum(self.matrix * cov))

    def from_moments(self, moments: Sequence[Estimate], origin: Array, basis: Array) -> Estimate:
        """Its mean, from those of `monomials(t)`, where z = origin + basis t."""
        matrix, vector = basis.T @ self.matrix @ basis, (2 * self.matrix @ origin + self.vector) @ basis
        factors = [*vector, *(matrix[i, j] * (1 if i == j else 2) for i, j in pairs(len(origin)))]
        terms = [moment * float(factor) for moment, factor in zip(moments, factors, strict=True)]
        return total(terms) + float(self(origin[None])[0])


def pairs(dim: int) -> list[tuple[int, ...]]:
    return list(combinations_with_replacement(range(dim), 2))


def monomials(columns: Array) -> list[Array]:
    """The coordinates of points (d, n), and then their products in `pairs`."""
    return [*columns, *(columns[i] * columns[j] for i, j in pairs(len(columns)))]
