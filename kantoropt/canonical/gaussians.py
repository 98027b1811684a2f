"""The energy of a mixture of Gaussians, which wraps round a periodic axis."""

import functools
import itertools

import numpy as np

from kantoropt.canonical.field import (
    Field,
    quadratic_planes,
)
from kantoropt.canonical.frame import Frame
from kantoropt.canonical.measure import Components
from kantoropt.errors import InputError
from kantoropt.formula import elementary
from kantoropt.formula.interval import Interval
from kantoropt.formula.planes import EVERYWHERE, NOWHERE, Planes, on_circles, where
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.quadratic import Quadratic

_MOST_TURNS = 30


def gaussian_energy(parts: Components, frame: Frame, key: str) -> Field:
    box = frame.box
    if is_wrapped := box.periodic.any():
        parts = [(w, image, cov) for w, mean, cov in parts for image in _images(mean, cov, frame, key)]
    terms = [
        (np.log(w) - np.linalg.slogdet(2 * np.pi * cov)[1] / 2, mean, np.linalg.inv(cov) / 2)
        for w, mean, cov in parts
    ]
    bowls = [Quadratic(precision, np.zeros(len(mean)), -height) for height, mean, precision in terms]

    def values(points: Array) -> Array:
        points = box.wrap(points) if is_wrapped else points
        energies = [bowl(points - mean) for bowl, (_, mean, _) in zip(bowls, terms, strict=True)]
        if len(energies) == 1:
            return energies[0]
        least = functools.reduce(np.minimum, energies)
        return least - np.log(sum(np.exp(least - energy) for energy in energies))

    def on_one_turn(zs: list[Planes]) -> Planes:
        offsets = ([z - at for z, at in zip(zs, mean, strict=True)] for _, mean, _ in terms)
        return soft_minimum(list(map(quadratic_planes, bowls, offsets)))

    circles = {int(k): (float(box.lower[k]), Interval(box.period[k])) for k in np.flatnonzero(box.periodic)}
    quadratic = None
    if len(terms) == 1 and not box.periodic.any():
        height, mean, precision = terms[0]
        quadratic = Quadratic(precision, -2 * precision @ mean, mean @ precision @ mean - height)
    planes = functools.partial(on_circles, on_one_turn, circles=circles)
    return Field(values, quadratic, marks=gaussian_marks(parts), is_smooth=True, planes=planes)


def gaussian_marks(parts: Components) -> tuple[Array, ...]:
    steps = np.array([-6, -3, 0, 3, 6])[:, None]
    places = np.concatenate([mean + steps * np.sqrt(np.diag(cov)) for _, mean, cov in parts])
    return tuple(np.unique(axis) for axis in places.T)


def soft_minimum(energies: list[Planes]) -> Planes:
    """-ln sum exp(-energy). A part adds nothing where it is forbidden."""
    logs = []
    for energy in energies:
        if np.any(energy.holes):
            most = np.where(energy.holes == EVERYWHERE, -np.finfo(float).max, -energy.low)
            energy = where(energy.holes == NOWHERE, energy, Planes.of(Interval(-most, np.inf)))
        logs.append(-energy)
    return -functools.reduce(elementary.logaddexp, logs)


def _images(mean: Array, cov: Array, frame: Frame, key: str) -> list[Array]:
    """The copies of a Gaussian's centre, whole turns apart, that reach into the domain."""
    box = frame.box
    turns = np.where(box.periodic, np.ceil(9 * np.sqrt(np.diag(cov)) / np.maximum(box.period, 1e-99)), 0)
    if turns.max() > _MOST_TURNS:
        raise InputError(f'{key}: the Gaussian is many times wider than the period. Use density = "1".')
    home = box.wrap(mean[None])[0]
    shifts = itertools.product(*(range(-int(count), int(count) + 1) for count in turns))
    return [home + box.period * np.array(shift) for shift in shifts]
