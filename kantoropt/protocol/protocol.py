"""The protocol that achieves the optimum, in the user's units."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.bounds.evidence import Plan
from kantoropt.canonical.points import as_shaped
from kantoropt.canonical.task import Task
from kantoropt.errors import InaccurateWarning, InputError
from kantoropt.numerics.arrays import Array, tensor_points
from kantoropt.protocol.arguments import canonical_points, share_of
from kantoropt.protocol.drive import Drive
from kantoropt.protocol.export import Sheet, capped, checked_cap, checked_grid

Writer = Callable[[str | os.PathLike[str], Callable[[], Sheet]], None]

_CHUNK = 20_000
_SMOOTHER_TASK = (
    "Ask for the least work with a final potential, add a limit on the entropy or the KL divergence, or "
    "bound the expectation of a smooth convex function in place of a probability."
)


class Protocol:
    """The potential that achieves the optimum, and the density that follows it: `Solution.protocol`.

    The mass that starts at x moves at the constant velocity v = (T(x) - x) / tau, where T is the transport
    map. The force that drives it is F = kT (v / D + grad ln p), and the potential is its integral.

    The potential jumps at the start and at the end. At either time, the values are those between the jumps.

    Examples
    --------
    To shift a Gaussian at the speed 2, hold it in a trap that runs 2 ahead of it.

    >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1))
    >>> s.protocol.velocity(0.5, [0, 1]).round(6), s.protocol.force(0.5, [1, 2]).round(6)
    (array([2., 2.]), array([2., 1.]))
    """

    def __init__(self, task: Task, plan: Plan, summary: dict[str, Any], write: Writer | None = None) -> None:
        self._task, self._summary, self._write = task, summary, write
        self._drive = Drive(task, plan, summary["entropy_production"] or 0.0)

    def _at(
        self, function: Callable[[float, Array], Array], t: float, x: ArrayLike, vector: bool = False
    ) -> Array:
        share, (points, shape) = share_of(self._task, t), canonical_points(self._task, x)
        with np.errstate(all="ignore"):
            parts = [function(share, points[at : at + _CHUNK]) for at in range(0, len(points), _CHUNK)]
        return as_shaped(np.concatenate([points[:0] if vector else np.zeros(0), *parts]), shape, vector)

    def density(self, t: float, x: ArrayLike) -> Array:
        """The probability density. At the very end it leaves out any point masses.

        Parameters
        ----------
        t : float
            A time from 0 to the duration.
        x : array_like
            Any shape on one axis; otherwise ``(..., d)``.
        """
        log_volume = self._task.frame.log_volume
        return self._at(lambda *where: np.exp(self._drive.flow.log_density(*where) - log_volume), t, x)

    def velocity(self, t: float, x: ArrayLike) -> Array:
        """The mean local velocity.

        Parameters
        ----------
        t : float
            A time from 0 to the duration.
        x : array_like
            Any shape on one axis; otherwise ``(..., d)``.
        """
        scale = self._task.frame.basis.T / self._task.physics.duration
        return self._at(lambda *where: self._drive.flow.trace(*where).moves @ scale, t, x, vector=True)

    def potential(self, t: float, x: ArrayLike) -> Array:
        """V(t, x). Its constant keeps the free energy E[V] - kT S at its initial value.

        Parameters
        ----------
        t : float
            A time from 0 to the duration.
        x : array_like
            Any shape on one axis; otherwise ``(..., d)``.
        """
        self._require_potential()
        self._warn()
        return self._potential(t, x)

    def force(self, t: float, x: ArrayLike) -> Array:
        """kT (v / D + grad ln p), with its non-conservative part if there is one.

        Parameters
        ----------
        t : float
            A time from 0 to the duration.
        x : array_like
            Any shape on one axis; otherwise ``(..., d)``.
        """
        self._warn()
        return self._force(t, x)

    def _potential(self, t: float, x: ArrayLike) -> Array:
        return self._in_energy(self._at(self._drive.potential, t, x))

    def _force(self, t: float, x: ArrayLike) -> Array:
        scale = self._task.physics.kT * self._task.frame.inverse
        return self._at(lambda *where: self._drive.force(*where) @ scale, t, x, vector=True)

    def _in_energy(self, canonical: Array) -> Array:
        return self._task.physics.kT * (canonical + self._drive.level)

    def jumps(self, x: ArrayLike) -> tuple[Array, Array]:
        """V(0, x) less the initial potential, and the final potential less V(duration, x).

        Unless the cost is work, the final potential is the one that holds the final distribution.

        Parameters
        ----------
        x : array_like
            Any shape on one axis; otherwise ``(..., d)``.
        """
        self._require_potential()
        self._warn()
        physics, drive = self._task.physics, self._drive

        def first(share: float, points: Array) -> Array:
            return drive.potential(share, points) + self._drive.level - physics.initial_potential(points)

        def last(share: float, points: Array) -> Array:
            if physics.final_potential is None:
                return drive.holding_potential(share, points) - drive.potential(share, points)
            return physics.final_potential(points) - drive.potential(share, points) - self._drive.level

        return physics.kT * self._at(first, 0.0, x), physics.kT * self._at(last, physics.duration, x)

    def export(
        self,
        path: str | os.PathLike[str],
        *,
        times: int | ArrayLike | None = None,
        points: int | ArrayLike | Sequence[int | ArrayLike | None] | None = None,
        cap: float | None = None,
    ) -> None:
        """Write the potential and the force on a grid.

        Parameters
        ----------
        path : str or path
            It ends in ``.csv`` or ``.npz``.
        times : int or array_like, optional
            A count of evenly spaced times, or the times. By default 51.
        points : int, array_like or a sequence of them, optional
            The same for the places. On several axes, one such entry for each, or one count for all.
        cap : float, optional
            Levels the potential off that far above its minimum.

        Examples
        --------
        >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1))
        >>> s.protocol.export("shift.csv", times=3, points=[-1, 0, 1])
        >>> np.loadtxt("shift.csv", delimiter=",", skiprows=1).shape
        (9, 4)
        """
        task = self._task
        if cap is not None:
            self._require_potential("Leave out `cap`, and the force alone is written.")
            cap = checked_cap(cap)
        moments, lines = checked_grid(task, times, points, self._extent())

        def tabulate() -> Sheet:
            places, shape = tensor_points(lines), (len(moments), *map(len, lines))
            force, potential = np.reshape([self._force(t, places) for t in moments], (*shape, task.dim)), None
            if self._drive.is_conservative:
                potential = np.reshape([self._potential(t, places) for t in moments], shape)
                potential, force = capped(potential, force, np.inf if cap is None else cap)
            return Sheet(task.frame.space.axes, self._summary["units"], moments, lines, potential, force)

        assert self._write is not None, "only a solution's own protocol can be exported"
        self._write(path, tabulate)
        self._warn()

    def _extent(self) -> Array:
        """The corners of a box that holds nearly all the mass throughout."""
        task, space = self._task, self._task.frame.space
        starts = task.source.sample(5000, np.random.default_rng(0))
        with np.errstate(all="ignore"):
            places = task.frame.to_user(np.vstack([starts, self._drive.plan.map(task, starts)]))
        margin = 0.15 * np.ptp(places, axis=0)
        corners = np.clip(
            [places.min(axis=0) - margin, places.max(axis=0) + margin], space.lower, space.upper
        )
        return np.where(space.periodic, [space.lower, space.upper], corners)

    @property
    def dissipation(self) -> float:
        """kT times the entropy production."""
        total = self._summary["entropy_production"]
        return np.inf if total is None else self._task.physics.kT * total

    @property
    def free_energy_change(self) -> float | None:
        """The rest of the work: the change in E[V] - kT S. None unless the cost is work."""
        return None if self._summary["work"] is None else self._summary["work"] - self.dissipation

    @cached_property
    def caveat(self) -> str | None:
        """Why no finite potential achieves this optimum, and what to ask for instead. Usually None."""
        if self._summary.get("upper", 0.0) is None:
            return "This protocol misses the task: the solver found no plan that meets it. Give it more time."
        flow = self._drive.flow
        with np.errstate(all="ignore"):
            mass, has_gap, has_edge = flow.singular_mass, flow.has_gap, self._drive.has_free_edge
        shape = "a point mass" if self._task.dim == 1 else "mass on an edge"
        faults = {
            f"ends with {shape} ({100 * mass:.3g}% of the whole), which needs an infinite trap": mass > 0,
            "opens a gap, which needs an infinite barrier": has_gap,
            "has a sharp edge away from any wall, which needs a moving hard wall": has_edge,
        }
        if not any(faults.values()):
            return None
        advice = [_SMOOTHER_TASK] * (mass > 0 or has_gap)
        advice += ["Start from a density that falls smoothly to zero."] * has_edge
        found = "; and it ".join(text for text, holds in faults.items() if holds)
        verdict = f"No finite potential achieves this optimum: it {found}."
        return " ".join([verdict, "The values given only approach it.", *advice])

    def _warn(self) -> None:
        if self.caveat:
            warnings.warn(self.caveat, InaccurateWarning, stacklevel=3)

    def _require_potential(self, advice: str = "Use `force`, which includes it.") -> None:
        if not self._drive.is_conservative:
            cause = "frozen axes" if self._task.frozen.any() else "unequal weights"
            raise InputError(
                f"This protocol has no potential: with {cause} the optimal force has a non-conservative "
                f"part. {advice}"
            )
