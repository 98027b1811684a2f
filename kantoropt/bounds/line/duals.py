"""Lower bounds in one dimension."""

from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.evidence import Dual
from kantoropt.bounds.line.hull import far_scan, lower_hull, reach, tiled
from kantoropt.bounds.line.polyline import check_nodes
from kantoropt.bounds.line.potential import SlopePotential
from kantoropt.canonical.field import Field, Functional, combine
from kantoropt.canonical.line_measure import on_line
from kantoropt.canonical.line_scan import FARTHEST, breaks, bulk_edges, resolving
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Task
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import EPSILON, Array, with_points
from kantoropt.numerics.estimate import Estimate, total
from kantoropt.numerics.quadrature import integrate
from kantoropt.numerics.roots import golden_minimum

_EVEN_SCAN = 4097
_GOLDEN_STEPS = 32
_POLISHED_REACH = 1e5  # further out, the scan is too sparse to bracket a minimum


@dataclass(frozen=True, eq=False)
class SlopeDual(Dual):
    """E[min_y (x - y)^2 + psi(y)] - kappa ln integral exp((psi - u) / kappa) + constant."""

    kind = "slopes"
    multipliers: Array
    starts: Array
    ends: Array

    def __post_init__(self) -> None:
        check_nodes(self.starts, self.ends)

    def lower(self, program: Program) -> float:
        task = program.task
        potential = SlopePotential(task, self.starts, self.ends)
        if task.target is not None:
            objective = task.objective
            height, energy = task.target.expect([potential.field, objective.field])
            negentropy = task.target.negentropy if objective.kappa else Estimate(0.0)
            rest = objective.of(negentropy, energy) - height
        else:
            lagrangian = program.lagrangian(program.project(self.multipliers))
            if not lagrangian.kappa > 0:
                return -np.inf
            net = combine([(1.0, lagrangian.field), (-1.0, potential.field)], 1)
            rest = _least_free_energy(Functional(lagrangian.kappa, net, lagrangian.constant), task)
        return _sum_below([potential.mean_minimum(), rest])


@dataclass(frozen=True, eq=False)
class MinimumDual(Dual):
    """E[min_y (x - y)^2 + u(y)] + constant. The nodes only add to the places that are searched."""

    kind = "minimum"
    multipliers: Array
    nodes: Array

    def __post_init__(self) -> None:
        check_nodes(self.nodes, self.nodes)

    def lower(self, program: Program) -> float:
        task, lagrangian = program.task, program.lagrangian(program.project(self.multipliers))
        if lagrangian.kappa != 0:
            return -np.inf
        scan = _search_places(lagrangian.field, task, self.nodes)
        if scan is None:
            return -np.inf
        return _sum_below([_mean_minimum(lagrangian.field, task, scan), lagrangian.constant])


def least_value(functional: Functional, task: Task) -> float:
    """A lower bound on a functional over all distributions between the walls."""
    if functional.kappa:
        return _least_free_energy(functional, task).low if functional.kappa > 0 else -np.inf
    field = functional.field
    lower, upper = task.source.support
    scan = far_scan(field, task, np.linspace(lower[0], upper[0], _EVEN_SCAN))
    scan = np.union1d(scan, breaks([field], scan).ravel())
    heights = field.along(scan)
    nearer = heights[np.abs(scan) < FARTHEST].min()
    if heights.min() < nearer - 1e-9 * abs(nearer):  # it is still falling where the scan ends
        return -np.inf
    least = heights.min()
    if not np.isfinite(least):
        return float(least)
    lowest = np.argsort(np.where(np.abs(scan) < _POLISHED_REACH, heights, np.inf))[:200]
    _, polished, error = golden_minimum(
        field.along, *_beside(scan, _neighbours(scan, heights), lowest), _GOLDEN_STEPS
    )
    return _sum_below([Estimate(float(min(least, (polished - error).min()))), functional.constant])


def _sum_below(terms: list[Estimate]) -> float:
    rounding = 32 * EPSILON * sum(abs(term.value) for term in terms if np.isfinite(term.value))
    return total(terms).low - rounding


