"""A smooth density for samples, with their mean and covariance.

The samples are binned and blurred, and the result weighs cubic B-splines, whose moments are known exactly.
One more sample's worth of mass is a Gaussian as wide as the cloud, which gives the tails.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from kantoropt.model.domain import Space
from kantoropt.model.series import bandwidth, resolution
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.quadrature import gauss_panels

MOST_CELLS = {1: 16384, 2: 640, 3: 96}  # on each axis, by the number of axes
_CHUNK = 8192  # points at a time, so that the work stays in the processor's cache
_REACH = 6.0  # of the kernel, in its widths
_FAR = 9.0  # standard deviations from every sample, at which a wall cuts off nothing


def near_walls(points: Array, spread: Array, space: Space) -> Array:
    """For each axis, whether its ends shape the density."""
    if space.is_open:
        return np.zeros(space.dim, bool)
    gap = np.minimum(points.min(axis=0) - space.lower, space.upper - points.max(axis=0))
    return space.periodic | (gap < _FAR * spread)


@dataclass(frozen=True)
class _Line:
    """The cells along one axis, in standardised coordinates."""

    start: float
    step: float
    count: int
    blur: float  # in cells
    walls: tuple[float, float]
    periodic: bool

    @classmethod
    def around(
        cls, column: Array, width: float, walls: tuple[float, float], periodic: bool, most: int
    ) -> "_Line":
        first, last = walls if periodic else (column.min(), column.max())
        step = max(width / 2, (last - first) / most)
        blur = math.sqrt(max((width / step) ** 2 - 0.5, 0.5))  # bins and splines add half a cell squared
        margin = (_REACH * blur + 5) * step
        first, last = max(first - margin, walls[0]), min(last + margin, walls[1])
        count = max(4, math.ceil((last - first) / step - 1e-6))
        return cls(first, (last - first) / count, count, blur, walls, periodic)

    def index(self, z: Array) -> Array:
        """The position in cells, with the centre of the first at 0."""
        cells = (z - self.start) / self.step
        return (cells % self.count if self.periodic else np.clip(cells, 0, self.count)) - 0.5

    def spline_moments(self) -> Array:
        """The means of 1, z and z^2 under each cell's spline, which is mirrored at the ends."""
        offsets, weights = (part.ravel() for part in gauss_panels(np.arange(-4, 5) / 2, 3))
        weights = weights * ((2 - np.abs(offsets)) ** 3 - 4 * np.clip(1 - np.abs(offsets), 0, 1) ** 3) / 6
        cells = np.abs(np.arange(self.count)[:, None] + 0.5 + offsets)
        z = self.start + self.step * np.minimum(cells, 2 * self.count - cells)
        return np.stack([z**power @ weights for power in range(3)])

    def tail_moments(self) -> Array:
        """The integrals of 1, z and z^2 under the tails' shape: a Gaussian, or a constant on a circle."""
        if self.periodic:
            return np.array([self.step * self.count, 0.0, 0.0])
        z, weights = gauss_panels(np.linspace(max(self.walls[0], -12), min(self.walls[1], 12), 25), 10)
        return np.array([(weights * np.exp(-z * z / 2) * z**power).sum() for power in range(3)])


class SmoothDensity:
    """ln p of points (n, d). `is_exact` says whether its moments are those of the samples."""

    def __init__(self, points: Array, space: Space, widths: Array | None = None) -> None:
        count, dim = points.shape
        points, lower, upper = _unwrapped(points, space)
        self.centre = points.mean(axis=0)
        centred = points - self.centre
        cov = centred.T @ centred / count
        bounded = near_walls(points, np.sqrt(np.diag(cov)), space)
        self.frame = _frame(cov, bounded, space.periodic)
        z = centred @ self.frame.T
        self.widths = _widths(z, centred, space.periodic) if widths is None else widths
        scales = np.diag(self.frame)
        walls = np.where(bounded, (np.array([lower, upper]) - self.centre) * scales, [[-np.inf], [np.inf]])
        self.lines = [
            _Line.around(z[:, k], self.widths[k], tuple(walls[:, k]), space.periodic[k], MOST_CELLS[dim])
            for k in range(dim)
        ]
        self.straight = np.flatnonzero(~space.periodic)
        self.origin = np.zeros(dim)
        share = 1 / (count + 1)
        masses = self._matched(_blurred_bins(z, self.lines), z, share, bool(bounded.any()))

        for axis, line in enumerate(self.lines):
            padding = [(2, 2) if k == axis else (0, 0) for k in range(dim)]
            masses = (
                np.pad(masses, padding, "wrap") if line.periodic else np.pad(masses, padding, "symmetric")
            )
        self.weights = masses * (1 - share) / math.prod(line.step for line in self.lines)
        self.log_tail = math.log(share / math.prod(line.tail_moments()[0] for line in self.lines))
        self.log_jacobian = np.linalg.slogdet(self.frame)[1]

    def _matched(self, masses: Array, z: Array, share: float, is_bounded: bool) -> Array:
        """Undo the widening by the kernel: stretch the axes if they are open, and else tilt the masses."""
        dim = len(self.lines)
        splines = [line.spline_moments() for line in self.lines]
        tails = [moments / moments[0] for moments in (line.tail_moments() for line in self.lines)]
        self.is_exact = len(self.straight) == dim
        if not is_bounded:
            moments = masses
            for spline in splines:
                moments = np.tensordot(moments, spline, (0, 1))
            unit = np.eye(dim, dtype=int)
            first = (1 - share) * np.array([moments[tuple(row)] for row in unit])
            second = (1 - share) * np.array([[moments[tuple(a + b)] for a in unit] for b in unit])
            stretch = np.linalg.cholesky(second + share * np.eye(dim) - np.outer(first, first))
            self.origin, self.frame = first, stretch @ self.frame
            return masses
        products = [
            c for size in (1, 2) for c in itertools.combinations_with_replacement(self.straight, size)
        ]
        if not products:
            return masses
        cells = np.nonzero(masses)
        features = np.array([math.prod(splines[k][c.count(k)][cells[k]] for k in set(c)) for c in products])
        wanted = np.array([z[:, c].prod(axis=1).mean() for c in products])
        in_tails = np.array([math.prod(tails[k][c.count(k)] for k in set(c)) for c in products])
        tilted = _tilted(masses[cells], features - ((wanted - share * in_tails) / (1 - share))[:, None])
        if tilted is None:
            self.is_exact = False
        else:
            masses[cells] = tilted
        return masses

    def __call__(self, points: Array) -> Array:
        from scipy.ndimage import map_coordinates

        with np.errstate(all="ignore"):
            z = np.clip(points - self.centre, -1e120, 1e120) @ self.frame.T + self.origin
            cells = [line.index(np.nan_to_num(z[:, k])) + 2 for k, line in enumerate(self.lines)]
            bulk = map_coordinates(self.weights, cells, order=3, mode="nearest", prefilter=False)
            tail = self.log_tail - sum(z[:, k] ** 2 for k in self.straight) / 2
            return np.logaddexp(np.log(np.maximum(bulk, 0)), tail) + self.log_jacobian


