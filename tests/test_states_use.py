"""What is done with a result on states, and what is refused."""

import csv
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from saved import rewrite
from scipy import integrate, sparse
from states_support import FROZEN_X, distances, on_states

import kantoropt as ko
from kantoropt.cli import main

BIT = """duration = 1
activity = 2
[states]
x = 2
[initial]
probabilities = [0.5, 0.5]
[[constraint]]
quantity = "probability"
region = "x == 1"
at_most = 0.01
"""
START = np.random.default_rng(0).dirichlet(np.full(18, 5)).reshape(9, 2)
PROBLEMS = {
    "activity": on_states(START, [ko.Mean() == [2, 0.3]], activity=3, duration=2, kT=3),
    "mobility": on_states(
        START, cost=ko.Work("x*y/2", initial_potential="y"), jumps="all", mobility=0.3, kT=2
    ),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bit.toml").write_text(BIT)


@pytest.fixture(scope="module", params=PROBLEMS)
def solved(request):
    return ko.solve(PROBLEMS[request.param])


def test_the_rates_do_what_is_promised(solved):
    problem, protocol = solved._problem, solved.protocol

    def change(t, state):
        fluxes = state[:18, None] * protocol.rates(t).toarray()
        forward, back = fluxes[fluxes > 0], fluxes.T[fluxes > 0]
        forces = np.log(forward / back)
        spent = forward.sum() if problem._budget[0] == "activity" else np.sum((forward - back) / forces) / 2
        return [*(fluxes.sum(axis=0) - fluxes.sum(axis=1)), forward @ forces, spent]

    start = [*START.ravel(), 0, 0]
    end = integrate.solve_ivp(change, (0, problem._duration * (1 - 1e-9)), start, rtol=1e-9, atol=1e-12).y[
        :, -1
    ]
    assert end[:18] == pytest.approx(solved.final.probabilities.ravel(), abs=1e-6)
    assert end[18:] == pytest.approx(
        [solved.entropy_production, problem._budget[1] * problem._duration], rel=1e-5
    )


def test_the_rates_obey_detailed_balance_on_the_graph(solved):
    rates, energies = solved.protocol.rates(0.3), solved.protocol.energies(0.3)
    assert sparse.issparse(rates) and rates.shape == (18, 18) and energies.shape == (9, 2)
    (i, j), dense, levels = rates.nonzero(), rates.toarray(), energies.ravel() / solved._problem._kT
    assert (distances((9, 2), solved._problem._kind._jumps[0])[i, j] == 1).all()
    assert np.log(dense[i, j] / dense[j, i]) == pytest.approx(levels[i] - levels[j], abs=1e-9)


@pytest.mark.parametrize("more", [{}, {"particles": 20_000, "steps": 200}])
def test_simulate_measures_the_cost_and_the_budget(solved, more):
    replay, (budget, rate) = ko.simulate(solved, **more), solved._problem._budget
    work = solved.work or solved._problem._kT * solved.entropy_production
    for name, promised in (("entropy_production", solved.entropy_production), ("work", work), (budget, rate)):
        error = getattr(replay, f"{name}_error") or 0
        assert getattr(replay, name) == pytest.approx(promised, abs=4 * error + 1e-9) and error < 0.05 * abs(
            promised
        )
    assert replay.probabilities == pytest.approx(solved.final.probabilities, abs=0.012 if more else 1e-9)
    assert budget in str(replay)


def test_rates_out_of_an_empty_state_are_infinite_and_say_so():
    s = ko.solve(on_states([1, 0, 0], [ko.Distribution() == [0, 0, 1]], activity=3))
    assert "throughout" in s.protocol.caveat
    with pytest.warns(ko.InaccurateWarning, match="infinite"):
        assert s.protocol.rates(0.5)[1, 2] == np.inf
    assert ko.simulate(s).entropy_production == pytest.approx(s.value)
    assert ko.simulate(s, particles=5000).activity == pytest.approx(3, rel=0.05)


def test_a_huge_wall_does_not_spoil_the_replayed_work():
    s = ko.solve(on_states([4, 3, 2, 1], cost=ko.Work([0, 1, 1e15, -1]), mobility=1e6))
    assert ko.simulate(s).work == pytest.approx(s.value)


def test_a_force_that_rounding_hides_is_not_replayed():
    with pytest.raises(ko.InputError, match="force is 8e-19"):
        ko.simulate(ko.solve(on_states([1, 1], [ko.Mean() <= 0.1], activity=1e18)))


def test_a_task_that_is_met_already_needs_no_rates():
    s = ko.solve(on_states([1, 1], [ko.Mean() == 0.5]))
    assert (s.status, s.lower, s.upper, s.protocol.rates(0.5).nnz) == ("optimal", 0, 0, 0)
    assert ko.simulate(s).activity == ko.simulate(s, particles=100).activity == 0


def test_a_result_survives_saving_and_starts_another_problem(solved):
    solved.save("s.npz")
    for again in (ko.load_solution("s.npz"), pickle.loads(pickle.dumps(solved))):
        assert again.check().ok and again.value == solved.value
        assert (again.protocol.rates(0.5) != solved.protocol.rates(0.5)).nnz == 0
    back = ko.Problem(
        solved.final, [ko.Distribution() == START], states=solved._problem._kind, mobility=1, duration=1
    )
    assert ko.solve(back).value == pytest.approx(solved._summary["distance"] ** 2)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda header, arrays: header["claims"].update(lower=0.08, value=0.08, upper=0.08),
        lambda header, arrays: header["problem"].update(activity=9),
        lambda header, arrays: arrays.update({"plan/amounts": arrays["plan/amounts"] / 2}),
        lambda header, arrays: arrays.update({"plan/targets": 3 - arrays["plan/sources"]}),
        lambda header, arrays: arrays.update({"plan/final": np.full(4, 0.25)}),
        lambda header, arrays: arrays.update({"tree/duals": arrays["tree/duals"] * np.nan}),
        lambda header, arrays: arrays.update({"tree/reach": arrays["tree/reach"] / 2}),
        lambda header, arrays: arrays.update(
            {name: arrays[name][:2] for name in ("tree/splits", "tree/cuts")}
        ),
    ],
)
def test_check_rejects_a_spoiled_result(spoil, measurement):
    measurement.save("s.npz")
    assert ko.load_solution("s.npz").check().ok
    assert not ko.load_solution(rewrite("s.npz", "t.npz", spoil)).check().ok


