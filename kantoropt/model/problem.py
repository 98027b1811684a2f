"""A whole problem, checked for consistency."""

import keyword
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.errors import InputError, suggestion
from kantoropt.model import checks
from kantoropt.model import quantities as q
from kantoropt.model.checks import MOST_AXES
from kantoropt.model.costs import EntropyProduction, Work
from kantoropt.model.data import convert_data, warn_about_data
from kantoropt.model.distributions import Law, as_law
from kantoropt.model.domain import Domain, Space
from kantoropt.model.functions import Function
from kantoropt.model.kinds import KINDS, Given, Kind, kind_in
from kantoropt.model.units import DIFFUSIVITY, TIME, Units

DEFAULT_AXES = ("x", "y", "z")
MOST_CONSTRAINTS = 50


class HasDensity(Protocol):
    """One of SciPy's, or the `final` of a solution."""

    def pdf(self, x: ArrayLike, /) -> ArrayLike: ...


class Problem:
    """Start in `initial`, and meet the `constraints` within `duration` at the least `cost`.

    An overdamped particle obeys dx = -(D / kT) grad V(t, x) dt + sqrt(2 D) dW. By default V may have any
    shape. With `control` it has a few knobs. With `states` the particle jumps, and the rates are controlled.

    Parameters
    ----------
    initial : Gaussian, Mixture, Density, Boltzmann, Samples or a frozen SciPy distribution
        With `control`, None means equilibrium at the knobs' start. With `states`, it may be an array of
        probabilities.
    constraints : sequence of constraints
        Limits on the final distribution, such as ``Mean() == 1``.
    duration : float or str
        A number, or one with a unit, such as ``"50 ms"``.
    diffusion : float, str or a sequence of them
        D: one for all axes, or one for each. It is needed unless there are `states`.
    cost : EntropyProduction or Work, optional
        By default entropy production. With `control` it is the work, and is left out.
    kT, temperature : float or str, optional
        At most one of the two. By default kT is 1. `temperature` needs a unit of energy.
    units : mapping, optional
        The units of bare numbers and of results, as in ``{"length": "nm", "time": "s", "energy": "kT"}``.
    domain : Domain, optional
        Walls and periodic axes. By default space is open.
    axes : sequence of str, optional
        The names of the axes. By default x, y and z, as many as are used.
    final_family : {None, "gaussian"}
        Restricts the final distribution to a Gaussian.
    control : Control, optional
        A potential with a few knobs.
    states : States, optional
        Discrete states, and the jumps between them.
    activity, mobility : float or str, optional
        With `states`, one of the two stands in place of `diffusion`: the mean number of jumps in a unit of
        time, or the time average of the state mobility.

    Examples
    --------
    >>> import kantoropt as ko
    >>> ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1)
    <Problem: least entropy production from Gaussian in x, duration 1: mean equals 2>
    """

    _initial: Law
    _cost: EntropyProduction | Work
    _space: Space
    _budget: tuple[str, float]  # with states: "activity" or "mobility", and its value
    _final_family: str | None = None

    def __init__(
        self,
        initial: Law | HasDensity | None = None,
        constraints: Sequence[q.Constraint | q.Convex] = (),
        *,
        duration: float | str,
        diffusion: float | str | Sequence[float | str] | None = None,
        cost: EntropyProduction | Work | None = None,
        kT: float | str | None = None,
        temperature: float | str | None = None,
        units: Mapping[str, str] | None = None,
        domain: Domain | None = None,
        axes: Sequence[str] | None = None,
        final_family: str | None = None,
        control: Kind | None = None,
        states: Kind | None = None,
        activity: float | str | None = None,
        mobility: float | str | None = None,
    ) -> None:
        self._kind = _one_kind({"control": control, "states": states})
        self._constraints = _constraint_list(constraints)
        if not isinstance(cost, EntropyProduction | Work | None):
            raise InputError(f"cost must be EntropyProduction(...) or Work(...), not {cost!r:.60}.")
        system = Units(units, kT, temperature)
        self._units, self._kT = system.names, system.kT
        self._duration = float(checks.positive(system.number(duration, TIME, "duration"), "duration"))
        given = Given(initial, cost, diffusion, activity, mobility, domain, axes, final_family, system)
        if self._kind is None:
            self._set_up_continuum(given)
        else:
            self._kind._set_up(self, given)

    def _set_up_continuum(self, given: Given) -> None:
        given.refuse("goes with discrete states. In a continuum, give diffusion.", "activity", "mobility")
        if given.diffusion is None:
            raise InputError("The problem needs its diffusion, as in diffusion = 1.")
        system = given.units
        self._initial = as_law(given.initial, "initial")
        self._cost = EntropyProduction() if given.cost is None else given.cost
        self._domain = Domain() if given.domain is None else given.domain
        self._final_family = given.final_family
        if not isinstance(self._domain, Domain):
            raise InputError(f"domain must be a Domain, such as Domain(x=(0, 1)), not {given.domain!r:.60}.")
        if given.final_family not in (None, "gaussian"):
            raise InputError(f'final_family must be "gaussian" or left out, not {given.final_family!r:.60}.')
        rates = checks.positive(system.number(given.diffusion, DIFFUSIVITY, "diffusion"), "diffusion", 1)

        convert_data(self, system)
        axes = axis_names(given.axes, self._initial, self._domain)
        self._space = _space(axes, self._domain, self._functions(), self._laws())
        _check_length(rates.size if rates.ndim else self._space.dim, "diffusion", self._space)
        self._diffusion = np.broadcast_to(rates, self._space.dim).copy()
        _check_length(self._initial._dim, "initial", self._space)
        self._check_cost()
        if system.in_degrees:
            _refuse_radians(self._space, self._functions())
        for constraint in self._constraints:
            if isinstance(constraint, q.Constraint):
                check_constraint(constraint, self._space, system.in_degrees)
        for law in self._laws():
            law._check_space(self._space)
        warn_about_data(self)

    @property
    def _kind_name(self) -> str | None:
        return None if self._kind is None else self._kind._name

    @property
    def _is_weighted(self) -> bool:
        weights = None if isinstance(self._cost, Work) else self._cost._weights
        return weights is not None and bool((weights != 1).any())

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

    def _check_cost(self) -> None:
        if isinstance(self._cost, Work):
            return
        check_axes(self._cost._frozen, "cost.frozen", self._space.axes)
        if len(self._cost._frozen) == self._space.dim:
            raise InputError("cost.frozen lists every axis, so nothing can move.")
        if self._cost._weights is not None:
            _check_length(len(self._cost._weights), "cost.weights", self._space)


