"""The model's formulas, tables and callables, as fields in a frame."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from kantoropt.canonical.field import (
    Enclosing,
    Field,
    canonical_marks,
    in_frame,
    join_marks,
    quadratic_field,
)
from kantoropt.canonical.frame import Frame
from kantoropt.canonical.line_features import features_between
from kantoropt.canonical.line_scan import region_marks
from kantoropt.errors import InputError
from kantoropt.formula.planes import Planes
from kantoropt.model.formula import Formula
from kantoropt.model.functions import Axes, Function, PythonFunction
from kantoropt.numerics.arrays import Array


def function_field(function: Function, frame: Frame, is_region: bool = False) -> Field:
    """A place where the function is undefined, or overflows, is forbidden."""
    space = frame.space
    quadratic = function._quadratic(space.axes, frame.centre, frame.basis)
    if quadratic and not space.periodic.any():
        return quadratic_field(quadratic)
    local = function._on_domain(space.lower, space.upper, space.periodic)

    def values(points: Array) -> Array:
        found = local._values(frame.to_domain(points), space.axes)
        if is_region and isinstance(local, PythonFunction) and not np.isin(found, (0, 1)).all():
            raise InputError("probability.region: the function must return True or False for each point.")
        return np.where(np.isnan(found), np.inf, found)

    marks = canonical_marks(frame, [local._landmarks(k) for k in range(space.dim)])
    opaque = isinstance(local, PythonFunction)
    if opaque and is_region and space.dim == 1:
        marks = (region_marks(Field(values), frame.box.lower[0], frame.box.upper[0]),)
    switches = in_frame(frame, local._switches(space.axes))
    planes = None if opaque else enclosing(local._enclose, frame)
    return with_features(
        Field(values, None, switches, marks, is_region, opaque, planes=planes), frame, function
    )


def with_features(field: Field, frame: Frame, function: Function) -> Field:
    """On a line, with marks at its thin features. On more axes each integral and minimum finds its own."""
    if frame.space.dim > 1 or not isinstance(function, Formula):  # a table has its nodes for marks
        return field
    found = features_between(field, frame.box.lower[0], frame.box.upper[0])
    return replace(field, marks=join_marks([field.marks, (found,)]))


def enclosing(enclose: Callable[[list[Planes], Axes], Planes | None], frame: Frame) -> Enclosing:
    """An enclosure in the user's coordinates, as one in canonical ones."""
    return lambda zs: frame.enclose(lambda xs: cast(Planes, enclose(xs, frame.space.axes)), zs)