def _unwrapped(points: Array, space: Space) -> tuple[Array, Array, Array]:
    """The points and the ends, with each circle cut open opposite the samples' mean direction."""
    points = points.copy() if space.periodic.any() else points
    lower, upper = space.lower.copy(), space.upper.copy()
    for k in np.flatnonzero(space.periodic):
        period = upper[k] - lower[k]
        direction = np.angle(np.exp(2j * np.pi * (points[:, k] - lower[k]) / period).sum())
        lower[k] += period * (direction / (2 * np.pi) - 0.5)
        upper[k] = lower[k] + period
        points[:, k] = lower[k] + (points[:, k] - lower[k]) % period
    return points, lower, upper


def _frame(cov: Array, bounded: Array, periodic: Array) -> Array:
    """Coordinates of variance 1. Bounded axes keep their direction, and open ones are decorrelated."""
    spread = np.sqrt(np.diag(cov))
    order = np.append(np.flatnonzero(bounded & ~periodic), np.flatnonzero(~bounded))
    frame = np.eye(len(cov))
    block = np.ix_(order, order)
    frame[block] = np.linalg.inv(np.linalg.cholesky((cov / np.outer(spread, spread))[block]))
    return np.where(bounded[:, None], np.eye(len(cov)), frame) / spread


def _widths(z: Array, raw: Array, periodic: Array) -> Array:
    count, dim = z.shape
    widths = np.array([bandwidth(z[:, k], dim) for k in range(dim)])
    straight = z[:, ~periodic]
    across = np.diag(np.linalg.inv(straight.T @ straight / count)) ** -0.5  # a thin cloud between walls
    widths[~periodic] = np.minimum(widths[~periodic], 1.2 * across * count ** (-1 / (dim + 4)))
    return np.maximum(widths, [0.8 * resolution(raw[:, k]) for k in range(dim)])


def _blurred_bins(z: Array, lines: list[_Line]) -> Array:
    from scipy.ndimage import gaussian_filter1d

    masses = np.zeros([line.count + 2 for line in lines])
    chunk = max(_CHUNK, masses.size)
    for start in range(0, len(z), chunk):
        _add_to_bins(masses, z[start : start + chunk], lines)
    for k, line in enumerate(lines):
        masses = np.moveaxis(masses, k, 0)
        masses[[-2, 1] if line.periodic else [1, -2]] += masses[[0, -1]]  # the bins beyond the ends
        mode = "wrap" if line.periodic else "reflect"
        masses = np.moveaxis(gaussian_filter1d(masses[1:-1], line.blur, 0, mode=mode, truncate=_REACH), 0, k)
    return masses / masses.sum()


def _add_to_bins(masses: Array, z: Array, lines: list[_Line]) -> None:
    """Share each point between the bins around it. There is one extra bin beyond each end."""
    sides = []
    for k, line in enumerate(lines):
        position, stride = line.index(z[:, k]) + 1, math.prod(masses.shape[k + 1 :])
        left = position.astype(int)
        beyond = position - left
        sides.append([(left * stride, 1 - beyond), ((left + 1) * stride, beyond)])
    for corner in itertools.product(*sides):
        offsets, shares = zip(*corner, strict=True)
        masses += np.bincount(sum(offsets), math.prod(shares), masses.size).reshape(masses.shape)


def _tilted(masses: Array, features: Array) -> Array | None:
    """The masses nearest in KL under which each feature has mean 0, if Newton's method finds them."""
    for _ in range(40):
        residual = features @ masses
        if np.abs(residual).max() < 1e-13:
            return masses
        curvature = (features * masses) @ features.T - np.outer(residual, residual)
        change = -np.linalg.lstsq(curvature, residual, rcond=None)[0] @ features
        change -= change @ masses
        masses = masses * np.exp(change / max(1.0, change.max() / 2))
        masses /= masses.sum()
    return None
