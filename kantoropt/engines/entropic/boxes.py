"""Where the target's box should be. One that the engine chose is no wall, so it must not bind."""

from dataclasses import replace

import numpy as np

from kantoropt.bounds.entropic.cell_cloud import trimmed
from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.bounds.minimum.outside import Outside
from kantoropt.canonical.field import combine
from kantoropt.canonical.frame import Box
from kantoropt.canonical.program import Program
from kantoropt.canonical.space_measure import SpaceMeasure
from kantoropt.engines.entropic.balance import Balance
from kantoropt.numerics.arrays import Array, log_sum_exp, tensor_points
from kantoropt.numerics.even_grid import EvenGrid

_MOST_UNEVEN = 3.0
_PROBES = 200
_FAR = 1e12


def shaped(xs: EvenGrid, ys: EvenGrid, count: int, even: bool, box: Box) -> tuple[EvenGrid, EvenGrid]:
    """Both grids with about count^d cells. The blur follows the coarsest axis, so long axes get more."""
    lengths = np.sqrt(xs.width * ys.width)
    shares = np.maximum(lengths / lengths.max(), 1 / min(_MOST_UNEVEN, max(1.0, count / 28)) ** 2)
    shape = np.round(count * (np.ones(xs.dim) if even else shares / np.exp(np.log(shares).mean())))
    # A wall that both grids touch maps to itself. Reflecting the blur in it leaves no boundary layer.
    slack = 1e-9 * np.minimum(xs.width, ys.width)
    mirrors = np.all([np.abs(grid.corners - [box.lower, box.upper]) < slack for grid in (xs, ys)], axis=0)
    return replace(xs.resized(shape), mirrors=mirrors), replace(ys.resized(shape), mirrors=mirrors)


def within(grid: EvenGrid, lower: Array, upper: Array, box: Box) -> EvenGrid:
    """A box cut to the walls. One that spans most of a turn takes all of it."""
    whole = box.periodic & (upper - lower > 0.8 * box.period)
    lower = np.where(box.periodic & ~whole, lower, np.where(whole, box.lower, np.maximum(lower, box.lower)))
    upper = np.where(box.periodic & ~whole, upper, np.where(whole, box.upper, np.minimum(upper, box.upper)))
    return replace(grid, lower=lower, upper=upper)


def widened(state: Balance, tail: float) -> EvenGrid | None:
    """A wider box, if mass reaches a face that is no wall."""
    grid, box = state.level.ys, state.level.program.task.box
    masses = np.array([[state.final.take(end, axis=k).sum() for k in range(grid.dim)] for end in (0, -1)])
    masses *= np.maximum(np.array(grid.shape) / 32, 1)
    free = np.where(box.periodic, ~grid.closed, [grid.lower > box.lower, grid.upper < box.upper])
    growth = np.select([masses > 0.3, masses > 1e-2, masses > 100 * tail, masses > tail], [2, 0.7, 0.25, 0.1])
    below, above = growth * free * grid.width
    return within(grid, grid.lower - below, grid.upper + above, box) if (growth * free).any() else None


def narrowed(state: Balance, tail: float) -> EvenGrid | None:
    """A narrower box, if much of this one is empty."""
    grid = state.level.ys
    tight = trimmed(grid, state.final, tail / 4)
    tight = within(grid, tight.lower - grid.step, tight.upper + grid.step, state.level.program.task.box)
    lower, upper = np.where(grid.closed, tight.corners, np.clip(tight.corners, grid.lower, grid.upper))
    gains = np.prod((upper - lower) / grid.width) < 0.9
    has_digits = (upper - lower > 1e-8 * (1 + np.abs(grid.middle))).all()
    return replace(grid, lower=lower, upper=upper) if gains and has_digits else None


def deepest_well(state: Balance, multipliers: Array) -> EvenGrid | None:
    """A box round most of the Lagrangian's own equilibrium, if that is much smaller than the present box."""
    grid, program = state.level.ys, state.level.program
    lagrangian, box = program.lagrangian(multipliers), program.task.box
    gibbs = SpaceMeasure(combine([(1 / lagrangian.kappa, lagrangian.field)], grid.dim), box, "")
    lower, upper = np.quantile(gibbs.sample(2000, np.random.default_rng(0)), [0.25, 0.75], axis=0)
    reach = 3.2 * (upper - lower)  # five widths of a Gaussian, from its quartiles
    well = within(grid, lower - reach, upper + reach, box)
    return well if np.prod(well.width / grid.width) < 0.05 else None


def runaway(program: Program, multipliers: Array) -> Array | None:
    """A very distant point where the Lagrangian falls faster than the cost of going there rises."""
    box, dim = program.task.box, program.task.dim
    directions = tensor_points([np.linspace(-1, 1, 41 if dim == 2 else 13)] * dim)
    points = np.clip(_FAR * directions, box.lower, box.upper)
    squares = (points**2).sum(axis=1)
    totals = np.where(squares > (_FAR / 50) ** 2, program.lagrangian(multipliers).field(points) / squares, 0)
    return points[totals.argmin()] if totals.min() < -1 else None


def reaching(state: Balance, multipliers: Array, tail: float) -> EvenGrid | None:
    """A box that takes in any distant place where the bulk of the source would rather go."""
    level, energies = state.level, state.energies
    grid, box = level.ys, level.program.task.box
    assert energies is not None
    bulk = np.flatnonzero(level.log_source > level.log_source.max() - 9)
    bulk = bulk[:: len(bulk) // _PROBES + 1]
    to_beat = (state.source_potential + level.blur * level.log_source).ravel()[bulk]
    weight = energies.kappa + level.blur / 2
    norm = log_sum_exp((state.potential.ravel() - energies.energy) / weight) + grid.log_cell
    # A place wins if the density there would put a hundred tails into a few cells.
    threshold = weight * (norm + np.log(100 * tail) - np.log(grid.width / 8).sum())
    field = Landscape(level.program.lagrangian(multipliers).field, box)
    points = Outside(
        field, grid, threshold, 0.0, level.xs.points[bulk], to_beat, np.full(len(bulk), weight)
    ).winners
    wanted = points[((points < grid.lower - grid.step) | (points > grid.upper + grid.step)).any(axis=1)]
    if not len(wanted):
        return None
    lower, upper = np.minimum(wanted.min(axis=0), grid.lower), np.maximum(wanted.max(axis=0), grid.upper)
    return within(grid, lower - 0.2 * (grid.lower - lower), upper + 0.2 * (upper - grid.upper), box)
