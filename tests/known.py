"""Problems from the paper, and independent answers to them."""

import numpy as np
from scipy import integrate, optimize, special, stats

import kantoropt as ko

BIT = ko.Mixture([ko.Gaussian(-1, std=0.3), ko.Gaussian(1, std=0.3)])
DOUBLE_WELL = "-log(exp(-(x - 1)^2/0.18) + exp(-(x + 1)^2/0.18))"


def problem(initial, *constraints, duration=1, diffusion=1, **options):
    return ko.Problem(initial, list(constraints), duration=duration, diffusion=diffusion, **options)


def holds(solution, truth, slack=1e-11):
    """The bracket holds the truth, and is as narrow as was asked."""
    margin = slack * abs(truth)
    assert solution.lower - margin <= truth <= solution.upper + margin, (solution, truth)
    assert solution.status == "optimal", solution


def overlap(one, other):
    assert max(one.lower, other.lower) <= min(one.upper, other.upper) + 1e-12 * abs(one.value), (one, other)


def free_energy_control():
    return problem(ko.Gaussian(0, std=0.35), ko.KL(BIT) <= 0.3)


def erasure_by_moment():
    return problem(BIT, ko.Expectation("exp(2*x)") == 0.5631)


def erasure_by_work(error, duration=1):
    limit = ko.Probability("x > 0") <= error
    return problem(ko.Boltzmann(DOUBLE_WELL), limit, cost=ko.Work(DOUBLE_WELL), duration=duration)


def bit_density(x):
    return (stats.norm.pdf(x, -1, 0.3) + stats.norm.pdf(x, 1, 0.3)) / 2


def over_bit(function, lower=-5, upper=5):
    return integrate.quad(
        lambda x: bit_density(x) * function(x), lower, upper, epsabs=1e-14, epsrel=1e-13, limit=200
    )[0]


def fitted(family, lower, upper):
    """The member of a family of maps that meets the exponential moment."""
    root = optimize.brentq(
        lambda a: over_bit(lambda x: np.exp(2 * family(a, x))) - 0.5631, lower, upper, xtol=1e-14
    )
    return lambda x: family(root, x)


def lambert(alpha, x):
    return x - special.lambertw(alpha * np.exp(2 * x)).real / 2
