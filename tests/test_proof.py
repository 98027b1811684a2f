"""The checker: closed forms lie in its brackets, and no spoiled certificate makes it say what is false."""

import dataclasses
import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known import BIT, free_energy_control, problem
from scipy import integrate, special, stats

import kantoropt as ko
from kantoropt.files.problem_state import problem_state
from kantoropt.formula.interval import Interval
from kantoropt.proof.cells import nodes_of
from kantoropt.proof.certificate import Branch, Declined, Effort, Map, Mixture
from kantoropt.proof.checker import Checker
from kantoropt.proof.transform import transform

UNIT = ko.Gaussian(0, std=1)
PLANE = ko.Gaussian([0, 0], cov=[[1, 0.5], [0.5, 1]])
RING = ko.Domain(x=(0, 4), periodic=["x"])
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def beyond(edge, mass):
    """The least cost of putting this mass of a unit Gaussian beyond an edge: the nearest goes."""
    return integrate.quad(lambda x: stats.norm.pdf(x) * (edge - x) ** 2, stats.norm.isf(mass), edge)[0]


def stiffened(stiffness, width):
    """The work that takes a unit trap's equilibrium to this width, in a trap of this stiffness."""
    return (width - 1) ** 2 + stiffness * width**2 / 2 - 0.5 - np.log(width)


TRAP = ko.Boltzmann("x^2/2")
STEPS = np.linspace(0, 2, 9)
KNOWN = {
    "free energy": (free_energy_control(), 0.248963312612),
    "mean": (problem(BIT, ko.Mean() == 2, duration=2), 2.0),
    "free mean": (problem(BIT, ko.Variance() <= 1.09 / 4), 1.09 / 4),
    "variance at least": (problem(UNIT, ko.Variance() >= 4), 1.0),
    "two equalities": (problem(UNIT, ko.Mean() == 1, ko.Variance() == 4), 2.0),
    "tail": (problem(UNIT, ko.Probability("x > 5") >= 1e-3), beyond(5, 1e-3)),
    "rare": (problem(UNIT, ko.Probability("x > 14") >= 5e-6), beyond(14, 5e-6)),
    "barrier": (problem(UNIT, ko.Probability("x > 0") == 0), 0.5),
    "KL equal": (problem(UNIT, ko.KL(ko.Gaussian(3, std=1)) == 0.5), 4.0),
    "entropy": (problem(UNIT, ko.Entropy() >= stats.norm(0, 3).entropy()), 4.0),
    "at rest": (problem(UNIT, ko.Variance() <= 4), 0.0),
    "wall": (problem(ko.Density("1"), ko.Mean() == 0.5, domain=ko.Domain(x=(0, 2))), (2**1.5 - 2) / 3),
    "clumping is free": (problem(UNIT, ko.Probability("x > 1") >= 0.5, ko.Entropy() <= 1), beyond(1, 0.5)),
    "table": (problem(ko.Density(ko.Table(STEPS, np.ones(9))), ko.Variance() == 1 / 12), 1 / 12),
    "half line": (problem(ko.Density("exp(-x)"), ko.Mean() == 3, domain=ko.Domain(x=(0, np.inf))), 4.0),
    "compact": (problem(ko.Density("max(0, 1 - x^2)"), ko.Variance() <= 0.05), 0.05),
    "target": (problem(UNIT, ko.Distribution() == ko.Gaussian(1, std=0.5)), 1.25),
    "over the seam": (
        problem(ko.Gaussian(0.1, std=0.1), ko.Distribution() == ko.Gaussian(3.6, std=0.1), domain=RING),
        0.25,
    ),
    "dragged": (problem(TRAP, cost=ko.Work("(x - 5)^2/2")), 25 / 3),
    "from rest": (problem(ko.Gaussian(2, std=1), cost=ko.Work("x^2/2", initial_potential="x^2/2")), -2 / 3),
    "branches": (
        problem(TRAP, ko.Variance() <= 0.25, cost=ko.Work("(x - 2)^2/2")),
        stiffened(1, 0.5) + 4 / 3,
    ),
    "clumping pays": (
        problem(TRAP, ko.Entropy() <= stats.norm(0, 0.5).entropy(), cost=ko.Work("x^2")),
        stiffened(2, 0.5),
    ),
    "plane": (problem(PLANE, ko.Mean("x") >= 3, diffusion=[2, 1]), 4.5),
    "plane, work": (problem(ko.Boltzmann("x^2/2 + y^2"), cost=ko.Work("(x - 5)^2/2 + y^2")), 25 / 3),
    "plane, covariance": (problem(PLANE, ko.Covariance() <= [[0.25, 0.125], [0.125, 0.25]]), 0.5),
    "plane, target": (
        problem(PLANE, ko.Distribution() == ko.Gaussian([2, 1], cov=[[1, 0.5], [0.5, 1]])),
        5.0,
    ),
    "plane, edge on a node": (
        problem(ko.Gaussian([0, 0], std=1), ko.Probability("x > 1") >= 0.5),
        beyond(1, 0.5),
    ),
    "plane, tail": (
        problem(ko.Gaussian([0, 0], std=1), ko.Probability("3*x + 4*y > 15") >= 0.1),
        beyond(3, 0.1),
    ),
}


