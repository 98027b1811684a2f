"""SciPy's distributions, single precision and units mean what their authors meant."""

import sys
import warnings

import numpy as np
import pytest
from scipy import stats

import kantoropt as ko
from kantoropt.model import units

newer_scipy = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="SciPy is older than 1.15")


def cost_of_mean_zero(start):
    return ko.solve(ko.Problem(start, [ko.Mean() == 0], duration=1, diffusion=1)).value


@newer_scipy
@pytest.mark.parametrize("far", [0.5, 0.001])
def test_a_scipy_mixture_keeps_its_far_part(far):
    start = stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=50, b=51)], weights=[1 - far, far])
    assert cost_of_mean_zero(start) == pytest.approx((0.5 + 50 * far) ** 2, rel=1e-5)


def test_a_scipy_histogram_keeps_its_lone_bins():
    counts = np.zeros(100)
    counts[[0, 60, 99]] = 100, 1, 100
    start = stats.rv_histogram((counts, np.arange(101.0)), density=False)(loc=1, scale=2)
    assert cost_of_mean_zero(start) == pytest.approx(start.mean() ** 2, rel=1e-5)


@newer_scipy
def test_every_normal_distribution_of_scipy_wraps_on_a_ring():
    ring = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])
    normal = stats.Normal(mu=3, sigma=0.5)
    for start in (stats.norm(3, 0.5), normal, 0.5 * stats.Normal() + 3, stats.Mixture([normal, normal])):
        problem = ko.Problem(start, [ko.Expectation("sin(x)") <= 1], duration=1, diffusion=1, domain=ring)
        achieved = ko.solve(problem).constraints[0].achieved
        assert achieved == pytest.approx(np.sin(3) * np.exp(-0.125), rel=1e-6)


@newer_scipy
def test_scipy_distributions_that_are_not_one_density_are_refused():
    for start in (stats.Normal(mu=[0, 1]), stats.Normal(sigma=-1), stats.norm([0, 1])):
        with pytest.raises(ko.InputError, match="one valid number"):
            cost_of_mean_zero(start)
    if hasattr(stats, "Binomial"):
        with pytest.raises(ko.InputError, match="continuous"):
            cost_of_mean_zero(stats.Binomial(n=3, p=0.5))


def test_single_precision_is_accepted_with_its_rounding():
    cov = np.array([[1, 0.3], [0.3, 2]], np.float32)
    cov[0, 1] = np.nextafter(cov[0, 1], np.float32(1))
    with warnings.catch_warnings(action="error"):
        assert ko.Gaussian(np.float32(1), std=np.float16(2))._cov == 4
        assert ko.Gaussian([0, 0], cov=cov)._cov[1, 0] == pytest.approx(0.3)
    with pytest.raises(ko.InputError, match="symmetric"):
        ko.Gaussian([0, 0], cov=np.array([[1, 0.3], [0.301, 2]], np.float32))


def problem(**settings):
    return ko.Problem(ko.Gaussian(0, std=1), **{"duration": 1, "diffusion": 1, **settings})


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({"diffusion": "0.4 um^2/s", "units": {"length": "px", "time": "s"}}, "written in px"),
        ({"diffusion": "0.4 px^2/s", "units": {"length": "um", "time": "s"}}, "wrong dimension"),
        ({"diffusion": "0.4 um^2/s", "units": {"length": "au", "time": "s"}}, "written in au"),
        ({"kT": "1 kT", "units": {"energy": "kJ/mol"}}, "how large kT is"),
        ({"kT": "2 kBT"}, "how large kT is"),
        ({"diffusion": "1 + x^2"}, "cannot be a formula"),
        ({"diffusion": "0.5*exp(-x)", "units": {"length": "nm", "time": "s"}}, "cannot be a formula"),
        ({"diffusion": "exp(x)"}, "cannot be a formula"),
    ],
)
def test_a_value_with_no_known_size_is_refused(settings, complaint):
    with pytest.raises(ko.InputError, match=complaint):
        problem(**settings)


def test_px_is_a_pixel():
    assert problem(diffusion="2 px^2/ms", units={"length": "pixel", "time": "s"})._diffusion == 2000


def test_a_broken_pint_is_not_blamed_on_the_unit(monkeypatch):
    monkeypatch.setitem(sys.modules, "pint", None)
    monkeypatch.setattr(units, "_registry", units._registry.__wrapped__)
    with pytest.raises(ko.InputError, match="Pint, which failed to load"):
        problem(units={"length": "nm"})
