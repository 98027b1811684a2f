"""A user's own map on two or more axes, measured as it is."""

from collections.abc import Sequence

import numpy as np

from kantoropt.bounds.evidence import Plan, PlanIntegrals
from kantoropt.bounds.information import gaussian_information
from kantoropt.bounds.space.lattice import Lattice, measure_lattice
from kantoropt.candidates.space_information import sampled_information
from kantoropt.canonical.field import Field
from kantoropt.canonical.task import Information, Task
from kantoropt.numerics.arrays import Array, PointFunction, squares
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.slopes import slopes

_POINTS = 1 << 18
_STEP = 1e-5
_ROUNDING = 1e-7  # a move this small is none
_NEGLIGIBLE = 1e-6  # mass
_FIT_ERROR = 1e-9  # in the matrix of an affine map


class CandidateMap(Plan):
    """z -> function(z), in canonical coordinates. It holds a callable, so it is never saved."""

    def __init__(self, function: PointFunction) -> None:
        self.function = function
        self._measured: _Measured | None = None

    def _lifted(self, task: Task, points: Array) -> Array:
        """The map, continued round periodic axes. It is NaN beyond the walls, where it need not exist."""
        box = task.box
        inside = np.clip(box.wrap(points), box.lower, box.upper)
        with np.errstate(all="ignore"):
            images = points + box.shortest(self.function(inside) - inside)
        return np.where(box.contains(points)[:, None], images, np.nan)

    def map(self, task: Task, points: Array) -> Array:
        inside = np.where(task.box.periodic, points, np.clip(points, task.box.lower, task.box.upper))
        images = self._lifted(task, inside)
        return np.where(np.isfinite(images), images, inside)

    def integrate(self, task: Task, fields: Sequence[Field]) -> PlanIntegrals:
        with np.errstate(all="ignore"):
            if self._measured is None or self._measured.task is not task:
                self._measured = _Measured(task, lambda points: self._lifted(task, points))
            return self._measured.integrate(fields)


class _Measured:
    def __init__(self, task: Task, function: PointFunction) -> None:
        self.task, box = task, task.box
        self.lattice = lattice = measure_lattice(task.source, _POINTS)
        points, weights = lattice.points, lattice.weights
        images = function(points)
        undefined = ~np.isfinite(images).all(axis=1)
        images[undefined] = points[undefined]
        self.moves = images - points
        self.ends = np.clip(box.wrap(images), box.lower, box.upper)
        strays = undefined | (np.abs(box.wrap(images) - self.ends) > _ROUNDING).any(axis=1)
        strays |= (np.abs(self.moves[:, task.frozen]) > _ROUNDING).any(axis=1)
        self.admissible = bool(weights @ strays <= _NEGLIGIBLE)

        jacobians = np.nan_to_num(slopes(function, points, _STEP), posinf=0, neginf=0)
        volumes = np.abs(np.linalg.det(jacobians))
        flat = ~(volumes > 1e-9 * np.abs(jacobians).max(axis=(1, 2)) ** task.dim) & ~undefined
        self.is_singular = bool(weights @ flat > _NEGLIGIBLE)
        folded = 1.0 if self.is_singular else _folded_mass(task, function, lattice, images, jacobians)
        self.is_one_to_one = folded <= _NEGLIGIBLE
        self.log_density = task.source.log_pdf(points) - np.log(np.where(flat | undefined, 1, volumes))
        slack = task.source.log_norm.error + 50 * (folded + weights @ flat) + 1e-9
        self.negentropy = lattice.mean(self.log_density) + Estimate(0.0, float(slack))
        if not self.is_one_to_one:
            self.negentropy = Estimate(np.inf)

        design = np.column_stack([np.ones(len(points)), points])
        fit = np.linalg.solve((design.T * weights) @ design, (design.T * weights) @ images)
        is_affine = weights @ squares(design @ fit - images) < _ROUNDING**2
        self.is_gaussian = bool(is_affine and task.source.is_gaussian)
        self.loadings = fit[1:].T @ np.linalg.cholesky(task.source.cov)
        self.loadings[squares(self.loadings) < _FIT_ERROR**2] = 0

    def _target_distance(self) -> float:
        """The total variation: the mass by which the final density exceeds the target's."""
        if self.task.target is None or not self.is_one_to_one:
            return np.inf
        excess = np.maximum(-np.expm1(self.task.target.log_pdf(self.ends) - self.log_density), 0)
        norms = self.task.target.log_norm.error + self.task.source.log_norm.error
        return max(self.lattice.mean(excess).high - norms, 0.0)

    def _information(self, condition: Information) -> Estimate:
        if self.is_gaussian:
            found = gaussian_information(self.loadings, condition.sides)
            return found + Estimate(0.0, _FIT_ERROR * np.exp(found.value))
        joint = self.negentropy if self.is_one_to_one else None
        return sampled_information(self.lattice, self.ends, condition.sides, joint)

    def integrate(self, fields: Sequence[Field]) -> PlanIntegrals:
        lattice, distance = self.lattice, self._target_distance()
        conditions = enumerate(self.task.conditions)
        return PlanIntegrals(
            lattice.mean(squares(self.moves)),
            (self.moves.T * lattice.weights) @ self.moves,
            self.negentropy,
            [lattice.mean(field(self.ends)) for field in fields],
            admissible=self.admissible,
            negentropy_is_exact=self.is_one_to_one or self.is_singular,
            on_target=distance <= _NEGLIGIBLE,
            target_distance=distance,
            is_gaussian=self.is_gaussian and self.is_one_to_one,
            information={
                index: self._information(c) for index, c in conditions if isinstance(c, Information)
            },
        )


def _folded_mass(
    task: Task, function: PointFunction, lattice: Lattice, images: Array, jacobians: Array
) -> float:
    """The mass at which the map fails to be monotone, either as it is or after a linear change.

    A monotone map is one to one. Pairs of points at all distances test that, and so catch overlaps that
    come from jumps, which no derivative shows. Frozen axes part the mass anyway, so pairs share them.
    """
    moving, weights, generator = ~task.frozen, lattice.weights, np.random.default_rng(0)
    spread = np.linalg.cholesky(task.source.cov[np.ix_(moving, moving)])
    steps = np.zeros(lattice.points.shape)
    steps[:, moving] = generator.standard_normal((len(weights), len(spread))) @ spread.T
    steps *= 10 ** generator.uniform(-3, 0.3, (len(weights), 1))
    partners = lattice.points + steps
    changes = (function(partners) - images)[:, moving]
    # Beyond the mass, a map may do as it likes.
    counts = np.minimum(np.exp(task.source.log_pdf(partners) - task.source.log_pdf(lattice.points)), 1)
    block = jacobians[:, moving][:, :, moving]
    least = 1.0
    for turn in (np.eye(len(spread)), np.linalg.pinv(np.tensordot(weights, block, 1))):
        turned = turn @ block
        locally = np.linalg.eigvalsh(turned + turned.transpose(0, 2, 1))[:, 0] <= 0
        apart = np.einsum("nd,nd->n", changes @ turn.T, steps[:, moving]) <= 0
        least = min(least, float(weights @ np.maximum(locally, 100 * apart * np.nan_to_num(counts))))
        if least <= _NEGLIGIBLE or task.box.periodic.any():
            break
    return least
