"""The Kantorovich program on a grid: CVXPY and Clarabel find the final masses, and POT the plan."""

from kantoropt.engines.coupling.engine import answers
from kantoropt.engines.coupling.result import Coupling

__all__ = ["Coupling", "answers"]
