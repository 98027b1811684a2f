"""Newton descent of |x - y|^2 + u(y) from many seeds at once, in space or along an edge of u."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.numerics.arrays import Array, squares
from kantoropt.numerics.newton import newton_each
from kantoropt.numerics.tensor_spline import eliminate

_MOST_STEPS = 60
_STENCIL = 1e-4  # the fourth root of rounding, which is best for second differences


class Minimum(NamedTuple):
    places: Array  # (n, d), inside the walls and not wrapped, so that place - point is the move
    values: Array  # the cost at each place; +inf if nowhere is allowed
    errors: Array  # how much lower the true minimum may be

    def improve(self, rows: Array, other: "Minimum", margin: float = 0.0) -> None:
        """In these rows, take what another descent has found, if it is lower by the margin."""
        better = other.values < self.values[rows] - margin
        for mine, theirs in zip(self, other, strict=True):
            mine[rows[better]] = theirs[better]


class Surface(Protocol):
    """An edge. `rows` says which of the descents are meant."""

    @property
    def freedom(self) -> int: ...

    def chart(self, places: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Tangents (k, n, d), and the places on the surface at tiny offsets (k, n) along them."""

    def retract(self, places: Array, rows: Array) -> Array:
        """Places on the surface near these, or NaN."""


def descend(
    land: Landscape, points: Array, seeds: Array, costs: Array, surface: Surface | None = None
) -> Minimum:
    """The local minima. Their errors are what Newton's model still expects to gain."""
    values, errors = costs.copy(), np.zeros(len(points))
    if not len(points) or (surface is not None and not surface.freedom):
        return Minimum(seeds.copy(), values, errors)
    stiffness, setbacks, hopes = np.zeros((3, len(points)))
    last_steps, before = np.zeros(seeds.shape), np.full(len(points), np.inf)

    def direction(ys: Array, rows: Array) -> tuple[Array, Array]:
        xs, value = points[rows], values[rows]
        spacing = _STENCIL * (1 + np.abs(value)) ** 0.25 / np.clip(stiffness[rows] / 20, 1, 1e6) ** 0.5
        tangents, slope, curvature = _model(land, xs, ys, spacing, surface)
        step = newton_step(slope, curvature)
        gain, moved = -(slope * step).sum(axis=0) / 2, squares(ys - xs)
        step = step.T if tangents is None else np.einsum("kn,knd->nd", step, tangents)
        enough = 1e-9 * moved + 1e-14 * np.abs(value) + 1e-26
        stiffness[rows] = np.nan_to_num(np.abs(np.einsum("kkn->kn", curvature)).max(axis=0))
        # A stencil that straddles a kink or a jump gives a model that says nothing.
        straddles = ~np.isfinite(gain) | ((stiffness[rows] * spacing > 1e-2) & (gain > 100 * enough))
        errors[rows] = np.where(straddles, np.inf, gain)
        # Steps that gain much less than they promise have met an edge, which has a search of its own.
        setbacks[rows] += before[rows] - value < 0.2 * hopes[rows]
        before[rows], hopes[rows] = value, gain
        last_steps[rows] = np.where((gain <= enough)[:, None], step, 0)
        is_over = ~(gain > enough) | (setbacks[rows] >= (3 if land.field.switches else 20))
        # No step is much longer than the move so far, which keeps it near its basin where u is not convex.
        return step * np.minimum(1, (1 + np.sqrt(moved)) / np.sqrt(squares(step) + 1e-300))[:, None], is_over

    def advance(tried: Array, rows: Array, slack: float = 0.0) -> tuple[Array, Array]:
        tried = land.clip(tried) if surface is None else surface.retract(tried, rows)
        found = squares(tried - points[rows]) + land(tried)
        better = found < values[rows] + slack * np.abs(values[rows])
        values[rows[better]] = found[better]
        return tried, better

    places, _ = newton_each(seeds, direction, advance, _MOST_STEPS, shrink=0.25, most_cuts=6)
    rows = np.flatnonzero(last_steps.any(axis=1))  # it gains nothing, but doubles the digits of the place
    tried, better = advance(places[rows] + last_steps[rows], rows, 1e-14)
    places[rows[better]] = tried[better]
    return Minimum(places, values, np.where(np.isfinite(values), errors, 0.0))


def _model(
    land: Landscape, x: Array, y: Array, spacing: Array, surface: Surface | None
) -> tuple[Array | None, Array, Array]:
    """The tangents of the surface, and the slope and the curvature of the cost along them."""
    if surface is not None:
        tangents, chart = surface.chart(y)

        def cost(offsets: Array) -> Array:
            there = chart(offsets)
            return squares(there - x) + land.without_steps(there)

        return tangents, *_differences(cost, surface.freedom, spacing)

    centre = np.clip(y, land.lower + spacing[:, None], land.upper - spacing[:, None]) if land.has_walls else y
    slope, curvature = _differences(lambda offsets: land.without_steps(centre + offsets.T), land.dim, spacing)
    if land.has_walls:
        slope += np.einsum("ijn,nj->in", curvature, y - centre)
    slope += 2 * (y - x).T
    curvature += 2 * np.eye(land.dim)[:, :, None]
    if land.has_walls:
        free = ~(((y <= land.lower).T & (slope > 0)) | ((y >= land.upper).T & (slope < 0)))
        slope *= free
        curvature *= (free & free[:, None]) | np.eye(land.dim, dtype=bool)[:, :, None]
    return None, slope, curvature


def _differences(function: Callable[[Array], Array], count: int, spacing: Array) -> tuple[Array, Array]:
    units = np.eye(count)[:, :, None] * spacing
    middle = function(0 * units[0])
    ahead, behind = (np.stack([function(sign * unit) for unit in units]) for sign in (1, -1))
    curvature = np.empty((count, count, len(spacing)))
    curvature[np.arange(count), np.arange(count)] = ahead + behind - 2 * middle
    for i, j in itertools.combinations(range(count), 2):
        curvature[i, j] = curvature[j, i] = function(units[i] + units[j]) - ahead[i] - ahead[j] + middle
    return (ahead - behind) / (2 * spacing), curvature / spacing**2


def newton_step(slope: Array, curvature: Array) -> Array:
    """With each pivot made positive, so that the step goes downhill."""
    return eliminate(curvature, -slope, 1e-6 + 1e-9 * np.abs(curvature).max(axis=1))[0]
