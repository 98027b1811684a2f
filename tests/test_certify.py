import json

import numpy as np
import pytest
from known import (
    BIT,
    erasure_by_moment,
    erasure_by_work,
    fitted,
    free_energy_control,
    lambert,
    over_bit,
    problem,
)
from scipy import optimize, stats

import kantoropt as ko
from kantoropt.cli import main

NORMAL = ko.Gaussian(0, std=1)


@pytest.fixture(scope="module")
def best_map():
    return fitted(lambert, 0.1, 10)


def test_the_lambert_map_is_optimal(best_map):
    found = ko.certify(erasure_by_moment(), map=best_map)
    assert found.verdict == "optimal"
    assert found.cost == pytest.approx(over_bit(lambda x: (best_map(x) - x) ** 2), rel=1e-7)
    assert abs(found.excess) < found.tolerance < 1e-5


@pytest.mark.parametrize("family", [lambda a, x: lambert(a, x) + 0.01 * np.sin(5 * x), lambda a, x: x - a])
def test_other_maps_that_meet_the_task_are_suboptimal(family):
    candidate = fitted(family, 0.1, 10)
    found = ko.certify(erasure_by_moment(), map=candidate)
    assert found.verdict == "suboptimal"
    assert found.cost == pytest.approx(over_bit(lambda x: (candidate(x) - x) ** 2), rel=1e-7)
    assert found.solution.upper < found.cost


def test_an_infeasible_map_is_told_what_it_misses():
    found = ko.certify(erasure_by_moment(), map=lambda x: x)
    assert found.verdict == "infeasible"
    assert "exp(2*x)" in found.message
    assert f"{over_bit(lambda x: np.exp(2 * x)) - 0.5631:.3g}" in found.message


def test_the_identity_does_not_pass_for_a_tiny_shift():
    assert ko.certify(problem(NORMAL, ko.Mean() == 1e-6), map=lambda x: x).verdict == "infeasible"


@pytest.mark.parametrize("rows", [81, 601, 6001])
@pytest.mark.parametrize("style", ["%.4f", "%.4g"])
def test_a_rounded_table_is_judged_at_a_stated_tolerance(tmp_path, best_map, rows, style):
    x = np.linspace(-3, 3, rows)
    np.savetxt(tmp_path / "best.dat", np.c_[x, best_map(x)], fmt=style)
    found = ko.certify(erasure_by_moment(), map=tmp_path / "best.dat")
    assert found.verdict == "optimal"
    assert found.tolerance < 0.01
    assert "tolerance" in str(found) and "rounded" in found.message
    np.savetxt(tmp_path / "shift.dat", np.c_[x, fitted(lambda a, x: x - a, 0, 5)(x)], fmt=style)
    assert ko.certify(erasure_by_moment(), map=tmp_path / "shift.dat").verdict == "suboptimal"


@pytest.mark.parametrize("task", [free_energy_control(), erasure_by_work(0.1), erasure_by_work(0)])
def test_rounding_is_not_mistaken_for_entropy(task):
    best = ko.solve(task)
    assert ko.certify(task, map=best.map).verdict == "optimal"
    for rows in (1001, 4001):
        x = np.linspace(-2.5, 2.5, rows)
        found = ko.certify(task, map=(x, best.map(x).round(4)))
        assert found.verdict == "optimal", str(found)


def test_a_map_with_a_point_mass_and_a_jump():
    task = problem(BIT, ko.Probability("x > 0.3") <= 0.1)
    cut = optimize.brentq(lambda c: over_bit(lambda x: 1, c, 5) - 0.1, 0, 3, xtol=1e-14)
    found = ko.certify(task, map=lambda x: np.where((x > 0.3) & (x < cut), 0.3, x))
    assert found.verdict == "optimal"
    assert found.cost == pytest.approx(over_bit(lambda x: (x - 0.3) ** 2, 0.3, cut), rel=1e-7)


def test_a_fold_is_evaluated_unless_entropy_counts():
    found = ko.certify(problem(NORMAL, ko.Probability("x > 0") <= 0), map=lambda x: -np.abs(x))
    assert (found.verdict, found.cost) == ("suboptimal", pytest.approx(2, rel=1e-7))
    with pytest.raises(ko.InputError, match="folds"):
        ko.certify(free_energy_control(), map=lambda x: 3 * np.sin(3 * x))


def test_a_mirror_reaches_a_fixed_distribution_at_a_higher_cost():
    task = problem(NORMAL, ko.Distribution() == ko.Gaussian(1, std=0.5))
    assert ko.certify(task, map=lambda x: 1 + x / 2).verdict == "optimal"
    assert ko.certify(task, map=lambda x: 1 - x / 2).verdict == "suboptimal"
    assert ko.certify(task, map=lambda x: 1 + 0.499 * x).verdict == "infeasible"


def test_a_final_distribution():
    task = problem(NORMAL, ko.Variance() <= 0.25)
    assert ko.certify(task, final=ko.Gaussian(0, std=0.5)).verdict == "optimal"
    assert ko.certify(task, final=ko.Gaussian(0, std=0.6)).verdict == "infeasible"
    found = ko.certify(task, final=stats.uniform(-np.sqrt(0.75), np.sqrt(3)))
    assert (found.verdict, found.cost) == ("suboptimal", pytest.approx(1.25 - np.sqrt(3 / np.pi), rel=1e-7))


