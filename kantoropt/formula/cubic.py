"""A piecewise cubic with a continuous gradient, enclosed on cells of any size.

On each piece, the cubic and its derivatives lie within the range of their Bezier control points. A cell
gets the value and the gradient at its middle, and a remainder from the pieces that it touches.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from kantoropt.formula.elementary import clip
from kantoropt.formula.interval import LIBRARY_ERROR, Array, Interval
from kantoropt.formula.planes import Planes

_CHUNK = 65536  # pieces at a time, to bound the memory


class RangeMaximum:
    """Upper bounds on values (..., k) over boxes of indices, from copies coarser by powers of two."""

    def __init__(self, values: Array) -> None:
        self._copies = {(0,) * (values.ndim - 1): values}

    def __call__(self, first: Any, last: Any) -> Array:
        """Indices have shape (d, n), and the result (k, n). A box meets at most 2^d entries of its copy."""
        depths = np.frexp(np.maximum(last - first - 1, 0))[1]
        kinds, parts = np.atleast_1d(np.ravel_multi_index(depths, (32,) * len(depths))), []
        order = np.argsort(kinds, kind="stable")
        for at in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1):
            depth = depths[:, at[:1]]
            copy = self._copy(tuple(depth[:, 0]))
            corners = itertools.product(*zip(first[:, at] >> depth, last[:, at] >> depth, strict=True))
            parts.append(functools.reduce(np.maximum, (copy[corner] for corner in corners)))
        return np.concatenate(parts)[np.argsort(order)].T

    def _copy(self, depth: tuple[int, ...]) -> Array:
        if depth not in self._copies:
            axis = int(np.argmax(depth))
            finer = self._copy(tuple(level - (k == axis) for k, level in enumerate(depth)))
            self._copies[depth] = np.maximum.reduceat(finer, np.arange(0, finer.shape[axis], 2), axis)
        return self._copies[depth]


class Cubic:
    """The tensor Hermite cubic, constant beyond its end nodes.

    `jets[j]` holds, on the grid, the mixed derivative along the axes whose bits are set in j.
    """

    def __init__(self, nodes: Sequence[Array], jets: Array) -> None:
        self.nodes, self.jets = nodes, jets
        self._pairs = list(itertools.combinations_with_replacement(range(len(nodes)), 2))

    def enclose(self, xs: list[Planes]) -> Planes:
        xs = [clip(x, line[0], line[-1]) for x, line in zip(xs, self.nodes, strict=True)]
        middles = np.broadcast_arrays(*(np.clip(x.range.middle, x.low, x.high) for x in xs), xs[0].centre)[
            :-1
        ]
        first, last = (
            self._pieces([getattr(x, end) + 0 * middles[0] for x in xs]) for end in ("low", "high")
        )
        ends = self._extremes(first, last)
        range, *bends = (Interval(-below, above) for below, above in zip(ends[::2], ends[1::2], strict=True))
        offset, *gradient = self._at(middles)
        reach = [x.range.reach(middle) for x, middle in zip(xs, middles, strict=True)]
        for (i, j), bend in zip(self._pairs, bends, strict=True):
            offset += bend * (Interval(0.0, 0.5) if i == j else Interval(-1.0, 1.0)) * reach[i] * reach[j]
        return Planes.expansion(list(zip(gradient, xs, middles, strict=True)), offset, range)

    def _pieces(self, places: Sequence[Array]) -> Any:
        found = [np.searchsorted(line, x, "right") - 1 for line, x in zip(self.nodes, places, strict=True)]
        return np.array([k.clip(0, len(line) - 2) for line, k in zip(self.nodes, found, strict=True)])

    def _controls(self, pieces: Any) -> tuple[Array, list[Array], Array]:
        """Control points (4, ..., 4, n), the pieces' widths, and more than rounding can do to any of them."""
        dim = len(pieces)
        widths = [line[k + 1] - line[k] for line, k in zip(self.nodes, pieces, strict=True)]
        controls = np.empty((*[4] * dim, pieces.shape[1]))
        for entry in np.ndindex(controls.shape[:-1]):  # value, slope, slope, value along each axis
            jet = sum(2**axis for axis, place in enumerate(entry) if place in (1, 2))
            controls[entry] = self.jets[jet][tuple(pieces + np.array(entry)[:, None] // 2)]
        for axis, width in enumerate(widths):
            view = np.moveaxis(controls, axis, 0)
            view[1], view[2] = view[0] + view[1] * (width / 3), view[3] - view[2] * (width / 3)
        return controls, widths, LIBRARY_ERROR * np.abs(controls).reshape(4**dim, -1).max(axis=0)

    def _at(self, places: Sequence[Array]) -> list[Interval]:
        """The value and the gradient, by de Casteljau's means."""
        pieces = self._pieces(places)
        controls, widths, error = self._controls(pieces)
        found = []
        for along in (None, *range(len(pieces))):
            points = controls if along is None else np.diff(controls, axis=along) * (3 / widths[along])
            for line, piece, x, width in zip(self.nodes, pieces, places, widths, strict=True):
                share = (x - line[piece]) / width
                while len(points) > 1:
                    points = points[:-1] + share * (points[1:] - points[:-1])
                points = points[0]
            found.append(Interval.around(points, error if along is None else error * (6 / widths[along])))
        return found

    @functools.cached_property
    def _extremes(self) -> RangeMaximum:
        """Minus the least, and the most, of the value and of each second derivative."""
        shape = tuple(len(line) - 1 for line in self.nodes)
        found = np.empty((np.prod(shape), 2 + 2 * len(self._pairs)))
        for start in range(0, len(found), _CHUNK):
            chunk = np.arange(start, min(start + _CHUNK, len(found)))
            controls, widths, error = self._controls(np.array(np.unravel_index(chunk, shape)))
            parts = [(controls, error)]
            for i, j in self._pairs:
                factor = (6 if i == j else 9) / widths[i] / widths[j]
                parts.append((np.diff(np.diff(controls, axis=i), axis=j) * factor, 4 * error * factor))
            ends = [(sign * part).reshape(-1, len(chunk)).max(0) + e for part, e in parts for sign in (-1, 1)]
            found[chunk] = np.fmin(np.transpose(ends), np.inf)
        return RangeMaximum(found.reshape(*shape, -1))
