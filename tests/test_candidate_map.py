"""What is measured of a user's map on two axes. The source is standard, so canonical units are the user's."""

import numpy as np
import pytest

import kantoropt as ko
from kantoropt.candidates.space_map import CandidateMap
from kantoropt.canonical.translate import translate

ENTROPY = np.log(2 * np.pi * np.e)


def read(function, constraint=None, **more):
    constraints = [ko.Mean("x") == 1 if constraint is None else constraint]
    task = translate(ko.Problem(ko.Gaussian([0, 0], std=1), constraints, duration=1, diffusion=1, **more))
    return CandidateMap(function).integrate(task, [])


def test_a_turn_and_a_stretch():
    integrals = read(lambda z: z @ np.array([[0, 2], [-1, 0]]))
    assert integrals.transport.value == pytest.approx(7)
    assert integrals.negentropy.value == pytest.approx(-ENTROPY - np.log(2), abs=1e-7)
    assert integrals.is_gaussian and integrals.negentropy_is_exact and integrals.admissible


@pytest.mark.parametrize("function", [np.abs, lambda z: z - 0.1 * np.sign(z), lambda z: z + np.sin(2 * z)])
def test_a_map_that_folds_or_overlaps_has_no_known_entropy(function):
    integrals = read(function)
    assert integrals.negentropy.value == np.inf and not integrals.negentropy_is_exact


def test_a_gap_leaves_the_entropy_as_it_was():
    integrals = read(lambda z: z + np.sign(z))
    assert integrals.negentropy.value == pytest.approx(-ENTROPY, abs=1e-6) and not integrals.is_gaussian


def test_a_fixed_final_distribution_is_hit_or_missed():
    fixed = ko.Distribution() == ko.Gaussian([1, 0], std=2)
    assert read(lambda z: 2 * z + [1, 0], fixed).on_target
    assert not read(lambda z: 2 * z + [1.001, 0], fixed).on_target


def test_walls_and_frozen_axes():
    assert not read(lambda z: z + 1, domain=ko.Domain(x=(-2, 2))).admissible
    assert not read(lambda z: z + 1, cost=ko.EntropyProduction(frozen=["y"])).admissible


@pytest.mark.parametrize("bend", [lambda x: x, np.arcsinh])
def test_information_does_not_mind_a_change_of_one_variable(bend):
    def function(z):
        return np.column_stack([bend(z[:, 0] + z[:, 1]), z[:, 1]])

    limit, cost = ko.MutualInformation(["x", "y"]) <= 1, ko.EntropyProduction(frozen=["y"])
    found = read(function, limit, cost=cost).information[0]
    assert abs(found.value - np.log(2) / 2) <= found.error < 5e-3
