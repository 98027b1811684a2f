"""A solution with knobs is saved, checked, replayed, swept, drawn and exported, and judges others."""

import csv
import json
import pickle
import shutil
import subprocess

import numpy as np
import pytest
from knob_support import drag, driven, erasure

import kantoropt as ko
from kantoropt.cli.run import main

FILE = """
duration = "10 ns"
diffusion = "40 angstrom^2/ns"
temperature = "300 K"
units = { length = "angstrom", time = "ns", energy = "kcal/mol" }
[control]
potential = "pmf(x) + k*(x - centre)^2/2"
tables.pmf = { file = "pmf.dat" }
knobs.centre = { start = "1.2 nm", end = 18 }
knobs.k = { start = 0.5, end = 0.5, min = 0.4, max = 0.6, rate = "5 pN/nm/ps" }
"""
needs_plumed = pytest.mark.skipif(not shutil.which("plumed"), reason="PLUMED is not installed")


@pytest.fixture(scope="module")
def dragged():
    return ko.solve(drag())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, x = tmp_path_factory.mktemp("pulling"), np.linspace(5, 25, 81)
    np.savetxt(folder / "pmf.dat", np.column_stack([x, np.cos(x)]))
    (folder / "pull.toml").write_text(FILE)
    ko.solve(ko.load(folder / "pull.toml"), rtol=0.01).save(folder / "pull.npz")
    return folder


@pytest.fixture
def pulled(folder):
    return ko.load_solution(folder / "pull.npz")


def test_a_saved_schedule_holds_its_table_and_checks(pulled, tmp_path):
    pulled.save(tmp_path / "again.npz")
    again = pickle.loads(pickle.dumps(ko.load_solution(tmp_path / "again.npz")))
    assert again._summary == pulled._summary and again.check(), again.check().message
    assert again._problem._kind._knobs["centre"].start == 12
    assert again.protocol.potential(5, 15) == pytest.approx(
        np.cos(15) + again.protocol.knobs(5)["k"] * (15 - again.protocol.knobs(5)["centre"]) ** 2 / 2
    )


@pytest.mark.parametrize(
    "forge",
    [
        lambda claims: claims.update(value=8, work=8, upper=8.1, lower=7),
        lambda claims: claims.update(lower=8.4, value=8.4, work=8.4, upper=8.4),
        lambda claims: claims["schedule"]["knobs"]["c"].reverse(),
        lambda claims: claims["schedule"]["time"].pop(),
        lambda claims: claims["comparison"]["ramp"].update(work=20.0),
    ],
)
def test_a_false_claim_is_rejected(dragged, forge, tmp_path):
    dragged.save(tmp_path / "drag.npz")
    forged = ko.load_solution(tmp_path / "drag.npz")
    forge(forged._summary)
    assert dragged.check() and not forged.check()


@pytest.mark.parametrize("constraint", [ko.Mean() >= 3, ko.Entropy() <= 1], ids=["convex", "rippled"])
def test_a_result_with_a_constraint_can_be_saved_again(constraint, tmp_path):
    s = ko.solve(driven("k*(x - c)^2/2", constraint, knobs={"c": (0, 5), "k": (1, 1)}), rtol=0.03)
    for _ in range(2):
        s.save(tmp_path / "trap.npz")
        s = ko.load_solution(tmp_path / "trap.npz")
    assert s.check() and 25 / 3 - 0.01 < s.lower <= s.value


def test_the_lower_bound_is_proved(pulled):
    proof = pulled.verify()
    assert proof.ok and proof.lower == pytest.approx(pulled.lower, rel=1e-3) and proof.upper == np.inf


def test_the_protocol_of_a_dragged_trap(dragged):
    protocol, x = dragged.protocol, np.linspace(-2, 4, 7)
    assert protocol.density(0.6, x) == pytest.approx(
        np.exp(-((x - 1) ** 2) / 2) / np.sqrt(2 * np.pi), abs=2e-3
    )
    assert protocol.force(0.6, x) == pytest.approx(8 / 3 - x, abs=0.01)
    assert protocol.velocity(0.6, x) == pytest.approx(5 / 3, abs=0.01)
    assert protocol.jumps(0.0) == pytest.approx((25 / 18, 25 / 2 - 50 / 9), abs=0.03)
    assert (protocol.dissipation, protocol.free_energy_change) == pytest.approx((25 / 9, 50 / 9), rel=3e-3)
    assert dragged.final.sample(4000).mean() == pytest.approx(5 / 3, abs=0.06)
    with pytest.raises(ko.InputError, match="transport map"):
        dragged.map(0)