@functools.cache
def verified(name):
    """The bracket, and the checker with each certificate that it accepted."""
    accepted = {}
    with pytest.MonkeyPatch.context() as patch:
        for end in ("lower", "upper"):

            def recording(checker, certificate, *more, end=end, check=getattr(Checker, end)):  # noqa: B008
                bound = check(checker, certificate, *more)
                accepted[end] = checker, certificate
                return bound

            patch.setattr(Checker, end, recording)
        return ko.solve(KNOWN[name][0]).verify(), accepted


@pytest.mark.parametrize("name", [slow(name) if name.startswith("plane") else name for name in KNOWN])
def test_closed_forms_are_in_narrow_brackets(name):
    proof, _ = verified(name)
    assert proof.ok and proof.lower <= KNOWN[name][1] <= proof.upper, (proof, proof.message)


def spoiled(part, random):
    """One array or number somewhere in a certificate is changed, a little or beyond all reason."""
    if dataclasses.is_dataclass(part):
        name = random.choice([field.name for field in dataclasses.fields(part) if field.name != "loss"])
        return dataclasses.replace(part, **{name: spoiled(getattr(part, name), random)})
    if isinstance(part, tuple):
        k = random.integers(max(len(part), 1))
        return (*part[:k], *(spoiled(entry, random) for entry in part[k : k + 1]), *part[k + 1 :])
    array, size = np.array(part), 10 ** random.uniform(-5, 1)
    if array.dtype.kind == "i" or not array.size:
        return np.roll(array, 1) + random.integers(-1, 2) if array.ndim else 0
    way = random.integers(7)
    if way < 4:
        noise = random.normal(size=array.shape if way == 0 else ())
        return array * (1 + size * noise) if way < 3 else array + size * noise
    if way == 4:
        return array[..., 1:] if array.ndim and random.random() < 0.5 else -array
    array.flat[random.integers(array.size)] = random.choice([0, 1e300, -1e300, np.inf, np.nan, 5e-324, -3, 3])
    return array


@pytest.mark.parametrize(
    "name",
    [
        *("free energy", "two equalities", "target"),
        *map(
            slow,
            ("tail", "barrier", "over the seam", "KL equal", "clumping pays", "branches", "wall", "plane"),
        ),
    ],
)
@settings(max_examples=12, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32))
def test_a_spoiled_certificate_is_declined_or_still_true(name, seed):
    random, truth = np.random.default_rng(seed), KNOWN[name][1]
    for end, (checker, certificate) in verified(name)[1].items():
        checker.statement.effort = dataclasses.replace(checker.statement.effort, most_cells=30_000)
        try:
            bound = getattr(checker, end)(spoiled(certificate, random))
        except Declined:
            continue
        assert bound <= truth if end == "lower" else bound >= truth


def test_a_plan_that_just_misses_the_task_is_declined():
    checker, mixture = verified("free energy")[1]["upper"]
    shrunk = tuple(dataclasses.replace(plan, moves=plan.moves * 0.999) for plan in mixture.plans)
    with pytest.raises(Declined, match="inequality"):
        checker.upper(dataclasses.replace(mixture, plans=shrunk))


