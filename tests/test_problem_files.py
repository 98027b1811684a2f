"""Problem files, units, and the stored form of a problem."""

import copy
import json
import pickle

import numpy as np
import pint
import pytest
from scipy import constants, stats

import kantoropt as ko
from kantoropt.files.problem_file import build_problem, load, read_document
from kantoropt.files.problem_state import NotStorable, problem_from_state, problem_state
from kantoropt.model.samples import Samples
from kantoropt.model.table import Table

PLAIN = """duration = 2.0
diffusion = 0.5
[initial]
gaussian = { mean = 0.0, std = 1.0 }
[[constraint]]
quantity = "variance"
at_most = 0.25
"""
WITH_UNITS = """duration = "50 ms"
diffusion = "0.17 µm^2/s"
temperature = "25 °C"
[units]
length = "nm"
time = "s"
energy = "pN nm"
[domain]
x = ["-1 um", inf]
[initial]
gaussian = { mean = "0.1 um", std = 30 }
[[constraint]]
quantity = "variance"
at_most = "1e-4 um^2"
[[constraint]]
quantity = "free_energy"
potential = "x^2"
at_most = "2 kT"
"""
EVERYTHING = """duration = 1.0
diffusion = [1.0, 0.25]
kT = 2.5
axes = ["a", "b"]
final_family = "gaussian"
constraint = [
  { quantity = "mean", axis = "b", at_least = 0.5 },
  { quantity = "covariance", at_most = [[1, 0.1], [0.1, 1]] },
  { quantity = "expectation", of = { file = "surface.dat" }, equals = 2 },
  { quantity = "probability", region = "a > 0", at_most = 0.9 },
  { quantity = "kl", reference.potential = { file = "surface.dat" }, at_most = 3 },
  { quantity = "entropy", at_least = -1 },
  { quantity = "mutual_information", between = [["a"], ["b"]], at_most = 1 },
  { quantity = "correlation", between = ["a", "b"], at_least = 0.1 },
  { quantity = "distribution", equals.density = "exp(-a^2 - b^2)" },
]
[cost]
weights = [1, 2]
[initial]
mixture = [
  { weight = 0.1, mean = [0.5, 0.5], std = 0.1 },
  { weight = 0.7, samples = { file = "trace.csv", columns = ["p", "q"] } },
]
"""


@pytest.fixture
def loaded(tmp_path):
    (tmp_path / "surface.dat").write_text("0 0 1\n0 1 2\n1 0 inf\n1 1 4\n")
    (tmp_path / "trace.csv").write_text("t,p,q\n0,0.1,0.2\n1,0.5,0.9\n2,0.7,0.3\n")

    def load_text(text, encoding="utf-8"):
        (tmp_path / "problem.toml").write_bytes(text.encode(encoding))
        return load(tmp_path / "problem.toml")

    return load_text


def frozen(problem):
    document, arrays = problem_state(problem)
    return json.dumps(document, allow_nan=False), {name: array.tobytes() for name, array in arrays.items()}


def simple(initial=None, constraints=(), **options):
    return ko.Problem(
        initial or ko.Gaussian(0, std=1), constraints, **{"duration": 2, "diffusion": 0.5, **options}
    )


def test_a_file_says_what_python_says(loaded):
    assert frozen(loaded(PLAIN)) == frozen(simple(constraints=[ko.Variance() <= 0.25]))
    assert repr(loaded(PLAIN)).endswith("from Gaussian in x, duration 2: variance at most 0.25>")


def test_every_quantity_is_read_and_each_table_once(loaded):
    problem = loaded(EVERYTHING)
    quantities = [constraint.quantity for constraint in problem._constraints]
    assert [str(constraint) for constraint in problem._constraints[:4]] == [
        "mean of b at least 0.5",
        "covariance at most [[1, 0.1], [0.1, 1]]",
        "expectation of surface.dat equals 2",
        "probability of a > 0 at most 0.9",
    ]
    assert quantities[2]._function is quantities[4]._reference._function
    assert problem._initial._weights == pytest.approx([1 / 8, 7 / 8])
    assert problem._space.upper.tolist() == [1, 1]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_file_from_windows_reads_the_same(loaded, encoding):
    assert frozen(loaded(WITH_UNITS.replace("\n", "\r\n"), encoding)) == frozen(loaded(WITH_UNITS))


def test_a_document_can_be_edited_and_built_again(loaded, tmp_path):
    loaded(EVERYTHING)
    document = read_document(tmp_path / "problem.toml")
    document["duration"] = 7
    before = copy.deepcopy(document)
    assert build_problem(document, tmp_path)._duration == 7
    assert document == before


