"""What drives the flow, in canonical coordinates, with energies in kT and time as a share of the duration."""

from functools import cached_property

import numpy as np

from kantoropt.bounds.affine.plan import AffineMap
from kantoropt.bounds.entropic.inverse_map import InverseMap
from kantoropt.bounds.evidence import Plan
from kantoropt.bounds.standstill import Standstill
from kantoropt.canonical.space_measure import MOST_GRID_AXES
from kantoropt.canonical.task import Task
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array
from kantoropt.protocol.energy import Energy
from kantoropt.protocol.flow import Flow, Trace
from kantoropt.protocol.inverse_flow import InverseFlow
from kantoropt.protocol.line_flow import LineFlow
from kantoropt.protocol.space_flow import AffineFlow, SpaceFlow


def require_density(task: Task) -> None:
    if task.dim > MOST_GRID_AXES and task.source.components is None:
        raise InputError(
            "With more than three axes, samples give only a mean and a covariance, and this needs a density. "
            "Use `map`, choose fewer columns, or start from a Gaussian with the samples' mean and covariance."
        )


def flow_of(task: Task, plan: Plan) -> Flow:
    if task.dim == 1:
        return LineFlow(task, plan)
    require_density(task)
    if isinstance(plan, InverseMap):
        return InverseFlow(task, plan)
    return (AffineFlow if isinstance(plan, AffineMap | Standstill) else SpaceFlow)(task, plan)


class Drive:
    """The force is friction @ move + grad ln p. `friction` is the inverse of the diffusion matrix."""

    def __init__(self, task: Task, plan: Plan, entropy_production: float) -> None:
        self.task, self.plan, self.flow = task, plan, flow_of(task, plan)
        self.energy, self.entropy_production = Energy(task.source), entropy_production
        physics, basis = task.physics, task.frame.basis
        self.friction = basis.T / (physics.diffusion * physics.duration) @ basis
        self._drag = float(np.linalg.eigvalsh(self.friction)[-1])
        self.is_conservative = not task.frozen.any() and not np.ptp(physics.weights)

    def _beyond_core(self, share: float, trace: Trace) -> tuple[float, Array]:
        """A fast expansion needs an inverted trap. Beyond all the mass, this spring cancels it."""
        growth = max(self.flow.outer_stretch - 1, 0.0)
        beyond = (trace.starts - np.clip(trace.starts, *self.flow.core)) * ~self.task.box.periodic
        return self._drag * growth * (1 + share * growth), beyond

    def holding_potential(self, share: float, points: Array) -> Array:
        """-ln p, which would keep the distribution as it is."""
        trace = self.flow.trace(share, points)
        return self.energy(trace.starts) + trace.log_stretch

    def holding_force(self, share: float, points: Array) -> Array:
        trace = self.flow.trace(share, points)
        return -self.flow.gradient(share, trace, self.energy.gradient(trace.starts))

    def _held(self, share: float, trace: Trace) -> Array:
        stiffness, beyond = self._beyond_core(share, trace)
        return self.energy(trace.starts) + trace.log_stretch + stiffness * (beyond**2).sum(axis=1) / 2

    def potential(self, share: float, points: Array) -> Array:
        """-ln p - chi, where chi has a mean of zero."""
        trace = self.flow.trace(share, points)
        chi = self._drag * (self.flow.action(trace) + share * (trace.moves**2).sum(axis=1) / 2)
        return self._held(share, trace) - chi + share * self.entropy_production / 2

    def push_and_potential(self, share: float, points: Array) -> Array:
        """Any force as two parts. The columns are the push against friction, and then -ln p."""
        trace = self.flow.trace(share, points)
        return np.column_stack([trace.moves @ self.friction, self._held(share, trace)])

    def force(self, share: float, points: Array) -> Array:
        trace = self.flow.trace(share, points)
        stiffness, beyond = self._beyond_core(share, trace)
        by_start = self.energy.gradient(trace.starts) + stiffness * beyond
        return trace.moves @ self.friction - self.flow.gradient(share, trace, by_start)

    @cached_property
    def _offsets(self) -> Array:
        """V + ln p at the start, at some points."""
        points = self.task.source.sample(50, np.random.default_rng(0))
        offsets = self.task.physics.initial_potential(points) + self.task.source.log_pdf(points)
        return offsets[np.isfinite(offsets)]

    @property
    def starts_held(self) -> bool:
        """Whether the source is the equilibrium of the initial potential."""
        return bool(np.ptp(self._offsets) <= 1e-9 * (1 + np.abs(self._offsets).max()))

    @cached_property
    def level(self) -> float:
        """The initial free energy, as canonical coordinates measure it. The user's potential adds this."""
        if self.starts_held:
            return float(self._offsets[0])
        source = self.task.source
        return (source.expect([self.task.physics.initial_potential])[0] + source.negentropy).value

    @cached_property
    def has_free_edge(self) -> bool:
        """Whether the density drops to zero in a step, away from any wall."""
        box, source = self.task.box, self.task.source
        if source.components is not None:
            return False
        probes = source.sample(200, np.random.default_rng(0))
        for k in np.flatnonzero(~box.periodic):
            for side, wall in zip(self.flow.core, (box.lower, box.upper), strict=True):
                rim = np.where(np.arange(source.dim) == k, side, probes)
                rim = rim[self.energy.is_dense(rim, 5.0)]
                if len(rim) and (np.abs(self.plan.map(self.task, rim)[:, k] - wall[k]) > 0.02).any():
                    return True
        return False
