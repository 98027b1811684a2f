"""A task on a line as functions of the mean and the spread of a final Gaussian, and their bounds on boxes.

Row 0 is the objective. Each row is E[field] - kappa ln(spread) + constant.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kantoropt.canonical.field import Field, Functional
from kantoropt.canonical.line_scan import feature_points
from kantoropt.canonical.task import Linear, Spread, Task
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.numerics.quadrature import integrate

_SPAN = 12.0  # in standard deviations
_SCORES = np.linspace(-_SPAN, _SPAN, 49)
_BINS = np.concatenate([[-_SPAN, -8, -6], np.linspace(-5, 5, 41), [6, 8, _SPAN]])
_BATCH = 64
_TABLE_NODES = 8193
_UNIT_ENTROPY = np.log(2 * np.pi * math.e) / 2


@dataclass(frozen=True)
class Tangents:
    """For each row and box, a plane through the box's centre, and how far the row may stray from it."""

    values: Array  # (rows, n)
    slopes: Array  # (rows, n, 2), by the mean and by the spread
    errors: Array


class GaussianRows:
    """Good for Gaussians whose mean and spread lie between `low` and `high`."""

    def __init__(self, task: Task, low: Array, high: Array) -> None:
        self.entries: list[Functional | Spread] = [task.objective]
        self.owners: list[int] = []  # the condition of each later row
        for index, condition in enumerate(task.conditions):
            if isinstance(condition, Linear | Spread):
                added = [condition] if isinstance(condition, Spread) else list(condition.functionals)
                self.entries += added
                self.owners += [index] * len(added)
        senses = np.array([task.conditions[index].sense for index in self.owners], str)
        self.has_ceiling, self.has_floor = senses != "at_least", senses != "at_most"
        self.fields = [entry.field for entry in self.entries if isinstance(entry, Functional)]
        self.line = np.linspace(low[0] - _SPAN * high[1], high[0] + _SPAN * high[1], _TABLE_NODES)
        coarse = self.line[::64]
        self.features = np.setdiff1d(feature_points(self.fields, coarse), coarse)

    def tangents(self, centres: Array, halves: Array) -> Tangents:
        """In Hermite polynomials about the centre, the first three terms of a field have known means.

        The rest is at most its norm times that of the rest of the ratio of the densities (Cauchy-Schwarz).
        """
        spreads = centres[:, 1]
        shift, stretch = halves.T / spreads
        growth = np.minimum(stretch * (2 + stretch), 1.0)
        chi_square = np.expm1(shift**2 / (1 - growth) - np.log1p(-(growth**2)) / 2)
        rest = np.sqrt(chi_square * (1 + 64 * EPSILON) - shift**2 - (shift**2 + growth) ** 2 / 2)
        found = []
        for entry in self.entries:
            if isinstance(entry, Spread):
                value = spreads**2 - entry.limit.item()
                found.append((value, 0 * value, 2 * spreads, halves[:, 1] ** 2 + 4 * EPSILON * spreads**2))
                continue
            batches = np.array_split(centres, len(centres) // _BATCH + 1)
            parts = np.concatenate([self._hermite(entry.field, batch) for batch in batches], axis=2)
            (level, tilt, bend, norm), errors = parts
            value = level + entry.constant.value - entry.kappa * (np.log(spreads) + _UNIT_ENTROPY)
            error = errors[0] + errors[1] * shift + errors[2] * stretch + entry.constant.error
            error += (np.abs(bend) + errors[2]) * (shift**2 + stretch**2) / 2 + norm * rest
            error += abs(entry.kappa) * stretch**2 / (2 * (1 - stretch))
            error += 16 * EPSILON * (np.abs(level) + np.abs(value) + abs(entry.constant.value))
            found.append((value, tilt / spreads, (bend - entry.kappa) / spreads, error))
        values, by_mean, by_spread, errors = np.array(found).transpose(1, 0, 2)
        known = np.isfinite(values + by_mean + by_spread + errors)
        slopes = np.where(known[..., None], np.stack([by_mean, by_spread], axis=2), 0.0)
        return Tangents(np.where(known, values, 0.0), slopes, np.where(known, errors, np.inf))

    def _hermite(self, field: Field, centres: Array) -> Array:
        """The means of the field times 1, z and z^2 - 1, and the norm of its rest; then their errors."""
        count, (means, spreads) = len(centres), centres.T
        # One quadrature serves all the Gaussians, whose scores z are laid end to end.
        offsets = 2 * _SPAN * np.arange(count)
        cuts = np.clip((self.features - means[:, None]) / spreads[:, None], -_SPAN, _SPAN)
        edges = np.union1d(offsets[:, None] + _SCORES, offsets[:, None] + cuts)
        gaussian_of = np.searchsorted(offsets + _SPAN, edges[:-1], side="right")
        middles = field.along(means)

        def terms(scores: Array, at: Array) -> Array:
            rise = field.along(means[at] + spreads[at] * scores) - middles[at]
            weighted = rise * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)
            return np.stack([weighted, weighted * scores, weighted * (scores**2 - 1), weighted * rise])

        def integrand(line: Array, panels: Array) -> Array:
            at = gaussian_of[panels, None]
            return terms(line - offsets[at], at)

        panels = integrate(integrand, edges, 1e-10)
        sums, errors = (
            np.array([np.bincount(gaussian_of[panels.owners], row, count) for row in table])
            for table in (panels.values, panels.errors + 64 * EPSILON * np.abs(panels.values))
        )
        ends = np.tile([-_SPAN, _SPAN], (count, 1))
        errors += 20 * _SPAN * np.abs(terms(ends, np.arange(count)[:, None])).sum(axis=2)
        explained = [1, 1, 0.5] @ np.maximum(np.abs(sums[:3]) - errors[:3], 0) ** 2
        norm = np.sqrt(np.maximum(sums[3] + errors[3] - explained, 0))
        return np.array([[sums[0] + middles, sums[1], sums[2], norm], errors])

    @cached_property
    def _tables(self) -> tuple[Array, dict[Field, tuple[Array, Array]]]:
        """Nodes, and bounds on each field in the cells between them."""
        nodes, tables = np.union1d(self.line, self.features), {}
        for field in self.fields:
            samples = field.along(nodes[:-1, None] + np.diff(nodes)[:, None] * np.linspace(0, 1, 5))
            room = 0.0 if field.is_step else np.abs(np.diff(samples, 2)).max(axis=1)
            low, high = samples.min(axis=1), samples.max(axis=1)
            tables[field] = np.where(np.isfinite(room), low - room, low), np.fmax(high + room, high)
        return nodes, tables

    def ranges(self, centres: Array, halves: Array) -> tuple[Array, Array]:
        """Cruder bounds, each (rows, n), which serve large boxes and those that reach a spread of 0."""
        from scipy.special import ndtr

        low, high = np.maximum(centres - halves, [-np.inf, 0]), centres + halves
        nodes, tables = self._tables
        reach = np.stack([low[:, 1:] * _BINS, high[:, 1:] * _BINS])
        first = np.searchsorted(nodes, low[:, :1] + reach.min(axis=0)[:, :-1]) - 1
        last = np.searchsorted(nodes, high[:, :1] + reach.max(axis=0)[:, 1:], side="right")
        cells = np.stack([first.clip(0, len(nodes) - 2), last.clip(1, len(nodes) - 1)], axis=2).ravel()
        shares = np.abs(np.diff(ndtr(-np.abs(_BINS))))
        found = []
        for entry in self.entries:
            if isinstance(entry, Spread):
                found.append(np.array([low[:, 1], high[:, 1]]) ** 2 - entry.limit.item())
                continue
            ends = np.array(
                [
                    pick.reduceat(np.append(table, 0), cells)[::2].reshape(first.shape) @ shares
                    for pick, table in zip((np.minimum, np.maximum), tables[entry.field], strict=True)
                ]
            )
            if entry.kappa:
                ends += np.sort(-entry.kappa * (np.log([low[:, 1], high[:, 1]]) + _UNIT_ENTROPY), axis=0)
            room = entry.constant.error + 1e-12 * (1 + np.abs(ends) + abs(entry.constant.value))
            found.append(ends + entry.constant.value + [[-1], [1]] * room)
        least, most = np.array(found).transpose(1, 0, 2)
        return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)
