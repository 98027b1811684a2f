"""What can be told about a task before solving it: limits that clash, and limits that cost nothing."""

import itertools

import numpy as np

from kantoropt.canonical.field import Functional
from kantoropt.canonical.relax import Choice
from kantoropt.canonical.task import Condition, Information, Linear, Spread, Task
from kantoropt.errors import Infeasible
from kantoropt.numerics.arrays import Array

_FAR = 1e12
_SLOWER = 1e-3


def clash(labels: list[str], task: Task) -> Infeasible:
    where = "" if task.box.is_open or task.box.periodic.all() else " between the walls"
    frozen = " with the frozen axes held still" if task.frozen.any() else ""
    if not labels:
        return Infeasible("Every place is forbidden, by a probability of 0 or an infinite potential.")
    if len(labels) == 1:
        return Infeasible(f"No distribution{where}{frozen} has {labels[0]}. Loosen that limit.")
    listed = "; ".join(labels)
    return Infeasible(f"These constraints clash{where}{frozen}: {listed}. Loosen or drop one of them.")


def wall_labels(task: Task) -> list[str]:
    """Of the probabilities of 0 or 1, which have no rows."""
    return [c.label for c in task.conditions if isinstance(c, Linear) and c.barrier is not None]


def refuse_plain_clashes(task: Task) -> None:
    for c in task.conditions:
        capped = c.sense != "at_least"
        if (
            capped
            and isinstance(c, Spread)
            and np.linalg.eigvalsh(c.limit)[0] < -1e-13 * np.abs(c.limit).max()
        ):
            raise Infeasible(f"No distribution has {c.label}: no direction can have a negative variance.")
        if capped and isinstance(c, Information) and c.bound < 0:
            raise Infeasible(f"No distribution has {c.label}: information is never negative.")
        if isinstance(c, Spread) and _frozen_spread_misses(c, task):
            raise clash([c.label], task)
    for cap, floor in itertools.permutations(task.conditions, 2):
        if cap.sense != "at_least" and floor.sense != "at_most" and _floor_is_above_cap(cap, floor, task):
            raise clash([c.label for c in task.conditions if c is cap or c is floor], task)


def _frozen_spread_misses(condition: Spread, task: Task) -> bool:
    """The covariance of the frozen axes stays as it is."""
    still = [place for place, axis in enumerate(condition.axes) if task.frozen[axis]]
    if not still:
        return False
    directions = task.frame.directions[[condition.axes[place] for place in still]]
    cov = directions @ task.source.cov @ directions.T
    excess = np.linalg.eigvalsh(cov - condition.limit[np.ix_(still, still)])
    miss = {"at_most": excess[-1], "at_least": -excess[0]}.get(condition.sense, np.abs(excess).max())
    return bool(miss > 1e-6 * np.trace(cov) + 10 * task.source.moment_error)


def _floor_is_above_cap(cap: Condition, floor: Condition, task: Task) -> bool:
    if isinstance(cap, Spread) and isinstance(floor, Spread):
        shared = [axis for axis in cap.axes if axis in floor.axes]
        high, low = (c.limit[np.ix_(*[[c.axes.index(k) for k in shared]] * 2)] for c in (cap, floor))
        return bool(shared and np.linalg.eigvalsh(high - low)[0] < -1e-12 * np.abs(high).max())
    if isinstance(cap, Information) and isinstance(floor, Information):
        return set(map(frozenset, cap.sides)) == set(map(frozenset, floor.sides)) and bool(
            floor.bound > cap.bound
        )
    if isinstance(cap, Linear) and isinstance(floor, Linear) and cap.mean_axes:
        caps, floors = (dict(zip(c.mean_axes, c.bound.ravel(), strict=False)) for c in (cap, floor))
        return any(floors[axis] > caps[axis] for axis in caps.keys() & floors.keys())
    if isinstance(cap, Linear) and isinstance(floor, Linear) and cap.functionals[0].kappa:
        # Two limits on one KL divergence or free energy. Rows without entropy are left to the engines.
        one, other = cap.functionals[0], floor.functionals[0]
        same_kind = (
            cap.label.split(" at ")[0].split(" equals")[0] == floor.label.split(" at ")[0].split(" equals")[0]
        )
        if same_kind and one.kappa == other.kappa and floor.bound > cap.bound:
            points = task.source.sample(200, np.random.default_rng(0))
            return np.array_equal(one.field(points), other.field(points))
    return False


