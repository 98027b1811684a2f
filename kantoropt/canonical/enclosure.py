"""A field's enclosure in the plain form that the integrator and the inner minimum take."""

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.canonical.frame import linear_planes
from kantoropt.formula.planes import EVERYWHERE, NOWHERE, Planes
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.boxes import Boxes, Enclose, Enclosure

_INFINITE = 1e300  # an end beyond this has overflowed


def enclosure_of(field: Field, origin: Array | None = None, basis: Array | None = None) -> Enclose | None:
    """On boxes of z, or of t where z = origin + basis t. None if the field is known only by its values."""
    if not field.can_enclose:
        return None

    def enclose(boxes: Boxes) -> Enclosure:
        with np.errstate(all="ignore"):
            zs = Planes.of_boxes(boxes.lower, boxes.upper)
            if origin is not None and basis is not None:
                zs = [linear_planes(row, zs, at) for row, at in zip(basis, origin, strict=True)]
            found = field.enclose(zs)
        low = np.where((found.holes == EVERYWHERE) | (found.low > _INFINITE), np.inf, found.low)
        high = np.where(found.holes == NOWHERE, found.high, np.inf)
        return Enclosure(low, high, found.centre, found.slopes.T, found.radius)

    return enclose
