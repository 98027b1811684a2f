"""Polynomials of degree at most two."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kantoropt.numerics.arrays import Array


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
