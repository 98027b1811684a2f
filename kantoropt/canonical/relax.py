"""Task -> Program. Conditions that are not convex are relaxed over a branch.

A covariance that is at most or equal to a matrix is convex only about a known mean, and a correlation
that is far from zero only at a known ratio of the two spreads. A branch is a box of those unknowns.
Its program holds for every distribution in the box, and is exact if the box is a point.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kantoropt.canonical.field import Functional, combine, quadratic_field
from kantoropt.canonical.program import Cone, ConeKind, Program
from kantoropt.canonical.task import Condition, Correlated, Custom, Linear, Spread, Target, Task
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadratic import Quadratic
from kantoropt.numerics.symmetric import packed_basis, packing

RIGHT_ANGLE = np.pi / 2


@dataclass(frozen=True)
class Branch:
    """Ranges for the mean along each of `open_axes`, and then for the angle of each of `open_angles`."""

    lower: Array
    upper: Array

    @property
    def middle(self) -> Branch:
        centre = (self.lower + self.upper) / 2
        return Branch(centre, centre)

    def halves(self, axis: int) -> tuple[Branch, Branch]:
        here, cut = np.arange(len(self.lower)) == axis, self.middle.lower
        return Branch(self.lower, np.where(here, cut, self.upper)), Branch(
            np.where(here, cut, self.lower), self.upper
        )


@dataclass(frozen=True)
class Choice:
    """Which program: a branch, if any, and conditions whose upper or lower limit is left out.

    Leaving out a limit only relaxes the task, so every choice gives a lower bound on its branch.
    """

    branch: Branch | None = None
    no_upper: frozenset[int] = frozenset()
    no_lower: frozenset[int] = frozenset()

    def sides(self, condition: Condition, index: int) -> tuple[bool, bool]:
        """Whether the condition has an upper limit, and whether it has a lower one."""
        upper = condition.sense != "at_least" and index not in self.no_upper
        return upper, condition.sense != "at_most" and index not in self.no_lower


def known_means(task: Task) -> dict[int, float]:
    """The final mean along those of the user's axes where it is known at the optimum."""
    start = task.frame.directions @ task.source.mean
    pinned = set() if task.equilibrium is None else set(range(task.dim))
    stated = {axis: goal for _, c, axis, goal in stated_means(task) if c.sense == "equals"}
    for condition in task.conditions:
        if isinstance(condition, Target):
            return dict(enumerate(task.frame.directions @ condition.measure.mean))
        if isinstance(condition, Linear):
            pinned |= condition.axes
        elif isinstance(condition, Custom):
            pinned |= set(range(task.dim))
    unbounded = np.isinf(task.frame.space.lower) & np.isinf(task.frame.space.upper)
    # Where nothing else minds a shift, shifting the mean back to the start only lowers the cost.
    stays = {k: start[k] for k in range(task.dim) if task.frozen[k] or (unbounded[k] and k not in pinned)}
    return stated | stays


def mean_limits(task: Task) -> tuple[Array, Array]:
    """On each of the user's axes, the range that the walls and the stated limits leave for the mean."""
    lower, upper = task.box.lower.copy(), task.box.upper.copy()
    for _, c, axis, goal in stated_means(task):
        lower[axis] = lower[axis] if c.sense == "at_most" else max(lower[axis], goal)
        upper[axis] = upper[axis] if c.sense == "at_least" else min(upper[axis], goal)
    return lower, upper


def stated_means(task: Task) -> list[tuple[int, Linear, int, float]]:
    return [
        (index, c, axis, -entry.constant.value)
        for index, c in enumerate(task.conditions)
        if isinstance(c, Linear)
        for axis, entry in zip(c.mean_axes, c.functionals, strict=False)
    ]


def open_angles(task: Task) -> list[int]:
    """The conditions that keep a correlation away from zero."""
    return [
        index
        for index, c in enumerate(task.conditions)
        if isinstance(c, Correlated)
        and c.bound != 0
        and c.sense != ("at_most" if c.bound > 0 else "at_least")
    ]


def open_axes(task: Task) -> list[int]:
    """The user's axes along which the mean is needed, and not known."""
    needed: set[int] = set()
    for c in task.conditions:
        if isinstance(c, Correlated) or (isinstance(c, Spread) and c.sense != "at_least"):
            needed |= set(c.axes)
    return sorted(needed - set(known_means(task))) if needed else []