def test_an_equality_needs_plans_on_both_sides():
    checker, mixture = verified("mean")[1]["upper"]
    short = tuple(dataclasses.replace(plan, moves=plan.moves - 0.01) for plan in mixture.plans)
    with pytest.raises(Declined, match="equality"):
        checker.upper(dataclasses.replace(mixture, plans=short))


def test_a_refuge_may_not_overlap_itself_on_a_circle():
    flat = problem(ko.Boltzmann("0*x"), cost=ko.Work("0*x"), domain=RING, duration=1e4)
    effort = Effort((np.linspace(0, 4, 9),), 1.0, 1e-3, np.ones(3), 1.0, 1000)
    checker = Checker(*problem_state(flat), effort)
    nobody = Map((np.array([0, 1e-9]),), np.zeros((1, 2)))
    mixture = Mixture((nobody,), np.array([[0.0], [4.0]]), np.zeros(1), np.array([1.0, 0]), np.zeros((2, 0)))
    assert checker.upper(mixture) >= 0
    with pytest.raises(Declined, match="box"):
        checker.upper(dataclasses.replace(mixture, refuge=np.array([[-50.0], [50.0]])))


@pytest.mark.parametrize("axis", [None, np.array([0, 0]), 0.5, 3])
def test_a_branch_needs_one_axis(axis):
    checker, dual = verified("free mean")[1]["lower"]
    with pytest.raises(Declined):
        checker.lower(Branch(axis, 0.0, dual, dual))


def test_a_map_that_folds_has_no_entropy():
    checker, mixture = verified("dragged")[1]["upper"]
    (plan,) = mixture.plans
    folded = dataclasses.replace(plan, moves=np.abs(plan.grid[0])[None] - plan.grid[0] + 1)
    assert checker.outcome(folded, mixture.refuge, mixture.centre).high[1] == np.inf


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32), dim=st.sampled_from([1, 2]), is_circle=st.booleans())
def test_the_transform_is_the_least_over_all_nodes(seed, dim, is_circle):
    random = np.random.default_rng(seed)
    grid = tuple(np.sort([0, *random.uniform(0, 4, random.integers(30)), 4]) for _ in range(dim))
    phi = np.round(random.normal(size=tuple(map(len, grid))) * 10.0 ** random.integers(-1, 2), 1)  # with ties
    rates, points = random.uniform(0.1, 3, dim), np.round(random.uniform(0, 4, (50, dim)), 1)
    moves = np.abs(points[:, None] - nodes_of(grid))
    moves[..., 0] = np.minimum(moves[..., 0], 4 - moves[..., 0]) if is_circle else moves[..., 0]
    truth = (moves**2 @ rates - phi.ravel()).min(axis=1)
    found = transform(grid, phi, rates, {0: Interval(4.0)} if is_circle else {}, points)
    assert (found <= truth).all() and found == pytest.approx(truth, abs=1e-11)


def test_a_wrapped_gaussian_and_samples_are_read_as_the_solver_reads_them():
    wrapped = problem(ko.Gaussian(0.5, std=1.5), ko.Expectation("cos(pi*x/2)") >= 0.6, domain=RING)
    points = special.ndtri((np.arange(400) + 0.5) / 400)
    sampled = problem(ko.Samples(points), ko.Variance() <= points.var() / 4)
    assert ko.solve(wrapped).verify().ok
    proof = ko.solve(sampled).verify()
    assert proof.ok and proof.lower <= points.var() / 4 <= proof.upper


@settings(max_examples=4, deadline=None, derandomize=True)
@given(shift=st.floats(-100, 100), power=st.integers(-9, 6), tighter=st.floats(0.3, 0.9))
def test_brackets_follow_shifts_and_scales_and_rise_with_the_task(shift, power, tighter):
    scale = 10.0**power
    start = ko.Gaussian(shift * scale, std=scale)
    tasks = [problem(start, ko.Variance() <= (k * scale / 2) ** 2, diffusion=scale**2) for k in (1, tighter)]
    loose, tight = (ko.solve(task).verify() for task in tasks)
    assert loose.ok and loose.lower <= 0.25 <= loose.upper < tight.lower
