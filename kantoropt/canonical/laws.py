"""The model's functions and distributions, as fields and measures in a frame."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from kantoropt.canonical.field import (
    Enclosing,
    Field,
    canonical_marks,
    combine,
    in_frame,
    join_marks,
    quadratic_field,
    quadratic_planes,
)
from kantoropt.canonical.frame import Frame
from kantoropt.canonical.line_features import features_between
from kantoropt.canonical.line_measure import LineMeasure
from kantoropt.canonical.line_scan import region_marks
from kantoropt.canonical.measure import Components, Measure
from kantoropt.canonical.space_measure import MOST_GRID_AXES, SpaceMeasure
from kantoropt.errors import InputError
from kantoropt.formula import elementary
from kantoropt.formula.interval import Interval
from kantoropt.formula.planes import EVERYWHERE, NOWHERE, Planes, on_circles, where
from kantoropt.model.distributions import Boltzmann, Density, Gaussian, Law, Mixture, SimpleLaw
from kantoropt.model.functions import Axes, Function, PythonFunction
from kantoropt.numerics.arrays import Array, PointFunction, log_sum_exp
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic

_MOST_TURNS = 30


def function_field(function: Function, frame: Frame, is_region: bool = False) -> Field:
    """A place where the function is undefined, or overflows, is forbidden."""
    space = frame.space
    quadratic = function._quadratic(space.axes, frame.centre, frame.basis)
    if quadratic and not space.periodic.any():
        return quadratic_field(quadratic)
    local = function._on_domain(space.lower, space.upper, space.periodic)

    def values(points: Array) -> Array:
        found = local._values(frame.to_domain(points), space.axes)
        if is_region and isinstance(local, PythonFunction) and not np.isin(found, (0, 1)).all():
            raise InputError("probability.region: the function must return True or False for each point.")
        return np.where(np.isnan(found), np.inf, found)

    marks = canonical_marks(frame, [local._landmarks(k) for k in range(space.dim)])
    opaque = isinstance(local, PythonFunction)
    if opaque and is_region and space.dim == 1:
        marks = (region_marks(Field(values), frame.box.lower[0], frame.box.upper[0]),)
    switches = in_frame(frame, local._switches(space.axes))
    planes = None if opaque else _in_frame(local._enclose, frame)
    return _with_features(Field(values, None, switches, marks, is_region, opaque, planes=planes), frame)


def _with_features(field: Field, frame: Frame) -> Field:
    if frame.space.dim > 1 or not field.can_enclose:
        return field
    found = features_between(field, frame.box.lower[0], frame.box.upper[0])
    return replace(field, marks=join_marks([field.marks, (found,)]))


def _in_frame(enclose: Callable[[list[Planes], Axes], Planes | None], frame: Frame) -> Enclosing:
    return lambda zs: frame.enclose(lambda xs: cast(Planes, enclose(xs, frame.space.axes)), zs)


def _energy_planes(law: SimpleLaw, frame: Frame, kT: float) -> Enclosing | None:
    if not isinstance(law, Boltzmann | Density) or isinstance(law._function, PythonFunction):
        return None
    local = law._function._on_domain(frame.space.lower, frame.space.upper, frame.space.periodic)
    enclose, factor = (local._enclose, 1 / kT) if isinstance(law, Boltzmann) else (local._enclose_log, -1.0)
    planes = _in_frame(enclose, frame)
    return lambda zs: planes(zs) * factor


def _soft_minimum(energies: list[Planes]) -> Planes:
    """-ln sum exp(-energy). A part adds nothing where it is forbidden."""
    logs = []
    for energy in energies:
        if np.any(energy.holes):
            most = np.where(energy.holes == EVERYWHERE, -np.finfo(float).max, -energy.low)
            energy = where(energy.holes == NOWHERE, energy, Planes.of(Interval(-most, np.inf)))
        logs.append(-energy)
    return -functools.reduce(elementary.logaddexp, logs)


def measure_of(
    law: Law, frame: Frame, kT: float, key: str, plus: Field | None = None, rough: bool = False
) -> Measure:
    """The law's distribution, or with `plus`, that whose energy is higher by this field."""
    energy, components = _energy(law, frame, kT, key, plus)
    measure = (LineMeasure if frame.space.dim == 1 else SpaceMeasure)(energy, frame.box, key)
    if isinstance(measure, SpaceMeasure):
        measure.is_rough = rough
    if components and frame.space.is_open:
        mean = np.sum([weight * centre for weight, centre, _ in components], axis=0)
        cov = np.sum([w * (c + np.outer(m - mean, m - mean)) for w, m, c in components], axis=0)
        measure.components, measure.exact_moments = components, (mean, cov)
    elif isinstance(law, SimpleLaw):
        if plus is None and (moments := law._moments(frame.space)):
            centre = frame.to_canonical(moments[0][None])[0]
            measure.exact_moments = centre, frame.inverse @ moments[1] @ frame.inverse.T
        elif law._functions():
            require_defined(law._log_density(frame.space, kT), measure, frame, key, margin=0.25)
    return measure


