"""Cubic interpolation on a grid that has a continuous gradient and never overshoots.

On a line it is the PCHIP of Fritsch and Butland (1984). With more axes it is the tensor Hermite cubic on
those slopes. A cubic stays within the range of its Bezier control points, so each node's derivatives are
scaled down until all control points near it lie within the range of their cell's corners.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from kantoropt.formula.cubic import Cubic, RangeMaximum
from kantoropt.formula.elementary import maximum
from kantoropt.formula.interval import Array, Interval
from kantoropt.formula.planes import EVERYWHERE, Planes, on_circles, where
from kantoropt.formula.syntax import FormulaError

Ring = tuple[float, float]

PRINTING = 0.1  # of a cell: how far a printed coordinate may be from the true one
_CHUNK = 8192  # points at a time, so that the work stays in the processor's cache


class Interpolant:
    """Beyond its end nodes an axis keeps the end value, or repeats if it has the ends of a ring.

    A node whose value is +inf makes the places nearest to it +inf.
    """

    def __init__(self, nodes: Sequence[Array], values: Array, rings: Sequence[Ring | None]) -> None:
        nodes = list(nodes)
        for axis, ring in enumerate(rings):
            if ring:
                nodes[axis], values = _one_turn(nodes[axis], values, axis, ring)
        self.periods = [ring[1] - ring[0] if ring else None for ring in rings]
        self.nodes, self.starts = list(nodes), [line[0] for line in nodes]
        for axis, period in enumerate(self.periods):
            if period:  # copies beyond both ends give the nodes at the seam all their neighbours
                turns, index = np.divmod(np.arange(-3, len(nodes[axis]) + 4), len(nodes[axis]))
                self.nodes[axis] = nodes[axis][index] + turns * period
                values = values.take(index, axis)
        self.shape = values.shape
        forbidden = np.isinf(values)
        self.forbidden = forbidden.ravel() if forbidden.any() else None
        values = _filled(values, forbidden)
        self.least = values.min()
        self.jets = _limited_jets(self.nodes, values).reshape(-1, values.size)

    def __call__(self, points: Array) -> Array:
        result = np.empty(len(points))
        for start in range(0, len(points), _CHUNK):
            result[start : start + _CHUNK] = self._at(points[start : start + _CHUNK])
        return result

    def enclose(self, xs: list[Planes], is_operand: bool = False) -> Planes:
        """A forbidden place counts as undefined; but in a formula as infinite, since that may cap it."""
        circles = {k: (self.starts[k], Interval(period)) for k, period in enumerate(self.periods) if period}
        return on_circles(functools.partial(self._enclose_one_turn, is_operand=is_operand), xs, circles)

    def _enclose_one_turn(self, xs: list[Planes], is_operand: bool) -> Planes:
        found = maximum(self._cubic.enclose(xs), Planes.of(self.least))
        if self.forbidden is None:
            return found
        first, last = [], []
        for x, line in zip(xs, self.nodes, strict=True):
            halfway = (Interval(line[:-1]) + line[1:]) * 0.5
            first.append(np.searchsorted(halfway.high, x.low + 0 * found.centre, "left"))
            last.append(np.searchsorted(halfway.low, x.high + 0 * found.centre, "right"))
        some_forbidden, some_allowed = self._nearest_nodes(np.array(first), np.array(last)) > 0
        if is_operand:
            reaching = Interval(np.where(some_allowed, found.low, np.finfo(float).max), np.inf)
            return where(some_forbidden, Planes.of(reaching, found.holes), found)
        return found.undefined(np.maximum(found.holes, np.where(some_allowed, some_forbidden, EVERYWHERE)))

    @functools.cached_property
    def _cubic(self) -> Cubic:
        return Cubic(self.nodes, self.jets.reshape(-1, *self.shape))

    @functools.cached_property
    def _nearest_nodes(self) -> RangeMaximum:
        forbidden = np.reshape(self.forbidden, self.shape)  # type: ignore[arg-type]
        return RangeMaximum(np.stack([forbidden, ~forbidden], axis=-1).astype(float))

    def _at(self, points: Array) -> Array:
        corner = nearest = np.zeros(len(points), int)
        bases: list[tuple[Any, ...]] = []
        for axis, line in enumerate(self.nodes):
            x, period = points[:, axis], self.periods[axis]
            if period:
                x = x - period * np.floor((np.nan_to_num(x, posinf=0, neginf=0) - self.starts[axis]) / period)
            cell = np.clip(np.searchsorted(line, x, "right") - 1, 0, len(line) - 2)
            left = line[cell]
            width = line[cell + 1] - left
            t = np.clip((x - left) / width, 0, 1)
            # Measured from the nearer node, so that a rim of 1e32 at the other one costs no digits.
            rest = np.clip((line[cell + 1] - x) / width, 0, 1)
            bend, near = width * t * rest, np.minimum(t, rest)
            rise = np.copysign(near * near * (3 - 2 * near), rest - t)
            bases.append((t > rest, rise, bend * rest, -bend * t))
            corner = corner * len(line) + cell
            if self.forbidden is not None:
                nearest = nearest * len(line) + cell + (t > 0.5)
        values = np.maximum(self._blend(bases, 0, corner), self.least)  # rounding must not go below zero
        return values if self.forbidden is None else np.where(self.forbidden[nearest], np.inf, values)

    def _blend(self, bases: list[tuple[Array, ...]], jet: int, corner: Array, axis: int = 0) -> Array:
        """Interpolate one derivative along this axis and the later ones."""
        if axis == len(bases):
            return self.jets[jet].take(corner)
        from_right, rise, left_slope, right_slope = bases[axis]
        beyond = corner + int(np.prod(self.shape[axis + 1 :]))
        left, right, left_rate, right_rate = (
            self._blend(bases, jet + order * 2**axis, node, axis + 1)
            for order in (0, 1)
            for node in (corner, beyond)
        )
        return (
            np.where(from_right, right, left)
            + rise * (right - left)
            + left_slope * left_rate
            + right_slope * right_rate
        )


def _one_turn(line: Array, values: Array, axis: int, ring: Ring) -> tuple[Array, Array]:
    """The nodes of one period. An end point that is repeated takes the mean of its two values."""
    period, cell = ring[1] - ring[0], np.diff(line).max()
    slack = PRINTING * min(line[1] - line[0], line[-1] - line[-2])
    if line[-1] - line[0] > period + slack:  # some programs pad a periodic table with copies
        is_covered = max(line[0] - ring[0], ring[1] - line[-1]) <= cell + slack
        start = ring[0] if is_covered else (line[0] + line[-1] - period) / 2
        kept = np.flatnonzero((line >= start - slack) & (line <= start + period + slack))
        if len(kept) < 2 or max(start - line[0], line[-1] - start - period) > period / 2 + slack:
            raise FormulaError(
                f"covers {line[0]:g} to {line[-1]:g}, far more than the period from "
                f"{ring[0]:g} to {ring[1]:g}. Are both in the same unit?"
            )
        line, values = line[kept], values.take(kept, axis)
    gap = period - (line[-1] - line[0])
    if gap > (1 + PRINTING) * cell:
        raise FormulaError(
            f"covers {line[0]:g} to {line[-1]:g}, which does not fill the period from {ring[0]:g} to "
            f"{ring[1]:g}. Is the file cut short?"
        )
    if gap > slack:
        return line, values
    values = np.moveaxis(values, axis, 0)
    joined = np.concatenate([(values[:1] + values[-1:]) / 2, values[1:-1]])
    return line[:-1], np.moveaxis(joined, 0, axis)


def _shifted(values: Array, axis: int, step: int) -> Array:
    return values.take(np.arange(values.shape[axis]) + step, axis, mode="clip")


def _filled(values: Array, forbidden: Array) -> Array:
    """Each infinite node takes its highest finite neighbour, so that the rim of a hole makes no well."""
    if not forbidden.any():
        return values
    highest = np.where(forbidden, -np.inf, values)
    for axis in range(values.ndim):
        highest = functools.reduce(np.maximum, (_shifted(highest, axis, step) for step in (-1, 0, 1)))
    return np.where(forbidden, np.where(np.isfinite(highest), highest, highest.max()), values)


def _slopes(line: Array, values: Array, axis: int) -> Array:
    values = np.moveaxis(values, axis, -1)
    widths = np.diff(line)
    secants = np.diff(values) / widths
    if len(line) == 2:
        return np.moveaxis(np.repeat(secants, 2, axis=-1), -1, axis)
    slopes = np.empty_like(values)
    before, after = secants[..., :-1], secants[..., 1:]
    share = (widths[:-1] + 2 * widths[1:]) / (3 * (widths[:-1] + widths[1:]))
    with np.errstate(all="ignore"):
        harmonic = 1 / (share / before + (1 - share) / after)
    slopes[..., 1:-1] = np.where(np.sign(before) * np.sign(after) > 0, harmonic, 0.0)
    for end, inner in ((0, 1), (-1, -2)):
        last = secants[..., end]
        guess = last + (last - secants[..., inner]) * widths[end] / (widths[end] + widths[inner])
        slopes[..., end] = np.clip(guess, np.minimum(3 * last, 0), np.maximum(3 * last, 0))
    return np.moveaxis(slopes, -1, axis)


def _limited_jets(nodes: list[Array], values: Array) -> Array:
    """Entry j is the mixed derivative along the axes whose bits are set in j."""
    dim = len(nodes)
    jets = np.empty((2**dim, *values.shape))
    jets[0] = values
    for jet in range(1, 2**dim):
        axes = [axis for axis in range(dim) if jet >> axis & 1]
        jets[jet] = sum(_slopes(nodes[axis], jets[jet - 2**axis], axis) for axis in axes) / len(axes)
    scale = np.ones(values.shape)
    for steps in itertools.product((-1, 1), repeat=dim) if dim > 1 else ():
        lowest, highest, offsets = values, values, jets.copy()
        offsets[0] = 0
        for axis, step in enumerate(steps):
            lowest = np.minimum(lowest, _shifted(lowest, axis, step))
            highest = np.maximum(highest, _shifted(highest, axis, step))
            reach = (_shifted(nodes[axis], 0, step) - nodes[axis]).reshape(-1, *[1] * (dim - 1 - axis)) / 3
            for jet in range(2**dim):
                if jet >> axis & 1:
                    offsets[jet] = offsets[jet - 2**axis] + reach * offsets[jet]
        for room, need in ((highest - values, offsets.max(axis=0)), (values - lowest, -offsets.min(axis=0))):
            scale = np.minimum(scale, np.divide(room, need, out=np.ones(values.shape), where=need > room))
    jets[1:] *= scale
    return jets
