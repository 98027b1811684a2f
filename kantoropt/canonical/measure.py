"""A normalised distribution in canonical coordinates."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kantoropt.canonical.field import Field, combine, quadratic_field
from kantoropt.canonical.frame import Box
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import EPSILON, Array, log_sum_exp
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic

# The weight, mean and covariance of each part of a Gaussian mixture.
Components = list[tuple[float, Array, Array]]


class Measure(ABC):
    """The density exp(-energy - log_norm) inside the walls."""

    def __init__(self, energy: Field, box: Box, key: str) -> None:
        self.energy, self.box, self.key = energy, box, key
        self.dim = len(box.lower)
        self.components: Components | None = None  # set if it is exactly a Gaussian mixture
        self.exact_moments: tuple[Array, Array] | None = None

    @property
    @abstractmethod
    def support(self) -> tuple[Array, Array]:
        """The corners of a finite box, outside which the mass is negligible."""

    @property
    @abstractmethod
    def log_norm(self) -> Estimate: ...

    @abstractmethod
    def integrate(self, fields: Sequence[Field]) -> list[Estimate]:
        """The mean of each field, by quadrature."""

    @abstractmethod
    def sample(self, count: int, generator: np.random.Generator) -> Array:
        """Independent points, shape (count, d)."""

    @property
    def is_gaussian(self) -> bool:
        return self.components is not None and len(self.components) == 1

    def _mixture_log_norm(self, parts: Components) -> Estimate:
        """The energy at one point fixes its constant."""
        _, mean, cov = parts[0]
        logs = [
            np.log(w) - ((mean - m) @ np.linalg.solve(c, mean - m) + np.linalg.slogdet(2 * np.pi * c)[1]) / 2
            for w, m, c in parts
        ]
        height = float(self.energy(mean[None])[0])
        terms = abs(height) + float(mean @ np.linalg.solve(cov, mean) if self.energy.quadratic else 0)
        return Estimate(-height - float(log_sum_exp(np.array(logs))), 8 * EPSILON * (1 + terms))

    def log_pdf(self, points: Array) -> Array:
        """ln p at points (n, d), which is -inf beyond the walls."""
        values = -self.energy(points) - self.log_norm.value
        return values if self.box.is_open else np.where(self.box.contains(points), values, -np.inf)

    def expect(self, fields: Sequence[Field]) -> list[Estimate]:
        """The mean of each field, in closed form where there is one."""
        known = self.exact_moments
        rest = [field for field in fields if not (known and field.quadratic)]
        computed = iter(self.integrate(rest) if rest else [])
        return [
            Estimate(0.0) + field.quadratic.expectation(*known)
            if known and field.quadratic
            else next(computed)
            for field in fields
        ]

    @cached_property
    def negentropy(self) -> Estimate:
        """The integral of p ln p."""
        if self.is_gaussian:
            return Estimate(0.0) - np.linalg.slogdet(2 * np.pi * math.e * self.cov)[1] / 2
        return self.integrate([combine([(-1.0, self.energy)], self.dim)])[0] - self.log_norm.alone()

    @cached_property
    def _moments(self) -> tuple[Array, Array, float]:
        if self.exact_moments:
            return *self.exact_moments, 1e-15
        unit = np.eye(self.dim)
        first = self.integrate([quadratic_field(Quadratic.linear(row)) for row in unit])
        mean = np.array([estimate.value for estimate in first])
        second = self.integrate(second_moments(unit, mean))
        cov = np.array([estimate.value for estimate in second]).reshape(self.dim, self.dim)
        return mean, cov, max(estimate.error for estimate in first + second)

    @property
    def mean(self) -> Array:
        return self._moments[0]

    @property
    def cov(self) -> Array:
        return self._moments[1]

    @property
    def moment_error(self) -> float:
        """The largest error in an entry of the mean or the covariance."""
        return self._moments[2]


def does_not_confine(key: str) -> InputError:
    return InputError(
        f"{key} does not confine the particle: its distribution has no finite norm and variance. "
        "Make it rise far out, or set walls in the domain."
    )


def is_nowhere(key: str) -> InputError:
    return InputError(
        f"{key} is zero, negative or undefined wherever it was tried. If it is not, set walls round it."
    )


def second_moments(directions: Array, about: Array) -> list[Field]:
    """The k * k fields (d_i . z - about_i)(d_j . z - about_j), row by row."""
    lines = [Quadratic.linear(row, -offset) for row, offset in zip(directions, about, strict=True)]

    def product(one: Quadratic, other: Quadratic) -> Field:
        return Field(
            lambda points: one(points) * other(points), one.times(other)
        )  # factored, it keeps its digits

    return [product(one, other) for one in lines for other in lines]