def point_branch(task: Task, mean: Array, spreads: Array) -> Branch:
    """The point at which a distribution lies, from its mean and spread along each of the user's axes."""
    pairs = [c.axes for c in (task.conditions[k] for k in open_angles(task)) if isinstance(c, Correlated)]
    angles = np.clip([np.arctan2(spreads[j], spreads[i]) for i, j in pairs], 1e-3, RIGHT_ANGLE - 1e-3)
    point = np.append(mean[open_axes(task)], angles)
    return Branch(point, point)


def cosine(angle: float) -> float:
    return 0.0 if abs(angle) == RIGHT_ANGLE else float(np.cos(angle))


def ratio_form(low: float, high: float, rho: float) -> Array:
    """A form in two axes whose mean is at most 0, if the angle of their spreads lies in a range.

    With t = tan(angle) = sd_y / sd_x and the correlation rho, it is (sd_y - t1 sd_x)(sd_y - t2 sd_x).
    """
    cross = -np.sin(low + high) / (2 * rho)
    return np.array([[np.sin(low) * np.sin(high), cross], [cross, cosine(low) * cosine(high)]])


class _Builder:
    def __init__(self, task: Task, choice: Choice) -> None:
        self.task, self.choice = task, choice
        self.rows: list[Functional] = []
        self.cones: list[Cone] = []
        has_spread = any(isinstance(c, Spread | Correlated) for c in task.conditions)
        self.means = {k: (mean, 0.0) for k, mean in known_means(task).items()} if has_spread else {}
        self.branched: set[int] = set()
        self.angles: dict[int, tuple[float, float]] = {}
        if choice.branch is not None:
            axes, ranges = open_axes(task), list(zip(choice.branch.lower, choice.branch.upper, strict=True))
            self.angles = dict(zip(open_angles(task), ranges[len(axes) :], strict=True))
            for axis, (low, high) in zip(axes, ranges, strict=False):
                self.add_mean_range(axis, low, high)

    def add(self, kind: ConeKind, rows: list[Functional], condition: int | None, to_condition: Array) -> None:
        kind = "positive" if kind == "semidefinite" and len(rows) == 1 else kind
        span = slice(len(self.rows), len(self.rows) + len(rows))
        is_half = condition is not None and self.task.conditions[condition].sense == "equals"
        is_half = is_half and condition in self.choice.no_upper | self.choice.no_lower
        self.cones.append(Cone(kind, span, condition, to_condition, is_half))
        self.rows += rows

    def sides(self, index: int) -> tuple[bool, bool]:
        return self.choice.sides(self.task.conditions[index], index)

    def offset_line(self, axis: int) -> Quadratic:
        about = self.means[axis][0] if axis in self.means else 0.0
        return Quadratic.linear(self.task.frame.directions[axis], -about)

    def add_mean_range(self, axis: int, low: float, high: float) -> None:
        half = (high - low) / 2
        self.means[axis] = (low + half, half)
        line = self.offset_line(axis)
        rows = [_row(line.scaled(sign, -half)) for sign in ((1, -1) if half else (1,))]
        owner, to_owner = None, np.zeros(0)
        for index, c, stated_axis, goal in stated_means(self.task):
            if stated_axis == axis and goal == low == high:  # this row now carries that limit's price
                owner, to_owner = index, (np.array(c.mean_axes) == axis)[:, None] * 1.0
        self.add("positive" if half else "free", rows, owner, to_owner)
        self.branched.add(axis)

    def add_linear(self, index: int, condition: Linear) -> None:
        upper, lower = self.sides(index)
        # A branch lies within the limits on its means, so their rows would only be doubles.
        kept = np.flatnonzero([axis not in self.branched for axis in condition.mean_axes or (-1,)])
        if condition.functionals and len(kept) and (upper or lower):
            sign = 1.0 if upper else -1.0
            rows = [condition.functionals[k].scaled(sign, self.task.dim) for k in kept]
            to_condition = sign * np.eye(len(condition.functionals))[:, kept]
            self.add("free" if upper and lower else "positive", rows, index, to_condition)

    def add_spread(self, index: int, condition: Spread) -> None:
        upper, lower = self.sides(index)
        lines = [self.offset_line(axis) for axis in condition.axes]
        size = len(lines)
        ranged = all(axis in self.means for axis in condition.axes)
        halves = np.array([self.means[axis][1] if ranged else np.inf for axis in condition.axes])
        if upper and lower and not halves.any():
            self.add("free", _matrix_rows(lines, condition.limit, 1), index, _unpacker(size, 0))
            return
        if upper and ranged:  # the mean's own square is at most this, anywhere in its range
            room = np.diag(np.count_nonzero(halves) * halves**2)
            self.add(
                "semidefinite", _matrix_rows(lines, condition.limit + room, 1), index, _unpacker(size, 0)
            )
        if lower:
            # With a row and a column for the mean, the Schur complement is the covariance itself.
            extra = int(not ranged)
            lines = [Quadratic.linear(np.zeros(self.task.dim), 1.0)] * extra + lines
            limit = np.pad(condition.limit, (extra, 0))
            self.add("semidefinite", _matrix_rows(lines, limit, -1), index, -_unpacker(size, extra))

    def add_correlation(self, index: int, condition: Correlated) -> None:
        if not all(axis in self.means for axis in condition.axes):
            return
        rho = float(condition.bound)
        if index in self.angles:
            form = ratio_form(*self.angles[index], rho)
        elif rho == 0:
            form = np.array([[0.0, 0.5], [0.5, 0.0]]) * (-1 if condition.sense == "at_least" else 1)
        else:
            return
        halves = np.array([self.means[axis][1] for axis in condition.axes])
        lines = [self.offset_line(axis) for axis in condition.axes]
        square = Quadratic.linear(np.zeros(self.task.dim), -halves @ np.abs(form) @ halves)
        for (i, j), weight in np.ndenumerate(form):
            square += _product(lines[i], lines[j]).scaled(weight)
        exact = rho == 0 and condition.sense == "equals" and not halves.any()
        self.add("free" if exact else "positive", [_row(square)], index, np.ones((1, 1)))


