"""The bounds are fed wrong potentials and wrong maps. They must widen, and stay true."""

from dataclasses import replace

import numpy as np
import pytest
from known import BIT, erasure_by_moment, erasure_by_work, free_energy_control, problem

import kantoropt as ko
from kantoropt.bounds.bracket import Leaf, least_cost, lower_bound
from kantoropt.bounds.line.duals import MinimumDual, SlopeDual
from kantoropt.bounds.line.polyline import Polyline
from kantoropt.bounds.upper import evaluate_plan
from kantoropt.canonical.relax import Choice

RING = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])
TASKS = {
    "kl": free_energy_control(),
    "work": erasure_by_work(0.1),
    "moment": erasure_by_moment(),
    "region": problem(BIT, ko.Probability("x > 0") <= 0.1),
    "fixed": problem(BIT, ko.Distribution() == ko.Density("exp(-x^4)")),
    "circle": problem(ko.Boltzmann("2*cos(x)"), ko.KL(ko.Boltzmann("sin(2*x)")) <= 0.05, domain=RING),
}


@pytest.fixture(scope="module", params=TASKS)
def solved(request):
    solution = ko.solve(TASKS[request.param])
    task, evidence = solution._task, solution._evidence
    upper = evaluate_plan(task, evidence.plan, evidence.multipliers).upper
    return task, evidence, lower_bound(task, evidence.leaves), upper


@pytest.mark.parametrize("size", [1e-2, 0.3, 10])
def test_a_wrong_potential_only_lowers_the_lower_bound(solved, size):
    task, evidence, lower, _ = solved
    generator = np.random.default_rng(1)
    leaf = evidence.leaves[0]
    for _ in range(4):
        wrong = replace(leaf.dual, multipliers=leaf.dual.multipliers * (1 + size * generator.normal()))
        if isinstance(wrong, SlopeDual):
            wobble = size * np.sin(generator.uniform(1, 9) * wrong.ends + generator.normal())
            wrong = replace(wrong, starts=wrong.starts + wobble)
        else:
            wrong = replace(wrong, nodes=generator.normal(size=3))
        assert lower_bound(task, [replace(leaf, dual=wrong)]) < lower


def test_the_wrong_kind_of_dual_proves_nothing_false(solved):
    task, evidence, _, upper = solved
    multipliers, nodes = evidence.leaves[0].dual.multipliers, np.array([-1.0, 1.0])
    for dual in (MinimumDual(multipliers, nodes), SlopeDual(multipliers, nodes, nodes[::-1])):
        assert lower_bound(task, [Leaf(evidence.leaves[0].choice, dual)]) <= upper


@pytest.mark.parametrize("size", [1e-3, 0.03, 1])
def test_a_wrong_map_only_raises_the_upper_bound(solved, size):
    task, evidence, lower, _ = solved
    line = evidence.plan.polyline(task)
    moves = line.ends - line.starts
    for ends in (
        line.ends - size * moves,
        line.ends + size * moves,
        line.ends + size * np.sin(7 * line.starts),
    ):
        for prices in (evidence.multipliers, [0 * price for price in evidence.multipliers]):
            assert evaluate_plan(task, Polyline(line.starts, ends), prices).upper > lower


def test_a_fold_does_not_pass_for_entropy():
    task = ko.solve(problem(ko.Gaussian(0, std=1), ko.Entropy() >= 2))._task
    starts = np.linspace(-14, 14, 2001)
    zigzag = Polyline(starts, starts + 0.05 * (-1.0) ** np.arange(2001))  # steep everywhere, yet nearly still
    assert evaluate_plan(task, zigzag, [np.array(0.0)]).upper == np.inf


@pytest.mark.slow
@pytest.mark.usefixtures("no_affine")
def test_branches_count_only_if_they_cover_every_mean():
    solution = ko.solve(problem(ko.Gaussian(0, std=1), ko.Variance() <= 0.25, ko.Probability("x > 1") >= 0.3))
    task, leaves = solution._task, solution._evidence.leaves
    assert len(leaves) > 4 and solution.status == "optimal"
    middle = int(np.argsort([leaf.choice.branch.lower[0] for leaf in leaves])[len(leaves) // 2])
    assert lower_bound(task, leaves[:middle] + leaves[middle + 1 :]) == least_cost(task)
    assert lower_bound(task, [Leaf(Choice(), None)]) == 0
