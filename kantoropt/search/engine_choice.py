"""Which engine serves a program. Engines are imported here, and only when they are needed."""

import importlib

from kantoropt.canonical.program import Program
from kantoropt.canonical.space_measure import MOST_GRID_AXES
from kantoropt.canonical.task import Information, Task
from kantoropt.engines.base import Engine
from kantoropt.errors import InputError


def affine_engine(task: Task) -> Engine | None:
    """The affine engine, if the task's optimal map may be affine."""
    from kantoropt.engines import affine

    return affine.answers if affine.applies(task) else None


def general_engine(program: Program) -> Engine:
    task = program.task
    if task.dim > MOST_GRID_AXES:
        raise InputError(
            f"This task needs a grid, and grids stop at {MOST_GRID_AXES} axes; it has {task.dim}. With more "
            "axes, keep to means, covariances and quadratic potentials, from a Gaussian if entropy counts."
        )
    entry = "answers"
    if task.dim == 1:
        name = "line.target" if task.target else "line.entropic" if program.has_entropy else "line.linear"
    elif task.frozen.any():
        name = "slices"
    elif any(isinstance(condition, Information) for condition in task.conditions) and not task.target:
        name, entry = "slices", "unfrozen_answers"
    else:
        name = "entropic" if task.target or program.has_entropy else "pointwise"
    return getattr(importlib.import_module(f"kantoropt.engines.{name}"), entry)
