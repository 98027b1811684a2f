"""From masses on cells to what the bounds measure: a map on the continuum, and a potential."""

import numpy as np

from kantoropt.bounds.line.duals import SlopeDual
from kantoropt.bounds.line.polyline import Polyline
from kantoropt.engines.line.cells import LineCells, LineState
from kantoropt.engines.line.mesh import uneven
from kantoropt.numerics.arrays import Array

_EMPTY = -200.0  # ln of a mass far below that of any tail that the source keeps
_LIGHT_TAIL = 1e-13  # a mass that no bracket shows, so that the potential may be eased beyond it


def plan_of(cells: LineCells, state: LineState) -> Polyline:
    """The map through the nodes, bent inside uneven cells so as to fill each evenly."""
    line, table, period = _through_nodes(cells, state, state.starts), cells.table, cells.period
    first = line.starts[0]
    extra = np.sort(first + np.mod(table.edges - first, period)) if period else table.edges[1:-1]
    cell = np.clip(np.searchsorted(state.starts, extra) - 1, 0, len(cells.widths) - 1)
    is_bent = uneven(state)[cell]
    if not is_bent.any():
        return line
    extra, cell = extra[is_bent], cell[is_bent]
    shares = table.between(state.starts[cell], extra, period) / state.masses[cell]
    inside = (shares > 1e-12) & (shares < 1 - 1e-12)
    ends, kept = np.unique((cells.left[cell] + shares * cells.widths[cell])[inside], return_index=True)
    new = ~np.isin(ends, line.ends)
    starts, ends = np.append(line.starts, extra[inside][kept][new]), np.append(line.ends, ends[new])
    order = np.argsort(ends)
    return Polyline(np.maximum.accumulate(starts[order]), ends[order])


def dual_of(cells: LineCells, state: LineState, multipliers: Array, breaks: Array) -> SlopeDual:
    """In the far tails the cells are wide, and any excess of psi would swamp the partition integral."""
    line = _through_nodes(cells, state, cells.dual_starts(state, multipliers))
    starts, kept = line.starts, np.ones(len(line.starts), bool)
    if not cells.period:
        light = np.array([_LIGHT_TAIL, 1.0])
        inner = np.clip(starts, *cells.table.quantile(light, light[::-1])[0])
        kept = np.minimum(*cells.table.split(starts)) > 1e-30
        kept |= np.isin(line.ends, breaks) & (np.roll(kept, 1) | np.roll(kept, -1))
        starts = inner + 0.7 * (starts - inner)
    kept[: 2 * (kept.sum() < 2)] = True
    return SlopeDual(multipliers, starts[kept], line.ends[kept])


def _through_nodes(cells: LineCells, state: LineState, starts: Array) -> Polyline:
    starts = np.maximum.accumulate(starts)
    if cells.period:
        starts = np.minimum(starts, starts[0] + cells.period)
        starts[-1] = starts[0] + cells.period
    else:
        lowest, highest = cells.table.edges[[0, -1]]
        starts = np.clip(starts, lowest, highest)
        # Not even rounding may send mass to an empty cell: the potential there may be 1e30.
        first, last = np.flatnonzero(state.log_masses > _EMPTY)[[0, -1]]
        starts[: first + 1], starts[last + 1 :] = lowest, highest
    starts, ends = np.repeat(starts, 2)[1:-1], np.stack([cells.left, cells.right], axis=1).ravel()
    new = np.append(True, np.diff(ends) > 0)
    return Polyline(starts[new], ends[new])
