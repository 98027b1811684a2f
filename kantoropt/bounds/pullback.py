"""A field as it is seen from before an affine map."""

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.canonical.frame import Box, linear_planes
from kantoropt.formula.planes import Planes
from kantoropt.numerics.arrays import Array, PointFunction


def pulled_back(field: Field, matrix: Array, shift: Array, box: Box) -> Field:
    """field(matrix z + shift), held inside the walls, with its jumps and its enclosure."""

    def after_map(function: PointFunction) -> PointFunction:
        return lambda points: function(np.clip(points @ matrix.T + shift, box.lower, box.upper))

    def planes(zs: list[Planes]) -> Planes:
        return field.enclose([linear_planes(row, zs, at) for row, at in zip(matrix, shift, strict=True)])

    stretch, marks = np.diag(matrix), []
    if stretch.all() and np.count_nonzero(matrix) == len(matrix):
        marks = [np.sort((at - shift[k]) / stretch[k]) for k, at in enumerate(field.marks)]
    return Field(
        after_map(field),
        switches=tuple(map(after_map, field.switches)),
        marks=tuple(marks),
        is_step=field.is_step,
        is_opaque=field.is_opaque,
        is_smooth=field.is_smooth or field.quadratic is not None,
        planes=planes if field.can_enclose else None,
    )
