"""The sliced bounds take no engine's word: wrong arrays only widen the bracket."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sliced import BIT, feedback, frozen, information, pair, run

import kantoropt as ko
from kantoropt.bounds.slices.minimum import floor_of, least_total
from kantoropt.bounds.slices.tables import NODES
from kantoropt.bounds.upper import evaluate_plan

quick = settings(derandomize=True, deadline=None, max_examples=3)
KNOWN = {
    "moment": ([ko.Variance("x") <= 0.25], 0.25),
    "entropy": ([ko.Entropy() >= np.log(2 * np.pi * np.e * 1.5)], 0.9**2),
    "feedback": ([information() <= 0.1], feedback(0.8, 0.1)[0]),
    "independence": ([information() <= 0], 0.64),
}


@cache
def solved(name):
    return run(frozen(pair(0.8), KNOWN[name][0]), grid=64)


def spoilt(evidence, names, size, seed):
    generator = np.random.default_rng(seed)
    changes = {}
    for name in set(names) & set(vars(evidence)):
        values = getattr(evidence, name)
        noise = generator.standard_normal(values.shape if seed % 2 else ())
        changes[name] = np.asarray(values * np.exp(size * noise))
    return replace(evidence, **changes)


@pytest.mark.parametrize("name", KNOWN)
@quick
@given(size=st.sampled_from([1e-3, 0.05, 1.0]), seed=st.integers(0, 999))
def test_a_wrong_dual_stays_below(name, size, seed):
    found = solved(name)
    names = ["multipliers", "starts", "price", "log_masses", "logits", "beyond"]
    assert spoilt(found.answer.dual, names, size, seed).lower(found.program) <= KNOWN[name][1]


@pytest.mark.parametrize("name", KNOWN)
@quick
@given(size=st.sampled_from([1e-3, 0.05, 1.0]), seed=st.integers(0, 999))
def test_a_wrong_plan_stays_above(name, size, seed):
    found = solved(name)
    plan = spoilt(found.answer.plan, ["logs", "quadratic", "masses", "tilts"], size, seed)
    with np.errstate(all="ignore"):
        assert evaluate_plan(found.task, plan, found.answer.multipliers).upper >= KNOWN[name][1]


def test_a_dual_on_a_short_range_still_covers_the_tails():
    found = solved("feedback")
    dual, middle = found.answer.dual, slice(25, 38)
    short = replace(
        dual, knots=dual.knots[middle], starts=dual.starts[:, middle], log_masses=dual.log_masses[middle]
    )
    assert short.lower(found.program) < dual.lower(found.program) <= KNOWN["feedback"][1]


def test_a_dual_proves_nothing_once_the_other_axis_may_move():
    found = solved("feedback")
    freed = replace(found.program, task=replace(found.task, frozen=np.zeros(2, bool)))
    assert found.answer.dual.lower(freed) == -np.inf


def test_a_plan_that_moves_the_frozen_axis_is_not_admitted():
    found = solved("moment")
    swapped = replace(found.task, frozen=np.array([True, False]))
    assert evaluate_plan(swapped, found.answer.plan, found.answer.multipliers).upper == np.inf


def test_malformed_arrays_are_refused():
    found = solved("feedback")
    plan = found.answer.plan
    for changes in ({"knots": plan.knots[::-1]}, {"logs": plan.logs[1:]}, {"logs": plan.logs * np.nan}):
        with pytest.raises(ValueError, match="sliced"):
            replace(plan, **changes).integrate(found.task, [])


@quick
@given(seed=st.integers(0, 999))
def test_the_inner_minimum_is_global_and_never_too_high(seed):
    phases = np.random.default_rng(seed).uniform(0, 6, (3, 1, 1))
    edges, points = np.linspace(-6, 6, 81)[None], np.tile(np.linspace(-3, 3, 101), (3, 1))
    samples = 3 * np.cos(4 * (edges[:, :-1, None] + 0.15 * NODES) + phases)
    values, _ = least_total(edges, floor_of(samples, np.zeros((3, 80), bool)), points)
    fine = np.linspace(-6, 6, 6001)
    brute = ((points[:, :, None] - fine) ** 2 + 3 * np.cos(4 * fine + phases)).min(axis=2)
    assert (values <= brute).all()
    assert values == pytest.approx(brute, abs=0.02)


def test_a_saved_proof_is_derived_again(tmp_path):
    solution = ko.solve(frozen(BIT, [information() <= 0.2]), rtol=5e-2)
    solution.save(tmp_path / "bit.kopt")
    loaded = ko.load_solution(tmp_path / "bit.kopt")
    loaded.check()
    assert (loaded.lower, loaded.upper) == (solution.lower, solution.upper)
