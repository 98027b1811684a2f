"""Saving a result, checking its claims, stopping early, and the command line round them."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from known import BIT, erasure_by_work, free_energy_control, problem
from saved import rewrite

import kantoropt as ko
from kantoropt.cli import main
from kantoropt.report.terminal import interval
from kantoropt.search.record import Record

FILE = """duration = 1
diffusion = 1
initial.gaussian = { mean = 0, std = 0.35 }
[[constraint]]
quantity = "kl"
reference.mixture = [{ weight = 0.5, mean = -1, std = 0.3 }, { weight = 0.5, mean = 1, std = 0.3 }]
at_most = 0.3
"""
PLANE = ko.Gaussian([0, 0], cov=[[1, 0.6], [0.6, 1]])
KINDS = {
    "line": (free_energy_control(), {}),
    "work": (erasure_by_work(0), {}),
    "linear": (problem(BIT, ko.Probability("x > 0") <= 0.1), {}),
    "fixed": (problem(BIT, ko.Distribution() == ko.Density("exp(-x^4)")), {}),
    "at rest": (problem(BIT), {}),
    "affine": (problem(PLANE, ko.Variance("x") <= 0.5), {}),
    "pointwise": (problem(PLANE, ko.Probability("x^2 + y^2 < 1") >= 0.8), {"rtol": 0.01}),
    "entropic": (problem(PLANE, cost=ko.Work("(x^2 - 1)^2 + y^2")), {"rtol": 0.01}),
    "slices": (
        problem(PLANE, ko.Expectation("x^4") <= 1, cost=ko.EntropyProduction(frozen=["y"])),
        {"rtol": 0.01},
    ),
    "coupling": (free_energy_control(), {"method": "coupling", "grid": 61}),
}


@pytest.fixture(scope="module", params=KINDS)
def saved(request, tmp_path_factory):
    task, options = KINDS[request.param]
    solution, path = ko.solve(task, **options), tmp_path_factory.mktemp("results") / "result"
    solution.save(path)
    return solution, path


def test_a_result_comes_back_whole(saved):
    solution, path = saved
    points = np.linspace(-1, 1, 8).reshape(-1, solution._task.dim).squeeze()
    for copy in (ko.load_solution(path), pickle.loads(pickle.dumps(solution))):
        assert (repr(copy), str(copy)) == (repr(solution), str(solution))
        assert copy.map(points) == pytest.approx(solution.map(points), abs=1e-9)


@pytest.mark.slow
def test_a_proof_is_checked_with_no_solver(saved):
    script = (
        "import sys; sys.modules.update(dict.fromkeys('cvxpy clarabel ot numba pint matplotlib'.split()));"
        "from kantoropt.cli import main; sys.exit(main(['check', sys.argv[1], '--json']))"
    )
    run = subprocess.run([sys.executable, "-c", script, saved[1]], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    assert json.loads(run.stdout)["lower"] == pytest.approx(saved[0].lower, rel=1e-9)


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    path = tmp_path_factory.mktemp("results") / "result"
    ko.solve(free_energy_control()).save(path)
    return path


@pytest.mark.parametrize(
    "change",
    [
        lambda header, arrays: header["claims"].update(lower=header["claims"]["lower"] + 1e-5),
        lambda header, arrays: header["claims"].update(upper=header["claims"]["upper"] - 1e-5),
        lambda header, arrays: header["claims"].update(value=0.2),
        lambda header, arrays: header["claims"].update(scope="gaussian"),
        lambda header, arrays: header["problem"].update(duration=2),
        lambda header, arrays: header.update(duals=[]),
        lambda header, arrays: header["claims"]["final"].update(mean=[0.1]),
        lambda header, arrays: header["claims"]["constraints"][0].update(achieved=0.2),
        lambda header, arrays: arrays.update({"plan/ends": 0.99 * arrays["plan/ends"]}),
        lambda header, arrays: arrays.update({"frame/basis": 1.01 * arrays["frame/basis"]}),
        lambda header, arrays: arrays.update({"duals/0/multipliers": np.ones(5)}),
    ],
)
def test_an_altered_result_is_rejected(result, tmp_path, change, capsys):
    assert main(["check", str(rewrite(result, tmp_path / "altered.npz", change))]) == 1
    assert capsys.readouterr().out.startswith("rejected")


def test_a_damaged_result_is_bad_input(result, tmp_path):
    for content in (b"", b"duration = 1", result.read_bytes()[:3000], pickle.dumps([1])):
        (tmp_path / "damaged").write_bytes(content)
        with pytest.raises(ko.InputError, match="not a whole kantoropt result"):
            ko.load_solution(tmp_path / "damaged")
    with pytest.raises(ko.InputError, match="Upgrade"):
        ko.load_solution(rewrite(result, tmp_path / "new.npz", lambda header, _: header.update(version=99)))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "result"
    path.write_text("old")
    with pytest.raises(ko.InputError, match="formula"):
        ko.solve(problem(BIT, ko.Expectation(np.cos) >= 0.9)).save(path)

    def fill_the_disk(stream, **arrays):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(ko.InputError, match="No space"):
        ko.solve(problem(BIT)).save(path)
    assert [entry.read_text() for entry in tmp_path.iterdir()] == ["old"]


def test_ctrl_c_returns_the_bracket_so_far(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Record, "show", interrupt)
    with pytest.warns(ko.InaccurateWarning, match="interrupted"):
        solution = ko.solve(free_energy_control(), rtol=1e-9, grid=300)
    assert 0.24 < solution.lower <= 0.24896332 <= solution.upper < 0.26 and solution.check()


def test_a_time_limit_returns_a_true_bracket():
    with pytest.warns(ko.InaccurateWarning, match="time limit"):
        solution = ko.solve(free_energy_control(), time_limit=1e-9)
    assert solution.lower <= 0.24896332 <= solution.upper and solution.status == "inaccurate"


def test_a_printed_bracket_is_rounded_outwards():
    assert interval(0.12345678, 0.12445612) == "[0.123456, 0.124457]"
    assert interval(-0.9999999, None) == "[-1, inf]"


def run(capsys, tmp_path, text, *flags):
    (tmp_path / "problem.toml").write_text(text)
    code = main(["solve", str(tmp_path / "problem.toml"), *flags])
    return code, capsys.readouterr()


def test_json_has_the_documented_keys(capsys, tmp_path):
    code, printed = run(capsys, tmp_path, FILE, "--json")
    got = json.loads(printed.out)
    assert (code, printed.err, got["status"], got["scope"], got["work"]) == (
        0,
        "",
        "optimal",
        "continuous",
        None,
    )
    assert got["lower"] <= got["value"] <= got["upper"]
    assert got["partial_entropy_production"] == [got["entropy_production"]] == pytest.approx([got["value"]])
    assert got["final"]["mean"] == pytest.approx([0], abs=1e-6) and np.shape(got["final"]["cov"]) == (1, 1)
    assert got["constraints"][0]["achieved"] == pytest.approx(0.3) and got["constraints"][0]["multiplier"] < 0


@pytest.mark.parametrize(
    ("text", "flags", "code", "status"),
    [
        (FILE, ["--grid", "20"], 4, "inaccurate"),
        (FILE.replace("at_most = 0.3", "at_most = -1"), [], 3, "infeasible"),
        (FILE.replace("at_most = 0.3", "at_least = 9"), [], 3, "ill_posed"),
        (FILE.replace("duration", "duraton"), [], 2, "bad_input"),
        (FILE, ["--grid", "many"], 2, "bad_input"),
        (FILE, ["--out", "/no/such/folder/result"], 2, "bad_input"),
    ],
)
def test_exit_codes(capsys, tmp_path, text, flags, code, status):
    got, printed = run(capsys, tmp_path, text, "--json", *flags)
    assert (got, json.loads(printed.out)["status"]) == (code, status)


def test_an_output_never_replaces_the_problem_file(capsys, tmp_path):
    code, _ = run(capsys, tmp_path, FILE, "--out", str(tmp_path / "problem.toml"))
    assert code == 2 and (tmp_path / "problem.toml").read_text() == FILE


def test_an_output_never_replaces_a_data_file(capsys, tmp_path):
    table = tmp_path / "start.dat"
    table.write_text("0 1\n1 2\n2 1\n")
    text = 'duration = 1\ndiffusion = 1\ninitial.density = { file = "start.dat" }\n'
    assert [run(capsys, tmp_path, text, flag, str(table))[0] for flag in ("--out", "--report")] == [2, 2]
    assert table.read_text() == "0 1\n1 2\n2 1\n"


def test_a_plan_that_splits_mass_tells_what_its_map_achieves():
    well = "(x^2 - 1)^2 + y^2"
    task = problem(ko.Boltzmann(well), ko.Probability("x > 0") <= 0.1, cost=ko.Work(well))
    solution = ko.solve(task, rtol=0.02)
    assert solution._evidence.plan.splits_mass and solution.final.singular_mass == 0
    by_map = solution._summary["constraints"][0]["achieved_by_map"]
    assert by_map == pytest.approx((solution.final.sample(50_000, seed=1)[:, 0] > 0).mean(), abs=0.01)
    assert "smoothed map" in str(solution)


def test_damaged_claims_are_named_when_a_result_is_printed(tmp_path):
    ko.solve(problem(BIT, ko.Mean() == 1)).save(tmp_path / "whole.npz")
    path = rewrite(
        tmp_path / "whole.npz", tmp_path / "edited.npz", lambda header, _: header["claims"].update(final=3)
    )
    with pytest.raises(ko.InputError, match="damaged"):
        str(ko.load_solution(path))
