"""What was read is shown, and a table's errors become an error on the answer."""

import json

import numpy as np
import pytest

import kantoropt as ko
from kantoropt.cli import main

PROBLEM = """duration = 1
diffusion = 1
units.length = "nm"
initial.samples.file = "trace.csv"
[[constraint]]
quantity = "mean"
equals = 0
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "trace.csv").write_text("Rate,10\nt,x (um)\n0,0.3\n1,\n2,0.1\n3,0.5\n4,0.2\n5,0.4\n")
    (tmp_path / "problem.toml").write_text(PROBLEM)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def inspected(capsys, *arguments):
    assert main(["inspect", *arguments, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_inspect_says_what_it_read_and_why(folder, capsys):
    found = inspected(capsys, "trace.csv")
    (facts,) = found["files"]
    assert (facts["read_as"], facts["columns"], facts["units"]) == ("samples", ["2 ('x (um)')"], ["um"])
    assert (facts["rows"], facts["rows_left_out"], facts["lines_above"]) == (5, 1, 1)
    assert facts["ranges"] == [[0.1, 0.5]] and "line 4" in found["warnings"][0]
    assert inspected(capsys, "problem.toml")["files"][0]["ranges"] == [[100, 500]]
    assert main(["inspect", "trace.csv", "--plot", "trace.png"]) == 0
    assert "named like the axes" in capsys.readouterr().out
    assert (folder / "trace.png").read_bytes().startswith(b"\x89PNG")
    assert main(["inspect", "trace.csv", "--columns", "z"]) == 2
    assert "x (um)" in capsys.readouterr().err


def test_inspect_finds_a_table_and_its_period(folder, capsys):
    angles = np.arange(-195, 200, 10)
    np.savetxt("ring.dat", np.column_stack([angles, np.sin(np.radians(angles))]), "%.5f")
    (facts,) = inspected(capsys, "ring.dat")["files"]
    assert (facts["read_as"], facts["nodes"], facts["repeats_after"]) == ("table", [40], [360])
    assert inspected(capsys, "ring.dat", "--columns", "2")["files"][0]["read_as"] == "samples"


def test_a_solve_has_a_line_for_each_file_and_keeps_it(folder, capsys):
    assert main(["solve", "problem.toml", "--out", "result.npz"]) == 0
    printed = capsys.readouterr()
    (line,) = (line for line in printed.out.splitlines() if "trace.csv" in line)
    assert "5 rows used, 1 left out" in line and "100 to 500" in line and "um to nm" in line
    assert printed.err.startswith("warning: trace.csv: 1 of 6 rows") and printed.err.count("\n") == 1
    stored = ko.load_solution("result.npz")
    assert line in str(stored) and stored.check() and stored.value == pytest.approx(300**2)


@pytest.mark.parametrize(
    ("header", "column"),
    [
        ("x Free +/- Prob +/-", "3"),
        ("x Free Pro ProErr FreeErr", "5"),
        ("x x_err energy energy_err z", "4"),
        ("x Free Prob +/- note", ""),
    ],
)
def test_the_errors_are_those_of_the_value(tmp_path, header, column):
    np.savetxt(tmp_path / "t.dat", np.arange(1.0, 16).reshape(3, 5), header=header)
    assert ko.Table(tmp_path / "t.dat")._provenance.error_column[:1] == column


def test_the_error_of_a_table_is_its_linear_response(tmp_path):
    x = np.linspace(-5, 5, 41)
    np.savetxt(tmp_path / "pmf.dat", np.column_stack([x, x**2 / 2, np.full(41, 0.02)]), header="x pmf error")
    solution = ko.solve(
        ko.Problem(ko.Boltzmann(tmp_path / "pmf.dat"), [ko.Mean() == 2], duration=1, diffusion=1)
    )
    # The cost is (2 - mean)^2, and a node's energy moves the mean by -x p.
    masses = np.exp(-(x**2) / 2) / np.exp(-(x**2) / 2).sum()
    assert solution.table_error == pytest.approx(4 * 0.02 * np.linalg.norm(x * masses), rel=0.4)
    assert solution.sampling_error is None and "table error" in str(solution)
    solution.save(tmp_path / "result.npz")
    assert ko.load_solution(tmp_path / "result.npz").check()