def axis_names(axes: Sequence[str] | None, initial: Law, domain: Domain) -> tuple[str, ...]:
    if axes is None:
        used = {*domain._walls, *domain._periodic}
        used = used.union(*(function._names for function in initial._functions()))
        last = max((k + 1 for k, name in enumerate(DEFAULT_AXES) if name in used), default=1)
        count = max(initial._dim or 1, last)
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


def _one_kind(arguments: dict[str, Any]) -> Kind | None:
    name = kind_in(arguments)
    if name is None:
        return None
    key = KINDS[name]
    if not isinstance(kind := arguments[key], Kind) or kind._name != name:
        raise InputError(f"{key} must be a {key.capitalize()}(...), not {kind!r:.60}.")
    return kind


def _constraint_list(constraints: Any) -> tuple[q.Constraint | q.Convex, ...]:
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    for item in listed:
        if not isinstance(item, q.Constraint | q.Convex):
            raise InputError(f"constraints must be comparisons such as Mean() == 1, not {item!r:.60}.")
    if len(listed) > MOST_CONSTRAINTS:
        raise InputError(f"constraints: {len(listed)} are more than the limit of {MOST_CONSTRAINTS}.")
    return tuple(listed)


def check_axes(used: Sequence[str], key: str, axes: Sequence[str]) -> None:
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
    check_axes([*domain._walls, *domain._periodic], "domain", axes)
    lower, upper = np.full(len(axes), -np.inf), np.full(len(axes), np.inf)
    space = Space(axes, lower, upper, np.array([name in domain._periodic for name in axes]))
    for function in functions:
        check_axes(sorted(function._names), f"the formula {str(function)!r:.80}", axes)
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


def check_constraint(constraint: q.Constraint, space: Space, in_degrees: bool) -> None:
    quantity, key = constraint.quantity, f"{constraint.quantity._key}.{constraint.sense}"
    check_axes(quantity._axes, quantity._key, space.axes)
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
