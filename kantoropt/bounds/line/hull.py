"""min_y (x - y)^2 + u(y) on a line: the lower hull of y^2 + u(y) tells which y serves which x."""

from dataclasses import dataclass

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.canonical.line_scan import ladder, wells
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array, with_points

_SEAM_GAP = 1e-13


@dataclass(frozen=True)
class Hull:
    vertices: Array  # indices of the nodes that are best for some x
    turns: Array  # the x at which each vertex gives way to the next


def lower_hull(nodes: Array, heights: Array) -> Hull:
    """`heights` is u at the nodes, and may be +inf at all but one."""
    from scipy.optimize import isotonic_regression

    alive = np.flatnonzero(heights < np.inf)
    if len(alive) > 2:
        # A peak is on no hull, and beside one of 1e30 the sums of slopes would keep no digits.
        lifted = heights[alive] + nodes[alive] ** 2
        level = np.maximum(np.minimum.accumulate(lifted), np.minimum.accumulate(lifted[::-1])[::-1])
        alive = alive[lifted <= level + 1 + np.abs(level)]
        widths = np.diff(nodes[alive])
        alive = alive[isotonic_regression(_ties(nodes[alive], heights[alive]), weights=widths).blocks]
    return Hull(alive, np.maximum.accumulate(_ties(nodes[alive], heights[alive])))


def _ties(nodes: Array, heights: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.clip((nodes[1:] + nodes[:-1] + np.diff(heights) / np.diff(nodes)) / 2, -1e150, 1e150)


def tiled(nodes: Array, heights: Array, period: float) -> tuple[Array, Array, Array]:
    """Three turns of a circle, with the index of the original of each node. A line stays as it is."""
    if not period:
        return nodes, heights, np.arange(len(nodes))
    # The two ends are one place, where a field may jump. Both of its sides must be on every turn.
    nodes = np.minimum(nodes, nodes[0] + period - _SEAM_GAP * (1 + period))
    lifted, kept = np.unique(np.concatenate([nodes, nodes - period, nodes + period]), return_index=True)
    return lifted, heights[kept % len(nodes)], kept


def far_scan(field: Field, task: Task, known: Array) -> Array:
    """Points at every scale between the walls, with the field's marks and the bottoms of its wells."""
    lower, upper = task.box.lower[0], task.box.upper[0]
    marks = field.marks[0] if field.marks else np.zeros(0)
    scan = ladder(np.zeros(1), lower, upper, np.geomspace(1e-4, 1e30, 600))
    scan = with_points(scan, np.concatenate([marks, known]))
    if field.is_step or not any(leaf.is_rough for _, leaf in field.leaves()):
        return scan
    places, widths = wells(field.along, scan)
    return with_points(scan, (places[:, None] + widths[:, None] * np.linspace(-4, 4, 33)).ravel())


def reach(field: Field, task: Task, scan: Array) -> tuple[int, int]:
    """The indices in the scan between which every point of the source finds its minimum."""
    heights = field.along(scan)
    with np.errstate(all="ignore"):
        # Less x^2, and so with all its digits even where the source has a very long tail.
        first, last = (int(np.argmin(scan * (scan - 2 * x[0]) + heights)) for x in task.source.support)
    return min(first, last), max(first, last)
