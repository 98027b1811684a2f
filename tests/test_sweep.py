import math
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sweep_support import erasure_cost

import kantoropt as ko
from kantoropt.api.sweeps.keys import locate
from kantoropt.api.sweeps.values import as_entry, expand


def erasure(*constraints):
    return ko.Problem(ko.Gaussian(0, std=1), list(constraints), duration=1, diffusion=1)


right = ko.Probability("x > 0")


@pytest.mark.parametrize(
    "make", [None, lambda: ThreadPoolExecutor(2), lambda: ProcessPoolExecutor(1, get_context("spawn"))]
)
def test_results_keep_their_order_on_any_executor(make):
    errors = [0.3, 0.05, 0.2]
    problems = [erasure(right <= error) for error in errors] + [erasure(right <= 0.1, right >= 0.2)]
    if make is None:
        *solved, clash = ko.sweep(iter(problems))
    else:
        with make() as executor:
            *solved, clash = ko.sweep(problems, executor)
    for solution, error in zip(solved, errors, strict=True):
        assert solution.lower <= erasure_cost(error) <= solution.upper
        assert solution.map([0.1, -1]) == pytest.approx([0, -1], abs=1e-6)
    assert isinstance(clash, ko.Unsolved) and clash.status == "infeasible" and "x > 0" in clash.message
    assert all(map(math.isnan, (clash.value, clash.lower, clash.upper)))


def test_bad_arguments_are_refused_before_any_work():
    problem = erasure(right <= 0.1)
    for arguments, options, word in [
        ([problem], {}, "list of Problems"),
        ([[problem, "a.toml"]], {}, "ko.load"),
        ([[problem], 4], {}, "Executor"),
        ([[problem]], {"method": "copuling"}, "coupling"),
        ([[problem]], {"grid": 3}, "grid"),
        ([[problem]], {"time_limit": -1}, "time_limit"),
    ]:
        with pytest.raises(ko.InputError, match=word):
            ko.sweep(*arguments, **options)
    assert ko.sweep([]) == []


def test_a_point_that_is_refused_late_warns_and_spares_the_rest():
    loose = ko.Problem(ko.Boltzmann("-x^2"), [right <= 0.1], duration=1, diffusion=1)
    with pytest.warns(RuntimeWarning, match="1 of 2 .* confine"):
        results = ko.sweep([loose, erasure(right <= 0.1)])
    assert [result.status for result in results] == ["bad_input", "optimal"]


def test_a_lambda_that_cannot_reach_a_process_is_explained():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool, pytest.raises(ko.InputError, match="formulas"):
        ko.sweep([erasure(ko.Expectation(lambda x: x) >= 1)], pool)


def test_ctrl_c_inside_a_solve_stops_the_whole_sweep(monkeypatch):
    calls = []

    def interrupted(*_):
        calls.append(1)
        os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr("kantoropt.api.potential.solve.find", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            ko.sweep([erasure(right <= 0.1)] * 3)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert calls == [1]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2,2", ["1", "2"]),
        ("-0.3:0.1:5", ["-0.3", "-0.2", "-0.1", "0", "0.1"]),
        ("0.01:1:3:log,5", ["0.01", "0.1", "1", "5"]),
        ("10 ms:1 s:3:log", ["10 ms", "100 ms", "1000 ms"]),
        ("20 degC:303.15 K:2", ["20 degC", "30 degC"]),
        ("[1, 2],[3, 4]", ["[1, 2]", "[3, 4]"]),
        ("max(x, 0),x^2", ["max(x, 0)", "x^2"]),
    ],
)
def test_values(text, values):
    assert expand(text)[0] == values


@pytest.mark.parametrize(
    "text", ["1,,2", "0:1", "0:1:0.1", "0:1:5:log", "1:2:3:cubic", "1 s:2 nm:3", "1:2 s:3", "0:1e999:3"]
)
def test_malformed_values_are_refused(text):
    with pytest.raises(ko.InputError):
        expand(text)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(1e-20, 1e20), st.floats(1.001, 1e6), st.integers(2, 50), st.booleans())
def test_a_range_has_its_ends_and_even_steps(first, ratio, count, is_log):
    texts, _ = expand(f"{first!r}:{first * ratio!r}:{count}{':log' * is_log}")
    values = np.array([as_entry(text) for text in texts])
    steps = np.diff(np.log(values) if is_log else values)
    assert len(values) == count and values[[0, -1]] == pytest.approx([first, first * ratio], rel=1e-12, abs=0)
    assert steps == pytest.approx(steps[0], rel=1e-6, abs=0)


DOCUMENT = {
    "diffusion": [1, 2],
    "initial": {"mixture": [{"mean": 0, "std": 1}, {"mean": 1, "std": 1}]},
    "constraint": [
        {"quantity": "kl", "reference": {"gaussian": {"mean": 0, "std": 1}}, "at_most": 1},
        {"quantity": "mean", "at_least": 0},
        {"quantity": "mean", "at_most": 2},
    ],
}


@pytest.mark.parametrize(
    "key",
    [
        "constraint.1.at_most",
        "constraint[1].at_most",
        "constraint1.at_most",
        "constraint.1",
        "kl.at_most",
        "kl",
    ],
)
def test_spellings_of_a_bound(key):
    assert locate(key, DOCUMENT) == ("constraint", 0, "at_most")


def test_other_keys():
    assert locate("mean.at_most", DOCUMENT) == ("constraint", 2, "at_most")
    assert locate("at_least", DOCUMENT) == ("constraint", 1, "at_least")
    assert locate("kl.reference.gaussian.std", DOCUMENT) == ("constraint", 0, "reference", "gaussian", "std")
    assert locate("initial.mixture[2].mean", DOCUMENT) == ("initial", "mixture", 1, "mean")
    assert locate("diffusion.2", DOCUMENT) == ("diffusion", 1)
    assert locate("cost.weights", DOCUMENT) == ("cost", "weights")


@pytest.mark.parametrize(
    ("key", "advice"),
    [
        ("mean", "several"),
        ("constraint.0.at_most", "from 1 to 3"),
        ("kl.equals", r"constraint.1.at_most \(kl\)"),
        ("duraton", "'duration'"),
        ("initial.mixtrue.1.std", "'mixture'"),
        ("diffusion.1.x", "whole"),
    ],
)
def test_a_key_that_names_no_one_place_is_refused(key, advice):
    with pytest.raises(ko.InputError, match=advice):
        locate(key, DOCUMENT)