def _neighbours(scan: Array, heights: Array, period: float = 0.0) -> Array:
    """For each node, how far to search on its left and on its right. Shape (2, n).

    A node that rounding has all but doubled ends no search, unless its height is clearly another. No search
    crosses a jump.
    """
    apart = 1e-7 * (1 + np.abs(scan))
    left = scan[np.maximum(np.searchsorted(scan, scan - apart, side="right") - 1, 0)]
    right = scan[np.minimum(np.searchsorted(scan, scan + apart), len(scan) - 1)]
    differs = np.abs(np.diff(heights)) > 1e-6 * (1 + np.fmin(np.abs(heights[1:]), np.abs(heights[:-1])))
    jumps = np.diff(scan) < 1e-12 * (1 + np.abs(scan[1:]) + period)  # the seam of a circle is this wide
    firsts = np.where(differs, np.where(jumps, scan[1:], scan[:-1]), -np.inf)
    lasts = np.where(differs, np.where(jumps, scan[:-1], scan[1:]), np.inf)
    left[1:] = np.maximum(left[1:], np.maximum.accumulate(firsts))
    right[:-1] = np.minimum(right[:-1], np.minimum.accumulate(lasts[::-1])[::-1])
    return np.stack([left, right])


def _beside(scan: Array, neighbours: Array, at: Array) -> tuple[Array, Array]:
    """The brackets on the left of these nodes, and then those on their right."""
    return np.append(neighbours[0, at], scan[at]), np.append(scan[at], neighbours[1, at])


def _least_free_energy(functional: Functional, task: Task) -> Estimate:
    """-kappa ln integral exp(-field / kappa) + constant: the minimum over all distributions."""
    energy = combine([(1 / functional.kappa, functional.field)], 1)
    try:
        edges = bulk_edges(energy, task.box.lower[0], task.box.upper[0], "")
    except InputError:
        return Estimate(-np.inf)
    floor = float(energy.along(np.append(edges, (edges[1:] + edges[:-1]) / 2)).min())
    noise = 16 * EPSILON * abs(floor)
    norm = integrate(lambda line, _: np.exp(floor - energy.along(line)), edges, 1e-11 + noise).estimates()[0]
    if not 0 < norm.value < np.inf:
        return Estimate(-np.inf)
    log_norm = Estimate(np.log(norm.high) - floor, noise + 1e-14)
    return functional.constant + log_norm * -functional.kappa


def _search_places(field: Field, task: Task, nodes: Array) -> Array | None:
    """Points that resolve the field wherever a minimum may lie. None if the minimum is at infinity."""
    scan = far_scan(field, task, nodes)
    scan = np.union1d(scan, breaks([field], scan).ravel())
    if not task.box.periodic[0]:
        first, last = reach(field, task, scan)
        if max(abs(scan[first]), abs(scan[last])) == FARTHEST:
            return None
        scan = scan[max(first - 2, 0) : last + 3]
    scan = with_points(scan, np.linspace(scan[0], scan[-1], _EVEN_SCAN))
    scan = resolving(field, scan, 1e-6)
    scan = np.union1d(scan, breaks([field], scan).ravel())
    return None if (field.along(scan) == -np.inf).any() else scan


def _mean_minimum(field: Field, task: Task, scan: Array) -> Estimate:
    source = on_line(task.source)
    scan, heights, _ = tiled(scan, field.along(scan), task.box.period[0])
    hull = lower_hull(scan, heights)
    if not len(hull.vertices):
        return Estimate(-np.inf)
    leaps, neighbours = np.diff(hull.vertices) > 1, _neighbours(scan, heights, task.box.period[0])

    def polished(line: Array, at: Array) -> Array:
        def cost(places: Array) -> Array:
            return (np.tile(line, 2) - places) ** 2 + field.along(places)

        _, least, error = golden_minimum(cost, *_beside(scan, neighbours, at), _GOLDEN_STEPS)
        return np.minimum((least - error).reshape(2, -1).min(axis=0), (line - scan[at]) ** 2 + heights[at])

    def integrand(panels: Array, _: Array) -> Array:
        line = panels.ravel()
        rank = np.searchsorted(hull.turns, line)
        least = polished(line, hull.vertices[rank])
        for step, across in ((-1, np.append(False, leaps)[rank]), (1, np.append(leaps, False)[rank])):
            if across.any():  # the basin on the other side of a jump may be lower, off the nodes
                least[across] = np.minimum(
                    least[across], polished(line[across], hull.vertices[rank[across] + step])
                )
        return least.reshape(1, *panels.shape)

    return source.average(integrand, source.edges_with(hull.turns[leaps][:2000]), rtol=1e-10)[0]
