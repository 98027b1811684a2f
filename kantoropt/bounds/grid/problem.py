"""A program on a pair of grids: its data, the cost of a coupling, and the dual bound over all pairs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.evidence import Plan, PlanIntegrals
from kantoropt.bounds.grid.cells import CouplingGrid
from kantoropt.bounds.information import table_information
from kantoropt.bounds.upper import Outcome, evaluate_plan
from kantoropt.canonical.field import Field
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Information, Task
from kantoropt.numerics.arrays import EPSILON, Array, log_sum_exp
from kantoropt.numerics.estimate import Estimate

# An interior-point solver meets constraints only nearly. A miss up to this is charged at several times
# its price, and a larger one leaves no upper bound.
TOLERANCE = 1e-6
SURCHARGE = 4.0
_CHUNK = 500_000  # pairs whose costs are held at once
_HIGHEST = 1e13  # a place where a field is larger counts as forbidden

# The least of kappa * negentropy + prices . masses over the final masses, given kappa and the prices.
Floor = Callable[["GridProblem", float, Array], float]


@dataclass(frozen=True)
class Prices:
    """A point of the dual. Any values give a true bound."""

    potential: Array  # for each target cell
    rows: Array  # the multiplier of each of the program's rows
    limits: Array  # the multiplier of each limit on information
    tangents: Array  # for each such limit and target cell, the price that the limit puts on its mass

    @classmethod
    def zero(cls, problem: GridProblem) -> Prices:
        size, limits = len(problem.initial), len(problem.limits)
        return cls(np.zeros(size), np.zeros(0), np.zeros(limits), np.zeros((limits, size)))

    def scaled(self, factor: float) -> Prices:
        return Prices(*(factor * part for part in (self.potential, self.rows, self.limits, self.tangents)))

    def first_rows(self, count: int) -> Array:
        """The multipliers, cut or padded with zeros to the number of a program's rows."""
        return np.append(self.rows, np.zeros(count))[:count]


@dataclass(frozen=True)
class Limit:
    """An upper limit on the information between some axes and frozen ones."""

    condition: int
    bound: float
    joint: Array  # for each target cell, its place in the flattened table of (moving, frozen) cells
    frozen_masses: Array

    def table(self, masses: Array) -> Array:
        return np.bincount(self.joint, masses).reshape(-1, len(self.frozen_masses))

    def minorant(self, multiplier: float, tangent: Array) -> Array:
        """Prices w with w . masses <= multiplier * information for all masses, as in Blahut (1972)."""
        used, shares = self.frozen_masses > 0, self.frozen_masses[self.frozen_masses > 0]
        table = self.table(tangent) / self.table(np.ones(len(tangent)))
        if self.bound == 0:  # the axes are independent, so prices of mean zero cost nothing
            level = table[:, used] @ shares
        elif multiplier > 0:
            level = multiplier * log_sum_exp(table[:, used] / multiplier + np.log(shares), axis=1)
        else:
            return np.zeros(len(tangent))
        return (table - level[:, None]).ravel()[self.joint]


