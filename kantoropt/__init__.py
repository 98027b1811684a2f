"""Least-dissipation protocols for a Brownian particle, with a proved bracket on the optimum."""

from kantoropt.errors import IllPosed, InaccurateWarning, Infeasible, InputError
from kantoropt.model.costs import EntropyProduction, Work
from kantoropt.model.distributions import Boltzmann, Density, Gaussian, Mixture
from kantoropt.model.domain import Domain
from kantoropt.model.problem import Problem
from kantoropt.model.quantities import (
    KL,
    Convex,
    Correlation,
    Covariance,
    Distribution,
    Entropy,
    Expectation,
    FreeEnergy,
    Mean,
    MutualInformation,
    Probability,
    Variance,
)

__all__ = [
    "KL",
    "Boltzmann",
    "Convex",
    "Correlation",
    "Covariance",
    "Density",
    "Distribution",
    "Domain",
    "Entropy",
    "EntropyProduction",
    "Expectation",
    "FreeEnergy",
    "Gaussian",
    "IllPosed",
    "InaccurateWarning",
    "Infeasible",
    "InputError",
    "Mean",
    "Mixture",
    "MutualInformation",
    "Probability",
    "Problem",
    "Variance",
    "Work",
]