def test_ends_may_be_multiples_of_pi(loaded):
    space = loaded(PLAIN + '[domain]\nx = ["-pi/2", "2 * pi"]')._space
    assert (space.lower[0], space.upper[0]) == (-np.pi / 2, 2 * np.pi)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("duration", "duraton", "unknown key 'duraton'. Did you mean 'duration'"),
        ("diffusion = 0.5", "", "needs the key 'diffusion'"),
        ("diffusion = 0.5", "diffusion = 0.5\nkt = 1", "Did you mean 'kT'"),
        ("2.0", "-2.0", "duration must be positive"),
        ("2.0", "nan", "duration must be finite"),
        ("2.0", "true", "duration must be a number"),
        ("2.0", "2,0", "line 1.*decimal point"),
        ("2.0", '"2 s"', "units.time must say"),
        ("0.5", "[1, 2]", "diffusion is for 2"),
        ("std", "sdt", "initial.gaussian has the unknown key 'sdt'"),
        ("1.0", "-1.0", "initial.gaussian.std must be positive"),
        ("[initial]", '[initial]\ndensity = "1"', "initial needs exactly one of .* gaussian and density"),
        (
            "gaussian = { mean = 0.0, std = 1.0 }",
            "density = \"open('f')\"",
            "initial.density: .*not arithmetic",
        ),
        (
            "gaussian = { mean = 0.0, std = 1.0 }",
            'samples.file = "no.csv"',
            "initial.samples: .*no such file",
        ),
        (
            "gaussian = { mean = 0.0, std = 1.0 }",
            "mixture = [{ mean = 0 }]",
            r"initial.mixture\[1\].gaussian",
        ),
        ("[initial]", '[domain]\nperiodc = ["x"]\n[initial]', "Did you mean 'periodic'"),
        ("[initial]", '[cost]\nfinal_potential = "x^2"\n[initial]', 'goes with kind = "work"'),
        ("[initial]", '[cost]\nkind = "work"\n[initial]', "cost needs the key 'final_potential'"),
        ("[[constraint]]", "[constraint]", "double brackets"),
        ('"variance"', '"varience"', "constraint 1: .*Did you mean 'variance'"),
        ('"variance"', '"expectation"', "constraint 1: expectation needs the key 'of'"),
        ("at_most", "atmost", "constraint 1: .*Did you mean 'at_most'"),
        ("at_most = 0.25", "at_most = 1\nat_least = 0", "exactly one of equals, at_most, at_least"),
        ("at_most = 0.25", "at_most = 1\nkT = 2", "move kT to the top"),
    ],
)
def test_a_mistake_is_named(loaded, old, new, complaint):
    with pytest.raises(ko.InputError, match=complaint):
        loaded(PLAIN.replace(old, new))


def test_strings_become_numbers_in_the_units_of_the_problem(loaded):
    problem, kT = loaded(WITH_UNITS), constants.k * 298.15 * 1e21
    assert (problem._duration, problem._diffusion[0], problem._kT) == pytest.approx((0.05, 1.7e5, kT))
    assert (problem._space.lower[0], problem._initial._mean[0], problem._initial._cov[0, 0]) == (
        -1000,
        100,
        900,
    )
    assert [constraint.bound for constraint in problem._constraints] == pytest.approx([100, 2 * kT])
    assert problem._units == {"length": "nm", "time": "s", "energy": "pN nm"}


@pytest.mark.parametrize(
    ("energy", "given", "kT"),
    [
        ("kJ/mol", {"temperature": 300}, constants.R * 0.3),
        ("kcal/mol", {"kT": "4.1 pN nm"}, 4.1e-21 * constants.N_A / 4184),
        ("eV", {"kT": "2.5 kJ/mol"}, 2500 / constants.N_A / constants.e),
        ("kT", {"temperature": "300 K"}, 1),
    ],
)
def test_energies_convert_per_mole_and_per_particle(energy, given, kT):
    assert simple(units={"energy": energy}, **given)._kT == pytest.approx(kT, rel=1e-9)


def test_angles_and_pint_quantities_convert():
    duration = pint.UnitRegistry().Quantity(2, "ns")
    problem = simple(units={"length": "degree", "time": "ps"}, duration=duration, diffusion="1 rad^2/ns")
    assert (problem._duration, problem._diffusion[0]) == pytest.approx((2000, np.degrees(1) ** 2 / 1000))
    with pytest.raises(ko.InputError, match="diffusion must be a length squared per time"):
        simple(units={"length": "degree", "time": "ps"}, diffusion="1 Hz")
    with pytest.raises(ko.InputError, match="gaussian.mean must be a plain number"):
        ko.Gaussian(duration, std=1)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("50 ms", "50 nm", "duration must be a time"),
        ("50 ms", "50 blips", "duration: the unit 'blips' is unknown"),
        ("50 ms", "50 s**9**9**9", "duration: .* is not a unit"),
        ("50 ms", "0,5 ms", "duration must be a number"),
        ("µm^2/s", "µm/s", "diffusion must be a length squared per time"),
        ("25 °C", "-5 K", "temperature .* must be positive"),
        ("25 °C", "25 m", "temperature must be such as"),
        ('temperature = "25 °C"', "", "needs its temperature"),
        ("[units]", "kT = 4.1\n[units]", "not both"),
        ('energy = "pN nm"', "", "temperature needs units.energy"),
        ('"pN nm"', '"pN"', "units.energy must be a unit of energy"),
        ("length", "lenght", "Did you mean 'length'"),
        ("0.1 um", "0.1 s", "initial.gaussian.mean must be a length"),
        ("1e-4 um^2", "10 nm", "constraint 1: variance.at_most must be a length squared"),
    ],
)
def test_a_wrong_unit_is_named(loaded, old, new, complaint):
    with pytest.raises(ko.InputError, match=complaint):
        loaded(WITH_UNITS.replace(old, new))


