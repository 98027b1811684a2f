"""The loops that all engines share: Newton's method, repair, and branch and bound."""

import numpy as np
import pytest

import kantoropt as ko
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.translate import translate
from kantoropt.engines.multipliers import Response
from kantoropt.engines.repair import Trial, repair
from kantoropt.numerics.branching import Node, branch_and_bound, leaves_of
from kantoropt.numerics.newton import newton, newton_each


def test_damping_saves_newtons_method_where_full_steps_diverge():
    def direction(x):
        return None if abs(x) < 1e-12 else -np.arctan(x) * (1 + x * x)

    def damped(x, step, length):
        return x + length * step if abs(x + length * step) < abs(x) else None

    assert not newton(3.0, direction, lambda x, step, _: x + step, 5).converged
    assert newton(3.0, direction, damped, 30).converged
    assert newton(3.0, direction, lambda *_: None, 30) == (3.0, False, 1)


def test_each_row_is_solved_alone_and_one_with_no_root_is_reported():
    goals = np.array([-1.2, 0.0, 0.7, 2.0])
    latest = np.full(4, np.inf)

    def direction(points, rows):
        misses = np.arctan(points[:, 0]) - goals[rows]
        latest[rows] = np.abs(misses)
        return -misses[:, None] * (1 + points**2), latest[rows] < 1e-12

    def advance(points, rows):
        points = np.clip(points, -50, 50)
        return points, np.abs(np.arctan(points[:, 0]) - goals[rows]) < latest[rows]

    points, converged = newton_each(np.full((4, 1), 5.0), direction, advance, 40)
    assert converged.tolist() == [True, True, True, False]
    assert points[:, 0] == pytest.approx([*np.tan(goals[:3]), 50], abs=1e-10)


def halves(ends, _):
    return [(ends[0], sum(ends) / 2), (sum(ends) / 2, ends[1])]


def test_branch_and_bound_finds_a_narrow_global_minimum_and_its_stored_tree_covers_the_root():
    def cost(x):
        return min(abs(x - 0.1) + 0.2, 20 * abs(x - 0.83))

    def bounded(ends):
        return Node(cost(sum(ends) / 2) - 10 * (ends[1] - ends[0]), ends)

    root, best = bounded((0.0, 1.0)), np.inf

    def split(node):
        return 0, [bounded(half) for half in halves(node.region, 0)]

    for lowest in branch_and_bound(root, split, lambda: best - 1e-6, 500):  # noqa: B023
        best = min(best, cost(sum(lowest.region) / 2))
    assert lowest.lower <= 0 <= best < 2e-6
    assert leaves_of((0.0, 1.0), root.splits, 1, halves) == [leaf.region for leaf in root.leaves]
    for wrong in (root.splits[:-1], np.append(root.splits, -1), root.splits + 0.5, np.array([1, -1, -1])):
        with pytest.raises(ValueError, match="branches"):
            leaves_of((0.0, 1.0), wrong, 1, halves)


def test_a_search_that_has_stopped_narrowing_ends():
    steps = branch_and_bound(Node(0.0, ()), lambda _: (0, [Node(0.0, ()), Node(0.0, ())]), lambda: 1, 10**6)
    assert len(list(steps)) < 100


@pytest.mark.parametrize("has_model", [False, True])
def test_repair_meets_the_measured_row_and_not_the_modelled_one(has_model):
    problem = ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() >= 2], duration=1, diffusion=1)
    program = relax(translate(problem), Choice())

    def measure(multipliers):
        return Trial("plan", multipliers, 2 - np.sinh(multipliers / 4), 1e-10)

    def model(multipliers):
        return Response(2.1 - 1.02 * np.sinh(multipliers / 4))

    best, _ = repair(program, np.array([5.0]), measure, 30, model if has_model else None)
    assert best.badness(program) <= 1
    assert best.multipliers == pytest.approx([4 * np.arcsinh(2)], abs=1e-9)
