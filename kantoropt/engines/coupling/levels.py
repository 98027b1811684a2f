"""Solve from coarse grids to the finest, moving the box until it holds the final masses and no more."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from kantoropt.bounds.grid.plan import GridPlan
from kantoropt.bounds.grid.problem import GridProblem, Prices
from kantoropt.canonical.program import Program
from kantoropt.engines.coupling import boxes
from kantoropt.engines.coupling.barycentres import barycentric_images, reach
from kantoropt.engines.coupling.custom import BadConvex
from kantoropt.engines.coupling.pairs import grow
from kantoropt.engines.coupling.programs import Nearest, Solved, nearest
from kantoropt.engines.coupling.transport import Sparse, exact_plan
from kantoropt.errors import IllPosed, Infeasible, InputError
from kantoropt.numerics.arrays import Array

_COARSEST = {1: 48, 2: 10, 3: 5}
_REFINEMENT = {1: 3.0, 2: 1.6, 3: 1.4}
_ROUGH = 1e-3  # the relative gap that is enough on a coarse grid
_MOST_SEARCHES = 8  # boxes tried in looking for masses that meet the task
_MOST_MOVES = 24  # of the box, once there are such masses
_FLIGHT = 3  # widenings, each with less mass on the rim, that show that mass escapes


def plan_of(
    solved: Solved,
    coupling: Sparse,
    mapped: Sparse,
    splits: Sequence[int] = (),
    leaves: Sequence[Prices] = (),
) -> GridPlan:
    """`coupling` is what the bracket is about, and `mapped` gives the map."""
    problem, duals = solved.problem, [solved.prices, *leaves]
    rows = max(len(prices.rows) for prices in duals)
    kappa = problem.kappas @ np.append(1.0, problem.row_multipliers(solved.prices))
    spreads = kappa > 4 * problem.target.steps.max() ** 2  # entropy spreads each source over several cells
    return GridPlan(
        problem.source.edges,
        problem.target.edges,
        problem.target.nodes,
        *coupling,
        potentials=np.array([prices.potential for prices in duals]),
        multipliers=np.array([prices.first_rows(rows) for prices in duals]),
        limits=np.array([prices.limits for prices in duals]),
        tangents=np.array([prices.tangents for prices in duals]),
        splits=np.array(splits, int),
        images=barycentric_images(problem, *mapped, is_smooth=spreads or problem.fixed is not None),
        reach=reach(problem),
    )


def _counts(dim: int, count: int) -> list[int]:
    steps = max(round(np.log(count / _COARSEST[dim]) / np.log(_REFINEMENT[dim])), 0)
    return [round(size) for size in np.geomspace(count, _COARSEST[dim], steps + 1)[::-1]]


def _carried(before: Solved, problem: GridProblem) -> tuple[Array, Array]:
    """The map and the final masses of one grid, as a first guess on another."""
    coupling = exact_plan(before.problem, before.masses)
    images = plan_of(before, coupling, coupling).map(problem.task, problem.source.points)
    old = before.problem.target
    lines = (old.edges[:, 1:] + old.edges[:, :-1]) / 2
    logs = np.log(np.maximum(before.masses, 1e-10) / old.volumes).reshape(old.shape)
    inside = np.clip(problem.target.points, lines[:, 0], lines[:, -1])
    guess = np.exp(RegularGridInterpolator(tuple(lines), logs)(inside)) * problem.target.volumes
    return images, guess / guess.sum()


def solve_near(problem: GridProblem, before: Solved | None, rtol: float) -> Solved | Nearest:
    """The optimum over all pairs, starting from a similar one; or else how nearly the task can be met."""
    closest = nearest(problem)
    if not closest.feasible:
        return closest
    if before is None:
        guess = closest.masses
        images = barycentric_images(problem, *exact_plan(problem, guess))
    else:
        images, guess = _carried(before, problem)
    return grow(problem, images, guess, closest.masses, rtol) or closest


def _feasible_box(program: Program, start: Array, count: int) -> Array:
    """Follow the masses that come nearest to meeting the task. Where they give no lead, look further."""
    task = program.task
    box = widest = boxes.first_box(program, start)
    faults: list[BadConvex] = []
    tried: list[tuple[bool, Nearest, GridProblem]] = []
    for _ in range(_MOST_SEARCHES):
        problem, lead = boxes.lay(program, start, box, count), box
        try:
            closest = nearest(problem)
        except BadConvex as fault:
            faults.append(fault)
        else:
            if closest.feasible:
                return box
            if np.isfinite(closest.miss):
                found = boxes.fit(problem, closest.masses)
                if found.binding.any():
                    lead = boxes.widened(task, found.snug, found.binding)
                elif (np.ptp(found.snug, axis=0) < np.ptp(box, axis=0) / 3).any():
                    lead = found.snug
            tried.append((lead is not box, closest, problem))
        if lead is box:
            lead = widest = boxes.widened(task, widest)
        if np.array_equal(lead, box) or task.target is not None:
            break
        box = lead
    if len(faults) > len(tried):
        raise faults[0]
    raise infeasible(*min(tried, key=lambda one: one[0])[1:])  # the first box that gave no lead


def solve_finest(program: Program, count: int, rtol: float) -> Solved:
    """The optimum on `count` cells per axis, in a box that does not bind."""
    task, start = program.task, boxes.bulk(program.task, program.task.source)
    box = feasible = _feasible_box(program, start, count)
    counts, may_shrink, before = _counts(task.dim, count), True, None
    rim_masses: list[float] = []
    for _ in range(_MOST_MOVES):
        last, problem = len(counts) == 1, boxes.lay(program, start, box, counts[0])
        try:
            solved = solve_near(problem, before, rtol if last else _ROUGH)
        except BadConvex:  # the function may count on the size of the grid, or on its ends
            if last and box is feasible:
                raise
            solved = None
        if not isinstance(solved, Solved):
            if not last:
                counts = counts[1:]
            else:
                _require_way_back(solved, problem, box, feasible)
                box, may_shrink = feasible, False
            continue
        before, found = solved, boxes.fit(problem, solved.masses, solved.prices.rows)
        roomy = (np.ptp(found.snug, axis=0) < (0.55 if last else 0.7) * np.ptp(box, axis=0)).any()
        if found.binding.any():
            rim_masses.append(found.rim_mass)
            _refuse_flight(solved, rim_masses)
            if len(rim_masses) > _MOST_SEARCHES:
                break
            share = 0.3 if found.rim_mass < 0.05 and len(rim_masses) == 1 else 1.5
            box = boxes.widened(task, found.snug if may_shrink else box, found.binding, share)
        elif roomy and may_shrink and not rim_masses[_FLIGHT:]:
            box = found.snug
        elif last:
            return solved
        else:
            counts, box = counts[1:], found.snug if may_shrink else box
    raise boxes.no_box()


def _require_way_back(closest: Nearest | None, problem: GridProblem, box: Array, feasible: Array) -> None:
    """The finest grid failed in this box. Going back to the one that could meet the task must make sense."""
    if box is feasible:
        raise InputError(
            f"Clarabel found no optimum on {problem.target.count} points per axis, although masses on that "
            "grid can meet the task. It may leave almost no room: loosen a constraint, or try another grid."
        )
    if closest and not closest.feasible and (np.ptp(feasible, axis=0) > 8 * np.ptp(box, axis=0)).any():
        raise infeasible(closest, problem)  # it was met only by cells too large to see the task


def _refuse_flight(solved: Solved, rim_masses: list[float]) -> None:
    recent, program = np.array(rim_masses[-_FLIGHT:]), solved.problem.program
    if len(recent) == _FLIGHT and recent[-1] < 0.01 and (recent[1:] < recent[:-1] / 3).all():
        labels = program.labels(np.where(np.abs(solved.prices.rows) > 1e-12, solved.prices.rows, 0.0))
        raise IllPosed(
            f"The task '{'; '.join(labels) or 'ko.Convex'}' has no optimum that a grid can hold: however "
            "wide the box, ever less mass goes to its edge. Set walls in the domain, or limit a moment that "
            "grows faster."
        )


def infeasible(closest: Nearest, problem: GridProblem) -> Infeasible:
    task = problem.task
    labels = [task.conditions[index].label for index in closest.clashing]
    corners = zip(task.frame.space.axes, *task.frame.to_user(boxes.of(problem.target)), strict=True)
    where = " over " + ", ".join(f"{low:.6g} < {name} < {high:.6g}" for name, low, high in corners)
    is_turned = not np.array_equal(task.frame.directions, np.eye(task.dim))
    return Infeasible(
        f"No masses on the grid of {problem.target.count} points per axis{'' if is_turned else where} meet "
        f"{'all of: ' * (len(labels) > 1)}{'; '.join(labels) or 'the task'}. This is the grid's verdict, "
        "and no proof about the continuous task. Loosen a constraint or move the walls; if the task only "
        "just can be met, try a finer grid."
    )
