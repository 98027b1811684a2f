"""The protocol that achieves the optimum, in the user's units."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.bounds.evidence import Plan
from kantoropt.canonical.points import as_shaped
from kantoropt.canonical.task import Task
from kantoropt.errors import InaccurateWarning, InputError
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.arguments import canonical_points, share_of
from kantoropt.protocol.drive import Drive

_CHUNK = 50_000
_SMOOTHER_TASK = (
    "Ask for the least work with a final potential, add a limit on the entropy or the KL divergence, or "
    "bound the expectation of a smooth convex function in place of a probability."
)


class Protocol:
    """Each particle moves at a constant velocity, on average, from x to map(x).

    `t` is one time from 0 to the duration. At either end, the values are those between the two jumps.
    """

    def __init__(self, task: Task, plan: Plan, summary: dict[str, Any]) -> None:
        self._task, self._summary = task, summary
        self._drive = Drive(task, plan, summary["entropy_production"] or 0.0)

    def _at(
        self, function: Callable[[float, Array], Array], t: float, x: ArrayLike, vector: bool = False
    ) -> Array:
        share, (points, shape) = share_of(self._task, t), canonical_points(self._task, x)
        with np.errstate(all="ignore"):
            parts = [function(share, points[at : at + _CHUNK]) for at in range(0, len(points), _CHUNK)]
        return as_shaped(np.concatenate([points[:0] if vector else np.zeros(0), *parts]), shape, vector)

    def density(self, t: float, x: ArrayLike) -> Array:
        """The probability density. At the very end it leaves out any point masses."""
        log_volume = self._task.frame.log_volume
        return self._at(lambda *where: np.exp(self._drive.flow.log_density(*where) - log_volume), t, x)

    def velocity(self, t: float, x: ArrayLike) -> Array:
        """The mean local velocity."""
        scale = self._task.frame.basis.T / self._task.physics.duration
        return self._at(lambda *where: self._drive.flow.trace(*where).moves @ scale, t, x, vector=True)

    def potential(self, t: float, x: ArrayLike) -> Array:
        """V(t, x). Its constant keeps the free energy E[V] - kT S at its initial value."""
        self._require_potential()
        self._warn()
        return self._potential(t, x)

    def force(self, t: float, x: ArrayLike) -> Array:
        """kT (v / D + grad ln p), with its non-conservative part if there is one."""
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

    def _require_potential(self) -> None:
        if not self._drive.is_conservative:
            cause = "frozen axes" if self._task.frozen.any() else "unequal weights"
            raise InputError(
                f"This protocol has no potential: with {cause} the optimal force has a non-conservative "
                "part. Use `force`, which includes it."
            )
