"""What is minimised."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.errors import InputError
from kantoropt.model import checks
from kantoropt.model.formula import as_potential
from kantoropt.model.functions import Function


class EntropyProduction:
    """Entropy production in units of Boltzmann's constant.

    `frozen` axes do not move. `weights`, one per axis, weigh each axis's share of the cost.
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
    """The mean work done on the particle by a protocol that ends in `final_potential`.

    `initial_potential` defaults to that of a Boltzmann initial distribution, and else to -kT ln p0.
    """

    def __init__(self, final_potential: Any, *, initial_potential: Any = None) -> None:
        self._final = as_potential(final_potential, "cost.final_potential")
        self._initial = (
            None if initial_potential is None else as_potential(initial_potential, "cost.initial_potential")
        )

    def _functions(self) -> list[Function]:
        return [self._final] if self._initial is None else [self._final, self._initial]
