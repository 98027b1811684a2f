"""A distribution on two or more axes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.canonical.line_scan import ladder
from kantoropt.canonical.measure import Measure
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array, log_sum_exp, tensor_points
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.quadrature import gauss_panels

MOST_GRID_AXES = 3
_NEGLIGIBLE = 32.0


class SpaceMeasure(Measure):
    @cached_property
    def support(self) -> tuple[Array, Array]:
        if self.components:
            reach = [(mean, 8 * np.sqrt(np.diag(cov))) for _, mean, cov in self.components]
            return np.min([m - r for m, r in reach], axis=0), np.max([m + r for m, r in reach], axis=0)
        if self.dim > MOST_GRID_AXES:
            raise InputError(f"{self.key}: with more than three axes, use Gaussians, mixtures or samples.")
        box, mode = self.box, np.clip(np.zeros(self.dim), self.box.lower, self.box.upper)
        lower, upper = mode.copy(), mode.copy()
        for k in list(range(self.dim)) * 3:
            marks = self.energy.marks[k][:20] if self.energy.marks else []
            line = ladder(np.array([mode[k], *marks]), box.lower[k], box.upper[k])
            points = np.where(np.arange(self.dim) == k, line[:, None], mode)
            energy = self.energy(points)
            mode, kept = points[energy.argmin()], line[energy <= energy.min() + _NEGLIGIBLE]
            lower[k], upper[k] = kept[0], kept[-1]
        for _ in range(12):
            pad = (upper - lower) / 2
            low, high = np.maximum(lower - pad, box.lower), np.minimum(upper + pad, box.upper)
            count = 201 if self.dim == 2 else 61
            points = tensor_points(list(np.linspace(low, high, count, axis=1)))
            energy = self.energy(points)
            kept, cell = points[energy <= energy.min() + _NEGLIGIBLE], (high - low) / (count - 1)
            before = upper - lower
            lower, upper = (
                np.maximum(kept.min(0) - cell, box.lower),
                np.minimum(kept.max(0) + cell, box.upper),
            )
            if np.allclose(upper - lower, before, rtol=0.15, atol=0) and before.max() < 1e29:
                return np.where(box.periodic, box.lower, lower), np.where(box.periodic, box.upper, upper)
        raise InputError(f"{self.key} does not confine the particle. Make it rise far out, or set walls.")

    @cached_property
    def _rules(self) -> list[tuple[Array, Array, float]]:
        rules = []
        for panels in (64, 43) if self.dim == 2 else (12, 10):
            lines = [
                gauss_panels(np.linspace(*ends, panels + 1), 6) for ends in zip(*self.support, strict=True)
            ]
            points = tensor_points([nodes.ravel() for nodes, _ in lines])
            logs = np.log(tensor_points([weights.ravel() for _, weights in lines])).sum(1) - self.energy(
                points
            )
            norm = float(log_sum_exp(logs))
            kept = logs > norm - 60
            rules.append((points[kept], np.exp(logs[kept] - norm), norm))
        return rules

    @cached_property
    def log_norm(self) -> Estimate:
        if self.components:
            _, mean, _ = self.components[0]
            logs = [
                np.log(w)
                - ((mean - m) @ np.linalg.solve(c, mean - m) + np.linalg.slogdet(2 * np.pi * c)[1]) / 2
                for w, m, c in self.components
            ]
            return Estimate(float(-self.energy(mean[None])[0] - log_sum_exp(np.array(logs))), 1e-15)
        (_, _, fine), (_, _, coarse) = self._rules
        return Estimate(fine, 2 * abs(fine - coarse) + 1e-13)

    def integrate(self, fields: Sequence[Field]) -> list[Estimate]:
        pairs = [[float(weights @ field(points)) for points, weights, _ in self._rules] for field in fields]
        return [Estimate(fine, 2 * abs(fine - coarse) + 1e-12 * abs(fine)) for fine, coarse in pairs]

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        if self.components:
            weights, means, covs = map(np.array, zip(*self.components, strict=True))
            part = generator.choice(len(weights), count, p=weights)
            noise = generator.standard_normal((count, self.dim))
            return means[part] + np.einsum("nij,nj->ni", np.linalg.cholesky(covs)[part], noise)
        (lower, upper), cells = self.support, 512 if self.dim == 2 else 96
        step = (upper - lower) / cells
        centres = tensor_points(list(np.linspace(lower + step / 2, upper - step / 2, cells, axis=1)))
        weights = np.exp(self.log_pdf(centres))
        chosen = generator.choice(len(centres), count, p=weights / weights.sum())
        return centres[chosen] + step * (generator.random((count, self.dim)) - 0.5)
