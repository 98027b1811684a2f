"""A candidate, and how well it is known."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from kantoropt.bounds.evidence import Plan
from kantoropt.canonical.task import Task
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array, PointFunction

MOST_MASS_OFF_TABLE = 1e-3


@dataclass(frozen=True)
class Candidate:
    """Each group of alternatives holds plans that the user's data cannot tell from the plan itself.

    Within a group, the alternative that changes a figure least counts: a point mass that rounding pushes
    over an edge says nothing about the precision of the rest.
    """

    plan: Plan
    alternatives: tuple[tuple[Plan, ...], ...] = ()
    precision: str = ""  # in words, if the candidate is a table


def in_frame(function: Callable[[Array], Any], task: Task) -> PointFunction:
    """A user's map, between canonical points. It may be NaN where the user's is."""
    frame = task.frame

    def mapped(points: Array) -> Array:
        user = frame.to_domain(points) if task.box.periodic.any() else frame.to_user(points)
        argument = user[:, 0].copy() if task.dim == 1 else user.copy()
        try:
            result = np.asarray(function(argument))
            if np.iscomplexobj(result):  # as SciPy's Lambert W returns
                result = np.where(np.abs(result.imag) <= 1e-12 * np.abs(result), result.real, np.nan)
            result = result.astype(float, casting="same_kind")
        except Exception as error:
            raise InputError(
                f"map: the function failed on an array of shape {argument.shape} "
                f"({type(error).__name__}: {error}). It must take all points at once, as NumPy's do."
            ) from error
        if result.shape not in (argument.shape, user.shape):
            raise InputError(
                f"map: the function returned shape {result.shape} for points of shape {argument.shape}."
            )
        ends = frame.to_canonical(result.reshape(user.shape))
        return points + task.box.shortest(ends - points) if task.box.periodic.any() else ends

    return mapped


def rounding_of(values: Array) -> Array:
    """Half a unit in the last digit that a column was written with, whether by decimals or by figures."""
    sizes = np.where(values != 0, np.abs(values), np.abs(values[values != 0]).min(initial=1.0))
    leading = 10.0 ** np.floor(np.log10(sizes))
    units = []
    for lead in (np.full(values.shape, leading.max()), leading):
        # Round numbers in a short table are exact, not coarse: at least four figures are assumed.
        steps = (lead * 10.0**-digits for digits in range(3, 12))
        exact = (step for step in steps if (np.abs(values / step - np.round(values / step)) < 1e-3).all())
        units.append(next(exact, lead * 1e-12))
    single = np.spacing(sizes.astype(np.float32)) * np.array_equal(values, values.astype(np.float32))
    return np.maximum(np.maximum(*units), single) / 2
