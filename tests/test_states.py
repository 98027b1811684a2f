"""Optima on discrete states, against closed forms and an independent solver."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special
from states_support import FROZEN_X, distances, on_states, random_convex

import kantoropt as ko
from kantoropt.states import attempts, global_search, translation
from kantoropt.states.budget import Activity, Mobility

is_one, informed = ko.Probability("x == 1"), ko.MutualInformation(("x", "y"))


def assert_brackets(problem, truth, slack=1e-12):
    s = ko.solve(problem)
    assert s.status == "optimal" and s.scope == "states"
    assert s.lower - slack * abs(truth) <= truth <= s.upper + slack * abs(truth)
    assert s.upper - s.lower <= 1e-6 * max(abs(truth), s.entropy_production * problem._kT) + 1e-24
    assert s.check().ok
    return s


@pytest.mark.parametrize("error", [0.3, 0.01, 1e-12, 0])
@pytest.mark.parametrize("total", [0.5001, 2, 1e12])
def test_erasing_a_bit(error, total):
    moved = 0.5 - error
    s = assert_brackets(
        on_states([1, 1], [is_one <= error], activity=total), 2 * moved * np.arctanh(moved / total)
    )
    assert s.final.probabilities[1] == pytest.approx(error, rel=1e-9, abs=0)
    assert_brackets(on_states([1, 1], [is_one <= error], mobility=total), moved**2 / total)


@pytest.mark.parametrize("mobility", [1e-6, 1, 1e9])
@pytest.mark.parametrize("kT", [1, 4e-21])
def test_landauer(mobility, kT):
    problem = on_states(
        [1, 1], [is_one <= 0.01], cost=ko.Work("0", initial_potential="0"), mobility=mobility, kT=kT
    )
    s = assert_brackets(problem, kT * (np.log(2) - special.entr([0.01, 0.99]).sum() + 0.49**2 / mobility))
    assert s.constraints[0].multiplier == pytest.approx(
        kT * (np.log(0.01 / 0.99) - 0.98 / mobility), rel=1e-3
    )


@pytest.mark.parametrize(("gap", "activity"), [(3, 1), (1e-4, 1), (3, 1e-7), (3, 1e7), (500, 0.2), (1e30, 4)])
def test_raising_one_level(gap, activity):
    def work(w):
        mixing = (0.5 + w) * np.log1p(2 * w) + special.xlog1py(0.5 - w, -2 * w)
        return 2 * w * np.arctanh(w / activity) + gap * (0.5 - w) + mixing

    def slope(w):
        return (
            2 * np.arctanh(w / activity)
            + 2 * w * activity / (activity**2 - w**2)
            + 2 * np.arctanh(2 * w)
            - gap
        )

    best = 0.5 if gap > 1e9 else optimize.brentq(slope, 0, min(0.5, activity) * (1 - 1e-15), xtol=1e-300)
    assert_brackets(
        on_states([1, 1], cost=ko.Work([0, gap], initial_potential="0"), activity=activity), work(best)
    )


@pytest.mark.parametrize("count", [30, 3000])
def test_a_rare_event_keeps_its_digits(count):
    start = np.where(np.arange(count) < 10, 0.1, 0)
    assert_brackets(on_states(start, [ko.Probability("x >= 20") >= 1e-13]), (11e-13) ** 2)


@pytest.mark.parametrize("limit", [1e-3, 1e-8, 1e-12, 0])
def test_a_tight_divergence(limit):
    def excess(d):
        return (0.2 + d) * np.log1p(d / 0.2) + (0.8 - d) * np.log1p(-d / 0.8) - limit

    spared = limit and optimize.brentq(excess, 0, 0.3, xtol=1e-300)
    assert_brackets(on_states([1, 1], [ko.KL([0.8, 0.2]) <= limit]), (0.3 - spared) ** 2)


@pytest.mark.parametrize("jumps", ["line", "ring", "all"])
def test_a_fixed_target_is_plain_transport(jumps):
    import ot

    start, end = np.random.default_rng(0).dirichlet(np.ones(27), 2)
    problem = on_states(start.reshape(9, 3), [ko.Distribution() == end.reshape(9, 3)], jumps=jumps)
    assert_brackets(problem, ot.emd2(start, end, distances((9, 3), jumps)) ** 2)


@pytest.mark.parametrize("count", [4, 1500])
def test_a_huge_wall_does_not_hide_a_miss(count):
    start, wall = np.arange(count) < 4, "x + 1e20*(x > 2)"
    assert_brackets(on_states(start, [ko.Expectation(wall) <= 0.7]), 0.8**2)


def test_a_huge_wall_in_a_reference_is_as_good_as_an_infinite_one():
    huge, infinite = (
        on_states([1, 1, 1], [ko.KL(ko.Boltzmann([0, 1, top])) <= 0.01]) for top in (1e20, np.inf)
    )
    assert_brackets(huge, ko.solve(infinite).value, 1e-7)


def test_a_constant_in_the_potentials_costs_no_digits():
    plain, raised = (
        on_states([1, 2], cost=ko.Work(f"{c} - x", initial_potential=f"{c} + x")) for c in (0, 1e12)
    )
    assert assert_brackets(raised, ko.solve(plain).value, 1e-7).verify().ok


def test_a_constant_in_a_free_energy_costs_no_digits():
    moved = optimize.brentq(lambda w: 0.5 - w - special.entr([0.5 - w, 0.5 + w]).sum() + 0.3125, 0, 0.23)
    assert_brackets(on_states([1, 1], [ko.FreeEnergy("1e12 + x") <= 1e12 - 0.3125]), moved**2, 1e-9)


@pytest.mark.parametrize("budget", [Activity(3.0), Mobility(3.0)])
@pytest.mark.parametrize("distance", [0, 1e-100, 1e-9, 1, 3 - 1e-9])
def test_the_distance_that_a_cost_pays_for(budget, distance):
    assert budget.distance(budget.cost(distance)) == pytest.approx(distance, rel=1e-13, abs=0)


def test_forgetting_with_both_axes_free():
    start = np.array([[0.54, 0.06], [0.08, 0.32]])
    x, y = np.meshgrid(*[np.linspace(0, 1, 501)] * 2)
    change = np.stack([(1 - x) * (1 - y), (1 - x) * y, x * y, x * (1 - y)], -1) - start.ravel()[[0, 1, 3, 2]]
    flows = change.cumsum(axis=-1)  # round the square, less any constant
    gridded = np.abs(flows - np.median(flows, axis=-1, keepdims=True)).sum(axis=-1).min()
    s = ko.solve(on_states(start, [informed <= 0]))
    assert s.status == "optimal" and s.lower**0.5 <= gridded <= s.value**0.5 + 2e-3


def test_a_large_lattice_needs_no_cones(monkeypatch):
    monkeypatch.setattr(attempts.conic, "solve", None)
    start, lattice = ko.Boltzmann("((x - 9)^2 + (y - 9)^2 + (z - 9)^2)/4"), ko.States(x=19, y=19, z=19)
    problem = ko.Problem(start, [ko.Mean() == [11.5, 8, 9]], states=lattice, mobility=2, duration=1)
    s = assert_brackets(problem, 3.5**2 / 2)
    assert np.diag(s.final.cov).max() < 15  # no mass is sent to the far corner


@pytest.mark.parametrize(
    "seed", [*range(12), *(pytest.param(k, marks=pytest.mark.slow) for k in range(12, 150))]
)
def test_against_the_dense_coupling(seed):
    import cvxpy

    problem, dense = random_convex(seed)
    try:
        truth = dense()
    except cvxpy.SolverError:
        truth = None
    try:
        s = ko.solve(problem)
    except ko.Infeasible:
        assert truth in (None, np.inf)
    else:
        assert s.status == "optimal" and s.check().ok
        assert truth is None or s.value == pytest.approx(truth, rel=2e-5, abs=1e-6)


def information(p):
    return sum(special.entr(p.sum(axis)).sum() for axis in (0, 1)) - special.entr(p).sum()


def least_distance_to_information(start, limit):
    """With x frozen, an optimum is a vertex: every state goes whole to one end, but for one that is split."""
    rows, columns = start.shape
    plans = {}
    for ends in itertools.product(range(columns), repeat=start.size):
        table = np.reshape(ends, start.shape)
        final = np.array([np.bincount(table[x], start[x], columns) for x in range(rows)])
        plans[ends] = (start * np.abs(table - np.arange(columns))).sum(), final, information(final) >= limit
    best = np.inf
    for (ends, (near, p, is_met)), state in itertools.product(plans.items(), range(start.size)):
        for end in range(columns) if near < best and not is_met else ():
            far, q, is_reached = plans[(*ends[:state], end, *ends[state + 1 :])]
            if is_reached:
                share = optimize.brentq(lambda t: information(p + t * (q - p)) - limit, 0, 1, xtol=1e-15)  # noqa: B023
                best = min(best, near + share * (far - near))
    return best


@pytest.mark.parametrize(("shape", "limit"), [((2, 2), 0.3), ((2, 3), 1e-5), ((3, 2), 0.4)])
def test_measurement_is_global(shape, limit):
    random = np.random.default_rng(3)
    start = np.outer(*(random.dirichlet(np.full(size, 9)) for size in shape))
    truth = least_distance_to_information(start, limit) ** 2
    assert_brackets(on_states(start, [informed >= limit], cost=FROZEN_X), truth, 1e-9)


@pytest.mark.parametrize("shape", [(2, 3), (3, 2)])
@pytest.mark.parametrize("frozen", [[], ["x"]])
@pytest.mark.slow
def test_boxes_of_posteriors_agree_with_boxes_of_masses(shape, frozen, monkeypatch):
    start = np.random.default_rng(2).dirichlet(np.full(6, 3)).reshape(shape)
    problem = on_states(start, [informed >= 0.35], cost=ko.EntropyProduction(frozen=frozen))
    with monkeypatch.context() as patch:
        patch.setattr(translation, "BitInformation", lambda *given: translation.Information(-1, *given))
        truth = ko.solve(problem).value
    assert_brackets(problem, truth, 1e-6)


def test_ordering_equal_plans_loses_no_optimum():
    start = np.array([[0.2, 0.1, 0.2]] * 2)
    truth = least_distance_to_information(start, 0.3) ** 2
    s = assert_brackets(on_states(start, [informed >= 0.3], cost=FROZEN_X), truth, 1e-9)
    assert s._task._ordering[0].size == 3  # x may be swapped, y reflected, or both


def test_a_perfect_measurement():
    assert_brackets(on_states(np.ones((2, 2)), [informed >= np.log(2)], cost=FROZEN_X), 0.25, 1e-9)


def test_a_search_that_is_cut_short_keeps_a_true_bracket(monkeypatch):
    start = np.outer([0.55, 0.45], [0.2, 0.3, 0.5])
    monkeypatch.setattr(global_search, "_MOST_SPLITS", 0)
    with pytest.warns(ko.InaccurateWarning, match="not convex"):
        s = ko.solve(on_states(start, [informed >= 0.1], cost=FROZEN_X))
    assert s.lower <= least_distance_to_information(start, 0.1) ** 2 <= s.upper * (1 + 1e-9) and s.check().ok


def on_a_fine_grid(start, is_met):
    """The least distance on a line of three states."""
    first, last = np.meshgrid(*[np.linspace(0, 1, 801)] * 2)
    p = np.stack([first, np.abs(1 - first - last), last])[:, first + last <= 1]
    return (np.abs(p[0] - start[0]) + np.abs(p[2] - start[2]))[is_met(p)].min()


def variance(p):
    return np.array([0, 1, 4]) @ p - (np.arange(3) @ p) ** 2


@pytest.mark.parametrize(
    ("constraint", "is_met"),
    [
        (ko.Variance() <= 0.1, lambda p: variance(p) <= 0.1),
        (ko.Variance() == 0.1, lambda p: variance(p) <= 0.1),
        (ko.Variance() <= 0, lambda p: variance(p) <= 0),
        (ko.Variance() == 0.9, lambda p: variance(p) >= 0.9),
        (ko.Entropy() <= 0.5, lambda p: special.entr(p).sum(axis=0) <= 0.5),
        (ko.Entropy() == 0, lambda p: special.entr(p).sum(axis=0) <= 0),
        (ko.KL([1, 1, 1]) == 0.4, lambda p: np.log(3) - special.entr(p).sum(axis=0) >= 0.4),
    ],
)
def test_limits_that_are_not_convex(constraint, is_met):
    start = [0.45, 0.2, 0.35]
    s, gridded = ko.solve(on_states(start, [constraint])), on_a_fine_grid(start, is_met)
    assert s.status == "optimal" and s.check().ok
    assert gridded - 3e-3 <= s.value**0.5 and s.lower**0.5 <= gridded + 1e-12


def test_correlating_two_fair_bits():
    """Moving W within one row gives the correlation 2 W / sqrt(1 - 4 W^2), which beats sharing the move."""
    linked = ko.Correlation(("x", "y")) >= 0.4
    assert_brackets(on_states(np.ones((2, 2)), [linked], cost=FROZEN_X), 0.16 / 1.16 / 4, 1e-9)


weights = st.lists(st.floats(0.01, 1), min_size=4, max_size=4)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(weights, weights, st.floats(1e-3, 0.3), st.floats(0.01, 100))
def test_laws(start, reference, limit, factor):
    def cost(start, reference, limit, **more):
        return ko.solve(on_states(start, [ko.KL(reference) <= limit], **more)).value

    base = cost(start, reference, limit)
    assert cost(start[::-1], reference[::-1], limit, duration=factor) == pytest.approx(
        base / factor, rel=3e-6
    )
    assert cost(start, reference, limit / 2) >= base * (1 - 2e-6)
    assert cost(start, reference, limit, jumps="ring") <= base * (1 + 2e-6)


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (on_states([1, 1], [is_one <= 0.01], activity=0.4), "Too few jumps.*0.49.*0.4"),
        (on_states([1, 1], [is_one <= 0], activity=0.5), "Too few jumps"),
        (on_states([1, 1], cost=ko.Work([0, np.inf]), activity=0.4), "Too few jumps"),
        (on_states([1, 1], [ko.Distribution() == [1, 0]], cost=ko.Work("0"), activity=0.4), "Too few jumps"),
        (
            on_states([1, 1, 1, 1], [ko.Mean() >= 2.5], jumps=[[0, 1], [2, 3]]),
            "2 pieces that are not connected",
        ),
        (on_states(np.ones((2, 2)), [ko.KL([[9, 9], [1, 1]]) <= 0.1], cost=FROZEN_X), "x is frozen"),
        (on_states([1, 1], [ko.Mean() == 2], activity=1), "No distribution"),
        (on_states([1, 1], [ko.Entropy() >= 1]), "No distribution"),
        (on_states(np.ones((2, 2)), [informed >= 0.7]), "No distribution"),
    ],
)
def test_an_infeasible_task_names_its_cause(problem, words):
    with pytest.raises(ko.Infeasible, match=words):
        ko.solve(problem)


def test_a_divergence_that_may_be_infinite_has_no_optimum():
    with pytest.raises(ko.IllPosed, match="infinite"):
        ko.solve(on_states([1, 0], [ko.KL([1, 0]) >= 1]))
