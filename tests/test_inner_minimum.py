"""The minimum of |x - y|^2 + u(y), and the least value of a functional, against brute force."""

import numpy as np
import pytest

import kantoropt as ko
from kantoropt.bounds.minimum.inner import InnerMinimum
from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.bounds.minimum.sites import search
from kantoropt.bounds.space.lattice import measure_lattice
from kantoropt.bounds.space.pointwise_image import probes_of
from kantoropt.bounds.space.ray import least_value
from kantoropt.canonical.field import Functional
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.translate import translate
from kantoropt.numerics.estimate import Estimate

P, E = ko.Probability, ko.Expectation
WALLS = ko.Domain(x=(-1, 1), y=(-2, 0.5))
RING = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])


def program_of(constraints, domain=None, dim=2):
    start = ko.Gaussian(np.zeros(dim), std=1)
    return relax(translate(ko.Problem(start, constraints, duration=1, diffusion=1, domain=domain)), Choice())


@pytest.mark.parametrize(
    ("constraints", "multipliers", "domain", "dim"),
    [
        ([P("(x - 1)^2 + y^2 < 0.25") >= 0.5], [2], None, 2),
        ([P("abs(x - y - 0.3) < 0.001") >= 0.5], [2], None, 2),
        ([P("abs(x - 1) < 0.3 and abs(y) < 0.5") >= 0.5, E("sin(x*y)") <= 0], [2, 0.3], None, 2),
        ([E("abs(x) + abs(y - x)") <= 0.5], [2], None, 2),
        ([E("cos(3*x)*sin(2*y + x)") <= -0.5], [2], None, 2),
        ([E("exp(-((0.8*x + 0.6*y - 1)^2 + (0.8*y - 0.6*x)^2/9)/1e-8)") >= 0.5], [2], None, 2),
        ([P("x + y > 1") >= 0.5, E("x^4") <= 1], [3, 0.1], WALLS, 2),
        ([P("x + y > 1") >= 0.5, E("cos(x)") <= 0], [3, 1], RING, 2),
        ([P("(x - 1)^2 + y^2 + z^2 < 0.25 and z > 0") >= 0.5], [2], None, 3),
    ],
)
def test_no_place_beats_the_minimum(constraints, multipliers, domain, dim):
    program = program_of(constraints, domain, dim)
    box, field = program.task.box, program.lagrangian(np.array(multipliers, float)).field
    lattice = measure_lattice(program.task.source, 2000)
    land = Landscape(field, box)
    found = InnerMinimum(land, search(land, *probes_of(program.task.source)).sites).at(lattice.points)
    assert found.values == pytest.approx(((found.places - lattice.points) ** 2).sum(1) + field(found.places))
    assert lattice.weights @ found.errors < 1e-6
    rivals = np.concatenate([np.random.default_rng(0).uniform(-4, 4, (8000, dim)), found.places])
    rivals = rivals[box.contains(rivals)]
    heights = field(rivals)
    for point, value in list(zip(lattice.points, found.values - found.errors, strict=True))[::10]:
        assert value <= ((box.shortest(rivals - point) ** 2).sum(1) + heights).min() + 1e-8


@pytest.mark.parametrize(
    ("formula", "price"),
    [
        ("x^4 + 0.5*tanh((x - 1.05)/0.003)", 0.013),
        ("x^4 + 0.5*tanh((x - 0.55)/0.0003)", 0.003),
        ("-exp(-(x - 1)^2/0.002^2) - 0.7*exp(-(x - 1.3)^2/0.004^2)", 0.1),
    ],
)
def test_a_thin_ridge_is_found_all_along_its_length(formula, price):
    program = program_of([E(formula) <= -1])
    land = Landscape(program.lagrangian(np.array([price])).field, program.task.box)
    points = np.random.default_rng(0).uniform([0.5, -2.5], [1.5, 2.5], (400, 2))
    found = InnerMinimum(land, search(land, *probes_of(program.task.source)).sites).at(points)
    line = np.linspace(0, 2, 20_001)
    least = ((points[:, :1] - line) ** 2 + land(np.c_[line, 0 * line])).min(axis=1)
    assert (found.values <= least + 1e-8).all()


def test_a_field_that_falls_too_fast_has_no_minimum():
    program = program_of([E("x^4") >= 10])
    field = program.lagrangian(np.array([1e-6])).field
    assert not search(Landscape(field, program.task.box), *probes_of(program.task.source)).is_bounded


@pytest.mark.parametrize(
    ("formula", "kappa", "domain", "least"),
    [
        ("(x^2 - 4)^2 + (y - 0.3*x)^2 + 1", 0, None, 1),
        ("x + y", 0, WALLS, -3),
        ("abs(x - y) + (x - 30)^2 + 2", 0, None, 2),
        ("-exp(-(0.8*x + 0.6*y - 3e3)^2 - 1e4*(0.8*y - 0.6*x)^2)", 0, None, -1),
        ("exp(-x^2 - y^2)", 0, None, 0),
        ("x^3 + y^2", 0, None, -np.inf),
        ("x^2 + y^2", 2, None, -2 * np.log(2 * np.pi)),
        ("abs(x) + abs(y)", 1, None, -np.log(4)),
        ("abs(x) + 0*y", 1, None, -np.inf),
    ],
)
def test_least_value(formula, kappa, domain, least):
    task = program_of([E(formula) <= 0], domain).task
    (condition,) = task.conditions
    field = condition.functionals[0].scaled(float(condition.unit), 2).field
    found = least_value(Functional(kappa, field, Estimate(0.0)), task)
    assert least - 1e-4 <= found <= least
