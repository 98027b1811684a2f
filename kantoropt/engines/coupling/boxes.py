"""Where the grids go: the source's box, a box for the final masses, and cells that suit the task's edges."""

import dataclasses
import statistics
from functools import partial

import numpy as np

from kantoropt.bounds.grid.cells import CouplingGrid
from kantoropt.bounds.grid.problem import GridProblem
from kantoropt.bounds.space.lattice import measure_lattice
from kantoropt.canonical.enclosure import enclosure_of
from kantoropt.canonical.field import Field, curved_leaves
from kantoropt.canonical.line_measure import LineMeasure
from kantoropt.canonical.line_scan import breaks
from kantoropt.canonical.measure import Measure
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Custom, Task
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array, PointFunction
from kantoropt.numerics.boxes import Boxes, guessed_enclosure, shells
from kantoropt.numerics.cubature import locate

# A box is an array (2, d) of its two corners.

_TAIL = {1: 1e-6, 2: 1e-4, 3: 5e-4}  # the mass that may be left out at each end of an axis
_BINDING = 30  # a rim that holds this many tails is in the way
_SHARED = 1.3  # the grids are the same along an axis if that makes the finer one no coarser than this
_NARROWEST, _FARTHEST = 1e-5, 1e6  # in widths of the source


def has_custom(task: Task) -> bool:
    return any(isinstance(condition, Custom) for condition in task.conditions)


def needs_cells(program: Program) -> bool:
    """Whether a final mass stands for a density over its cell. If not, it may sit anywhere in the cell."""
    return program.has_entropy or has_custom(program.task) or program.task.target is not None


def _within_walls(task: Task, box: Array) -> Array:
    walls = np.stack([task.box.lower, task.box.upper])
    near = np.abs(box - walls) < 0.02 * (box[1] - box[0])
    return np.where(task.box.periodic | near, walls, np.clip(box, *walls))


def bulk(task: Task, measure: Measure) -> Array:
    """The box that holds all but the tails of a distribution."""
    tail = _TAIL[task.dim]
    shares = np.array([tail, 1 - tail])
    if isinstance(measure, LineMeasure):
        return _within_walls(task, measure.table.quantile(shares, shares[::-1])[0][:, None])
    lattice = measure_lattice(measure, 20_000)
    ends = [np.quantile(x, shares, weights=lattice.weights, method="inverted_cdf") for x in lattice.points.T]
    return _within_walls(task, np.stack(ends, axis=1))


def hull(*boxes: Array) -> Array:
    return np.stack([np.min(boxes, axis=(0, 1)), np.max(boxes, axis=(0, 1))])


def first_box(program: Program, start: Array) -> Array:
    """It takes in the source, the final equilibrium, and any shift that a row plainly asks for."""
    task = program.task
    if task.target is not None:
        return bulk(task, task.target)
    boxes = [start] + ([] if task.equilibrium is None else [bulk(task, task.equilibrium)])
    for cone in program.cones:
        for row in program.rows[cone.rows]:
            line = row.field.quadratic
            if line and line.degree == 1 and not row.kappa and cone.kind != "semidefinite":
                miss = line(task.source.mean[None])[0] + row.constant.value
                if miss > 0 or cone.kind == "free":
                    boxes.append(start - miss * line.vector / (line.vector @ line.vector))
            elif row.kappa > 0 and not (task.box.periodic.any() or task.frozen.any()):
                heart = _mode(task, row.scaled(1 / row.kappa, task.dim).field, start)
                if ((heart < start[0]) | (heart > start[1])).any():
                    boxes.append(heart + np.array([[-1.0], [1.0]]))
    return _within_walls(task, np.where(_is_ruled(task), [task.box.lower, task.box.upper], hull(*boxes)))


def _mode(task: Task, energy: Field, start: Array) -> Array:
    """A place where exp(-energy) has much of its mass. A reference may lie far from the start."""
    farthest = np.clip([[-_FARTHEST], [_FARTHEST]], task.box.lower, task.box.upper)
    everywhere = Boxes.joined([Boxes(start[:1], start[1:]), shells(*start, *farthest)])
    enclose = enclosure_of(energy) or partial(guessed_enclosure, energy)
    with np.errstate(all="ignore"):
        found = locate(energy, enclose, everywhere, share=0.1, most_cuts=100)
    best = found.boxes.middle[np.argmax(found.log_guess - found.boxes.log_volume)]
    # An energy that holds no equilibrium leads nowhere.
    return best if np.abs(best).max() < _FARTHEST / 10 else start.mean(axis=0)


def _is_ruled(task: Task) -> Array:
    """The axes on which the user's own constraints may count on a grid from wall to wall."""
    return has_custom(task) & np.isfinite(task.box.lower) & np.isfinite(task.box.upper) & ~task.frozen


def of(grid: CouplingGrid) -> Array:
    return grid.edges[:, [0, -1]].T


def widened(task: Task, box: Array, sides: Array | bool = True, share: float = 1.5) -> Array:
    """The box, with each of these sides (2, d) pushed out by a share of its width."""
    push = share * (box[1] - box[0]) * np.array([[-1], [1]])
    return _within_walls(task, box + push * (sides & ~task.frozen))


def no_box() -> InputError:
    return InputError(
        "The coupling engine found no box that holds the final distribution. Set walls in the domain."
    )


@dataclasses.dataclass(frozen=True)
class Fit:
    """How final masses sit in their box."""

    binding: Array  # (2, d): the sides, other than walls, that the mass presses on
    snug: Array  # the box that the mass fills
    rim_mass: float  # on the binding sides


