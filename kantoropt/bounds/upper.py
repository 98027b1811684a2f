"""The upper bound: measure a plan, and see that it meets the task."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from kantoropt.bounds.evidence import UNKNOWN, Plan, PlanIntegrals
from kantoropt.bounds.information_floor import least_information
from kantoropt.canonical.diagnosis import involves_entropy
from kantoropt.canonical.field import Field, Functional, quadratic_field
from kantoropt.canonical.measure import second_moments
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Condition, Correlated, Information, Linear, Spread, Target, Task
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.estimate import Estimate, total
from kantoropt.numerics.quadratic import Quadratic

# No plan meets an equality exactly. One that misses by no more than this, or than the error of the
# quadrature that measured it, counts as meeting it, and is charged several times the price of the miss.
TOLERANCE = 1e-9
_RELATIVE = 1e3  # times the tolerance: the most that is forgiven as a share of the condition's own scale
_LARGEST_ERROR = 3e-3  # a quadrature with a larger error, or one above 1% of the scale, excuses no miss
_SURCHARGE = 4.0
_EDGE_SURCHARGE = 100.0
_STEEP = 1e3


@dataclass(frozen=True)
class Outcome:
    """How a plan does on one condition."""

    residual: Array
    miss: float  # 0 if it is met
    met: bool
    error: float = 0.0  # the error of the residual
    over: float = np.inf  # how far it is above the bound, or minus how far below
    under: float = np.inf
    price: float = 0.0  # the size of the multiplier that came with the plan


@dataclass(frozen=True)
class Evaluation:
    """A plan's cost and conditions, in canonical units."""

    cost: Estimate
    upper: float  # inf if the plan misses the task
    outcomes: list[Outcome]
    integrals: PlanIntegrals
    mean: Array  # of the final distribution along frame.directions
    cov: Array

    @property
    def miss(self) -> float:
        return sum(outcome.miss for outcome in self.outcomes if not outcome.met)


def evaluate_plan(
    task: Task, plan: Plan, multipliers: Sequence[Array], tolerance: float | Sequence[float] = TOLERANCE
) -> Evaluation:
    """The multipliers only price the errors of quadrature, and misses within the tolerance."""
    dim, directions, entries = task.dim, task.frame.directions, task.entries
    stated = [row.field for row in (task.objective, *entries)]
    about = _rough_mean(task, plan)
    moments = [quadratic_field(Quadratic.linear(row, -at)) for row, at in zip(directions, about, strict=True)]
    integrals = _integrate(task, plan, stated + moments + second_moments(directions, about))
    first = integrals.expectations[len(stated) : len(stated) + dim]
    second = integrals.expectations[len(stated) + dim :]
    cov = [[second[i * dim + j] - first[i] * first[j] for j in range(dim)] for i in range(dim)]

    values = iter(
        row.of(integrals.negentropy, expectation)
        for row, expectation in zip((task.objective, *entries), integrals.expectations, strict=False)
    )
    cost = lagrangian = integrals.transport + next(values)
    mean = about + [estimate.value for estimate in first]
    covariance = np.array([[entry.value for entry in row] for row in cov])
    means = dict(zip(entries, integrals.expectations[1:], strict=False))

    def more_means(fields: Sequence[Field]) -> list[Estimate]:
        return _integrate(task, plan, list(fields)).expectations

    outcomes, charge = [], 0.0
    tolerances = np.broadcast_to(tolerance, len(task.conditions))
    for index, (condition, multiplier) in enumerate(zip(task.conditions, multipliers, strict=True)):
        if isinstance(condition, Linear):
            residuals = [next(values) for _ in condition.functionals]
        else:
            residuals = _residuals(condition, index, cov, integrals)
        outcome = _judge(condition, residuals, integrals, forgiven(condition, float(tolerances[index])))
        if not outcome.met and integrals.admissible:
            is_met = _entropy_is_low_enough(condition, integrals, means)
            if (
                isinstance(condition, Information)
                and condition.sense == "at_least"
                and outcome.error == np.inf
            ):
                is_met = (
                    least_information(task, condition, mean, covariance, more_means) >= condition.bound.item()
                )
            # The limit is settled by a one-sided bound, and the quantity itself stays unknown.
            outcome = Outcome(np.nan * outcome.residual, 0.0, True, 0.0, 0.0, 0.0) if is_met else outcome
        prices = np.where(np.isfinite(multiplier), multiplier, 0.0).ravel()
        lagrangian += total([r * float(price) for r, price in zip(residuals, prices, strict=False)])
        charge += (
            _charge(condition, outcome, float(np.abs(prices).sum()), cost.value) if outcome.met else np.inf
        )
        outcomes.append(replace(outcome, price=float(np.abs(multiplier).sum())))

    allowed = integrals.admissible and (integrals.is_gaussian or not task.gaussian_family)
    upper = cost.value + lagrangian.error + charge if allowed else np.inf
    return Evaluation(
        cost, float(upper) if upper > -np.inf else np.inf, outcomes, integrals, mean, covariance
    )


def forgiven(condition: Condition, tolerance: float = TOLERANCE) -> float:
    """The largest residual that counts as rounding."""
    return tolerance * min(1.0, _RELATIVE * condition.scale)


