"""Each kind of constraint with a frozen axis."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats
from sliced import BANANA, BIT, TORUS, erased_bit, frozen, information, pair, run

import kantoropt as ko


def brackets(found, value, slack=0.0):
    return found.lower - slack <= value <= found.upper + slack


@pytest.mark.parametrize(
    ("rule", "cost"),
    [
        (ko.Mean("x") >= 40, 1600),
        (ko.Variance("x") <= 0.25, 0.25),
        (ko.Variance("x") >= 4, 1),
        (ko.Covariance() == [[0.4, -0.2], [-0.2, 1]], 0.8**2 + 0.2**2),
        (ko.Expectation("(x - y)^2") <= 1e-4, (np.sqrt(0.8) - 0.01) ** 2),
        (ko.Entropy() >= np.log(2 * np.pi * np.e * 1.5), 0.7**2),
        (ko.Distribution() == pair(-0.6, mean=1, std=0.5), 1 + 0.9**2 + 0.4**2),
    ],
    ids=str,
)
def test_closed_forms_from_a_gaussian(rule, cost):
    assert brackets(run(frozen(pair(0.6), [rule]), rtol=3e-3), cost)


@pytest.mark.slow
def test_a_slanted_region_gathers_mass_on_its_own_side_of_the_edge():
    spread = np.sqrt(3.2)
    depth = spread * stats.norm.ppf(0.9)
    found = run(frozen(pair(0.6), [ko.Probability("x + y > 0") >= 0.9]))
    assert brackets(found, integrate.quad(lambda s: s**2 * stats.norm.pdf(s, 0, spread), 0, depth)[0])
    ends = found.answer.plan.map(found.task, found.task.source.sample(3000, np.random.default_rng(0)))
    assert np.mean(ends.sum(axis=1) > 0) == pytest.approx(0.9, abs=0.02)


def _mean_over_chords(cost, reach):
    """The mean over a round Gaussian of cost(x, half the unit disc's chord), for x in reach(that half)."""

    def on_slice(y):
        half = np.sqrt(1 - y**2)
        return integrate.quad(lambda x: cost(x, half) * np.exp(-(x**2 + y**2) / 2), *reach(half))[0]

    return 2 * integrate.quad(on_slice, -1, 1)[0] / (2 * np.pi)


def test_a_forbidden_disc_is_left_sideways():
    cost = _mean_over_chords(lambda x, half: (half - x) ** 2, lambda half: (0, half))
    assert brackets(run(frozen(pair(0), [ko.Probability("x^2 + y^2 < 1") <= 0]), rtol=3e-3), cost)


@pytest.mark.slow
def test_a_disc_draws_from_a_fixed_distance():
    mass = _mean_over_chords(lambda x, half: 1, lambda half: (0, half + 0.8))
    cost = _mean_over_chords(lambda x, half: (half - x) ** 2, lambda half: (half, half + 0.8))
    assert brackets(run(frozen(pair(0), [ko.Probability("x^2 + y^2 < 1") >= mass]), rtol=1e-2), cost)


def test_kl_to_a_distant_narrow_reference():
    def cost(spread):  # at this spread of each slice, the rest of the limit goes to the mean
        left = 0.3 - ((spread / 0.02) ** 2 - 1) / 2 + np.log(spread / 0.02)
        return (20 - 0.02 * np.sqrt(2 * left)) ** 2 + (1 - spread) ** 2

    best = optimize.minimize_scalar(cost, bounds=(0.015, 0.025), method="bounded").fun
    assert brackets(run(frozen(pair(0), [ko.KL(pair(0, 20, 0.02)) <= 0.3])), best)


@pytest.mark.parametrize(
    ("rules", "walls"),
    [
        (lambda y: [ko.KL(ko.Boltzmann(f"2*(x^2 - 1)^2 {y}")) <= 0.3], None),
        (lambda y: [ko.KL(ko.Boltzmann(f"x^2/2 {y}")) <= 0.5, ko.Probability("x > 0") >= 0.9], None),
        (lambda y: [ko.Expectation("(x^2 - 1)^2") <= 0.2], None),
        (lambda y: [ko.Mean("x") >= 0.8], (-1.0, 1.0)),
    ],
    ids=["kl", "kl and probability", "two wells", "wall"],
)
def test_a_product_agrees_with_one_dimension(rules, walls):
    domain = {"domain": ko.Domain(x=walls)} if walls else {}
    line = ko.solve(ko.Problem(ko.Gaussian(0, std=0.5), rules(""), duration=1, diffusion=1, **domain))
    found = run(frozen(pair(0, std=0.5), rules("+ y^2/2"), **domain), rtol=3e-3)
    assert max(found.lower, line.lower) <= min(found.upper, line.upper)


@pytest.mark.parametrize(
    "rule", [ko.Expectation("cos(x)") <= -0.5, ko.KL(ko.Density("exp(-2*cos(x))")) <= 0.3], ids=str
)
def test_a_product_on_a_torus_agrees_with_a_ring(rule):
    initial, ring = ko.Density("exp(2*cos(x - 0.4))"), ko.Domain(x=(-np.pi, np.pi), periodic=["x"])
    line = ko.solve(ko.Problem(initial, [rule], duration=1, diffusion=1, domain=ring))
    found = run(frozen(initial, [rule], domain=TORUS), rtol=3e-3)
    assert max(found.lower, line.lower) <= min(found.upper, line.upper)


def test_free_energy_is_kl_less_a_constant():
    level = 0.3 - np.log(2 * np.pi)
    by_energy = run(frozen(BIT, [ko.FreeEnergy("(x^2 + y^2)/2") <= level]), rtol=3e-2)
    by_kl = run(frozen(BIT, [ko.KL(pair(0)) <= 0.3]), rtol=3e-2)
    assert max(by_energy.lower, by_kl.lower) <= min(by_energy.upper, by_kl.upper)


def test_either_axis_may_be_the_frozen_one():
    assert brackets(run(frozen(pair(0.6), [ko.Expectation("y - x^2") >= 0], axes="x"), rtol=1e-2), 1)


def test_a_fixed_target_gives_the_knothe_rosenblatt_map():
    solution = ko.solve(frozen(pair(0.6), [ko.Distribution() == BANANA]))
    assert solution.lower <= 0.75 + 0.36 + 0.16 <= solution.upper
    x, y = np.random.default_rng(0).uniform(-1.5, 1.5, (2, 50))
    expected = np.stack([y**2 / 2 + (x - 0.6 * y) / 2, y], axis=1)
    assert solution.map(np.stack([x, y], axis=1)) == pytest.approx(expected, abs=1e-4)


def test_the_jacobian_is_that_of_the_exact_map():
    found = run(frozen(pair(0.6), [ko.Distribution() == BANANA]), rtol=1e-2)
    points = np.random.default_rng(0).uniform(-1.5, 1.5, (20, 2))
    expected = [[[0.5, y - 0.3], [0, 1]] for y in points[:, 1]]
    assert found.answer.plan.jacobian(found.task, points) == pytest.approx(np.array(expected), abs=2e-3)


def test_the_map_is_finite_and_rises_far_out():
    found = erased_bit()
    x = np.sinh(np.linspace(-12, 12, 301))
    for y in (-1e4, -5.0, 0.1, 40.0):
        ends = found.answer.plan.map(found.task, np.stack([x, np.full(len(x), y)], axis=1))[:, 0]
        assert np.isfinite(ends).all()
        assert (np.diff(ends) >= 0).all()


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        (ko.Distribution() == ko.Gaussian([0, 0.1], cov=np.eye(2)), "another marginal"),
        (ko.Mean("y") >= 0.5, "frozen"),
        (ko.Probability("y^2 < 1 and x > 0") >= 0.8, "frozen"),
        (ko.KL(ko.Gaussian([0, 1], cov=np.eye(2))) <= 0.3, "frozen"),
    ],
    ids=str,
)
def test_what_the_frozen_axis_rules_out_is_infeasible(rule, words):
    with pytest.raises(ko.Infeasible, match=words):
        run(frozen(pair(0.6), [rule]))