def fit(problem: GridProblem, masses: Array, multipliers: Array | None = None) -> Fit:
    task, grid, tail = problem.task, problem.target, _TAIL[problem.task.dim]
    box = of(grid)
    # A rim is in the way if it holds far more than it would of a Gaussian that fills the box.
    normal = statistics.NormalDist()
    crowded = max(_BINDING * tail, 3 * normal.cdf(normal.inv_cdf(tail) * (1 - 2 / grid.count)))
    # A tiny mass matters if it carries much of a constraint, as it does when it is on its way to infinity.
    weights = masses
    if multipliers is not None:
        active = np.abs(problem.fields[1:][np.abs(multipliers) > 1e-7])
        shares = active * masses / (1 + active @ masses)[:, None]
        weights = np.maximum(masses, crowded / 0.02 * shares.max(axis=0, initial=0))
    rims, held, snug = np.zeros(box.shape), np.zeros(box.shape), box.copy()
    for k in range(task.dim):
        line = np.bincount(grid.groups((k,)), weights)
        # Mass that has only stayed where it was does not press on anything.
        stayed = np.bincount(grid.groups((k,)), problem.initial) * np.array_equal(
            grid.edges[k], problem.source.edges[k]
        )
        rims[:, k], held[:, k] = (line - stayed)[[0, -1]], np.bincount(grid.groups((k,)), masses)[[0, -1]]
        if np.abs(line - stayed).sum() < crowded:
            continue
        for side, order in enumerate((1, -1)):
            inward, edges = line[::order], grid.edges[k, ::order]
            first = int(np.searchsorted(np.cumsum(inward), tail))
            heavy = inward[first] - stayed[::order][first] > crowded / 2
            snug[side, k] = edges[max(first - int(heavy), 0)]
    movable = ~task.frozen & ~task.box.periodic & (task.target is None)
    binding = (rims > crowded) & (box != [task.box.lower, task.box.upper]) & movable
    width = snug[1] - snug[0]
    shrinks = movable & (width > _NARROWEST) & ~(_is_ruled(task) & (3 * width > box[1] - box[0]))
    return Fit(binding, _within_walls(task, np.where(shrinks, snug, box)), float(held[binding].sum()))


def _breaks_along(program: Program, axis: int, edges: Array, through: Array) -> Array:
    """Where the fields jump on the line through a point, as pairs of neighbouring numbers."""

    def on_axis(function: PointFunction) -> PointFunction:
        return lambda line: function(np.where(np.arange(len(through)) == axis, line, through))

    leaves = curved_leaves(program.fields)
    cut = [Field(on_axis(f), switches=tuple(map(on_axis, f.switches)), is_step=f.is_step) for f in leaves]
    with np.errstate(all="ignore"):
        found = breaks(cut, edges)
    step = edges[1] - edges[0]
    found = found[(found[:, 0] > edges[0] + step / 2) & (found[:, 1] < edges[-1] - step / 2)]
    if not 0 < len(found) <= len(edges) // 2:
        return found[:0]
    # A strict and a loose comparison flip one number apart, and are one edge.
    apart = np.diff(found[:, 0]) > 1e-9 * step
    nudge = 1e-12 * (step + np.abs(found).max()) * np.array([-1, 1])
    return np.column_stack([found[np.append(True, apart), 0], found[np.append(apart, True), 1]]) + nudge


def lay(program: Program, start: Array, box: Array, count: int) -> GridProblem:
    """The program on `count` cells per axis, with edges or points where its fields jump."""
    task = program.task
    both = hull(start, box)
    shared = np.ptp(both, axis=0) <= _SHARED * np.minimum(np.ptp(start, axis=0), np.ptp(box, axis=0))
    box = np.where(task.frozen, start, np.where(shared, both, box))
    edges = np.linspace(box[0], box[1], count + 1, axis=1)
    jumps = [_breaks_along(program, k, edges[k], box.mean(axis=0)) for k in range(task.dim)]
    floating = ~task.frozen & (not needs_cells(program))
    for k in np.flatnonzero(~floating):
        places, step = jumps[k].mean(axis=1), edges[k, 1] - edges[k, 0]
        nearest = np.rint((places - edges[k, 0]) / step).astype(int)
        if not has_custom(task):
            edges[k, nearest] = places
        elif len(places):  # the user is promised cells of one size, so they can only all shift
            shifted = edges[k] + (places[0] - edges[k, nearest[0]])
            fits = task.box.lower[k] <= shifted[0] and shifted[-1] <= task.box.upper[k]
            edges[k] = shifted if fits else edges[k]
    nodes = CouplingGrid.centred(edges).nodes
    for k in np.flatnonzero(floating):
        if not task.box.periodic[k]:
            walls = np.array([task.box.lower[k], task.box.upper[k]])
            nodes[k, [0, -1]] = np.where(box[:, k] == walls, walls, nodes[k, [0, -1]])
        after = np.clip(np.searchsorted(nodes[k], jumps[k][:, 0]), 1, count - 1)
        nodes[k, after - 1], nodes[k, after] = jumps[k].T
        nodes[k].sort()
    own = np.linspace(start[0], start[1], count + 1, axis=1)
    source = CouplingGrid.centred(np.where((shared | task.frozen)[:, None], edges, own))
    return GridProblem(program, source, CouplingGrid(edges, nodes))
