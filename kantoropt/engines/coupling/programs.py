"""The convex programs, in CVXPY: the coupling itself, and two small ones over the final masses alone."""

import math
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Constraint, Equality, Inequality
from scipy import sparse

from kantoropt.bounds.grid.problem import SURCHARGE, TOLERANCE, Floor, GridProblem, Limit, Prices
from kantoropt.canonical.program import Cone
from kantoropt.canonical.task import Target, Task
from kantoropt.engines.coupling.boxes import has_custom
from kantoropt.engines.coupling.conic import run
from kantoropt.engines.coupling.custom import custom_constraints
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.symmetric import pack, packed_basis


def summing(groups: Array, count: int) -> sparse.csr_array:
    """The matrix that adds up the entries of a vector by group."""
    size = len(groups)
    return sparse.csr_array((np.ones(size), (groups, np.arange(size))), shape=(count, size))


def _negentropy(problem: GridProblem, mass: cp.Variable, guess: Array) -> cp.Expression:
    """Any positive guess gives the same function. One near the answer keeps the cones well scaled."""
    cells = np.flatnonzero(problem.allowed)
    guess = np.maximum(guess[cells], 1e-9)
    shift = np.log(guess / problem.target.volumes[cells])
    return cp.sum(cp.rel_entr(mass[cells], guess)) + shift @ mass[cells]


