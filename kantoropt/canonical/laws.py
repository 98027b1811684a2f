"""The model's distributions, as energies and measures in a frame."""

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
from kantoropt.canonical.functions import enclosing, with_features
from kantoropt.canonical.gaussians import gaussian_energy, gaussian_marks, soft_minimum
from kantoropt.canonical.line_measure import LineMeasure
from kantoropt.canonical.measure import Components, Measure
from kantoropt.canonical.space_measure import MOST_GRID_AXES, SpaceMeasure
from kantoropt.errors import InputError
from kantoropt.formula import elementary
from kantoropt.formula.planes import Planes
from kantoropt.model.distributions import Boltzmann, Density, Gaussian, Law, Mixture, SimpleLaw
from kantoropt.model.functions import PythonFunction
from kantoropt.numerics.arrays import Array, PointFunction, log_sum_exp
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic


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
    return with_features(energy_field, frame, functions[0]) if functions else energy_field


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


def _energy_planes(law: SimpleLaw, frame: Frame, kT: float) -> Enclosing | None:
    if not isinstance(law, Boltzmann | Density) or isinstance(law._function, PythonFunction):
        return None
    local = law._function._on_domain(frame.space.lower, frame.space.upper, frame.space.periodic)
    enclose, factor = (local._enclose, 1 / kT) if isinstance(law, Boltzmann) else (local._enclose_log, -1.0)
    planes = enclosing(enclose, frame)
    return lambda zs: planes(zs) * factor


def _energy(
    law: Law, frame: Frame, kT: float, key: str, plus: Field | None = None
) -> tuple[Field, Components | None]:
    """-ln p up to a constant, and its parts if it is a Gaussian mixture before walls cut it."""
    if isinstance(law, Gaussian):
        parts = [(1.0, frame.to_canonical(law._mean[None])[0], frame.inverse @ law._cov @ frame.inverse.T)]
        return gaussian_energy(parts, frame, key), parts
    if isinstance(law, Mixture):
        return _mixture_energy(law, frame, kT, key)
    assert isinstance(law, SimpleLaw)
    energy = energy_of(law, frame, kT)
    if plus is not None:
        energy = combine([(1.0, energy), (1.0, plus)], frame.space.dim)
    if (bowl := energy.quadratic) and _is_definite(bowl.matrix):
        cov = np.linalg.inv(2 * bowl.matrix)
        parts = [(1.0, -cov @ bowl.vector, cov)]
        return Field(bowl, bowl, marks=gaussian_marks(parts)), parts
    if bowl and frame.space.is_open:
        raise InputError(
            f"{key} does not confine the particle. Make it rise in every direction, or set walls."
        )
    return energy, None


def _is_definite(matrix: Array) -> bool:
    scale = np.diag(matrix)
    return bool((scale > 0).all() and np.linalg.eigvalsh(matrix / np.sqrt(np.outer(scale, scale)))[0] > 1e-12)


def _mixture_energy(law: Mixture, frame: Frame, kT: float, key: str) -> tuple[Field, Components | None]:
    found = [_energy(part, frame, kT, key) for part in law._parts]
    # Walls cut only stated Gaussians after mixing, and not a formula that happens to be one.
    is_mixed_first = frame.space.is_open or all(isinstance(leaf, Gaussian) for leaf in law._leaves())
    if is_mixed_first and all(components for _, components in found):
        parts = [
            (share * weight, mean, cov)
            for share, (_, components) in zip(law._weights, found, strict=True)
            for weight, mean, cov in components or []
        ]
        return gaussian_energy(parts, frame, key), parts
    measures = [measure_of(part, frame, kT, key) for part in law._parts]
    return _mixed(law, [(measure.energy, measure.log_norm) for measure in measures]), None


def _mixed(law: Mixture, parts: list[tuple[Field, Estimate]]) -> Field:
    logs = np.log(law._weights) - [log_norm.value for _, log_norm in parts]
    fields = [energy for energy, _ in parts]

    def planes(zs: list[Planes]) -> Planes:
        return soft_minimum([field.enclose(zs) - log for field, log in zip(fields, logs, strict=True)])

    return Field(
        lambda points: -log_sum_exp(logs[:, None] - np.stack([field(points) for field in fields]), axis=0),
        switches=tuple(switch for field in fields for switch in field.switches),
        marks=join_marks([field.marks for field in fields]),
        is_opaque=any(field.is_opaque for field in fields),
        planes=planes if all(field.can_enclose for field in fields) else None,
    )
