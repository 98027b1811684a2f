"""Means over the slices at fixed places on the moving axis, where a field's edges run aslant."""

from collections.abc import Callable

import numpy as np

from kantoropt.bounds.slices.lines import SliceLines, shared_breaks
from kantoropt.bounds.slices.rule import Rule
from kantoropt.bounds.slices.tables import NODES, NULL, WEIGHTS, clearance
from kantoropt.canonical.field import Field
from kantoropt.numerics.arrays import Array

_TO_POWERS = np.linalg.inv(np.vander(NODES, increasing=True))


def runs_aslant(lines: SliceLines, fields: list[Field], knots: Array) -> bool:
    """Whether the fields break at places that differ from slice to slice."""
    breaks = lines.breaks(fields, knots)
    found = breaks[np.isfinite(breaks)]
    return bool(
        (np.abs(found[:, None] - shared_breaks(breaks)).min(axis=1, initial=1) > clearance(found)).any()
    )


def column_means(
    rule: Rule,
    field: Field,
    places: Array,
    excess: Array,
    shape: Callable[[Array, Array], Array],
    aslant: bool,
) -> tuple[Array, Array]:
    """For each place, the mean of shape(excess, its column), and the error.

    `excess` (slices, places) is a smooth function less the field. With one frozen axis, a panel that an
    edge of the field crosses is cut there.
    """
    values = shape(excess, np.arange(len(places))[None])
    means = rule.weights @ values
    centred = values - means
    errors = np.abs(rule.null @ centred)
    if aslant and len(rule.panels) == 1:
        panel, column, change, error = _cut_panels(rule, field, places, excess, shape, means)
        errors[panel, column] = error
        means = means + np.bincount(column, change, len(places))
    slack = rule.weight_errors @ np.abs(centred) + rule.mismatch * np.abs(centred).max(axis=0)
    return means, errors.sum(axis=0) + slack


def _cut_panels(
    rule: Rule,
    field: Field,
    places: Array,
    excess: Array,
    shape: Callable[[Array, Array], Array],
    means: Array,
) -> tuple[Array, Array, Array, Array]:
    edges, axis = rule.panels[0], rule.lines.axis
    columns = SliceLines(rule.lines.box, 1 - axis, np.insert(places[:, None], 1 - axis, 0.0, axis=1))
    breaks = columns.breaks([field], edges)
    column, rank = np.nonzero(np.isfinite(breaks))
    cuts = breaks[column, rank]
    panel = np.clip(np.searchsorted(edges, cuts) - 1, 0, len(edges) - 2)
    wanted = 4 * panel[:, None] + np.arange(5)
    rows = np.minimum(np.searchsorted(rule.live, wanted), len(rule.live) - 1)
    usable = (rule.live[rows] == wanted).all(axis=1) & np.isfinite(excess[rows, column[:, None]]).all(axis=1)
    kept = np.flatnonzero(usable)
    kept = kept[np.unique(panel[kept] * len(places) + column[kept], return_index=True)[1]]
    column, cuts, panel, rows = column[kept], cuts[kept], panel[kept], rows[kept]
    start, width, lines = edges[panel, None], np.diff(edges)[panel, None], columns[column]

    def weighted(part: Array, log_density: Array) -> Array:
        return np.exp(log_density) * (shape(part, column[:, None]) - means[column, None])

    here = excess[rows, column[:, None]]
    smooth = here + lines.at(field, start + width * NODES)
    change = -(weighted(here, rule.log_marginal[rows]) * width) @ WEIGHTS
    error = np.zeros(len(kept))
    for low, high in (
        (start, (cuts - clearance(cuts))[:, None]),
        ((cuts + clearance(cuts))[:, None], start + width),
    ):
        nodes = low + (high - low) * NODES
        basis = ((nodes - start) / width)[:, :, None] ** np.arange(5) @ _TO_POWERS
        part, logs = (np.einsum("nij,nj->ni", basis, known) for known in (smooth, rule.log_marginal[rows]))
        samples = weighted(part - lines.at(field, nodes), logs) * (high - low)
        change, error = change + samples @ WEIGHTS, error + np.abs(samples @ NULL)
    sound = np.isfinite(change + error)
    return panel[sound], column[sound], change[sound], error[sound]
