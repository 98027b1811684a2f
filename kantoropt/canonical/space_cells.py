"""Integrals of a density over box-shaped cells, by two rules whose difference measures the error."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from kantoropt.numerics.arrays import Array, PointFunction, tensor_points

_KNEE = 6.0
_ORDER = 11
_CHUNK = 1 << 15


@dataclass(frozen=True)
class Chart:
    """z = origin + basis * straight(t). Near 0, t is about the number of standard deviations; far out it
    grows as a logarithm, so that a few cells span a heavy tail."""

    origin: Array
    basis: Array  # lower triangular, up to the order of the axes

    @staticmethod
    def straight(t: Array) -> Array:
        return _KNEE * np.sinh(t / _KNEE)

    @staticmethod
    def bent(straight: Array) -> Array:
        return _KNEE * np.arcsinh(straight / _KNEE)

    @staticmethod
    def stretch(t: Array) -> Array:
        return np.cosh(t / _KNEE)

    @property
    def volume(self) -> float:
        return float(abs(np.linalg.det(self.basis)))

    def points(self, t: Array) -> Array:
        return self.origin + self.straight(t) @ self.basis.T


@dataclass(frozen=True)
class Integrand:
    chart: Chart
    energy: PointFunction
    features: Callable[[Array, Array], Array]  # (m, n), from points and their energies; the first row is 1
    switches: tuple[PointFunction, ...]  # it may jump or kink where one of these turns positive
    may_end: bool  # the energy may also turn infinite where no switch tells
    level: float  # about the least energy

    def sides(self, points: Array) -> Array:
        """An integer for each point, which changes across every jump and kink."""
        code = np.zeros(len(points), np.int64)
        for switch in self.switches:
            code = 3 * code + (switch(points) > 0)
        return 2 * code + np.isfinite(self.energy(points)) if self.may_end else code


@dataclass(frozen=True)
class Cells:
    """Integrals are of exp(floor - energy) * feature over t, with each cell's own floor."""

    lower: Array
    upper: Array
    floors: Array
    values: Array
    errors: Array
    sizes: Array  # integrals of the features' absolute values
    dips: Array  # how far below its floor the energy may fall between the nodes
    roughness: Array  # for each axis, the share of the error that halving it would address

    def __getitem__(self, chosen: Array) -> "Cells":
        return Cells(*(getattr(self, part.name)[chosen] for part in fields(self)))

    @staticmethod
    def joined(groups: list["Cells"]) -> "Cells":
        return Cells(
            *(np.concatenate([getattr(cells, part.name) for cells in groups]) for part in fields(Cells))
        )


@functools.cache
def _rules() -> tuple[tuple[Array, Array], tuple[Array, Array], Array]:
    """Lobatto's rule, whose ends let no jump hide, a Gauss rule, and the map to the last Legendre terms."""
    legendre = np.polynomial.Legendre.basis(_ORDER - 1)
    nodes = np.concatenate([[-1], np.sort(legendre.deriv().roots().real), [1]])
    weights = 1 / (_ORDER * (_ORDER - 1) * legendre(nodes) ** 2)
    tail = np.linalg.inv(np.polynomial.legendre.legvander(nodes, _ORDER - 1))[-2:]
    gauss_nodes, gauss_weights = np.polynomial.legendre.leggauss(8)
    nodes = np.clip((1 + nodes) / 2, 1e-9, 1 - 1e-9)  # a jump on a face is seen from its own side
    return (nodes, weights), ((1 + gauss_nodes) / 2, gauss_weights / 2), tail


def cell_nodes(chart: Chart, lower: Array, upper: Array, nodes: Array | None = None) -> tuple[Array, Array]:
    """The tensor nodes of each cell as points (cells, n, d), and the stretch along each axis."""
    count, dim = lower.shape
    t = lower[:, :, None] + (upper - lower)[:, :, None] * (_rules()[0][0] if nodes is None else nodes)
    straight = np.empty((dim, count, *[t.shape[2]] * dim))
    for k in range(dim):
        straight[k] = _along(chart.straight(t[:, k]), k, dim)
    points = chart.basis @ straight.reshape(dim, -1) + chart.origin[:, None]
    return points.T.reshape(count, -1, dim), chart.stretch(t)


def _along(values: Array, axis: int, dim: int) -> Array:
    return values.reshape(len(values), *(-1 if k == axis else 1 for k in range(dim)))


