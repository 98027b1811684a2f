"""Rare events, huge walls, poles and many limits on one axis, each with shifted and rescaled twins."""

import itertools
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from known import free_energy_control, holds, overlap, problem
from scipy import integrate, optimize, stats

import kantoropt as ko
from kantoropt.engines.line import entropic

NORMAL = ko.Gaussian(0, std=1)
FRAMES = pytest.mark.parametrize(("origin", "length"), [(0.0, 1.0), (3.7e-8, 1e-9)])


def framed(origin, length):
    """The formula of the standard coordinate, and the options that make the cost that of a unit frame."""
    return f"((x - {origin!r})/{length!r})", {"diffusion": length**2}


def pushed(edge, first, last=np.inf):
    """The cost of taking the standard normal mass between two places to an edge."""
    return integrate.quad(lambda x: (x - edge) ** 2 * stats.norm.pdf(x), first, last, epsabs=0, epsrel=1e-12)[
        0
    ]


@FRAMES
@pytest.mark.parametrize(
    ("edge", "chance"),
    [(1000, 1e-12), (8, 1e-9), (30, 1e-20), pytest.param(1e5, 1e-4, marks=pytest.mark.slow)],
)
def test_a_rare_event_costs_its_top_quantiles(edge, chance, origin, length):
    x, options = framed(origin, length)
    start = ko.Gaussian(origin, std=length)
    truth = pushed(edge, stats.norm.isf(chance), min(edge, 40))
    if truth > 1e-11:
        holds(ko.solve(problem(start, ko.Probability(f"{x} > {edge}") >= chance, **options)), truth, 1e-9)
    if chance > 1e-10:
        limit = ko.Probability(f"{x} < {edge}") <= 1 - chance
        holds(ko.solve(problem(start, limit, **options)), truth, 1e-6)


@FRAMES
@pytest.mark.parametrize("wall", [1e14, 1e40])
def test_a_huge_number_forbids_a_place_and_excuses_nothing(wall, origin, length):
    x, options = framed(origin, length)
    start, square = ko.Gaussian(origin, std=length), ko.Expectation(f"{x}^2 + {wall}*({x} < 0)")
    holds(ko.solve(problem(start, square <= 0.125, **options)), 0.625, 1e-8)
    with pytest.raises(ko.Infeasible):
        ko.solve(problem(start, square <= -1, **options))


@pytest.mark.parametrize("radius", [1e-6, 1e-9, 1e-10])
def test_a_tiny_ball_round_a_reference(radius):
    limit = ko.KL(ko.Density("exp(-(x - 2)^2/2)")) <= radius
    solution = ko.solve(problem(NORMAL, limit, domain=ko.Domain(x=(-30, 30))))
    holds(solution, (2 - np.sqrt(2 * radius)) ** 2)


@pytest.mark.parametrize("count", [8, pytest.param(50, marks=pytest.mark.slow)])
def test_many_probabilities(count):
    edges = np.linspace(-1, 1.5, count)
    quantiles = 1.4 * edges + 0.5
    limits = [ko.Probability(f"x > {a}") <= stats.norm.sf(q) for a, q in zip(edges, quantiles, strict=True)]
    firsts = np.maximum(edges, np.append(-np.inf, quantiles[:-1]))
    holds(ko.solve(problem(NORMAL, *limits)), sum(map(pushed, edges, firsts, quantiles)), 1e-9)


@pytest.mark.parametrize(("length", "depth"), [(1.0, 5), (3.4e-10, 1), (1.0, 40)])
def test_work_into_a_well_with_a_pole_at_the_wall(length, depth):
    x = f"(x/{length!r})"
    near, far = (
        ko.solve(
            problem(
                ko.Boltzmann(f"10*({x} - 2)^2"),
                cost=ko.Work(f"4*{depth}*({x}^(-12) - {x}^(-6))"),
                domain=ko.Domain(x=(wall * length, 5 * length)),
                diffusion=length**2,
            )
        )
        for wall in (0.0, 0.4)
    )
    assert near.status == "optimal"
    overlap(near, far)


@pytest.mark.parametrize(("power", "bound"), [(12, 1.0), (2, 0.5)])
def test_a_start_that_overlaps_a_pole(power, bound):
    start = stats.truncnorm(-2, np.inf, loc=1, scale=0.5)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    places = 3 * (1 + nodes)
    masses = 3 * weights * start.pdf(places)

    def ends(price):
        slope = lambda y, x: 2 * (y - x) - price * power * y ** (-power - 1)  # noqa: E731
        return np.array([optimize.brentq(slope, 1e-3, 20, args=(x,), xtol=1e-15) for x in places])

    price = optimize.brentq(lambda price: masses @ ends(price) ** -power - bound, 1e-6, 10, xtol=1e-16)
    limit = ko.Expectation(f"x^(-{power})") <= bound
    solution = ko.solve(problem(ko.Gaussian(1, std=0.5), limit, domain=ko.Domain(x=(0, np.inf))))
    holds(solution, masses @ (ends(price) - places) ** 2, 1e-8)


@pytest.mark.parametrize(("rim", "shift"), [(1e12, 0), (1e16, 17.03), (1e20, 0), (1e32, 0), (1e100, 17.03)])
def test_the_rim_of_a_table_is_a_wall(rim, shift):
    x = np.linspace(-2, 2, 41)

    start, end = (
        ko.Table(x + shift, np.where(np.abs(x) < 1.55, 2 * (x - at) ** 2, rim)) for at in (-0.5, 0.5)
    )
    rimmed, walled = (
        ko.solve(problem(ko.Boltzmann(start), cost=ko.Work(end), domain=domain))
        for domain in (None, ko.Domain(x=(shift - 1.499999, shift + 1.499999)))
    )
    assert rimmed.status == "optimal"
    assert rimmed.value == pytest.approx(walled.value, rel=2e-5)


