"""The verified bracket on states: narrow on convex tasks, and never false, whatever it is handed."""

import numpy as np
import pytest
from flint import arb
from states_support import FROZEN_X, on_states, random_convex

import kantoropt as ko
from kantoropt.files.problem_state import problem_state
from kantoropt.proof.certificate import Declined
from kantoropt.proof.checker import declining
from kantoropt.proof.states import Price, StatesChecker
from kantoropt.states import certificate

informed, KNOWING = ko.MutualInformation(("x", "y")), [[0.54, 0.06], [0.08, 0.32]]
RAMP = np.arange(1.0, 13).reshape(4, 3)
TASKS = {
    "full erasure": on_states(
        [1, 1], [ko.Probability("x == 1") <= 0], cost=ko.Work("0", initial_potential="0"), activity=2
    ),
    "equalities": on_states(RAMP, [ko.Mean() == [1, 0.5], ko.Expectation("x*y") == 0.9], jumps="ring"),
    "divergence": on_states(RAMP, [ko.KL(ko.Boltzmann("x + y")) == 0.05], activity=3, jumps="all"),
    "barred": on_states([1, 0, 2, 1], [ko.Entropy() >= 0.9], cost=ko.Work([0, 3, np.inf, 1]), kT=2),
    "feedback": on_states(KNOWING, [informed <= 0.05], cost=FROZEN_X),
    "independence": on_states(KNOWING, [informed <= 0], cost=FROZEN_X, activity=1),
    "frozen target": on_states(KNOWING, [ko.Distribution() == [[0.3, 0.3], [0.1, 0.3]]], cost=FROZEN_X),
    "spreading": on_states(RAMP, [ko.Covariance() >= [[1.5, 0.3], [0.3, 0.7]]]),
    "squeezing": on_states(RAMP, [ko.Mean() == [2, 1], ko.Covariance() <= [[0.5, 0.1], [0.1, 0.4]]]),
}


@pytest.fixture(scope="module", params=TASKS)
def solved(request):
    return ko.solve(TASKS[request.param])


def test_a_convex_task_is_proved(solved):
    proof = solved.verify()
    assert proof.ok, proof.message
    assert proof.lower <= solved.upper and solved.lower <= proof.upper <= proof.lower + 1e-6 * abs(
        solved.value
    )


def test_the_proof_holds_the_exact_value():
    proof, moved = ko.solve(on_states([1, 1], [ko.Mean() <= 0.125], activity=2)).verify(), arb(3) / 8
    assert arb(proof.lower) < 2 * moved * (moved / 2).atanh() < arb(proof.upper)


def spoiled(value, random):
    if isinstance(value, list):
        return [spoiled(part, random) for part in value]
    if isinstance(value, Price):
        return Price(*spoiled(list(value), random))
    value = np.array(value)
    if random.random() < 0.5:
        return value
    if value.dtype.kind == "i":
        return value + random.integers(-1, 2, value.shape) * (random.random(value.shape) < 0.2)
    noise = random.normal(size=value.shape) * 10.0 ** random.integers(-9, 1)
    wild = np.where(
        random.random(value.shape) < 0.3, random.choice([0, -1, np.nan, np.inf, -np.inf, 1e300]), value
    )
    return np.array(
        [value * (1 + noise), value + noise, value * random.choice([0.5, 0.999, 1.001, 2, -1]), wild][
            random.integers(4)
        ]
    )


def test_a_spoiled_certificate_gives_a_true_bound_or_none(solved, monkeypatch):
    checker, handed, random = StatesChecker(*problem_state(solved._problem)), {}, np.random.default_rng(0)
    for name in ("lower", "upper"):
        original = getattr(checker, name)
        monkeypatch.setattr(
            checker, name, lambda *parts, n=name, f=original: handed.update({n: (f, parts)}) or f(*parts)
        )
        with declining():
            getattr(certificate, f"{name}_bound")(checker, solved._task, solved._evidence)
    answers = 0
    for name, (method, parts) in list(handed.items()) * 25:
        try:
            with declining():
                bound = method(*spoiled(list(parts), random))
        except Declined:
            continue
        answers += 1
        assert bound <= solved.upper if name == "lower" else bound >= solved.lower
    assert answers


def test_a_plan_that_misses_by_one_part_in_1e13_is_declined():
    checker = StatesChecker(*problem_state(on_states([1, 1], [ko.Mean() <= 0.25])))
    with pytest.raises(Declined, match="inequality"), declining():
        checker.upper(
            [np.array([0.75 - 1e-13, 0.25 + 1e-13])], np.array([1]), np.array([0]), np.array([0.25])
        )


def test_a_flow_from_nowhere_is_declined():
    checker = StatesChecker(*problem_state(on_states([1, 1], [ko.Mean() <= 0.25])))
    with pytest.raises(Declined, match="a source and a target"), declining():
        checker.upper([np.array([0.8, 0.2])], np.zeros(0, int), np.array([0]), np.array([0.3]))


def test_a_limit_that_a_frozen_axis_meets_only_to_rounding_says_so():
    proof = ko.solve(on_states([[1, 1], [1, 1]], [ko.Mean("x") == 0.5], cost=FROZEN_X)).verify()
    assert proof.lower == 0 and "equalities" in proof.message


def test_a_task_that_is_not_convex_gets_its_upper_end():
    s = ko.solve(on_states([[1, 0], [1, 0]], [informed >= 0.3], cost=FROZEN_X))
    proof = s.verify()
    assert not proof.ok and "not convex" in proof.message and proof.upper == pytest.approx(s.value)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(80))
def test_the_two_brackets_agree(seed):
    try:
        s = ko.solve(random_convex(seed).problem)
    except ko.Infeasible:
        return
    proof = s.verify()
    assert proof.lower <= s.upper and s.lower <= proof.upper