def row_tolerances(program: Program, tolerance: float) -> Array:
    """As `forgiven`, for each row of a program."""
    return tolerance * np.minimum(1.0, _RELATIVE * program.scales)


def _entropy_is_low_enough(
    condition: Condition, integrals: PlanIntegrals, means: dict[Functional, Estimate]
) -> bool:
    """Whether `least_negentropy` settles an entropy at most, or a KL divergence or free energy at least."""
    if not isinstance(condition, Linear) or integrals.least_negentropy is None:
        return False
    entry = condition.functionals[0]
    if not entry.kappa or condition.sense != ("at_least" if entry.kappa > 0 else "at_most"):
        return False
    return (entry.of(integrals.least_negentropy, means[entry]) * np.sign(entry.kappa)).low >= 0


def _charge(condition: Condition, outcome: Outcome, price: float, cost: float) -> float:
    """What closing a forgiven miss may cost. If the optimum goes as miss^a, that is price * miss / a."""
    if isinstance(condition, Linear) and condition.barrier is not None:  # it has no multiplier
        return _SURCHARGE * (1 + abs(cost)) * outcome.miss
    if not price and outcome.miss > forgiven(condition):  # at a price of zero, the cost starts as a square
        return _SURCHARGE * (outcome.miss + outcome.error) ** 2
    if price * condition.scale <= _STEEP * (1 + abs(cost)) or outcome.error > TOLERANCE:
        return _SURCHARGE * price * outcome.miss
    # So steep a price means the edge of what is feasible, where a may be very small.
    beyond = {"at_most": outcome.over, "at_least": outcome.under}.get(condition.sense, outcome.miss)
    return _EDGE_SURCHARGE * price * max(beyond + outcome.error, 0.0)


def _rough_mean(task: Task, plan: Plan) -> Array:
    """Moments about a point near the final mean keep their digits."""
    if task.target is not None or task.box.periodic.any():
        return task.frame.directions @ (task.target or task.source).mean
    steps = np.linalg.cholesky(task.source.cov * task.dim).T
    probes = np.clip(task.source.mean + np.concatenate([steps, -steps]), task.box.lower, task.box.upper)
    return task.frame.directions @ plan.rough_map(task, probes).mean(axis=0)


def _integrate(task: Task, plan: Plan, fields: list[Field]) -> PlanIntegrals:
    if task.target is None:
        return plan.integrate(task, fields)
    integrals = plan.integrate(task, [])
    if not integrals.on_target:
        return plan.integrate(task, fields)
    return replace(
        integrals,
        negentropy=task.target.negentropy.alone() if involves_entropy(task) else UNKNOWN,
        negentropy_is_exact=True,
        expectations=[estimate.alone() for estimate in task.target.expect(fields)],
        is_gaussian=task.target.is_gaussian,
    )


def _residuals(
    condition: Condition, index: int, cov: list[list[Estimate]], integrals: PlanIntegrals
) -> list[Estimate]:
    if isinstance(condition, Spread):
        axes = condition.axes
        return [cov[axes[i]][axes[j]] - float(limit) for (i, j), limit in np.ndenumerate(condition.limit)]
    if isinstance(condition, Correlated):
        i, j = condition.axes
        return [cov[i][j] * (cov[i][i] * cov[j][j]).power(-0.5) - float(condition.bound)]
    if isinstance(condition, Information):
        return [integrals.information.get(index, UNKNOWN) - float(condition.bound)]
    return []


def _judge(
    condition: Condition, residuals: list[Estimate], integrals: PlanIntegrals, tolerance: float
) -> Outcome:
    values = np.array([estimate.value for estimate in residuals])
    if not residuals:
        distance = 0.0 if integrals.on_target else integrals.target_distance
        miss = distance if isinstance(condition, Target) else np.inf
        return Outcome(values, miss, miss <= tolerance)
    error = max(estimate.error for estimate in residuals)
    signed = values
    if isinstance(condition, Spread) and np.isfinite(values).all():
        signed = np.linalg.eigvalsh(values.reshape(condition.limit.shape))
    measured = over, under = float(signed.max()), float(-signed.min())
    if isinstance(condition, Linear) and not integrals.negentropy_is_exact:
        kappa = condition.functionals[0].kappa
        over, under = np.inf if kappa < 0 else over, np.inf if kappa > 0 else under
    if isinstance(condition, Linear) and not condition.functionals[0].kappa and over == np.inf:
        under = np.inf  # mass ends where the function is undefined
    beyond = {"at_most": over, "at_least": under, "equals": max(over, under)}[condition.sense]
    miss = np.inf if np.isnan(beyond) else max(float(beyond), 0.0)
    if isinstance(condition, Linear) and condition.barrier is not None:
        met = miss <= max(tolerance, error if condition.bound == 1 else 0.0)
    elif error > min(_LARGEST_ERROR, 0.01 * condition.scale):
        met = beyond + error <= tolerance or beyond == -np.inf
    else:
        met = miss <= tolerance + error
    return Outcome(values.reshape(condition.bound.shape), miss, bool(met), error, *measured)