def _row(quadratic: Quadratic) -> Functional:
    return Functional(0.0, quadratic_field(quadratic), Estimate(0.0))


def _product(one: Quadratic, other: Quadratic) -> Quadratic:
    product = one.times(other)
    assert product is not None
    return product


def _matrix_rows(lines: list[Quadratic], limit: Array, sign: float) -> list[Functional]:
    return [
        _row(_product(lines[i], lines[j]).scaled(sign * factor, -sign * factor * limit[i, j]))
        for i, j, factor in zip(*packing(len(lines)), strict=True)
    ]


def _unpacker(size: int, skipped: int) -> Array:
    return packed_basis(size + skipped)[:, skipped:, skipped:].reshape(-1, size * size).T


def _loosened(task: Task, choice: Choice) -> Task:
    """The task without the limits that are left out. Each condition keeps its index."""
    if not choice.no_upper and not choice.no_lower:
        return task
    conditions = list(task.conditions)
    for index in choice.no_upper | choice.no_lower:
        c = conditions[index]
        upper, lower = choice.sides(c, index)
        if upper != lower:
            conditions[index] = replace(c, sense="at_most" if upper else "at_least")
        elif not upper:
            # Plans weigh the task's fields by position, so each field leaves a blank in its place.
            blank = _row(Quadratic.linear(np.zeros(task.dim), -1.0))
            blanks, axes = (
                ((blank,) * len(c.functionals), c.axes) if isinstance(c, Linear) else ((), frozenset())
            )
            conditions[index] = Linear(c.label, "at_most", c.bound, c.unit, blanks, axes)
    return replace(task, conditions=tuple(conditions))


def relax(task: Task, choice: Choice) -> Program:
    builder = _Builder(task, choice)
    walls = []
    for index, condition in enumerate(task.conditions):
        if isinstance(condition, Linear) and condition.barrier is not None:
            walls.append((1.0, condition.barrier))
        elif isinstance(condition, Linear):
            builder.add_linear(index, condition)
        elif isinstance(condition, Spread):
            builder.add_spread(index, condition)
        elif isinstance(condition, Correlated):
            builder.add_correlation(index, condition)
    objective = task.objective
    if walls:
        field = combine([(1.0, objective.field), *walls], task.dim)
        objective = Functional(objective.kappa, field, objective.constant)
    return Program(_loosened(task, choice), objective, tuple(builder.rows), tuple(builder.cones))
