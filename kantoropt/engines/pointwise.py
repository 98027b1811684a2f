"""Two or three axes, no entropy terms: each point goes to the minimum of |x - y|^2 + u(y).

The only unknowns are the multipliers. They are found on ever larger lattices over the initial distribution.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.space.inner_minimum import DEFAULT_GRID
from kantoropt.bounds.space.pointwise import MOST_NODES, PointwiseDual, PointwisePlan, node_count
from kantoropt.canonical.program import Program
from kantoropt.engines.base import MEMORY_LIMIT, Answer, Diverged, Escaped, Settings
from kantoropt.engines.multipliers import Response, first_guess, search
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array

_ROUGH_SIZE = 1 << 12
_ROUGH_GRID = {2: 64, 3: 16}
_SIZES = (1 << 14, 1 << 16, 1 << 18, 1 << 20, 1 << 22)
_NOISY = 0.02
_LARGEST_DOUBT = 2.5e-3  # just below the error up to which the upper bound forgives a miss


class _Stop(Exception):
    """The search has done what this lattice allows."""


@dataclass(frozen=True)
class _Trial:
    multipliers: Array
    residuals: Array
    miss: float
    badness: float  # at most 1 if every row is met as closely as is useful
    cost: float
    error: float  # of the Lagrangian, by quadrature
    doubt: float  # of the Lagrangian, by minima that could not be polished


class _Level:
    """The search on one lattice. Its residuals move in small steps, as single points cross a ridge."""

    def __init__(self, program: Program, rtol: float, size: int, grid: int) -> None:
        self.program, self.rtol, self.size, self.grid = program, rtol, size, grid
        self.best: _Trial | None = None
        self.unbounded = 0

    def plan(self, multipliers: Array) -> PointwisePlan:
        return PointwisePlan.of(self.program, multipliers, self.size, self.grid)

    def measure(self, multipliers: Array) -> _Trial | None:
        """None if some mass would go to infinity."""
        program, rows = self.program, self.program.rows
        outcome = self.plan(multipliers).outcome(program.task)
        if not outcome.inner.is_bounded:
            return None
        if np.isinf(outcome.minimum.values).all():
            raise Diverged(multipliers)
        lattice, cost, fields = outcome.lattice, outcome.transport.value, [row.field for row in rows]
        means = outcome.means(fields)
        residuals = np.array([mean.value + row.constant.value for mean, row in zip(means, rows, strict=True)])
        residuals = np.nan_to_num(residuals, nan=1e100, posinf=1e100, neginf=-1e100)
        doubts = np.nan_to_num([mean.error for mean in means], posinf=0)
        # What closeness is worth having, and what the steps of the lattice allow.
        worth = self.rtol * cost / (40 * np.abs(multipliers).sum() + 1e-300)
        tolerances = np.minimum(0.4 * doubts, max(worth, 1.5 * lattice.grain)) + min(3e-10, worth) + 1e-14
        # A limit is met with room to spare where the lattice can hardly tell whether it is.
        at_stake = np.abs(multipliers) * doubts / cost if cost else np.ones(len(rows))
        unclear = np.maximum(4 * doubts / _LARGEST_DOUBT - 3, 2 * at_stake - 1).clip(0, 1)
        residuals += 1.5 * doubts * unclear * (program.may_have_room & (self.size > _ROUGH_SIZE))
        misses = _misses(program, multipliers, residuals)
        error = lattice.mean(outcome.minimum.values).error
        return _Trial(
            multipliers,
            residuals,
            misses.max(initial=0),
            (misses / tolerances).max(initial=0),
            cost,
            error,
            float(lattice.weights @ outcome.minimum.doubt),
        )

    def settle(self, start: Array, curvature: Array | None, most_trials: int) -> _Trial:
        trials, idle, inside = 0, 0, np.zeros(len(start))

        def respond(multipliers: Array) -> Response:
            nonlocal trials, idle, inside
            trial = self.measure(multipliers)
            trials += 1 if trial else 0
            if trial is None:  # the dual is -inf here, so it falls steeply on the way
                self.unbounded += 1
                if self.unbounded > 300:
                    raise _Stop
                way = multipliers - inside
                return Response(-1e6 * way / (np.abs(way).max(initial=0) or 1))
            inside = multipliers
            idle = 0 if self.best is None or trial.miss < 0.8 * self.best.miss else idle + 1
            if self.best is None or trial.badness <= 1 or trial.miss < self.best.miss:
                self.best = trial
            is_grainy = self.best.badness < 10 and idle > 2 + len(start) // 2
            if self.best.badness <= 1 or is_grainy or trials >= most_trials:
                raise _Stop
            return Response(trial.residuals)

        with contextlib.suppress(_Stop):
            search(self.program, respond, start, 0.0, curvature)
        if self.best is None:
            raise Escaped
        return self.best

    def curvature(self, at: _Trial) -> Array | None:
        """By differences that are wide enough to step over the grain of the lattice."""
        sizes = np.abs(at.multipliers)
        if not sizes.any():
            return None
        columns, has_jumps = [], any(row.field.is_step for row in self.program.rows)
        for nudge in np.diag((0.2 if has_jumps else 0.03) * sizes + 0.003 * sizes.max()):
            for share in (1, -1, 0.01, -0.01):
                if trial := self.measure(at.multipliers + share * nudge):
                    columns.append((at.residuals - trial.residuals) / (share * nudge.sum()))
                    break
            else:
                return None
        matrix = np.stack(columns, axis=1)
        return (matrix + matrix.T) / 2


def _misses(program: Program, multipliers: Array, residuals: Array) -> Array:
    """How far each row is from being met, or from being tight if its multiplier is not negligible."""
    scale = np.abs(multipliers).max(initial=0) or 1.0
    return np.abs(program.project(multipliers / scale + residuals) - multipliers / scale)


def _refuse_beyond_limits(program: Program, settings: Settings) -> None:
    task = program.task
    if any(leaf.is_step and leaf.is_opaque for field in program.fields for _, leaf in field.leaves()):
        raise InputError(
            "probability.region: on two or three axes, the edge of a region that is a Python function cannot "
            'be located. Write it as a formula, such as "x^2 + y^2 < 1 and x > 0".'
        )
    if settings.grid is not None and node_count(task, settings.grid) > MOST_NODES:
        most = int((MOST_NODES / node_count(task, 1)) ** (1 / task.dim))
        raise InputError(
            f"grid: {settings.grid} points per axis need more than {MEMORY_LIMIT / 1e9:g} GB of memory. "
            f"The limit for this task is {most}."
        )


def _is_last(size: int, trial: _Trial, settings: Settings) -> bool:
    """Whether a larger lattice is either not needed, or of no use."""
    wanted = settings.rtol * trial.cost
    if size == _SIZES[-1] or 10 * trial.error < trial.doubt > wanted:
        return True
    if size == _SIZES[-2] and trial.error > 3 * wanted:
        return True
    width = 2 * (trial.error + trial.doubt) + 5 * trial.miss * np.abs(trial.multipliers).sum()
    return bool(width <= wanted / (1.5 if settings.grid else 30))


def answers(program: Program, settings: Settings) -> Iterator[Answer]:
    _refuse_beyond_limits(program, settings)
    dim = program.task.dim
    rough = _Level(program, settings.rtol, _ROUGH_SIZE, _ROUGH_GRID[dim])
    start = first_guess(program, settings.start)
    if start.any() and rough.measure(start) is None:
        start = first_guess(program)
    trial = rough.settle(start, None, 150 + 20 * len(start))
    if rough.unbounded > 20 and trial.badness > 30:
        raise Escaped
    curvature = None
    for size in _SIZES:
        level = _Level(program, settings.rtol, size, DEFAULT_GRID[dim])
        # One that was measured on a lattice too coarse for the moves is mostly noise.
        if curvature is None or (trial.error > _NOISY * trial.cost and size <= _SIZES[2]):
            guide = _Level(program, settings.rtol, size, _ROUGH_GRID[dim])
            curvature = guide.curvature(guide.measure(trial.multipliers) or trial)
        trial = level.settle(trial.multipliers, curvature, (30 if size < 1 << 17 else 6) + 2 * len(start))
        is_enough = _is_last(size, trial, settings)
        if settings.grid is not None and is_enough:
            level = _Level(program, settings.rtol, size, max(settings.grid, 2))
            trial = level.settle(trial.multipliers, curvature, 4)
        multipliers = trial.multipliers
        dual = PointwiseDual(multipliers, np.array(size), np.array(level.grid))
        label = f"{' x '.join([str(level.grid)] * dim)}, {size} points"
        yield Answer(level.plan(multipliers), dual, program.by_condition(multipliers), label, multipliers)
        if is_enough:
            return
