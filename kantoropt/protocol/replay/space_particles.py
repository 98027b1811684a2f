"""Langevin particles on two or more axes, moved by the force alone, with Heun's steps."""

import numpy as np

from kantoropt.canonical.space_measure import MOST_GRID_AXES
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.replay.course import Course, Timed
from kantoropt.protocol.replay.space_tables import SpaceTables


class SpaceParticles:
    def __init__(self, course: Course, starts: Array, steps: int) -> None:
        self._box, self._steps = course.box, steps
        self._force: Timed = SpaceTables(course) if starts.shape[1] <= MOST_GRID_AXES else course.force
        self._mobility = course.diffusion / steps
        self._kick = np.linalg.cholesky(2 * self._mobility).T
        self.points, self.heat = starts.copy(), np.zeros(len(starts))
        self._forces = self._force(0.0, self.points)

    def advance(self, step: int, noise: Array, _: Array) -> None:
        share, kicked = (step + 1) / self._steps, self.points + noise @ self._kick
        guess = self._force(share, self._confined(kicked + self._forces @ self._mobility))
        points = self._confined(kicked + (self._forces + guess) @ (self._mobility / 2))
        forces, moves = self._force(share, points), points - self.points
        moves = self._box.shortest(moves) if self._box.periodic.any() else moves
        self.heat += np.einsum("nd,nd->n", self._forces + forces, moves) / 2  # Stratonovich's product
        self.points, self._forces = points, forces

    def _confined(self, points: Array) -> Array:
        """Walls reflect, and periodic axes wrap."""
        box = self._box
        for k in np.flatnonzero((np.isfinite(box.lower) | np.isfinite(box.upper)) & ~box.periodic):
            line = points[:, k]
            points[:, k] = (2 * line.clip(box.lower[k], box.upper[k]) - line).clip(box.lower[k], box.upper[k])
        return box.wrap(points)
