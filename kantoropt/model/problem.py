"""A whole problem, checked for consistency."""

import keyword
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kantoropt.errors import InputError, suggestion
from kantoropt.model import checks
from kantoropt.model import quantities as q
from kantoropt.model.checks import MOST_AXES
from kantoropt.model.costs import EntropyProduction, Work
from kantoropt.model.distributions import Law, as_law
from kantoropt.model.domain import Domain, Space
from kantoropt.model.functions import Function
from kantoropt.model.units import DIFFUSIVITY, TIME, Units

DEFAULT_AXES = ("x", "y", "z")
MOST_CONSTRAINTS = 50


class Problem:
    """Start in `initial`, and meet the `constraints` within `duration` at the least `cost`."""

    def __init__(
        self,
        initial: Any,
        constraints: Sequence[q.Constraint | q.Convex] = (),
        *,
        duration: Any,
        diffusion: Any,
        cost: EntropyProduction | Work | None = None,
        kT: Any = None,
        temperature: Any = None,
        units: Mapping[str, str] | None = None,
        domain: Domain | None = None,
        axes: Sequence[str] | None = None,
        final_family: str | None = None,
    ) -> None:
        self._initial = as_law(initial, "initial")
        self._constraints = _constraint_list(constraints)
        self._cost = EntropyProduction() if cost is None else cost
        self._domain = Domain() if domain is None else domain
        self._final_family = final_family
        if not isinstance(self._cost, EntropyProduction | Work):
            raise InputError(f"cost must be EntropyProduction(...) or Work(...), not {cost!r:.60}.")
        if not isinstance(self._domain, Domain):
            raise InputError(f"domain must be a Domain, such as Domain(x=(0, 1)), not {domain!r:.60}.")
        if final_family not in (None, "gaussian"):
            raise InputError(f'final_family must be "gaussian" or left out, not {final_family!r:.60}.')

        system = Units(units, kT, temperature)
        self._units, self._kT = system.names, system.kT
        self._duration = float(checks.positive(system.number(duration, TIME, "duration"), "duration"))
        rates = checks.positive(system.number(diffusion, DIFFUSIVITY, "diffusion"), "diffusion", 1)

        self._space = _space(self._axis_names(axes), self._domain, self._functions(), self._laws())
        _check_length(rates.size if rates.ndim else self._space.dim, "diffusion", self._space)
        self._diffusion = np.broadcast_to(rates, self._space.dim).copy()
        _check_length(self._initial._dim, "initial", self._space)
        self._check_cost()
        if system.in_degrees:
            _refuse_radians(self._space, self._functions())
        for constraint in self._constraints:
            if isinstance(constraint, q.Constraint):
                _check_constraint(constraint, self._space, system.in_degrees)
        for law in self._laws():
            law._check_space(self._space)

    def __repr__(self) -> str:
        cost = "work" if isinstance(self._cost, Work) else "entropy production"
        task = "; ".join(map(str, self._constraints)) or "no constraints"
        duration = f"{self._duration:g} {self._units.get('time', '')}".strip()
        start = f"{type(self._initial).__name__} in {', '.join(self._space.axes)}"
        return f"<Problem: least {cost} from {start}, duration {duration}: {task}>"

    def _laws(self) -> list[Law]:
        """Every distribution in the problem, with mixtures taken apart."""
        found = self._initial._leaves()
        for constraint in self._constraints:
            if isinstance(constraint, q.Constraint) and isinstance(constraint.quantity, q.KL):
                found += constraint.quantity._reference._leaves()
            elif isinstance(constraint, q.Constraint) and isinstance(constraint.bound, Law):
                found += constraint.bound._leaves()
        return found

    def _functions(self) -> list[Function]:
        found = self._initial._functions() + self._cost._functions()
        for constraint in self._constraints:
            if isinstance(constraint, q.Constraint):
                found += constraint.quantity._functions()
                found += constraint.bound._functions() if isinstance(constraint.bound, Law) else []
        return found

    def _axis_names(self, axes: Sequence[str] | None) -> tuple[str, ...]:
        if axes is None:
            used = {*self._domain._walls, *self._domain._periodic}
            used = used.union(*(function._names for function in self._initial._functions()))
            last = max((k + 1 for k, name in enumerate(DEFAULT_AXES) if name in used), default=1)
            count = max(self._initial._dim or 1, last)
            if count > len(DEFAULT_AXES):
                raise InputError(f"axes: the initial distribution has {count} axes, so they need names.")
            return DEFAULT_AXES[:count]
        named = checks.names(axes, "axes")
        if not 1 <= len(named) <= MOST_AXES:
            raise InputError(f"axes must name between 1 and {MOST_AXES} axes, not {len(named)}.")
        for name in named:
            if not name.isidentifier() or keyword.iskeyword(name) or name in ("pi", "periodic"):
                raise InputError(f"axes: {name!r:.60} cannot name an axis. Use a word such as x1 or phi.")
        return named

    def _check_cost(self) -> None:
        if isinstance(self._cost, Work):
            return
        _check_axes(self._cost._frozen, "cost.frozen", self._space.axes)
        if len(self._cost._frozen) == self._space.dim:
            raise InputError("cost.frozen lists every axis, so nothing can move.")
        if self._cost._weights is not None:
            _check_length(len(self._cost._weights), "cost.weights", self._space)