@pytest.mark.parametrize("task", [free_energy_control(), problem(NORMAL, ko.Variance() <= 0.25)])
def test_a_solutions_own_final_distribution(task):
    solution = ko.solve(task)
    assert ko.certify(task, final=solution.final).verdict == "optimal"
    back = ko.solve(problem(solution.final, ko.Distribution() == task._initial))
    assert back.value == pytest.approx(solution.value, rel=1e-5)


def test_a_small_miss_at_an_infinite_price_is_not_forgiven():
    assert ko.certify(problem(NORMAL, ko.Variance() <= 0), map=lambda x: 0.003 * x).verdict == "infeasible"
    assert (
        ko.certify(problem(NORMAL, ko.Probability("x > 4.5") <= 0), map=lambda x: x).verdict == "infeasible"
    )


def test_a_table_with_too_few_digits_is_not_called_optimal():
    x = np.arange(94, 107)
    assert (
        ko.certify(problem(ko.Gaussian(100, std=1), ko.Mean() >= 101), map=(x, x + 0.9)).verdict
        == "undecided"
    )


def test_single_precision_is_not_mistaken_for_entropy():
    best = ko.solve(free_energy_control())
    assert (
        ko.certify(free_energy_control(), map=lambda x: best.map(x).astype(np.float32)).verdict == "optimal"
    )


def test_a_map_through_a_wall():
    task = problem(ko.Density("1"), ko.Mean() == 0.5, domain=ko.Domain(x=(0, 2)))
    assert "wall" in ko.certify(task, map=lambda x: x - 0.5).message
    assert ko.certify(task, map=lambda x: np.maximum(x - 2 + np.sqrt(2), 0)).verdict == "optimal"


def test_on_a_circle():
    ring = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])
    task = problem(ko.Density("exp(2*cos(x - 4.8))"), ko.Expectation("cos(x - 2)") >= 0.3, domain=ring)
    assert ko.certify(task, map=ko.solve(task).map).verdict == "optimal"
    assert ko.certify(task, map=lambda x: x - 2.8).verdict == "suboptimal"


@pytest.mark.slow
def test_in_two_dimensions(tmp_path):
    task = problem(ko.Gaussian([0, 0], std=1), ko.Variance("x") <= 0.25)
    assert ko.certify(task, map=lambda p: p * [0.5, 1]).verdict == "optimal"
    assert ko.certify(task, map=lambda p: p * 0.5).verdict == "suboptimal"
    assert ko.certify(task, map=lambda p: p).verdict == "infeasible"
    assert ko.certify(task, final=ko.Gaussian([0, 0], std=[0.5, 1])).verdict == "optimal"
    x, y = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-5, 5, 21)] * 2))
    np.savetxt(tmp_path / "map.dat", np.c_[x, y, x / 2, y], fmt="%.4f")
    assert ko.certify(task, map=tmp_path / "map.dat").verdict == "optimal"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "either map or final"),
        ({"map": 3}, "must be a function"),
        ({"map": np.log}, "not a finite"),
        ({"map": lambda x: float(x)}, "all points at once"),
        ({"map": ([0, 1], [0, 1])}, "leaves out"),
        ({"map": "missing.dat"}, "missing.dat"),
        ({"final": ko.Gaussian([0, 0], std=1)}, "axes"),
    ],
)
def test_bad_candidates(options, cause):
    with pytest.raises(ko.InputError, match=cause):
        ko.certify(problem(NORMAL, ko.Mean() == 1), **options)


def test_a_table_is_not_misread(tmp_path):
    task, table, x = problem(NORMAL, ko.Variance() >= 4), tmp_path / "map.csv", np.linspace(-6, 6, 25)
    np.savetxt(table, np.c_[2 * x, x], delimiter=",", header="T,x", comments="")
    assert ko.certify(task, map=table).verdict == "optimal"
    table.write_text("x,T\n(7.0),(14.0)\n" + "".join(f"{a},{2 * a}\n" for a in x))
    with pytest.raises(ko.InputError, match="line 2"):
        ko.certify(task, map=table)


def test_the_command(tmp_path, capsys):
    file, table = tmp_path / "shift.toml", tmp_path / "map.csv"
    file.write_text(
        "duration = 1\ndiffusion = 1\ninitial.gaussian = {mean = 0, std = 1}\n"
        '[[constraint]]\nquantity = "mean"\nequals = 1\n'
    )
    x = np.linspace(-6, 6, 101)
    for images, verdict, code in ((x + 1, "optimal", 0), (2 * x + 1, "suboptimal", 1), (x, "infeasible", 1)):
        np.savetxt(table, np.c_[x, images], delimiter=",", header="x,T", comments="")
        assert main(["certify", str(file), "--map", str(table), "--json"]) == code
        assert json.loads(capsys.readouterr().out)["verdict"] == verdict