def test_limits_are_refused_at_once():
    cloud = ko.Gaussian([0, 0, 0], cov=np.eye(3))
    with pytest.raises(ko.InputError, match="two moving axes"):
        run(frozen(cloud, [ko.Expectation("x^4") <= 1], "z"))
    with pytest.raises(ko.InputError, match="Regroup"):
        run(frozen(cloud, [information() <= 0.1], "yz"))
    with pytest.raises(ko.InputError, match="grid"):
        run(frozen(BIT, [information() <= 0.1]), grid=4000)


def test_a_limit_on_kl_that_does_not_bind_has_no_effect():
    solution = ko.solve(frozen(pair(0.6), [ko.Expectation("x + cos(y)") >= 1, ko.KL(BIT) <= 9]), rtol=1e-2)
    assert solution.status == "optimal"
    assert brackets(solution, (1 - np.exp(-0.5)) ** 2)


def test_a_fixed_target_on_a_torus_agrees_with_a_ring():
    initial, rule = ko.Density("exp(2*cos(x - 2))"), ko.Distribution() == ko.Density("exp(cos(x + 2.5))")
    ring = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])
    line = ko.solve(ko.Problem(initial, [rule], duration=1, diffusion=1, domain=ring))
    found = run(frozen(initial, [rule], domain=TORUS))
    assert max(found.lower, line.lower) <= min(found.upper, line.upper)


def test_the_map_of_a_smooth_task_has_the_bend_that_a_force_needs():
    solution = ko.solve(frozen(pair(0.5), [ko.Expectation("x^4 + x*y") <= 1]), rtol=1e-2)
    points, step = np.random.default_rng(0).uniform(-1.5, 1.5, (40, 2)), np.array([0.02, 0])
    before, ends, after = (solution.map(points + side * step)[:, 0] for side in (-1, 0, 1))
    # The optimum obeys x = T + price (4 T^3 + y) / 2, with one price for all points.
    pulls = (4 * ends**3 + points[:, 1]) / 2
    price = pulls @ (points[:, 0] - ends) / (pulls @ pulls)
    bends = -12 * price * ends / (1 + 6 * price * ends**2) ** 3
    assert (before + after - 2 * ends) / 0.02**2 == pytest.approx(bends, abs=5e-3)