class FinalMasses:
    """The variable of the final masses, and all that the task asks of it.

    With `slack`, each constraint may be missed by that much.
    """

    def __init__(self, problem: GridProblem, guess: Array, slack: cp.Variable | None = None) -> None:
        self.problem, self.slack = problem, 0.0 if slack is None else slack
        self.mass = cp.Variable(len(guess), name="mass", nonneg=has_custom(problem.task))
        self.definitions: list[Constraint] = []
        self.named: list[tuple[int | None, Constraint]] = []  # with the index of the condition
        self.functionals = problem.fields @ self.mass + problem.constants
        if problem.kappas[0 if slack is None else 1 :].any():
            # One bound on the negentropy serves every term. The caller checks that it is tight.
            negentropy = cp.Variable(name="negentropy")
            self.definitions.append(_negentropy(problem, self.mass, guess) <= negentropy)
            self.functionals = self.functionals + problem.kappas * negentropy
        self.cones = [self._cone(cone) for cone in problem.program.cones]
        self.limits = [self._limit(limit) for limit in problem.limits]
        self.custom = [self._custom(*one) for one in custom_constraints(problem, self.mass)]
        if problem.fixed is not None:
            index = next(k for k, c in enumerate(problem.task.conditions) if isinstance(c, Target))
            self._zero(index, self.mass - problem.fixed)

    @property
    def constraints(self) -> list[Constraint]:
        return self.definitions + [constraint for _, constraint in self.named]

    @property
    def masses(self) -> Array:
        """The solver's masses, without the specks that POT would take for an infeasible problem."""
        return np.where(self.problem.allowed, np.maximum(np.asarray(self.mass.value), 0), 0.0)

    def _add(self, index: int | None, constraint: Constraint) -> Constraint:
        self.named.append((index, constraint))
        return constraint

    def _zero(self, index: int | None, expression: cp.Expression) -> Constraint:
        if isinstance(self.slack, float):
            return self._add(index, expression == 0)
        miss = cp.Variable(expression.shape)
        self._add(index, cp.abs(miss) <= self.slack)
        self.definitions.append(expression == miss)
        return self.definitions[-1]

    def _cone(self, cone: Cone) -> Constraint:
        rows = self.functionals[1:][cone.rows]
        if cone.kind == "free":
            return self._zero(cone.condition, rows)
        if cone.kind == "positive":
            return self._add(cone.condition, rows <= self.slack)
        basis = packed_basis(math.isqrt(2 * rows.size)).T
        matrix = cp.reshape(basis.reshape(-1, rows.size) @ rows, basis.shape[:2], order="C")
        return self._add(cone.condition, matrix << self.slack * np.eye(len(basis)))

    def _limit(self, limit: Limit) -> tuple[Constraint, Constraint | None, Array]:
        """The limit acts on a copy of the joint masses, whose dual is the tangent that the bound needs."""
        size = len(limit.frozen_masses)
        cells = np.flatnonzero(np.tile(limit.frozen_masses > 0, (limit.joint.max() + 1) // size))
        joint = summing(limit.joint, limit.joint.max() + 1)[cells] @ self.mass
        marginal = cp.Variable((limit.joint.max() + 1) // size, name="marginal")
        product = cp.multiply(limit.frozen_masses[cells % size], marginal[cells // size])
        if limit.bound == 0:
            return self._zero(limit.condition, joint - product), None, cells
        copy = cp.Variable(len(cells), name="joint")
        link = joint == copy
        self.definitions += [link, marginal == summing(cells // size, marginal.size) @ copy]
        bound = cp.sum(cp.rel_entr(copy, product)) <= limit.bound + self.slack
        return link, self._add(limit.condition, bound), cells

    def _custom(self, index: int, constraint: Constraint) -> Constraint:
        if isinstance(self.slack, float) or not isinstance(constraint, Equality | Inequality):
            return self._add(index, constraint)
        if isinstance(constraint, Equality):
            return self._zero(index, constraint.expr)
        return self._add(index, constraint.expr <= self.slack)

    def prices(self, potential: Array) -> Prices:
        rows = np.zeros(len(self.problem.program.rows))
        for cone, constraint in zip(self.problem.program.cones, self.cones, strict=True):
            dual = np.asarray(constraint.dual_value)
            rows[cone.rows] = pack(dual) if cone.kind == "semidefinite" else dual
        limits, tangents = np.zeros(len(self.limits)), np.zeros((len(self.limits), len(potential)))
        for k, (limit, (link, bound, cells)) in enumerate(zip(self.problem.limits, self.limits, strict=True)):
            table = np.zeros(limit.joint.max() + 1)
            table[cells] = link.dual_value
            limits[k], tangents[k] = 0.0 if bound is None else bound.dual_value, table[limit.joint]
        return Prices(potential, rows, limits, tangents)

    def custom_charge(self) -> float:
        """The charge for what the solver's masses miss of the user's constraints."""
        charge = 0.0
        for constraint in self.custom:
            with np.errstate(all="ignore"):
                miss = np.asarray(constraint.violation())
            if not miss.max() <= TOLERANCE:
                return np.inf
            dual = constraint.dual_value
            if isinstance(constraint, Equality | Inequality):
                charge += float((np.abs(dual) * miss).sum())
            else:
                parts = dual if isinstance(dual, list | tuple) else [dual]
                charge += float(miss.max() * sum(np.abs(part).sum() for part in parts))
        return SURCHARGE * charge


def _possible(problem: GridProblem, mass: cp.Variable) -> list[Constraint]:
    """Some coupling ends in these masses."""
    used = np.flatnonzero(problem.slice_masses)
    sums = summing(problem.slices, len(problem.slice_masses))[used] @ mass == problem.slice_masses[used]
    forbidden = [] if problem.allowed.all() else [mass[np.flatnonzero(~problem.allowed)] == 0]
    return [sums, mass[np.flatnonzero(problem.allowed)] >= 0, *forbidden]


@dataclass(frozen=True)
class Nearest:
    """The final masses that come nearest to meeting the task."""

    miss: float
    masses: Array
    clashing: list[int]  # the conditions that hold them back, by index
    ray: Prices | None = None  # along it the dual function grows at the rate `miss`

    @property
    def feasible(self) -> bool:
        return self.miss < TOLERANCE / 10


def nearest(problem: GridProblem) -> Nearest:
    """Whether the grid problem is feasible depends on the final masses alone, so this is cheap."""
    size = len(problem.initial)
    even, everything = np.full(size, 1 / size), list(range(len(problem.task.conditions)))
    if not np.bincount(problem.slices, problem.allowed)[problem.slice_masses > 0].all():
        return Nearest(np.inf, even, everything)
    slack = cp.Variable(nonneg=True)
    final = FinalMasses(problem, even, slack)
    program = cp.Problem(cp.Minimize(slack), final.constraints + _possible(problem, final.mass))
    if not run(program, 1e-9).usable:
        return Nearest(np.inf, even, everything)
    soft = [(k, c) for k, c in final.named if k is not None and slack.id in [v.id for v in c.variables()]]
    pulls = [(index, np.abs(constraint.dual_value).sum()) for index, constraint in soft]
    clashing = {index for index, pull in pulls if pull > 1e-5}
    clashing |= {k for k, c in enumerate(problem.task.conditions) if getattr(c, "barrier", None) is not None}
    masses = final.masses
    ray = final.prices(np.zeros(size))
    return Nearest(float(program.value), masses / masses.sum(), sorted(clashing) or everything, ray)


@dataclass(frozen=True)
class Solved:
    """The program over some of the pairs, at its optimum."""

    problem: GridProblem
    pairs: Array
    program: cp.Problem
    coupling: cp.Variable
    final: FinalMasses
    masses: Array
    prices: Prices


def solve_on(problem: GridProblem, pairs: Array, guess: Array, rtol: float) -> Solved | None:
    """None if the solver finds no optimum, as when these pairs are too few to meet the task."""
    size, starts = len(problem.initial), np.flatnonzero(problem.initial)
    final = FinalMasses(problem, guess)
    coupling = cp.Variable(pairs.shape[1], name="coupling", nonneg=True)
    leaves = summing(pairs[0], size)[starts] @ coupling == problem.initial[starts]
    arrives = summing(pairs[1], size) @ coupling == final.mass
    cost = problem.costs(*pairs) @ coupling + final.functionals[0]
    program = cp.Problem(cp.Minimize(cost), [leaves, arrives, *final.constraints])
    if not run(program, rtol / 1000).usable:
        return None
    masses = final.masses
    prices = final.prices(np.asarray(arrives.dual_value))
    return Solved(problem, pairs, program, coupling, final, masses, prices)


def floor_for(task: Task) -> Floor | None:
    return _custom_floor if has_custom(task) else None


def _custom_floor(problem: GridProblem, kappa: float, prices: Array) -> float:
    """The mass subproblem under the user's constraints. Here alone the bound trusts a solver's dual value."""
    mass = cp.Variable(len(prices), nonneg=True)
    level = float(prices[problem.allowed].min())
    guess = np.full(len(prices), 1 / len(prices))
    cost = (prices - level) @ mass
    if kappa > 0:
        cost = cost + kappa * _negentropy(problem, mass, guess)
    elif kappa < 0:
        level -= kappa * np.log(problem.target.volumes.min())
    constraints = [constraint for _, constraint in custom_constraints(problem, mass)]
    constraints += [] if problem.fixed is None else [mass == problem.fixed]
    program = cp.Problem(cp.Minimize(cost), constraints + _possible(problem, mass))
    result, without = run(program, 1e-10), problem.floor(kappa, prices)
    if not result.error < TOLERANCE:
        return without
    error = result.gap + SURCHARGE * result.error * (
        1 + np.abs(prices - level) @ np.abs(np.asarray(mass.value))
    )
    return max(without, float(program.solution.opt_val) + level - error)
