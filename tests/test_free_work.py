"""Work when the final potential holds no equilibrium, and KL references with heavy tails."""

import numpy as np
import pytest
from known import holds, overlap, problem
from scipy import stats

import kantoropt as ko

NORMAL = ko.Gaussian(0, std=1)


def gaussian_work(force, stiffness, duration):
    """From N(0, 1) into -force x + stiffness x^2 / 2: the optimum is Gaussian."""
    a = 1 / duration + stiffness / 2
    width = (1 / duration + np.sqrt(1 / duration**2 + 2 * a)) / (2 * a)
    spread = (width - 1) ** 2 / duration + stiffness * width**2 / 2 - np.log(width)
    return spread - force**2 / (4 * a) - np.log(2 * np.pi * np.e) / 2


@pytest.mark.parametrize("affine", [True, False])
@pytest.mark.parametrize(
    ("force", "stiffness", "duration"),
    [(2, 0, 1), (0, 0, 1), (0, 0, 1e-3), (30, 0, 0.01), (1, 0, 100), (1, -1.5, 1)],
)
def test_a_constant_force_a_trap_switched_off_and_an_inverted_trap(force, stiffness, duration, affine):
    potential = f"-{force}*x + {stiffness}*x^2/2" + ("" if affine else " + 0*sin(x)")
    solution = ko.solve(problem(NORMAL, cost=ko.Work(potential), duration=duration))
    holds(solution, gaussian_work(force, stiffness, duration))
    assert solution.upper - solution.lower <= 1e-5 * solution.entropy_production
    assert solution.check().ok


@pytest.mark.parametrize("potential", ["2*cos(3*x) - x", "5*(1 - exp(-x))^2", "log(1 + x^2)"])
def test_far_walls_change_nothing(potential):
    free, walled = (
        ko.solve(problem(NORMAL, ko.Mean() <= 0.2, cost=ko.Work(potential), **walls))
        for walls in ({}, {"domain": ko.Domain(x=(-20, 20))})
    )
    assert free.status == "optimal"
    overlap(free, walled)


def test_a_free_mean_is_found_though_the_work_falls_with_it():
    solution = ko.solve(problem(NORMAL, ko.Variance() <= 0.25, cost=ko.Work("-6*x + 0*sin(x)")), rtol=1e-3)
    holds(solution, 0.25 - 9 - np.log(0.25 * 2 * np.pi * np.e) / 2)


def test_the_gaussian_family_under_a_constant_force():
    stated = problem(NORMAL, cost=ko.Work("-6*x + 0*sin(x)"), final_family="gaussian")
    holds(ko.solve(stated), gaussian_work(6, 0, 1))


@pytest.mark.parametrize("potential", ["-2*x", pytest.param("-2*x + 0*sin(y)", marks=pytest.mark.slow)])
def test_a_constant_force_on_two_axes(potential):
    solution = ko.solve(problem(ko.Gaussian([0, 0], std=1), cost=ko.Work(potential)))
    holds(solution, gaussian_work(2, 0, 1) + gaussian_work(0, 0, 1))


def test_the_protocol_does_the_work_that_was_promised():
    solution = ko.solve(problem(NORMAL, cost=ko.Work("2*cos(3*x) - x")))
    replay = ko.simulate(solution, method="fokker-planck")
    assert replay.work == pytest.approx(solution.value, abs=1e-2)


@pytest.mark.parametrize(
    "reference",
    [stats.cauchy(3), ko.Density("1/(1 + (x - 3)^2)"), ko.Mixture([stats.cauchy(3), stats.cauchy(3)])],
)
def test_a_reference_with_heavy_tails_is_a_free_energy(reference):
    by_reference = ko.solve(problem(NORMAL, ko.KL(reference) <= 0.5))
    by_energy = ko.solve(problem(NORMAL, ko.FreeEnergy("log(pi*(1 + (x - 3)^2))") <= 0.5))
    assert by_reference.status == "optimal"
    overlap(by_reference, by_energy)


@pytest.mark.slow
def test_a_reference_with_heavy_tails_on_two_axes():
    start, tails = ko.Gaussian([0, 0], std=1), "(1 + (x - 2)^2 + y^2)^1.5"
    by_reference = ko.solve(problem(start, ko.KL(ko.Density(f"1/{tails}")) <= 0.8))
    assert by_reference.status == "optimal"
    overlap(by_reference, ko.solve(problem(start, ko.FreeEnergy(f"log(2*pi*{tails})") <= 0.8)))


def test_a_reference_needs_a_norm():
    with pytest.raises(ko.InputError, match="does not confine"):
        ko.solve(problem(NORMAL, ko.KL(ko.Density("1/(1 + abs(x))")) <= 1))


def test_one_potential_written_in_two_ways_needs_no_search():
    task = problem(ko.Boltzmann("(x^2 - 1)^2"), cost=ko.Work("x^4 - 2*x^2 + 4"))
    with pytest.warns(ko.InaccurateWarning, match="zero within the error"):
        solution = ko.solve(task)
    assert 3 - 1e-10 < solution.lower <= 3 <= solution.upper < 3 + 1e-10
