"""A coupling of two grids: a bracket on the grid's optimum, and a map on the continuum drawn through it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kantoropt.bounds.evidence import PlanIntegrals
from kantoropt.bounds.grid.branches import branch_bound, holding_means, root_branch
from kantoropt.bounds.grid.cells import CouplingGrid
from kantoropt.bounds.grid.problem import Floor, GridProblem, Prices
from kantoropt.bounds.line.polyline import LinePlan, Polyline
from kantoropt.bounds.space.lattice import measure_lattice
from kantoropt.canonical.field import Field
from kantoropt.canonical.program import Program
from kantoropt.canonical.relax import Branch
from kantoropt.canonical.task import Custom, Task
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.branching import leaves_of
from kantoropt.numerics.estimate import Estimate

_LATTICE = 20_000


@dataclass(frozen=True, eq=False)
class GridPlan(LinePlan):
    """`bracket` is about the grid problem. `map` and `read` are about the map through `images`."""

    kind = "grid"
    source_edges: Array
    target_edges: Array
    target_nodes: Array
    pairs: Array  # (2, m): a source cell and a target cell
    weights: Array  # the mass of each pair
    potentials: Array  # these four hold the plan's own prices, and then those of each leaf
    multipliers: Array
    limits: Array
    tangents: Array
    splits: Array  # the tree of branches; empty if the task is convex
    images: Array  # (n, d): where the map takes the centre of each source cell
    reach: Array  # (2, d): the corners of a box that the map does not leave

    def __post_init__(self) -> None:
        (size, dim), duals = self.source.points.shape, len(np.atleast_1d(self.potentials))
        shapes = [
            (self.weights, (self.weights.size,)),
            (self.pairs, (2, self.weights.size)),
            (self.potentials, (duals, size)),
            (self.multipliers, (duals, self.multipliers.size // max(duals, 1))),
            (self.tangents, (duals, self.limits.size // max(duals, 1), size)),
            (self.limits, self.tangents.shape[:2]),
            (self.splits, (self.splits.size,)),
            (self.images, (size, dim)),
        ]
        if self.reach.shape != (2, dim) or not all(a.shape == shape for a, shape in shapes):
            raise ValueError("the arrays of a coupling do not fit its grids")
        if not (duals and self.weights.size and all(np.isfinite(a).all() for a, _ in shapes)):
            raise ValueError("a coupling is empty, or holds a number that is not finite")
        if self.pairs.dtype.kind != "i" or self.pairs.min() < 0 or self.pairs.max() >= size:
            raise ValueError("a coupling holds a cell that is not on its grid")

    @cached_property
    def source(self) -> CouplingGrid:
        if self.source_edges.ndim != 2:
            raise ValueError("the grid is malformed")
        return CouplingGrid.centred(self.source_edges)

    def bracket(self, program: Program, floor: Floor | None = None) -> tuple[float, float, float]:
        """Lower bound, cost and upper bound on the grids, in canonical units. The program has no branch.

        Custom conditions need a `floor` that takes them into the lower bound; `upper` does not judge them.
        """
        if floor is None and any(isinstance(condition, Custom) for condition in program.task.conditions):
            raise ValueError("the bounds under ko.Convex cannot be derived without a solver; solve it again")
        problem = self._problem(program)
        own, *rest = map(Prices, self.potentials, self.multipliers, self.limits, self.tangents)
        with np.errstate(all="ignore"):
            value, upper = problem.primal(self.pairs, self.weights, own)
            if self.splits.size:
                root = root_branch(program.task, problem.target)
                leaves = leaves_of(root, self.splits, len(root.lower), Branch.halves)
                branches = zip(leaves, rest, strict=True)
                lower = min(branch_bound(problem, branch, prices, floor) for branch, prices in branches)
            else:
                lower = problem.lower(own, floor)
        return min(lower, value), value, upper

    def residuals(self, program: Program) -> list[Array]:
        """Of each of the task's conditions, on the grids."""
        return [outcome.residual for outcome in self._problem(program).outcomes(self.pairs, self.weights)]

    def _problem(self, program: Program) -> GridProblem:
        return GridProblem(
            holding_means(program), self.source, CouplingGrid(self.target_edges, self.target_nodes)
        )

    def polyline(self, task: Task) -> Polyline:
        starts, ends = self.source.nodes[0], self.images[:, 0]
        if period := task.box.period[0]:
            return Polyline(np.append(starts, starts[0] + period), np.append(ends, ends[0] + period))
        whole = Polyline(starts, ends).spanning(task)
        return Polyline(whole.starts, np.clip(whole.ends, *self.reach[:, 0]))

    def map(self, task: Task, points: Array) -> Array:
        if task.dim == 1:
            return self.polyline(task).map(task, points)
        from scipy.interpolate import RegularGridInterpolator

        # An affine part carries the map into the tails. The rest is held at its value on the rim.
        box, grid = task.box, self.source
        moves = self.images - grid.points
        design = np.column_stack([grid.points * ~box.periodic, np.ones(len(moves))])
        root = np.sqrt(np.bincount(self.pairs[0], np.abs(self.weights), len(moves)))[:, None]
        affine = np.linalg.lstsq(root * design, root * moves)[0]
        rest = (moves - design @ affine).reshape(*grid.shape, task.dim)
        rest = np.pad(rest, [(1, 1) if turns else (0, 0) for turns in (*box.periodic, False)], mode="wrap")
        lines = [
            np.concatenate([nodes[-1:] - period, nodes, nodes[:1] + period]) if period else nodes
            for nodes, period in zip(grid.nodes, box.period, strict=True)
        ]
        inside = np.clip(box.wrap(points), [line[0] for line in lines], [line[-1] for line in lines])
        move = (
            RegularGridInterpolator(lines, rest)(inside) + (points * ~box.periodic) @ affine[:-1] + affine[-1]
        )
        return np.where(task.frozen, points, np.clip(points + move, *self.reach))

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        if task.dim == 1:
            return self.polyline(task).integrate(task, fields)
        lattice = measure_lattice(task.source, _LATTICE)
        mapped = self.map(task, lattice.points)
        moves = task.box.shortest(mapped - lattice.points)
        # By the change of variables, which holds where the map neither folds nor flattens.
        stretch = np.linalg.det(self.jacobian(task, lattice.points))
        negentropy = Estimate(np.inf)
        if (stretch > 0).all():
            negentropy = lattice.mean(task.source.log_pdf(lattice.points) - np.log(stretch))
        return PlanIntegrals(
            lattice.mean((moves**2).sum(axis=1)),
            (moves.T * lattice.weights) @ moves,
            negentropy,
            [lattice.mean(field(mapped)) for field in fields],
            admissible=bool(task.box.contains(mapped).all()),
            negentropy_is_exact=bool(np.isfinite(negentropy.value)),
        )
