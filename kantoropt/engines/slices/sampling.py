"""The slices and knots on which final masses are found, and the fields' values there."""

import numpy as np
from scipy.special import ndtri

from kantoropt.bounds.slices.features import landmarks
from kantoropt.bounds.slices.lines import (
    SliceLines,
    round_breaks,
    shared_breaks,
    span,
    spread_evenly,
    tabulate,
)
from kantoropt.bounds.slices.rule import lines_through
from kantoropt.bounds.slices.tables import Densities
from kantoropt.canonical.field import Field
from kantoropt.engines.slices.level import SliceLevel
from kantoropt.numerics.arrays import Array, with_points

_SMEARS = 96
_WALL = 1e9  # a step this high, in a row's own unit, only forbids a place
_MOST_LAYERS = 8
_GRADING = 0.5 ** np.arange(1, 7)
_FIRST_REACH = 12  # in widths of the source


def grid_slices(level: SliceLevel) -> tuple[SliceLines, Densities, Array]:
    """The slices through the level's grid, the source on them, and their weights."""
    lines = lines_through(level.task, level.axis, level.grid)
    source, logs, _ = tabulate(level.task.source, lines, 2 * level.source_cells)
    lengths = [np.gradient(np.pad(line, 1, mode="edge"))[1:-1] for line in level.grid]
    weights = np.exp(logs - logs.max()) * np.prod(np.meshgrid(*lengths, indexing="ij"), axis=0).ravel()
    live, empty = np.flatnonzero(weights > 0), np.flatnonzero(weights == 0)
    nearest = np.arange(len(lines))  # an empty slice follows its neighbour
    nearest[empty] = live[
        ((lines.through[empty, None] - lines.through[live]) ** 2).sum(axis=2).argmin(axis=1)
    ]
    return lines[nearest], source[nearest], np.maximum(weights / weights.sum(), 1e-30)


def first_knots(level: SliceLevel, walls: tuple[float, float]) -> Array:
    """Knots across the source, and sparse ones far beyond it and out to the fields' features."""
    low, high = span(level.task.source, level.axis)
    marks = landmarks(level.program.fields, level.task.box, level.axis, 128)
    farthest = np.abs(marks).max(initial=_FIRST_REACH * (high - low))
    scan = level.scan[(level.scan >= max(walls[0], -farthest)) & (level.scan <= min(walls[1], farthest))]
    if not level.program.rows and not level.program.has_entropy:  # nothing draws mass away
        scan = scan[(scan >= low) & (scan <= high)]
    # Long tails leave the scan too coarse for the bulk.
    rule, within = level.rule, scan[(scan >= low) & (scan <= high)]
    for _ in range(2):
        masses = rule.weights @ rule.source.between(np.broadcast_to(within, (len(rule.lines), len(within))))
        within = spread_evenly(within, masses**0.25 * np.diff(within) ** 0.75, 96, 0.1)
    knots = np.concatenate([scan[scan < within[0]], within, scan[scan > within[-1]]])
    return with_points(knots, landmarks(level.program.fields, level.task.box, level.axis, 1))


def with_straight_edges(level: SliceLevel, knots: Array) -> Array:
    """A pair of knots at each break that the slices share, in place of any that lie close by."""
    breaks = shared_breaks(level.rule.lines.breaks(level.task.stated_fields, knots))
    near = np.abs(knots[:, None] - breaks).min(axis=1, initial=np.inf) < 0.3 * np.gradient(knots)
    near[[0, -1]] = False
    knots = knots[~near]
    # Mass may gather in a thin layer beside a break or a wall.
    walls = np.array([level.task.box.lower[level.axis], level.task.box.upper[level.axis]])
    places = np.append(breaks[:_MOST_LAYERS], walls[np.isin(walls, knots)])
    graded = []
    for place in places:
        sides = np.append(knots[knots < place][-1:], knots[knots > place][:1])
        graded += list(place + np.outer(sides - place, _GRADING).ravel())
    knots = with_points(knots, np.append(round_breaks(breaks), graded))
    return knots[np.diff(knots, prepend=-np.inf) > 1e-10]


def smeared(level: SliceLevel, lines: SliceLines, field: Field, knots: Array) -> Array:
    """A field averaged over neighbouring slices. Else the marginal would gather where one meets an edge."""
    sharp, box = lines.at(field, knots[None]), lines.box
    steps = np.meshgrid(*(np.gradient(line) for line in level.grid), indexing="ij")
    spacing = np.insert(np.stack([step.ravel() for step in steps], axis=1), level.axis, 0.0, axis=1)
    ranks = np.mod(np.arange(_SMEARS)[:, None] * [1, 37, 59][: level.task.dim], _SMEARS)
    total = np.zeros(sharp.shape)
    for scores in ndtri((ranks + 0.5) / _SMEARS):
        through = lines.through + 0.6 * spacing * scores
        through = np.where(box.periodic, through, np.clip(through, box.lower, box.upper))
        values = SliceLines(box, lines.axis, through).at(field, knots[None])
        total += np.where(np.isfinite(values), values, sharp)
    return np.where(np.isfinite(sharp), total / _SMEARS, sharp)


def fill_forbidden(fields: Array, knots: Array, may_jump: Array) -> Array:
    """Bridge the places where any of the fields (m, knots, slices) is infinite, and say which they were."""
    forbidden = ~(np.abs(fields).max(axis=0) < 1e200)
    jumpy = fields[may_jump]
    forbidden |= (jumpy > _WALL * (1 + np.abs(jumpy.min(axis=1, keepdims=True)))).any(axis=0)
    for column in np.flatnonzero(forbidden.any(axis=0)):
        free = ~forbidden[:, column]
        for values in fields[:, :, column]:
            values[:] = np.interp(knots, knots[free], values[free]) if free.any() else 0.0
    return forbidden
