"""What the coupling engine accepts, and its one answer."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np

from kantoropt.bounds.grid.branches import holding_means
from kantoropt.bounds.grid.cells import MOST_CELLS
from kantoropt.bounds.grid.problem import TOLERANCE, Prices
from kantoropt.canonical.program import Program
from kantoropt.canonical.relax import open_angles, open_axes
from kantoropt.canonical.task import Correlated, Information, Linear, Spread, Task
from kantoropt.engines.base import Answer, Settings
from kantoropt.engines.coupling.result import Coupling
from kantoropt.errors import InputError
from kantoropt.numerics.branching import Node

if TYPE_CHECKING:
    from kantoropt.bounds.upper import Outcome
    from kantoropt.engines.coupling.branches import Bounded
    from kantoropt.engines.coupling.programs import Solved

PlanKind = Literal["exact", "sinkhorn"]

_DEFAULT_POINTS = {1: 401, 2: 32, 3: 8}
_BRANCHING_POINTS = {1: 201, 2: 20, 3: 6}  # where dozens of programs may have to be solved
_MOST_POINTS = {1: MOST_CELLS, 2: 64, 3: 12}
_FEWEST_POINTS = 4


def answers(program: Program, settings: Settings, plan: PlanKind = "exact") -> Iterator[Answer]:
    """One answer, about the grid problem. Its `extra` is a `Coupling`, which holds the grid's bracket."""
    count = _points_per_axis(program.task, settings.grid)
    _require_convex(program.task)
    from kantoropt.engines.coupling import branches, levels  # CVXPY and POT are slow to import

    task, tree = program.task, None
    solved = levels.solve_finest(holding_means(program), count, min(settings.rtol, 1e-4) / 10)
    outcomes = _outcomes(solved)
    missed = [c for c, outcome in zip(task.conditions, outcomes, strict=True) if not outcome.met]
    if _may_branch(task) and any(isinstance(c, Spread | Correlated) for c in missed):
        solved, tree = branches.solve_by_branches(solved, settings.rtol)
    yield _answer(program, _at_rest(solved) or _polished(solved), tree, plan)


def _outcomes(solved: Solved) -> list[Outcome]:
    from kantoropt.engines.coupling.transport import exact_plan

    return solved.problem.outcomes(*exact_plan(solved.problem, solved.masses))


def _polished(solved: Solved) -> Solved:
    """The solver's residuals add up over the cells. If they come near the bounds' tolerance, solve again."""
    from kantoropt.engines.coupling.programs import solve_on

    misses = [outcome.miss for outcome in _outcomes(solved)]
    misses.append(solved.problem.row_miss(solved.masses / solved.masses.sum()))
    rough = any(TOLERANCE / 5 < miss < 1e-3 for miss in misses)
    if rough or solved.final.custom_charge() == np.inf:
        return solve_on(solved.problem, solved.pairs, solved.masses, 1e-8) or solved
    return solved


def _may_branch(task: Task) -> bool:
    return bool(open_axes(task) or open_angles(task))


def _at_rest(solved: Solved) -> Solved | None:
    """Standing still, if that meets the task. A solver finds its cost of zero only to a tolerance."""
    problem, mass = solved.problem, solved.final.mass
    same = np.array_equal(problem.source.nodes, problem.target.nodes)
    if not same or problem.task.objective.kappa or problem.fixed is not None or solved.program.value > 1e-7:
        return None
    cells, found = np.flatnonzero(problem.initial), mass.value
    outcomes = problem.outcomes(np.stack([cells, cells]), problem.initial[cells])
    mass.value = problem.initial
    misses = [o.miss for o in outcomes if o.residual.size] + [
        c.violation().max() for c in solved.final.custom
    ]
    if problem.allowed[cells].all() and all(miss <= 1e-11 for miss in misses):
        return replace(solved, masses=problem.initial, prices=Prices.zero(problem))
    mass.value = found
    return None


