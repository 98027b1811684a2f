"""The adaptive integrator, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from kantoropt.numerics.boxes import Boxes, shells
from kantoropt.numerics.cubature import integrate
from kantoropt.numerics.cubature_rules import Integrand


def gaussian_mean(function, dim, rtol, sides=None):
    integrand = Integrand(lambda z: ((z**2).sum(axis=1) / 2, function(z)[None] * 1.0), sides=sides)
    boxes = Boxes.between([np.linspace(-9, 9, 5)] * dim)
    return integrate(integrand, boxes, rtol, 7, 3e5).means[0]


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.sampled_from([0, np.pi / 4, 0.3, 1.1]), st.floats(-2, 5), st.booleans(), st.integers(1, 3))
def test_the_error_covers_a_jump(angle, edge, is_known, dim):
    normal = np.array([np.cos(angle), np.sin(angle), 0])[:dim] if dim > 1 else np.ones(1)

    def beyond(points):
        return 1 * (points @ normal > edge)

    found, truth = gaussian_mean(beyond, dim, 1e-4, beyond if is_known else None), stats.norm.sf(edge)
    assert abs(found.value - truth) <= found.error <= (3e-2 if dim == 3 else 3e-4) * truth


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_shells_fill_the_room_round_a_box(dim):
    ones = np.ones(dim)
    assert np.exp(shells(-ones, ones, -3 * ones, 1e3 * ones).log_volume).sum() == pytest.approx(
        1003**dim - 2**dim, rel=1e-12
    )
