"""Every lesson runs, draws its figure, and prints numbers that agree with theory."""

import ast
import re
import runpy
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from PIL import Image

import kantoropt as ko

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"
LESSONS = sorted(path.stem for path in EXAMPLES.glob("[a-z]*.py"))
ROW = re.compile(r"^(.+?) +computed (\S+) +\D+ (\S+)$", re.MULTILINE)

# For each lesson: the relative tolerance of its rows, and one row with a value that is known apart from it.
KNOWN = {
    "bead": (1e-5, "dissipation in pN nm", 4.0729 * 25**2 / 2000, 0.06),
    "bit": (1e-6, "free energy stored", np.log(2) - 0.0560015344, 1e-6),
    "comb": (3e-3, "period 1: cost", 1 / 52.8, 3e-3),
    "erasure_error": (1e-5, "mass gathered on the line", 0.4, 1e-5),
    "erasure_moment": (1e-5, "alpha, from the multiplier", 2, 1e-3),
    "false_optimum": (1e-6, "cost from a positive multiplier", 0.24896331, 1e-6),
    "feedback": (1e-3, "entropy production", 8 / 9.9, 1e-3),
    "free_energy": (1e-3, "entropy production", 0.24896331, 1e-5),
    "grid_to_proof": (1e-3, "upper bound from 200 cells", 1.09 / 4, 1e-3),
    "kantorovich": (3e-3, "from scratch on 81 points", 0.24896331, 3e-3),
    "knob_erasure": (1e-3, "full control", 1.61596, 1e-4),
    "knob_hairpin": (2e-3, "free-energy change in pN nm", 12 * 80, 2e-3),
    "knob_traps": (1e-3, "dragged: work", 25 / 3, 1e-4),
    "landauer": (1e-3, "work in the time 1000", np.log(2), 3e-3),
    "lattice": (1e-3, "shift, at the spacing 0.02", 1.69, 1e-6),
    "measurement": (1e-3, "entropy production", 0.75 / 1.1, 1e-3),
    "quadratic_work": (1e-5, "final std", (1 + np.sqrt(7)) / 6, 1e-5),
    "squeezing": (1e-5, "entropy production", 1.1 - 2 * np.sqrt(0.1), 1e-5),
    "transport": (1e-5, "entropy production", 81 / 16, 1e-5),
    "two_bits": (1e-6, "work extracted in the time 100", np.log(2) - 0.1985152, 5e-3),
    "weighted_front": (1e-3, "w = 0.5: total entropy production", 0.5 / 1.1, 1e-3),
}

LONG = {"knob_erasure", "knob_hairpin"}

# Rows whose two sides are meant to differ.
APPROXIMATE = {
    "entropy production, for the true trap": 0.06,  # two standard errors
    "final std of 10,000 particles": 0.02,
    "final error": 1e-3,  # the paper's digits
    "cost from a positive multiplier": 5e-4,
    "cost from a negative multiplier": 5e-4,
    "from scratch on 21 points": 0.06,  # the grid's error
    "from scratch on 41 points": 0.015,
    "power of h in the width": 0.15,
    "work of 10,000 particles": 0.05,  # three standard errors
    "error of 10,000 particles": 0.13,
    "work in the time 1": 0.03,  # not yet slow
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Runs a lesson once, in a folder of its own. Gives that folder, what it printed, and its variables."""
    done = {}

    def run_lesson(name, capsys):
        if name not in done:
            folder = tmp_path_factory.mktemp(name)
            matplotlib.use("Agg")
            with pytest.MonkeyPatch.context() as patch, matplotlib.rc_context():
                patch.chdir(folder)
                patch.syspath_prepend(EXAMPLES)
                sys.modules.pop("_lesson", None)  # so that its style is applied again
                variables = runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
            done[name] = folder, capsys.readouterr().out, variables
        return done[name]

    return run_lesson


@pytest.mark.filterwarnings("error::kantoropt.InaccurateWarning", "error::RuntimeWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in LESSONS]
)
def test_lesson_agrees_with_theory(name, run, capsys):
    folder, printed, _ = run(name, capsys)
    rtol, key, known, known_rtol = KNOWN[name]
    rows = {label: (float(computed), float(theory)) for label, computed, theory in ROW.findall(printed)}
    assert len(rows) == printed.count("  computed ") >= 3
    for label, (computed, theory) in rows.items():
        assert computed == pytest.approx(theory, rel=APPROXIMATE.get(label, rtol)), label
    assert rows[key][0] == pytest.approx(known, rel=known_rtol)
    with Image.open(folder / f"{name}.png") as figure:
        assert len(figure.getcolors()) > 20


def test_certify_tells_the_two_stationary_points_apart(run, capsys):
    printed = run("false_optimum", capsys)[1]
    assert "lambda = 0.3825 is optimal at rtol 1e-05" in printed
    assert "lambda = -0.7407 is suboptimal at rtol 1e-05" in printed


def test_certify_accepts_the_lambert_map_and_not_a_shift(run, capsys):
    printed = run("erasure_moment", capsys)[1]
    assert re.search("Lambert map costs .* and is optimal", printed)
    assert re.search("rigid shift costs .* and is suboptimal", printed)


def test_the_comb_beats_the_gaussian_optimum(run, capsys):
    _, printed, variables = run("comb", capsys)
    assert max(variables["costs"]) < variables["gaussian"].lower / 5
    assert "has no optimum" in printed


def test_erasure_lies_between_landauer_and_the_slow_protocol(run, capsys):
    variables = run("landauer", capsys)[2]
    for duration, solution in variables["solutions"].items():
        assert np.log(2) < solution.lower <= np.log(2) + variables["distance_squared"] / duration + 1e-8


def test_the_bead_is_within_its_sampling_error_and_exports_a_table(run, capsys):
    folder, _, variables = run("bead", capsys)
    solution = variables["solution"]
    assert abs(solution.value - 25**2 / 2000) < 2 * solution.sampling_error < 0.1 * solution.value
    assert len((folder / "bead_protocol.csv").read_text().splitlines()) > 21 * 301


@pytest.mark.slow
def test_the_hairpin_is_pulled_best_slowly_where_it_unfolds(run, capsys):
    folder, _, variables = run("knob_hairpin", capsys)
    solution, ramp = variables["solution"], variables["ramp"]
    assert solution.lower < solution.work < ramp.cost and ramp.verdict == "suboptimal"
    assert (folder / "hairpin_schedule.csv").read_text().startswith("time,centre")


def test_the_readme_picture_is_drawn(run, capsys):
    with Image.open(run("free_energy", capsys)[0] / "hero.png") as hero:
        assert hero.width > 3 * hero.height


@pytest.mark.parametrize("name", [*LESSONS, "_lesson"])
def test_lesson_uses_only_the_public_interface(name):
    for node in ast.walk(ast.parse((EXAMPLES / f"{name}.py").read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("kantoropt")
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            if isinstance(node.value, ast.Name) and node.value.id == "ko":
                assert node.attr in ko.__all__


@pytest.mark.parametrize("name", LESSONS)
def test_lesson_is_in_the_gallery(name):
    assert f"(figures/{name}.png)" in (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")
    assert (ROOT / "docs" / "figures" / f"{name}.png").stat().st_size < 80_000
