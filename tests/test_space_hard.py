"""Far, turned and thin wells, and rare events, on two axes: against closed forms and the line."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import kantoropt as ko

P, E = ko.Probability, ko.Expectation
ROUND = ko.Gaussian([0, 0], std=1)
slow = pytest.mark.slow


def turned(formula, angle=0.9):
    """From a formula in U and V."""
    c, s = np.cos(angle), np.sin(angle)
    return formula.replace("U", f"({c}*x + {s}*y)").replace("V", f"({c}*y - {s}*x)")


def solved(start, *constraints, duration=1, rtol=None, **more):
    return ko.solve(ko.Problem(start, list(constraints), duration=duration, diffusion=1, **more), rtol)


def assert_holds(solution, truth, slack=0.0):
    assert solution.status == "optimal"
    assert solution.lower - slack <= truth <= solution.upper + slack


def to_a_plane(place, share):
    """The cost of taking to this place the mass between it and the quantile with this share above it."""
    ends = sorted([place, stats.norm.isf(share)])
    return integrate.quad(lambda x: (x - place) ** 2 * stats.norm.pdf(x), *ends, epsabs=0)[0]


@pytest.mark.parametrize(("place", "share"), [(5, 1e-3), pytest.param(12, 1e-9, marks=slow)])
def test_a_little_mass_moves_far(place, share):
    assert_holds(solved(ROUND, P(turned(f"U > {place}")) >= share, rtol=5e-3), to_a_plane(place, share))


@slow
def test_a_tail_is_trimmed():
    assert_holds(solved(ROUND, P(turned("U > 4")) <= 1e-6), to_a_plane(4, 1e-6))


@slow
def test_half_the_mass_goes_to_a_distant_thin_well():
    """The nearer half goes to its centre. Stopping short of that saves under a thousandth."""
    found = solved(ROUND, E(turned("-exp(-(U - 30)^2/1e-4 - V^2/4e-5)")) <= -0.5, rtol=5e-3)
    assert_holds(found, (900 + 2) / 2 - 60 * stats.norm.pdf(0), slack=0.02)


@slow
def test_a_distant_well_beats_a_near_one():
    """Sending any 0.4% of the mass to the distant well meets the limit."""
    wells = turned("-exp(-(U^2 + V^2)/2) - 100*exp(-(U - 10)^2/0.08 - V^2/0.18)")
    found = solved(ROUND, E(wells) <= -0.9, rtol=1e-2)
    assert found.status == "optimal" and 0.004 * 6**2 < found.lower < found.upper < 102 * 0.4 / 99.5


@slow
def test_a_thin_trench_agrees_with_the_line():
    line = solved(ko.Gaussian(0, std=1), E("-exp(-(x - 1)^2/0.002^2)") <= -0.3)
    assert_holds(solved(ROUND, E(turned("-exp(-(U - 1)^2/0.002^2)")) <= -0.3, rtol=1e-2), line.value)


def test_a_quartic_with_a_distant_well_agrees_with_the_line():
    quartic = "U^2/2 - 0.0102*U^3 + 0.00005*U^4"
    line = solved(ko.Boltzmann("x^2/2"), cost=ko.Work(quartic.replace("U", "x")), duration=100)
    plane = solved(ko.Boltzmann("(x^2 + y^2)/2"), cost=ko.Work(turned(f"{quartic} + V^2/2")), duration=100)
    assert_holds(plane, line.value)


@slow
def test_nearly_full_erasure_agrees_with_the_line():
    well = "5*(U^2 - 1)^2"
    line, plane = well.replace("U", "x"), turned(f"{well} + V^2/2")
    truth = solved(ko.Boltzmann(line), P("x > 0") <= 1e-9, cost=ko.Work(line)).value
    assert_holds(
        solved(ko.Boltzmann(plane), P(turned("U > 0")) <= 1e-9, cost=ko.Work(plane), rtol=1e-2), truth
    )


@slow
def test_a_well_thinner_than_any_cell_takes_all_the_mass():
    """A Gaussian that fits the well's curvature is one plan."""
    depth, width = 30, 0.003
    well = turned(f"U^2 + V^2 - {depth}*exp(-((U - 1)^2 + V^2)/{width}^2)")
    with pytest.warns(ko.InaccurateWarning):
        found = solved(ROUND, cost=ko.Work(well))
    std = width / np.sqrt(2 * depth)
    gaussian = 1 + 2 * (1 - std) ** 2 + 1 - depth / (1 + 1 / depth) - 1 - 2 * np.log(std) - np.log(2 * np.pi)
    assert found.lower <= gaussian and found.upper == pytest.approx(gaussian, abs=0.02)


def across_a_strip(centre, half, mass):
    """The cost of giving a strip this mass. What is nearest its edges crosses them."""
    reach = optimize.brentq(lambda r: stats.norm.cdf(centre + r) - stats.norm.cdf(centre - r) - mass, 0, 9)
    sides = (
        integrate.quad(
            lambda t, s=s: (half - t) ** 2 * stats.norm.pdf(centre + s * t), reach, half, epsabs=0
        )[0]
        for s in (1, -1)
    )
    return abs(sum(sides))


@slow
@pytest.mark.parametrize(
    ("rule", "strip"),
    [
        (P("abs(x - 1) < 0.06") <= 6e-4, (1, 0.06, 6e-4)),
        (P("abs(x - 0.45) < 0.05") <= 5e-4, (0.45, 0.05, 5e-4)),
        (P(turned("abs(U - 0.5) < 0.01")) >= 0.03, (0.5, 0.01, 0.03)),
    ],
)
def test_a_strip_between_the_nodes_is_seen(rule, strip):
    assert_holds(solved(ROUND, rule, rtol=1e-2), across_a_strip(*strip))


@slow
@pytest.mark.filterwarnings("ignore::kantoropt.InaccurateWarning")
def test_a_turned_strip_that_nodes_only_graze_is_seen():
    found = solved(ROUND, P(turned("abs(U - 1) < 0.03", np.radians(37))) <= 0.003, rtol=3e-3)
    assert 0.9 * found.upper < found.lower <= across_a_strip(1, 0.03, 0.003) <= found.upper


def test_a_miss_that_has_no_price_is_still_charged():
    with pytest.warns(ko.InaccurateWarning):
        found = solved(ROUND, P("x > 5") <= 0.5, ko.Mean("y") == 1e-5)
    assert found.lower <= 1e-10 <= found.upper


@slow
def test_a_huge_wall_that_holds_a_little_mass_at_the_start():
    line = solved(ko.Gaussian(0, std=1), E("x + 1e8*(x < -2.5)") <= -0.5)
    assert_holds(solved(ROUND, E(turned("U + 1e8*(U < -2.5)")) <= -0.5), line.value)


def test_growth_along_a_frozen_axis_is_no_escape():
    assert_holds(solved(ROUND, E("x*y^2") >= 1, cost=ko.EntropyProduction(frozen=["y"])), 1 / 3)