def reference_of(law: Law, frame: Frame, kT: float, key: str) -> tuple[Field, Estimate]:
    """The energy and ln Z of a distribution that needs a norm, but no variance."""
    try:
        measure = measure_of(law, frame, kT, key)
        return measure.energy, measure.log_norm
    except InputError:
        if not isinstance(law, SimpleLaw | Mixture):
            raise
    if isinstance(law, Mixture):
        parts = [reference_of(part, frame, kT, key) for part in law._parts]
        return _mixed(law, parts), Estimate(0.0, max(log_norm.error for _, log_norm in parts))
    # Divided by 1 + |z|^2, it has a variance if it had a norm, and the mean of 1 + |z|^2 restores that norm.
    dim = frame.space.dim
    factor = Quadratic(np.eye(dim), np.zeros(dim), 1.0)
    log_factor = Field(
        lambda points: np.log(factor(points)),
        is_smooth=True,
        planes=lambda zs: elementary.log(quadratic_planes(factor, zs)),
    )
    lighter = measure_of(law, frame, kT, key, plus=log_factor)
    restored = lighter.integrate([quadratic_field(factor)])[0].alone()
    return energy_of(law, frame, kT), lighter.log_norm.alone() + restored.log()


def require_defined(function: PointFunction, near: Measure, frame: Frame, key: str, margin: float) -> None:
    """Refuse a function of the user's coordinates that is NaN where a measure has its mass."""
    if near.dim > MOST_GRID_AXES:
        return
    lower, upper = near.support
    pad = margin * (upper - lower)
    lower, upper = np.maximum(lower - pad, frame.box.lower), np.minimum(upper + pad, frame.box.upper)
    spread = np.mod(np.arange(1, 2001)[:, None] * np.sqrt([2, 3, 5])[: near.dim], 1)
    points = lower + (upper - lower) * spread
    if not margin:
        points = points[np.isfinite(near.energy(points))]
    places = frame.to_domain(points)
    bad = places[np.isnan(function(places))]
    if len(bad):
        nearest = bad[np.argmin(np.abs(frame.to_canonical(bad)).sum(axis=1))]
        where = ", ".join(f"{name} = {x:.4g}" for name, x in zip(frame.space.axes, nearest, strict=True))
        fault = "negative or undefined" if margin else "undefined"
        raise InputError(f"{key} is {fault} at {where}. Correct it, or set walls that leave that place out.")


def _energy(
    law: Law, frame: Frame, kT: float, key: str, plus: Field | None = None
) -> tuple[Field, Components | None]:
    """-ln p up to a constant, and its parts if it is a Gaussian mixture before walls cut it."""
    if isinstance(law, Gaussian):
        parts = [(1.0, frame.to_canonical(law._mean[None])[0], frame.inverse @ law._cov @ frame.inverse.T)]
        return _gaussian_energy(parts, frame, key), parts
    if isinstance(law, Mixture):
        return _mixture_energy(law, frame, kT, key)
    assert isinstance(law, SimpleLaw)
    energy = energy_of(law, frame, kT)
    if plus is not None:
        energy = combine([(1.0, energy), (1.0, plus)], frame.space.dim)
    if (bowl := energy.quadratic) and _is_definite(bowl.matrix):
        cov = np.linalg.inv(2 * bowl.matrix)
        parts = [(1.0, -cov @ bowl.vector, cov)]
        return Field(bowl, bowl, marks=_gaussian_marks(parts)), parts
    if bowl and frame.space.is_open:
        raise InputError(
            f"{key} does not confine the particle. Make it rise in every direction, or set walls."
        )
    return energy, None


