"""The stretch of line that a one-dimensional engine works on. It is widened until it does not bind."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from kantoropt.bounds.line.duals import least_value
from kantoropt.bounds.line.hull import far_scan, reach
from kantoropt.canonical.line_measure import on_line
from kantoropt.canonical.line_scan import FARTHEST, breaks, ladder, resolving, wells
from kantoropt.canonical.program import Program
from kantoropt.engines.base import Diverged, Escaped
from kantoropt.engines.multipliers import Respond, first_guess
from kantoropt.numerics.arrays import Array, subdivide, with_points

_MOST_WIDENINGS = 14
_MOST_ESCAPES = 3
_MOST_PARTS = 4
_HUGE, _FIRST_PRICE = 1e6, 1e-2
_CLOSEST = 1e-13  # a cell this narrow, beside its distance from 0, still holds hundreds of numbers

Solved = TypeVar("Solved")


@dataclass(frozen=True)
class LineBox:
    nodes: Array  # they resolve the source and the fields, and hold both points of every break
    breaks: Array  # pairs of neighbouring nodes between which a field jumps or kinks, and the walls
    open_ends: tuple[bool, bool]  # whether each end is the engine's choice, and no wall


def _places_of_interest(program: Program) -> Array:
    """Where the rows draw mass: their wells, their zeros and their edges."""
    task = program.task
    found = [np.zeros(0)]
    for row in (program.objective, *program.rows):
        quadratic = row.field.quadratic
        if quadratic and quadratic.degree == 1:
            found.append(np.array([-(quadratic.constant + row.constant.value) / quadratic.vector[0]]))
        elif row.kappa and not (quadratic and quadratic.degree == 0):
            scan = ladder(np.zeros(1), task.box.lower[0], task.box.upper[0])
            scan = with_points(scan, row.field.marks[0]) if row.field.marks else scan
            places, widths = wells(lambda line, row=row: row.field.along(line) / row.kappa, scan)  # type: ignore[misc]
            found.append((places[:, None] + widths[:, None] * np.linspace(-6, 6, 25)).ravel())
        elif row.field.is_step and not quadratic:
            edges = breaks([row.field], far_scan(row.field, task, np.zeros(0)))[:, 0]
            found.append(edges[np.argsort(np.abs(edges))[:8]])
    places = np.concatenate(found)
    return places[np.abs(places) < 1e9]


def line_box(program: Program, interest: Array, stretch: float, parts: int) -> LineBox:
    task, source = program.task, on_line(program.task.source)
    walls = task.box.lower[0], task.box.upper[0]
    core = np.concatenate([source.edges[:: len(source.edges) // 80 + 1], source.edges[-1:], interest])
    first, last = core.min(), core.max()
    pad = (last - first) * stretch
    lower, upper = max(first - pad, walls[0]), min(last + pad, walls[1])
    if task.box.periodic[0]:
        lower, upper = walls
    steps = (last - first) / 40 * 1.25 ** np.arange(250)
    marks = [field.marks[0] for field in program.fields if field.marks]
    inner = np.concatenate([core, first - steps, last + steps, np.linspace(first, last, 41), *marks])
    nodes = with_points(np.array([lower, upper]), inner)
    nodes = subdivide(nodes, parts)
    pairs = breaks(program.fields, nodes)
    nodes = np.union1d(nodes, pairs)
    for field in program.fields:
        nodes = resolving(field, nodes, 1e-3)
    hard = np.array([[end, end] for end, wall in zip((lower, upper), walls, strict=True) if end == wall])
    pairs = np.concatenate([pairs, hard.reshape(-1, 2)])
    return LineBox(spaced(program, nodes, pairs.ravel(), 1e-7), pairs, (lower > walls[0], upper < walls[1]))


def spaced(program: Program, nodes: Array, fixed: Array, least: float) -> Array:
    """The fixed points, and those of the nodes that differ from another by `least`, in place or in a field.

    Between closer nodes, a slope would be mostly rounding.
    """
    every = np.union1d(nodes, fixed)
    is_fixed, gaps = np.isin(every, fixed), np.diff(every) / (1e-3 + np.abs(every[1:]))
    close = gaps < least
    at = np.flatnonzero(close & (gaps > _CLOSEST))
    for field in program.fields if len(at) else ():
        left, right = field.along(every[np.stack([at, at + 1])])
        is_steep = np.abs(right - left) > 10 * least * (1 + np.abs(left))
        close[at[is_steep & (np.minimum(np.abs(left), np.abs(right)) < _HUGE)]] = False  # but not up a pole
    dropped = np.append(False, close) | np.append(close & is_fixed[1:], False)
    return every[is_fixed | ~dropped]


def first_multipliers(program: Program, respond: Respond, start: Array | None) -> Array:
    """A row that a pole or a steep tail makes huge gets a price at once. Newton would take 100 steps."""
    guess = first_guess(program, start)
    if all(row.kappa or row.field.quadratic or row.field.is_step for row in program.rows):
        return guess
    residuals = respond(guess).residuals
    return program.project(guess + _FIRST_PRICE * np.sign(residuals) * (np.abs(residuals) > _HUGE))


def within_reach(program: Program, solve: Callable[[LineBox], tuple[Solved, Array, float]]) -> Solved:
    """Solve on ever wider boxes. `solve` also gives the multipliers, and the mass that an open end binds."""
    interest, stretch, escapes, parts = _places_of_interest(program), 0.5, 0, 1
    for widenings in range(_MOST_WIDENINGS):
        box = line_box(program, interest, stretch, parts)
        try:
            solved, multipliers, bound_mass = solve(box)
        except Diverged as ray:
            direction = program.lagrangian(program.project(ray.multipliers), with_objective=False)
            is_spent = widenings >= 8 or (parts == _MOST_PARTS and not any(box.open_ends))
            if is_spent or least_value(direction, program.task) > 0:
                raise
            stretch, parts = 30 * stretch, min(2 * parts, _MOST_PARTS)  # the box or its mesh was to blame
            continue
        wanted = _beyond(program, multipliers, box) if any(box.open_ends) else np.zeros(0)
        if not bound_mass and not len(wanted):
            return solved
        escapes += bound_mass < 1e-3 and (bound_mass > 0 or np.abs(wanted).max() == FARTHEST)
        if escapes > _MOST_ESCAPES:
            break
        interest = np.append(interest, wanted[np.abs(wanted) < FARTHEST])
        stretch *= 6
    raise Escaped


def _beyond(program: Program, multipliers: Array, box: LineBox) -> Array:
    """Places outside the box where some of the source would rather go."""
    lagrangian = program.lagrangian(multipliers)
    scan = far_scan(lagrangian.field, program.task, box.nodes)
    best = scan[list(reach(lagrangian.field, program.task, scan))]
    return best[(best < box.nodes[0]) | (best > box.nodes[-1])]
