"""Newton descent of |x - y|^2 + u(y) from many seeds at once, in space or along the edges of u."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from kantoropt.canonical.field import Field, split_steps
from kantoropt.canonical.frame import Box
from kantoropt.numerics.arrays import Array

_MOST_STEPS = 60
_CUTS = (0.4, 0.15, 0.03, 3e-3, 1e-4)
_STENCIL = 1e-4


def squares(vectors: Array) -> Array:
    return np.einsum("nd,nd->n", vectors, vectors)


class Landscape:
    """A field that is +inf beyond the walls and wherever it has no finite value."""

    def __init__(self, field: Field, box: Box) -> None:
        self.field, self.box, self.dim = field, box, len(box.lower)
        self.lower = np.where(box.periodic, -np.inf, box.lower)
        self.upper = np.where(box.periodic, np.inf, box.upper)
        self.has_walls = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        self.turns = [(k, box.lower[k], box.period[k]) for k in np.flatnonzero(box.periodic)]
        self.gradual, self.stepped = split_steps(field, self.dim)

    def wrap(self, points: Array) -> Array:
        if not self.turns:
            return points
        wrapped = points.copy()
        for axis, start, period in self.turns:
            wrapped[:, axis] -= period * np.floor((points[:, axis] - start) / period)
        return wrapped

    def clip(self, points: Array) -> Array:
        return np.clip(points, self.lower, self.upper) if self.has_walls else points

    def __call__(self, points: Array) -> Array:
        values = self.field(self.wrap(points))
        allowed = np.isfinite(values)
        return np.where(allowed & self.box.contains(points) if self.has_walls else allowed, values, np.inf)

    def steps(self, points: Array) -> Array:
        return self.stepped(self.wrap(points))

    def without_steps(self, points: Array) -> Array:
        """The part of the field that has a slope."""
        return self.gradual(self.wrap(points))


@dataclass(frozen=True)
class Chart:
    """Local coordinates round each of n places. Coordinates have shape (k, n)."""

    near: Callable[[Array], Array]  # for the tiny steps of a stencil
    far: Callable[[Array, Array], Array]  # for any step, from the places with these indices


class Surface(Protocol):
    @property
    def freedom(self) -> int: ...

    def chart(self, places: Array, rows: Array) -> Chart: ...


def descend(
    land: Landscape, points: Array, places: Array, values: Array, surface: Surface | None = None
) -> tuple[Array, Array, Array]:
    """The local minima, their values, and how much lower Newton's model says that they could be."""
    places, values, doubt = places.copy(), values.copy(), np.zeros(len(points))
    freedom = land.dim if surface is None else surface.freedom
    rows = np.flatnonzero(np.isfinite(values)) if freedom else np.zeros(0, int)
    spacing = _STENCIL * (1 + np.abs(values[rows])) ** 0.25
    setbacks = np.zeros(len(rows))
    for _ in range(_MOST_STEPS):
        if not len(rows):
            break
        x, y, before = points[rows], places[rows], values[rows]
        chart, slope, curvature = _model(land, x, y, spacing, surface, rows)
        step = _newton_step(slope, curvature)
        gain = -(slope * step).sum(axis=0) / 2
        moved = squares(y - x)
        enough = 1e-9 * moved + 1e-14 * np.abs(before) + 1e-26
        cuts = _line_search(land, chart, step, gain > enough, x, y, after := before.copy())
        places[rows], values[rows] = y, after
        stiffness = np.abs(np.einsum("kkn->kn", curvature)).max(axis=0)
        # A stencil that straddles a kink or a jump gives a model that says nothing.
        straddles = ~np.isfinite(gain) | ((stiffness * spacing > 1e-2) & (gain > 100 * enough))
        doubt[rows] = np.where(straddles, np.inf, gain)
        # Steps that are cut and gain little have met an edge, which has a search of its own.
        setbacks = setbacks + ((cuts > 0) & (before - after < 0.2 * gain) & (cuts <= len(_CUTS)))
        going = (gain > enough) & (after < before) & (setbacks < (3 if land.field.switches else 12))
        spacing = _STENCIL * (1 + np.abs(after)) ** 0.25 / np.clip(stiffness / 20, 1, 1e6) ** 0.5
        rows, spacing, setbacks = rows[going], spacing[going], setbacks[going]
    return places, values, doubt


