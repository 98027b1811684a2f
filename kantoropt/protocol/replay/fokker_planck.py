"""The Fokker-Planck equation on a line or a circle.

Scharfetter-Gummel fluxes and implicit steps, on equal cells that move and stretch with the course's window.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.special import exprel

from kantoropt.canonical.line_measure import LineMeasure
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.replay.course import Course, Progress
from kantoropt.protocol.replay.line_tables import LineTables

_BLUR = 2.0  # cells


def evolve(
    course: Course, tables: LineTables, source: LineMeasure, steps: int, progress: Progress
) -> tuple[Array, Array, float]:
    """The final edges and masses, and the entropy production."""
    diffusion, edges = float(course.diffusion[0, 0]), tables.edges(0.0)
    below, above = source.split(edges)
    masses = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above)).clip(0)
    masses /= masses.sum()
    speeds = tables.edges(1.0) - edges
    at_faces, at_cells = speeds[1:] if tables.is_circle else speeds[1:-1], (speeds[1:] + speeds[:-1]) / 2
    produced = 0.0
    for step in range(steps):
        share = (step + 1) / steps
        width = float(np.ptp(course.window(share))) / tables.cells
        # Seen from the cells, their own motion is one more force.
        rises = tables.rises(share, _BLUR) + at_faces * width / diffusion
        rate = diffusion / width**2 / steps
        forward, backward = rate / exprel(rises.clip(max=600)), rate / exprel((-rises).clip(max=600))
        after = _implicit_step(masses, forward, backward, tables.is_circle)
        # What crossed each face follows from the masses, which loses fewer digits than a difference of hops.
        seam = forward[-1] * after[-1] - backward[-1] * after[0] if tables.is_circle else 0.0
        crossed, masses = (np.cumsum(masses - after) + seam)[: len(rises)], after
        logs = np.log(np.append(masses, masses[0]).clip(1e-300))
        affinities = -np.diff(logs)[: len(rises)] - rises
        # The integral of j^2 / (D p), where j is the flux past the cells plus what they carry.
        produced += np.abs(crossed * affinities).sum() + 2 * width * (crossed @ at_faces) / diffusion
        produced += masses @ at_cells**2 / diffusion / steps
        progress(share)
    return *tables.settled(masses), max(float(produced), 0.0)


def _implicit_step(masses: Array, forward: Array, backward: Array, is_circle: bool) -> Array:
    inner = len(masses) - 1
    diagonal = 1 + np.append(forward[:inner], 0) + np.append(0, backward[:inner])
    sides = np.zeros((len(masses), 1 + is_circle))
    sides[:, 0] = masses
    if is_circle:
        sides[0, 1], sides[-1, 1] = 1, -1
    solved = lapack.dgtsv(-forward[:inner], diagonal, -backward[:inner], sides)[3]
    after = solved[:, 0]
    if is_circle:  # the flux across the seam is a correction of rank one
        across = forward[-1] * solved[-1] - backward[-1] * solved[0]
        after = after + solved[:, 1] * across[0] / (1 - across[1])
    after = after.clip(0)
    return after / after.sum()
