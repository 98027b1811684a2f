"""Densities on two and three axes: their mass is found, and their errors are honest."""

import numpy as np
import pytest
from scipy import special, stats

import kantoropt as ko
from kantoropt.bounds.space.lattice import measure_lattice
from kantoropt.canonical.functions import function_field
from kantoropt.canonical.translate import translate
from kantoropt.model.formula import Formula

QUARTIC = special.gamma(0.75) / special.gamma(0.25)  # the variance of exp(-x^4)


def task_of(density, **more):
    law = ko.Density(density) if isinstance(density, str) else density
    return translate(ko.Problem(law, [ko.Mean("y") == 0.1], **{"duration": 1, "diffusion": 1, **more}))


@pytest.mark.parametrize(
    ("density", "variance", "accuracy", "more"),
    [
        ("(x^2 + y^2)^3 * exp(-2*(x^2 + y^2) - z^2/2)", 1, 1e-8, {}),
        ("exp(-abs(x - 1e6) - (y + 1e6)^4)", 2, 1e-8, {}),
        ("exp(-((x - 3e-6)/1e-9)^4 - (y/2e-9)^2)", QUARTIC * 1e-18, 1e-8, {"diffusion": 1e-18}),
        ("exp(-((x-300)^2 + (y-200)^2)/2) + exp(-((x+300)^2 + (y+200)^2)/2)", 90001, 1e-8, {}),
        ("exp(-(x^2 + y^2)/2) + 1e4*exp(-((x - 30)^2 + y^2)/2e-4)", 225.50005, 1e-8, {}),
        ("exp(-(x^2 - 1e4)^2 - y^2)", 1e4, 1e-8, {}),
        ("exp(-(sqrt(x^2 + y^2) - 10)^2/2e-2)", 50.015, 1e-8, {}),
        ("exp(-1e8*(x - y)^2 - (x + y)^4)", QUARTIC / 4 + 1.25e-9, 1e-8, {}),
        ("exp(-(1 - x)^2 - 100*(y - x^2)^2)", 0.5, 1e-8, {}),
        ("(1 + x^2 + y^2)^-3", 0.5, 1e-8, {}),
        ("(x - 50)^2 + (y - 20)^2 < 0.01", 0.0025, 1e-6, {}),
        ("exp(-x - y^2)", 1, 1e-8, {"domain": ko.Domain(x=(0, np.inf))}),
    ],
)
def test_variance_is_right_and_within_its_error(density, variance, accuracy, more):
    task = task_of(density, **more)
    basis, source = task.frame.basis, task.source
    miss = abs((basis @ source.cov @ basis.T)[0, 0] - variance)
    assert miss <= accuracy * variance
    assert miss <= 2 * source.moment_error * task.frame.lengths[0] ** 2 + 1e-8 * variance


@pytest.mark.parametrize(
    "density", ["(1 + x^2 + y^2)^-2", "exp(-(x - y)^4)", "exp(-x^2 - y^2 + 1e-4*x^4)", "exp(-x^2*y^2)"]
)
def test_density_without_a_variance_is_refused(density):
    with pytest.raises(ko.InputError, match="does not confine"):
        task_of(density)


def test_table_with_forbidden_cells_has_the_mass_of_the_rest():
    line = np.linspace(0, 1, 11)
    energies = np.zeros((11, 11))
    energies[:4, :6] = np.inf  # forbids x < 0.35 and y < 0.55
    task = task_of(ko.Boltzmann(ko.Table((line, line), energies)))
    assert task.source.log_norm.value + task.frame.log_volume == pytest.approx(
        np.log(1 - 0.35 * 0.55), abs=1e-7
    )


def test_probability_of_a_disc_and_entropy():
    task = task_of("exp(-sqrt(x^2 + y^2))")
    (found,) = task.source.expect([function_field(Formula("x^2 + y^2 < 4", ""), task.frame, True)])
    assert abs(found.value - stats.gamma(2).cdf(2)) <= found.error < 1e-4
    assert task.frame.log_volume - task.source.negentropy.value == pytest.approx(
        2 + np.log(2 * np.pi), abs=1e-7
    )


def test_samples_follow_the_density():
    task = task_of("exp(-sqrt(x^2 + y^2))")
    radii = np.linalg.norm(task.frame.to_user(task.source.sample(50_000, np.random.default_rng(0))), axis=1)
    assert stats.kstest(radii, stats.gamma(2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("law", [ko.Gaussian([0, 0, 0], std=1), "exp(-(x^2 + y^2)/2) + 0*abs(x)"])
def test_lattice_errors_cover_the_truth(law):
    task = task_of(law)
    for seed in range(12):
        lattice = measure_lattice(task.source, 8000, seed)
        found = lattice.mean(task.frame.to_user(lattice.points)[:, :2] @ [0.6, 0.8] > 0.1 * seed)
        assert abs(found.value - stats.norm.sf(0.1 * seed)) <= found.error < 0.05


def test_errors_from_one_lattice_cancel():
    task = task_of(ko.Gaussian([0, 0], std=1))
    lattice = measure_lattice(task.source, 4000)
    inside = (task.frame.to_user(lattice.points) ** 2).sum(axis=1) < 1
    part, whole = lattice.mean(inside), lattice.mean(inside) + lattice.mean(~inside)
    assert abs(part.value - stats.chi2(2).cdf(1)) <= part.error
    assert whole.value == pytest.approx(1) and whole.error < 1e-12 < part.error
