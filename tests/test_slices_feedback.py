"""Limits on mutual information, against closed forms and other methods."""

import numpy as np
import pytest
from scipy import optimize, stats
from sliced import BANANA, BIT, TORUS, erased_bit, feedback, frozen, information, pair, run

import kantoropt as ko


@pytest.mark.parametrize("limit", [0.0, 0.02])
def test_gaussian_feedback_has_the_closed_form(limit):
    rho = np.sqrt(8 / 9)
    cost, variance = feedback(rho, limit)
    found = run(frozen(pair(rho), [information() <= limit]), rtol=5e-5)
    assert found.lower <= cost <= found.upper
    assert found.evaluation.cov[0, 0] == pytest.approx(variance, rel=3e-3)
    price = (feedback(rho, limit - 1e-6)[0] - cost) / 1e-6 if limit else np.inf
    assert found.answer.multipliers[0] == pytest.approx(price, rel=1e-2)


@pytest.mark.slow
def test_warping_the_memory_changes_nothing():
    """Here it is log-normal, so the slices change fastest where they have little mass."""
    initial = ko.Density("exp(-(x - 1.6*log(y))^2/0.72 - 2*log(y)^2)/y")
    found = run(frozen(initial, [information() <= 0.1], domain=ko.Domain(y=(1e-3, 60))), grid=128)
    assert found.lower <= feedback(0.8, 0.1)[0] <= found.upper <= 1.03 * found.lower


@pytest.mark.parametrize(
    ("initial", "limit", "axis", "cost"),
    [
        (ko.Density("exp(-y^2/2 - x^2/2/exp(y) - y/2)"), 0.03, "y", 0.1095),
        (BANANA, 0.2, "x", 0.04449),
        (ko.Mixture([ko.Gaussian([s, s], cov=[[0.01, 0], [0, 0.49]]) for s in (-1, 1)]), 0.1, "y", 0.5654),
    ],
    ids=["long tails", "light slices with gaps", "narrow wells"],
)
def test_hard_slices_reach_the_cost_that_finer_meshes_prove(initial, limit, axis, cost):
    found = run(frozen(initial, [information() <= limit], axis), grid=128)
    assert 0.97 * cost <= found.lower <= cost <= found.upper <= 1.01 * cost


def test_two_frozen_axes_act_as_their_best_predictor():
    cov = np.array([[1, 0.6, 0.5], [0.6, 1, 0.2], [0.5, 0.2, 1]])
    rho = np.sqrt(cov[0, 1:] @ np.linalg.solve(cov[1:, 1:], cov[0, 1:]))
    limit = ko.MutualInformation(between=(["x"], ["y", "z"])) <= 0.05
    found = run(frozen(ko.Gaussian([0, 0, 0], cov=cov), [limit], "yz"), grid=32)
    assert found.lower <= feedback(rho, 0.05)[0] <= found.upper
    assert found.evaluation.cost.value == pytest.approx(feedback(rho, 0.05)[0], rel=0.03)


def test_no_information_is_the_barycentre_of_the_slices():
    x, y, levels = np.linspace(-3.5, 3.5, 4001), np.linspace(-4, 4, 401), (np.arange(4000) + 0.5) / 4000
    parts = np.stack([stats.norm.pdf(y, side, 0.5) for side in (-1, 1)], axis=1)
    below = parts @ np.stack([stats.norm.cdf(x, side, 0.3) for side in (-1, 1)]) / parts.sum(1)[:, None]
    quantiles, weights = np.array([np.interp(levels, row, x) for row in below]), parts.sum(1) / parts.sum()
    centre = weights @ quantiles
    solution = ko.solve(frozen(BIT, [information() <= 0]))
    assert solution.status == "optimal"
    assert solution.lower - 1e-5 <= weights @ ((quantiles - centre) ** 2).mean(1) <= solution.upper + 1e-5
    starts = np.stack([quantiles[150, 200::400], np.full(10, y[150])], axis=1)
    assert solution.map(starts)[:, 0] == pytest.approx(centre[200::400], abs=5e-3)


def test_no_information_straightens_a_curved_dependence():
    found = run(frozen(BANANA, [information() <= 0]))
    assert found.lower <= 0.5 <= found.upper  # the variance of y^2 / 2


def test_no_information_from_a_band_with_sharp_edges():
    band = ko.Density(lambda points: 1.0 * (np.abs(points[:, 0] - points[:, 1]) < 0.5))
    found = run(frozen(band, [information() <= 0], domain=ko.Domain(x=(-2, 2), y=(-1, 1))))
    assert found.lower <= 1 / 3 <= found.upper  # the variance of y


def test_no_information_with_a_slanted_region_only_shifts_at_most():
    """The Gaussian barycentre, shifted until it meets the task, is a plan; the optimum is a little better."""
    found = run(frozen(pair(0.8), [information() <= 0, ko.Probability("x + y > 0") >= 0.7]))
    shifted = 0.64 + 1.36 * stats.norm.ppf(0.7) ** 2
    assert 0.95 * shifted < found.lower < shifted


