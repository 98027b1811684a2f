"""Solve the Monge-Ampere equation on one side, on ever finer grids, and make plans of its solutions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kantoropt.bounds.entropic.gradient_map import advance
from kantoropt.bounds.entropic.inverse_map import MOST_KNOTS, InverseMap
from kantoropt.bounds.entropic.spline_map import SplineMap
from kantoropt.bounds.entropic.spline_minimum import SplineMinimum
from kantoropt.canonical.program import Program
from kantoropt.engines.entropic.balance import Balance
from kantoropt.engines.entropic.monge_ampere import Equation, Iterate
from kantoropt.engines.entropic.plans import Family
from kantoropt.numerics.arrays import Array, log_sum_exp, tensor_points
from kantoropt.numerics.even_grid import EvenGrid
from kantoropt.numerics.newton import newton
from kantoropt.numerics.tensor_spline import Spline

_FLOORS = (1e-2, 1e-3, 1e-4)  # each solution starts the next
_MOST_STEPS = 15
_SETTLED, _EXACT, _USABLE = 1e-3, 1e-5, 0.2  # errors of the residual
_FEWEST_KNOTS = {2: 32, 3: 16}
_MOST_UNEVEN = 8.0  # a kink stays rough however many knots it gets
_SUPERCONVERGENT = 0.5 - 0.5 / np.sqrt(3)  # this far from a knot, a spline's Hessian has no leading error
_LARGEST_DEFECT = 0.05


class NotConverged(Exception):
    pass


class UnblurredMap:
    """A map is smooth where it closes a trough, and nearly jumps where it opens one. Its inverse is not."""

    state: Iterate

    def __init__(self, program: Program, blurred: Balance, multipliers: Array, inverse: bool) -> None:
        xs, ys = blurred.level.xs, blurred.level.ys
        own, other = (ys, xs) if inverse else (xs, ys)
        self.program, self.inverse, self.ys = program, inverse, ys
        equation = Equation(program, own, other, inverse)
        guess = blurred.sharp_target_potential if inverse else -blurred.sharp_source_potential
        try:
            self._settle(equation, Spline(own, guess, smoothing=True), multipliers)
        except NotConverged:
            self._settle(equation, None, multipliers)

    @property
    def grid(self) -> EvenGrid:
        return self.state.equation.own

    def refine(self, size: float, most: int) -> None:
        """Go to about `size` knots, and at most `most` on an axis, with more where the map is rough."""
        old, dim = self.state.equation, self.grid.dim
        roughness = self.state.roughness
        wants = np.array(self.grid.shape) * np.sqrt(np.clip(roughness / roughness.max(), 0.03, 1))
        wants = np.maximum(wants, wants.max() / _MOST_UNEVEN)
        shapes = np.clip(
            np.outer(np.geomspace(0.3, 30, 300), wants), min(_FEWEST_KNOTS[dim], most), most
        ).astype(int)
        shape = shapes[max(np.count_nonzero(shapes.prod(axis=1) <= min(size, MOST_KNOTS[dim])) - 1, 0)]
        equation = Equation(self.program, self.grid.resized(shape), old.other, self.inverse)
        self._settle(equation, self._spline, self.state.multipliers)

    def plans_at(self, multipliers: Array) -> tuple[Family, Array]:
        self._settle(self.state.equation, self._spline, multipliers)
        return self.plans()

    @property
    def _spline(self) -> Spline:
        return Spline(self.grid, self.state.potential.reshape(self.grid.shape))

    def _settle(self, equation: Equation, guess: Spline | None, multipliers: Array) -> None:
        """With no guess, start from the map of box onto box."""
        own = equation.own
        coefficients = np.zeros(own.size) if guess is None else guess.on(own.lines).ravel() - equation.bowl
        state, found = _normalised(Iterate(equation, multipliers, coefficients, _FLOORS[0])), None
        for floor in _FLOORS:
            state = _newton(replace(state, floor=floor), _SETTLED if floor == _FLOORS[-1] else _USABLE / 2)
            if not state.error < _USABLE:
                break
            found = state
        if found is None:
            raise NotConverged
        self.state = found
        for _ in range(2 if self.program.task.target else 0):  # every bit of misplaced mass is paid for
            offsets = self.state.offsets + self._defect() - self.state.residual
            self.state = _newton(replace(self.state, offsets=offsets), _EXACT)

    def _defect(self) -> Array:
        """The residual as the continuum sees it, round each node. Where it is large it is ignored."""
        task, grid, spline, found = self.program.task, self.grid, self._spline, []
        assert task.target is not None
        own, other = (task.target, task.source) if self.inverse else (task.source, task.target)
        for offset in tensor_points([np.array([-1, 1]) * _SUPERCONVERGENT] * grid.dim):
            points = grid.points + offset * grid.step
            ends, log_stretch, _, _ = advance(spline, points)
            found.append(other.log_pdf(ends) + log_stretch - own.log_pdf(points))
        defect = np.nan_to_num(np.mean(found, axis=0), posinf=0, neginf=0)
        return defect / (1 + (defect / _LARGEST_DEFECT) ** 2)

    def plans(self) -> tuple[Family, Array]:
        """The plans near this solution, and minus the derivative of the rows by the multipliers."""
        state, grid = self.state, self.grid
        count = len(state.multipliers)
        slopes, curvature = np.zeros((count, grid.size)), np.zeros((count, count))
        for k in range(count):
            nudge = 1e-4 * (abs(state.multipliers[k]) + 1e-2 * state.kappa)
            nudged = replace(state, multipliers=state.multipliers + nudge * np.eye(count)[k])
            nudged = _normalised(nudged, like=state)
            step = state.solve(state.residual - nudged.residual)
            nudged = replace(nudged, coefficients=nudged.coefficients + step)
            slopes[k], curvature[k] = (
                (nudged.potential - state.potential) / nudge,
                (state.rows - nudged.rows) / nudge,
            )
        vars(state).pop("solve", None)
        return lambda change: self.plan(change @ slopes), (curvature + curvature.T) / 2

    def plan(self, change: Array | float = 0.0) -> InverseMap | SplineMap:
        grid, kind = self.grid, InverseMap if self.inverse else SplineMap
        return kind(
            grid.corners, np.asarray(grid.mirrors), (self.state.potential + change).reshape(grid.shape)
        )

    def psi(self) -> Array:
        """On the final side's box."""
        if self.inverse:
            return self.state.potential.reshape(self.grid.shape)
        ys = self.ys.resized(self.grid.shape)
        return -SplineMinimum(self._spline, ys.edges).values(ys.points).reshape(ys.shape)


def _normalised(state: Iterate, like: Iterate | None = None) -> Iterate:
    """With the constant in f that gives the final density about the right mass."""

    def excess(one: Iterate) -> float:
        if one.equation.inverse:
            return float(log_sum_exp(one.logs[0]) - np.log(one.equation.own.size))
        return -float(one.masses @ np.nan_to_num(one.logs[1] - one.logs[0], posinf=0, neginf=0))

    surplus = excess(state) - (0.0 if like is None else excess(like))
    return replace(state, coefficients=state.coefficients - state.kappa * surplus)


def _newton(state: Iterate, tolerance: float) -> Iterate:
    def direction(at: Iterate) -> Array | None:
        return at.solve(-at.residual) if at.error > tolerance else None

    def take(at: Iterate, step: Array, length: float) -> Iterate | None:
        tried = replace(at, coefficients=at.coefficients + length * step)
        return tried if np.linalg.norm(tried.residual * at.weights) < at.error else None

    return newton(state, direction, take, _MOST_STEPS, most_cuts=6).state
