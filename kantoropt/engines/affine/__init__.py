"""The affine engine: tasks that depend only on the final mean and covariance, in any dimension."""

from collections.abc import Iterator

import numpy as np

from kantoropt.bounds.affine.dual import TargetMoments
from kantoropt.bounds.affine.plan import AffineMap
from kantoropt.bounds.affine.shapes import null_directions
from kantoropt.bounds.affine.target import distance_to_target, moment_map
from kantoropt.canonical.diagnosis import clash, involves_entropy
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Condition, Correlated, Information, Linear, Spread, Task
from kantoropt.engines.affine import gaussian_line
from kantoropt.engines.affine.clash import minimal_clash, refuse_impossible_correlations
from kantoropt.engines.affine.search import MomentSearch
from kantoropt.engines.base import Answer, Rippled, Settings
from kantoropt.errors import InputError

_FIRST_PROGRAMS = 40


def applies(task: Task) -> bool:
    """Whether an affine map is optimal, walls apart, or the final distribution must be Gaussian."""
    if task.gaussian_family:
        return True
    if task.box.periodic.any():
        return False
    if task.target is not None:
        return _map_to_target(task) is not None
    has_information = any(isinstance(c, Information) for c in task.conditions)
    return _is_quadratic(task) and (
        task.source.is_gaussian or not (has_information or involves_entropy(task))
    )


def _sees_only_moments(condition: Condition) -> bool:
    if isinstance(condition, Linear):
        return all(entry.field.quadratic for entry in condition.functionals)
    return isinstance(condition, Spread | Correlated | Information)


def _is_quadratic(task: Task) -> bool:
    return task.objective.field.quadratic is not None and all(map(_sees_only_moments, task.conditions))


def _map_to_target(task: Task) -> AffineMap | None:
    target = task.target
    if target is None or not (target.components and task.source.components):
        return None
    matrix, shift = moment_map(task, target.mean, target.cov)
    return None if distance_to_target(task, matrix, shift) is None else AffineMap(matrix, shift)


def answers(program: Program, settings: Settings) -> Iterator[Answer]:
    task = program.task
    if task.gaussian_family:
        _check_gaussian_family(task)
    if task.target is not None:
        multipliers = [np.zeros(c.bound.shape) for c in task.conditions]
        yield Answer(_map_to_target(task), TargetMoments(), multipliers, "affine map")
        return
    if task.gaussian_family and not _is_quadratic(task):
        yield from gaussian_line.answers(task, settings)
        return
    for c in task.conditions if task.objective.kappa else ():
        if isinstance(c, Spread) and len(null_directions(c)):
            raise clash([c.label, "a finite work, which needs some spread in every direction"], task)
    with np.errstate(all="ignore"):
        refuse_impossible_correlations(task)
        search = MomentSearch(task, settings.rtol)
        if search.is_rippled:
            raise Rippled
        search.start()
    yield _answer(search)
    if not (task.box.is_open or search.upper < np.inf):
        return  # branching cannot help where it is a wall that spoils the plan
    shown, due = search.programs, _FIRST_PROGRAMS
    for programs in search.branch():
        if programs >= due:
            shown, due = programs, 2 * programs
            yield _answer(search)
    if search.programs > shown:
        yield _answer(search)


def _answer(search: MomentSearch) -> Answer:
    if search.is_infeasible:
        raise minimal_clash(search.task, 2 * search.programs - 1)
    return search.answer()


def _check_gaussian_family(task: Task) -> None:
    refusal = 'final_family = "gaussian" '
    if not task.box.is_open:
        raise InputError(
            refusal + "needs an unbounded domain, because no Gaussian fits between walls or on a periodic "
            "axis. Leave out final_family, or the domain and any table that sets one."
        )
    if task.target is not None:
        if _map_to_target(task) is None or not task.target.is_gaussian:
            raise InputError(refusal + "adds nothing to a fixed final distribution. Leave one of them out.")
        return
    if task.dim > 1 and not task.source.is_gaussian:
        raise InputError(
            refusal + "needs a Gaussian initial distribution when there is more than one axis. Give one, or "
            "leave out final_family and ask for a covariance or a correlation."
        )
    if task.dim > 1 and not _is_quadratic(task):
        others = [c.label for c in task.conditions if not _sees_only_moments(c)] or ["cost.final_potential"]
        raise InputError(
            refusal + "needs quadratic potentials and expectations, and Gaussian references, when there is "
            f"more than one axis, and {others[0]} is none of these. Change it, or leave out final_family."
        )
