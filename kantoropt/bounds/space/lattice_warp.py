"""A smooth map from the unit cube that spreads points as the cube roots of a density's marginals."""

from typing import Any

import numpy as np

from kantoropt.canonical.space_measure import SpaceMeasure
from kantoropt.numerics.arrays import Array, tensor_points

_KNEE = 6.0  # widths of the mass, beyond which the splines' coordinate grows as a logarithm
_STRIPS = 6
_KNOTS = 33
_EVEN_SHARE = 0.03


class Warp:
    def __init__(self, measure: SpaceMeasure) -> None:
        chart, dim, periodic = measure.chart, measure.dim, measure.box.periodic
        matters = measure.survey.masses > 1e-17
        cells, masses = measure.survey.cells[matters], measure.survey.masses[matters]
        points = chart.points(
            cells.boxes.at(tensor_points([(2 * np.arange(_STRIPS) + 1) / _STRIPS - 1] * dim))
        )
        lower, upper = chart.walls
        with np.errstate(all="ignore"):
            densities = np.exp(measure.log_pdf(points.reshape(-1, dim))).reshape(len(masses), -1) + 1e-300
        shares = densities * (masses / densities.sum(axis=1))[:, None]
        shares = shares.reshape(-1, *[_STRIPS] * dim)
        splines = []  # for each axis, from [0, 1] to the chart's coordinate
        for k in range(dim):
            strips = np.moveaxis(shares, k + 1, 1).reshape(len(masses), _STRIPS, -1).sum(axis=2)
            edges = np.linspace(cells.lower[:, k], cells.upper[:, k], _STRIPS + 1, axis=1)
            ends = [_bent(lower[k]), _bent(upper[k])] if periodic[k] else []
            splines.append(_quantile_spline(_bent(edges), strips, ends))
        meets = (cells.lower.min(axis=0) <= lower) | (cells.upper.max(axis=0) >= upper)
        self.chart, self.splines, self.meets_wall = chart, splines, meets & ~periodic

    def __call__(self, cube: Array) -> tuple[Array, Array]:
        """The points, and the volume round each for a unit volume of the cube."""
        # Folding an axis on which the density is cut off at an end makes the integrand periodic.
        cube = np.where(self.meets_wall, 1 - np.abs(2 * cube - 1), cube)
        t = np.stack([spline(column) for spline, column in zip(self.splines, cube.T, strict=True)], axis=1)
        volumes = np.exp(self.chart.log_volume) * np.cosh(t / _KNEE).prod(axis=1)
        for spline, column in zip(self.splines, cube.T, strict=True):
            volumes *= spline(column, 1)
        return self.chart.points(_KNEE * np.sinh(t / _KNEE)), volumes


def _bent(t: Array) -> Array:
    return _KNEE * np.arcsinh(t / _KNEE)


def _quantile_spline(edges: Array, masses: Array, turn: list[Array]) -> Any:
    """From strips with these edges and masses, which may overlap. `turn` holds the ends of a circle."""
    from scipy.interpolate import CubicHermiteSpline

    knots = np.unique([*edges.ravel(), *turn])
    at, heights = np.searchsorted(knots, edges), (masses / np.maximum(np.diff(edges), 1e-300)).ravel()
    steps = np.bincount(at[:, :-1].ravel(), heights, len(knots)) - np.bincount(
        at[:, 1:].ravel(), heights, len(knots)
    )
    tempered = np.cbrt(np.maximum(np.cumsum(steps)[:-1], 0)) * np.diff(knots)
    rank = np.append(0, np.cumsum(tempered)) / tempered.sum() + _EVEN_SHARE * (knots - knots[0]) / np.ptp(
        knots
    )
    cube = np.linspace(0, 1, _KNOTS)
    places = np.interp(cube, rank / rank[-1], knots)
    secants = np.diff(places) * (_KNOTS - 1)
    padded = np.pad(secants, 1, "wrap" if turn else "edge")
    return CubicHermiteSpline(cube, places, 2 / (1 / padded[1:] + 1 / padded[:-1]))
