"""A potential on equal cells, with any step in it blurred.

What is averaged is the Boltzmann factor, so that a step of any height slides smoothly through a cell. Hopping
from cell to cell, it would waste work however short the time step.
"""

import numpy as np

from kantoropt.numerics.arrays import Array, log_sum_exp, subdivide
from kantoropt.protocol.replay.course import Course

_CELLS = 2000
_MOST_CELLS = 20_000
_CELLS_IN_CORE, _FEWEST_IN_CORE = 40, 25  # between the quartiles of the initial distribution
_ROUGH = 0.02  # kT, in the third difference
_MOST_ROUGH = 60
_PARTS = 16
_STEP = 0.2  # kT, in the second difference over parts of a cell
_SAMPLES = (np.arange(32) + 0.5) / 32 - 0.5
_STEEPEST = 60.0  # kT from one cell to the next


def coarseness(reach: float) -> str | None:
    """A word of caution, if the cells cannot both cover the tails and resolve the core."""
    if _FEWEST_IN_CORE * reach <= _MOST_CELLS:
        return None
    return (
        f"The initial distribution reaches over {reach:.3g} interquartile ranges, too many for the replay's "
        "cells. The measured figures may be far off, though the promise holds. Cut the tails off with walls."
    )


def _shared_round_steps(masses: Array, values: Array) -> Array:
    """The mass in each part of a cell, given the potential there."""
    rough = np.pad(np.abs(np.diff(values, 2)) > _STEP, 1).reshape(-1, _PARTS).any(axis=1)
    rough = np.convolve(rough, np.ones(9), "same") > 0
    rough &= np.convolve(rough, np.ones(21), "same") < 21  # a long stretch is steep, and holds no step
    values = values * np.repeat(rough, _PARTS)
    firsts = np.flatnonzero(np.append(True, ~(rough[1:] & rough[:-1])))
    sizes = _PARTS * np.diff(np.append(firsts, len(masses)))
    norms = np.logaddexp.reduceat(-values, firsts * _PARTS)
    return np.repeat(np.add.reduceat(masses, firsts), sizes) * np.exp(-values - np.repeat(norms, sizes))


class LineTables:
    def __init__(self, course: Course, cloud_width: float, reach: float) -> None:
        self._potential = course.potential
        self._course, self.is_circle = course, bool(course.box.periodic[0])
        spread = float(np.ptp(course.windows[0])) / cloud_width
        self.cells = int(np.clip(max(_CELLS * spread / 2, _CELLS_IN_CORE * reach), _CELLS, _MOST_CELLS))
        self._ends = [self._in_cells(share) for share in (0.0, 1.0)] if course.blends else None

    def edges(self, share: float) -> Array:
        lower, upper = self._course.window(share)[:, 0]
        return np.linspace(lower, upper, self.cells + 1)

    def _padded(self, values: Array, count: int) -> Array:
        if self.is_circle:
            return np.concatenate([values[-count:], values, values[:count]])
        return np.concatenate(
            [2 * values[0] - values[count:0:-1], values, 2 * values[-1] - values[-2 : -count - 2 : -1]]
        )

    def _in_cells(self, share: float) -> Array:
        edges = self.edges(share)
        centres, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
        values = self._potential(share, centres[:, None])
        thirds = np.abs(np.diff(self._padded(values, 2), 3))
        rough = np.flatnonzero(np.maximum(thirds[1:], thirds[:-1]) > _ROUGH)
        if len(rough):
            rough = rough[np.argsort(values[rough])[:_MOST_ROUGH]]
            finer = self._potential(share, (centres[rough, None] + width * _SAMPLES).reshape(-1, 1))
            values[rough] = np.log(len(_SAMPLES)) - log_sum_exp(-finer.reshape(len(rough), -1), axis=1)
        return values

    def settled(self, masses: Array) -> tuple[Array, Array]:
        """Finer edges and masses at the end, without the blur: round a step, mass is in equilibrium."""
        edges = subdivide(self.edges(1.0), _PARTS)
        values = self._potential(1.0, (edges[1:] + edges[:-1])[:, None] / 2)
        turn = 0
        if self.is_circle:  # a step may lie on the seam, so the circle is opened far from any
            bends = np.abs(np.diff(self._padded(values, 1), 2)).reshape(-1, _PARTS).max(axis=1)
            turn = int(np.convolve(self._padded(bends, 10), np.ones(21), "valid").argmin())
        finer = _shared_round_steps(np.roll(masses, -turn), np.roll(values, -turn * _PARTS))
        return edges, np.roll(finer, turn * _PARTS)

    def rises(self, share: float, blur: float) -> Array:
        """From each cell to the next, and on a circle from the last to the first. `blur` is in cells."""
        ends = self._ends
        values = self._in_cells(share) if ends is None else (1 - share) * ends[0] + share * ends[1]
        if ends is None and (reach := int(3.5 * blur)):  # the steps of a blend stay where they are
            neighbours = np.lib.stride_tricks.sliding_window_view(self._padded(values, reach), self.cells)
            energies = neighbours + (np.arange(-reach, reach + 1)[:, None] / blur) ** 2 / 2
            least = energies.min(axis=0)
            # Single precision is ample for these factors, and several times as fast.
            factors = np.exp((least - energies).astype(np.float32).clip(min=-50))
            values = least - np.log(factors.sum(axis=0))
        rises = np.diff(np.append(values, values[0]) if self.is_circle else values).clip(
            -_STEEPEST, _STEEPEST
        )
        if self.is_circle:
            rises[np.abs(rises).argmax()] -= rises.sum()
        return rises
