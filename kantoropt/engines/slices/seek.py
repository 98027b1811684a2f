"""The search for multipliers, at tolerances that may be loose."""

from dataclasses import replace

import numpy as np

from kantoropt.canonical.program import Program
from kantoropt.engines.multipliers import Found, Respond, Response, misses, search
from kantoropt.numerics.arrays import Array

# The search takes a slack row for tight if its multiplier is small beside the tolerance. So residuals are
# shrunk until the tolerance is this.
_STRICT = 1e-14


def is_settled(program: Program, multipliers: Array, residuals: Array, tolerances: Array) -> bool:
    shrink = _STRICT / tolerances.min(initial=1.0)
    return bool((misses(program, multipliers, residuals * shrink) <= tolerances * shrink).all())


def seek(
    program: Program,
    respond: Respond,
    start: Array,
    tolerance: float,
    curvature: Array | None,
    most_steps: int,
) -> Found:
    """As `search`. The curvature returned is only for a later call, and empty if none was learnt."""
    shrink = _STRICT / tolerance

    def shrunk(multipliers: Array) -> Response:
        response = respond(multipliers)
        return Response(
            response.residuals * shrink, None if response.curvature is None else response.curvature * shrink
        )

    found = search(
        program, shrunk, start, _STRICT, None if curvature is None else curvature * shrink, most_steps
    )
    is_guess = np.array_equal(found.curvature, np.eye(len(start)))
    return replace(found, curvature=np.zeros(0) if is_guess else found.curvature / shrink)
