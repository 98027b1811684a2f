"""Candidates on two or three axes."""

import numpy as np

from kantoropt.candidates.candidate import MOST_MASS_OFF_TABLE, Candidate, in_frame, rounding_of
from kantoropt.candidates.space_map import CandidateMap
from kantoropt.canonical.task import Task
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array, PointFunction, shortest, tensor_points
from kantoropt.tables.grid import Grid


def from_function(function: PointFunction) -> Candidate:
    return Candidate(CandidateMap(function))


def from_table(grids: list[Grid], task: Task) -> Candidate:
    """One grid for each coordinate of the map."""
    nodes, images = grids[0].nodes, np.stack([grid.values for grid in grids], axis=-1)
    if min(map(len, nodes)) < 8 or not np.isfinite(images).all():
        raise InputError("map: the table needs finite values, and at least 8 of them along each axis.")
    sample = task.frame.to_domain(task.source.sample(100_000, np.random.default_rng(0)))
    corners = np.array([[axis[0] for axis in nodes], [axis[-1] for axis in nodes]])
    outside = float(((sample < corners[0]) | (sample > corners[1]))[:, ~task.box.periodic].any(axis=1).mean())
    if outside > MOST_MASS_OFF_TABLE:
        raise InputError(
            f"map: the table leaves out {outside:.2%} of the initial mass. "
            f"The limit is {MOST_MASS_OFF_TABLE:.1%}."
        )
    digits = np.stack([rounding_of(grid.values) for grid in grids], axis=-1) * ~task.frozen
    halves = [np.union1d(np.arange(0, len(axis), 2), [len(axis) - 1]) for axis in nodes]
    outward = np.sign(images - images.mean(axis=tuple(range(task.dim))))

    def plan(values: Array, rows: list[Array] | None = None) -> Candidate:
        lines = nodes if rows is None else tuple(axis[row] for axis, row in zip(nodes, rows, strict=True))
        return from_function(
            in_frame(_interpolated(lines, values if rows is None else values[np.ix_(*rows)], task), task)
        )

    alternatives = [plan(images + digits), plan(images + outward * digits), plan(images, halves)]
    precision = (
        f"a table of {' x '.join(str(len(axis)) for axis in nodes)}, rounded to within {digits.max():.1g}"
    )
    return Candidate(plan(images).plan, tuple((other.plan,) for other in alternatives), precision)


def _interpolated(nodes: tuple[Array, ...], images: Array, task: Task) -> PointFunction:
    """A cubic spline of the moves, which goes on beyond the table as their best affine fit does."""
    from scipy.interpolate import NdBSpline, make_interp_spline

    space, places = task.frame.space, tensor_points(nodes)
    period = np.where(space.periodic, space.upper - space.lower, 0.0)
    moves = shortest((images.reshape(places.shape) - places) * ~task.frozen, period)
    centred = places - places.mean(axis=0)
    slopes = np.linalg.lstsq(centred, moves - moves.mean(axis=0), rcond=None)[0] * ~space.periodic[:, None]
    coefficients, knots = moves.reshape(images.shape), []
    for axis, line in enumerate(nodes):
        spline = make_interp_spline(line, coefficients, axis=axis)
        coefficients = np.moveaxis(spline.c, 0, axis)
        knots.append(spline.t)
    surface = NdBSpline(tuple(knots), coefficients, 3)

    def mapped(points: Array) -> Array:
        inside = np.clip(points, places[0], places[-1])
        return points + surface(inside) + (points - inside) @ slopes

    return mapped
