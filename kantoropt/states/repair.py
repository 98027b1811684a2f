"""Tilting a final distribution until it meets the conditions to rounding. An empty state stays empty."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from kantoropt.numerics.arrays import Array
from kantoropt.numerics.newton import newton
from kantoropt.states.task import Task

_MOST_STEPS, _LARGEST_TILT = 60, 4.0


class Misses(NamedTuple):
    """The residuals of all conditions, in one list."""

    final: Array
    values: Array
    gradients: Array
    roundings: Array
    are_equalities: Array

    @property
    def beyond(self) -> Array:
        return np.maximum(
            np.where(self.are_equalities, np.abs(self.values), self.values) - self.roundings / 2, 0
        )


def misses_of(task: Task, final: Array, margins: Array | float = 0.0) -> Misses:
    each = [condition.residuals(final) for condition in task.conditions]
    rows = [(*found[:3], np.full(len(found.values), found.are_equalities)) for found in each]
    rows.append((np.zeros(0), np.zeros((0, len(final))), np.zeros(0), np.zeros(0, bool)))
    values, *rest = map(np.concatenate, zip(*rows, strict=True))
    return Misses(final, values + margins, *rest)


def balanced(task: Task, final: Array) -> Array:
    """With the right mass in each piece, and none where it is barred."""
    final = np.where(task.allowed, final, 0.0)
    sums = task.graph.piece_sums(final)
    return final * np.where(sums > 0, task.graph.piece_sums(task.initial) / sums, 0.0)


def centred(task: Task, misses: Misses) -> Array:
    """The gradients along changes that keep each piece's mass. One that is only rounding is zero."""
    p, sums = misses.final, task.graph.piece_sums
    means = np.array([sums(row * p) for row in misses.gradients]).reshape(-1, len(p)) / np.maximum(
        sums(p), 1e-300
    )
    rest = misses.gradients - means
    return rest * (rest**2 @ p > 1e-28 * (means**2 @ p))[:, None]


def repaired(task: Task, final: Array, margins: Array | float = 0.0) -> Array:
    """Gauss-Newton steps in the Fisher metric. `margins` are added to the residuals. It may fail."""

    def direction(misses: Misses) -> tuple[Array, Array] | None:
        if not misses.beyond.any() or not np.isfinite(misses.values + misses.gradients.sum(axis=1)).all():
            return None
        gradients = centred(task, misses)
        spreads = np.sqrt(gradients**2 @ misses.final)
        spreads = np.where(spreads > 0, spreads, np.inf)
        both = misses.are_equalities
        sides = np.vstack([np.diag(1 / spreads), -np.diag(1 / spreads)[both]])
        needs = sides @ misses.values - np.abs(sides) @ misses.roundings / 4
        if not (needs > 0).any():
            return None
        gradients = sides @ gradients
        tilt = -_least_weights((gradients * misses.final) @ gradients.T, needs) @ gradients
        typical = np.abs(tilt[misses.final > 1e-9]).max()
        return (tilt * min(1, _LARGEST_TILT / typical)).clip(-30, _LARGEST_TILT), spreads

    def advance(misses: Misses, step: tuple[Array, Array], length: float) -> Misses | None:
        tilt, spreads = step
        moved = misses_of(task, balanced(task, misses.final * np.exp(length * tilt)), margins)
        return (
            moved
            if np.linalg.norm(moved.beyond / spreads) < np.linalg.norm(misses.beyond / spreads)
            else None
        )

    start = misses_of(task, balanced(task, final), margins)
    return newton(start, direction, advance, _MOST_STEPS, most_cuts=6).state.final


def _least_weights(gram: Array, needs: Array) -> Array:
    """Weights of the shortest x with gradients . x >= needs, by Lawson and Hanson's reduction to NNLS."""
    values, vectors = np.linalg.eigh(gram)
    scale = needs.max()
    matrix = np.vstack([(vectors * np.sqrt(np.maximum(values, 0))).T, np.maximum(needs / scale, -1e6)])
    try:
        weights = optimize.nnls(matrix, np.eye(len(matrix))[-1])[0]
    except (RuntimeError, ValueError):
        return np.zeros(len(needs))
    return scale * weights / max(1 - matrix[-1] @ weights, 1e-14)