def _model(
    land: Landscape, x: Array, y: Array, spacing: Array, surface: Surface | None, rows: Array
) -> tuple[Chart, Array, Array]:
    if surface is not None:
        chart = surface.chart(y, rows)

        def cost(offsets: Array) -> Array:
            there = chart.near(offsets)
            return squares(there - x) + land.without_steps(there)

        return chart, *_differences(cost, surface.freedom, spacing)

    start = y.copy()
    centre = (
        np.clip(y, land.lower + spacing[:, None], land.upper - spacing[:, None]) if land.has_walls else start
    )
    chart = Chart(lambda offsets: centre + offsets.T, lambda offsets, at: land.clip(start[at] + offsets.T))
    slope, curvature = _differences(
        lambda offsets: land.without_steps(chart.near(offsets)), land.dim, spacing
    )
    if land.has_walls:
        slope += np.einsum("ijn,nj->in", curvature, y - centre)
    slope += 2 * (y - x).T
    curvature += 2 * np.eye(land.dim)[:, :, None]
    if land.has_walls:
        free = ~(((y <= land.lower).T & (slope > 0)) | ((y >= land.upper).T & (slope < 0)))
        slope *= free
        curvature *= (free & free[:, None]) | np.eye(land.dim, dtype=bool)[:, :, None]
    return chart, slope, curvature


def _differences(function: Callable[[Array], Array], count: int, spacing: Array) -> tuple[Array, Array]:
    units = np.eye(count)[:, :, None] * spacing
    middle = function(0 * units[0])
    ahead, behind = (np.stack([function(sign * unit) for unit in units]) for sign in (1, -1))
    curvature = np.empty((count, count, len(spacing)))
    curvature[np.arange(count), np.arange(count)] = ahead + behind - 2 * middle
    for i, j in itertools.combinations(range(count), 2):
        curvature[i, j] = curvature[j, i] = function(units[i] + units[j]) - ahead[i] - ahead[j] + middle
    return (ahead - behind) / (2 * spacing), curvature / spacing**2


def _newton_step(slope: Array, curvature: Array) -> Array:
    """Gaussian elimination, with each pivot made positive so that the step goes downhill."""
    matrix, step, count = curvature.copy(), -slope, len(slope)
    for i in range(count):
        matrix[i, i] = np.maximum(np.abs(matrix[i, i]), 1e-6 + 1e-6 * np.abs(matrix[i, i:]).max(axis=0))
        for j in range(i + 1, count):
            factor = matrix[i, j] / matrix[i, i]
            matrix[j, j:] -= factor * matrix[i, j:]
            step[j] -= factor * step[i]
    for i in reversed(range(count)):
        step[i] = (step[i] - (matrix[i, i + 1 :] * step[i + 1 :]).sum(axis=0)) / matrix[i, i]
    return step


def _line_search(
    land: Landscape, chart: Chart, step: Array, worth_cutting: Array, x: Array, y: Array, values: Array
) -> Array:
    """Move y and lower the values in place. Returns how often each step was cut."""
    cuts = np.zeros(len(x), int)
    at = np.flatnonzero(np.isfinite(step).all(axis=0))
    # No step is much longer than the move so far, which keeps it near its basin where u is not convex.
    step = step * np.minimum(1, (1 + np.sqrt(squares(y - x))) / np.sqrt(squares(step.T) + 1e-300))
    for length in (1.0, *_CUTS):
        if not len(at):
            break
        trial = chart.far(length * step[:, at], at)
        found = squares(trial - x[at]) + land(trial)
        better = found < values[at]
        y[at[better]], values[at[better]] = trial[better], found[better]
        at = at[~better & worth_cutting[at]]
        cuts[at] += 1
    return cuts
