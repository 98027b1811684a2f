"""Every way in which CVXPY can say that the mean is at least 1 gives the same optimum."""

import functools

import cvxpy as cp
import pytest
from cvxpy.constraints.exponential import RelEntrConeQuad

import kantoropt as ko

ONE = cp.Constant(1.0)
WAYS = {
    "NonNeg": lambda mean: cp.NonNeg(mean - 1),
    "NonNeg of a vector": lambda mean: cp.NonNeg(cp.hstack([mean - 1, 5 - mean])),
    "NonNeg of a concave function": lambda mean: cp.NonNeg(cp.sqrt(mean) - 1),
    "NonNeg in tiny units": lambda mean: cp.NonNeg(1e-9 * (mean - 1)),
    "Zero": lambda mean: cp.Zero(mean - 1),
    "SOC": lambda mean: cp.SOC(mean, ONE),
    "ExpCone": lambda mean: cp.ExpCone(0 * ONE, ONE, mean),
    "PowCone3D": lambda mean: cp.PowCone3D(mean, ONE, ONE, 0.5),
    "PSD": lambda mean: cp.bmat([[mean, ONE], [ONE, ONE]]) >> 0,
}


@functools.cache
def solve(way):
    rule = ko.Convex(lambda mass, grid: [way(grid.points @ mass)])
    return ko.solve(ko.Problem(ko.Gaussian(0, std=1), [rule], duration=1, diffusion=1), grid=41)


def plainly(mean):
    return mean >= 1


@pytest.mark.parametrize("name", WAYS)
def test_a_scalar_cone_is_solved_as_the_plain_inequality_is(name):
    solution = solve(WAYS[name])
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(solve(plainly).value, rel=1e-5)
    assert solution.value == pytest.approx(1, rel=0.03)


def test_a_scalar_cone_that_the_start_meets_costs_nothing():
    assert solve(lambda mean: cp.NonNeg(mean + 1)).value == 0


@pytest.mark.parametrize(
    "way", [lambda mean: cp.FiniteSet(mean, [1, 2]), lambda mean: RelEntrConeQuad(ONE, mean, 0 * ONE, 3, 3)]
)
def test_a_set_that_is_not_an_exact_convex_cone_is_refused(way):
    with pytest.raises(ko.InputError, match="not convex or only approximate"):
        solve(way)
