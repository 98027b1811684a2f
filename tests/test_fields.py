"""Every canonical field lies within its enclosure, in whatever frame the task has."""

import numpy as np
import pytest
from known import BIT, problem

import kantoropt as ko
from kantoropt.canonical.relax import Choice, relax
from kantoropt.canonical.translate import translate
from kantoropt.formula.planes import EVERYWHERE, NOWHERE, Planes

TURNED = ko.Gaussian([1, -2], cov=[[2, 1.2], [1.2, 1]])
NODES = np.linspace(-3, 3, 13)
PROBLEMS = {
    "turned": lambda: problem(
        TURNED,
        ko.Expectation("x^4 - x*y + exp(-(x - y)^2)") <= 1,
        ko.Probability("x + y > 3") <= 0,
        ko.Probability("x^2 + y^2 < 9") >= 1 - 1e-6,
        ko.KL(ko.Mixture([TURNED, ko.Gaussian([0, 0], std=0.3)])) <= 1,
        cost=ko.Work("-x + cos(y)"),
        kT=2.5,
    ),
    "walls": lambda: problem(
        ko.Mixture([ko.Density("(x > 0)*x^2"), ko.Boltzmann(ko.Table(NODES, NODES**4)), BIT]),
        ko.FreeEnergy(ko.Table(NODES, np.where(NODES > 2, np.inf, np.cos(NODES)))) <= 1,
        domain=ko.Domain(x=(-2, 3)),
    ),
    "circle": lambda: problem(
        ko.Gaussian(3, std=0.7),
        ko.Expectation("x + sin(2*x)") <= 0,
        domain=ko.Domain(x=(0, 4), periodic=["x"]),
    ),
    "heavy": lambda: problem(BIT, ko.KL(ko.Density("1/(1 + x^2)")) <= 1, ko.Expectation("sqrt(x + 9)") <= 1),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("size", [1e-3, 0.3, 5])
def test_a_field_lies_within_its_enclosure(name, size):
    with np.errstate(all="ignore"):
        task = translate(PROBLEMS[name]())
    program, generator = relax(task, Choice()), np.random.default_rng(0)
    middles, offsets = (
        2 * generator.standard_normal((500, task.dim)),
        generator.uniform(-1, 1, (500, task.dim)),
    )
    zs = Planes.of_boxes(middles - size, middles + size)
    priced = program.lagrangian(generator.standard_normal(len(program.rows))).field
    for field in (task.source.energy, task.equilibrium and task.equilibrium.energy, priced, *program.fields):
        if field is None:
            continue
        with np.errstate(all="ignore"):
            found, values = field.enclose(zs), field(middles + size * offsets)
        finite, rounding = np.isfinite(values), 1e-12 * (1 + np.abs(values))
        assert not (finite & (found.holes == EVERYWHERE)).any()
        assert (finite | (found.holes != NOWHERE) | (found.high > 1e300)).all()
        plane = found.centre + (found.slopes * offsets.T).sum(axis=0)
        assert (np.abs(values - plane) <= found.radius + rounding)[finite].all()
        assert ((found.low - rounding <= values) & (values <= found.high + rounding))[finite].all()
        assert size > 1e-3 or np.median(found.radius[finite]) < 1e-3


def test_a_callable_has_no_enclosure():
    task = translate(problem(BIT, ko.Expectation(np.cos) <= 0))
    assert not relax(task, Choice()).lagrangian(np.ones(1)).field.can_enclose
