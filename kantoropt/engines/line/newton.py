"""Damped Newton steps on the final masses of the line engine, for given multipliers."""

import functools

import numpy as np

from kantoropt.canonical.line_measure import LineMeasure, MassTable, on_line
from kantoropt.engines.line.cells import LineCells, LineState
from kantoropt.numerics.arrays import Array, with_points
from kantoropt.numerics.newton import newton

_FLOORS = (0.1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, 1e-10)
_SETTLED, _ROUGHLY = 5e-5, 3e-3  # after a step this small, the next would be about its square
_PATIENCE = 20
_MOST_STEPS = 200


@functools.lru_cache(maxsize=2 * len(_FLOORS))
def floored_table(source: LineMeasure, floor: float = _FLOORS[-1]) -> MassTable:
    """The source, with a little mass in its voids: a cumulative mass cannot place a point in one."""
    table = source.table
    if source.box.periodic[0]:
        even = np.linspace(source.box.lower[0], source.box.upper[0], 65)
        outside = even[(even < table.edges[0]) | (even > table.edges[-1])]
        edges = with_points(even[[0, -1]], np.append(table.edges, outside))
        cell = np.searchsorted(table.edges, edges[:-1], side="right")
        table = MassTable(
            edges, np.pad(table.masses, 1)[cell], np.pad(table.tilts, 1, constant_values=1e-9)[cell]
        )
        bulk = np.ones(len(table.masses), bool)
    else:
        densities = table.masses / np.diff(table.edges)
        bulk = densities < _rims(densities)
    widths = np.diff(table.edges)
    least = np.where(bulk, floor * widths / max(widths[bulk].sum(), 1.0), 0.0)
    if not source.box.periodic[0]:
        least = np.minimum(least, widths * _rims(table.masses / widths))
    masses = np.maximum(table.masses, least)
    return MassTable(table.edges, masses / masses.sum(), np.where(table.masses < least, 1e-9, table.tilts))


def _rims(heights: Array) -> Array:
    """The level to which water would fill each valley."""
    return np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])


def minimise(
    cells: LineCells, state: LineState, multipliers: Array, is_rough: bool
) -> tuple[LineState, bool]:
    """The minimum, and whether it was reached. A rough one serves while the multipliers are far off."""
    state, converged = _newton(
        cells, cells.table, state, multipliers, _PATIENCE, _ROUGHLY if is_rough else _SETTLED
    )
    if converged:
        return state, True
    source = on_line(cells.program.task.source)
    tables = [floored_table(source, floor) for floor in _FLOORS]
    if np.abs(tables[2].masses - cells.table.masses).sum() < 1e-9:
        return _newton(cells, cells.table, state, multipliers, _MOST_STEPS)
    # A void in the source is a kink in the cost. Fill it in, and drain it by degrees.
    for table in tables:
        totals = table.between(state.starts[:-1], state.starts[1:], cells.period)
        logs = (
            state.log_masses if table is tables[0] else _with_totals(cells, state, state.log_masses, totals)
        )
        state = cells.state(logs, state.turn, table)
        state, converged = _newton(
            cells, table, state, multipliers, _MOST_STEPS if table is tables[0] else _PATIENCE
        )
    return state, converged


def _with_totals(cells: LineCells, state: LineState, log_masses: Array, wanted: Array) -> Array:
    """Rescale the masses between the nodes that sit in valleys of the source, to the totals wanted there."""
    densities = state.densities[:-1]
    low = densities < 0.01 * (densities.max() if cells.period else _rims(densities))
    if not low.any():
        return log_masses
    firsts = np.flatnonzero(np.append(True, low[1:] != low[:-1]))
    run = np.cumsum(np.isin(np.arange(len(low)), firsts)) - 1
    floors = np.flatnonzero(low & (densities == np.minimum.reduceat(densities, firsts)[run]))
    floors = floors[np.unique(run[floors], return_index=True)[1]]
    group = np.searchsorted(floors, np.arange(len(low)), side="right")
    group = group % len(floors) if cells.period else group
    have, want = np.bincount(group, np.exp(log_masses)), np.bincount(group, wanted)
    return (
        log_masses
        + np.log(np.where((want > 1e-13) & (have > 1e-13), want / np.maximum(have, 1e-300), 1.0))[group]
    )


