"""The density that stands for samples, as plain data, so that a result keeps what it was solved with."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.files.problem_parts import section
from kantoropt.model import checks
from kantoropt.model.domain import Space
from kantoropt.model.samples import Samples
from kantoropt.model.smoothing import MOST_CELLS, Bins, SmoothDensity
from kantoropt.numerics.arrays import Array

_KEYS = [field.name for field in dataclasses.fields(SmoothDensity)]
_AXIS_KEYS = [field.name for field in dataclasses.fields(Bins)]


def density_state(
    samples: Samples, space: Space | None, store: Callable[[Array], str]
) -> dict[str, Any] | None:
    """None, which leaves the smoothing to the reader, with no `space` or with too many axes for a density."""
    if space is None or space.dim not in MOST_CELLS:
        return None
    density = samples._smooth(space)
    return {
        **{
            key: np.asarray(getattr(density, key)).tolist() for key in _KEYS if key not in ("axes", "weights")
        },
        "axes": [dataclasses.asdict(bins) for bins in density.axes],
        "weights": store(density.weights),
    }


def restore_density(
    samples: Samples, stored: dict[str, Any], space: Space, array: Callable[[Any, int], Array]
) -> None:
    """`stored` is the entry of these samples. The first release wrote no density, and matched no circle."""
    samples._matches_circles = "density" in stored
    if stored.get("density") is None:
        return
    given, dim = section(stored["density"], "samples.density", _KEYS, _KEYS), space.dim
    axes = tuple(_bins(entry) for entry in given["axes"])
    weights = array(given["weights"], dim)
    if [bins.periodic for bins in axes] != space.periodic.tolist():
        raise InputError("samples.density.axes must be periodic where the domain is.")
    if weights.shape != tuple(bins.count + 4 for bins in axes) or not (weights >= 0).all():
        raise InputError("samples.density.weights must be count + 4 numbers on each axis, none negative.")
    if weights.max() > checks.LARGEST or not isinstance(given["is_exact"], bool):
        raise InputError("samples.density must have finite weights, and true or false for is_exact.")

    def numbers(key: str, axes: int) -> Array:
        found = checks.numbers(given[key], f"samples.density.{key}", axes)
        if found.shape != (dim,) * axes:
            raise InputError(f"samples.density.{key} must have the shape {(dim,) * axes}.")
        return found

    density = SmoothDensity(
        *(numbers("centre", 1), numbers("frame", 2), numbers("origin", 1), axes, weights),
        *(float(numbers("log_tail", 0)), float(numbers("log_jacobian", 0))),
        *(numbers("widths", 1), given["is_exact"]),
    )
    samples._adopt(density, space)


def _bins(entry: Any) -> Bins:
    key = "samples.density.axes"
    section(entry, key, _AXIS_KEYS, _AXIS_KEYS)
    if type(entry["count"]) is not int or entry["count"] < 1 or not isinstance(entry["periodic"], bool):
        raise InputError(f"{key} needs a whole number for count, and true or false for periodic.")
    start, step = checks.numbers(entry["start"], key, 0), checks.positive(entry["step"], key)
    return Bins(float(start), float(step), entry["count"], entry["periodic"])