def _points_per_axis(task: Task, grid: int | None) -> int:
    if task.dim not in _MOST_POINTS:
        raise InputError(
            f"method: the coupling engine takes at most three axes, and the problem has {task.dim}."
        )
    default = (_BRANCHING_POINTS if _may_branch(task) else _DEFAULT_POINTS)[task.dim]
    count, most = default if grid is None else grid, _MOST_POINTS[task.dim]
    if not _FEWEST_POINTS <= count <= most:
        raise InputError(
            f"grid: in {task.dim}-D the coupling engine takes from {_FEWEST_POINTS} to {most} points per "
            f"axis, not {count}. Its memory and time grow with the square of the number of cells. Choose a "
            "grid in that range; for a finer one use method='auto', without ko.Convex."
        )
    return count


def _require_convex(task: Task) -> None:
    if task.gaussian_family:
        raise InputError(
            "final_family: the Gaussians are not a convex set, so the coupling engine cannot keep to them. "
            "Leave out final_family, or use method='auto' without ko.Convex."
        )
    for c in task.conditions:
        if isinstance(c, Information) and c.sense != "at_least" and task.frozen_side(c) is None:
            raise InputError(
                f"{c.label}: the coupling engine needs a convex task, and this limit is convex only if "
                "one of its sides is frozen. Freeze one, or use method='auto' without ko.Convex."
            )


def _require_tight(task: Task, outcomes: list[Outcome]) -> None:
    """The program relaxes the concave side of a condition, which is exact only if the answer meets it."""
    for c, outcome in zip(task.conditions, outcomes, strict=True):
        if outcome.met or not isinstance(c, Linear | Information | Correlated):
            continue
        kappa = c.functionals[0].kappa if isinstance(c, Linear) else 1.0
        concave = isinstance(c, Correlated) or (kappa and kappa * outcome.residual.item() < 0)
        if concave and outcome.miss > 1e-4:
            raise InputError(
                f"{c.label}: this is not convex, and the optimum of the convex rest misses it, so the "
                "coupling engine cannot solve the task. Leave it out, or use method='auto' without ko.Convex."
            )


def _answer(program: Program, solved: Solved, tree: Node[Bounded] | None, kind: PlanKind) -> Answer:
    from scipy import sparse

    from kantoropt.engines.coupling import custom, levels, programs, transport

    problem, task = solved.problem, solved.problem.task
    masses = solved.masses if problem.fixed is None else problem.fixed
    exact = transport.exact_plan(problem, masses)
    outcomes = problem.outcomes(*exact)
    _require_tight(task, outcomes)
    shown = exact if kind == "exact" else transport.sinkhorn_plan(problem, masses, solved.prices.potential)
    leaves = [leaf.region.prices for leaf in tree.leaves] if tree else []
    plan = levels.plan_of(solved, exact, shown, tree.splits.tolist() if tree else [], leaves)

    size = len(masses)
    final = np.bincount(exact[0][1], exact[1], size)
    lower, value, upper = plan.bracket(program, programs.floor_for(task))
    upper += solved.final.custom_charge()
    potential = solved.prices.potential - solved.prices.potential @ final
    coupling = Coupling(
        source=custom.user_points(problem, problem.source.points),
        target=custom.user_points(problem, problem.target.points),
        initial=problem.initial,
        final=final,
        matrix=sparse.csr_array((shown[1], tuple(shown[0])), shape=(size, size)),
        potential=task.unit * np.where(problem.allowed, potential, np.inf),
        gap=task.unit * (upper - lower),
        problem=solved.program,
        coupling_variable=solved.coupling,
        mass_variable=solved.final.mass,
        pairs=solved.pairs,
        _lower=lower,
        _value=value,
        _upper=upper,
        _residuals=[outcome.residual for outcome in outcomes],
    )
    level = " x ".join([str(problem.target.count)] * task.dim)
    # The row of a correlation is a quadratic form, whose multiplier is not that of the coefficient.
    multipliers = [
        np.array(np.nan) if isinstance(condition, Correlated) else multiplier
        for condition, multiplier in zip(task.conditions, problem.multipliers(solved.prices), strict=True)
    ]
    return Answer(plan, None, multipliers, level, extra=coupling)
