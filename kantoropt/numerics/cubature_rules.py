"""Integrals over each of many boxes, by two independent rules whose difference measures the error."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.polynomial import legendre

from kantoropt.numerics.arrays import Array, Batch, PointFunction, batches, tensor_points
from kantoropt.numerics.boxes import Boxes, Enclose, Knots, unseen
from kantoropt.numerics.roots import bisect

_CHUNK = 1 << 16  # points at a time
_BISECTIONS = 30  # place a jump to 1e-9 of a cell
_MOST_JUMPS = 3  # between two neighbouring nodes


@dataclass(frozen=True)
class Integrand:
    """The functions exp(-energy) * feature, where the first feature is 1."""

    # From points (n, d) to the energy (n), which may be +inf, and to the other features (m, n).
    evaluate: Callable[[Array], tuple[Array, Array]]
    # From cells, their offsets and the values there, to the height (1 + m, cells) of what these miss.
    unseen: Callable[[Boxes, Array, Array, Array], Array] | None = None
    sides: PointFunction | None = None  # an integer that changes across every jump and kink that is known
    knots: Knots = ()


def sides_of(edges: Sequence[PointFunction], points: Array) -> Array:
    """An integer for each point, which changes wherever one of these functions turns positive."""
    code = np.zeros(len(points), np.int64)
    for edge in edges:
        code = 3 * code + (edge(points) > 0)
    return code


def led_by(
    energy: Enclose | None, *features: Enclose | None
) -> Callable[[Boxes, Array, Array, Array], Array]:
    """`Integrand.unseen` from the enclosures of the energy and of the first features, where they have one."""

    def heights(cells: Boxes, offsets: Array, energies: Array, values: Array) -> Array:
        found = np.zeros((1 + len(values), len(cells)))
        if energy is not None:
            height, enclosure = unseen(energy, cells, offsets, energies)
            # A wall takes at most the cell's mass, and a well goes no lower than the enclosure.
            depth = np.nan_to_num(energies.min(axis=1) - enclosure.low, posinf=np.inf)
            found[0] = np.minimum(height, np.maximum(depth, 1.0))
        for row, enclose, samples in zip(found[1:], features, values, strict=False):
            if enclose is not None:
                row[:] = unseen(enclose, cells, offsets, samples)[0]
        return found

    return heights


@dataclass(frozen=True, eq=False)
class CellIntegrals(Batch):
    """Integrals of exp(floor - energy) * feature, with a floor of each cell's own, so that none overflows."""

    lower: Array
    upper: Array
    floors: Array
    values: Array  # (n, m)
    differences: Array  # between the two rules
    sizes: Array  # integrals of the absolute values
    unseen: Array  # what a feature that no node has hit could add
    terms: Array  # (n, m, d, 4): along each axis, the highest Legendre coefficients

    @property
    def boxes(self) -> Boxes:
        return Boxes(self.lower, self.upper)


@cache
def _line_rules(order: int) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Lobatto's rule, whose ends let no jump hide, and Gauss's with two nodes fewer. Weights sum to 1."""
    top = legendre.Legendre.basis(order - 1)
    nodes = np.concatenate([[-1], np.sort(top.deriv().roots().real), [1]])
    inner, weights = legendre.leggauss(order - 2)
    return (nodes * np.where(np.abs(nodes) == 1, 1 - 2e-9, 1), 1 / (order * (order - 1) * top(nodes) ** 2)), (
        inner,
        weights / 2,
    )


@cache
def tensor_rules(order: int, dim: int) -> list[tuple[Array, Array]]:
    """The offsets (k, d) and the weights of both rules."""
    return [
        (tensor_points([nodes] * dim), tensor_points([weights] * dim).prod(axis=1))
        for nodes, weights in _line_rules(order)
    ]


@cache
def _functionals(order: int, dim: int) -> Array:
    """Columns that give the first rule's sum, and then the four last Legendre terms along each axis."""
    offsets, weights = tensor_rules(order, dim)[0]
    terms = [legendre.legvander(line, order - 1)[:, -4:] for line in offsets.T]
    return weights[:, None] * np.hstack([np.ones((len(weights), 1)), *terms])


def points_in_a_cell(order: int, dim: int) -> int:
    return int(order**dim + (order - 2) ** dim)


