"""Maps from the Monge-Ampere equation, from either side, against the engines for a line."""

from dataclasses import replace

import numpy as np
import pytest
from test_entropic import assert_holds, problem

import kantoropt as ko
from kantoropt.bounds.entropic.inverse_map import InverseMap
from kantoropt.bounds.upper import evaluate_plan
from kantoropt.canonical.translate import translate
from kantoropt.numerics.even_grid import EvenGrid

TURN = np.array([[0.8, -0.6], [0.6, 0.8]])
ONE, TWO = ko.Gaussian(0, std=0.35), ko.Mixture([ko.Gaussian(side, std=0.3) for side in (-1, 1)])


def slanted(places, std):
    """Wells along a slanted line, with the same width across it whatever their own."""
    cov = TURN * [std**2, 0.25] @ TURN.T
    return ko.Mixture([ko.Gaussian(place * TURN[:, 0], cov=cov) for place in places])


def bracket(solution):
    return solution.lower, solution.upper


@pytest.fixture(scope="module")
def split():
    return ko.solve(problem(slanted([0], 0.35), ko.KL(slanted([-1, 1], 0.3)) <= 0.3))


@pytest.fixture(scope="module")
def split_line():
    return ko.solve(problem(ONE, ko.KL(TWO) <= 0.3))


@pytest.mark.slow
def test_opening_a_trough(split, split_line):
    assert split._evidence.plan.kind == "inverse_map"
    assert_holds(bracket(split), split_line.value, 1e-3)
    assert split.check().ok
    ends = split.final.sample(100_000, seed=0)
    assert np.cov((ends @ TURN).T) == pytest.approx(np.diag([split_line.final.cov, 0.25]), abs=0.005)


@pytest.mark.slow
def test_closing_a_trough():
    plane = ko.solve(problem(slanted([-1, 1], 0.3), ko.KL(slanted([0], 0.35)) <= 0.3))
    assert plane._evidence.plan.kind == "spline_map"
    assert_holds(bracket(plane), ko.solve(problem(TWO, ko.KL(ONE) <= 0.3)).value, 1e-3)


@pytest.mark.parametrize("order", [1, -1])
def test_a_fixed_target_costs_the_same_both_ways(order):
    start, end = [slanted([0], 0.35), slanted([-1, 1], 0.3)][::order]
    line = ko.solve(problem(ONE, ko.Distribution() == TWO))
    assert_holds(bracket(ko.solve(problem(start, ko.Distribution() == end))), line.value, 1e-3)


@pytest.mark.slow
def test_a_trough_on_three_axes(split_line):
    start = ko.Gaussian([0, 0, 0], std=[0.35, 0.5, 0.5])
    wells = ko.Mixture([ko.Gaussian([side, 0, 0], std=[0.3, 0.5, 0.5]) for side in (-1, 1)])
    assert_holds(bracket(ko.solve(problem(start, ko.KL(wells) <= 0.3), rtol=5e-3)), split_line.value, 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [0.02, 0.3])
def test_an_equality_is_met_where_its_inequality_binds(limit):
    plane = ko.solve(problem(slanted([0], 0.35), ko.KL(slanted([-1, 1], 0.3)) == limit))
    assert_holds(bracket(plane), ko.solve(problem(ONE, ko.KL(TWO) <= limit)).value, 1e-3)


@pytest.mark.slow
def test_an_equality_is_met_by_a_cell_plan_too():
    def cut(start, *more):
        return problem(start, ko.Probability("x > 0.2") <= 0.1, *more)

    plane = ko.solve(cut(ko.Gaussian([0, 0], std=1), ko.KL(ko.Gaussian([-2, 0], std=1)) == 0.2), rtol=5e-3)
    line = ko.solve(cut(ko.Gaussian(0, std=1), ko.KL(ko.Gaussian(-2, std=1)) <= 0.2))
    assert_holds(bracket(plane), line.value, 5e-3)


