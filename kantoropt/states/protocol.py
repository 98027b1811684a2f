"""The rates that carry out a plan, and the distributions on the way."""

import csv
import io
import os
import warnings
from collections.abc import Iterator
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from kantoropt.errors import InaccurateWarning, InputError
from kantoropt.files.atomic import replacing
from kantoropt.model.distributions import Law, as_law
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.export import line_of
from kantoropt.states.moments import covariance
from kantoropt.states.plan import Plan
from kantoropt.states.task import Task

_TIMES, _MOST_ROWS = 51, 5 * 10**6


class FinalStates:
    """The final distribution on states. It can start another problem.

    Attributes
    ----------
    probabilities : ndarray
        With one axis for each of the states' axes.
    mean, cov : float or ndarray
        Of the axes' values: numbers on one axis, and else a vector and a matrix.

    Examples
    --------
    >>> moved = ko.Problem([0.5, 0.5], [ko.Mean() == 0.2], states=ko.States(x=2), mobility=1, duration=1)
    >>> ko.solve(moved).final.probabilities.round(6)
    array([0.8, 0.2])
    """

    def __init__(self, task: Task, final: Array) -> None:
        self.probabilities = final.reshape(task.graph.shape).copy()
        self.mean, self.cov = moments_of(task, final)

    def _as_law(self, key: str) -> Law:
        return as_law(self.probabilities, key)

    def __repr__(self) -> str:
        return f"FinalStates(probabilities={self.probabilities!r})"


def moments_of(task: Task, p: Array) -> tuple[Array | float, Array | float]:
    mean, cov = p @ task.graph.values, covariance(task.graph.values.T, p)
    return (float(mean[0]), float(cov[0, 0])) if len(mean) == 1 else (mean, cov)


