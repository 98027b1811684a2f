"""A lattice on two axes whose cells are cut finer wherever the integrand jumps.

Each point of a lattice is the middle of a parallelogram. Cutting only some of them leaves the midpoint
rule's end error on the border between cut and whole cells, which the Euler-Maclaurin term takes out.
"""

from dataclasses import dataclass, field
from functools import cache, partial
from typing import Protocol

import numpy as np

from kantoropt.bounds.space import lattice as plain
from kantoropt.bounds.space.lattice import REPLICATES, Lattice
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.space_measure import SpaceMeasure
from kantoropt.numerics.arrays import Array, PointFunction, tensor_points
from kantoropt.numerics.estimate import Estimate

_FEWEST_CELLS = 1 << 14  # for each component; with fewer, the terms after the first would matter
_LEAST_SIZE = 1 << 18
_LATER_TERMS = 0.03  # allowed for them, as a share of the first. That covers features two cells wide.
_WARPED = 5.0  # times as much is allowed under a density's warp, whose volumes have kinks
_SLIGHT, _FAINT = 2e-3, 0.05
_RIM_CELLS = 2
_LIGHTEST = 1e-15


class _Placing(Protocol):
    def __call__(self, cube: Array, /) -> tuple[Array, Array]: ...


@dataclass(frozen=True, eq=False)
class FocusedLattice(Lattice):
    links: Array = field(default_factory=lambda: np.zeros((2, 0), int))  # from a cut cell to a whole one
    shares: Array = field(default_factory=lambda: np.zeros((2, 0)))  # of their ends in the border's term
    finest: float = 0.0

    @property
    def grain(self) -> float:
        return self.finest

    def mean(self, values: Array) -> Estimate:
        found = super().mean(values)
        if not np.isfinite(found.value):
            return found
        # The first terms on the two sides of a band may cancel, while the later ones do not.
        inner, outer = self.shares * (values[self.links] - found.value)
        return found + Estimate(0.0, _LATER_TERMS * float(np.abs(inner - outer).sum()))


def focused_lattice(measure: Measure, size: int, sides: PointFunction) -> Lattice | None:
    """About `size` points, most of them where `sides`, of shape (n, k), changes. None if that is no gain."""
    if measure.dim != 2 or size < _LEAST_SIZE:
        return None
    sheets: list[tuple[_Placing, float]]
    if measure.components:
        placings = [partial(plain.on_gaussian, mean, cov) for _, mean, cov in measure.components]
        sheets = list(zip(placings, plain.gaussian_shares(measure), strict=True))
    else:
        assert isinstance(measure, SpaceMeasure)
        sheets = [(partial(plain.on_density, measure), 1.0)]
    if min(share for _, share in sheets) * size < 4 * _FEWEST_CELLS:
        return None
    parts, all_links, all_shares, count = [], [], [], 0
    for index, (place, share) in enumerate(sheets):
        if (part := _sheet(place, int(size * share), sides, index)) is None:
            return None
        points, weights, replicate, is_fine, links, shares = part
        if measure.components:
            scale = measure.components[index][0] * plain.normalised(weights, replicate) / weights
            weights, shares = scale * weights, scale[links] * shares
        else:
            shares = _WARPED * shares
        parts.append((points, weights, replicate, is_fine))
        all_links.append(count + links)
        all_shares.append(shares)
        count += len(points)
    points, weights, replicate, is_fine = map(np.concatenate, zip(*parts, strict=True))
    border = np.hstack(all_links), np.hstack(all_shares)
    found = FocusedLattice(points, weights, replicate, 1e-13, 0.0, *border, weights[is_fine].max(initial=0))
    return found if measure.components else plain.calibrated(plain.with_unit_mass(found, measure), measure)


def _quotient_sum(count: int, entry: int) -> int:
    """Of the continued fraction of entry / count. The smaller it is, the more even the lattice."""
    return count // entry + _quotient_sum(entry, count % entry) if entry else 0


@cache
def _generator(size: int) -> tuple[int, tuple[int, int]]:
    """The count is prime, since a Fibonacci lattice lies on few diagonals, as edges such as x = y do."""
    count = plain.next_prime(size // REPLICATES)
    return count, (1, min(range(count // 3, count // 2), key=partial(_quotient_sum, count)))


def _short_steps(count: int, vector: tuple[int, int]) -> Array:
    """Count times the two shortest vectors between points, by Lagrange's reduction."""
    short, long = np.array(vector), np.array([0, count])
    while True:
        long = long - round(float(short @ long / (short @ short))) * short
        if long @ long >= short @ short:
            return np.array([short, long])
        short, long = long, short


def _sheet(place: _Placing, size: int, sides: PointFunction, seed: int) -> tuple[Array, ...] | None:
    count, vector = _generator(size // 4)
    (cube, replicate), steps = plain.shifted_copies(count, vector, seed), _short_steps(count, vector)
    points, weights = place(cube)
    least = _LIGHTEST * weights.mean()
    if np.count_nonzero(weights > 1e-6 * weights.mean()) < len(weights) / 3:  # a thin ring
        return None

    def neighbours(values: Array) -> list[Array]:
        """A vector's first entry is how many places further on in its replicate a point lies."""
        table = values.reshape(REPLICATES, count, *values.shape[1:])
        return [
            np.roll(table, shift, axis=1).reshape(values.shape) for shift in (*steps[:, 0], *-steps[:, 0])
        ]

    labels = sides(points)
    cut = np.any([(labels != other).any(axis=1) for other in neighbours(labels)], axis=0)
    # At the cube's faces the far tails meet. Cells there are too long for the Euler-Maclaurin term.
    rim = np.any([(np.abs(cube - other) > 0.5).any(axis=1) for other in neighbours(cube)], axis=0)
    rim &= weights < _FAINT * weights.max()
    for _ in range(_RIM_CELLS):
        rim |= np.any(neighbours(rim), axis=0)
    cut &= ~rim & (weights > _SLIGHT * weights[cut].max(initial=0))
    cut |= np.any(neighbours(cut), axis=0)  # so that the border is clear of the jump
    parts = int(np.sqrt(0.75 * size / max(cut.sum(), 1)) - 1) | 1  # odd, so that the middle stays a point
    if parts < 3 or not cut.any():
        return None
    offsets = np.delete(tensor_points([(np.arange(parts) - parts // 2) / parts] * 2), parts**2 // 2, axis=0)
    fine, fine_weights = place(np.mod(cube[cut, None] + offsets @ steps / count, 1).reshape(-1, 2))
    pairs = [np.stack([np.arange(len(cut)), other]) for other in neighbours(np.arange(len(cut)))]
    links = np.hstack([pair[:, cut & ~cut[pair[1]]] for pair in pairs])
    shares = weights[links] * (1 - parts**-2) / 24
    border = np.bincount(links[0], shares[0], len(cut)) - np.bincount(links[1], shares[1], len(cut))
    weights = np.append(np.where(cut, weights / parts**2, weights) + border, fine_weights / parts**2)
    kept = weights > least / parts**2
    whole = kept[links].all(axis=0)
    return (
        np.concatenate([points, fine])[kept],
        weights[kept] / len(cube),
        np.append(replicate, np.repeat(replicate[cut], len(offsets)))[kept],
        np.pad(np.zeros(len(cube), bool), (0, len(fine)), constant_values=True)[kept],
        (np.cumsum(kept) - 1)[links[:, whole]],
        shares[:, whole] / len(cube),
    )