def test_a_problem_survives_storing_and_pickling(loaded):
    ring = Table(np.arange(8) / 8, np.arange(8) % 3)
    problems = [
        loaded(EVERYTHING),
        loaded(WITH_UNITS),
        simple(
            ko.Boltzmann(ring), cost=ko.Work(ring, initial_potential="x"), domain=ko.Domain(periodic=["x"])
        ),
        simple(ko.Mixture([stats.gamma(2, 1), stats.truncnorm(0, b=np.inf), Samples([0.1, 0.3])], [1, 1, 1])),
    ]
    for problem in problems:
        document, arrays = problem_state(problem)
        rebuilt = problem_from_state(json.loads(json.dumps(document)), arrays)
        assert frozen(rebuilt) == frozen(pickle.loads(pickle.dumps(problem))) == frozen(problem)
    assert rebuilt._initial._parts[0].frozen.mean() == 3


def test_version_1_stays_readable():
    document = json.loads("""{"version": 1, "axes": ["x"], "duration": 0.5, "diffusion": [100.0], "kT": 0.6,
        "units": {"length": "angstrom"}, "final_family": null, "domain": {"x": [0.0, 2.0], "periodic": []},
        "initial": {"potential": {"name": "pmf", "nodes": ["problem_0"],
                                  "values": "problem_1", "periods": [null]}},
        "cost": {"kind": "work", "final_potential": "x^2"},
        "constraint": [{"quantity": "mean", "axis": null, "at_least": 1.5}]}""")
    problem = problem_from_state(document, {"problem_0": np.arange(3.0), "problem_1": np.array([4.0, 0, 5])})
    assert problem._initial._function._values(np.array([[2.0]]), "x") == 5
    assert problem_state(problem)[0] == document


@pytest.mark.parametrize(
    ("options", "part"),
    [
        ({"initial": ko.Density(np.exp)}, "initial.density is a Python function"),
        ({"cost": ko.Work(np.square)}, "cost.final_potential"),
        ({"constraints": [ko.Mean() == 1, ko.Convex(lambda mass, grid: [])]}, "constraint 2 is a Convex"),
        ({"initial": stats.rv_histogram(([1, 2], [0, 1, 2]))()}, "initial is a distribution"),
    ],
)
def test_code_cannot_be_stored(options, part):
    with pytest.raises(NotStorable, match=part):
        problem_state(simple(**options))


def damaged(document):
    """The document with each of its parts, in turn, left out or replaced."""
    yield from (None, True, -1, 1e308, 10**400, "x", [], [[]], ["x", 1], {}, {"x": []})
    keys = (
        list(document)
        if isinstance(document, dict)
        else range(len(document))
        if isinstance(document, list)
        else ()
    )
    for key in keys:
        shorter = copy.copy(document)
        del shorter[key]
        yield shorter
        for part in damaged(document[key]):
            changed = copy.copy(document)
            changed[key] = part
            yield changed


def count_refusals(build, document):
    refusals = 0
    for changed in damaged(document):
        try:
            build(changed)
        except ko.InputError:
            refusals += 1
    return refusals


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_damage_gives_a_refusal_and_never_a_crash(loaded, tmp_path):
    for text in (WITH_UNITS, EVERYTHING):
        document, arrays = problem_state(loaded(text))
        assert (
            count_refusals(lambda changed, arrays=arrays: problem_from_state(changed, arrays), document) > 200
        )
        source = read_document(tmp_path / "problem.toml")
        assert count_refusals(lambda changed: build_problem(changed, tmp_path), source) > 200
    for name in arrays:
        for array in (np.zeros(0), np.full_like(arrays[name], np.nan), arrays[name].astype(str)):
            with pytest.raises(ko.InputError, match="malformed"):
                problem_from_state(document, {**arrays, name: array})
    with pytest.raises(ko.InputError, match="version 2"):
        problem_from_state({**document, "version": 2}, arrays)
