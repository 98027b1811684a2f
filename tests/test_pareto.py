"""The front of two partial entropy productions."""

import numpy as np
import pytest

import kantoropt as ko
from kantoropt.api.pareto import pareto_front

PLANE = ko.Gaussian([0, 0], std=1)


def problem(constraints, source=PLANE, **more):
    return ko.Problem(source, constraints, duration=1, diffusion=1, **more)


def test_sharing_a_shift_gives_a_parabola():
    front = pareto_front(problem([ko.Expectation("x + y") == 1]), points=5)
    np.testing.assert_allclose(front.first, (1 - front.weights) ** 2, atol=1e-9)
    np.testing.assert_allclose(front.second, front.weights**2, atol=1e-9)
    assert not front.first.flags.writeable


def test_groups_and_an_end_that_cannot_be_frozen():
    stated = problem([ko.Mean("x") == 1, ko.Expectation("y + z") == 2], ko.Gaussian([0, 0, 0], std=1))
    front = pareto_front(stated, points=2, between=(["x", "y"], "z"))
    assert front.weights.tolist() == [0, 1 - 1e-4]
    np.testing.assert_allclose([front.first, front.second], [[5, 1], [0, 4]], atol=1e-3)


@pytest.mark.slow
def test_the_weighted_measurement_tends_to_the_frozen_one():
    limit = [ko.MutualInformation((["x"], ["y"])) >= np.log(2)]
    front = pareto_front(problem(limit, final_family="gaussian"), points=3)
    assert [front.first[0], front.second[-1], front.first[1]] == pytest.approx([0.75, 0.75, 0.25], rel=1e-4)
    lopsided = ko.EntropyProduction(weights=[1 - 1e-4, 1e-4])
    nearly = ko.solve(problem(limit, final_family="gaussian", cost=lopsided))
    np.testing.assert_allclose(nearly.partial_entropy_production, [0, 0.75], atol=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"points": 1}, "points"),
        ({"between": ("x", "w")}, "no axis"),
        ({"between": ("x", "x")}, "exactly one"),
    ],
)
def test_bad_requests_are_refused(options, cause):
    with pytest.raises(ko.InputError, match=cause):
        pareto_front(problem([ko.Mean("x") == 1]), **options)
