"""The flow on two or more axes, which needs only the plan's map and its Jacobian."""

from functools import cached_property

import numpy as np

from kantoropt.bounds.evidence import Plan
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.newton import newton_each
from kantoropt.numerics.quadrature import gauss_panels
from kantoropt.protocol.flow import STEEPEST, Flow, Trace

_FLATTEST = 1e-6  # a smaller stretch of volume is not told from none
_MOST_STEPS = 40
_PROBES = 4000


class SpaceFlow(Flow):
    def __init__(self, task: Task, plan: Plan) -> None:
        super().__init__(task)
        self.plan, self._identity = plan, np.eye(task.dim)
        self.core = task.source.support
        # A share of the width along each axis, with the others held.
        self.bend_steps = 0.02 * np.diag(np.linalg.inv(task.source.cov)) ** -0.5

    def moves(self, starts: Array) -> Array:
        return self.task.box.shortest(self.plan.map(self.task, starts) - starts)

    def _stretch(self, share: float, starts: Array) -> Array:
        return (1 - share) * self._identity + share * self.plan.jacobian(self.task, starts)

    def log_stretch(self, share: float, starts: Array) -> Array:
        return _log_volume(self._stretch(share, starts))

    @cached_property
    def _probes(self) -> tuple[Array, Array]:
        starts = self.task.source.sample(_PROBES, np.random.default_rng(0))
        return starts, self.moves(starts)

    @cached_property
    def _trend(self) -> tuple[Array, Array]:
        """The affine function nearest to the move: starts @ matrix + shift."""
        starts, moves = self._probes
        fit = np.linalg.lstsq(
            np.column_stack([starts * ~self.task.box.periodic, np.ones(len(starts))]), moves
        )[0]
        return fit[:-1], fit[-1]

    @cached_property
    def outer_stretch(self) -> float:  # type: ignore[override]
        far = 100 * np.vstack([self._identity, -self._identity]) * ~self.task.box.periodic
        return float(np.linalg.norm(self.plan.jacobian(self.task, far), 2, axis=(1, 2)).max())

    def _origins(self, share: float, points: Array) -> tuple[Array, Array, Array]:
        """Damped Newton steps. Returns the starts, their moves, and by how much they miss the points."""
        matrix, shift = self._trend
        starts = (points - share * shift) @ np.linalg.pinv(self._identity + share * matrix, 1e-3)
        moves = self.moves(starts)
        misses = self.task.box.shortest(points - starts - share * moves)
        tolerance = 1e-9 * (1 + np.abs(points).max(axis=1))

        def direction(starts: Array, rows: Array) -> tuple[Array, Array]:
            sizes, steps = _size(misses[rows]), np.zeros(starts.shape)
            if (going := sizes > tolerance[rows]).any():
                steps[going] = _solve(self._stretch(share, starts[going]), misses[rows[going]])
            return steps * np.minimum(1, (1 + 10 * sizes) / _size(steps).clip(1e-300))[:, None], ~going

        def advance(tried: Array, rows: Array) -> tuple[Array, Array]:
            moved = self.moves(tried)
            missed = self.task.box.shortest(points[rows] - tried - share * moved)
            better = _size(missed) < 0.999 * _size(misses[rows])
            moves[rows[better]], misses[rows[better]] = moved[better], missed[better]
            return tried, better

        starts = newton_each(starts, direction, advance, _MOST_STEPS, shrink=0.3, most_cuts=7)[0]
        return starts, moves, misses

    def trace(self, share: float, points: Array) -> Trace:
        starts, moves, misses = self._origins(share, points)
        in_gap = _size(misses) > 1e-5 * (1 + np.abs(points).max(axis=1))
        log_stretch = np.where(in_gap, STEEPEST, self.log_stretch(share, starts))
        # A gap moves as if it were filled evenly from its edge.
        return Trace(starts, moves + misses / max(share, 1e-9) * in_gap[:, None], log_stretch, in_gap, misses)

    def gradient(self, share: float, trace: Trace, by_start: Array) -> Array:
        total = by_start + self._bend(share, trace.starts)
        gradient = _solve(self._stretch(share, trace.starts).transpose(0, 2, 1), total)
        return np.where(trace.in_gap[:, None], 0.0, gradient)

    def _bend(self, share: float, starts: Array) -> Array:
        """The gradient of log_stretch by the start, over a step that is wide enough to hide rounding."""
        box, bend = self.task.box, np.zeros(starts.shape)
        lower, upper = (
            np.where(box.periodic, side * np.inf, wall) for side, wall in ((-1, box.lower), (1, box.upper))
        )
        for k, step in enumerate(np.diag(self.bend_steps)):
            centres = np.clip(starts, lower + 1.5 * step + 2e-4, upper - 1.5 * step - 2e-4)
            ahead, behind = (self.log_stretch(share, centres + side * step) for side in (1, -1))
            bend[:, k] = (ahead - behind) / (2 * step[k])
        return bend

    def action(self, trace: Trace) -> Array:
        return self._path_integral(trace.starts) - self._mean_action

    def _path_integral(self, starts: Array) -> Array:
        """Of the move, along the straight line from the densest of the probes."""
        paths = self.task.box.shortest(starts - self._anchor)
        nodes, weights = (part.ravel() for part in gauss_panels(np.linspace(0, 1, 7), 4))
        along = (self._anchor + nodes[:, None, None] * paths).reshape(-1, self.task.dim)
        moves = np.tensordot(weights, self.moves(along).reshape(len(nodes), *paths.shape), 1)
        return (moves * paths).sum(axis=1)

    @cached_property
    def _anchor(self) -> Array:
        starts = self._probes[0]
        return starts[self.task.source.log_pdf(starts).argmax()]

    @cached_property
    def _mean_action(self) -> float:
        from kantoropt.bounds.space.lattice import measure_lattice

        lattice = measure_lattice(self.task.source, _PROBES // 4)
        return lattice.mean(self._path_integral(lattice.points)).value

    @cached_property
    def singular_mass(self) -> float:  # type: ignore[override]
        if self.plan.splits_mass:  # where its averaged map is flat, the plan itself is not
            return 0.0
        return float(
            np.mean(np.linalg.svd(self._stretch(1.0, self._probes[0]), compute_uv=False)[:, -1] < _FLATTEST)
        )

    @cached_property
    def has_gap(self) -> bool:  # type: ignore[override]
        """Halve segments between probes, always keeping the half over which the move changes more."""
        (one, other), (first, last) = (np.split(part[:600], 2) for part in self._probes)
        other = one + self.task.box.shortest(other - one)
        for _ in range(20):
            middle = (one + other) / 2
            moves = self.moves(middle)
            early = (_size(moves - first) > _size(last - moves))[:, None]
            one, first = np.where(early, one, middle), np.where(early, first, moves)
            other, last = np.where(early, middle, other), np.where(early, moves, last)
        return bool((_size(last - first) > 0.02).any())


class AffineFlow(SpaceFlow):
    """In closed form, and in any dimension."""

    @cached_property
    def _trend(self) -> tuple[Array, Array]:
        centre = self.task.source.mean[None]
        matrix = self.plan.jacobian(self.task, centre)[0].T - self._identity
        return matrix, (self.plan.map(self.task, centre) - centre - centre @ matrix)[0]

    def moves(self, starts: Array) -> Array:
        return starts @ self._trend[0] + self._trend[1]

    def _inverse(self, share: float) -> Array:
        return _solve((self._identity + share * self._trend[0].T)[None], self._identity)

    def trace(self, share: float, points: Array) -> Trace:
        starts = (points - share * self._trend[1]) @ self._inverse(share)
        log_stretch = np.full(len(points), _log_volume(self._identity + share * self._trend[0]))
        return Trace(starts, self.moves(starts), log_stretch, np.zeros(len(points), bool), starts)

    def gradient(self, share: float, trace: Trace, by_start: Array) -> Array:
        return by_start @ self._inverse(share).T

    def action(self, trace: Trace) -> Array:
        source = self.task.source
        mean_move = (trace.moves + self.moves(source.mean)) / 2
        return ((trace.starts - source.mean) * mean_move).sum(axis=1) - np.trace(
            self._trend[0] @ source.cov
        ) / 2


def _size(vectors: Array) -> Array:
    return np.sqrt(np.einsum("nd,nd->n", vectors, vectors))


def _log_volume(stretch: Array) -> Array:
    return np.maximum(np.linalg.slogdet(stretch)[1], -STEEPEST * stretch.shape[-1])


def _solve(matrices: Array, vectors: Array) -> Array:
    """A trace of the identity keeps this finite where the map flattens."""
    return np.linalg.solve(matrices + np.exp(-STEEPEST) * np.eye(vectors.shape[1]), vectors[..., None])[
        ..., 0
    ]
