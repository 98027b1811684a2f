"""Branch and bound over the unknowns of the moment rows. A convex task ends at the root."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from kantoropt.bounds.affine.dual import MomentDual, halves
from kantoropt.bounds.affine.lagrangian import Lagrangian
from kantoropt.bounds.affine.rows import Unknown, unknowns
from kantoropt.bounds.affine.shapes import Shapes
from kantoropt.bounds.evidence import Plan
from kantoropt.bounds.upper import evaluate_plan
from kantoropt.canonical.task import Correlated, Information, Linear, Task
from kantoropt.engines.affine.local import LocalProgram
from kantoropt.engines.affine.newton import Ascent, ascend
from kantoropt.engines.base import Answer
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.branching import Node, branch_and_bound

_ROOT_ACCURACY = 1e-12
_MOST_PROGRAMS = 1200
_MOST_PROGRAMS_WITH_NO_PLAN = 120
_RESTARTS = 8
_FLAT = 30.0
_MOST_LOCAL_VARIABLES = 150


@dataclass(frozen=True)
class _Relaxation:
    ranges: list[Unknown]
    ascent: Ascent


_Node = Node[_Relaxation]


class MomentSearch:
    def __init__(self, task: Task, rtol: float) -> None:
        self.task, self.rtol, self.shapes = task, rtol, Shapes(task)
        self.generator = np.random.default_rng(0)
        self.upper, self.programs = np.inf, 0
        self.plan: Plan | None = None
        self.multipliers = [np.zeros(c.bound.shape) for c in task.conditions]
        self.root = self._solve(unknowns(self.shapes), _ROOT_ACCURACY)
        self.local = LocalProgram(self.shapes)

    @property
    def is_rippled(self) -> bool:
        """Whether the relaxed optimum misses a limit that ripples would then meet at no cost."""
        found = self.root.region.ascent.minimum
        is_exact = all(unknown.kind == "mean" for unknown in self.root.region.ranges)
        if self.task.gaussian_family or found is None or not is_exact:
            return False
        point = self.local.point(found.shape)
        for c in self.task.conditions:
            if isinstance(c, Information) and c.bound > 0:
                sign = -1.0
            elif isinstance(c, Linear) and c.functionals and found.entropy_share < 1e-7:
                sign = -np.sign(c.functionals[0].kappa)
            else:
                continue
            if sign in c.signs and sign * self.local.residual(c, point) > 1e-7:
                return True
        return False

    @property
    def is_infeasible(self) -> bool:
        return all(leaf.region.ascent.is_ray for leaf in self.root.leaves)

    @property
    def _enough(self) -> float:
        return self.upper - 0.5 * self.rtol * abs(self.upper) if self.upper < np.inf else np.inf

    def _solve(self, ranges: list[Unknown], accuracy: float) -> _Node:
        lagrangian = Lagrangian(self.shapes, ranges)
        ascent = ascend(lagrangian, accuracy, self._enough)
        if not (self.programs or ascent.converged or ascent.is_ray):
            ascent = _second_opinion(lagrangian, ascent)
        self.programs += 1
        if ascent.is_ray:  # a point far along it bounds the leaf by more than any plan will cost
            ray = ascent.multipliers / np.abs(ascent.multipliers).max()
            far = max((ray * 10.0**k for k in range(2, 15, 2)), key=lagrangian.lower)
            return Node(np.inf, _Relaxation(ranges, Ascent(far, None, is_ray=True)))
        lower, summit = lagrangian.lower(ascent.multipliers), ascent.multipliers
        if lower == -np.inf:  # among equal optima, the best multipliers lie where the minimum just ceases
            inside = max((summit * (1 - step) for step in (1e-12, 1e-9, 1e-6)), key=lagrangian.lower)
            lower, ascent = lagrangian.lower(inside), replace(ascent, multipliers=inside)
        return Node(lower, _Relaxation(ranges, ascent))

    def _offer(self, point: Array, miss: float = 0.0) -> None:
        if miss > 1e-6 and self.plan is not None:
            return
        try:
            plan, multipliers = self.shapes.plan(self.local.shape(point)), self.local.multipliers(point)
            upper = evaluate_plan(self.task, plan, multipliers).upper
        except (np.linalg.LinAlgError, ValueError):  # a descent that ran off to a singular shape
            return
        if upper + 1e-12 * abs(upper) < self.upper or self.plan is None:
            self.upper, self.plan, self.multipliers = upper, plan, multipliers

    def _explore(self, node: _Node, jolt: float) -> None:
        """The relaxed minimiser may sit on a saddle between equal optima, so it is pushed off it."""
        found = node.region.ascent.minimum
        point = self.local.origin if found is None else self.local.point(found.shape)
        if len(point) <= _MOST_LOCAL_VARIABLES:
            reach = np.sqrt(max(node.lower, 0.0) if node.lower > 1e-20 else 1.0) / np.sqrt(len(point))
            push = self.generator.standard_normal(len(point))
            push = push if jolt >= 1 else np.abs(push)  # of two mirrored optima, the positive correlation
            point = self.local.project(point + jolt * reach * push)[0]
            self._offer(*self.local.project(self.local.descend(point)))

    def start(self) -> None:
        """Find a plan at the root, by local descent too if the rows are only a relaxation."""
        if self.root.region.ascent.is_ray:
            return
        if self.root.region.ascent.minimum is not None:
            point = self.local.point(self.root.region.ascent.minimum.shape)
            self._offer(*self.local.project(point))
            if self.root.lower < self._enough:  # at the edge of the feasible, projecting raises prices
                self._offer(point)
        is_relaxed = self.task.gaussian_family or bool(self.root.region.ranges)
        is_relaxed |= any(isinstance(c, Information | Correlated) for c in self.task.conditions)
        is_relaxed |= self.shapes.free.shape[1] > 3
        for restart in range(_RESTARTS if is_relaxed and self.task.box.is_open else 0):
            if self.root.lower >= self._enough:
                break
            self._explore(self.root, 0.05 if restart == 0 else 1.0)

    def branch(self) -> Iterator[int]:
        """Split for as long as that may help. Yields the number of programs solved so far."""
        lowest = branch_and_bound(self.root, self._split, lambda: self._enough, _MOST_PROGRAMS)
        for count, node in enumerate(itertools.islice(lowest, 1, None), 2):
            with np.errstate(all="ignore"):
                if node.lower < self._enough and (count < 8 or count.bit_count() == 1):
                    self._explore(node, 0.02)
            yield self.programs

    @np.errstate(all="ignore")
    def _split(self, node: _Node) -> tuple[int, list[_Node]] | None:
        """Halve the widest unknown, unless that gains little and another gains more."""
        ranges, found = node.region.ranges, node.region.ascent.minimum
        most = _MOST_PROGRAMS if self.upper < np.inf else _MOST_PROGRAMS_WITH_NO_PLAN
        if max((unknown.high - unknown.low for unknown in ranges), default=0) < 1e-11 or self.programs > most:
            return None
        order = sorted(
            range(len(ranges)), key=lambda k: (ranges[k].kind == "mean", ranges[k].low - ranges[k].high)
        )
        # The mean adds to the gap only where the Lagrangian is nearly flat in it.
        if found is not None and np.sum(found.whiteners[0] ** 2) < _FLAT:
            order = [k for k in order if ranges[k].kind != "mean"] or order
        top = self.upper if self.upper < np.inf else 2 * abs(node.lower) + 1
        options = []
        for which in order:
            pair = [self._solve(half, min(self.rtol / 30, 1e-5)) for half in halves(ranges, which)]
            gain = sum(np.clip(child.lower, node.lower, top) - node.lower for child in pair) / (
                top - node.lower
            )
            width = ranges[which].high - ranges[which].low
            options.append((gain if gain > 0.02 else 0.0, width, which, pair))
            if gain > 0.4:
                break
        return max(options)[2:]

    def answer(self) -> Answer:
        rows = [leaf.region.ascent.multipliers for leaf in self.root.leaves]
        table = np.array([np.pad(row, (0, max(map(len, rows)) - len(row))) for row in rows])
        dual = MomentDual(self.root.splits, table)
        level = "affine map" if len(rows) == 1 else f"affine map, {len(rows)} branches"
        return Answer(self.plan, dual, self.multipliers, level)


def _second_opinion(lagrangian: Lagrangian, ascent: Ascent) -> Ascent:
    """Where Newton's method fails from a cold start, the semidefinite program gives it a warm one."""
    from kantoropt.engines.affine.sdp import propose

    proposal = propose(lagrangian)
    if proposal is None:
        return ascent
    if lagrangian.is_ray(proposal):
        return Ascent(proposal, None, is_ray=True)
    polished = ascend(lagrangian, _ROOT_ACCURACY, start=lagrangian.project(proposal))
    return max(
        ascent, polished, key=lambda found: np.inf if found.is_ray else lagrangian.lower(found.multipliers)
    )