def measure_cells(integrand: Integrand, lower: Array, upper: Array) -> tuple[Cells, int]:
    """The cells, and about how many points it took."""
    step = _CHUNK // _ORDER ** lower.shape[1]
    with np.errstate(all="ignore"):
        parts = [
            _measure(integrand, lower[at : at + step], upper[at : at + step])
            for at in range(0, len(lower), step)
        ]
    return Cells.joined([cells for cells, _ in parts]), sum(work for _, work in parts)


def _measure(integrand: Integrand, lower: Array, upper: Array) -> tuple[Cells, int]:
    (count, dim), rules = lower.shape, _rules()[:2]
    shape = (count, *[_ORDER] * dim)
    samples = []
    for nodes, weights in rules:
        points, stretch = cell_nodes(integrand.chart, lower, upper, nodes)
        scaled = stretch * weights * (upper - lower)[:, :, None]
        volumes = functools.reduce(np.multiply, (_along(scaled[:, k], k, dim) for k in range(dim)))
        points = points.reshape(-1, dim)
        samples.append((points, integrand.energy(points).reshape(count, -1), volumes.reshape(count, -1)))
    floors = np.minimum(*(energies.min(axis=1) for _, energies, _ in samples))
    floors = np.where(np.isfinite(floors), floors, integrand.level)
    fine, coarse = (_terms(integrand, *sample, floors[:, None]) for sample in samples)
    sums = np.stack([fine.sum(axis=2).T, coarse.sum(axis=2).T])
    sizes = np.abs(fine).sum(axis=2).T
    points, energies, _ = samples[0]
    profile = np.nan_to_num(np.abs(fine) / sizes.T[:, :, None], posinf=0).sum(axis=0)
    roughness = _roughness((profile / tensor_points([rules[0][1]] * dim).prod(axis=1)).reshape(shape))
    dips = _dips(energies.reshape(shape), floors, 30)
    for switch in integrand.switches:  # an edge may bulge into a cell between its nodes
        levels = switch(points).reshape(count, -1)
        unseen = np.abs(np.sign(levels).sum(axis=1)) == levels.shape[1]
        bulges = _dips(np.abs(levels).reshape(shape), np.zeros(count), 0) > 0
        dips = np.maximum(dips, 3.0 * (bulges & unseen[:, None]))
    roughness = np.where(dips.max(axis=1, keepdims=True) > 2, dips, roughness)
    work = fine[0].size + coarse[0].size

    if integrand.switches or (integrand.may_end and not np.isfinite(energies).all()):
        sides = integrand.sides(points).reshape(shape)
        flips = np.stack(
            [(np.diff(sides, axis=k + 1) != 0).reshape(count, -1).sum(axis=1) for k in range(dim)], 1
        )
        for axis in range(dim):
            cut = np.flatnonzero(flips.any(axis=1) & (flips.argmax(axis=1) == axis))
            for index, rule in enumerate(rules if len(cut) else ()):
                sums[index, cut] = _cut_sums(integrand, lower[cut], upper[cut], floors[cut], axis, rule)
            work += 6 * len(cut) * _ORDER**dim
    errors = np.nan_to_num(2 * np.abs(sums[0] - sums[1]), posinf=0)
    return Cells(lower, upper, floors, sums[0], errors, sizes, dips.max(axis=1), roughness), work


def _terms(integrand: Integrand, points: Array, energies: Array, volumes: Array, floors: Array) -> Array:
    allowed = np.isfinite(energies)
    masses = np.where(allowed, np.exp(np.minimum(floors - energies, 300)) * volumes, 0.0)
    terms = integrand.features(points, energies.ravel()).reshape(-1, *masses.shape) * masses
    return terms if masses.all() else np.where(masses > 0, terms, 0.0)


def _roughness(samples: Array) -> Array:
    tails = (np.moveaxis(samples, axis, -1) @ _rules()[2].T for axis in range(1, samples.ndim))
    return np.stack([np.abs(tail).reshape(len(samples), -1).sum(axis=1) for tail in tails], axis=1)


