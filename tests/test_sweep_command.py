import os
from pathlib import Path

import numpy as np
import pytest
from sweep_support import ERASURE, erasure_cost, holds, read_rows

from kantoropt.api.sweeps import attempt
from kantoropt.cli import main


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(ERASURE)


@pytest.fixture
def solves(monkeypatch):
    """The problems that were really solved."""
    seen, solve = [], attempt.solve_quietly
    monkeypatch.setattr(
        attempt, "solve_quietly", lambda *given, **more: seen.append(given[0]) or solve(*given, **more)
    )
    return seen


def sweep(*arguments):
    return main(["sweep", "p.toml", "--out", "t.csv", *arguments])


def test_two_keys_give_every_combination_and_a_plot():
    assert sweep("--vary", "duration=1:4:3:log", "--vary", "at_most=0.1,0.2", "--plot", "c.png") == 0
    rows = read_rows("t.csv")
    assert list(rows[0]) == ["duration", "at_most", "status", "value", "lower", "upper"]
    assert [(r["duration"], r["at_most"]) for r in rows] == [(d, e) for d in "124" for e in ("0.1", "0.2")]
    assert all(holds(row, erasure_cost(float(row["at_most"]), float(row["duration"]))) for row in rows)
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")


def test_values_with_units():
    Path("p.toml").write_text(ERASURE + '[units]\ntime = "s"\n')
    assert sweep("--vary", "duration=500 ms,2s", "--plot", "c.svg") == 0
    rows = read_rows("t.csv")
    assert [row["duration"] for row in rows] == ["500 ms", "2s"]
    assert holds(rows[0], erasure_cost(0.1, 0.5)) and holds(rows[1], erasure_cost(0.1, 2))
    assert "duration (ms)" in Path("c.svg").read_text()


def test_an_infeasible_point_is_a_row(capsys):
    Path("p.toml").write_text(ERASURE + ERASURE[ERASURE.index("[[") :].replace("at_most", "at_least"))
    assert sweep("--vary", "constraint.1.at_most=0.05,0.2", "--plot", "c.pdf") == 0
    clash, fine = read_rows("t.csv")
    assert list(clash.values()) == ["0.05", "infeasible", "", "", ""] and holds(fine, erasure_cost(0.2))
    assert "first infeasible point, at constraint.1.at_most = 0.05" in capsys.readouterr().err


def test_only_missing_rows_are_solved(solves):
    sweep("--vary", "duration=1,2,3")
    whole = Path("t.csv").read_text()
    Path("t.csv").write_text("".join(whole.splitlines(keepends=True)[:2]))
    Path("p.toml").write_text("# a comment changes nothing\n" + ERASURE)
    assert sweep("--vary", "duration=1,2,3") == 0
    assert len(solves) == 5 and Path("t.csv").read_text() == whole
    assert sweep("--vary", "duration=1:4:4") == 0
    assert len(solves) == 6 and sorted(os.listdir()) == ["p.toml", "t.csv", "t.csv.resume"]


def test_a_changed_problem_starts_afresh_and_keeps_the_old_table(capsys):
    sweep("--vary", "duration=1,2")
    old = Path("t.csv").read_text()
    Path("p.toml").write_text(ERASURE.replace("0.1", "0.2"))
    sweep("--vary", "duration=1,2")
    assert Path("t.old1.csv").read_text() == old and "t.old1.csv" in capsys.readouterr().err
    assert holds(read_rows("t.csv")[0], erasure_cost(0.2))
    Path("t.csv").write_text(old)  # the old table, put back, must not pass for the new one
    sweep("--vary", "duration=1,2")
    assert holds(read_rows("t.csv")[0], erasure_cost(0.2)) and Path("t.old2.csv").exists()


def test_options_and_data_files_count_as_the_problem(solves, monkeypatch):
    def tabulate(stiffness):
        x = np.linspace(-6, 6, 41)
        np.savetxt("v.dat", np.column_stack([x, stiffness * x**2]))

    tabulate(0.5)
    Path("p.toml").write_text(
        ERASURE.replace("gaussian = { mean = 0.0, std = 1.0 }", 'potential.file = "v.dat"')
    )
    sweep("--vary", "duration=1")
    Path("elsewhere").mkdir()
    with monkeypatch.context() as moved:
        moved.chdir("elsewhere")
        main(["sweep", "../p.toml", "--out", "../t.csv", "--vary", "duration=1"])
    assert len(solves) == 1
    sweep("--vary", "duration=1", "--rtol", "1e-3")
    assert len(solves) == 2
    tabulate(1)
    sweep("--vary", "duration=1", "--rtol", "1e-3")
    assert float(read_rows("t.csv")[0]["value"]) == pytest.approx(erasure_cost(0.1) / 2, rel=0.01)


def test_a_torn_row_is_solved_again():
    sweep("--vary", "duration=1,2")
    whole = Path("t.csv").read_text()
    Path("t.csv").write_text(whole[:-8])
    assert sweep("--vary", "duration=1,2") == 0 and Path("t.csv").read_text() == whole


def test_a_failed_point_is_tried_again(monkeypatch, capsys):
    with monkeypatch.context() as broken:
        broken.setattr(attempt, "solve_quietly", lambda *_, **__: 1 / 0)
        assert sweep("--vary", "duration=1") == 4
    assert read_rows("t.csv")[0]["status"] == "failed" and "ZeroDivisionError" in capsys.readouterr().err
    assert sweep("--vary", "duration=1") == 0
    assert holds(read_rows("t.csv")[0], erasure_cost(0.1)) and not Path("t.old1.csv").exists()


@pytest.mark.parametrize("content", [b"time,x\n0,1\n", b"\xff\xfe\x00binary"])
def test_an_unrelated_file_is_left_alone(content, capsys):
    Path("t.csv").write_bytes(content)
    assert sweep("--vary", "duration=1") == 2
    assert Path("t.csv").read_bytes() == content and "not the table of a sweep" in capsys.readouterr().err


def test_a_formula_stays_text_in_the_table():
    assert sweep("--vary", "probability.region=-x < 0", "--plot", "c.png") == 0
    (row,) = read_rows("t.csv")
    assert row["probability.region"] == "'-x < 0" and holds(row, erasure_cost(0.1))


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        (["--vary", "duration"], "KEY=V1"),
        (["--vary", "duration=1,-1"], "With duration = -1"),
        (["--vary", "duration=1,nan"], "With duration = nan"),
        (["--vary", "duration=1 ms"], "units.time"),
        (["--vary", "initial.gaussian.sd=1"], "'std'"),
        (["--vary", "at_most=0.1", "--vary", "constraint.1=0.2"], "varied already"),
        (["--vary", "duration=1:2:9000", "--vary", "diffusion=1,2"], "limit"),
        (["--vary", "duration=1", "--jobs", "0"], "--jobs"),
        (["--vary", "duration=1", "--scheduler", ""], "--scheduler"),
        (["--vary", "duration=1", "--plot", "c.doc"], ".png"),
        (["--vary", "duration=1", "--out", "p.toml"], "already an input"),
    ],
)
def test_bad_input_writes_nothing(arguments, advice, capsys):
    assert sweep(*arguments) == 2
    assert advice in capsys.readouterr().err and os.listdir() == ["p.toml"]
