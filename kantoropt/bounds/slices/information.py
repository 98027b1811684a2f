"""The mutual information between the moving axis and the frozen ones."""

import numpy as np

from kantoropt.bounds.slices.rule import Rule
from kantoropt.bounds.slices.tables import NODES, NULL, TINY, WEIGHTS, Densities, blocks
from kantoropt.canonical.task import Information, Task
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import Estimate

_INSET_NODES = 0.5 + (NODES - 0.5) * (1 - 1e-6)


def across(task: Task, axis: int) -> dict[int, Information]:
    """The conditions on the information between this axis and all the others, by their index."""
    return {
        index: c
        for index, c in enumerate(task.conditions)
        if isinstance(c, Information) and (axis,) in c.sides and sum(map(len, c.sides)) == task.dim
    }


def tightest_limit(task: Task, axis: int) -> tuple[float, int | None]:
    """The least ceiling on that information, and the index of its condition."""
    caps = [(float(c.bound), index) for index, c in across(task, axis).items() if c.sense != "at_least"]
    return min(caps) if caps else (np.inf, None)


def information(rule: Rule, final: Densities, edges: Array) -> Estimate:
    """I = E KL(slice | r) - KL(marginal | r) for any r. Here r fits the marginal between the edges."""
    conditional = final.negentropy()
    if not np.isfinite(conditional).all():
        return Estimate(np.inf)
    edges = np.union1d(edges, [final.low.min(), final.high.max()])
    widths = np.diff(edges)
    parts = blocks(len(conditional), max(len(edges), final.masses.shape[1]))

    def marginal(points: Array) -> Array:
        found = sum(rule.weights[rows] @ final[rows].density(points.reshape(1, -1)) for rows in parts)
        return np.maximum(np.reshape(found, points.shape), TINY)

    masses = (
        np.sum([rule.weights[rows] @ final[rows].between(edges[None]) for rows in parts], axis=0) + 1e-200
    )
    ends = np.log(marginal(edges[:-1, None] + widths[:, None] * NODES[[1, 3]]))
    tilts = np.diff(ends)[:, 0] / (NODES[3] - NODES[1])
    fit = Densities.exact(edges[None, :-1], edges[None, 1:], masses[None], tilts[None])

    crossed, errors = np.empty((2, len(conditional)))
    for rows in parts:
        nodes = final[rows].place(np.s_[:, :, None], _INSET_NODES)
        logs = np.log(np.maximum(fit.density(nodes.reshape(1, -1)), TINY)).reshape(nodes.shape)
        crossed[rows], errors[rows] = final[rows].mean(logs)
    ceiling = rule.mean(conditional - crossed, errors)

    nodes = fit.place(np.s_[:, :, None], _INSET_NODES)[0]
    ratios = np.clip(
        marginal(nodes) / np.maximum(fit.density(nodes.reshape(1, -1)), TINY).reshape(-1, 5), TINY, 1e100
    )
    excess = ratios * np.log(ratios) - ratios + 1
    divergence = float(masses @ (excess @ WEIGHTS))
    # The divergence is never negative, so an error as large as itself keeps the ceiling within reach.
    error = max(float(masses @ np.abs(excess @ NULL)), divergence)
    most = max(ceiling.value, 0.0)
    return ceiling - Estimate(min(divergence, most), min(error, most))
