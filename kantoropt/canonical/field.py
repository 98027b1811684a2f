"""Functions of canonical position, and the one form that most quantities take."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kantoropt.canonical.frame import Frame
from kantoropt.numerics.arrays import Array, PointFunction, tensor_points
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic


@dataclass(frozen=True, eq=False)
class Field:
    """A function of points (n, d) inside the walls. It is +inf at forbidden places, and never NaN."""

    values: PointFunction
    quadratic: Quadratic | None = None  # set if the field is exactly this
    switches: tuple[PointFunction, ...] = ()  # smooth functions on whose zeros it may jump or kink
    marks: tuple[Array, ...] = ()  # for each axis, coordinates near which it may have features
    is_step: bool = False  # it is constant between jumps
    is_opaque: bool = False  # it holds a Python callable, whose jumps no switch describes
    is_smooth: bool = False  # it is finite, and has no jump, kink or thin feature but at its marks
    parts: tuple[tuple[float, Field], ...] = ()  # set if it is a weighted sum
    crests: tuple[PointFunction, ...] = ()  # of a leaf: functions on whose zeros it may have thin features

    def __call__(self, points: Array) -> Array:
        return self.values(points)

    def along(self, line: Array) -> Array:
        """In one dimension, the values at an array of any shape."""
        return self.values(line.reshape(-1, 1)).reshape(line.shape)

    def leaves(self) -> list[tuple[float, Field]]:
        """The weighted fields, none of them a sum, that this one is the sum of."""
        if not self.parts:
            return [(1.0, self)]
        return [(outer * inner, leaf) for outer, part in self.parts for inner, leaf in part.leaves()]


def quadratic_field(quadratic: Quadratic) -> Field:
    return Field(quadratic, quadratic)


def barrier(region: Field, inside: bool) -> Field:
    """A field that forbids the inside of a region, or else its outside."""
    return Field(
        lambda points: np.where((region(points) > 0.5) == inside, np.inf, 0.0),
        switches=region.switches,
        marks=region.marks,
        is_step=True,
        is_opaque=region.is_opaque,
    )


def complement(region: Field) -> Field:
    """The indicator of the outside of a region."""
    return replace(region, values=lambda points: np.abs(1 - region(points)))


def weigh(weight: float, values: Array) -> Array:
    """weight * values, where forbidden places stay forbidden whatever the weight."""
    if weight > 0:
        return weight * values
    return np.where(values == np.inf, np.inf, weight * values if weight else 0.0)


def combine(parts: Sequence[tuple[float, Field]], dim: int) -> Field:
    """A weighted sum. A place that one part forbids is forbidden."""
    polynomial = Quadratic.linear(np.zeros(dim))
    for weight, part in parts:
        polynomial += part.quadratic.scaled(weight) if part.quadratic else Quadratic.linear(np.zeros(dim))
    others = [(weight, part) for weight, part in parts if part.quadratic is None]
    if not others:
        return quadratic_field(polynomial)

    def values(points: Array) -> Array:
        with np.errstate(all="ignore"):
            result = polynomial(points)
            for weight, part in others:
                result += weigh(weight, part(points))
        return np.where(np.isnan(result), np.inf, result)

    return Field(
        values,
        switches=tuple(dict.fromkeys(switch for _, part in others for switch in part.switches)),
        marks=join_marks([part.marks for _, part in others]),
        is_step=polynomial.degree == 0 and all(part.is_step for _, part in others),
        is_opaque=any(part.is_opaque for _, part in others),
        parts=((1.0, quadratic_field(polynomial)), *others),
    )


def split_steps(field: Field, dim: int) -> tuple[Field, Field]:
    """The part of a field that has a slope, and the part that is constant between jumps."""
    leaves = field.leaves()
    steps = [(weight, leaf) for weight, leaf in leaves if leaf.is_step]
    gradual = (
        combine([(weight, leaf) for weight, leaf in leaves if not leaf.is_step], dim) if steps else field
    )
    return gradual, combine(steps, dim)


def join_marks(groups: Sequence[tuple[Array, ...]]) -> tuple[Array, ...]:
    return tuple(np.unique(np.concatenate(axis)) for axis in zip(*filter(None, groups), strict=True))


def mark_points(frame: Frame, user_marks: Sequence[Array], per_axis: int) -> Array:
    """Canonical points at the crossings of some of the marks on each of the user's axes."""
    if frame.space.dim > 3:
        return np.zeros((0, frame.space.dim))
    lines = [np.append(marks[:: len(marks) // per_axis + 1], 0.0) for marks in user_marks]
    return frame.to_canonical(tensor_points(lines))


def canonical_marks(frame: Frame, user_marks: Sequence[Array]) -> tuple[Array, ...]:
    if not np.array_equal(frame.directions, np.eye(frame.space.dim)):
        return tuple(np.unique(axis) for axis in mark_points(frame, user_marks, 8).T)
    marks = [(user_marks[k] - frame.centre[k]) / frame.lengths[k] for k in range(frame.space.dim)]
    for k in np.flatnonzero(frame.space.periodic):
        marks[k] = frame.box.lower[k] + np.mod(marks[k] - frame.box.lower[k], frame.box.period[k])
    return tuple(np.unique(axis) for axis in marks)


def in_frame(frame: Frame, levels: Iterable[PointFunction]) -> tuple[PointFunction, ...]:
    """Functions of the user's coordinates, as functions of canonical ones."""

    def moved(level: PointFunction) -> PointFunction:
        return lambda points: level(frame.to_domain(points))

    return tuple(map(moved, levels))


@dataclass(frozen=True, eq=False)
class Functional:
    """G(p) = kappa * integral(p ln p) + integral(field * p) + constant."""

    kappa: float
    field: Field
    constant: Estimate

    def of(self, negentropy: Estimate, expectation: Estimate) -> Estimate:
        return negentropy * self.kappa + expectation + self.constant

    def scaled(self, factor: float, dim: int) -> Functional:
        if factor == 1:
            return self
        return Functional(self.kappa * factor, combine([(factor, self.field)], dim), self.constant * factor)