def _newton(
    cells: LineCells,
    table: MassTable,
    state: LineState,
    multipliers: Array,
    steps: int,
    small: float = _SETTLED,
) -> tuple[LineState, bool]:
    kappa, energy = cells.weights(multipliers)
    is_settled = False

    def direction(at: LineState) -> Array | None:
        if is_settled:
            return None
        change = cells.log_changes(at, kappa, cells.pull(at, multipliers)[None])[0]
        return np.where(np.isfinite(change), change, 0.0)

    def advance(before: LineState, change: Array, length: float) -> LineState | None:
        nonlocal is_settled
        after = cells.state(_stepped(cells, before, length * change, kappa), before.turn, table)
        if not _is_lower(cells, before, after, kappa, energy):
            if cells.period or (halted := _halted(table, before, after)) is None:
                return None
            after = cells.state(halted, before.turn, table)
            if not _is_lower(cells, before, after, kappa, energy):
                return None
        is_settled = max(_step_size(before, change), _slip(cells, before, after, kappa) / length) < small
        return after

    return newton(state, direction, advance, steps + 1, shrink=0.35, most_cuts=17)[:2]


def _step_size(state: LineState, change: Array) -> float:
    """The size of a step. Tails count for more than their mass, since the lower bound integrates them too."""
    reached = np.minimum(np.maximum(state.log_masses, state.log_masses + change), 0)
    return float((np.abs(change) * np.exp(reached / 3)).max())


def _slip(cells: LineCells, before: LineState, after: LineState, kappa: float) -> float:
    """How far a step has moved the starts, which in a void it does with hardly any change in the masses."""
    slides = np.abs(after.starts - before.starts)[1:-1]
    real = (np.minimum(after.masses[1:], after.masses[:-1]) > 1e-9) & (slides * after.densities[1:-1] > 1e-14)
    return float((slides * np.minimum(cells.links[1:] / kappa, 1))[real].max(initial=0))


def _stepped(cells: LineCells, state: LineState, step: Array, kappa: float) -> Array:
    """Linear in the masses where transport resists a change, and in their logarithms where it does not."""
    supply = np.maximum(state.densities[1:], state.densities[:-1]) + 1e-300
    soft = supply * np.minimum(kappa / cells.widths, 0.3)  # the mass that a cell trades before it is felt
    small = np.log1p(np.maximum(step, -0.5))
    emptied = small + np.maximum(
        np.minimum(step + 0.5, 0), np.where(state.masses < 0.1 * soft, -np.inf, -2.0)
    )
    filled = np.minimum(
        state.log_masses + step - 1, np.log(np.minimum(soft * np.maximum(step, 1), 0.3 * supply))
    )
    logs = np.maximum(state.log_masses + emptied, np.where(step > 1, filled, -np.inf))
    return _with_totals(cells, state, logs, state.masses * (1 + step))


@functools.lru_cache(maxsize=2 * len(_FLOORS))
def _voids(table: MassTable) -> Array:
    """The cumulative mass in the middle of each deep valley of the source."""
    densities = table.masses / np.diff(table.edges)
    deep = np.diff(np.pad(densities < 1e-5 * _rims(densities), 1).astype(int))
    voids = []
    for first, stop in zip(np.flatnonzero(deep > 0), np.flatnonzero(deep < 0), strict=True):
        bottom = first + np.flatnonzero(densities[first:stop] <= 2 * densities[first:stop].min())
        voids.append((table.below[bottom[0]] + table.below[bottom[-1] + 1]) / 2)
    return np.array(voids)


def _halted(table: MassTable, before: LineState, after: LineState) -> Array | None:
    """The step, but with the last node that it takes across each void stopped inside it."""
    old, new = np.cumsum(before.masses)[:-1], np.cumsum(after.masses)[:-1]
    stops = {}
    for void in _voids(table):
        crossed = np.flatnonzero((old < void) != (new < void))
        if len(crossed) and np.abs(old - void).min() > 1e-10:
            stops[crossed[np.argmin(np.abs(new[crossed] - void))]] = void
        elif np.abs(new - void).min() < 1e-8:
            stops[np.argmin(np.abs(new - void))] = new[np.argmin(np.abs(new - void))]
    nodes = np.array(sorted(stops), int)
    wanted = np.diff(np.concatenate([[0], [stops[node] for node in nodes], [1]]))
    if not len(nodes) or (wanted <= 0).any():
        return None
    group = np.searchsorted(nodes, np.arange(len(after.masses)))
    return after.log_masses + np.log(wanted / np.bincount(group, after.masses))[group]


def _is_lower(cells: LineCells, before: LineState, after: LineState, kappa: float, energy: Array) -> bool:
    """The transport cost is convex, so its change lies between those that its two slopes give."""
    slope = energy - 0.4 * before.potential - 0.6 * after.potential
    slope = slope - slope @ before.masses
    new, old = (state.masses @ (state.log_masses - cells.log_widths) for state in (after, before))
    rise = slope @ (after.masses - before.masses) + kappa * (new - old)
    return bool(rise <= 1e-12 * (kappa * (1 + abs(old)) + np.abs(slope) @ before.masses))