def test_particles_do_the_promised_work_with_a_gaussian_spread(dragged):
    run = ko.simulate(dragged, particles=10_000, steps=200)
    assert abs(run.work - 25 / 3) < 4 * run.work_error and run.works.var() == pytest.approx(50 / 3, rel=0.05)
    assert abs(run.naive.work - 25 / np.e) < 4 * run.naive.work_error
    assert "particles" in str(run) and "#####" in str(run) and "ramped linearly" in str(run)


def test_the_fokker_planck_replay(pulled):
    run = ko.simulate(pulled, steps=200)
    assert run.method == "fokker-planck" and run.work == pytest.approx(
        pulled.value, abs=pulled.upper - pulled.value
    )
    assert run.naive.work > run.work


@pytest.mark.slow
def test_particles_erase():
    s = ko.solve(erasure())
    run = ko.simulate(s, particles=20_000)
    assert abs(run.work - s.value) < 4 * run.work_error
    assert abs(run.constraints[0] - 0.05) < 4 * run.constraint_errors[0]


def test_verdicts(dragged):
    assert ko.certify(drag(), schedule={"time": [0, 1], "c": [5 / 3, 10 / 3]}).verdict == "optimal"
    with_jumps = ko.certify(drag(), schedule={"time": [0, 0, 1, 1], "c": [0, 5 / 3, 10 / 3, 5]})
    assert with_jumps.verdict == "optimal" and with_jumps.cost == pytest.approx(25 / 3)
    ramp = ko.certify(drag(), schedule={"time": [0, 1], "c": [0, 5]})
    assert ramp.verdict == "suboptimal" and ramp.excess == pytest.approx(25 / np.e - 25 / 3, rel=2e-3)
    short = ko.certify(drag(ko.Mean() >= 3), schedule=dragged._summary["schedule"])
    assert short.verdict == "infeasible" and short._constraints[0]["achieved"] == pytest.approx(
        5 / 3, rel=3e-3
    )


@pytest.mark.slow
def test_a_jagged_schedule_is_followed_closely_or_its_error_is_given(monkeypatch):
    problem = driven("20*(x - c)^2", knobs={"c": (0, 0)})
    zigzag = {"time": np.linspace(0, 1, 801), "c": 0.3 * (-1.0) ** np.arange(801)}
    lag, work, kept = 0.3, 20 * 0.3**2, np.exp(-40 / 800)
    for speed in 800 * np.diff(zigzag["c"]):  # the lag behind the trap relaxes to speed / 40
        after = speed / 40 + (lag - speed / 40) * kept
        work, lag = work + speed * (speed / 800 + lag - after), after
    work += 20 * ((lag - 0.3) ** 2 - lag**2)
    assert ko.certify(problem, schedule=zigzag).cost == pytest.approx(work, rel=5e-4)
    monkeypatch.setattr("kantoropt.knobs.certify._EFFORT", 0.01)
    rough = ko.certify(problem, schedule=zigzag)
    assert abs(rough.cost - work) < float(rough.message.split("known only to ")[1].split(",")[0])