@pytest.mark.parametrize("t", [0, 0.01, 0.3, 1])
def test_the_protocol_is_that_of_the_line(split, split_line, t):
    along = np.linspace(-0.7, 0.7, 15) * (1 + t)
    points, plane, line = np.outer(along, TURN[:, 0]), split.protocol, split_line.protocol
    across = 1 / np.sqrt(2 * np.pi * 0.25)
    assert plane.density(t, points) == pytest.approx(across * line.density(t, along), rel=0.06)
    assert plane.velocity(t, points) @ TURN[:, 0] == pytest.approx(line.velocity(t, along), abs=0.01)
    assert np.ptp(plane.potential(t, points) - line.potential(t, along)) < 0.1
    if t != 0.01:  # the barrier is then too thin to hit
        assert plane.force(t, points) @ TURN[:, 0] == pytest.approx(line.force(t, along), abs=1, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-5, 1e-3, 0.3])
def test_a_wrong_inverse_map_never_beats_the_optimum(size):
    solution = ko.solve(problem(ko.Boltzmann("(x^2 + y^2)/2"), cost=ko.Work("4*(x^2 - 1)^2 + y^2/2")))
    optimum = ko.solve(problem(ko.Boltzmann("x^2/2"), cost=ko.Work("4*(x^2 - 1)^2"))).lower
    task, plan = solution._task, solution._evidence.plan
    assert isinstance(plan, InverseMap)
    noise = np.random.default_rng(0).standard_normal(plan.potential.shape)
    wave = np.sin(np.linspace(0, 9, len(noise)))[:, None]
    wrong = [replace(plan, potential=plan.potential + size * each) for each in (noise, wave, -plan.potential)]
    for each in [*wrong, replace(plan, corners=plan.corners * (1 - size))]:
        assert task.offset.high + task.unit * evaluate_plan(task, each, []).upper >= optimum


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kantoropt.InaccurateWarning")
@pytest.mark.parametrize(("along", "across"), [("x", "y"), ("(0.8*x + 0.6*y)", "(0.8*y - 0.6*x)")])
@pytest.mark.parametrize(("place", "width"), [(1.0802, 0.00232), (0.8997, 0.00074)])
def test_a_ridge_thinner_than_a_cell_counts_in_the_upper_bound(along, across, place, width):
    def ridged(u, rest=""):
        final = f"2*({u}^2 - 1)^2 + 8*exp(-(({u} - {place})/{width})^2){rest}"
        return problem(ko.Boltzmann(f"4*{u}^2{rest}"), cost=ko.Work(final))

    plane = ko.solve(ridged(along, f" + {across}^2"), rtol=0.02, grid=40)
    assert_holds(bracket(plane), ko.solve(ridged("x")).value, 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kantoropt.InaccurateWarning")
@pytest.mark.parametrize(
    ("along", "across", "feature", "frozen"),
    [
        ("(0.6*x + 0.8*y)", "(0.6*y - 0.8*x)", "-3/cosh(({} - 0.9)/0.0006)", []),
        ("x", "y", "8/cosh(({} - 0.44)/0.0002)", ["y"]),
    ],
)
def test_a_thin_feature_counts_in_the_norm_of_a_reference(along, across, feature, frozen):
    def near(u, rest="", **more):
        reference = ko.Boltzmann(f"2*({u}^2 - 1)^2 + {feature.format(u)}{rest}")
        return problem(ko.Boltzmann(f"4*{u}^2{rest}"), ko.KL(reference) <= 0.2, **more)

    cost = ko.EntropyProduction(frozen=frozen)
    plane = ko.solve(near(along, f" + {across}^2", cost=cost), rtol=0.01, grid=48)
    assert_holds(bracket(plane), ko.solve(near("x")).value, 0.5)


def test_mass_is_not_used_twice():
    """A second sheet of S, 14 to the left, covers the source again. Only one of the two may count."""
    task = translate(problem(ko.Gaussian([0, 0], std=1), cost=ko.Work("(x^2 + y^2)/2")))
    grid = EvenGrid(np.array([-21.0, -7]), np.array([7.0, 7]), (160, 40), np.zeros(2))
    along = grid.points[:, 0].reshape(grid.shape)
    plan = InverseMap(grid.corners, np.zeros((2, 2)), np.minimum(28 * (along + 7), 0.0))
    assert plan.back.map(task, np.array([[-13.0, 0], [1, 0]])) == pytest.approx(np.eye(2)[[0, 0]], abs=1e-6)
    integrals = plan.integrate(task, [])
    # Half of the mass takes each sheet, so the entropy is the source's, and not ln 2 more.
    assert not integrals.admissible or integrals.negentropy.high >= task.source.negentropy.value