class RateProtocol:
    """The optimal rates between states, at each time from 0 to the duration.

    The distribution moves linearly in time. Each edge that is used carries a constant net current J, under
    the same force f. Its one-way fluxes are J / (1 - exp(-f)) and J / (exp(f) - 1), and a rate is a flux
    over the probability of the state that it leaves. All other edges are closed.

    Attributes
    ----------
    force : float
        f, in kT for each jump.
    dissipation : float
        kT times the entropy production.
    free_energy_change : float or None
        The work less the dissipation. None unless the cost is work.

    Examples
    --------
    >>> moved = ko.Problem([0.5, 0.5], [ko.Mean() == 0.2], states=ko.States(x=2), mobility=1, duration=1)
    >>> protocol = ko.solve(moved).protocol
    >>> protocol.probabilities(0.5).round(6)
    array([0.65, 0.35])
    >>> rates, energies = protocol.rates(0.5), protocol.energies(0.5)
    >>> bool(np.isclose(rates[0, 1] / rates[1, 0], np.exp(energies[0] - energies[1])))
    True
    """

    def __init__(self, problem: Problem, task: Task, plan: Plan, work: float | None) -> None:
        self._problem, self._task, self._plan = problem, task, plan
        self.force = task.budget.force(plan.distance)
        self.dissipation = problem._kT * self.force * plan.distance
        self.free_energy_change = None if work is None else work - self.dissipation
        self._tails, self._heads = (
            np.append(plan.sources, plan.targets),
            np.append(plan.targets, plan.sources),
        )
        forward = plan.amounts / problem._duration / (-np.expm1(-self.force) or 1.0)
        self._fluxes = np.append(forward, forward * np.exp(-self.force))

    @cached_property
    def caveat(self) -> str | None:
        """Says where rates are infinite, if any are. Usually None."""
        first, last = (ends[self._tails] == 0 for ends in (self._task.initial, self._plan.final))
        times = {"at the start": first & ~last, "at the end": last & ~first, "throughout": first & last}
        when = [name for name, are_empty in times.items() if are_empty.any()]
        if not when:
            return None
        return (
            f"Probability flows through a state that is empty {' or '.join(when)}. The rates out of an empty "
            "state, and its energy, are infinite, so a real protocol can only approach this one."
        )

    @cached_property
    def _heights(self) -> Array:
        if (heights := self._plan.heights()) is None:
            raise InputError(
                "This plan's flow comes from no potential, so it has no energies. Solve it again."
            )
        return heights

    def _masses(self, t: float) -> Array:
        duration, t = self._problem._duration, t.item() if isinstance(t, np.ndarray) and t.ndim == 0 else t
        if not isinstance(t, Real) or not -1e-9 <= t / duration <= 1 + 1e-9:
            raise InputError(f"t must be one number between 0 and the duration {duration:g}, not {t!r:.60}.")
        share = min(max(float(t) / duration, 0.0), 1.0)
        return (1 - share) * self._task.initial + share * self._plan.final

    def probabilities(self, t: float) -> Array:
        """The distribution at the time `t`, with one axis for each of the states' axes.

        Parameters
        ----------
        t : float
            A time from 0 to the duration.
        """
        return self._masses(t).reshape(self._task.graph.shape)

    def energies(self, t: float) -> Array:
        """The energy of each state at the time `t`, shaped as `probabilities`.

        It is -kT (ln p + f h), where h rises by one along each edge with a current. The rates obey detailed
        balance in it. An empty state's energy is infinite.

        Parameters
        ----------
        t : float
            A time from 0 to the duration.
        """
        with np.errstate(divide="ignore"):
            energies = -self._problem._kT * (np.log(self._masses(t)) + self.force * self._heights)
        return energies.reshape(self._task.graph.shape)

    def rates(self, t: float) -> sparse.csr_array:
        """A sparse matrix whose entry [i, j] is the rate from i to j at the time `t`.

        The diagonal is zero, and the states are in C order. Out of an empty state the rate is infinite,
        which draws an `InaccurateWarning`.

        Parameters
        ----------
        t : float
            A time from 0 to the duration.
        """
        rates, count = self._rates(self._masses(t)), self._task.graph.count
        if np.isinf(rates).any():
            message = f"At t = {t:g} some states are empty, and the rates out of them are infinite."
            warnings.warn(message, InaccurateWarning, stacklevel=2)
        return sparse.csr_array((rates, (self._tails, self._heads)), (count, count))

    def _rates(self, masses: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self._fluxes > 0, self._fluxes / masses[self._tails], 0.0)

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        times: int | ArrayLike | None = None,
        points: None = None,
        cap: None = None,
    ) -> None:
        """Write the probabilities, energies and rates at some times.

        Parameters
        ----------
        path : str or path
            A name that ends in ``.csv`` or ``.npz``.
        times : int or array_like, optional
            A count, or the times themselves. By default 51, or as many as the limit on rows allows.
        points, cap : None
            These are for a continuum.
        """
        if cap is not None or any(
            each is not None for each in (points if isinstance(points, list) else [points])
        ):
            raise InputError(
                "points and cap are for a continuum. With states, every state is exported as it is."
            )
        suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else ""
        if suffix not in (".csv", ".npz"):
            raise InputError(f"The name of an export must end in .csv or .npz, not {path!r:.60}.")
        rows = self._task.graph.count + len(self._tails)
        times = max(min(_TIMES, _MOST_ROWS // rows), 2) if times is None else times
        moments = line_of(times, "times", 0.0, self._problem._duration)
        if rows * len(moments) > _MOST_ROWS:
            raise InputError(
                f"The export has {rows * len(moments):.3g} rows, and the limit is {_MOST_ROWS:,}. "
                "Use fewer times."
            )
        probabilities = np.array([self.probabilities(t) for t in moments.tolist()])
        energies = np.array([self.energies(t) for t in moments])
        rates = np.array([self._rates(masses.ravel()) for masses in probabilities])
        with replacing(path) as stream:
            if suffix == ".npz":
                jumps: dict[str, Any] = {"sources": self._tails, "targets": self._heads, "rates": rates}
                np.savez_compressed(
                    stream, time=moments, probabilities=probabilities, energies=energies, **jumps
                )
            else:
                for part in self._table(moments, probabilities, energies, rates):
                    stream.write(part.encode())
        if self.caveat:
            warnings.warn(self.caveat, InaccurateWarning, stacklevel=2)

    def _table(self, times: Array, probabilities: Array, energies: Array, rates: Array) -> Iterator[str]:
        """A row for each open jump, or one with no jump for a state that has none."""
        axes, values = self._problem._space.axes, self._task.graph.values.astype(int).tolist()
        idle = np.setdiff1d(np.arange(len(values)), self._tails)
        rows = sorted(
            [
                *zip(self._tails.tolist(), self._heads.tolist(), range(len(self._tails)), strict=True),
                *((i, -1, -1) for i in idle.tolist()),
            ]
        )
        yield (
            ",".join(["time", *axes, "probability", "energy", *(f"to_{axis}" for axis in axes), "rate"])
            + "\n"
        )
        for t, *columns in zip(times.tolist(), probabilities, energies, rates, strict=True):
            (p, energy, rate), text = (column.ravel().tolist() for column in columns), io.StringIO()
            csv.writer(text, lineterminator="\n").writerows(
                [
                    t,
                    *values[i],
                    p[i],
                    energy[i],
                    *([*values[j], rate[k]] if k >= 0 else [""] * (len(axes) + 1)),
                ]
                for i, j, k in rows
            )
            yield text.getvalue()
