"""Laws that every solve obeys, on random one-dimensional problems."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import holds, overlap, problem
from scipy.stats import norm

import kantoropt as ko

pytestmark = pytest.mark.filterwarnings("ignore::kantoropt.InaccurateWarning")
seeded = settings(max_examples=12, derandomize=True, deadline=None, database=None)


def numbers(lower, upper):
    return st.integers(0, 100).map(lambda step: lower + (upper - lower) * step / 100)


mixtures = st.lists(st.tuples(numbers(0.2, 1), numbers(-1.5, 1.5), numbers(0.2, 1)), min_size=1, max_size=3)
kinds = st.sampled_from(["kl", "probability", "expectation", "work", "fixed"])


def mixture(parts, origin=0.0, length=1.0):
    gaussians = [ko.Gaussian(origin + length * mean, std=length * std) for _, mean, std in parts]
    return ko.Mixture(gaussians, [weight for weight, _, _ in parts])


def task(kind, parts, looseness, origin=0.0, length=1.0, time=1.0, energy=1.0):
    x = f"((x - {origin!r})/{length!r})"
    goal = mixture([(1, 2.5, 0.4), (1, 3.5, 0.3)], origin, length)
    constraint = {
        "kl": ko.KL(goal) <= looseness,
        "probability": ko.Probability(f"2.5 < {x} < 3") >= 1 - looseness,
        "expectation": ko.Expectation(f"abs({x} - 3)") <= looseness,
        "work": ko.Probability(f"{x} < 2") <= looseness,
        "fixed": ko.Distribution() == goal,
    }[kind]
    cost = (
        ko.Work(f"{energy!r}*({x}^2 - 1)^2", initial_potential=f"{energy!r}*{x}^2")
        if kind == "work"
        else None
    )
    initial = mixture(parts, origin, length)
    return problem(initial, constraint, duration=time, diffusion=length**2 / time, kT=energy, cost=cost)


def without_affine(*arguments, **options):
    with mock.patch("kantoropt.search.stages.affine_engine", return_value=None):
        return ko.solve(*arguments, **options)


@seeded
@given(mixtures, numbers(-3, 3), numbers(0.1, 2))
def test_both_engines_hold_gelbrichs_formula(parts, mean, std):
    weights, means, stds = np.array(parts).T
    start = np.average(means, weights=weights)
    spread = np.sqrt(np.average(stds**2 + (means - start) ** 2, weights=weights))
    moments = problem(mixture(parts), ko.Mean() == mean + 0.001, ko.Variance() == std**2)
    for solve in (ko.solve, without_affine):
        holds(solve(moments), (mean + 0.001 - start) ** 2 + (std - spread) ** 2)


@seeded
@given(kinds, mixtures, numbers(0.05, 0.5))
def test_brackets_from_different_grids_overlap(kind, parts, looseness):
    fine = ko.solve(task(kind, parts, looseness))
    assert fine.status == "optimal"
    overlap(fine, ko.solve(task(kind, parts, looseness), grid=60))


@pytest.mark.slow
@seeded
@given(kinds, mixtures, numbers(0.05, 0.5))
def test_a_shift_or_a_change_of_units_changes_nothing(kind, parts, looseness):
    plain = ko.solve(task(kind, parts, looseness))
    shifted = ko.solve(task(kind, parts, looseness, origin=1e6))
    in_si = ko.solve(task(kind, parts, looseness, length=3e-8, time=0.02, energy=4.1e-21))
    unit = 4.1e-21 if kind == "work" else 1
    for other, factor in ((shifted, 1), (in_si, unit)):
        assert other.status == "optimal"
        margin = 1e-8 * abs(plain.value)  # a shift of 1e6 leaves the problem itself ten digits
        assert other.lower / factor <= plain.upper + margin and plain.lower <= other.upper / factor + margin


@seeded
@given(kinds, mixtures, numbers(0.05, 0.4), numbers(0.001, 0.3))
def test_a_tighter_task_never_costs_less(kind, parts, looseness, step):
    assert ko.solve(task(kind, parts, looseness)).upper >= ko.solve(task(kind, parts, looseness + step)).lower


@pytest.mark.slow
@seeded
@given(st.sampled_from(["kl", "work", "expectation", "fixed"]), numbers(0.5, 6), numbers(0, 6.28))
def test_turning_a_circle_changes_nothing(kind, depth, angle):
    def turned(by):
        x = f"(x - {by!r})"
        goal = f"2*cos({x} - 2.5) + cos(2*{x})"
        limits = {
            "kl": [ko.KL(ko.Boltzmann(goal)) <= 0.02],
            "expectation": [ko.Expectation(goal) <= -1.5],
            "fixed": [ko.Distribution() == ko.Boltzmann(goal)],
            "work": [],
        }[kind]
        ring = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])
        cost = ko.Work(goal) if kind == "work" else None
        return ko.solve(problem(ko.Boltzmann(f"{depth}*cos{x}"), *limits, cost=cost, domain=ring))

    one, other = turned(0.0), turned(angle)
    assert one.status == other.status == "optimal"
    overlap(one, other)


@pytest.mark.parametrize(
    ("first", "is_mixed_first"), [(ko.Gaussian(0, std=1), True), (ko.Boltzmann("x^2/2"), False)]
)
def test_walls_cut_a_mixture_as_a_whole_only_if_it_is_of_gaussians(first, is_mixed_first):
    centres = np.array([0.0, 3.0])
    masses = norm.cdf(6, centres) - norm.cdf(0, centres)
    means = centres + (norm.pdf(0, centres) - norm.pdf(6, centres)) / masses
    start, walls = ko.Mixture([first, ko.Gaussian(3, std=1)]), ko.Domain(x=(0, 6))
    at_rest = ko.solve(ko.Problem(start, duration=1, diffusion=1, domain=walls))
    assert at_rest.final.mean == pytest.approx(np.average(means, weights=masses if is_mixed_first else None))
