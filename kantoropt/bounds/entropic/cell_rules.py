"""Two independent quadratures in every cell of a tensor grid. Their difference estimates the error.

A smooth cell has Gauss rules of three and two points an axis. A cell that a jump may cross has two
randomly shifted lattices, so that the errors along an edge do not line up.
"""

import weakref
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from kantoropt.canonical.enclosure import enclosure_of
from kantoropt.canonical.field import Field, curved_leaves
from kantoropt.canonical.frame import Box
from kantoropt.numerics.arrays import Array, PointFunction, batches, tensor_points
from kantoropt.numerics.boxes import PERSISTS, Boxes, amplitude_of
from kantoropt.numerics.even_grid import EvenGrid
from kantoropt.numerics.tensor_spline import FEWEST_NODES

_FIRST_BLOCKS = 1200
_CHUNK = 50_000
_ROUGH_POINTS = 1_500_000
# Sizes and generators of rank-one lattices: Fibonacci's in the plane, and Korobov's in space.
_LATTICES = {
    2: ((13, 8), (34, 21), (89, 55), (233, 144)),
    3: ((19, 7), (53, 6), (101, 40)),
}

_surveyed: weakref.WeakKeyDictionary[Field, list[tuple[Array, Array, bool]]] = weakref.WeakKeyDictionary()

Block = tuple[Array, Array, Array]  # the index of each cell, its points (cells, k, d), and their shares (k)


def checked_grid(corners: Array, shape: tuple[int, ...], box: Box, mirrors: Array | None = None) -> EvenGrid:
    """A grid from untrusted arrays, cut down to the walls and to one turn."""
    dim = len(box.lower)
    faces = {np.shape(corners), np.shape(corners if mirrors is None else mirrors)}
    if faces != {(2, dim)} or len(shape) != dim or dim not in _LATTICES or min(shape) < FEWEST_NODES:
        raise ValueError("The grid does not have the shape of the problem.")
    lower = np.where(box.periodic, corners[0], np.maximum(corners[0], box.lower))
    upper = np.minimum(corners[1], np.where(box.periodic, lower + box.period, box.upper))
    if not (np.isfinite(corners).all() and (upper > lower).all()):
        raise ValueError("The grid has no volume inside the walls.")
    return EvenGrid(lower, upper, shape, box.period, mirrors)


def _growing_steps(step: float, reach: float, growth: float) -> Array:
    """Distances from 0, which is left out, to `reach`, in steps that grow ever faster."""
    rungs = [0.0]
    while rungs[-1] < reach - 1e-9 * step:
        step *= growth if len(rungs) * np.log(growth) < 4.5 else 3.0
        rungs.append(min(rungs[-1] + step, reach))
    return np.array(rungs[1:])


def extended_edges(
    grid: EvenGrid, lower: Array, upper: Array, growth: float = 1.3
) -> tuple[list[Array], tuple[slice, ...]]:
    """The grid's edges, continued out to two corners or round the circle; and where its own cells are."""
    edges, core = [], []
    for k, own in enumerate(grid.edges):
        rest = 0.0 if grid.closed[k] else (grid.period[k] - grid.width[k]) / 2
        reaches = (rest, rest) if grid.period[k] else (own[0] - lower[k], upper[k] - own[-1])
        below, above = (_growing_steps(grid.step[k], reach, growth) for reach in reaches)
        edges.append(np.concatenate([own[0] - below[::-1], own, own[-1] + above]))
        core.append(slice(len(below), len(below) + grid.shape[k]))
    return edges, tuple(core)


def over_corners(operation: np.ufunc, values: Array) -> Array:
    """Reduce values on the edges of a grid over the corners of each cell."""
    for _ in range(values.ndim):
        values = np.moveaxis(operation(values[:-1], values[1:]), 0, -1)
    return values


def rough_cells(
    edges: Sequence[Array], fields: Sequence[Field], through: PointFunction | None = None
) -> Array:
    """The cells in which a field, or its composition with a map, may jump, kink, spike or become infinite."""
    shape = tuple(len(line) for line in edges)
    rough = np.zeros([count - 1 for count in shape], bool)
    leaves = curved_leaves(fields)
    if not leaves:
        return rough
    points = through(tensor_points(edges)) if through else tensor_points(edges)
    with np.errstate(all="ignore"):
        for switch in dict.fromkeys(switch for leaf in leaves for switch in leaf.switches):
            values = switch(points).reshape(shape)
            low, high = over_corners(np.fmin, values), over_corners(np.fmax, values)
            # A zero may also hide between corners of one sign, where the switch is curved.
            sag = sum(np.abs(_differences(values, k, 2)) for k in range(len(shape))) / 4
            sag = over_corners(np.fmin, np.asarray(sag))
            rough |= (low - sag <= 0) & (high + sag >= 0) & (high + sag > low)
        for leaf in leaves:
            values = leaf(points).reshape(shape)
            rough |= _varies(np.isfinite(values)) | (leaf.is_step and _varies(values))
            if leaf.is_opaque and not leaf.is_step:
                rough |= _hidden_jumps(values)
            rough |= thin_cells(points.reshape(*shape, -1), leaf)
    return rough


