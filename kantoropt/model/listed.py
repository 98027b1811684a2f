"""A function on discrete states, given by its value in each."""

from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.model import checks
from kantoropt.model.functions import Axes, Function
from kantoropt.numerics.arrays import Array

_MOST_SHOWN = 12


class Listed(Function):
    """Nested lists, with the first axis outermost. A value may be `inf`."""

    def __init__(self, given: Any, key: str) -> None:
        if checks.has_units(given):
            raise InputError(f"{key} must hold plain numbers in the problem's units, not {given!r:.60}.")
        try:
            values = np.asarray(given)
        except ValueError:
            raise InputError(f"{key}: the nested lists must have rows of equal length.") from None
        if values.dtype.kind not in "biuf" or not values.size or np.isnan(values).any():
            raise InputError(f"{key} must be a list with a number for each state, not {given!r:.60}.")
        self.values, self.key = values.astype(float), key
        if np.abs(self.values[np.isfinite(self.values)]).max(initial=0) > checks.LARGEST:
            raise InputError(f"{key} is beyond the limit of {checks.LARGEST:g}. Use other units.")

    @property
    def is_region(self) -> bool:
        return bool(np.isin(self.values, (0, 1)).all())

    def __str__(self) -> str:
        if self.values.size > _MOST_SHOWN:
            return f"a list of {' x '.join(map(str, self.values.shape))} numbers"
        text = np.array2string(self.values, separator=", ", formatter={"all": "{:g}".format})  # type: ignore[arg-type]
        return " ".join(text.split())

    def _values(self, points: Array, axes: Axes) -> Array:
        return self.values[tuple(points.T.astype(int))]

    def _on_domain(self, lower: Array, upper: Array, periodic: Array) -> Function:
        raise InputError(
            f"{self.key} is a list of numbers, which needs discrete states. In a continuum it must be a "
            'distribution such as Gaussian(0, std=1), or a formula such as "x^2/2", a table or a function.'
        )


def is_list(given: Any) -> bool:
    return isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
