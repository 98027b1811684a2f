"""Smooth tasks need no fine blurred level: maps from the unblurred equation converge much sooner."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from kantoropt.bounds.entropic.inverse_map import MOST_KNOTS
from kantoropt.canonical.program import Program
from kantoropt.engines.entropic.balance import Balance
from kantoropt.engines.entropic.repair import PricedPlan, Repair, onto_fixed_target
from kantoropt.engines.entropic.unblurred import UnblurredMap, Unsolved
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
    waste: float,
) -> Iterator[tuple[PricedPlan, UnblurredMap]]:
    """Ever better maps, while they pay.

    `most` limits the knots on an axis, `lower` is the bound so far, and `waste` is the gap of a cell plan on
    the blurred level's grids.
    """
    dim, (shortest, longest) = program.task.dim, _STRIDES[program.task.dim]
    side, last_gap, setbacks = _better_side(program, blurred, start, allowance, most), np.inf, 0
    with suppress(Unsolved):
        while side is not None:
            best = _repaired(side, allowance, lower())
            yield best, side
            gap, size = best.upper - lower(), side.grid.size
            setbacks += not gap < min(0.7 * last_gap, waste * (blurred.level.ys.size / size) ** (2 / dim))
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
        with suppress(Unsolved):
            sides.append(UnblurredMap(program, blurred, start, inverse))
    for _ in range(_TRIALS):
        hopes = {}
        for side in sides:
            with suppress(Unsolved):
                side.refine(size, most)
                hopes[side] = _hope(side, allowance)
        if min(hopes.values(), default=np.inf) < np.inf:
            return min(hopes, key=lambda side: hopes[side])
        sides, size = list(hopes), 3 * size
    return None


def _hope(side: UnblurredMap, allowance: float) -> float:
    if side.program.task.target:
        return _repaired(side, allowance, 0.0).upper
    multipliers = side.state.multipliers
    hope = Repair(side.program, multipliers, np.zeros(0), allowance, 0.0).judge(side.plan(), multipliers)[2]
    return hope if hope < np.inf else np.inf


def _repaired(side: UnblurredMap, allowance: float, lower: float) -> PricedPlan:
    if side.program.task.target:
        return onto_fixed_target(side.plan(), side.program, side.state.multipliers)
    family, curvature = side.plans()
    repair = Repair(side.program, side.state.multipliers, curvature, allowance, lower)
    return repair.in_stages(family, side.plans_at, 0.1 * allowance)
