"""Smooth tasks need no fine blurred level: maps from the unblurred equation converge much sooner."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from kantoropt.bounds.entropic.inverse_map import MOST_KNOTS
from kantoropt.canonical.program import Program
from kantoropt.engines.entropic.balance import Balance
from kantoropt.engines.entropic.plans import MeasuredPlan, Repair, onto_fixed_target
from kantoropt.engines.entropic.unblurred import NotConverged, UnblurredMap
from kantoropt.numerics.arrays import Array

_TRIALS = 2  # grids on which both sides are tried before one is chosen
_STRIDES = {2: (1.4, 2.2), 3: (1.25, 1.5)}
_ORDER = 3.5  # the gap falls about as this power of the cell


def polished(
    program: Program,
    blurred: Balance,
    start: Array,
    allowance: float,
    most: int,
    lower: Callable[[], float],
    cell_gap: float,
) -> Iterator[tuple[MeasuredPlan, UnblurredMap]]:
    """Ever better maps, while they pay.

    `most` limits the knots on an axis, `lower` is the bound so far, and `cell_gap` is the gap of a cell plan
    on the blurred level's grids.
    """
    dim, (shortest, longest) = program.task.dim, _STRIDES[program.task.dim]
    side, last_gap, setbacks = _better_side(program, blurred, start, allowance, most), np.inf, 0
    with suppress(NotConverged):
        while side is not None:
            best = _repaired(side, allowance, lower())
            yield best, side
            gap, size = best.upper - lower(), side.grid.size
            setbacks += not gap < min(0.7 * last_gap, cell_gap * (blurred.level.ys.size / size) ** (2 / dim))
            if setbacks > 1 or gap < 0.5 * allowance or size > 0.8 * min(MOST_KNOTS[dim], most**dim):
                return
            stride = np.clip(1.1 * (max(gap, 0) / allowance) ** (1 / _ORDER), shortest, longest)
            side.refine(size * stride**dim, most)
            last_gap = min(gap, last_gap)


def _better_side(
    program: Program, blurred: Balance, start: Array, allowance: float, most: int
) -> UnblurredMap | None:
    sides, size = [], float(blurred.level.ys.size)
    for inverse in (True, False):
        with suppress(NotConverged):
            sides.append(UnblurredMap(program, blurred, start, inverse))
    for _ in range(_TRIALS):
        ideal_costs = {}
        for side in sides:
            with suppress(NotConverged):
                side.refine(size, most)
                ideal_costs[side] = _ideal_cost(side, allowance)
        if min(ideal_costs.values(), default=np.inf) < np.inf:
            return min(ideal_costs, key=lambda side: ideal_costs[side])
        sides, size = list(ideal_costs), 3 * size
    return None


def _ideal_cost(side: UnblurredMap, allowance: float) -> float:
    if side.program.task.target:
        return _repaired(side, allowance, 0.0).upper
    multipliers = side.state.multipliers
    ideal_cost = Repair(side.program, multipliers, np.zeros(0), allowance, 0.0).judge(
        side.plan(), multipliers
    )[2]
    return ideal_cost if ideal_cost < np.inf else np.inf


def _repaired(side: UnblurredMap, allowance: float, lower: float) -> MeasuredPlan:
    if side.program.task.target:
        return onto_fixed_target(side.plan(), side.program, side.state.multipliers)
    family, curvature = side.plans()
    repair = Repair(side.program, side.state.multipliers, curvature, allowance, lower)
    return repair.in_stages(family, side.plans_at, 0.1 * allowance)