@pytest.fixture(scope="module")
def measurement():
    measured = ko.MutualInformation(("x", "y")) >= 0.3
    return ko.solve(on_states(np.outer([0.7, 0.3], [0.9, 0.1]), [measured], cost=FROZEN_X, activity=1.5))


@pytest.mark.parametrize(
    ("final", "verdict"),
    [
        ([0.99, 0.01], "optimal"),
        ([0.99, 0.01000001], "optimal"),
        ([1, 0], "suboptimal"),
        ([0.98, 0.02], "infeasible"),
    ],
)
def test_certify(final, verdict):
    found, moved = ko.certify(ko.load("bit.toml"), final=final), 0.5 - final[1]
    assert found.verdict == verdict and verdict in str(found)
    assert found.cost == pytest.approx(2 * moved * np.arctanh(moved / 2))


def test_certify_accepts_a_start_that_meets_the_task_already():
    for weights in np.random.default_rng(0).random((20, 7)):
        problem = on_states(weights, [ko.Mean() <= 6])
        assert ko.certify(problem, final=ko.solve(problem).final).verdict == "optimal"


@pytest.mark.parametrize("rows", ["0,0.99\n7,0.01", "1,0.99\n2,0.01", "0,0.9\n1,0.05\n2,0.05"])
def test_a_table_must_have_a_row_for_each_state(rows):
    Path("final.csv").write_text(f"x,probability\n{rows}\n")
    with pytest.raises(ko.InputError, match="x takes the values 0 to 1"):
        ko.certify(ko.load("bit.toml"), final="final.csv")


def test_a_table_is_not_read_with_its_axes_swapped():
    Path("final.csv").write_text("memory,bit,p\n0,0,0.7\n1,0,0\n0,1,0.1\n1,1,0.2\n")
    bits, learn = ko.States(bit=2, memory=2), ko.Mean("memory") >= 0.2
    problem = ko.Problem([[0.7, 0], [0.3, 0]], [learn], states=bits, mobility=1, duration=1)
    with pytest.raises(ko.InputError, match="in the order bit, memory"):
        ko.certify(problem, final="final.csv")
    verdict = ko.certify(problem, final="final.csv", columns=["bit", "memory", "p"])
    assert (verdict.verdict, verdict.cost) == ("optimal", pytest.approx(0.04))


def test_a_table_serves_as_a_potential():
    tabled, listed = (
        ko.solve(on_states([1, 2, 3], cost=ko.Work(energies)))
        for energies in (ko.Table([0, 1, 2], [0, np.inf, 2]), [0, np.inf, 2])
    )
    tabled.save("s.npz")
    assert tabled.value == listed.value and ko.load_solution("s.npz").check().ok


