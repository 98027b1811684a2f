"""Parallel lines through the domain: the values of fields on them, where those break, and densities."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from kantoropt.bounds.slices.features import landmarks, may_hide, reveal, rough_leaves
from kantoropt.bounds.slices.minimum import Potential
from kantoropt.bounds.slices.tables import (
    NODES,
    NULL,
    TINY,
    WEIGHTS,
    Densities,
    blocks,
    by_row,
    clearance,
    clipped_tilts,
    is_thin,
)
from kantoropt.canonical.field import Field, curved_leaves
from kantoropt.canonical.frame import Box
from kantoropt.canonical.measure import Measure
from kantoropt.numerics.arrays import Array, PointFunction, subdivide, with_points
from kantoropt.numerics.boxes import Boxes, stencil
from kantoropt.numerics.roots import bisect

_SCAN_POINTS = 768
_BISECTIONS = 34
_HALVED_AT_ONCE = 16  # cells on a line
_SEAM_MASS = 1e-8
_MOST_BREAKS = 64  # on one line; quadrature finds any others, and charges for them


def round_breaks(places: Array) -> Array:
    return np.concatenate([places - clearance(places), places + clearance(places)], axis=-1)


def reach(box: Box, axis: int) -> tuple[float, float]:
    """The walls of an axis, or just inside the ends of a turn, where wrapping cannot swap them."""
    low, high = box.lower[axis], box.upper[axis]
    return (low + clearance(low), high - clearance(high)) if box.periodic[axis] else (low, high)


def spread_evenly(edges: Array, weights: Array, cells: int, even_share: float) -> Array:
    """New edges that share out the weight of the old cells, with some kept for even spacing. Row by row."""
    rows, weights = np.atleast_2d(edges, weights)
    shares = (1 - even_share) * weights / np.maximum(weights.sum(axis=1, keepdims=True), TINY)
    running = np.zeros(rows.shape)
    running[:, 1:] = np.cumsum(shares + even_share * np.diff(rows) / (rows[:, -1:] - rows[:, :1]), axis=1)
    levels = np.linspace(0, 1, cells + 1)
    spread = [np.interp(levels, *row) for row in zip(running / running[:, -1:], rows, strict=True)]
    return np.reshape(spread, (*edges.shape[:-1], cells + 1))


@dataclass(frozen=True, eq=False)
class SliceLines:
    """Lines along `axis`, one through each of the points `through`."""

    box: Box
    axis: int
    through: Array
    _found: dict[Hashable, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.through)

    def __getitem__(self, rows: slice | Array) -> SliceLines:
        return SliceLines(self.box, self.axis, self.through[rows])

    def at(self, function: PointFunction, places: Array) -> Array:
        """Values at places along the lines. Their first axis has an entry for each line, or one for all."""
        places = np.broadcast_to(places, (len(self), *places.shape[1:]))
        quadratic = function.quadratic if isinstance(function, Field) else None
        if quadratic and not self.box.periodic.any():
            feet = np.where(np.arange(self.through.shape[1]) == self.axis, 0.0, self.through)
            slope = 2 * feet @ quadratic.matrix[self.axis] + quadratic.vector[self.axis]
            slope, height = (part.reshape(-1, *[1] * (places.ndim - 1)) for part in (slope, quadratic(feet)))
            return (quadratic.matrix[self.axis, self.axis] * places + slope) * places + height
        values, count = np.empty(places.shape), max(places[:1].size, 1)
        for rows in blocks(len(self), count):
            points = np.repeat(self.through[rows], count, axis=0)
            points[:, self.axis] = places[rows].ravel()
            with np.errstate(all="ignore"):
                found = function(self.box.wrap(points) if self.box.periodic.any() else points)
            values[rows] = np.reshape(found, places[rows].shape)
        return values

    def potential(self, field: Field) -> Potential:
        return lambda places, rows: self[rows].at(field, places)

    def breaks(self, fields: Sequence[Field], knots: Array) -> Array:
        """Where the fields jump, kink or turn infinite: a row for each line, padded by NaN."""
        return self._gathered(SliceLines._leaf_breaks, curved_leaves(fields), knots)

    def features(self, fields: Sequence[Field], knots: Array) -> Array:
        """Places that resolve what slips between the knots: a row for each line, padded by NaN."""
        leaves = [leaf for leaf in rough_leaves(fields) if may_hide(leaf, self.box)]
        return self._gathered(SliceLines._leaf_features, leaves, knots)

    def _gathered(
        self, find: Callable[[SliceLines, Field, Array], Array], leaves: list[Field], knots: Array
    ) -> Array:
        """What `find` gives for each leaf, side by side. It is asked only once."""
        found = [np.zeros((len(self), 0))]
        for leaf in leaves:
            if (key := (find, leaf, knots.tobytes())) not in self._found:
                self._found[key] = find(self, leaf, knots)
            found.append(self._found[key])
        return np.hstack(found)

    def _leaf_features(self, leaf: Field, knots: Array) -> Array:
        cells, parts = len(knots) - 1, []
        for block in blocks(len(self), 4 * cells):
            lower, upper = np.repeat(self.through[None, block], 2, axis=0).repeat(cells, axis=1)
            count = len(lower) // cells
            lower[:, self.axis], upper[:, self.axis] = np.tile(knots[:-1], count), np.tile(knots[1:], count)
            ends = np.outer(stencil(1, 2), np.arange(lower.shape[1]) == self.axis)
            halved, owners, _ = reveal(leaf, Boxes(lower, upper), ends, _HALVED_AT_ONCE * count)
            parts.append((block.start + owners // cells, halved.middle[:, self.axis]))
        rows, places = map(np.concatenate, zip(*parts, strict=True))
        return by_row(rows, places, len(self))

    def resolving(self, fields: Sequence[Field], knots: Array) -> Array:
        """For each line, the knots and the features."""
        features = np.nan_to_num(self.features(fields, knots), nan=knots[-1])
        return np.sort(np.hstack([np.broadcast_to(knots, (len(self), len(knots))), features]), axis=1)

    def smooth_cells(self, fields: Sequence[Field], knots: Array) -> Array:
        """For each line, edges between which the fields are smooth and hide nothing."""
        return self.edges(self.resolving(fields, knots), self.breaks(fields, knots))

    def edges(self, knots: Array, breaks: Array) -> Array:
        """For each line, the knots, and a thin cell round each break."""
        knots = np.broadcast_to(knots, (len(self), knots.shape[-1]))
        extra = np.clip(np.nan_to_num(round_breaks(breaks), nan=np.inf), knots[:, :1], knots[:, -1:])
        return np.sort(np.hstack([knots, extra]), axis=1)

    def count_breaks(self, fields: Sequence[Field], knots: Array) -> Array:
        """How many times the fields' switches change sign on each line."""
        count = np.zeros(len(self))
        for leaf in curved_leaves(fields):
            for test, scan in self._tests(leaf, knots):
                count += np.count_nonzero(np.diff(self.at(test, scan)), axis=1)
        return count

    def _tests(self, leaf: Field, knots: Array) -> Iterator[tuple[PointFunction, Array]]:
        """Functions that change where the field breaks, each with the places at which to try it."""
        line = subdivide(knots, _SCAN_POINTS // len(knots) + 1)
        scan = np.broadcast_to(line, (len(self), len(line)))
        if (features := self.features([leaf], knots)).size:
            scan = np.sort(np.hstack([scan, np.nan_to_num(features, nan=knots[-1])]), axis=1)
        for switch in leaf.switches:
            yield (lambda points, f=switch: f(points) > 0), scan  # type: ignore[misc]
        if not leaf.is_step:
            yield (lambda points: np.isfinite(leaf(points))), scan
        elif not leaf.switches:
            yield (lambda points: leaf(points) > 0.5), scan

    def _leaf_breaks(self, leaf: Field, knots: Array) -> Array:
        found = [self.flips(test, scan) for test, scan in self._tests(leaf, knots)]
        places = np.sort(np.hstack(found), axis=1)
        places[:, 1:][np.diff(places) < clearance(places[:, 1:]) / 8] = np.nan
        places = np.sort(places, axis=1)
        return places[:, np.isfinite(places).any(axis=0)][:, :_MOST_BREAKS]

    def flips(self, test: PointFunction, scan: Array) -> Array:
        """Where a function with few values changes: a row for each line, padded by NaN."""
        state = self.at(test, scan)
        rows, columns = np.nonzero(state[:, 1:] != state[:, :-1])
        kept = np.arange(len(rows)) - np.searchsorted(rows, rows) < _MOST_BREAKS
        rows, columns = rows[kept], columns[kept]
        crossed, before, ends = (
            self[rows],
            state[rows, columns],
            (scan[rows, columns], scan[rows, columns + 1]),
        )
        left, right = bisect(lambda places: crossed.at(test, places) == before, *ends, _BISECTIONS)
        return by_row(rows, (left + right) / 2, len(self))


def shared_breaks(breaks: Array) -> Array:
    """The breaks that several lines have in common: edges that run straight across them."""
    places = np.sort(breaks[np.isfinite(breaks)])
    starts = np.flatnonzero(np.diff(places, prepend=-np.inf) > clearance(places) / 8)
    counts = np.diff(starts, append=len(places))
    several = counts >= max(min(3, len(breaks)), len(breaks) // 16)
    return places[starts[several]][:_MOST_BREAKS]


def span(measure: Measure, axis: int) -> tuple[float, float]:
    """A range that holds the measure's conditional distributions along an axis, even far from its bulk."""
    low, high = (corner[axis] for corner in measure.support)
    walls = reach(measure.box, axis)
    if measure.box.periodic[axis]:
        return walls
    return max(low - (high - low) / 4, walls[0]), min(high + (high - low) / 4, walls[1])


def tabulate(measure: Measure, lines: SliceLines, cells: int) -> tuple[Densities, Array, Array]:
    """The conditional distribution on each line, ln of the integral along it, and that one's error."""
    energy = measure.energy
    scan = with_points(
        np.linspace(*span(measure, lines.axis), 257), landmarks([energy], lines.box, lines.axis, 256)
    )
    knots = np.broadcast_to(scan, (len(lines), len(scan)))
    for count, even_share in ((cells // 2, 0.2), (cells, 0.06)):
        logs = -lines.at(energy, knots)
        heights = np.exp(np.maximum(logs - np.nan_to_num(logs.max(axis=1, keepdims=True)), -500) / 5)
        weights = np.maximum(heights[:, 1:], heights[:, :-1]) * np.diff(knots)
        knots = spread_evenly(knots, weights, count, even_share)
    smooth = measure.components is not None
    edges = knots if smooth else lines.edges(knots, lines.breaks([energy], scan))
    parts = [_integrate(energy, lines[rows], edges[rows]) for rows in blocks(len(lines), cells)]
    masses, tilts, drift, log_masses, errors = map(np.concatenate, zip(*parts, strict=True))
    return Densities(edges[:, :-1], edges[:, 1:], masses, tilts, drift), log_masses, errors


def _integrate(energy: Field, lines: SliceLines, edges: Array) -> tuple[Array, ...]:
    widths = np.diff(edges)
    logs = -lines.at(energy, edges[:, :-1, None] + widths[:, :, None] * NODES)
    thin = is_thin(edges)
    left_out = np.where(thin, logs.max(axis=2), -np.inf)
    logs[thin] = -np.inf
    peaks = logs.max(axis=(1, 2))
    logs[peaks == -np.inf] = 0.0  # an empty line has no weight, so any distribution will do
    samples = np.exp(logs - logs.max(axis=(1, 2), keepdims=True))
    means = samples @ WEIGHTS
    totals = (means * widths).sum(axis=1, keepdims=True)
    masses, errors = means * widths / totals, np.abs(samples @ NULL) * widths / totals
    # The thin cells at breaks, and the like at a seam, hold mass that the table lacks.
    errors += np.exp(np.minimum(left_out - logs.max(axis=(1, 2))[:, None], 30)) * widths / totals
    errors += _SEAM_MASS * lines.box.periodic.any() * masses
    with np.errstate(invalid="ignore"):
        tilts = clipped_tilts((logs[:, :, 3] - logs[:, :, 1]) / (NODES[3] - NODES[1]))
    shape = np.exp(tilts[:, :, None] * NODES) * (tilts / np.expm1(tilts))[:, :, None]
    misfit = np.abs(samples / np.maximum(means, TINY)[:, :, None] - shape).max(axis=2)
    # An error in one cell's mass shifts every level on its lighter side, and the rest through the norm.
    whole, below, before = errors.sum(axis=1, keepdims=True), masses.cumsum(axis=1), errors.cumsum(axis=1)
    slip = before * np.abs(1 - below) + (whole - before + errors) * below
    drift = widths * (masses * np.minimum(misfit / 4, 1) + slip)
    return masses, tilts, drift, peaks + np.log(totals[:, 0]), whole[:, 0]