def measure(integrand: Integrand, boxes: Boxes, order: int) -> tuple[CellIntegrals, int]:
    """The cells, and about how many points they took."""
    parts = batches(len(boxes), max(_CHUNK // order**boxes.dim, 64))
    found = [_measure(integrand, boxes[part], order) for part in parts]
    return CellIntegrals.joined([cells for cells, _ in found]), sum(work for _, work in found)


def _weighted(energies: Array, features: Array, floors: Array) -> Array:
    masses = np.exp(np.minimum(floors[:, None] - energies, 300))
    terms = np.concatenate([masses[None], features * masses])
    return terms if masses.all() else np.where(masses > 0, terms, 0.0)


def _measure(integrand: Integrand, boxes: Boxes, order: int) -> tuple[CellIntegrals, int]:
    count, dim = boxes.lower.shape
    (offsets, weights), (checks, check_weights) = tensor_rules(order, dim)
    points, first = boxes.at(np.concatenate([offsets, checks])), len(offsets)
    energies, features = integrand.evaluate(points.reshape(-1, dim))
    energies, features = energies.reshape(count, -1), features.reshape(len(features), *points.shape[:2])
    floors = energies.min(axis=1)
    terms = _weighted(energies, features, np.where(floors < np.inf, floors, 0))
    moments = terms[..., :first] @ _functionals(order, dim)
    sums = np.stack([moments[..., 0], terms[..., first:] @ check_weights])
    sizes, work = np.abs(terms[..., :first]) @ weights, energies.size

    if integrand.sides is not None:
        sides = integrand.sides(points[:, :first].reshape(-1, dim)).reshape(count, *[order] * dim)
        flips = np.array(
            [(np.diff(sides, axis=k + 1) != 0).reshape(count, -1).sum(axis=1) for k in range(dim)]
        )
        for axis in range(dim):
            cut = np.flatnonzero(flips.any(axis=0) & (flips.argmax(axis=0) == axis) & (floors < np.inf))
            if not len(cut):
                continue
            fine, check = (_line_means(integrand, boxes[cut], floors[cut], axis, order, k) for k in (0, 1))
            if dim == 1:
                sums[0][:, cut], sums[1][:, cut], moments[:, cut] = fine[..., 0], check[..., 0], 0
                continue
            across = fine @ _functionals(order, dim - 1)
            sums[0][:, cut], sums[1][:, cut] = across[..., 0], check @ tensor_rules(order, dim - 1)[1][1]
            # What is left rough is where the jump leaves the cell. Cutting along any axis helps with that.
            moments[:, cut] = np.insert(across, [1 + 4 * axis] * 4, across[..., 1:5], axis=2)
            work += len(cut) * first * dim**2  # roughly, with the bisections

    hidden = np.zeros(sizes.shape)
    if integrand.unseen is not None:
        heights = integrand.unseen(boxes, offsets, energies[:, :first], features[..., :first])
        typical = np.nan_to_num(sizes / sizes[0], nan=1.0, posinf=0)
        hidden = typical * np.expm1(np.minimum(heights[0], 300))
        # An unseen pole or forbidden place has no height. It is taken to be as large as the values.
        hidden[1:] += sizes[0] * np.where(heights[1:] < 1e100, heights[1:], typical[1:] + 1)
    volumes, scaled = np.exp(boxes.log_volume), (sums[0], sums[0] - sums[1], sizes, hidden)
    tops = (moments[..., 1:] * volumes[:, None]).reshape(-1, count, dim, 4).swapaxes(0, 1)
    values, differences, sizes, hidden = ((part * volumes).T for part in scaled)
    return CellIntegrals(boxes.lower, boxes.upper, floors, values, differences, sizes, hidden, tops), work


def _line_means(integrand: Integrand, boxes: Boxes, floors: Array, axis: int, order: int, rule: int) -> Array:
    """The means (m, cells, lines) along lines parallel to an axis, piece by piece between the jumps."""
    sides_at = integrand.sides
    assert sides_at is not None
    dim, nodes = boxes.dim, _line_rules(order)[rule][0]
    feet = tensor_points([np.zeros(1) if k == axis else nodes for k in range(dim)])
    bases, cell = boxes.at(feet).reshape(-1, dim), np.repeat(np.arange(len(boxes)), len(feet))
    reach = boxes.half[cell, axis]

    def place(lines: Array, along: Array) -> Array:
        points = np.repeat(bases[lines], along.shape[-1], axis=0)
        points[:, axis] += (reach[lines, None] * along).ravel()
        return points

    def is_on(side: Array, lines: Array, along: Array) -> Array:
        return sides_at(place(lines, along[:, None])) == side

    scan, every = _line_rules(order)[0][0], np.arange(len(bases))
    sides = sides_at(place(every, scan)).reshape(len(bases), -1)
    lines, gaps = np.nonzero(np.diff(sides))
    left, right, side, last = scan[gaps], scan[gaps + 1], sides[lines, gaps], sides[lines, gaps + 1]
    cut_lines, cuts = [every, every], [np.full(len(every), -1.0), np.ones(len(every))]
    for _ in range(_MOST_JUMPS):
        if not len(lines):
            break
        before, after = bisect(partial(is_on, side, lines), left, right, _BISECTIONS)
        cut_lines.append(lines)
        cuts.append((before + after) / 2)
        beyond = sides_at(place(lines, after[:, None]))
        lines, left, right, side, last = (
            each[beyond != last] for each in (lines, after, right, beyond, last)
        )
    lines, ends = np.concatenate(cut_lines), np.concatenate(cuts)
    ranked = np.lexsort((ends, lines))
    lines, ends = lines[ranked], ends[ranked]
    pieces = np.flatnonzero(lines[1:] == lines[:-1])
    lines, halves = lines[pieces], np.diff(ends)[pieces] / 2
    inner, inner_weights = legendre.leggauss(order - 1 - rule)
    energies, features = integrand.evaluate(place(lines, ends[pieces, None] + np.outer(halves, 1 + inner)))
    shape = (len(lines), len(inner))
    terms = _weighted(energies.reshape(shape), features.reshape(len(features), *shape), floors[cell[lines]])
    sums = terms @ inner_weights * halves / 2
    return np.array([np.bincount(lines, row, len(bases)) for row in sums]).reshape(-1, len(boxes), len(feet))