def _dips(energies: Array, floors: Array, least_range: float) -> Array:
    """For each axis, how far parabolas through neighbouring nodes go below the floor."""
    nodes, found = _rules()[0][0], np.zeros((len(floors), energies.ndim - 1))
    steep = np.flatnonzero(np.ptp(energies.reshape(len(floors), -1), axis=1) > least_range)
    for axis in range(1, energies.ndim) if len(steep) else ():
        lines = np.moveaxis(energies[steep], axis, -1).reshape(len(steep), -1, _ORDER)
        middle = np.clip(lines.argmin(axis=2), 1, _ORDER - 2)
        a, b, c = (nodes[middle + shift] for shift in (-1, 0, 1))
        at_a, at_b, at_c = (np.take_along_axis(lines, middle[..., None] + s, 2)[..., 0] for s in (-1, 0, 1))
        left, right = (at_b - at_a) / (b - a), (at_c - at_b) / (c - b)
        bend = (right - left) / (c - a)
        slope = left + bend * (b - a)
        vertex = b - slope / (2 * bend)
        # The parabola only guesses at the depth, so it is taken half as deep again.
        lowest = np.minimum(at_a, np.minimum(at_b, at_c))
        depth = floors[steep, None] - lowest + 1.5 * (lowest - at_b + slope**2 / (4 * bend))
        found[steep, axis - 1] = np.where(
            (bend > 0) & (vertex > a) & (vertex < c) & (depth > 0), depth, 0
        ).max(axis=1)
    return np.minimum(found, 1e100)


def _cut_sums(
    integrand: Integrand, lower: Array, upper: Array, floors: Array, axis: int, rule: tuple[Array, Array]
) -> Array:
    """Integrate along lines parallel to the axis, piece by piece between the jumps on each."""
    (count, dim), (nodes, weights), chart = lower.shape, rule, integrand.chart
    feet = tensor_points([np.zeros(1) if k == axis else nodes for k in range(dim)])
    shares = tensor_points([np.ones(1) if k == axis else weights for k in range(dim)]).prod(axis=1)
    owner = np.repeat(np.arange(count), len(feet))
    widths = (upper - lower)[owner]
    starts = lower[owner] + widths * np.tile(feet, (count, 1))
    across = np.arange(dim) != axis
    areas = np.tile(shares, count) * widths.prod(axis=1) * chart.stretch(starts[:, across]).prod(axis=1)
    bases = chart.points(starts * across)

    def place(lines: Array, along: Array) -> tuple[Array, Array]:
        t = starts[lines, axis, None] + widths[lines, axis, None] * along
        return (bases[lines, None] + chart.straight(t)[..., None] * chart.basis[:, axis]).reshape(-1, dim), t

    scan, every = _rules()[0][0], np.arange(len(owner))
    sides = integrand.sides(place(every, scan)[0]).reshape(len(owner), -1)
    lines, gaps = np.nonzero(np.diff(sides))
    left, right, side, last = scan[gaps], scan[gaps + 1], sides[lines, gaps], sides[lines, gaps + 1]
    cut_lines, cuts = [every, every], [np.zeros(len(every)), np.ones(len(every))]
    for _ in range(3):  # a gap between nodes may hold several jumps
        end, beyond = right.copy(), last.copy()
        for _ in range((30 if dim == 2 else 18) if len(lines) else 0):
            middle = (left + right) / 2
            found = integrand.sides(place(lines, middle[:, None])[0])
            same = found == side
            left, right, beyond = (
                np.where(same, middle, left),
                np.where(same, right, middle),
                np.where(same, beyond, found),
            )
        cut_lines.append(lines)
        cuts.append((left + right) / 2)
        more = beyond != last
        lines, left, right, side, last = lines[more], right[more], end[more], beyond[more], last[more]
    lines, ends = np.concatenate(cut_lines), np.concatenate(cuts)
    order = np.lexsort((ends, lines))
    lines, ends = lines[order], ends[order]
    pieces = np.flatnonzero(lines[1:] == lines[:-1])
    lines, lengths = lines[pieces], np.diff(ends)[pieces, None]
    inner, inner_weights = np.polynomial.legendre.leggauss(len(nodes) - 1)
    points, t = place(lines, ends[pieces, None] + lengths * (1 + inner) / 2)
    volumes = areas[lines, None] * lengths * inner_weights / 2 * chart.stretch(t)
    energies = integrand.energy(points).reshape(t.shape)
    terms = _terms(integrand, points, energies, volumes, floors[owner[lines], None]).sum(axis=2)
    return np.stack([np.bincount(owner[lines], row, count) for row in terms], axis=1)