def test_the_information_read_is_that_of_the_map():
    """Particles are pushed through the map, and their information is found by change of variables."""
    found = erased_bit()
    task, plan = found.task, found.answer.plan
    x, y = np.linspace(-2.6, 2.6, 1501), np.linspace(-3.4, 3.4, 137)
    points = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    ends = plan.map(task, points)
    assert np.array_equal(ends[:, 1], points[:, 1])
    ends = ends[:, 0].reshape(len(y), -1)
    assert (np.diff(ends) >= 0).all()
    masses = np.exp(task.source.log_pdf(points)).reshape(ends.shape)
    masses /= masses.sum()
    edges = np.linspace(-2.5, 2.5, 201)
    rows = zip(ends, masses.cumsum(1) - masses / 2, strict=True)
    joint = np.array([np.diff(np.interp(edges, *row)) for row in rows]) + 1e-300
    measured = (joint * np.log(joint / joint.sum(0) / joint.sum(1)[:, None])).sum()
    assert measured == pytest.approx(found.evaluation.integrals.information[0].value, abs=1e-3)
    assert (masses * (ends - x) ** 2).sum() == pytest.approx(found.evaluation.cost.value, rel=2e-3)


@pytest.mark.parametrize(("initial", "walls"), [(BIT, (-2.0, 2.0)), (BANANA, (-1.2, 3.0))])
def test_non_gaussian_feedback_agrees_with_the_coupling_engine(initial, walls):
    problem = frozen(initial, [information() <= 0.1], domain=ko.Domain(x=walls, y=(-2.2, 2.2)))
    found = run(problem, grid=64)
    assert ko.solve(problem, method="coupling", grid=24).value == pytest.approx(found.upper, rel=0.06)


def test_information_beside_a_mean_and_a_variance():
    limit, std = 0.1, 0.5
    rho = np.sqrt(1 - np.exp(-2 * limit))
    cost = 1 + (0.8 - rho * std) ** 2 + (0.6 - std * np.sqrt(1 - rho**2)) ** 2
    rules = [information() <= limit, ko.Mean("x") == 1, ko.Variance("x") <= std**2]
    found = run(frozen(pair(0.8), rules), rtol=3e-3)
    assert found.lower <= cost <= found.upper


def test_information_beside_entropy():
    limit, entropy = 0.1, 2.9
    spread = np.exp(entropy) / (2 * np.pi * np.e)
    cost = (spread - 0.6) ** 2 + (spread * np.sqrt(np.expm1(2 * limit)) - 0.8) ** 2
    found = run(frozen(pair(0.8), [information() <= limit, ko.Entropy() >= entropy]), rtol=3e-3)
    assert found.lower <= cost <= found.upper


def test_a_limit_that_does_not_bind_has_no_price():
    found = run(frozen(pair(0.3), [information() <= 0.5, ko.Mean("x") >= 1]))
    assert found.lower <= 1 <= found.upper
    assert found.answer.multipliers[0] == 0


def test_information_equal_to_a_limit_is_met():
    solution, capped = ko.solve(frozen(BIT, [information() == 0.2]), rtol=5e-2), erased_bit()
    assert solution.status == "optimal"
    assert max(solution.lower, capped.lower) <= min(solution.upper, capped.upper)


@pytest.mark.parametrize("limit", [0.0, 0.2])
def test_turning_a_torus_changes_nothing(limit):
    one, other = (
        run(
            frozen(
                ko.Density(f"exp(2*cos(x - y - {turn}) + cos(y))"), [information() <= limit], domain=TORUS
            ),
            grid=64,
        )
        for turn in (0, 2.5)
    )
    assert max(one.lower, other.lower) <= min(one.upper, other.upper)
    assert max(one.upper, other.upper) <= 1.05 * min(one.lower, other.lower)


@pytest.mark.parametrize("limit", [0.0, 0.1])
def test_a_close_copy_with_little_information_is_infeasible(limit):
    with pytest.raises(ko.Infeasible, match="mutual information"):
        run(frozen(pair(0.8), [information() <= limit, ko.Expectation("(x - y)^2") <= 0.2]))


def test_with_neither_side_frozen_both_move():
    from kantoropt.bounds.upper import evaluate_plan
    from kantoropt.canonical.relax import Choice, relax
    from kantoropt.canonical.translate import translate
    from kantoropt.engines.base import Settings
    from kantoropt.engines.slices import unfrozen_answers

    task = translate(frozen(pair(0.8), [information() <= 0], axes=""))
    with np.errstate(all="ignore"):
        *_, answer = unfrozen_answers(relax(task, Choice()), Settings(1e-3, 64))
        upper = evaluate_plan(task, answer.plan, answer.multipliers).upper * task.unit
    # The best pair of independent Gaussians, which is the optimum, by the Bures distance.
    best = optimize.minimize_scalar(lambda s: 2 + 2 * s**2 - 2 * s * (np.sqrt(1.8) + np.sqrt(0.2))).fun
    assert answer.dual is None
    assert best <= upper < 0.8 * feedback(0.8, 0)[0]
    starts = task.source.sample(20_000, np.random.default_rng(0))
    ends = answer.plan.map(task, starts)
    assert abs(np.corrcoef(ends.T)[0, 1]) < 0.03
    assert ((ends - starts) ** 2).sum(1).mean() * task.unit == pytest.approx(upper, rel=0.04)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kantoropt.InaccurateWarning")
def test_with_neither_side_frozen_the_best_shear_is_refined():
    wells = ko.Mixture([ko.Gaussian([side, side], std=0.6) for side in (-1, 1)])
    task = frozen(wells, [information() <= 0], axes="")
    assert ko.solve(task).upper == pytest.approx(ko.solve(task, grid=256).upper, rel=1e-5)
