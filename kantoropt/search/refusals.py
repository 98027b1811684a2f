"""Why a task has no optimum, and what to ask instead."""

import numpy as np

from kantoropt.bounds.ray import Ray
from kantoropt.canonical.diagnosis import clash, wall_labels
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Information, Task
from kantoropt.engines.base import Diverged, Escaped, Rippled, Settings
from kantoropt.errors import IllPosed, Infeasible
from kantoropt.numerics.arrays import Array
from kantoropt.search.engine_choice import general_engine

_FEW_ROWS = 6


def infeasibility_ray(program: Program, multipliers: Array) -> Ray | None:
    """A ray near these multipliers that shows the program infeasible, with as few rows as it can."""
    size = np.abs(multipliers).max(initial=0) or 1.0
    trimmed = [np.where(np.abs(multipliers) < cut * size, 0, multipliers) / size for cut in (1e-6, 0)]
    tries = [trimmed[0], np.round(trimmed[0], 6), trimmed[1]]
    if program.task.dim == 1 and len(multipliers) <= _FEW_ROWS:
        # A search runs off along the very edge of the cone of rays. On a line, trying inside it is cheap.
        tries += [trimmed[1] * (1 + more * row) for more in (0.01, 1) for row in np.eye(len(multipliers))]
    ray = next((ray for ray in map(Ray, tries) if ray.lower(program) == np.inf), None)
    for cone in program.cones if ray and len(program.cones) > 1 else ():
        assert ray is not None
        fewer = ray.multipliers.copy()
        fewer[cone.rows] = 0
        if ray.multipliers[cone.rows].any() and Ray(fewer).lower(program) == np.inf:
            ray = Ray(fewer)
    return ray


def is_infeasible(program: Program, settings: Settings) -> bool:
    try:
        next(general_engine(program)(program, settings), None)
    except Diverged as runaway:
        return infeasibility_ray(program, runaway.multipliers) is not None
    except Infeasible:  # the sliced engine finds the ray itself
        return True
    except (Escaped, Rippled):
        pass
    return False


def infeasible(program: Program, ray: Ray) -> Infeasible:
    task = program.task
    return clash(program.labels(ray.multipliers) + wall_labels(task), task)


def unreachable(task: Task) -> Infeasible:
    """The lower bound is infinite, as when a frozen axis holds mass where every place is forbidden."""
    return clash(wall_labels(task) or [c.label for c in task.conditions], task)


def rippled(task: Task, indices: list[int], is_sure: bool = True) -> IllPosed:
    """`is_sure` if the optimum without these limits was measured, and misses them."""
    conditions = [task.conditions[index] for index in indices]
    way_out = 'Set final_family = "gaussian" to optimise over Gaussian final distributions'
    if any(isinstance(condition, Information) for condition in conditions):
        way_out += ', or ask for a Correlation (quantity = "correlation") instead'
    else:
        way_out += ", or ask for a mean, a variance or a probability instead"
    labels = "; ".join(condition.label for condition in conditions)
    if not is_sure:
        return IllPosed(
            f"The optimum without '{labels}' could not be shown to meet it. If it does, drop that limit. If "
            f"not, there is no optimum: ever finer ripples in the final distribution meet it. {way_out}."
        )
    return IllPosed(
        f"The task '{labels}' has no optimum: ever finer ripples in the final "
        f"distribution meet it at a vanishing cost in transport. {way_out}."
    )


def escaped(task: Task, indices: list[int]) -> IllPosed:
    labels = "; ".join(task.conditions[index].label for index in indices)
    return IllPosed(
        f"The task '{labels}' has no optimum: ever less mass, sent ever further away, meets it more cheaply. "
        "Set walls in the domain, or limit a moment that grows faster."
    )