def test_certify_knows_the_graph_and_the_budget(measurement):
    assert ko.certify(measurement._problem, final=measurement.final).verdict == "optimal"
    assert "frozen" in ko.certify(measurement._problem, final=np.eye(2)).message
    short = on_states([1, 1], [ko.Mean() <= 0.4], activity=0.3)
    assert "jumps" in ko.certify(short, final=[1, 0]).message


def test_every_command(capsys):
    assert main(["solve", "bit.toml", "--out", "s.npz", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["final"]["probabilities"] == pytest.approx([0.99, 0.01])
    Path("final.csv").write_text("x,probability\n0,0.99\n1,0.01\n")
    for command in (
        "check s.npz",
        "simulate s.npz",
        "certify bit.toml --final final.csv",
        "export s.npz --out r.npz",
    ):
        assert main(command.split()) == 0, capsys.readouterr()
    assert main(["export", "s.npz", "--out", "r.csv", "--times", "0.5,"]) == 0
    rows = list(csv.DictReader(Path("r.csv").read_text().splitlines()))
    assert [(row["x"], row["to_x"]) for row in rows] == [("0", "1"), ("1", "0")]
    back, forth = (float(row["rate"]) * float(row["probability"]) for row in rows)
    assert (forth - back, forth + back) == pytest.approx((0.49, 2))
    assert main(["sweep", "bit.toml", "--vary", "activity=0.4,1", "--out", "t.csv"]) == 0
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert rows[0]["status"] == "infeasible" and float(rows[1]["value"]) == pytest.approx(
        0.98 * np.arctanh(0.49)
    )


@pytest.mark.parametrize(
    "shape", [(2,), pytest.param((60,), marks=pytest.mark.slow), pytest.param((9, 7), marks=pytest.mark.slow)]
)
def test_the_page_and_the_plot(shape):
    s = ko.solve(on_states(np.ones(shape), [ko.Mean("x") <= 0.2]))
    s.report("s.html")
    assert f"{np.prod(shape)} states" in Path("s.html").read_text(encoding="utf-8")
    assert s.plot().get_xlabel() == "x"


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("activity = 2", "", "neither"),
        ("activity = 2", "activity = 2\nmobility = 1", "both"),
        ("activity = 2", "diffusion = 2", "diffusion is for a continuum"),
        ("activity = 2", "activity = -2", "activity must be positive"),
        ("[0.5, 0.5]", "[0.5, 0.2, 0.3]", r"initial.probabilities has the shape \(3,\)"),
        ("[0.5, 0.5]", "[[0.5], [0.2, 0.3]]", "equal length"),
        ("[0.5, 0.5]", "[1.5, -0.5]", "negative"),
        ("[0.5, 0.5]", "[0, 0]", "zero in every state"),
        ("[0.5, 0.5]", '"half"', "a number for each state"),
        ("probabilities = [0.5, 0.5]", "gaussian = { mean = 0, std = 1 }", "continuum"),
        ("probabilities = [0.5, 0.5]", 'potential = "log(x - 1)"', "undefined at x = 0"),
        ("x = 2", "x = { count = 2, jumps = [[0, 2]] }", "does not exist"),
        ("x = 2", "x = { count = 2, jumps = [0, 1] }", "pairs"),
        ("x = 2", 'x = { count = 2, jumps = "rng" }', "ring"),
        ("x = 2", "x = { cont = 2 }", "count"),
        ("x = 2", "x = 2.5", "whole number"),
        ("x = 2", "x = 100000\ny = 100000", "limit of 1,000,000"),
        ("x = 2", "", "must name"),
        ("[states]\nx = 2", "", r"goes with \[states\]"),
        ("x == 1", "y == 1", "no axis"),
        ("[initial]", "[cost]\nweights = [2]\n[initial]", "weights"),
        ("[initial]", "[domain]\nx = [0, 1]\n[initial]", "domain"),
    ],
)
def test_bad_input_names_its_cause(old, new, words):
    Path("p.toml").write_text(BIT.replace(old, new))
    with pytest.raises(ko.InputError, match=words):
        ko.solve(ko.load("p.toml"))


def test_lists_are_refused_in_a_continuum():
    with pytest.raises(ko.InputError, match="needs discrete states"):
        ko.Problem(ko.Gaussian(0, std=1), [ko.Expectation([0, 1]) <= 1], duration=1, diffusion=1)


def test_a_front_is_refused():
    with pytest.raises(ko.InputError, match="continuum"):
        ko.pareto_front(on_states(np.ones((2, 2)), [ko.Mean() == [0.2, 0.2]]))
