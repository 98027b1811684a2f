"""Langevin particles on two or more axes, or in a trap. Within a step, the protocol is held at its middle."""

from functools import partial

import numpy as np

from kantoropt.canonical.space_measure import MOST_GRID_AXES
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.replay.course import Course
from kantoropt.protocol.replay.space_tables import SpaceTables


class SpaceParticles:
    def __init__(self, course: Course, starts: Array, steps: int) -> None:
        self._course, self._box, self._steps = course, course.box, steps
        self._tables = (
            SpaceTables(course) if starts.shape[1] <= MOST_GRID_AXES and not course.is_quadratic else None
        )
        self._mobility = course.diffusion / steps
        self._kick = np.ascontiguousarray(np.linalg.cholesky(2 * self._mobility).T)
        self.points, self.heat = starts.copy(), np.zeros(len(starts))

    def advance(self, step: int, noise: Array, chances: Array) -> None:
        """`noise` is standard normal, and `chances` standard exponential."""
        share = (step + 0.5) / self._steps
        if self._tables is not None:
            self._by_potential(self._tables, share, noise, chances[: len(noise)])
        else:
            self._by_force(share, noise)

    def _by_potential(self, tables: SpaceTables, share: float, noise: Array, chances: Array) -> None:
        """An Euler step and a Metropolis test, as on a line. A push adds its work to the heat."""
        before, gradient = tables(share, self.points)
        if self._course.pushes:
            gradient -= before[:, :-1]
        tried = self.points + noise @ self._kick - gradient @ self._mobility
        mirrored = self._reflect(tried)
        wrapped = self._box.wrap(tried)
        after, back = tables(share, wrapped)
        rise = after[:, -1] - before[:, -1]
        if self._course.pushes:
            back -= after[:, :-1]
            rise -= np.einsum("nd,nd->n", (before + after)[:, :-1], tried - self.points) / 2
        for axis, rows in mirrored.items():
            back[rows, axis] *= -1
        pull = (gradient + back) @ np.ascontiguousarray(self._kick.T / 2)
        failed = np.flatnonzero(~(rise + np.einsum("nd,nd->n", pull, pull / 2 - noise) < chances))
        wrapped[failed], rise[failed] = self.points[failed], 0.0
        self.points, self.heat = wrapped, self.heat - rise

    def _by_force(self, share: float, noise: Array) -> None:
        """Heun's step, with the heat as Stratonovich's product of force and move."""

        force = partial(self._course.force, share)

        def moved(drive: Array) -> Array:
            points = kicked + drive @ self._mobility
            self._reflect(points)
            return self._box.wrap(points)

        before, kicked = force(self.points), self.points + noise @ self._kick
        points = moved((before + force(moved(before))) / 2)
        moves = self._box.shortest(points - self.points) if self._box.periodic.any() else points - self.points
        self.heat += np.einsum("nd,nd->n", before + force(points), moves) / 2
        self.points = points

    def _reflect(self, points: Array) -> dict[int, Array]:
        """In place. Returns, for each axis with a wall, the points that were reflected."""
        box, mirrored = self._box, {}
        for axis in np.flatnonzero((np.isfinite(box.lower) | np.isfinite(box.upper)) & ~box.periodic):
            line, walls = points[:, axis], (box.lower[axis], box.upper[axis])
            rows = mirrored[int(axis)] = np.flatnonzero((line < walls[0]) | (line > walls[1]))
            line[rows] = (2 * line[rows].clip(*walls) - line[rows]).clip(*walls)
        return mirrored
