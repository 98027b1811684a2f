"""The task as a small smooth program in the mean and the loadings: projection, descent and multipliers."""

import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from kantoropt.bounds.affine.plan import size_of
from kantoropt.bounds.affine.shapes import Shape, Shapes, null_directions
from kantoropt.bounds.information import gaussian_information
from kantoropt.canonical.field import Functional
from kantoropt.canonical.task import Condition, Correlated, Information, Linear, Spread
from kantoropt.numerics.arrays import EPSILON, Array
from kantoropt.numerics.newton import newton
from kantoropt.numerics.symmetric import packing, unpack

_NEAR = 1e-7  # an inequality that is this close to its bound, for its size, binds


@dataclass(frozen=True)
class _Rows:
    """Residuals that must be zero, or at most zero, with their gradients."""

    values: Array
    gradients: Array
    sizes: Array
    is_equality: bool
    to_condition: Array  # from their multipliers to the condition's, flattened


class LocalProgram:
    """A point holds the mean along the moving axes, then the slope and the scatter of a shape."""

    def __init__(self, shapes: Shapes) -> None:
        self.shapes, self.task = shapes, shapes.task
        self.moving, self.carried = ~self.task.frozen, shapes.base.shape[1]
        self.split = int(self.moving.sum())
        start = np.hstack([shapes.start.slope, shapes.start.scatter])
        self.origin = np.append(self.task.source.mean[self.moving], start)

    def point(self, shape: Shape) -> Array:
        return np.append(self.shapes.mean(shape)[self.moving], np.hstack([shape.slope, shape.scatter]))

    def shape(self, point: Array) -> Shape:
        mean, _, loads = self._unpacked(point)
        shift = self.shapes.free.T @ (mean - self.shapes.anchor)
        return Shape(shift, loads[:, : self.carried], loads[:, self.carried :])

    def _unpacked(self, point: Array) -> tuple[Array, Array, Array]:
        live, mean = self.shapes.live, self.task.source.mean.copy()
        mean[self.moving] = point[: self.split]
        loads = point[self.split :].reshape(live.shape[1], self.carried + live.shape[1])
        loadings = live @ loads
        loadings[:, : self.carried] += self.shapes.base
        return mean, loadings, loads

    def _gradient(self, by_loadings: Array) -> Array:
        return np.append(np.zeros(self.split), self.shapes.live.T @ by_loadings)

    def _functional(self, entry: Functional, point: Array) -> tuple[float, Array, float]:
        mean, loadings, loads = self._unpacked(point)
        quadratic, cov = entry.field.quadratic, loadings @ loadings.T
        assert quadratic is not None
        value = quadratic.expectation(mean, cov) + entry.constant.value
        by_loads = 2 * self.shapes.live.T @ quadratic.matrix @ loadings
        if entry.kappa:
            scatter = loads[:, self.carried :]
            value += entry.kappa * (self.shapes.negentropy - np.linalg.slogdet(scatter)[1])
            by_loads[:, self.carried :] -= entry.kappa * np.linalg.inv(scatter).T
        by_mean = (2 * quadratic.matrix @ mean + quadratic.vector)[self.moving]
        size = size_of(quadratic, mean, cov) + abs(entry.constant.value) + abs(entry.kappa)
        return value, np.append(by_mean, by_loads), size

    def cost(self, point: Array) -> tuple[float, Array]:
        """Up to a constant, with its gradient."""
        value, gradient, _ = self._functional(self.task.objective, point)
        move = point - self.origin
        return float(value + move @ move), gradient + 2 * move

    def _rows(self, condition: Condition, point: Array, binding: bool) -> _Rows:
        sign, equality = -1.0 if condition.sense == "at_least" else 1.0, condition.sense == "equals"
        loadings = self._unpacked(point)[1]
        if isinstance(condition, Spread):
            return self._spread_rows(condition, loadings, sign, binding)
        if isinstance(condition, Linear):
            found = [self._functional(entry, point) for entry in condition.functionals]
        elif isinstance(condition, Correlated):
            found = [self._correlation(condition, loadings)]
        else:
            assert isinstance(condition, Information)
            found, equality = self._information(condition, loadings), equality or bool(condition.bound == 0)
        values, gradients, sizes = np.zeros(0), np.zeros((0, len(point))), np.zeros(0)
        if found:
            values, gradients, sizes = map(np.array, zip(*found, strict=True))
        kept = equality | (not binding) | (sign * values > -_NEAR * sizes)
        to_condition = sign * np.eye(condition.bound.size, len(values))[:, kept]
        return _Rows(sign * values[kept], sign * gradients[kept], sizes[kept], equality, to_condition)

    def _spread_rows(self, condition: Spread, loadings: Array, sign: float, binding: bool) -> _Rows:
        """An inequality is seen along the eigenvectors of its residual, in units of each axis's spread."""
        directions, equality = self.task.frame.directions[list(condition.axes)], condition.sense == "equals"
        seen = directions @ loadings
        spread = np.sqrt(np.maximum(np.abs(np.diag(condition.limit)), np.sum(seen**2, axis=1)))
        spread[spread < 1e-14] = 1.0
        residual, views = sign * (seen @ seen.T - condition.limit), np.diag(1 / spread)
        if not equality:
            values, vectors = np.linalg.eigh(views @ residual @ views)
            views = (vectors.T @ views)[(not binding) | (values > -_NEAR)]
        rows, columns, factors = packing(len(views))
        if not (equality or binding):
            rows, columns, factors = (part[rows == columns] for part in (rows, columns, factors))
        lines, reach = views @ directions @ self.shapes.live, views @ seen
        by_loads = lines[rows, :, None] * reach[columns, None] + lines[columns, :, None] * reach[rows, None]
        by_loads = by_loads.reshape(len(rows), len(self.origin) - self.split) * (sign * factors)[:, None]
        outer = views[rows, :, None] * views[columns, None] * (sign * factors / 2)[:, None, None]
        return _Rows(
            (views @ residual @ views.T)[rows, columns] * factors,
            np.pad(by_loads, ((0, 0), (self.split, 0))),
            np.ones(len(rows)),
            equality,
            (outer + outer.transpose(0, 2, 1)).reshape(len(rows), residual.size).T,
        )

    def _correlation(self, condition: Correlated, loadings: Array) -> tuple[float, Array, float]:
        directions = self.task.frame.directions[list(condition.axes)]
        lengths = np.linalg.norm(directions @ loadings, axis=1)[:, None]
        units = directions @ loadings / lengths
        rho = units[0] @ units[1]
        by_loadings = directions.T @ ((units[::-1] - rho * units) / lengths)
        return rho - float(condition.bound), self._gradient(by_loadings), 1.0

    def _information(self, condition: Information, loadings: Array) -> list[tuple[float, Array, float]]:
        one, other = condition.sides
        if condition.bound == 0:  # its gradient vanishes there, and those of the covariances do not
            unit, lengths = np.eye(self.task.dim), np.linalg.norm(loadings, axis=1)
            pairs = [(i, j) for i in one for j in other if condition.sense != "at_least"]
            return [
                (
                    loadings[i] @ loadings[j],
                    self._gradient(np.outer(unit[i], loadings[j]) + np.outer(unit[j], loadings[i])),
                    lengths[i] * lengths[j],
                )
                for i, j in pairs
            ]
        by_loadings = np.zeros(loadings.shape)
        for side, weight in ((one, 1), (other, 1), (one + other, -1)):
            by_loadings[list(side)] += weight * np.linalg.pinv(loadings[list(side)]).T
        value = gaussian_information(loadings, condition.sides).value - float(condition.bound)
        return [(value, self._gradient(by_loadings), min(float(condition.bound), 1.0) + 1e-7)]

    def residual(self, condition: Linear | Information, point: Array) -> float:
        rows = self._rows(condition, point, binding=False)
        return float((rows.to_condition @ rows.values)[0])

    def _all_rows(self, point: Array, binding: bool) -> list[_Rows]:
        return [self._rows(condition, point, binding) for condition in self.task.conditions]

    def _misses(self, point: Array) -> tuple[Array, Array, float]:
        """What the binding rows must lose, their gradients, and the worst miss for its size."""
        groups = self._all_rows(point, binding=True)
        misses = []
        for condition, rows in zip(self.task.conditions, groups, strict=True):
            miss = rows.values if rows.is_equality else np.maximum(rows.values, 0)
            if isinstance(condition, Spread) and not rows.is_equality and len(miss):
                diagonal = np.equal(*packing(len(unpack(miss)))[:2])
                miss = miss * diagonal
            misses.append(miss)
        losses = np.concatenate([np.zeros(0), *misses])
        sizes = np.concatenate([np.zeros(0), *(rows.sizes for rows in groups)])
        gradients = np.concatenate([np.zeros((0, len(point))), *(rows.gradients for rows in groups)])
        return losses, gradients, float(np.max(np.abs(losses) / np.maximum(sizes, 1e-6), initial=0.0))

    def project(self, point: Array) -> tuple[Array, float]:
        """The nearby point that meets the conditions, by Gauss-Newton steps, and its miss."""
        best, least = point, np.inf

        def direction(point: Array) -> Array | None:
            nonlocal best, least
            losses, gradients, miss = self._misses(point)
            if not np.isfinite(gradients).all() or (least < 1e-11 and not miss < least / 2):
                return None
            if miss < least:
                best, least = point, miss
            if not 2 * EPSILON < miss < np.inf:
                return None
            scale = _row_scale(gradients)
            step = np.linalg.lstsq(gradients * scale[:, None], losses * scale, rcond=1e-11)[0]
            return -step / max(1.0, float(np.linalg.norm(step) / (1 + np.linalg.norm(point))))

        with suppress(np.linalg.LinAlgError):
            newton(point, direction, lambda point, step, _: point + step, most_steps=30)
        return best, least

    def descend(self, point: Array) -> Array:
        """A nearby local minimum, by sequential quadratic programming."""
        from scipy.optimize import minimize

        scale = max(abs(self.cost(point)[0]), 1e-12)
        reach = np.sqrt(scale)
        memory: dict[bytes, list[_Rows]] = {}

        def stacked(step: Array, equality: bool) -> tuple[Array, Array]:
            if (key := step.tobytes()) not in memory:
                memory.clear()
                memory[key] = self._all_rows(point + reach * step, binding=False)
            groups = [rows for rows in memory[key] if rows.is_equality == equality]
            values = np.concatenate([np.zeros(0), *(rows.values for rows in groups)])
            return values, reach * np.concatenate([np.zeros((0, len(point))), *(r.gradients for r in groups)])

        def constraint(equality: bool) -> dict[str, object]:
            gradients = stacked(0 * point, equality)[1]
            mix = -np.diag(_row_scale(gradients))
            if equality and len(mix):  # the solver needs them independent
                left, values, _ = np.linalg.svd(mix @ gradients, full_matrices=False)
                mix = left.T[values > 1e-9] @ mix
            return {
                "type": "eq" if equality else "ineq",
                "fun": lambda step: mix @ stacked(step, equality)[0],
                "jac": lambda step: mix @ stacked(step, equality)[1],
            }

        def objective(step: Array) -> tuple[float, Array]:
            value, gradient = self.cost(point + reach * step)
            return value / scale, gradient * reach / scale

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                found = minimize(
                    objective,
                    0 * point,
                    jac=True,
                    method="SLSQP",
                    constraints=[constraint(True), constraint(False)],
                    options={"ftol": 1e-14, "maxiter": 150},
                )
            except np.linalg.LinAlgError:
                return point
        return point + reach * found.x if np.isfinite(found.x).all() else point

    def multipliers(self, point: Array) -> list[Array]:
        """Those that make the point stationary, by least squares."""
        conditions, groups = self.task.conditions, self._all_rows(point, binding=True)
        if not groups:
            return []
        gradients = np.nan_to_num(np.concatenate([rows.gradients for rows in groups]))
        one_sided = np.concatenate(
            [
                np.full(
                    len(rows.values),
                    not rows.is_equality and (len(rows.values) == 1 or isinstance(c, Linear)),
                )
                for c, rows in zip(conditions, groups, strict=True)
            ]
        )
        scale, pull = _row_scale(gradients), -self.cost(point)[1]
        while True:
            prices = scale * np.linalg.lstsq(gradients.T * scale, pull, rcond=1e-11)[0]
            if not (one_sided & (prices < 0)).any():
                break
            scale[np.argmin(prices * one_sided)] = 0
        shares = np.split(prices, np.cumsum([len(rows.values) for rows in groups]))
        found = []
        for c, rows, share in zip(conditions, groups, shares, strict=False):
            multiplier = (rows.to_condition @ share).reshape(c.bound.shape)
            if isinstance(c, Spread) and len(dead := null_directions(c)):
                multiplier = np.where(
                    (np.abs(dead.T @ dead) > 1e-12).reshape(c.bound.shape), np.inf, multiplier
                )
            elif isinstance(c, Information) and c.bound == 0:
                multiplier = np.array(np.inf if np.abs(share).sum() > 1e-12 else 0.0)
            found.append(multiplier)
        return found


def _row_scale(gradients: Array) -> Array:
    """To unit length, except for rows that nothing can change."""
    lengths = np.linalg.norm(gradients, axis=1)
    return np.where(lengths > 1e-13, 1 / np.maximum(lengths, 1e-13), 0.0)
