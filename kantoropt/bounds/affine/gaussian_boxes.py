"""The lower bound over Gaussians on a line, for any fields: halve boxes of the mean and the spread."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from kantoropt.bounds.affine.gaussian_line import normal_overlap
from kantoropt.bounds.affine.gaussian_rows import GaussianRows
from kantoropt.bounds.bracket import least_cost, most_transport
from kantoropt.bounds.evidence import Dual
from kantoropt.canonical.program import Program
from kantoropt.canonical.task import Task
from kantoropt.numerics.arrays import EPSILON, Array

_MOST_BOXES = 1500
_MOST_HALVINGS = 36
_CORNERS = np.array([[-1.0, -1.0], [-1.0, 1.0], [1.0, -1.0], [1.0, 1.0]])


def nearest_gaussian(task: Task) -> tuple[Array, float, float]:
    """Reaching (mean, spread) costs its squared distance from this one, plus a constant. Then the error."""
    source, variance = task.source, float(task.source.cov[0, 0])
    if source.is_gaussian:
        return np.array([source.mean[0], np.sqrt(variance)]), 0.0, source.moment_error + EPSILON
    overlap = normal_overlap(source)
    origin = np.array([source.mean[0], overlap.value])
    return origin, variance - overlap.value**2, overlap.error + source.moment_error


@dataclass(frozen=True, eq=False)
class GaussianBoxes(Dual):
    """Boxes are halved until each is shown to miss the task, or to cost at least the goal."""

    kind: ClassVar[str] = "gaussian_boxes"
    goal: Array
    multipliers: Array  # of the rows

    def lower(self, program: Program) -> float:
        task = program.task
        if not (task.gaussian_family and task.dim == 1 and task.box.is_open):
            return -np.inf
        with np.errstate(all="ignore"):
            return self.search(task)[0]

    def search(self, task: Task) -> tuple[float, Array]:
        """The bound, and the centres of the boxes that fell short of the goal, lowest first."""
        if self.goal.shape or not (abs(self.goal) < 1e100 and np.isfinite(self.multipliers).all()):
            raise ValueError("The saved goal or multipliers are malformed.")
        goal, (origin, fixed, blur) = float(self.goal), nearest_gaussian(task)
        # Beyond this reach, transport alone costs more than the goal.
        reach = np.sqrt(max(most_transport(task, goal) - fixed, 0.0)) * (1 + 1e-9) + 1e-12
        low, high = np.maximum(origin - reach, [-np.inf, 0]), origin + reach
        rows = GaussianRows(task, low, high)
        if self.multipliers.shape != (len(rows.owners),):
            raise ValueError("The saved multipliers do not fit the problem.")
        centres, half = (low + high)[None] / 2, (high - low) / 2
        for halving in range(_MOST_HALVINGS + 1):
            bounds = fixed + self._bounds(task, rows, origin, centres, np.broadcast_to(half, centres.shape))
            order = np.argsort(bounds)[: np.count_nonzero(bounds < goal)]
            centres, bounds = centres[order], bounds[order]
            if not 0 < 4 * len(centres) <= _MOST_BOXES or halving == _MOST_HALVINGS:
                break
            half = half / 2
            centres = (centres[:, None] + _CORNERS * half).reshape(-1, 2)
        error = 4 * blur * (reach + (not task.source.is_gaussian) * (1 + origin[1])) + 1e-13 * abs(goal)
        return float(bounds.min(initial=goal) - error), centres

    def _bounds(self, task: Task, rows: GaussianRows, origin: Array, centres: Array, halves: Array) -> Array:
        planes, (least, most) = rows.tangents(centres, halves), rows.ranges(centres, halves)
        swing = (np.abs(planes.slopes) * halves).sum(axis=2) + planes.errors
        least, most = np.maximum(least, planes.values - swing), np.minimum(most, planes.values + swing)
        misses = (least[1:][rows.has_ceiling] > 0).any(axis=0) | (most[1:][rows.has_floor] < 0).any(axis=0)
        away = centres - origin
        floor = -np.inf if task.tether else least_cost(task)
        best = (np.maximum(np.abs(away) - halves, 0) ** 2).sum(axis=1) + least[0].clip(min=floor)

        # Beside the given multipliers, each row is tried alone, at the price that best levels the box.
        pull, slopes = 2 * away + planes.slopes[0], planes.slopes[1:]
        alone = np.nan_to_num(-(slopes * pull).sum(axis=2) / (slopes**2).sum(axis=2), posinf=0, neginf=0)
        tries = [0 * alone, 0 * alone + self.multipliers[:, None]]
        tries += [alone * unit[:, None] for unit in np.eye(len(alone))]
        for prices in tries:
            prices = prices * np.where(prices > 0, rows.has_ceiling[:, None], rows.has_floor[:, None])
            weights = np.vstack([np.ones(len(centres)), prices])
            slope = (weights[..., None] * planes.slopes).sum(axis=0)
            step = np.clip(-away - slope / 2, -halves, halves)
            terms = weights * planes.values - np.where(weights == 0, 0.0, np.abs(weights) * planes.errors)
            best = np.fmax(best, terms.sum(axis=0) + ((away + step) ** 2 + slope * step).sum(axis=1))
        return np.where(misses, np.inf, best)
