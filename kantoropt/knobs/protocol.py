"""A schedule as the user sees it, and the distribution in which it ends."""

import os
import warnings
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.canonical.points import as_shaped
from kantoropt.errors import InaccurateWarning
from kantoropt.knobs.dynamics import Dynamics
from kantoropt.knobs.measure import Grid
from kantoropt.knobs.potential import FORBIDDEN, KnobPotential
from kantoropt.knobs.schedule import Schedule
from kantoropt.model.distributions import Density, Gaussian, Law
from kantoropt.model.problem import Problem
from kantoropt.model.table import Table
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.arguments import canonical_points, share_of, whole_number

_MOST_NUMBERS = 10**8


class KnobProtocol:
    """The schedule of the knobs, and the potential and the density that go with it.

    The knobs may jump at the start and at the end. At either time, the values are those between the jumps.

    Attributes
    ----------
    schedule : dict of str to ndarray
        The times, under "time", and each knob's values at them. It is linear in between.

    Examples
    --------
    A dragged trap jumps ahead by 5/3, and then moves at a constant speed.

    >>> trap = ko.Control("(x - centre)^2/2", centre=ko.Knob(0, 5))
    >>> protocol = ko.solve(ko.Problem(control=trap, duration=1, diffusion=1)).protocol
    >>> protocol.schedule["centre"][[0, -1]].round(1), round(protocol.knobs(0.5)["centre"], 1)
    (array([1.7, 3.3]), 2.5)
    >>> protocol.export("drag.csv")
    """

    def __init__(
        self,
        problem: Problem,
        potential: KnobPotential,
        schedule: Schedule,
        summary: dict[str, Any],
        grid: Callable[[], Grid],
    ) -> None:
        self._problem, self._potential, self._schedule, self._summary = problem, potential, schedule, summary
        self._task, self._grid = potential.task, grid
        self._state = lru_cache(16)(lambda share: self._states(np.array([share]))[0])
        self.schedule = {"time": schedule.shares * problem._duration}
        self.schedule |= dict(zip(potential.names, schedule.values.T.copy(), strict=True))

    @property
    def _dynamics(self) -> Dynamics:
        return self._grid().pair[1]

    def _states(self, shares: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._grid().states(self._schedule, shares)

    def _energy(self, settings: Array, x: ArrayLike) -> Array:
        points, shape = canonical_points(self._task, x)
        values = self._potential(points, settings[None])[0]
        is_allowed = (values < FORBIDDEN) & self._task.box.contains(points)
        return as_shaped(np.where(is_allowed, self._problem._kT * values, np.inf), shape)

    def knobs(self, t: float) -> dict[str, float]:
        """The value of each knob.

        Parameters
        ----------
        t : float
            A time from 0 to the duration.
        """
        return dict(
            zip(self._potential.names, self._schedule.at(share_of(self._task, t)).tolist(), strict=True)
        )

    def potential(self, t: float, x: ArrayLike) -> Array:
        """V(x, knobs(t)), which is infinite where the particle cannot be.

        Parameters
        ----------
        t : float
            A time from 0 to the duration.
        x : array_like
            Any shape on one axis; otherwise ``(..., d)``.
        """
        return self._energy(self._schedule.at(share_of(self._task, t)), x)

    def force(self, t: float, x: ArrayLike) -> Array:
        """-grad V.

        Parameters
        ----------
        t : float
            A time from 0 to the duration.
        x : array_like
            Any shape on one axis; otherwise ``(..., d)``.
        """
        settings, (points, shape) = (
            self._schedule.at(share_of(self._task, t)),
            canonical_points(self._task, x),
        )
        with np.errstate(all="ignore"):
            force = self._potential.force(points, settings[None])[0]
        return as_shaped(self._problem._kT * force @ self._task.frame.inverse, shape, vector=True)

    def density(self, t: float, x: ArrayLike) -> Array:
        """The probability density, from the Fokker-Planck equation.

        Parameters
        ----------
        t : float
            A time from 0 to the duration.
        x : array_like
            Any shape on one axis; otherwise ``(..., d)``.
        """
        state, (points, shape) = self._state(share_of(self._task, t)), canonical_points(self._task, x)
        return as_shaped(
            np.exp(self._dynamics.log_density(state, points) - self._task.frame.log_volume), shape
        )

    def velocity(self, t: float, x: ArrayLike) -> Array:
        """The mean local velocity, D (force / kT - grad ln p).

        Parameters
        ----------
        t : float
            A time from 0 to the duration.
        x : array_like
            Any shape on one axis; otherwise ``(..., d)``.
        """
        state, (points, shape) = self._state(share_of(self._task, t)), canonical_points(self._task, x)
        score = as_shaped(self._dynamics.score(state, points) @ self._task.frame.inverse, shape, vector=True)
        diffusion = self._problem._diffusion.squeeze()
        return diffusion * (self.force(t, x) / self._problem._kT - score)

    def jumps(self, x: ArrayLike) -> tuple[Array, Array]:
        """V(0, x) less the potential at the knobs' start, and that at their end less V(duration, x).

        Parameters
        ----------
        x : array_like
            Any shape on one axis; otherwise ``(..., d)``.
        """
        limits, values = self._potential.limits, self._schedule.values
        before, first, last, after = (
            self._energy(each, x) for each in (limits.start, values[0], values[-1], limits.end)
        )
        with np.errstate(invalid="ignore"):
            return first - before, after - last

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        times: int | ArrayLike | None = None,
        timestep: float | str | None = None,
        arg: str | None = None,
        points: None = None,
        cap: None = None,
    ) -> None:
        """Write the schedule as a table, or a harmonic trap as a PLUMED ``MOVINGRESTRAINT``.

        Parameters
        ----------
        path : str or path
            Its ending sets the format: ``.csv`` or ``.npz`` for a table, ``.dat`` or ``.plumed`` for PLUMED.
        times : int or array_like, optional
            For a table: a count of evenly spaced times, or the times. By default the schedule's own.
        timestep : float or str, optional
            For PLUMED, which needs it: the time step of the simulation, such as ``"2 fs"``.
        arg : str, optional
            For PLUMED: the labels of the collective variables, with commas between. By default the axes.
        points, cap : None
            These are for control of the whole potential.
        """
        from kantoropt.knobs.export import export

        export(self, path, {"times": times, "timestep": timestep, "arg": arg, "points": points, "cap": cap})
        if self.caveat:
            warnings.warn(self.caveat, InaccurateWarning, stacklevel=2)

    @property
    def dissipation(self) -> float | None:
        """kT times the entropy production. None on several axes, if the start is not Gaussian."""
        total = self._summary["entropy_production"]
        return None if total is None else self._problem._kT * total

    @property
    def free_energy_change(self) -> float | None:
        """The rest of the work: the change in E[V] - kT S."""
        return None if self.dissipation is None else self._summary["work"] - self.dissipation

    @property
    def caveat(self) -> str | None:
        """Why this schedule should not be run. Usually None."""
        return (
            "This schedule misses the task: none that meets it was found."
            if self._summary["upper"] is None
            else None
        )


