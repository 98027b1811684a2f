"""Rare events, far and thin wells, and huge walls beside a frozen axis."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from sliced import frozen, information, pair

import kantoropt as ko

NORMAL = stats.norm()


def top_to_edge(edge, mass, slope=0.0):
    """The cost of taking the top quantiles of x + slope * y up to an edge, by moving x alone."""
    spread = np.hypot(1, slope)
    ends = NORMAL.isf(mass), edge / spread
    return spread**2 * integrate.quad(lambda s: (s - ends[1]) ** 2 * NORMAL.pdf(s), *ends, epsabs=0)[0]


def into_disc(centre, radius, mass):
    """Every slice gives up what lies within one and the same distance of its chord."""
    angles, weights = np.polynomial.legendre.leggauss(100)
    halves = radius * np.cos(angles * np.pi / 2)
    weights = weights * np.pi / 2 * halves * NORMAL.pdf(centre[1] + radius * np.sin(angles * np.pi / 2))
    near, far = centre[0] - halves, centre[0] + halves
    reach = optimize.brentq(lambda d: weights @ (NORMAL.sf(near - d) - NORMAL.sf(far + d)) / mass - 1, 0, 1e3)

    def drawn(edge, start):
        ends = np.clip(sorted((start, edge)), -40, 40)
        return integrate.quad(lambda x: (x - edge) ** 2 * np.exp(-(x**2) / 2), *ends, epsabs=0)[0]

    costs = [drawn(a, a - reach) + drawn(b, b + reach) for a, b in zip(near, far, strict=True)]
    return weights @ costs / np.sqrt(2 * np.pi)


def assert_holds(solution, cost, accuracy=1e-7):
    assert solution.status == "optimal"
    assert solution.lower * (1 - accuracy) <= cost <= solution.upper * (1 + accuracy)
    assert solution.upper - solution.lower <= 1e-3 * cost


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("edge", "mass", "slope"),
    [(17, 1e-13, 0), slow(7.2, 1e-12, 0), slow(30, 1e-20, 0), slow(25, 1e-12, 2), slow(20, 1e-9, -0.5)],
)
def test_a_rare_event_takes_the_top_quantiles(edge, mass, slope):
    solution = ko.solve(frozen(pair(0), [ko.Probability(f"x + {slope}*y > {edge}") >= mass]))
    assert_holds(solution, top_to_edge(edge, mass, slope))
    score = NORMAL.isf(mass) + np.array([[-0.05], [0.05]])
    ends = solution.map(score * [1, slope] / np.hypot(1, slope)) @ [1, slope]
    assert ends == pytest.approx([score[0, 0] * np.hypot(1, slope), edge], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("centre", "radius", "mass"), [((300, 0.4), 0.2, 0.05), ((6.1, 0.77), 0.01, 1e-3)])
def test_a_small_or_distant_disc_is_found(centre, radius, mass):
    disc = ko.Probability(f"(x - {centre[0]})^2 + (y - {centre[1]})^2 < {radius}^2")
    assert_holds(ko.solve(frozen(pair(0), [disc >= mass])), into_disc(centre, radius, mass))


@pytest.mark.parametrize("slope", [0.0, slow(0.5)])
def test_a_thin_well_holds_the_top_quantiles(slope):
    well = ko.Expectation(f"-exp(-(1e4*(x + {slope}*y) - 73100)^2)") <= -0.1
    assert_holds(ko.solve(frozen(pair(0), [well])), top_to_edge(7.31, 0.1, slope), accuracy=1e-6)


@pytest.mark.parametrize(
    "rule",
    [
        slow(lambda x: ko.Expectation(f"{x}^2*({x} - 40)^2/1600 - {x}/10") <= -1),
        slow(lambda x: ko.Expectation(f"4*(({x} + 9)^-12 - ({x} + 9)^-6)") <= -0.5),
        slow(lambda x: ko.Expectation(f"{x}^2 + 1e14*({x} < -0.5)") <= 0.3),
    ],
    ids=["far well", "pole", "huge wall"],
)
def test_a_slanted_landscape_agrees_with_its_twin_on_a_line(rule):
    line = ko.solve(ko.Problem(ko.Gaussian(0, std=np.sqrt(2)), [rule("x")], duration=1, diffusion=1))
    assert_holds(ko.solve(frozen(pair(0), [rule("(x + y)")])), line.value, accuracy=1e-5)


def test_a_huge_wall_in_a_free_energy_only_forbids_a_place():
    rules = [ko.FreeEnergy("x^2/2") <= np.log(2 * np.pi) / 2 - 1, ko.Probability("x < 0") <= 0]
    line = ko.solve(ko.Problem(ko.Gaussian(0, std=1), rules, duration=1, diffusion=1))
    walled = ko.FreeEnergy("x^2/2 + y^2/2 + 1e14*(x < 0)") <= -1
    assert_holds(ko.solve(frozen(pair(0), [walled])), line.value, accuracy=1e-5)


@pytest.mark.slow
def test_a_rare_event_adds_nothing_to_the_cost_of_independence():
    assert_holds(
        ko.solve(frozen(pair(0.8), [information() <= 0, ko.Probability("x > 15") >= 1e-9])), 0.64, 1e-6
    )
