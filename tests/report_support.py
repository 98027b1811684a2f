"""Solutions for the tests of plots and pages, each solved once."""

import functools
import math
import warnings

import numpy as np

import kantoropt as ko

UNIT = {"duration": 1, "diffusion": 1}
MARKUP = r'</script><img src=x onerror="window.ran=1">$\frac{$ & <!--'


def _marked_up():
    def region(x):
        return x > 0

    region.__name__ = MARKUP
    return ko.Problem(ko.Gaussian(0, std=1), [ko.Probability(region) <= 0.1], axes=["_位"], **UNIT)


_PROBLEMS = {
    "shift": lambda: ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() >= 2, ko.Variance() <= 9], **UNIT),
    "erasure": lambda: ko.Problem(ko.Gaussian(0, std=1), [ko.Probability("x > 0") <= 0.1], **UNIT),
    "trap": lambda: ko.Problem(
        ko.Boltzmann("2 * x^2"),
        cost=ko.Work("2 * (x - 3)^2"),
        duration="2000 ms",
        diffusion=1,
        kT=4,
        units={"length": "nm", "time": "s", "energy": "pN nm"},
    ),
    "seam": lambda: ko.Problem(
        ko.Gaussian(2.8, std=0.2),
        [ko.Distribution() == ko.Gaussian(-2.8, std=0.2)],
        domain=ko.Domain(x=(-math.pi, math.pi), periodic=["x"]),
        **UNIT,
    ),
    "samples": lambda: ko.Problem(
        ko.Samples(np.random.default_rng(0).normal(size=400)), [ko.Mean() == 1], **UNIT
    ),
    "plane": lambda: ko.Problem(ko.Gaussian([0, 0], std=0.5), [ko.Mean() == [3, 1]], **UNIT),
    "edge": lambda: ko.Problem(ko.Gaussian([0, 0], std=1), [ko.Probability("x + y > 0") <= 0.1], **UNIT),
    "frozen": lambda: ko.Problem(
        ko.Gaussian([0, 0], cov=[[1, 0.8], [0.8, 1]]),
        [ko.Mean("x") == 1],
        cost=ko.EntropyProduction(frozen=["y"]),
        **UNIT,
    ),
    "four": lambda: ko.Problem(
        ko.Gaussian([0] * 4, std=1), [ko.Mean() == [0, 2, 0, 1]], axes=["a", "b", "c", "d"], **UNIT
    ),
    "four_samples": lambda: ko.Problem(
        ko.Samples(np.random.default_rng(0).normal(size=(99, 4))),
        [ko.Mean("a") == 1],
        axes=list("abcd"),
        **UNIT,
    ),
    "far": lambda: ko.Problem(ko.Gaussian([0, 0], std=0.001), [ko.Mean() == [10, 5]], **UNIT),
    "marked_up": _marked_up,
}


@functools.cache
def solved(name, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ko.InaccurateWarning)
        return ko.solve(_PROBLEMS[name](), **options)