def thin_cells(corners: Array, leaf: Field) -> Array:
    """The cells that hold a feature thinner than they are. `corners` has the shape (*edges, d).

    Blocks of cells are halved for as long as the leaf's enclosure fails to shrink with them.
    """
    shape, dim = np.array(corners.shape[:-1]) - 1, corners.shape[-1]
    thin, enclose = np.zeros(shape, bool), enclosure_of(leaf)
    if enclose is None or leaf.is_step:
        return thin
    if _is_smooth(leaf, corners):
        return thin
    offsets = tensor_points([np.arange(2)] * dim)

    def hulls(first: Array, side: int) -> Boxes:
        points = corners[tuple(np.minimum(first[:, None] + side * offsets, shape).T)]
        return Boxes(points.min(axis=0), points.max(axis=0))

    side = 1 << max(int(np.ceil(np.log2((thin.size / _FIRST_BLOCKS) ** (1 / dim)))), 0)
    first = tensor_points([np.arange(0, count, side) for count in shape])
    amplitudes = amplitude_of(enclose(hulls(first, side)))
    first, amplitudes = (each[amplitudes > _faint(amplitudes)] for each in (first, amplitudes))
    while side > 1 and len(first):
        side //= 2
        first, above = (first[:, None] + side * offsets).reshape(-1, dim), np.repeat(amplitudes, len(offsets))
        first, above = (each[(first < shape).all(axis=1)] for each in (first, above))
        amplitudes = amplitude_of(enclose(hulls(first, side)))
        first, amplitudes = (each[amplitudes >= PERSISTS * above] for each in (first, amplitudes))
    if len(first):
        parts, parents = hulls(first, 1).split()
        thin[tuple(first[parents[amplitude_of(enclose(parts)) >= PERSISTS * amplitudes[parents]]].T)] = True
    return thin


def _faint(amplitudes: Array) -> float:
    """The height of a feature that does not matter, beside the function's variation elsewhere."""
    finite = amplitudes[np.isfinite(amplitudes)]
    return float(1e-2 * np.median(finite) + 1e-6 * np.clip(finite, 1e-6, 1).max()) if len(finite) else 0.0


def _is_smooth(leaf: Field, corners: Array) -> bool:
    """Whether the leaf has no thin feature anywhere near. The answer serves the many grids of one solve."""
    points, known = corners.reshape(-1, corners.shape[-1]), _surveyed.setdefault(leaf, [])
    lower, upper = points.min(axis=0), points.max(axis=0)
    for low, high, is_smooth in known:
        if ((low <= lower) & (high >= upper) & (high - low < 4 * (upper - lower))).all():
            return is_smooth
    enclose, pad = enclosure_of(leaf), 0.3 * (upper - lower)
    assert enclose is not None
    rule_points = Boxes.between(list(np.linspace(lower - pad, upper + pad, 25 if len(pad) == 2 else 9).T))
    parts, parents = rule_points.split()
    whole, inner = np.split(amplitude_of(enclose(Boxes.joined([rule_points, parts]))), [len(rule_points)])
    suspects = np.flatnonzero((inner >= PERSISTS * whole[parents]) & (inner > _faint(whole)))
    quarters, parents = parts[suspects].split()
    is_smooth = (
        not len(suspects) or (amplitude_of(enclose(quarters)) < PERSISTS * inner[suspects][parents]).all()
    )
    known.append((lower - pad, upper + pad, bool(is_smooth)))
    return bool(is_smooth)


def _varies(values: Array) -> Array:
    return over_corners(np.minimum, values) != over_corners(np.maximum, values)


def _differences(values: Array, axis: int, order: int) -> Array:
    """Centred differences of an even order, in the shape of the values."""
    pad = [(order // 2,) * 2 if k == axis else (0, 0) for k in range(values.ndim)]
    return np.pad(np.diff(values, order, axis), pad, "edge")


def _hidden_jumps(values: Array) -> Array:
    """At a jump the fourth difference is three times the second, and at a kink twice."""
    suspect = np.zeros(values.shape, bool)
    for axis in range(values.ndim):
        second, fourth = (np.abs(_differences(values, axis, order)) for order in (2, 4))
        suspect |= fourth > 1.5 * second + 1e-9 * np.abs(values)
    return over_corners(np.logical_or, suspect)


def rule_points(
    edges: Sequence[Array], rough: Array, used: Array, order: int, most_points: int = _ROUGH_POINTS
) -> Iterator[Block]:
    """The rule with `order` Gauss points an axis in smooth cells, in the cells that are `used`."""
    dim, generator = len(edges), np.random.default_rng(order)
    nodes, weights = np.polynomial.legendre.leggauss(order)
    gauss = tensor_points([(1 + nodes) / 2] * dim), tensor_points([weights / 2] * dim).prod(axis=1)
    smooth, cut = np.flatnonzero(used & ~rough), np.flatnonzero(used & rough)
    count, base = max([_LATTICES[dim][0], *(e for e in _LATTICES[dim] if e[0] * len(cut) <= most_points)])
    lattice = np.outer(np.arange(count), base ** np.arange(dim)) / count, np.full(count, 1 / count)
    for cells, (unit, shares) in ((smooth, gauss), (cut, lattice)):
        for part in batches(len(cells), _CHUNK // len(unit)):
            indices = np.unravel_index(cells[part], rough.shape)
            inside = np.mod(unit + generator.random((len(indices[0]), 1, dim)), 1) if cells is cut else unit
            points = np.empty((len(indices[0]), len(unit), dim))
            for k, (line, index) in enumerate(zip(edges, indices, strict=True)):
                points[..., k] = line[index, None] + np.diff(line)[index, None] * inside[..., k]
            yield cells[part], points, shares


def log_volumes(edges: Sequence[Array]) -> Array:
    return reduce(np.add.outer, [np.log(np.diff(line)) for line in edges])
