"""Bad input about knobs gets an error that names its cause."""

import pytest
from knob_support import drag, driven, erasure

import kantoropt as ko

HEAD = "duration = 1\ndiffusion = 1\n"
TRAP = '[control]\npotential = "(x - c)^2/2"\n'
KNOB = "knobs.c = { start = 0, end = 5 }\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TRAP, "needs the key 'knobs'"),
        (TRAP + "knobs = 3", "must hold names"),
        (TRAP + "knobs = {}", "from 1 to 8 knobs"),
        (TRAP + "".join(f"knobs.c{k} = {{ start = 0, end = 1 }}\n" for k in range(9)), "not 9"),
        (TRAP + "knobs.c = 5", "must hold keys"),
        (TRAP + "knobs.c = { start = 0 }", "needs the key 'end'"),
        (TRAP + "knobs.c = { start = 0, end = 1, rat = 2 }", "Did you mean 'rate'"),
        (TRAP + KNOB + "knobs.k = { start = 1, end = 2 }", "does not use 'k'"),
        (TRAP + KNOB + "knobs.x = { start = 1, end = 2 }", "name of an axis"),
        (TRAP + KNOB + "knobs.time = { start = 1, end = 2 }", "cannot name a knob"),
        ('axes = ["x", "c"]\n' + TRAP + KNOB, "c is an axis"),
        (TRAP.replace("(x", "k*(x") + KNOB, "'k' is neither an axis nor a knob"),
        (TRAP + "knobs.c = { start = 2, end = 1, max = 1.5 }", "start 2 is outside its range"),
        (TRAP + "knobs.c = { start = 0, end = 1, max = 0.5 }", "end 1 is outside its range"),
        (TRAP + "knobs.c = { start = 0, end = 0, min = 1, max = -1 }", "above its max"),
        (TRAP + "knobs.c = { start = 0, end = 5, rate = 4 }", "takes a rate of 5, or a duration of 1.25"),
        (TRAP + "knobs.c = { start = 0, end = 0, rate = 0 }", "rate must be positive"),
        (TRAP + "knobs.c = { start = nan, end = 5 }", "must be finite"),
        (TRAP + "knobs.c = { start = true, end = 5 }", "must be a number"),
        (TRAP + 'knobs.c = { start = 0, end = "5 nm" }', "cannot be written in the problem's units"),
        (TRAP + KNOB + '[cost]\nkind = "entropy_production"', "the cost is the work"),
        ('final_family = "gaussian"\n' + TRAP + KNOB, "does not go with a control"),
        (TRAP + KNOB + 'tables.pmf = { file = "absent.dat" }', "control.tables.pmf"),
        (TRAP.replace("/2", "/2 + pmf(x)") + KNOB, "no function 'pmf'"),
        (TRAP.replace("/2", "/2 + y^4") + KNOB, "must be quadratic"),
        (
            TRAP.replace("(x - c)^2/2", "c*x") + KNOB,
            "control.potential, at the knobs' start, does not confine",
        ),
    ],
)
def test_a_problem_file(text, cause, tmp_path):
    (tmp_path / "problem.toml").write_text(HEAD + text)
    with pytest.raises(ko.InputError, match=cause):
        ko.solve(ko.load(tmp_path / "problem.toml"))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ko.Control(lambda x: x, c=ko.Knob(0, 1)), "must be a formula"),
        (lambda: ko.Control("c*x^2", c=(0, 1)), "must be a Knob"),
        (
            lambda: ko.Control("c*x^2", tables={"pmf": ko.Table([0, 1], [0, 1])}, c=ko.Knob(1, 2)),
            "does not call",
        ),
        (lambda: ko.solve(drag(), method="coupling"), "leave them out"),
        (lambda: ko.solve(drag(ko.Probability("x < 0") <= 0)), "no finite potential"),
        (lambda: ko.solve(erasure(ko.Distribution() == ko.Gaussian(0, std=1))), "Limit the KL divergence"),
        (lambda: ko.pareto_front(driven("k*x^2 + y^2", knobs={"k": (1, 2)})), "weighs entropy production"),
        (lambda: ko.certify(drag(), map=lambda x: x), "needs schedule"),
        (lambda: ko.certify(drag(), schedule={"time": [0, 1], "k": [0, 1]}), "no knob 'k'"),
        (lambda: ko.certify(drag(), schedule={"time": [0, 1], "c": [0]}), "has 1 values"),
    ],
)
def test_python(make, cause):
    with pytest.raises(ko.InputError, match=cause):
        make()


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("time,c\n0,0\n", "too short"),
        ("time,c\n0,0\n0.9,5\n", "too short: its times run from 0 to 0.9"),
        ("time,c\n0,0\n1000,5\n", "too long"),
        ("time,c\n0,0\n0.6,2\n0.4,3\n1,5\n", "0.4 follows 0.6"),
        ("time,c\n0,0\n0.5,7\n1,5\n", "leaves its range, -1 to 6: it is 7 at the time 0.5"),
        ("time,c\n0,0\n0.1,4\n1,5\n", "faster than its rate of 8 near the time 0.1"),
        ("time,c\n0,1\n1,5\n", "cannot jump"),
        ("time,centre\n0,0\n1,5\n", "no column 'c'"),
        ("when,c\n0,0\n1,5\n", "one column called time"),
        ("0 0 0\n1 5 5\n", "3 column"),
        ("time,c\n0,0\n1,nan\n", "line 3"),
    ],
)
def test_a_schedule(table, cause, tmp_path):
    (tmp_path / "schedule.csv").write_text(table)
    with pytest.raises(ko.InputError, match=cause):
        ko.certify(drag(knob=(0, 5, -1, 6, 8)), schedule=tmp_path / "schedule.csv")


@pytest.mark.slow
def test_an_export(tmp_path):
    trap = ko.solve(drag(units={"energy": "kT"})).protocol
    tilt = ko.solve(driven("x^4 + f*x", knobs={"f": (0, 1)}), rtol=0.1).protocol
    for protocol, name, options, cause in [
        (trap, "a.txt", {}, "Cannot tell the format"),
        (trap, "a.csv", {"cap": 3}, "cap does not go"),
        (trap, "a.csv", {"times": [0, 2]}, "between 0 and the duration"),
        (trap, "a.dat", {"timestep": 1e-3}, "need the temperature"),
        (trap, "a.dat", {"timestep": 1e-3, "arg": "d FILE=x"}, "PLUMED label"),
        (tilt, "a.dat", {"timestep": 1e-3}, "are not one"),
    ]:
        with pytest.raises(ko.InputError, match=cause):
            protocol.export(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
