"""Functions of canonical position, and the one form that most quantities take."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kantoropt.canonical.frame import Frame, linear_planes
from kantoropt.formula.planes import EVERYWHERE, NOWHERE, PERHAPS, Planes
from kantoropt.numerics.arrays import Array, PointFunction, tensor_points
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic

Enclosing = Callable[[list[Planes]], Planes]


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
    planes: Enclosing | None = None  # its expression, applied to enclosures. See `enclose`.

    def __call__(self, points: Array) -> Array:
        return self.values(points)

    def along(self, line: Array) -> Array:
        """In one dimension, the values at an array of any shape."""
        return self.values(line.reshape(-1, 1)).reshape(line.shape)

    @property
    def can_enclose(self) -> bool:
        """It is made of formulas, tables and Gaussians, and of nothing that is known only by its values."""
        return bool(self.planes or self.quadratic)

    @property
    def is_rough(self) -> bool:
        """It may jump, kink or hide a thin feature."""
        return not (self.quadratic or self.is_smooth)

    @property
    def has_opaque_region(self) -> bool:
        """One of its terms is a region that a Python function gives, whose edge no switch describes."""
        return any(leaf.is_step and leaf.is_opaque for _, leaf in self.leaves())

    def enclose(self, zs: list[Planes]) -> Planes:
        """The field on cells, given the canonical coordinates there, wherever it is not forbidden.

        `holes` tells on which cells it is, or may be. It needs `can_enclose`.
        """
        with np.errstate(all="ignore"):
            if self.planes:
                return self.planes(zs).on_each_cell(zs)
            assert self.quadratic is not None
            return quadratic_planes(self.quadratic, zs).on_each_cell(zs)

    def leaves(self) -> list[tuple[float, Field]]:
        """The weighted fields, none of them a sum, that this one is the sum of."""
        if not self.parts:
            return [(1.0, self)]
        return [(outer * inner, leaf) for outer, part in self.parts for inner, leaf in part.leaves()]


def quadratic_field(quadratic: Quadratic) -> Field:
    return Field(quadratic, quadratic)


def curved_leaves(fields: Sequence[Field]) -> list[Field]:
    """The distinct terms of the fields that are not quadratic."""
    return list(dict.fromkeys(leaf for field in fields for _, leaf in field.leaves() if not leaf.quadratic))


def quadratic_planes(quadratic: Quadratic, zs: list[Planes]) -> Planes:
    """As a sum of squares along its own axes, so that a turned trough is enclosed as tightly as any."""
    result = linear_planes(quadratic.vector, zs, quadratic.constant)
    if quadratic.degree == 2:
        for curvature, direction in zip(*(part.T for part in np.linalg.eigh(quadratic.matrix)), strict=True):
            result += linear_planes(direction, zs).square() * curvature
    return result


def barrier(region: Field, inside: bool) -> Field:
    """A field that forbids the inside of a region, or else its outside."""

    def planes(zs: list[Planes]) -> Planes:
        found = region.enclose(zs)
        is_decided, is_inside = found.high - found.low < 0.5, found.low > 0.5
        return Planes.of(
            0.0, np.where(is_decided, np.where(is_inside == inside, EVERYWHERE, NOWHERE), PERHAPS)
        )

    return Field(
        lambda points: np.where((region(points) > 0.5) == inside, np.inf, 0.0),
        switches=region.switches,
        marks=region.marks,
        is_step=True,
        is_opaque=region.is_opaque,
        planes=planes if region.can_enclose else None,
    )


def complement(region: Field) -> Field:
    """The indicator of the outside of a region."""
    planes = (lambda zs: 1.0 - region.enclose(zs)) if region.can_enclose else None
    return replace(region, values=lambda points: np.abs(1 - region(points)), quadratic=None, planes=planes)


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

    def planes(zs: list[Planes]) -> Planes:
        result = quadratic_planes(polynomial, zs)
        for weight, part in others:
            found = part.enclose(zs)
            result += found * weight if weight else Planes.of(0.0, found.holes)
        return result

    return Field(
        values,
        switches=tuple(dict.fromkeys(switch for _, part in others for switch in part.switches)),
        marks=join_marks([part.marks for _, part in others]),
        is_step=polynomial.degree == 0 and all(part.is_step for _, part in others),
        is_opaque=any(part.is_opaque for _, part in others),
        parts=((1.0, quadratic_field(polynomial)), *others),
        planes=planes if all(part.can_enclose for _, part in others) else None,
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
