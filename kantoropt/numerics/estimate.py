"""A computed number that carries its own error."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from kantoropt.numerics.arrays import EPSILON, Array


@dataclass(frozen=True)
class Estimate:
    """A value, within `error` of the truth.

    `deviations` are signed errors, one for each panel or replicate of a quadrature. Estimates from
    one quadrature share them, so errors that cancel in a sum also cancel here. `slack` never cancels.
    """

    value: float
    slack: float = 0.0
    deviations: Array = field(default_factory=lambda: np.zeros(1))

    @property
    def error(self) -> float:
        error = self.slack + float(np.abs(self.deviations).sum())
        return math.inf if math.isnan(error) else error

    @property
    def low(self) -> float:
        low = self.value - self.error
        return -math.inf if math.isnan(low) else low

    @property
    def high(self) -> float:
        high = self.value + self.error
        return math.inf if math.isnan(high) else high

    def alone(self) -> Estimate:
        """The same estimate, for use beside those of another quadrature."""
        return Estimate(self.value, self.error)

    def __add__(self, other: Estimate | float) -> Estimate:
        if not isinstance(other, Estimate):
            other = Estimate(float(other))
        value = self.value + other.value
        slack = self.slack + other.slack + (EPSILON * abs(value) if math.isfinite(value) else 0.0)
        if self.deviations.shape == other.deviations.shape:
            return Estimate(value, slack, self.deviations + other.deviations)
        few, many = sorted((self.deviations, other.deviations), key=len)
        return Estimate(value, slack + float(np.abs(few).sum()), many)

    def __mul__(self, other: Estimate | float) -> Estimate:
        if isinstance(other, Estimate):
            linear = self * other.value + (other - other.value) * self.value
            return Estimate(linear.value, linear.slack + self.error * other.error, linear.deviations)
        if other == 0:  # a term with no weight is absent, even if it is infinite
            return Estimate(0.0)
        factor = float(other)
        return Estimate(self.value * factor, self.slack * abs(factor), self.deviations * factor)

    def __sub__(self, other: Estimate | float) -> Estimate:
        return self + other * -1.0

    def power(self, exponent: float) -> Estimate:
        if not self.low > 0:
            return Estimate(self.value**exponent if self.value > 0 else math.nan, math.inf)
        return self._through(self.value**exponent, exponent * self.value ** (exponent - 1))

    def log(self) -> Estimate:
        if not self.low > 0:
            return Estimate(math.log(self.value) if self.value > 0 else -math.inf, math.inf)
        return self._through(math.log(self.value), 1 / self.value)

    def _through(self, value: float, slope: float) -> Estimate:
        scaled = self * slope
        curvature = scaled.error * 4 * (self.error / self.low)
        return Estimate(value, scaled.slack + curvature + EPSILON * abs(value), scaled.deviations)


def total(estimates: list[Estimate] | tuple[Estimate, ...]) -> Estimate:
    return sum(estimates, Estimate(0.0))
