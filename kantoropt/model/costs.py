"""What is minimised."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.errors import InputError
from kantoropt.model import checks
from kantoropt.model.distributions import FunctionLike
from kantoropt.model.formula import as_potential
from kantoropt.model.functions import Function


class EntropyProduction:
    """The entropy produced on the way to the final distribution, in units of Boltzmann's constant.

    At best it is a transport cost: the least E[sum_k w_k (x_k - y_k)^2 / (D_k tau)] over all couplings of
    the initial position x and the final one y. This is the cost of a problem that names none.

    Parameters
    ----------
    frozen : sequence of str, optional
        Axes that do not move, such as a memory that feedback only reads.
    weights : array_like, optional
        The positive weight w_k of each axis's share. They are 1 unless given.

    Examples
    --------
    A unit shift along each axis costs the sum of the weights.

    >>> start, cost = ko.Gaussian([0, 0], std=1), ko.EntropyProduction(weights=[1, 3])
    >>> task = ko.Problem(start, [ko.Mean() == [1, 1]], cost=cost, duration=1, diffusion=1)
    >>> round(ko.solve(task).value, 6)
    4.0
    """

    def __init__(self, *, frozen: Sequence[str] = (), weights: ArrayLike | None = None) -> None:
        self._frozen = checks.names(frozen, "cost.frozen")
        self._weights = None if weights is None else np.atleast_1d(checks.numbers(weights, "cost.weights"))
        if self._weights is not None and (self._weights <= 0).any():
            raise InputError(
                f"cost.weights must be positive, not {self._weights.tolist()}. "
                "For the limit in which one axis takes all the weight, list that axis in cost.frozen."
            )

    def _functions(self) -> list[Function]:
        return []


class Work:
    """The mean work done on the particle by a protocol that ends in a given potential.

    W = kT Sigma + F[p; V_final] - F[p0; V_initial], with the entropy production Sigma and F = E[V] - kT S.

    Parameters
    ----------
    final_potential : str, Table, pathlib.Path or callable
        It need not hold an equilibrium: it may be flat, a constant force or a washboard. Far out, it must not
        fall faster than the cost of moving there rises.
    initial_potential : str, Table, pathlib.Path or callable, optional
        The default is the potential of a `Boltzmann` initial distribution, and else -kT ln p0.

    Examples
    --------
    Moving a trap of stiffness k by d takes at least k d^2 / (2 + k D tau / kT).

    >>> task = ko.Problem(ko.Boltzmann("x^2/2"), cost=ko.Work("(x - 3)^2/2"), duration=1, diffusion=1)
    >>> round(ko.solve(task).value, 6)
    3.0
    """

    def __init__(
        self, final_potential: FunctionLike, *, initial_potential: FunctionLike | None = None
    ) -> None:
        self._final = as_potential(final_potential, "cost.final_potential")
        self._initial = (
            None if initial_potential is None else as_potential(initial_potential, "cost.initial_potential")
        )

    def _functions(self) -> list[Function]:
        return [self._final] if self._initial is None else [self._final, self._initial]