def _sided(task: Task) -> list[tuple[int, float, Functional]]:
    """Each limit as sign * functional <= 0."""
    return [
        (index, sign, functional)
        for index, c in enumerate(task.conditions)
        if isinstance(c, Linear) and c.barrier is None
        for sign in c.signs
        for functional in c.functionals
    ]


def _leaving_out(limits: list[tuple[int, float]]) -> Choice:
    return Choice(None, *(frozenset(i for i, sign in limits if sign == side) for side in (1, -1)))


def involves_entropy(task: Task) -> bool:
    return bool(task.objective.kappa) or any(functional.kappa for _, _, functional in _sided(task))


def entropy_limits(task: Task) -> Choice:
    """Every limit with an entropy term."""
    return _leaving_out([(index, sign) for index, sign, functional in _sided(task) if functional.kappa])


def ripple_limits(task: Task) -> Choice:
    """The limits that fine ripples meet at no cost in transport."""
    limits = [(index, sign) for index, sign, functional in _sided(task) if sign * functional.kappa < 0]
    floors = [
        (i, -1.0)
        for i, c in enumerate(task.conditions)
        if isinstance(c, Information) and c.sense != "at_most"
    ]
    return _leaving_out(limits + floors)


def meets_by_leaking(task: Task, index: int) -> bool:
    """Whether a lower limit on KL or free energy is infinite somewhere that mass may go."""
    condition = task.conditions[index]
    if not isinstance(condition, Linear) or condition.sense != "at_least":
        return False
    lower, upper = task.source.support
    spread = np.random.default_rng(0).standard_cauchy((20_000, task.dim)) * (upper - lower) / 6
    probes = np.clip((lower + upper) / 2 + spread, task.box.lower, task.box.upper)
    return bool(
        (np.isinf(condition.functionals[0].field(probes)) & np.isfinite(task.objective.field(probes))).any()
    )


def escape_limits(task: Task) -> Choice:
    """The limits that a vanishing mass meets by going far away, at no cost, with nothing to stop it."""
    sided = _sided(task)
    if task.target is not None or all(functional.field.quadratic for _, _, functional in sided):
        return Choice()
    probes = _far_points(task)
    if not len(probes):
        return Choice()
    rises = [sign * functional.field(probes) for _, sign, functional in sided]
    walls = [barrier(probes) for barrier in task.barriers]
    resisting = [task.objective.field(probes), np.full(len(probes), _FAR**2), *walls]
    escaping = []
    for (index, sign, functional), rise in zip(sided, rises, strict=True):
        others = [other for (i, _, _), other in zip(sided, rises, strict=True) if i != index]
        resistance = np.max(resisting + others, axis=0)
        runs_away = resistance < -_SLOWER * rise
        if functional.kappa or not runs_away.any():
            continue
        # An overflow far out must follow a steep fall nearer in; else it marks a forbidden place.
        ray = np.geomspace(3 / _FAR, 0.1, 200)[:, None, None] * probes
        nearer = sign * functional.field(ray.reshape(-1, task.dim)).reshape(len(ray), -1)
        if (
            runs_away & (np.isfinite(rise) | (np.where(np.isfinite(nearer), nearer, 0).min(axis=0) < -1e40))
        ).any():
            escaping.append((index, sign))
    return _leaving_out(escaping)


def _far_points(task: Task) -> Array:
    """No mass goes far along a frozen axis."""
    steps = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=min(task.dim, 3))))
    steps = np.pad(steps[steps.any(axis=1)], ((0, 0), (0, task.dim - steps.shape[1])))
    points = (np.where(task.frozen, 1.0, _FAR) * steps) @ task.frame.directions
    leaves = steps[:, ~task.frozen].any(axis=1) & ~steps[:, task.box.periodic].any(axis=1)
    return points[task.box.contains(points) & leaves]