class KnobFinal:
    """The distribution in which a schedule ends. It can start another problem.

    Attributes
    ----------
    mean, cov : float or ndarray
        Numbers on one axis, and otherwise arrays.
    point_masses, singular_mass : tuple and float
        Empty and zero, since a finite potential leaves no mass on a point.

    Examples
    --------
    >>> trap = ko.Control("(x - centre)^2/2", centre=ko.Knob(0, 5))
    >>> final = ko.solve(ko.Problem(control=trap, duration=1, diffusion=1)).final
    >>> round(final.mean, 1), round(final.cov, 3)
    (1.7, 1.0)
    """

    point_masses: tuple[tuple[float, float], ...] = ()
    singular_mass = 0.0

    def __init__(self, protocol: KnobProtocol) -> None:
        self._protocol, self._task = protocol, protocol._task
        mean, cov = (np.array(protocol._summary["final"][key], float) for key in ("mean", "cov"))
        self.mean: float | Array = mean.item() if self._task.dim == 1 else mean
        self.cov: float | Array = cov.item() if self._task.dim == 1 else cov

    def pdf(self, x: ArrayLike) -> Array:
        """The density.

        Parameters
        ----------
        x : array_like
            Any shape on one axis; otherwise ``(..., d)``.
        """
        return self._protocol.density(self._task.physics.duration, x)

    def sample(self, n: int, seed: int = 0) -> Array:
        """Independent points: shape (n,) on one axis, and (n, d) otherwise.

        Parameters
        ----------
        n : int
            How many.
        seed : int, optional
            Of the random numbers.
        """
        count, dim = whole_number(n, "n", 0, _MOST_NUMBERS // self._task.dim), self._task.dim
        generator = np.random.default_rng(whole_number(seed, "seed", 0))
        places = self._task.frame.to_domain(
            self._protocol._dynamics.sample(self._protocol._state(1.0), count, generator)
        )
        return places[:, 0] if dim == 1 else places

    @cached_property
    def _law(self) -> Law:
        dynamics = self._protocol._dynamics
        if self._protocol._grid().window is None:
            self.sample(0)  # refuses, unless it is Gaussian
            return Gaussian(self.mean, cov=self.cov)
        places = self._task.frame.to_user(dynamics.points)[:, 0]
        return Density(Table(places, self.pdf(places)))

    def _as_law(self, key: str) -> Law:
        """So that one protocol can start where another ended."""
        return self._law

    def __repr__(self) -> str:
        return f"Final(mean={np.asarray(self.mean).tolist()}, cov={np.asarray(self.cov).tolist()})"
