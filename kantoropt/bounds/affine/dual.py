"""Lower bounds on the whole task from moments alone. They ignore walls, which can only raise the cost."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from kantoropt.bounds.affine.lagrangian import Lagrangian
from kantoropt.bounds.affine.plan import AffineMap, moment_errors
from kantoropt.bounds.affine.rows import Unknown, unknowns
from kantoropt.bounds.affine.shapes import Shapes
from kantoropt.bounds.affine.target import moment_map
from kantoropt.bounds.evidence import Dual
from kantoropt.canonical.program import Program
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.branching import leaves_of


def halves(ranges: list[Unknown], which: int) -> list[list[Unknown]]:
    whole = ranges[which]
    middle = (whole.low + whole.high) / 2
    pieces = (replace(whole, high=middle), replace(whole, low=middle))
    return [[*ranges[:which], piece, *ranges[which + 1 :]] for piece in pieces]


@dataclass(frozen=True, eq=False)
class MomentDual(Dual):
    """A tree that halves the ranges of the unknowns, with multipliers for the rows of each leaf."""

    kind: ClassVar[str] = "moments"
    splits: Array  # for each node, depth first, the unknown that it halves, or -1 at a leaf
    multipliers: Array  # a row for each leaf, padded with zeros

    def lower(self, program: Program) -> float:
        task = program.task
        if task.box.periodic.any() or task.objective.field.quadratic is None:
            return -np.inf
        if self.splits.ndim != 1 or self.multipliers.ndim != 2 or not np.isfinite(self.multipliers).all():
            raise ValueError("The saved multipliers are malformed.")
        shapes = Shapes(task)
        root = unknowns(shapes)
        leaves = [Lagrangian(shapes, ranges) for ranges in leaves_of(root, self.splits, len(root), halves)]
        width = self.multipliers.shape[1]
        if len(leaves) != len(self.multipliers) or any(leaf.count > width for leaf in leaves):
            raise ValueError("The saved branches do not cover the problem.")
        with np.errstate(all="ignore"):
            return min(
                _lower(leaf, row[: leaf.count]) for leaf, row in zip(leaves, self.multipliers, strict=True)
            )


def _lower(leaf: Lagrangian, multipliers: Array) -> float:
    try:
        return leaf.lower(multipliers)
    except np.linalg.LinAlgError:  # multipliers so large that they overflow
        return -np.inf


@dataclass(frozen=True, eq=False)
class TargetMoments(Dual):
    """Reaching a fixed distribution costs at least as much as reaching its mean and covariance."""

    kind: ClassVar[str] = "target_moments"

    def lower(self, program: Program) -> float:
        task, target = program.task, program.task.target
        if target is None or task.box.periodic.any():
            return -np.inf
        plan = AffineMap(*moment_map(task, target.mean, target.cov))
        transport = plan.integrate(replace(task, conditions=()), []).transport
        # An error in either covariance moves its root by at most this, and the distance no more.
        blur = 0.0
        for measure in (task.source, target):
            mean_error, cov_error = moment_errors(measure)
            weighted = np.abs(np.linalg.inv(np.linalg.cholesky(measure.cov))) @ cov_error
            blur += (
                np.linalg.norm(mean_error) + 4 * np.linalg.norm(weighted) + 1e-15 * np.abs(measure.mean).sum()
            )
        bound = max(np.sqrt(max(transport.low, 0.0)) - blur, 0.0) ** 2
        if task.objective.kappa:
            expectation = target.expect([task.objective.field])[0].alone()
            bound += task.objective.of(target.negentropy.alone(), expectation).low
        return float(bound)
