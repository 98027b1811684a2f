"""The best final Gaussian on a line, for any fields: descent from where the lower bound falls short."""

import warnings
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from kantoropt.bounds.affine.gaussian_boxes import GaussianBoxes, nearest_gaussian
from kantoropt.bounds.affine.gaussian_line import NormalScores
from kantoropt.bounds.affine.gaussian_rows import GaussianRows, Tangents
from kantoropt.bounds.affine.plan import AffineMap
from kantoropt.bounds.evidence import Plan
from kantoropt.bounds.upper import evaluate_plan
from kantoropt.canonical.task import Linear, Task
from kantoropt.engines.base import Answer, Settings
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array, tensor_points
from kantoropt.numerics.newton import newton

_REACHES = (2.0, 8.0, 50.0, 1e3)
_PENALTIES = (1.0, 30.0, 1e3)
_ROUNDS = 5
_LEAST_SPREAD = 1e-9


class _Descent:
    def __init__(self, task: Task) -> None:
        self.task, self.upper = task, np.inf
        self.origin, self.fixed, _ = nearest_gaussian(task)
        self.plan: Plan | None = None
        self.multipliers = [np.zeros(c.bound.shape) for c in task.conditions]
        self.widen(_REACHES[0])
        self.prices = np.zeros(len(self.rows.owners))
        self.signs = np.where(self.rows.has_ceiling, 1.0, -1.0)
        self.is_equality = self.rows.has_ceiling & self.rows.has_floor

    def widen(self, reach: float) -> None:
        self.reach, self.rows = reach, GaussianRows(self.task, self.origin - reach, self.origin + reach)

    def at(self, points: Array) -> Tangents:
        return self.rows.tangents(points, 0 * points)

    def _losses(self, values: Array) -> Array:
        """What each residual must lose, for values of shape (n, rows)."""
        return np.where(self.is_equality | (self.signs * values > 0), values, 0.0)

    def scan(self) -> None:
        spreads = (self.origin[1] + self.reach) * np.geomspace(1e-2, 1, 12)
        self.explore(tensor_points([self.origin[0] + self.reach * np.linspace(-1, 1, 16), spreads]))

    def explore(self, points: Array) -> None:
        """Descend from the most promising of these, as judged with small and with large penalties."""
        planes = self.at(points)
        costs = ((points - self.origin) ** 2).sum(axis=1) + planes.values[0] + planes.errors.sum(axis=0)
        misses = np.abs(self._losses(planes.values[1:].T)).sum(axis=1)
        for start in sorted({int(np.argmin(costs + price * self.reach * misses)) for price in _PENALTIES}):
            self._offer(self._descend(points[start]))

    def _descend(self, start: Array) -> Array:
        from scipy.optimize import minimize

        @lru_cache(maxsize=1)
        def rows_at(mean: float, spread: float) -> tuple[Array, Array]:
            planes = self.at(np.array([[mean, spread]]))
            return np.where(np.isfinite(planes.errors), planes.values, 1e30)[:, 0], planes.slopes[:, 0]

        def cost(point: Array) -> tuple[float, Array]:
            (values, slopes), away = rows_at(*point), point - self.origin
            return away @ away + values[0], 2 * away + slopes[0]

        def constraint(kind: str, kept: Array) -> dict[str, object]:
            mix = -np.diag(self.signs)[kept]
            return {
                "type": kind,
                "fun": lambda point: mix @ rows_at(*point)[0][1:],
                "jac": lambda point: mix @ rows_at(*point)[1][1:],
            }

        low, high = self.origin - 2 * self.reach, self.origin + 2 * self.reach
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = minimize(
                cost,
                start,
                jac=True,
                method="SLSQP",
                bounds=[(low[0], high[0]), (_LEAST_SPREAD, high[1])],
                constraints=[constraint("eq", self.is_equality), constraint("ineq", ~self.is_equality)],
                options={"ftol": 1e-14, "maxiter": 60},
            )
        return found.x if np.isfinite(found.x).all() else start

    def _linearised(self, point: Array) -> tuple[Tangents, Array]:
        """The rows at a point, and which of them bind."""
        planes = self.at(point[None])
        values, slopes = planes.values[1:, 0], planes.slopes[1:, 0]
        return planes, self.is_equality | (self.signs * values > -1e-7 * np.linalg.norm(slopes, axis=1))

    def _towards_rows(self, point: Array) -> Array | None:
        planes, binds = self._linearised(point)
        losses = self._losses(planes.values[1:, 0])[binds]
        step = np.linalg.lstsq(planes.slopes[1:, 0][binds], losses, rcond=1e-10)[0]
        return -step / max(1.0, 2 * np.linalg.norm(step) / point[1]) if step.any() else None

    def _offer(self, point: Array) -> None:
        point = newton(point, self._towards_rows, lambda point, step, _: point + step, most_steps=4).state
        planes, binds = self._linearised(point)
        slopes = planes.slopes[1:, 0]
        prices, pull = np.zeros(len(binds)), 2 * (point - self.origin) + planes.slopes[0, 0]
        prices[binds] = np.linalg.lstsq(slopes[binds].T, -pull, rcond=1e-10)[0]
        prices, owners = self._losses(prices), np.array(self.rows.owners)
        multipliers = [prices[owners == k].reshape(c.bound.shape) for k, c in enumerate(self.task.conditions)]
        plan: Plan = NormalScores(np.array(point[0]), np.array(point[1]))
        if self.task.source.is_gaussian:
            stretch = point[1] / self.origin[1]
            plan = AffineMap(np.array([[stretch]]), point[:1] - stretch * self.origin[0])
        upper = evaluate_plan(self.task, plan, multipliers).upper
        if upper < self.upper or self.plan is None:
            self.upper, self.plan, self.multipliers, self.prices = upper, plan, multipliers, prices


def _refuse_forbidden_places(descent: _Descent) -> None:
    task, errors = descent.task, descent.at(descent.origin[None]).errors[:, 0]
    labels = ["cost.final_potential", *(task.conditions[index].label for index in descent.rows.owners)]
    blamed = [c.label for c in task.conditions if isinstance(c, Linear) and c.barrier is not None]
    blamed += [label for label, error in zip(labels, errors, strict=True) if error == np.inf]
    if blamed:
        raise InputError(
            f'final_family = "gaussian" puts some mass everywhere, but {blamed[0]} forbids some places, or '
            "is infinite there. Change it, or leave out final_family."
        )


def answers(task: Task, settings: Settings) -> Iterator[Answer]:
    with np.errstate(all="ignore"):
        descent = _Descent(task)
        _refuse_forbidden_places(descent)
        for reach in _REACHES:
            descent.widen(reach)
            descent.scan()
            if descent.upper < np.inf:
                break
    for _ in range(_ROUNDS):
        before = descent.upper
        goal = before * (1 - settings.rtol / 4) if before < np.inf else _REACHES[1] ** 2
        dual = GaussianBoxes(np.array(goal), descent.prices)
        yield Answer(descent.plan, dual, descent.multipliers, "Gaussians")
        with np.errstate(all="ignore"):
            descent.widen(np.sqrt(max(goal, 0.0)) + 1e-6)
            if len(short := dual.search(task)[1]):
                descent.explore(short)
        if not descent.upper < before * (1 - settings.rtol / 8):
            return
