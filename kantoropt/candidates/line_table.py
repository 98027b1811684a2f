"""Candidates in one dimension: a table of rounded numbers becomes a polyline."""

import numpy as np

from kantoropt.bounds.evidence import Plan
from kantoropt.candidates.candidate import MOST_MASS_OFF_TABLE, Candidate, rounding_of
from kantoropt.candidates.line import piece_masses, tidied
from kantoropt.canonical.diagnosis import involves_entropy
from kantoropt.canonical.field import Field
from kantoropt.canonical.task import Task
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array


def from_table(places: Array, images: Array, task: Task, priced: Field) -> Candidate:
    if len(places) < 2:
        raise InputError("map: the table needs at least two rows.")
    order = np.lexsort((np.arange(len(places)) * np.sign(places[-1] - places[0]), places))
    places, images = places[order], images[order]
    starts, ends = (task.frame.to_canonical(column[:, None])[:, 0] for column in (places, images))
    digits = rounding_of(images)
    reach = digits / task.frame.lengths[0]
    if len(places) > 4:  # a rounded x moves T by its slope
        window = max(len(places) // 50, 2)
        chords = np.abs(ends[window:] - ends[:-window]) / np.maximum(
            places[window:] - places[:-window], 1e-300
        )
        even = np.ptp(np.diff(places)) < 1e-9 * np.ptp(places)
        reach = reach + (0 if even else np.median(chords) * rounding_of(places))
    if period := task.box.period[0]:
        within = starts < starts[0] + period * (1 - 1e-9)
        starts, ends, reach = (
            starts[within],
            starts[within] + task.box.shortest((ends - starts)[within, None])[:, 0],
            reach[within],
        )
        starts, ends, reach = (
            np.append(starts, starts[0] + period),
            np.append(ends, ends[0] + period),
            np.append(reach, reach[0]),
        )
    elif (outside := 1 - piece_masses(starts[[0, -1]], task)[0]) > MOST_MASS_OFF_TABLE:
        raise InputError(
            f"map: the table runs from {places[0]:g} to {places[-1]:g}, which leaves out "
            f"{outside:.2%} of the initial mass. The limit is {MOST_MASS_OFF_TABLE:.1%}. "
            "Its first column must be x, and its second T(x)."
        )

    def plan(rows: Array, shift: Array | float = 0.0) -> Plan:
        moved = (ends + shift)[rows]
        if not period and np.any(shift):
            moved = np.clip(moved, task.box.lower[0], task.box.upper[0])
        return tidied(
            starts[rows], _without_rounding_flats(moved, reach[rows], task), reach[rows], task, priced
        )

    rows = _essential_rows(starts, ends, 2 * reach)
    alternatives: list[tuple[Plan, ...]] = [
        (plan(rows, sign * reach), plan(rows, -sign * reach)) for sign in (1, np.sign(starts) * (not period))
    ]
    alternatives.append((plan(_essential_rows(starts, ends, 8 * reach)),))
    for parity in (0, 1):  # what the spacing of the rows leaves open
        half = np.union1d(np.arange(parity, len(starts), 2), [0, len(starts) - 1])
        alternatives.append((plan(half[_essential_rows(starts[half], ends[half], 2 * reach[half])]),))
    precision = f"a table of {len(places)} rows, rounded to within {digits.max():.1g}"
    return Candidate(plan(rows), tuple(alternatives), precision)


def _essential_rows(starts: Array, ends: Array, reach: Array) -> Array:
    """Rows whose chords pass within reach of the rest. Slopes between neighbours are mostly rounding."""
    kept = np.zeros(len(starts), bool)
    kept[[0, -1]] = True
    repeated = np.flatnonzero(np.diff(starts) == 0)
    kept[repeated] = kept[repeated + 1] = True
    while True:
        miss = np.where(kept, 0, np.abs(ends - np.interp(starts, starts[kept], ends[kept])) / reach)
        piece = np.cumsum(kept) - 1
        worst = np.maximum.reduceat(miss, np.flatnonzero(kept))
        candidates = np.flatnonzero((miss > 1) & (miss == worst[piece]))
        if not len(candidates):
            return np.flatnonzero(kept)
        kept[candidates[np.unique(piece[candidates], return_index=True)[1]]] = True


def _without_rounding_flats(ends: Array, reach: Array, task: Task) -> Array:
    """Where entropy counts, a level run in a table is taken to be a slope too gentle for its digits."""
    if not involves_entropy(task):
        return ends
    tilted = ends.copy()
    first_rows = np.flatnonzero(np.append(True, np.diff(ends) != 0))
    for first, stop in zip(first_rows, np.append(first_rows[1:], len(ends)), strict=True):
        if stop - first > 1:  # tilted towards the middle of the table, and so away from any wall
            ramp = np.linspace(0, 1, stop - first) - (first + stop > len(ends))
            tilted[first:stop] += reach[first] * ramp
    return tilted
