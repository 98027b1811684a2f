"""Quadratic B-splines on equal cells in two or three dimensions. They never overshoot at a step."""

import numpy as np

from kantoropt.numerics.arrays import Array, tensor_points
from kantoropt.numerics.compiled import compiled


def cell_centres(count: int, dim: int) -> Array:
    """In the unit cube."""
    return tensor_points([(np.arange(count) + 0.5) / count] * dim)


def padded(table: Array, periodic: Array) -> Array:
    for axis, wraps in enumerate(periodic):
        widths = [(int(k == axis),) * 2 for k in range(table.ndim)]
        table = (
            np.pad(table, widths, "wrap") if wraps else np.pad(table, widths, "reflect", reflect_type="odd")
        )
    return table


def spline_table(values: Array, periodic: Array) -> Array:
    """For `evaluate`, from values indexed by each axis and then by component."""
    return padded(values, periodic).reshape(len(values) + 2, len(values) + 2, -1, values.shape[-1])


@compiled(inline="always")
def _cell(place: float, count: int) -> tuple[int, float]:
    """A spline goes on straight for some cells beyond its table."""
    cell = int(min(max(place, 0.0), count - 1.0))
    return cell, min(max(place - cell, -20.0), 21.0)


@compiled(inline="always")
def _blend(before: float, here: float, after: float, along: float) -> tuple[float, float]:
    """The value and the slope of a quadratic B-spline, some way along a cell."""
    slope, bend = here - before, before - 2 * here + after
    return (before + here) / 2 + along * (slope + along * bend / 2), slope + along * bend


@compiled(inline="always")
def _plane(table: Array, i: int, a: float, j: int, b: float, k: int, c: int) -> tuple[float, float, float]:
    low, low_slope = _blend(table[i, j, k, c], table[i, j + 1, k, c], table[i, j + 2, k, c], b)
    mid, mid_slope = _blend(table[i + 1, j, k, c], table[i + 1, j + 1, k, c], table[i + 1, j + 2, k, c], b)
    top, top_slope = _blend(table[i + 2, j, k, c], table[i + 2, j + 1, k, c], table[i + 2, j + 2, k, c], b)
    value, slope = _blend(low, mid, top, a)
    return value, slope, _blend(low_slope, mid_slope, top_slope, a)[0]


@compiled()
def evaluate(table: Array, points: Array, lower: Array, per_width: Array) -> tuple[Array, Array]:
    """Each component at the points, and the gradient of the last one."""
    values, gradient, count = np.empty((len(points), table.shape[3])), np.empty_like(points), len(table) - 2
    for n in range(len(points)):
        i, a = _cell((points[n, 0] - lower[0]) * per_width[0], count)
        j, b = _cell((points[n, 1] - lower[1]) * per_width[1], count)
        for c in range(table.shape[3]):
            if points.shape[1] == 2:
                values[n, c], first, second = _plane(table, i, a, j, b, 0, c)
            else:
                k, along = _cell((points[n, 2] - lower[2]) * per_width[2], count)
                low, mid = _plane(table, i, a, j, b, k, c), _plane(table, i, a, j, b, k + 1, c)
                top = _plane(table, i, a, j, b, k + 2, c)
                values[n, c], third = _blend(low[0], mid[0], top[0], along)
                first, second = (
                    _blend(low[1], mid[1], top[1], along)[0],
                    _blend(low[2], mid[2], top[2], along)[0],
                )
                gradient[n, 2] = third * per_width[2]
            gradient[n, 0], gradient[n, 1] = first * per_width[0], second * per_width[1]
    return values, gradient
