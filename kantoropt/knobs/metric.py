"""What a small change of a schedule costs, and so where its nodes are best placed.

A slow wiggle costs friction times its speed squared, and a fast one the square of the force that it exerts.
The two compliances add. For a dragged trap that is exact, and otherwise it is a model of the Hessian.
"""

import numpy as np
from scipy.linalg import block_diag

from kantoropt.knobs.measure import Measurement
from kantoropt.knobs.schedule import Schedule
from kantoropt.numerics.arrays import Array, subdivide


class Metric:
    """On each segment of a measured schedule, with each knob in units of its size."""

    def __init__(self, found: Measurement, scale: float) -> None:
        potential, dynamics = found.grid.potential, found.grid.pair[1]
        self._schedule, self._sizes = schedule, sizes = found.schedule, potential.sizes
        self._spans = np.diff(schedule.shares)[:, None, None]
        shares, unit = subdivide(schedule.shares, 2), np.eye(len(sizes))
        states = found.grid.states(schedule, shares)
        changes = potential.slopes(dynamics.potential, schedule.at(shares)) * sizes[:, None]
        # Knobs that do the same, or nothing, must not be sent far.
        floor = unit * scale / np.maximum(np.ptp(schedule.values, axis=0) / sizes, 1.0) ** 2
        drive = dynamics.drive(states, changes) * (1 + 1e-4 * unit) + 1e-2 * floor
        friction = dynamics.friction(states, changes) * (1 + 1e-4 * unit) + 1e-4 * floor
        self._drive, self._friction = drive[1::2], friction[1::2]
        rates, turns = np.linalg.eigh(friction[::2])
        self._roots = turns * np.sqrt(rates.clip(0))[:, None] @ turns.swapaxes(1, 2)  # at the nodes

    def round_basis(self, is_free: Array) -> Array:
        """Changes of the free values, as columns, each of which costs about half a kT."""
        count, nodes = len(self._sizes), np.eye(len(self._spans) + 1)
        sums, slopes = (
            np.kron(part, np.eye(count)) for part in (nodes[1:] + nodes[:-1], np.diff(nodes, axis=0))
        )
        held = block_diag(*(self._drive * self._spans))
        fast = sums.T @ held @ sums / 2 + slopes.T @ held @ slopes / 6
        # The friction may vary a thousandfold, so what counts is a change of thermodynamic length.
        lengths = slopes @ block_diag(*self._roots)
        slow = 2 * lengths.T / np.repeat(self._spans.ravel(), count) @ lengths
        for end, k in ((slice(None, count), 0), (slice(-count, None), -1)):  # the jumps
            relaxation = np.sqrt(np.trace(self._friction[k]) / np.trace(self._drive[k]))
            slow[end, end] += 2 * self._friction[k] / min(relaxation, 1.0)
        free = np.ix_(is_free, is_free)
        rates, turn = np.linalg.eigh(np.linalg.inv(fast[free]) + np.linalg.inv(slow[free]))
        basis = np.zeros((len(is_free), len(rates)))
        basis[is_free] = turn * np.sqrt(rates.clip(1e-14 * rates.max(initial=0)))
        return basis * np.tile(self._sizes, len(nodes))[:, None]

    def remeshed(self, segments: int) -> Schedule:
        """With nodes that share out evenly what is lost by straightening the schedule between them."""
        if len(self._spans) < 2:
            return self._schedule.remeshed(segments, self._sizes)
        return self._schedule.with_nodes(segments, self._efforts())

    def refined(self, segments: int) -> Schedule:
        """The same schedule, with more nodes among the old ones."""
        shares = self._schedule.shares
        efforts = self._efforts() + np.diff(np.arccos(1 - 2 * shares)) / 2
        parts = np.ones(len(efforts), int)
        for _ in range(segments - len(parts)):
            parts[np.argmax(efforts / (parts + 0.5))] += 1
        return Schedule(subdivide(shares, parts), self._schedule.at(subdivide(shares, parts)))

    def _efforts(self) -> Array:
        spans = self._spans
        turns = np.diff(np.diff(self._schedule.values / self._sizes, axis=0) / spans[:, 0], axis=0)
        compliance = np.linalg.inv(self._drive * spans**3 / 120) + np.linalg.inv(self._friction * spans / 12)
        stiffness, losses = np.linalg.inv(compliance), np.zeros(len(spans))
        for side in (np.vstack([turns[:1], turns]), np.vstack([turns, turns[-1:]])):
            losses += np.einsum("si,sij,sj->s", side, stiffness, side)
        return 2.5 * np.cbrt(losses) / max(np.cbrt(losses).sum(), 1e-300)