@pytest.mark.slow
def test_an_exported_schedule_is_undecided_where_the_bracket_is_open(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = 'duration = 1\ndiffusion = 1\ncontrol.potential = "(x - c)^2/2"\n'
    (tmp_path / "slew.toml").write_text(text + "control.knobs.c = { start = 0, end = 5, rate = 8 }")
    assert main(["solve", "slew.toml", "--out", "slew.npz", "--json"]) == 0
    solved = json.loads(capsys.readouterr().out)
    assert main(["export", "slew.npz", "--out", "slew.csv"]) == 0
    assert np.loadtxt("slew.csv", delimiter=",", skiprows=1).T.tolist() == [
        solved["schedule"]["time"],
        solved["schedule"]["knobs"]["c"],
    ]
    capsys.readouterr()
    assert main(["certify", "slew.toml", "--schedule", "slew.csv", "--json"]) == 4
    judged = json.loads(capsys.readouterr().out)
    assert judged["verdict"] == "undecided" and judged["cost"] == pytest.approx(solved["value"])

    assert main(["sweep", "slew.toml", "--vary", "control.knobs.c.rate=5,8", "--out", "rates.csv"]) == 0
    with open("rates.csv") as table:
        rows = list(csv.DictReader(line for line in table if line[0] != "#"))
    assert [float(row["value"]) for row in rows] == pytest.approx([25 / np.e, solved["value"]], rel=2e-4)


@pytest.mark.slow
def test_the_error_from_samples_is_that_of_their_mean():
    points = np.random.default_rng(0).standard_normal(400)
    s = ko.solve(drag(initial=ko.Samples(points)), rtol=0.03)  # the work is (5 - m)^2 / 3 - m^2 / 2
    assert s.sampling_error == pytest.approx(10 / 3 / 20, rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("axes", [1, 2])
def test_the_page_and_the_plot(axes, pulled, tmp_path):
    s = pulled if axes == 1 else ko.solve(driven("(x - c)^2/2 + k*y^2/2", knobs={"c": (0, 2), "k": (1, 2)}))
    s.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "The knobs against time" in page and "Four works" in page and "Knob k" in page
    knobs = s.plot().figure.axes[1]
    assert len(knobs.lines) == 2 and knobs.lines[0].get_xdata()[-1] == s.protocol.schedule["time"][-1]


def restraint(path):
    rows = [line.split() for line in path.read_text().splitlines() if "STEP" in line]
    return np.array([[float(word.split("=")[1]) for word in row] for row in rows])


def test_a_restraint_is_in_plumeds_units(pulled, tmp_path):
    pulled.protocol.export(tmp_path / "plumed.dat", timestep="2 fs")
    rows = restraint(tmp_path / "plumed.dat")
    assert rows[[0, -1]] == pytest.approx(np.array([[0, 1.2, 209.2], [5e6, 1.8, 209.2]]))
    assert rows[1, :2] == pytest.approx([1, pulled.protocol.schedule["centre"][0] / 10], rel=1e-5)


def driver(folder, definitions, places):
    """PLUMED's own bias, in kJ/mol, along the path of one atom. `places` is in nm."""
    frames = (f"1\n100 100 100\nX {x} {y} 0\n" for x, y in places)
    (folder / "path.xyz").write_text("".join(frames))
    script = f"p: POSITION ATOM=1 NOPBC\n{definitions}PRINT ARG=restraint.bias FILE=bias FMT=%20.10f\n"
    (folder / "input.dat").write_text(script)
    subprocess.run(
        ["plumed", "driver", "--plumed", "input.dat", "--ixyz", "path.xyz"],
        cwd=folder,
        check=True,
        capture_output=True,
        timeout=120,
    )
    return np.loadtxt(folder / "bias")[:, 1]


@needs_plumed
def test_plumed_applies_the_trap_and_not_the_landscape(pulled, tmp_path):
    pulled.protocol.export(tmp_path / "plumed.dat", timestep="5 ps", arg="p.x")
    times, x = np.linspace(0, 10, 2001), np.linspace(11, 19, 2001)
    bias = driver(tmp_path, "INCLUDE FILE=plumed.dat\n", zip(x / 10, 0 * x, strict=True)) / 4.184
    centre, k = np.array([list(pulled.protocol.knobs(t).values()) for t in times]).T
    centre[[0, -1]], k[[0, -1]] = (12, 18), 0.5
    assert bias == pytest.approx(k * (x - centre) ** 2 / 2, rel=5e-3, abs=2e-3)


@needs_plumed
def test_plumed_applies_a_trap_on_two_axes(tmp_path):
    s = ko.solve(driven("(x - c)^2/(2*w^2) + y^2 - f*y", knobs={"c": (0, 2), "w": (1, 0.5), "f": (0, 1)}))
    s.protocol.export(tmp_path / "plumed.dat", timestep=1e-3, arg="p.x,p.y")
    bias = driver(tmp_path, "INCLUDE FILE=plumed.dat\n", [(0.3, -0.4)] * 1001)
    times = np.linspace(0, 1, 1001)[1:-1]
    expected = [s.protocol.potential(t, [0.3, -0.4]) + s.protocol.knobs(t)["f"] ** 2 / 4 for t in times]
    assert bias[1:-1] == pytest.approx(expected, rel=5e-3)