def _constraint_list(constraints: Any) -> tuple[q.Constraint | q.Convex, ...]:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    for item in listed:
        if not isinstance(item, q.Constraint | q.Convex):
            raise InputError(f"constraints must be comparisons such as Mean() == 1, not {item!r:.60}.")
    if len(listed) > MOST_CONSTRAINTS:
        raise InputError(f"constraints: {len(listed)} are more than the limit of {MOST_CONSTRAINTS}.")
    return tuple(listed)


def _check_axes(used: Sequence[str], key: str, axes: Sequence[str]) -> None:
    for name in used:
        if name not in axes:
            hint = suggestion(name, axes)
            raise InputError(f"{key}: {name!r} is no axis of this {len(axes)}-dimensional problem. {hint}")


def _check_length(length: int | None, key: str, space: Space) -> None:
    if length not in (None, space.dim):
        raise InputError(
            f"{key} is for {length} dimension(s), but the problem has {space.dim}: {', '.join(space.axes)}."
        )


def _space(axes: tuple[str, ...], domain: Domain, functions: list[Function], laws: list[Law]) -> Space:
    """The walls that the domain gives, and on the other axes the range that all tables cover."""
    _check_axes([*domain._walls, *domain._periodic], "domain", axes)
    lower, upper = np.full(len(axes), -np.inf), np.full(len(axes), np.inf)
    space = Space(axes, lower, upper, np.array([name in domain._periodic for name in axes]))
    for function in functions:
        _check_axes(sorted(function._names), f"the formula {str(function)!r:.80}", axes)
        _check_length(function._dim, f"the table {function}", space)
        for k, (first, last) in enumerate(function._span or ()):
            lower[k], upper[k] = max(lower[k], first), min(upper[k], last)
        for k, declared in enumerate(function._periodic or ()):
            space.periodic[k] |= declared and axes[k] not in domain._walls
    for k, name in enumerate(axes):
        periods = [law._periods[k] for law in laws if len(law._periods) > k]
        space.periodic[k] |= any(periods) and name not in domain._walls
        if space.periodic[k] and name not in domain._walls:
            rings = [*periods, *(function._ring(k) for function in functions)]
            lower[k], upper[k] = next(filter(None, rings), (-np.inf, np.inf))
        lower[k], upper[k] = domain._walls.get(name, (lower[k], upper[k]))
        if not lower[k] < upper[k]:
            raise InputError(f"domain.{name}: the tables have no range of {name} in common.")
        if space.periodic[k] and not np.isfinite(upper[k] - lower[k]):
            raise InputError(f"domain.periodic: {name} needs its two ends, as in {name} = [0, 360].")
    for function in functions:
        function._on_domain(lower, upper, space.periodic)  # a table that does not cover the domain refuses
    return space


def _refuse_radians(space: Space, functions: list[Function]) -> None:
    """In a problem in degrees, what was surely meant in radians."""
    for name, length, is_periodic in zip(space.axes, space.upper - space.lower, space.periodic, strict=True):
        if is_periodic and abs(length - 2 * np.pi) < 1e-2:
            raise InputError(
                f"units.length is degrees, but {name} has the period 2 pi. "
                'Write length = "rad", or give the ends and the data in degrees.'
            )
    for function in functions:
        if function._fastest_wave() >= 0.5:
            raise InputError(
                f"the formula {str(function)!r:.80}: units.length is degrees, but sin, cos and tan "
                f"take radians. Convert the angle, as in cos({space.axes[0]}*pi/180)."
            )


def _check_constraint(constraint: q.Constraint, space: Space, in_degrees: bool) -> None:
    quantity, key = constraint.quantity, f"{constraint.quantity._key}.{constraint.sense}"
    _check_axes(quantity._axes, quantity._key, space.axes)
    if isinstance(quantity, q.Mean | q.Variance | q.Covariance | q.Correlation):
        for name in quantity._axes or space.axes:
            if space.periodic[space.axes.index(name)]:
                angle = f"{name}*pi/180" if in_degrees else name
                raise InputError(
                    f"{quantity._key}: {name} is periodic, so it has no {quantity._key}. "
                    f"Limit the expectation of cos({angle}) and sin({angle}) instead."
                )
    if isinstance(quantity, q.Mean) and quantity._axes and constraint.bound.size != 1:
        raise InputError(f"{key} must be one number, because the mean is along one axis.")
    if isinstance(quantity, q.Mean | q.Covariance) and not quantity._axes:
        _check_length(len(np.atleast_1d(constraint.bound)), key, space)
    if isinstance(quantity, q.Variance) and not quantity._axes and space.dim > 1:
        raise InputError(f"variance.axis is needed with {space.dim} axes. Or limit the covariance.")
    if isinstance(quantity, q.KL):
        _check_length(quantity._reference._dim, "kl.reference", space)
    if isinstance(quantity, q.Distribution):
        _check_length(constraint.bound._dim, key, space)
    if isinstance(quantity, q.Probability) and not 0 <= constraint.bound <= 1:
        raise InputError(f"{key} must be between 0 and 1, not {constraint.bound:g}.")
    if isinstance(quantity, q.Correlation) and not -1 <= constraint.bound <= 1:
        raise InputError(f"{key} must be between -1 and 1, not {constraint.bound:g}.")
