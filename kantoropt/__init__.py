"""Least-dissipation protocols in stochastic thermodynamics, with a verifiable bracket on the optimum."""

from kantoropt.api.certify import certify
from kantoropt.api.pareto import pareto_front
from kantoropt.api.simulate import simulate
from kantoropt.api.solution import Solution, load_solution
from kantoropt.api.solve import solve
from kantoropt.api.sweeps.attempt import Unsolved
from kantoropt.api.sweeps.sweep import sweep
from kantoropt.errors import DataWarning, IllPosed, InaccurateWarning, Infeasible, InputError
from kantoropt.files.problem_file import load
from kantoropt.knobs.control import Control, Knob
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
from kantoropt.model.samples import Samples
from kantoropt.model.states import States
from kantoropt.model.table import Table

__all__ = [
    "KL",
    "Boltzmann",
    "Control",
    "Convex",
    "Correlation",
    "Covariance",
    "DataWarning",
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
    "Knob",
    "Mean",
    "Mixture",
    "MutualInformation",
    "Probability",
    "Problem",
    "Samples",
    "Solution",
    "States",
    "Table",
    "Unsolved",
    "Variance",
    "Work",
    "certify",
    "load",
    "load_solution",
    "pareto_front",
    "simulate",
    "solve",
    "sweep",
]