def test_a_search_that_has_stopped_narrowing_ends_with_its_best_bracket():
    def stuck(program, settings):
        answer = next(entropic.answers(program, replace(settings, grid=20)))
        yield from itertools.repeat(answer, 100)
        raise AssertionError("the search went on")

    with (
        mock.patch("kantoropt.search.stages.general_engine", return_value=stuck),
        pytest.warns(ko.InaccurateWarning, match="stopped making progress"),
    ):
        solution = ko.solve(free_energy_control(), rtol=1e-9)
    assert solution.lower < 0.2489633126 < solution.upper < 0.26


def obscure(x, centre, width):
    """A coordinate that is 0 at the centre and about 1 a width away, in a formula that names neither."""
    return f"(({x}^3 + {x} - {centre**3 + centre!r})/{width * (3 * centre**2 + 1)!r})"


PLACES = pytest.mark.parametrize(("centre", "width"), [(1.0973, 2e-4), (-6.1, 1e-6), (213.7, 1e-3)])


@FRAMES
@PLACES
def test_a_thin_well_that_no_constant_names_takes_the_mass(centre, width, origin, length):
    x, options = framed(origin, length)
    depth = centre**2 + 20 * abs(centre) + 60
    well = ko.Work(f"-{depth}*(abs({obscure(x, centre, width)}) < 1)")
    solution = ko.solve(problem(ko.Gaussian(origin, std=length), cost=well, **options), rtol=1e-4)
    # The mass may spread evenly in the well, and no plan saves more on that than the width allows.
    even = 1 + centre**2 - depth - np.log(2 * width * length)
    assert solution.status == "optimal"
    assert solution.lower <= even + 1e-6 * depth and solution.upper >= even - 4 * width * (1 + abs(centre))


@PLACES
def test_a_thin_spike_in_a_density_keeps_its_mass(centre, width):
    spike = f"exp(-{obscure('x', centre, width)}^2/2)/{width}"
    solution = ko.solve(problem(ko.Density(f"exp(-x^2/2) + {spike}"), ko.Mean() == centre / 2 + 1))
    holds(solution, 1, 1e-5)


@PLACES
def test_a_limit_that_only_a_thin_well_can_meet(centre, width):
    solution = ko.solve(problem(NORMAL, ko.Expectation(f"-exp(-{obscure('x', centre, width)}^2)") <= -0.5))
    reach = optimize.brentq(lambda r: np.ptp(stats.norm.cdf([centre - r, centre + r])) - 0.5, 0, 300)
    assert solution.status == "optimal"
    assert solution.value == pytest.approx(
        pushed(centre, max(centre - reach, -12), min(centre + reach, 12)), rel=1e-3
    )


def test_a_shallow_well_is_found_where_the_mass_lands():
    def solved(well):
        return ko.solve(problem(NORMAL, cost=ko.Work(f"50*(x - 60)^2 + 0*sin(x) - {well}")))

    hidden, named = solved(f"3*exp(-{obscure('x', 58.9, 1e-3)}^2)"), solved("3*exp(-((x - 58.9)/1e-3)^2)")
    assert hidden.value == pytest.approx(named.value, abs=2e-3)
    assert hidden.upper < solved("0").lower - 0.02


def test_a_result_says_when_it_rests_on_samples():
    by_formula, by_callable = (
        ko.solve(problem(NORMAL, ko.Expectation(f) <= 0.3)) for f in ("cos(x)", np.cos)
    )
    overlap(by_formula, by_callable)
    assert "rests on samples" in str(by_callable) and "rests on samples" not in str(by_formula)


STEEP = {
    "a mean that starts infinite": ("abs(x)", "5*(1 - exp(1 - x))^2", ko.Expectation("exp(6*x)") <= 0.4),
    "a moment of a heavy tail": ("5*log(1 + x^2)", "19*abs(x + 7)", ko.Expectation("x^4") <= 0.09),
    "a wall at either end": ("x^2/2 + 2e18*(x < -0.4)", "x^2 + 4e18*max(0, x + 0.43)^2", ko.Mean() <= 0),
    "nearly all in a slot": (
        "x^2/2 + 1e19*(x < 0.56)",
        None,
        ko.Probability("0.615 < x < 0.665") >= 1 - 2e-7,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STEEP)
def test_steep_tasks_agree_with_the_verified_bracket(name):
    start, final, limit = STEEP[name]
    solution = ko.solve(problem(ko.Boltzmann(start), limit, cost=final and ko.Work(final)))
    verified = solution.verify()
    assert solution.status == "optimal"
    assert verified.lower <= solution.upper and solution.lower <= verified.upper < 1.001 * solution.upper


@pytest.mark.slow
def test_a_start_inside_a_huge_wall_leaves_it():
    start, limit = ko.Boltzmann("3.2*log(1 + x^2)"), ko.Probability("x > -1.8") <= 3e-8
    walled = ko.solve(problem(start, limit, cost=ko.Work("x^2 + 1e38*(x > -0.9)")))
    assert walled.status == "optimal"
    overlap(walled, ko.solve(problem(start, limit, ko.Probability("x > -0.9") <= 0, cost=ko.Work("x^2"))))


def test_a_pole_in_the_bulk_parts_the_mass():
    both = ko.solve(problem(NORMAL, ko.Expectation("1/x^2") <= 2))
    half = ko.solve(problem(NORMAL, ko.Expectation("1/x^2") <= 2, domain=ko.Domain(x=(0, np.inf))))
    assert both.status == "optimal"
    overlap(both, half)
