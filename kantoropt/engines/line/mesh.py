"""The line engine's mesh: nodes go where they narrow the bracket most."""

import numpy as np

from kantoropt.canonical.line_measure import on_line
from kantoropt.engines.line.box import LineBox
from kantoropt.engines.line.cells import LineCells, LineState
from kantoropt.numerics.arrays import Array, log_sum_exp, with_points

_MOST_GRADED_BREAKS = 40
_DEEPEST = -75.0  # ln of the least mass that the mesh follows


def first_nodes(box: LineBox) -> Array:
    """The box's nodes, graded towards each wall and break, where a whole tail of the source may land."""
    if len(box.breaks) > _MOST_GRADED_BREAKS:
        return box.nodes
    steps = (1 + np.abs(box.breaks[:, :1])) * 0.25 ** np.arange(2, 18)
    return with_points(box.nodes, np.append(box.breaks[:, :1] - steps, box.breaks[:, 1:] + steps))


def uneven(state: LineState) -> Array:
    """The cells whose stretch of the source holds a void, an edge or a pole. No straight map serves them."""
    with np.errstate(all="ignore"):
        mean = state.log_masses - np.log(np.diff(state.starts))
        at_ends = np.log(state.densities)
        spread = np.abs(at_ends[:-1] - mean) + np.abs(at_ends[1:] - mean)
    return (spread > 3) & (state.masses > 1e-12)


def gaps(cells: LineCells, state: LineState, multipliers: Array) -> Array:
    """Each cell's part of the bracket: kappa KL between the map's density and the potential's."""
    kappa, mean_energy = cells.weights(multipliers)
    source = on_line(cells.program.task.source)
    along = (cells.points - cells.left[:, None]) / cells.widths[:, None]
    runs = np.diff(state.starts)
    with np.errstate(all="ignore"):
        plan = np.fmax(source.log_density(state.starts[:-1, None] + runs[:, None] * along), -1e3)
        plan += (state.log_masses - log_sum_exp(plan + np.log(cells.shares), axis=1))[:, None]
        plan = np.where(uneven(state)[:, None], state.log_masses[:, None], plan)
        slope, bend = state.starts[:-1] - cells.left, runs - cells.widths
        psi = cells.widths[:, None] * (slope[:, None] * (2 * along - 1) + bend[:, None] * (along**2 - 1 / 3))
        psi += (cells.widths * bend / 6)[:, None]
        energy = cells.energies(multipliers)
        dual = state.log_masses[:, None] + (psi - energy + mean_energy[:, None]) / kappa
        dual = np.where(state.log_masses[:, None] < -590, plan, np.minimum(dual, plan + 60))
        divergence = (
            0.01 * uneven(state) * state.masses
            + (np.exp(plan) * (plan - dual - 1) + np.exp(np.minimum(dual, 0))) @ cells.shares
        )
    return kappa * np.clip(np.nan_to_num(divergence), 0, 1)


def remesh(cells: LineCells, state: LineState, base: Array, effort: Array, count: int) -> Array:
    """The base nodes and about `count` more, shared among the cells in proportion to their effort."""
    logs = np.maximum(state.log_masses - cells.log_widths, _DEEPEST)
    joined = cells.left[1:] - cells.right[:-1] <= 0
    rises = np.minimum(np.abs(np.diff(logs)), 8) * joined
    # However light a tail is, its density should change by no more than a factor of e in a cell.
    tails = (np.append(rises, 0) + np.append(0, rises)) / 2
    tails *= min(1.0, 0.4 * count / max(tails.sum(), 1e-300))
    even = np.cbrt(state.masses * cells.widths**2)  # so that no part is starved by a blind estimate
    effort = effort / max(effort.sum(), 1e-300) + 0.15 * even / even.sum()
    wanted = tails + (count - tails.sum()) * effort / effort.sum()
    places = np.stack([cells.left, cells.right], axis=1).ravel()
    running = np.repeat(np.append(0, np.cumsum(wanted)), 2)[1:-1]
    at_base = np.interp(base, places, running)
    parts = np.maximum(np.round(np.diff(at_base)), 1).astype(int)
    owner = np.repeat(np.arange(len(parts)), parts - 1)
    rank = np.arange(len(owner)) - np.repeat(np.cumsum(parts - 1) - (parts - 1), parts - 1) + 1
    added = np.interp(at_base[owner] + np.diff(at_base)[owner] * rank / parts[owner], running, places)
    return np.union1d(base, added)


def carried(cells: LineCells, state: LineState, onto: LineCells) -> LineState:
    """The same distribution on other cells."""
    logs = state.log_masses - cells.log_widths
    centres = (onto.left + onto.right) / 2
    old = np.clip(np.searchsorted(cells.left, centres, side="right") - 1, 0, len(logs) - 1)
    joined = cells.left[1:] <= cells.right[:-1]
    slopes = np.diff(logs) / cells.links[1:]
    before, after = (
        np.append(np.nan, np.where(joined, slopes, np.nan)),
        np.append(np.where(joined, slopes, np.nan), np.nan),
    )
    gentler = np.where(np.isnan(before) | (np.abs(after) < np.abs(before)), after, before)
    slope = np.where(before * after < 0, 0.0, np.nan_to_num(gentler))
    offset = np.clip(centres, cells.left[old], cells.right[old]) - (cells.left + cells.right)[old] / 2
    tilt = np.clip(np.abs(slope) * cells.widths / 2, 1e-8, None)
    excess = tilt + np.log(-np.expm1(-2 * tilt) / (2 * tilt))  # keeps each old cell's mass
    return onto.state((logs - excess)[old] + slope[old] * offset + onto.log_widths, state.turn)
