"""The minimum over the continuum of |x - y|^2 + psi(y), inside a spline's box."""

from collections.abc import Sequence

import numpy as np

from kantoropt.numerics.arrays import Array, batches, shortest
from kantoropt.numerics.grid_transform import Minimisers
from kantoropt.numerics.newton import newton_each
from kantoropt.numerics.tensor_spline import CHUNK, Spline, eliminate
from kantoropt.numerics.threads import in_threads

_MOST_NODES = {2: 700**2, 3: 100**3}
_MOST_STEPS = 30
_SETTLED, _PRECISE = 0.03, 1e-4  # a Newton step, in cells


class SplineMinimum:
    """Find the basin on nodes finer than the knots, and descend in it.

    Where neighbouring points choose a basin far off, descend in that too. What the second descent gains
    is taken off twice, as an estimate of what a third would.
    """

    def __init__(self, spline: Spline, xs: Sequence[Array]) -> None:
        grid = spline.grid
        nodes = grid.resized(2 * np.array(grid.shape)).limited(16, _MOST_NODES[grid.dim])
        nodes = nodes.resized(np.maximum(nodes.shape, grid.shape))
        self.spline, self.table = spline, Minimisers(spline.on(nodes.edges), nodes.edges, xs, grid.period)

    def values(self, points: Array) -> Array:
        return np.concatenate(in_threads(lambda part: self._find(points[part]), batches(len(points), CHUNK)))

    def places(self, points: Array) -> Array:
        """Where the minimum is, to rounding, and not wrapped."""

        def work(part: slice) -> Array:
            xs = np.ascontiguousarray(points[part].T)
            places, sums = self._seeds(xs)
            seeds = places[sums.argmin(axis=0), :, np.arange(xs.shape[1])].T
            return _descend(self.spline, xs, seeds, _PRECISE)[1].T

        ends = np.concatenate(in_threads(work, batches(len(points), CHUNK)))
        return points + shortest(ends - points, self.spline.grid.period)

    def _seeds(self, xs: Array) -> tuple[Array, Array]:
        _, places, sums = map(np.array, zip(*self.table.around(xs), strict=True))
        return places, sums

    def _find(self, points: Array) -> Array:
        grid, xs = self.spline.grid, np.ascontiguousarray(points.T)
        places, sums = self._seeds(xs)
        least, ends = _descend(self.spline, xs, places[sums.argmin(axis=0), :, np.arange(len(points))].T)
        apart = np.abs(shortest(places - ends, grid.period[:, None]) / grid.step[:, None]).max(axis=1) > 2.5
        rivals = np.flatnonzero(apart.any(axis=0))
        if len(rivals):
            choice = np.where(apart, sums, np.inf)[:, rivals].argmin(axis=0)
            second, _ = _descend(self.spline, xs[:, rivals], places[choice, :, rivals].T)
            least[rivals] -= 2 * np.maximum(least[rivals] - second, 0)
        return least


def _descend(
    spline: Spline, xs: Array, starts: Array, shortest_step: float = _SETTLED
) -> tuple[Array, Array]:
    """Newton steps of two cells at most. Gives each minimum, less what it may still fall, and its place."""
    grid, dim = spline.grid, spline.grid.dim
    step = grid.step[:, None]
    lower = np.where(grid.closed, -np.inf, grid.lower)[:, None]
    upper = np.where(grid.closed, np.inf, grid.upper)[:, None]
    unit, floor = np.eye(dim)[..., None], np.full(dim, 1e-6)
    enough = 1e-15 * np.abs(spline.coefficients).max() + 1e-20

    def measure(xs: Array, ys: Array) -> tuple[Array, ...]:
        """The cost, Newton's step, its length in cells, and what the slope gains over it and over a cell."""
        value, slope, curvature = spline.jet(ys)
        moves = shortest(ys - xs, grid.period[:, None])
        slope += 2 * moves
        free = ~(((ys <= lower) & (slope > 0)) | ((ys >= upper) & (slope < 0)))
        curvature = np.where(free & free[:, None], curvature + 2 * unit, unit)
        slope *= free
        newton = eliminate(curvature, -slope, floor)[0]
        length, fall = np.abs(newton / step).max(axis=0) + 1e-300, -(slope * newton).sum(axis=0)
        return value + (moves**2).sum(axis=0), newton, length, fall, np.abs(slope * step).sum(axis=0)

    def direction(_: Array, rows: Array) -> tuple[Array, Array]:
        return (newton[:, rows] * np.minimum(1, 2 / length[rows])).T, is_settled(rows)

    def advance(tried: Array, rows: Array) -> tuple[Array, Array]:
        ys = np.clip(np.ascontiguousarray(tried.T), lower, upper)
        found = measure(xs[:, rows], ys)
        better = found[0] < value[rows]
        for old, new in zip(state, found, strict=True):
            old[..., rows[better]] = new[..., better]
        return ys.T, better

    def is_settled(rows: Array | slice) -> Array:
        return (length[rows] < shortest_step) | (fall[rows] < enough)

    state = value, newton, length, fall, steepness = measure(xs, starts)
    ends = newton_each(starts.T, direction, advance, _MOST_STEPS, shrink=0.25, most_cuts=10)[0].T
    # So near the bottom the quadratic model holds, and `fall` is twice the true fall.
    error = np.where(
        is_settled(slice(None)), (0.5 + np.minimum(10 * length, 0.5)) * fall, np.minimum(fall, 4 * steepness)
    )
    return value - error, np.clip(ends + newton * (length < shortest_step), lower, upper)