class GridProblem:
    """Least cost of a coupling of the source's cells to the target's, subject to the program."""

    def __init__(self, program: Program, source: CouplingGrid, target: CouplingGrid) -> None:
        task = program.task
        if source.nodes.shape != target.nodes.shape or len(source.nodes) != task.dim:
            raise ValueError("the grids do not fit the task")
        if not np.array_equal(source.nodes[task.frozen], target.nodes[task.frozen]):
            raise ValueError("the grids differ along a frozen axis")
        self.program, self.task, self.source, self.target = program, task, source, target
        self.initial = source.masses(task.source)
        self.slices = source.groups(np.flatnonzero(task.frozen))  # mass stays in its slice
        self.slice_masses = np.bincount(self.slices, self.initial)
        with np.errstate(all="ignore"):
            fields = np.stack([field(target.points) for field in program.fields])
        self.allowed = (np.abs(fields) < _HIGHEST).all(axis=0) & (self.slice_masses[self.slices] > 0)
        self.allowed &= task.box.contains(target.points)
        self.fields = np.where(self.allowed, fields, 0.0)  # the objective's, and then each row's
        parts = (program.objective, *program.rows)
        self.kappas = np.array([part.kappa for part in parts])
        self.constants = np.array([part.constant.value for part in parts])
        self.fixed = None if task.target is None else self._fixed_masses(target.masses(task.target))
        self.limits = list(self._limits())

    def _fixed_masses(self, masses: Array) -> Array:
        """Slices that agree but for the error of the grid are made to agree exactly."""
        masses = np.where(self.slice_masses[self.slices] > 0, masses, 0.0)
        held = np.bincount(self.slices, masses)
        if np.abs(held - self.slice_masses).sum() > 1e-2:
            return masses
        masses = np.where(held[self.slices] > 0, masses, self.initial)
        return (
            masses * (self.slice_masses / np.maximum(np.bincount(self.slices, masses), 1e-300))[self.slices]
        )

    def _limits(self) -> Iterator[Limit]:
        for index, condition in enumerate(self.task.conditions):
            if isinstance(condition, Information) and condition.sense != "at_least":
                side = self.task.frozen_side(condition)
                if side is not None:
                    frozen, moving = condition.sides[side], condition.sides[1 - side]
                    masses = np.bincount(self.source.groups(frozen), self.initial)
                    yield Limit(index, float(condition.bound), self.target.groups(moving + frozen), masses)

    def moves(self, starts: Array, ends: Array) -> Array:
        """The displacement from source cells to target cells, the short way round."""
        return self.task.box.shortest(self.target.points[ends] - self.source.points[starts])

    def costs(self, starts: Array, ends: Array) -> Array:
        """The cost of each pair, which is inf if it changes slice or ends at a forbidden place."""
        moves = self.moves(starts, ends)
        usable = (self.slices[starts] == self.slices[ends]) & self.allowed[ends]
        return np.where(usable, np.einsum("...k,...k", moves, moves), np.inf)

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """All pairs, a block at a time: some source cells that hold mass, and their costs to every target."""
        starts, ends = np.flatnonzero(self.initial), np.arange(len(self.initial))
        for block in np.array_split(starts, 1 + len(starts) * len(ends) // _CHUNK):
            yield block, self.costs(block[:, None], ends[None])

    def negentropy(self, masses: Array) -> float:
        used = masses > 0
        return float(masses[used] @ np.log(masses[used] / self.target.volumes[used]))

    def lower(self, prices: Prices, floor: Floor | None = None) -> float:
        """The dual function, with its inner minimum taken over all pairs."""
        transport, size = 0.0, 0.0
        potential = np.where(self.allowed, np.inf, 0.0)
        for starts, costs in self.blocks():
            cheapest = (costs + prices.potential).min(axis=1)
            if not np.isfinite(cheapest).all():
                return -np.inf
            transport += self.initial[starts] @ cheapest
            size += self.initial[starts] @ np.abs(cheapest)
            # Lowering the potential until some pair is tight can only raise the bound.
            potential = np.minimum(potential, (costs - cheapest[:, None]).min(axis=0))
        weights = np.append(1.0, self.row_multipliers(prices))
        linear, constant = weights @ self.fields + potential, weights @ self.constants
        for limit, multiplier, tangent in zip(self.limits, prices.limits, prices.tangents, strict=True):
            linear = linear + limit.minorant(float(multiplier), tangent)
            constant -= max(multiplier, 0.0) * limit.bound
        least = (floor or GridProblem.floor)(self, float(weights @ self.kappas), linear)
        rounding = 1e3 * EPSILON * (size + abs(least) + np.abs(weights) @ np.abs(self.constants))
        bound = transport + least + constant - rounding
        return float(bound) if bound < np.inf else -np.inf

    def floor(self, kappa: float, prices: Array) -> float:
        if self.fixed is not None:
            return kappa * self.negentropy(self.fixed) + float(prices @ self.fixed)
        least = 0.0
        for index in np.flatnonzero(self.slice_masses):
            cells, mass = self.allowed & (self.slices == index), self.slice_masses[index]
            logs, lowest = np.log(self.target.volumes[cells] / mass), prices[cells].min()
            if kappa > 1e-100:
                least += mass * (lowest - kappa * log_sum_exp(logs - (prices[cells] - lowest) / kappa))
            else:  # a concave function is least at a vertex
                least += mass * (prices[cells] - kappa * logs).min()
        return float(least)

    def row_multipliers(self, prices: Prices) -> Array:
        return self.program.project(prices.first_rows(len(self.program.rows)))

    def multipliers(self, prices: Prices) -> list[Array]:
        """The multiplier of each of the task's conditions."""
        found = self.program.by_condition(self.row_multipliers(prices))
        for limit, multiplier in zip(self.limits, prices.limits, strict=True):
            found[limit.condition] = np.array(multiplier if limit.bound else np.inf)
        return found

    def row_miss(self, masses: Array) -> float:
        """Rows can ask more than the task does: they take a spread about the continuous optimum's mean."""
        rows = self.kappas[1:] * self.negentropy(masses) + self.fields[1:] @ masses + self.constants[1:]
        return float(np.abs(self.program.project(rows)).max(initial=0))

    def primal(self, pairs: Array, weights: Array, prices: Prices) -> tuple[float, float]:
        """The cost of a coupling, and that cost with its misses charged (inf if it misses by too much)."""
        masses = np.bincount(pairs[1], weights, len(self.initial))
        objective = self.kappas[0] * self.negentropy(masses) + self.fields[0] @ masses + self.constants[0]
        value = float(weights @ self.costs(*pairs) + objective)
        price = np.abs(prices.rows).sum() + np.abs(prices.limits).sum()
        misses = [(np.abs(np.bincount(pairs[0], weights, len(masses)) - self.initial).sum(), abs(value))]
        own = [outcome.miss for outcome in self.outcomes(pairs, weights) if outcome.residual.size]
        misses += [(miss, price) for miss in (*own, max(self.row_miss(masses) - sum(own), 0.0))]
        for limit, tangent in zip(self.limits, prices.tangents, strict=True):
            if not limit.bound:  # no multiplier is finite, so the miss is measured in mass
                table = limit.table(masses)
                product = np.outer(table.sum(axis=1), limit.frozen_masses)
                misses.append((np.abs(table - product).sum(), np.abs(tangent) @ masses))
        if self.fixed is not None:
            misses.append((np.abs(masses - self.fixed).sum(), abs(value)))
        if not (all(miss <= TOLERANCE for miss, _ in misses) and (weights >= 0).all()):
            return value, np.inf
        return value, value + SURCHARGE * float(sum(miss * price for miss, price in misses))

    def outcomes(self, pairs: Array, weights: Array) -> list[Outcome]:
        """How a coupling does on each of the task's conditions, on the grid."""
        nothing = [np.zeros(condition.bound.shape) for condition in self.task.conditions]
        return evaluate_plan(self.task, _Lumped(self, pairs, weights), nothing, TOLERANCE).outcomes


@dataclass(frozen=True)
class _Lumped(Plan):
    """A coupling, for `evaluate_plan` to judge on the grid. It has no kind, and is never saved."""

    problem: GridProblem
    pairs: Array
    weights: Array

    def map(self, task: Task, points: Array) -> Array:
        mean = self.weights @ self.problem.target.points[self.pairs[1]]
        return np.broadcast_to(mean, points.shape)

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        problem, grid = self.problem, self.problem.target
        masses = np.bincount(self.pairs[1], self.weights, len(problem.initial))
        moves, used = problem.moves(*self.pairs), masses > 0
        square = (moves.T * self.weights) @ moves
        tables = {
            index: np.bincount(grid.groups(c.sides[0] + c.sides[1]), masses).reshape(
                grid.count ** len(c.sides[0]), -1
            )
            for index, c in enumerate(task.conditions)
            if isinstance(c, Information)
        }
        return PlanIntegrals(
            Estimate(float(np.trace(square))),
            square,
            Estimate(problem.negentropy(masses)),
            [Estimate(float(masses[used] @ field(grid.points[used]))) for field in fields],
            information={index: Estimate(table_information(table)) for index, table in tables.items()},
        )
