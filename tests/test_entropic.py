"""The entropic engine, against closed forms and the engines for a line."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import kantoropt as ko
from kantoropt.bounds.upper import evaluate_plan
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.translate import translate
from kantoropt.engines.base import Escaped, Settings
from kantoropt.engines.entropic import answers

TORUS = ko.Domain(x=(-np.pi, np.pi), y=(-np.pi, np.pi), periodic=["x", "y"])
FEW = settings(max_examples=2, derandomize=True, deadline=None)


def problem(initial, *constraints, duration=1, **more):
    return ko.Problem(initial, list(constraints), duration=duration, diffusion=1, **more)


def bracket(asked, grid=40):
    task = translate(asked)
    program = relax(task, Choice())
    found = list(answers(program, Settings(1e-3, grid)))
    lower = max(answer.dual.lower(program) for answer in found)
    upper = min(evaluate_plan(task, each.plan, each.multipliers).upper for each in found if each.plan)
    return task.offset.low + task.unit * lower, task.offset.high + task.unit * upper


def assert_holds(found, truth, width):
    assert found[0] <= truth <= found[1]
    assert found[1] - found[0] <= width * abs(truth)


def gaussian_kl_optimum(spreads, means, references, limit):
    """From a centred Gaussian into a KL ball round another with the same principal axes."""
    spreads, means, references = map(np.array, (spreads, means, references))

    def at(weight):
        pull = weight / (2 * references**2)
        std = (spreads + np.sqrt(spreads**2 + 2 * weight * (1 + pull))) / (2 * (1 + pull))
        mean = pull * means / (1 + pull)
        kl = np.log(references / std) + (std**2 + (mean - means) ** 2) / (2 * references**2) - 0.5
        return kl.sum() - limit, (mean**2 + (std - spreads) ** 2).sum()

    return at(np.exp(optimize.brentq(lambda log: at(np.exp(log))[0], -20, 20)))[1]


def turned_kl(spreads, means, references, limit, angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    reference = ko.Gaussian(turn @ means, cov=turn * np.square(references) @ turn.T)
    return problem(ko.Gaussian([0, 0], cov=turn * np.square(spreads) @ turn.T), ko.KL(reference) <= limit)


@pytest.mark.slow
@FEW
@given(angle=st.floats(0.1, 3), shift=st.floats(1, 3))
def test_turning_leaves_the_gaussian_optimum(angle, shift):
    parts = [1, 0.8], [shift, -0.5], [0.5, 1.2], 0.2
    assert_holds(bracket(turned_kl(*parts, angle)), gaussian_kl_optimum(*parts), 5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "width"),
    [
        (([1, 1], [300, -100], [0.1, 0.1], 0.5), 1e-4),
        (([1, 1], [0, 0], [30, 4], 0.1), 1e-2),
    ],
    ids=["far", "wide"],
)
def test_awkward_shapes(parts, width):
    assert_holds(bracket(turned_kl(*parts, 0.7)), gaussian_kl_optimum(*parts), width)


@pytest.mark.slow
def test_a_thin_correlated_cloud(no_affine):
    parts = [1, 0.03], [0.5, 0.5], [0.7, 0.05], 0.3
    solution = ko.solve(turned_kl(*parts, 0.7), rtol=1e-2)
    assert_holds((solution.lower, solution.upper), gaussian_kl_optimum(*parts), 1e-2)


@pytest.mark.slow
def test_three_axes():
    parts = [1, 0.8, 0.9], [1, 0, -1], [0.7, 1, 0.8], 0.3
    asked = problem(ko.Gaussian([0, 0, 0], std=parts[0]), ko.KL(ko.Gaussian(parts[1], std=parts[2])) <= 0.3)
    assert_holds(bracket(asked, 16), gaussian_kl_optimum(*parts), 0.1)


def test_slanted_erasure_agrees_with_the_line():
    def erasure(along, across=""):
        well = f"2*(({along})^2 - 1)^2{across}"
        return problem(ko.Boltzmann(well), ko.Probability(f"{along} > 0") >= 0.9, cost=ko.Work(well))

    plane = bracket(erasure("0.8*x + 0.6*y", " + 2*(0.8*y - 0.6*x)^2"), 48)
    assert_holds(plane, ko.solve(erasure("x")).value, 0.04)


def test_walls_agree_with_the_line():
    def squeezed(**walls):
        return problem(ko.Density("1 + x"), ko.KL(ko.Density("exp(-3*x)")) <= 0.1, domain=ko.Domain(**walls))

    assert_holds(bracket(squeezed(x=(0, 1), y=(0, 2))), ko.solve(squeezed(x=(0, 1))).value, 0.03)


@pytest.mark.parametrize("work", [False, True])
def test_turning_a_torus(work):
    def turned(a, b):
        start = ko.Density(f"exp(cos(x - {a}) + 0.5*cos(y - {b} + x - {a}))")
        well = f"-cos(x - {a} - 1.2) - cos(y - {b})"
        if work:
            return problem(start, domain=TORUS, cost=ko.Work(well), duration=3)
        return problem(start, ko.KL(ko.Boltzmann(well)) <= 0.1, domain=TORUS)

    lowers, uppers = zip(bracket(turned(0, 0)), bracket(turned(2.9, 1.7)), strict=True)
    assert max(lowers) <= min(uppers)
    assert max(uppers) - min(lowers) < 5e-3


def test_fixed_mixture_that_is_a_stretch_of_the_source():
    means, stretch, shift = np.array([[-1, -0.5], [1, 0.5]]), np.array([[0.6, -0.2], [-0.2, 1.1]]), [0.3, 0]
    source = ko.Mixture([ko.Gaussian(mean, std=0.5) for mean in means])
    target = ko.Mixture([ko.Gaussian(stretch @ mean + shift, cov=stretch @ stretch / 4) for mean in means])
    move = stretch - np.eye(2)
    truth = np.trace(move @ (np.eye(2) / 4 + np.outer(means[0], means[0])) @ move) + 0.09
    assert_holds(bracket(problem(source, ko.Distribution() == target), 96), truth, 0.02)


def test_gaussian_onto_a_disc():
    quantiles = (np.arange(200_000) + 0.5) / 200_000
    truth = np.mean((stats.rayleigh.ppf(quantiles) - np.sqrt(quantiles)) ** 2)
    asked = problem(ko.Gaussian([0, 0], std=1), ko.Distribution() == ko.Density("x^2 + y^2 < 1"))
    assert_holds(bracket(asked, 48), truth, 0.05)


def test_a_cheap_fixed_target_reaches_the_default_tolerance():
    xs = np.linspace(-9, 0, 901)
    moves = stats.gennorm.ppf(stats.norm.cdf(xs), 4, scale=1.4) - xs
    truth = 2 * integrate.trapezoid(moves**2 * stats.norm.pdf(xs), xs)
    target = ko.Density("exp(-((0.6*x + 0.8*y)/1.4)^4 - (0.6*y - 0.8*x - 0.1)^2/2)")
    found = ko.solve(problem(ko.Gaussian([0, 0], std=1), ko.Distribution() == target))
    assert_holds((found.lower, found.upper), truth + 0.01, 1e-3)
    assert found.check().ok


def test_a_cheap_fixed_target_on_a_torus():
    circle = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])
    start, end = "exp(cos(x))", "exp(1.3*cos(x - 0.4))"
    line = ko.solve(problem(ko.Density(start), ko.Distribution() == ko.Density(end), domain=circle))
    start, end = (ko.Density(f"{each} * {each.replace('(x', '(y')}") for each in (start, end))
    assert_holds(bracket(problem(start, ko.Distribution() == end, domain=TORUS), 64), 2 * line.value, 5e-3)


@pytest.mark.parametrize("place", [0.31, 7.3])
def test_a_well_narrower_than_a_cell_counts_in_the_lower_bound(place):
    """The work is below that of squeezing all the mass into a twentieth of the well's width."""
    depth, width = 400.0, 1e-3
    trap = f"(x^2 + y^2)/2 - {depth}*exp(-((x - {place})^2 + (y - 0.23)^2)/{width}^2)"
    lower, _ = bracket(problem(ko.Gaussian([0, 0], std=1), cost=ko.Work(trap)), 32)
    assert lower < 1.5 * (place**2 + 0.23**2) + 2 - 0.98 * depth + 2 * np.log(20 / width)


