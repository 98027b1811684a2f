"""What a release has offered must go on working. Add to these lists; never take from them."""

import inspect
from pathlib import Path

import pytest
from known import free_energy_control, problem

import kantoropt as ko
from kantoropt.cli.run import _parser

SIGNATURES = {
    "Problem": "initial constraints * duration diffusion cost kT temperature units domain axes final_family "
    "control states activity mobility",
    "Domain": "* periodic walls",
    "States": "* axes",
    "EntropyProduction": "* frozen weights",
    "Work": "final_potential * initial_potential",
    "Gaussian": "mean std * cov",
    "Mixture": "components weights",
    "Density": "density",
    "Boltzmann": "potential",
    "Samples": "source * columns",
    "Table": "source values * columns",
    "Mean": "axis",
    "Variance": "axis",
    "Covariance": "",
    "Expectation": "of",
    "Probability": "region",
    "KL": "reference",
    "Entropy": "",
    "FreeEnergy": "potential",
    "MutualInformation": "between",
    "Correlation": "between",
    "Distribution": "",
    "Convex": "constraints",
    "Control": "* potential tables knobs",
    "Knob": "start end min max rate",
    "load": "path",
    "load_solution": "path",
    "solve": "problem rtol method grid * time_limit",
    "certify": "problem * map final rtol columns schedule verify",
    "simulate": "solution * particles seed steps method",
    "sweep": "problems executor * rtol method grid time_limit",
    "pareto_front": "problem points * between rtol",
}
OTHER_NAMES = {
    "DataWarning",
    "Solution",
    "Unsolved",
    "InputError",
    "Infeasible",
    "IllPosed",
    "InaccurateWarning",
}
ATTRIBUTES = {
    "Solution": "value lower upper status scope entropy_production partial_entropy_production work "
    "constraints sampling_error table_error map final protocol coupling save check verify plot report",
    "ConstraintResult": "constraint achieved multiplier",
    "Final": "pdf sample mean cov point_masses singular_mass",
    "Protocol": "density velocity potential force jumps dissipation free_energy_change caveat export",
    "Check": "ok lower upper message",
    "Verified": "ok lower upper message",
    "Verdict": "verdict cost excess tolerance message solution",
    "Simulation": "work entropy_production constraints work_error entropy_production_error constraint_errors "
    "mean cov works positions strayed naive method",
    "Coupling": "source target initial final matrix pairs potential gap problem "
    "coupling_variable mass_variable",
    "ParetoFront": "weights first second solutions",
    "Unsolved": "status message value lower upper",
    "Problem": "",
}
FLAGS = {
    "solve": "--rtol --method --grid --time-limit --verify --json --out --report",
    "certify": "--map --final --schedule --columns --rtol --verify --json",
    "check": "--verify --json",
    "inspect": "--columns --as --plot --json",
    "export": "--out --times --points --cap --timestep --arg",
    "simulate": "--method --particles --seed --steps --json",
    "sweep": "--vary --out --plot --jobs --scheduler --rtol --method --grid --time-limit",
}
FIXTURES = Path(__file__).parent / "fixtures"


def test_the_names_are_these():
    assert set(ko.__all__) == set(SIGNATURES) | OTHER_NAMES


@pytest.mark.parametrize("name", SIGNATURES)
def test_signature(name):
    parameters = inspect.signature(getattr(ko, name)).parameters.values()
    by_position = [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD]
    by_name = [p.name for p in parameters if p.name not in by_position]
    assert " ".join(by_position + ["*"] * bool(by_name) + by_name) == SIGNATURES[name]


def test_the_attributes_of_results():
    task = problem(ko.Gaussian(0, std=1), ko.Mean() == 1)
    s = ko.solve(task)
    results = [
        task,
        s,
        s.constraints[0],
        s.final,
        s.protocol,
        s.check(),
        s.verify(),
        ko.simulate(s, steps=20),
    ]
    results += [
        ko.certify(task, map=lambda x: x),
        ko.sweep([problem(ko.Gaussian(0, std=1), ko.Variance() <= -1)])[0],
    ]
    results += [ko.solve(free_energy_control(), method="coupling", grid=31).coupling]
    results += [ko.pareto_front(problem(ko.Gaussian([0, 0], std=1), ko.Expectation("x + y") == 1), points=3)]
    kinds = ["Solution" if isinstance(result, ko.Solution) else type(result).__name__ for result in results]
    public = [{name for name in dir(result) if name[0] != "_"} for result in results]
    found = dict(zip(kinds, public, strict=True))
    assert found == {kind: set(names.split()) for kind, names in ATTRIBUTES.items()}


def test_the_flags_of_the_commands():
    commands = _parser()._subparsers._group_actions[0].choices
    found = {name: set(parser._option_string_actions) - {"-h", "--help"} for name, parser in commands.items()}
    assert found == {name: set(flags.split()) for name, flags in FLAGS.items()}


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format*/*.npz")), ids=lambda path: path.stem)
def test_a_stored_result_opens_whole_and_its_problem_file_agrees(path):
    stored = ko.load_solution(path)
    assert stored.check(), stored.check().message
    assert len(stored.final.sample(5)) == 5 and str(stored).startswith("status")
    method = "coupling" if stored.scope == "grid" else "auto"
    fresh = ko.solve(ko.load(path.with_suffix(".toml")), 0.05, method, 41 if method == "coupling" else None)
    assert fresh.lower <= stored.upper + 1e-6 * abs(
        stored.upper
    ) and stored.lower <= fresh.upper + 1e-6 * abs(fresh.upper)
