"""The coupling engine's coupling and duals, as the checker takes them."""

import numpy as np

from kantoropt.bounds.grid.plan import GridPlan
from kantoropt.canonical.frame import Frame
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array
from kantoropt.proof.cells import nodes_of
from kantoropt.proof.certificate import Grid, Kernel

_MOST_ENDS = 256  # for one source cell; an interior-point solver leaves a little mass on every pair
_PAIRS = 2**20  # whose costs are held at once


def kernel_of(plan: GridPlan, frame: Frame, to_cells: bool) -> Kernel:
    def in_user_units(lines: Array) -> Grid:
        lines = frame.centre[:, None] + frame.lengths[:, None] * lines
        return tuple(lines.clip(frame.space.lower[:, None], frame.space.upper[:, None]))

    count = len(plan.source.points)
    order = np.lexsort((-plan.weights, plan.pairs[0]))
    (starts, finals), weights = plan.pairs[:, order], plan.weights[order]
    first = np.searchsorted(starts, starts)
    rank = np.arange(len(starts)) - first
    kept = (rank < _MOST_ENDS) & (weights > 1e-7 * weights[first]) & (weights > 0)
    ends = np.zeros((count, rank[kept].max() + 1), np.intp)
    shares = np.zeros(ends.shape)
    ends[starts[kept], rank[kept]], shares[starts[kept], rank[kept]] = finals[kept], weights[kept]
    used = np.flatnonzero(shares.any(axis=1))
    for cell in np.flatnonzero(~shares.any(axis=1)):  # too light for the solver: it follows the nearest
        nearest = used[np.argmin(((plan.source.points[used] - plan.source.points[cell]) ** 2).sum(axis=1))]
        ends[cell], shares[cell] = ends[nearest], shares[nearest]
    final = in_user_units(plan.target_edges) if to_cells else nodes_of(in_user_units(plan.target_nodes))
    return Kernel(in_user_units(plan.source_edges), ends, shares, final)


def potential_of(plan: GridPlan, task: Task, points: Array) -> Array:
    """The least, over the targets in use, of cost + the dual potential. All of this is canonical."""
    used = np.unique(plan.pairs[1, plan.weights > 0])
    targets, prices = nodes_of(list(plan.target_nodes))[used], plan.potentials[0, used]
    blocks = np.array_split(points, 1 + len(points) * len(used) // _PAIRS)
    return np.concatenate(
        [((task.box.shortest(b[:, None] - targets) ** 2).sum(-1) + prices).min(1) for b in blocks]
    )
