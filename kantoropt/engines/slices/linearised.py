"""The Newton system of all slices: tridiagonal in each, and coupled only through their marginal.

Arrays have a row for each knot, or each gap between two, and a column for each slice. The unknowns are
the logits of the cumulative masses. No step subtracts, so masses of any smallness keep their digits.
"""

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from kantoropt.numerics.arrays import Array


class NewtonSystem:
    def __init__(
        self, logs: Array, log_spreads: Array, stiffness: Array, softness: float, turning: Array | None
    ) -> None:
        """`log_spreads` is ln(C (1 - C)) of the cumulative mass C, and `softness` the total entropy weight.

        `stiffness` is the transport's derivative by the logit, and `turning` that by a circle's offset.
        """
        before, after = (
            softness * np.exp(np.minimum(log_spreads - part, 200)) for part in (logs[:-1], logs[1:])
        )
        before, after = before + 1e-200, after + 1e-200
        left, right = np.empty_like(before), np.empty_like(before)
        left[0], right[-1] = before[0], after[-1]
        self.rising, self.falling = np.zeros_like(before), np.zeros_like(before)
        for j in range(len(before) - 1):
            held = left[j] + stiffness[j]
            self.rising[j] = before[j + 1] / (after[j] + held)
            left[j + 1] = self.rising[j] * held
            i = -1 - j
            held = right[i] + stiffness[i]
            self.falling[i] = after[i - 1] / (before[i] + held)
            right[i - 1] = self.falling[i] * held
        self.diagonal = 1 / (left + right + stiffness)
        self.left, self.right = left / softness, right / softness
        self.turning, self.price = turning, 0.0
        if turning is not None:
            self.turned, logits = self._slices(turning)
            self.pull = np.exp(log_spreads) * logits
            self.resistance = np.maximum((turning * (1 - self.pull)).sum(axis=0), 1e-9)

    def _slices(self, forces: Array) -> tuple[Array, Array]:
        """The changes in ln mass and in logit that forces at the gaps make, each slice by itself."""
        own = self.diagonal * forces
        up, down = own.copy(), own.copy()
        for j in range(1, len(own)):
            up[-1 - j] += self.rising[-1 - j] * up[-j]
            down[j] += self.falling[j] * down[j - 1]
        change = np.zeros((len(own) + 1, own.shape[1]))
        change[:-1] = self.left * up
        change[1:] -= self.right * down
        return change, up + down - own

    def _uncoupled(self, forces: Array, torque: Array | float) -> tuple[Array, Array]:
        change = self._slices(forces)[0]
        if self.turning is None:
            return change, np.zeros(change.shape[1])
        turn = -(torque + (self.pull * forces).sum(axis=0)) / self.resistance
        return change - self.turned * turn, turn

    def couple(self, posterior: Array, price: float) -> None:
        """Eliminate the slices, which leaves a dense system for the slopes of ln of the marginal."""
        gaps = len(self.diagonal)
        matrix, carried = np.zeros((gaps + 1, gaps)), self.diagonal.copy()
        ahead, behind = posterior[:-1] * self.left, posterior[1:] * self.right
        for i in reversed(range(gaps)):
            carried[i + 1 :] *= self.rising[i]
            matrix[i, i:] = carried[i:] @ ahead[i]
        carried = self.diagonal.copy()
        for i in range(gaps):
            carried[:i] *= self.falling[i]
            matrix[i + 1, : i + 1] = -(carried[: i + 1] @ behind[i])
        if self.turning is not None:
            matrix += (posterior * self.turned / self.resistance) @ self.pull.T
        self.factors = lu_factor(np.eye(gaps) + price * np.diff(matrix, axis=0), check_finite=False)
        self.posterior, self.price = posterior, price

    def step(self, forces: Array, torque: Array | float = 0.0) -> tuple[Array, Array]:
        """The changes in ln mass, and in a circle's offsets, that cancel these residuals."""
        change, turn = self._uncoupled(forces, torque)
        if not self.price:
            return change, turn
        slopes = lu_solve(self.factors, np.diff((self.posterior * change).sum(axis=1)), check_finite=False)
        return self._uncoupled(forces - self.price * slopes[:, None], torque)