@pytest.mark.slow
def test_a_landscape_that_separates_along_no_axes():
    def bent(x, y):
        reference = ko.Density(f"exp(-({x})^2/2 - 2*({y} - ({x})^2/3)^2)")
        return problem(ko.Gaussian([0, 0], std=1), ko.KL(reference) <= 0.15)

    lowers, uppers = zip(
        bracket(bent("x", "y")), bracket(bent("0.6*x + 0.8*y", "0.6*y - 0.8*x")), strict=True
    )
    assert max(lowers) <= min(uppers)
    assert lowers[0] == pytest.approx(lowers[1], rel=0.02)


def test_a_fast_growing_moment_escapes():
    start = ko.Gaussian([0, 0], std=1)
    with pytest.raises(Escaped):
        bracket(problem(start, ko.KL(start) <= 0.1, ko.Expectation("x^4") >= 10))


def test_too_fine_a_grid_is_refused():
    with pytest.raises(ko.InputError, match="memory"):
        bracket(turned_kl([1, 1], [1, 0], [1, 1], 0.1, 0), 4000)


@pytest.mark.slow
def test_maps_that_fail_on_a_ring_do_not_end_the_search():
    ring = ko.Work("3*(x^2 + y^2 - 2)^2")
    solution = ko.solve(ko.Problem(ko.Gaussian([0, 0], std=1), [], cost=ring, duration=1, diffusion=1), 1e-2)
    # By symmetry it is a task on the radius, whose entropy differs by the mean of its logarithm.
    radius = ko.Problem(
        ko.Boltzmann("x^2/2 - log(x)"),
        [],
        cost=ko.Work("3*(x^2 - 2)^2 - log(x)"),
        duration=1,
        diffusion=1,
        domain=ko.Domain(x=(0, np.inf)),
    )
    assert solution.status == "optimal"
    assert solution.lower <= ko.solve(radius).value - np.log(2 * np.pi) <= solution.upper
