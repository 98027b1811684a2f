"""A smooth density for samples, with their mean and covariance, or on a circle their mean cosine and sine.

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
from kantoropt.numerics.tilting import tilted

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
class Bins:
    """The cells along one axis, in standardised coordinates."""

    start: float
    step: float
    count: int
    periodic: bool

    def index(self, z: Array) -> Array:
        """The position in cells, with the centre of the first at 0."""
        cells = (z - self.start) / self.step
        return (cells % self.count if self.periodic else np.clip(cells, 0, self.count)) - 0.5


@dataclass(frozen=True, eq=False)
class SmoothDensity:
    """ln p of points (n, d): splines on `weights` and a Gaussian tail, at z = frame (x - centre) + origin."""

    centre: Array
    frame: Array
    origin: Array
    axes: tuple[Bins, ...]
    weights: Array  # one for each cell, and two more beyond each end
    log_tail: float
    log_jacobian: float
    widths: Array  # of the kernel that made it
    is_exact: bool  # whether its mean and covariance are those of the samples

    def __call__(self, points: Array) -> Array:
        from scipy.ndimage import map_coordinates

        with np.errstate(all="ignore"):
            z = np.clip(points - self.centre, -1e120, 1e120) @ self.frame.T + self.origin
            cells = [bins.index(np.nan_to_num(z[:, k])) + 2 for k, bins in enumerate(self.axes)]
            bulk = map_coordinates(self.weights, cells, order=3, mode="nearest", prefilter=False)
            tail = (
                self.log_tail - sum(z[:, k] ** 2 for k, bins in enumerate(self.axes) if not bins.periodic) / 2
            )
            return np.logaddexp(np.log(np.maximum(bulk, 0)), tail) + self.log_jacobian


@dataclass(frozen=True)
class _Line(Bins):
    blur: float  # in cells
    walls: tuple[float, float]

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
        return cls(first, (last - first) / count, count, periodic, blur, walls)

    def waves(self, z: Array) -> Array:
        """exp(i angle) on a circle."""
        return np.exp(2j * np.pi * z / (self.step * self.count))

    def spline_waves(self) -> Array:
        """The mean of exp(i angle) under each cell's spline."""
        return (
            self.waves(self.start + self.step * (np.arange(self.count) + 0.5)) * np.sinc(1 / self.count) ** 4
        )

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


def smoothed(points: Array, space: Space, widths: Array | None, match_circles: bool) -> SmoothDensity:
    """The samples choose the kernel's `widths` if they are None."""
    count, dim = points.shape
    points, lower, upper = _unwrapped(points, space)
    centre = points.mean(axis=0)
    centred = points - centre
    cov = centred.T @ centred / count
    bounded = near_walls(points, np.sqrt(np.diag(cov)), space)
    frame = _frame(cov, bounded, space.periodic)
    z = centred @ frame.T
    widths = _widths(z, centred, space.periodic) if widths is None else widths
    walls = np.where(bounded, (np.array([lower, upper]) - centre) * np.diag(frame), [[-np.inf], [np.inf]])
    lines = [
        _Line.around(z[:, k], widths[k], tuple(walls[:, k]), bool(space.periodic[k]), MOST_CELLS[dim])
        for k in range(dim)
    ]
    masses, share, origin = _blurred_bins(z, lines), 1 / (count + 1), np.zeros(dim)
    is_exact = not space.periodic.any()
    # The kernel widens the cloud. Undo that: stretch the axes if they are open, and else tilt the masses.
    if bounded.any():
        waves = {
            k: line.waves(z[:, k]).mean() for k, line in enumerate(lines) if line.periodic and match_circles
        }
        # On a circle the tail is flat, so it must be lighter to add no more than one sample's spread.
        share *= min((max(1 - abs(wave), 1e-16) for wave in waves.values()), default=1.0)
        is_matched = _tilt(masses, lines, z, share, waves) or (
            bool(waves) and _tilt(masses, lines, z, share, {})
        )
        is_exact = is_exact and is_matched
    else:
        origin, stretch = _mean_and_stretch(masses, lines, share)
        frame = stretch @ frame
    for axis, line in enumerate(lines):
        padding = [(2, 2) if k == axis else (0, 0) for k in range(dim)]
        masses = np.pad(masses, padding, "wrap") if line.periodic else np.pad(masses, padding, "symmetric")
    return SmoothDensity(
        centre,
        frame,
        origin,
        tuple(Bins(float(line.start), float(line.step), line.count, line.periodic) for line in lines),
        masses * (1 - share) / math.prod(line.step for line in lines),
        math.log(share / math.prod(line.tail_moments()[0] for line in lines)),
        float(np.linalg.slogdet(frame)[1]),
        widths,
        is_exact,
    )


def _mean_and_stretch(masses: Array, lines: list[_Line], share: float) -> tuple[Array, Array]:
    """The mean of the density on open axes, and the Cholesky factor of its covariance."""
    moments = masses
    for line in lines:
        moments = np.tensordot(moments, line.spline_moments(), (0, 1))
    unit = np.eye(len(lines), dtype=int)
    first = (1 - share) * np.array([moments[tuple(row)] for row in unit])
    second = (1 - share) * np.array([[moments[tuple(a + b)] for a in unit] for b in unit])
    return first, np.linalg.cholesky(second + share * unit - np.outer(first, first))


def _tilt(masses: Array, lines: list[_Line], z: Array, share: float, waves: dict[int, complex]) -> bool:
    """Give the masses, in place, the samples' moments and these means of exp(i angle). False if none can."""
    straight = [k for k, line in enumerate(lines) if not line.periodic]
    splines = [line.spline_moments() for line in lines]
    tails = [moments / moments[0] for moments in (line.tail_moments() for line in lines)]
    cells, misses = np.nonzero(masses), []
    for c in (c for size in (1, 2) for c in itertools.combinations_with_replacement(straight, size)):
        in_tail = math.prod(tails[k][c.count(k)] for k in set(c))
        wanted = (z[:, c].prod(axis=1).mean() - share * in_tail) / (1 - share)
        misses.append(math.prod(splines[k][c.count(k)][cells[k]] for k in set(c)) - wanted)
    for k, wave in waves.items():
        miss = lines[k].spline_waves()[cells[k]] - wave / (1 - share)
        misses += [miss.real, miss.imag]
    matched = tilted(masses[cells], np.array(misses)) if misses else masses[cells]
    if matched is not None:
        masses[cells] = matched
    return matched is not None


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