def energy_of(law: SimpleLaw, frame: Frame, kT: float) -> Field:
    """-ln p up to a constant, whether or not p has a norm."""
    space = frame.space
    exponent = None if space.periodic.any() else law._log_quadratic(space, kT, frame.centre, frame.basis)
    if exponent:
        return quadratic_field(exponent.scaled(-1))
    log_density = law._log_density(space, kT)

    def values(points: Array) -> Array:
        found = -log_density(frame.to_domain(points))
        return np.where(np.isnan(found) | (found == -np.inf), np.inf, found)  # a pole has no mass

    functions = law._functions()
    energy_field = Field(
        values,
        switches=in_frame(frame, (level for each in functions for level in each._switches(space.axes))),
        marks=canonical_marks(frame, [law._landmarks(k) for k in range(space.dim)]),
        is_opaque=any(isinstance(function, PythonFunction) for function in functions),
        planes=_energy_planes(law, frame, kT),
    )
    return _with_features(energy_field, frame)


def _is_definite(matrix: Array) -> bool:
    scale = np.diag(matrix)
    return bool((scale > 0).all() and np.linalg.eigvalsh(matrix / np.sqrt(np.outer(scale, scale)))[0] > 1e-12)


def _mixture_energy(law: Mixture, frame: Frame, kT: float, key: str) -> tuple[Field, Components | None]:
    found = [_energy(part, frame, kT, key) for part in law._parts]
    if all(components for _, components in found):
        parts = [
            (share * weight, mean, cov)
            for share, (_, components) in zip(law._weights, found, strict=True)
            for weight, mean, cov in components or []
        ]
        return _gaussian_energy(parts, frame, key), parts
    measures = [measure_of(part, frame, kT, key) for part in law._parts]
    return _mixed(law, [(measure.energy, measure.log_norm) for measure in measures]), None


def _mixed(law: Mixture, parts: list[tuple[Field, Estimate]]) -> Field:
    logs = np.log(law._weights) - [log_norm.value for _, log_norm in parts]
    fields = [energy for energy, _ in parts]

    def planes(zs: list[Planes]) -> Planes:
        return _soft_minimum([field.enclose(zs) - log for field, log in zip(fields, logs, strict=True)])

    return Field(
        lambda points: -log_sum_exp(logs[:, None] - np.stack([field(points) for field in fields]), axis=0),
        switches=tuple(switch for field in fields for switch in field.switches),
        marks=join_marks([field.marks for field in fields]),
        is_opaque=any(field.is_opaque for field in fields),
        planes=planes if all(field.can_enclose for field in fields) else None,
    )


def _gaussian_marks(parts: Components) -> tuple[Array, ...]:
    steps = np.array([-6, -3, 0, 3, 6])[:, None]
    places = np.concatenate([mean + steps * np.sqrt(np.diag(cov)) for _, mean, cov in parts])
    return tuple(np.unique(axis) for axis in places.T)


def _gaussian_energy(parts: Components, frame: Frame, key: str) -> Field:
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
        return _soft_minimum(list(map(quadratic_planes, bowls, offsets)))

    circles = {int(k): (float(box.lower[k]), Interval(box.period[k])) for k in np.flatnonzero(box.periodic)}
    quadratic = None
    if len(terms) == 1 and not box.periodic.any():
        height, mean, precision = terms[0]
        quadratic = Quadratic(precision, -2 * precision @ mean, mean @ precision @ mean - height)
    planes = functools.partial(on_circles, on_one_turn, circles=circles)
    return Field(values, quadratic, marks=_gaussian_marks(parts), is_smooth=True, planes=planes)


def _images(mean: Array, cov: Array, frame: Frame, key: str) -> list[Array]:
    """The copies of a Gaussian's centre, whole turns apart, that reach into the domain."""
    box = frame.box
    turns = np.where(box.periodic, np.ceil(9 * np.sqrt(np.diag(cov)) / np.maximum(box.period, 1e-99)), 0)
    if turns.max() > _MOST_TURNS:
        raise InputError(f'{key}: the Gaussian is many times wider than the period. Use density = "1".')
    home = box.wrap(mean[None])[0]
    shifts = itertools.product(*(range(-int(count), int(count) + 1) for count in turns))
    return [home + box.period * np.array(shift) for shift in shifts]
