"""Wells of a field that are too narrow for a grid, found from the places that the field marks."""

import numpy as np

from kantoropt.bounds.entropic.cell_rules import curved_leaves
from kantoropt.canonical.field import Field
from kantoropt.canonical.frame import Box
from kantoropt.numerics.arrays import Array, tensor_points, with_points
from kantoropt.numerics.even_grid import Grid

_MOST_MARKS = {2: 200, 3: 30}  # on each axis
_MOST_WELLS = {2: 12, 3: 3}
_HALVINGS = 40
_FAINT = 0.01  # a dip, in units of kappa
_FOLLOWED = 1.0  # a dip that one cell of a Gauss rule follows


def narrow_wells(field: Field, kappa: float, grid: Grid, box: Box) -> tuple[Array, Array]:
    """The places (n, d) of the deepest, and the length that resolves each along each axis, or else inf.

    Seen from ever nearer, a smooth bowl grows shallow as the square of the distance. A narrow well does not.
    """
    dim = grid.dim
    found = [leaf.marks for leaf in curved_leaves([field]) if leaf.marks and not leaf.is_step]
    lines = [[line[:: len(line) // _MOST_MARKS[dim] + 1] for line in marks] for marks in found]
    points = grid.near(np.concatenate([np.zeros((0, dim)), *map(tensor_points, lines)]))
    points = points[box.contains(points)]

    def dips(points: Array, reach: Array) -> Array:
        """How far each point lies below its neighbours along each axis, (n, d)."""
        if not len(points):
            return np.zeros((0, dim))
        probes = points[:, None] + np.concatenate([np.diag(reach), -np.diag(reach)])
        probes = np.where(box.periodic, probes, np.clip(probes, box.lower, box.upper))
        rises = field(probes.reshape(-1, dim)).reshape(-1, 2, dim) - field(points)[:, None, None]
        return np.nan_to_num(rises.min(axis=1) / kappa, posinf=0, neginf=0)

    depths = dips(points, grid.step)
    narrow = (depths > _FAINT) & ((depths > 4 * _FOLLOWED) | (dips(points, grid.step / 2) > 0.5 * depths))
    depths = np.where(narrow, depths, 0).sum(axis=1)
    kept: list[int] = []
    while depths.any() and len(kept) < _MOST_WELLS[dim]:
        kept.append(int(depths.argmax()))
        near = np.abs(points - points[kept[-1]]) < grid.step / 2
        depths[(near | ~(narrow | narrow[kept[-1]])).all(axis=1)] = 0
    points, narrow = points[kept], narrow[kept]
    lengths, enough = np.full(points.shape, np.inf), np.minimum(dips(points, grid.step) / 8, _FOLLOWED / 4)
    for halvings in range(1, _HALVINGS):
        if not narrow.any():
            break
        reach = grid.step / 2**halvings
        lengths = np.where(narrow, reach, lengths)
        narrow &= dips(points, reach) > enough
    return points, lengths


def graded(lines: list[Array], wells: tuple[Array, Array], step: Array) -> list[Array]:
    """The lines, with more points that close in on each well."""
    result = []
    for line, places, lengths, widest in zip(lines, wells[0].T, wells[1].T, 2 * step, strict=True):
        for place, length in zip(places, lengths, strict=True):
            count = int(np.log(widest / length) / np.log(1.5)) + 1 if length < np.inf else 0
            rungs = length * 1.5 ** np.arange(count)
            line = with_points(line, place + np.concatenate([-rungs, [0], rungs]))
        result.append(line)
    return result
