"""The replay of a density, on equal cells that move and stretch with the course's window."""

import numpy as np

from kantoropt.canonical.line_measure import LineMeasure
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.replay.course import Course, Progress
from kantoropt.protocol.replay.hops import Hops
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
        hops = Hops(rises[None], np.array([diffusion / width**2 / steps]), tables.is_circle)
        after, forward, backward = hops.advance(masses)[1], hops.forward[0], hops.backward[0]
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
