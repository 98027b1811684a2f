"""The Fokker-Planck equation on a line or a circle, as hops between equal cells.

The rates are Scharfetter and Gummel's, so they obey detailed balance, and the steps are implicit, so masses
stay positive however long a step is. The replay and the search over knobs both use this.
"""

import numpy as np
from scipy.linalg.lapack import dgtsv

from kantoropt.numerics.arrays import Array

_STEEPEST = 600.0  # kT from one cell to the next; exp overflows soon after


class Hops:
    """The hops of several steps. `rises` is in kT, with a row for each step and a column for each face.

    On a circle the last face leads from the last cell to the first. `rates` is D dt / width^2 for each step.
    """

    def __init__(self, rises: Array, rates: Array, is_circle: bool) -> None:
        self._rates, self._is_circle = rates[:, None], is_circle
        self._is_uphill, self._heights = rises > 0, np.abs(rises).clip(1e-30, _STEEPEST)
        self._climbs = self._heights / np.expm1(self._heights)
        self.forward = self._rates * (self._climbs + self._heights * ~self._is_uphill)
        self.backward = self._rates * (self._climbs + self._heights * self._is_uphill)
        inner = rises.shape[1] - is_circle
        self._below, self._above = -self.forward[:, :inner], -self.backward[:, :inner]
        self._diagonal = np.ones((len(rises), inner + 1))
        self._diagonal[:, :-1] -= self._below
        self._diagonal[:, 1:] -= self._above

    def advance(self, masses: Array) -> Array:
        """The masses before the first step, and after each."""
        history = np.empty((len(self._diagonal) + 1, len(masses)))
        history[0] = masses
        for step in range(len(self._diagonal)):
            history[step + 1] = masses = self._solve(step, masses, False)
        return history.clip(0) / history.sum(axis=1, keepdims=True)

    def pull_back(self, history: Array, sources: Array, last: Array) -> Array:
        """The adjoint of `advance`: the derivatives of some figures by each rise, as [figure, step, face].

        `last` holds each figure's derivative by the final masses. The first figure also depends on the
        masses after each step, and `sources` holds those derivatives.
        """
        prices, carried = np.empty((len(last), *sources.shape)), last.T.copy()
        for step in reversed(range(len(sources))):
            carried[:, 0] += sources[step]
            carried = self._solve(step, carried, True)
            prices[:, step] = carried.T
        heights, climbs, masses = self._heights, self._climbs, history[1:]
        slopes = np.where(heights < 1e-4, heights / 6 - 0.5, climbs * (1 - climbs - heights) / heights)
        slopes = np.where(self._is_uphill, slopes, -1 - slopes)
        ahead = np.roll(masses, -1, axis=1) if self._is_circle else masses[:, 1:]
        fluxes = self._rates * (slopes * masses[:, : slopes.shape[1]] - (1 + slopes) * ahead)
        return across_faces(prices, self._is_circle) * fluxes

    def _solve(self, step: int, sides: Array, is_adjoint: bool) -> Array:
        below, above = (self._above, self._below) if is_adjoint else (self._below, self._above)
        if not self._is_circle:
            return dgtsv(below[step], self._diagonal[step], above[step], sides)[3]
        # The flux across the seam is a correction of rank one.
        hop, gain = (-self.backward[step, -1], self.forward[step, -1]), (-1.0, 1.0)
        column, row = (hop, gain) if is_adjoint else (gain, hop)
        both = np.zeros((len(sides), sides.size // len(sides) + 1))
        both[:, :-1], (both[0, -1], both[-1, -1]) = sides.reshape(len(sides), -1), column
        solved = dgtsv(below[step], self._diagonal[step], above[step], both)[3]
        across = row[0] * solved[0] + row[1] * solved[-1]
        return (solved[:, :-1] - solved[:, -1:] * (across[:-1] / (1 + across[-1]))).reshape(sides.shape)


def across_faces(values: Array, is_circle: bool) -> Array:
    """The change from each cell to the next, along the last axis."""
    return np.roll(values, -1, axis=-1) - values if is_circle else np.diff(values)
