"""`verify` and `--verify`, as a user meets them."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from known import free_energy_control, problem
from scipy import stats

import kantoropt as ko
from kantoropt.cli.run import main

UNIT = ko.Gaussian(0, std=1)
FIXTURES = Path(__file__).parent / "fixtures" / "format1"
SHIFT = """
duration = 1
diffusion = 1
initial.gaussian = { mean = 0, std = 1 }
constraint = [{ quantity = "mean", equals = 2 }]
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("shift.toml").write_text(SHIFT)

    def run_json(*arguments):
        return main([*map(str, arguments), "--json"]), json.loads(capsys.readouterr().out)

    return run_json


def test_solve_and_check_show_both_brackets(run):
    code, solved = run("solve", "shift.toml", "--verify", "--out", "shift.npz", "--report", "shift.html")
    assert code == 0 and solved["verified"]["lower"] < solved["lower"] <= 4 < solved["verified"]["upper"]
    assert "Verified bracket" in Path("shift.html").read_text(encoding="utf-8")
    code, checked = run("check", "shift.npz", "--verify")
    assert (code, checked["status"]) == (0, "accepted") and checked["verified"]["lower"] > 3.999
    assert "verified" not in run("solve", "shift.toml")[1]


def test_a_false_claim_is_rejected_and_a_stored_proof_is_ignored(run):
    honest = ko.solve(ko.load("shift.toml"))
    forged = {"verified": {"lower": 5.0, "upper": 5.0, "message": "Proved."}}
    claims = honest._summary | dict.fromkeys(("lower", "value", "upper"), 5.0) | forged
    type(honest)(dataclasses.replace(honest._stored, claims=claims)).save("false.npz")
    assert "verified" not in str(ko.load_solution("false.npz"))
    code, checked = run("check", "false.npz", "--verify")
    assert (code, checked["status"]) == (1, "rejected") and "excludes" in checked["verified"]["message"]
    assert checked["verified"]["lower"] <= 4 <= checked["verified"]["upper"] < 4.001


def test_certify_rests_on_the_verified_lower_bound(run):
    x = np.linspace(-8, 8, 101)
    np.savetxt("map.dat", np.c_[x, x + 2])
    code, judged = run("certify", "shift.toml", "--map", "map.dat", "--verify")
    assert (code, judged["verdict"]) == (0, "optimal")
    assert judged["excess"] == pytest.approx(judged["cost"] - judged["verified"]["lower"])
    unprovable = problem(stats.logistic(), ko.Mean() == 2)
    assert ko.certify(unprovable, map=lambda x: x + 2).verdict == "optimal"
    assert ko.certify(unprovable, map=lambda x: x + 2, verify=True).verdict == "undecided"


@pytest.mark.parametrize(
    ("task", "words"),
    [
        (problem(UNIT, ko.Expectation(np.tanh) >= 0.5), "Python code"),
        (problem(stats.logistic(), ko.Mean() == 1), "SciPy"),
        (problem(ko.Gaussian([0, 0, 0], std=1), ko.Mean("x") == 1), "two axes"),
        (
            problem(ko.Gaussian([0, 0], std=1), ko.Mean("x") == 1, cost=ko.EntropyProduction(frozen=["y"])),
            "frozen",
        ),
        (problem(ko.Gaussian([0, 0], std=1), ko.Correlation(("x", "y")) <= 0.5), "correlation"),
    ],
)
def test_what_is_not_covered_says_so(task, words):
    proof = ko.solve(task).verify()
    assert not proof and (proof.lower, proof.upper) == (-np.inf, np.inf) and words in proof.message


def test_a_missing_end_is_null_and_exits_with_four(run):
    Path("point.toml").write_text(SHIFT.replace('"mean", equals = 2', '"variance", at_most = 0'))
    code, solved = run("solve", "point.toml", "--verify")
    assert code == 4 and solved["verified"]["upper"] is None and 0 <= solved["verified"]["lower"] <= 1


@pytest.mark.parametrize(
    "name", ["free_energy", "fixed", "table_work", pytest.param("branches", marks=pytest.mark.slow)]
)
def test_a_result_of_the_first_release_verifies(name):
    stored = ko.load_solution(FIXTURES / f"{name}.npz")
    proof = stored.verify()
    assert proof.ok, proof.message


@pytest.mark.parametrize("rtol", [0, 1, "fine"])
def test_a_bad_width_is_refused(rtol):
    with pytest.raises(ko.InputError, match="rtol"):
        ko.solve(problem(UNIT, ko.Mean() == 1)).verify(rtol)


def test_the_papers_example_reaches_a_finer_width():
    proof = ko.solve(free_energy_control()).verify(1e-6)
    assert proof.ok and proof.lower <= 0.248963312612 <= proof.upper <= proof.lower * (1 + 1e-6)
