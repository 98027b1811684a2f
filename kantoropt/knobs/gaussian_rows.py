"""The residuals of a condition for a Gaussian, with their derivatives by its mean and its covariance."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import gammaincc, ndtri, poch

from kantoropt.canonical.field import Field, Functional
from kantoropt.canonical.task import Condition, Correlated, Information, Linear, Spread, Target, Task
from kantoropt.numerics.arrays import Array

Row = tuple[float, Array]  # the derivative by the mean is stacked on that by the covariance
Rows = Callable[[Array, Array], list[Row]]

_REACH = 10.0  # standard deviations
_PANELS, _NODES = 20, 4
_HALVINGS = 30


def needs_the_shape(condition: Condition) -> bool:
    """Whether the mean and the covariance leave it open."""
    if isinstance(condition, Linear):
        return any(entry.kappa or entry.field.quadratic is None for entry in condition.functionals)
    return not isinstance(condition, Spread | Correlated)


def rows_of(condition: Condition, task: Task, fineness: int) -> Rows:
    along = task.frame.directions
    match condition:
        case Linear():
            rays = _rays(task.dim, fineness) if needs_the_shape(condition) else along
            return lambda mean, cov: [_functional(entry, rays, mean, cov) for entry in condition.functionals]
        case Spread():
            return partial(_covariances, along[list(condition.axes)], condition.limit)
        case Correlated():
            return partial(_correlation, along[list(condition.axes)], float(condition.bound))
        case Information():
            return partial(
                _information, [along[list(side)] for side in condition.sides], float(condition.bound)
            )
    assert isinstance(condition, Target)
    goal, unit = condition.measure, np.eye(task.dim)
    return lambda mean, cov: [
        *((miss, np.vstack([row, 0 * unit])) for miss, row in zip(mean - goal.mean, unit, strict=True)),
        *_covariances(unit, goal.cov, mean, cov),
    ]


def _by_cov(slopes: Array) -> Array:
    return np.vstack([np.zeros(len(slopes)), (slopes + slopes.T) / 2])


def _covariances(along: Array, limit: Array, _: Array, cov: Array) -> list[Row]:
    excess = along @ cov @ along.T - limit
    return [(excess[i, j], _by_cov(np.outer(along[i], along[j]))) for i, j in np.ndindex(limit.shape)]


def _correlation(along: Array, bound: float, _: Array, cov: Array) -> list[Row]:
    white = along / np.sqrt(np.diag(along @ cov @ along.T))[:, None]
    value = white[0] @ cov @ white[1]
    return [(value - bound, _by_cov(np.outer(*white) - value * white.T @ white / 2))]


def _information(sides: list[Array], bound: float, _: Array, cov: Array) -> list[Row]:
    value, slopes = -bound, np.zeros_like(cov)
    for along, sign in ((sides[0], 0.5), (sides[1], 0.5), (np.vstack(sides), -0.5)):
        part = along @ cov @ along.T
        value += sign * np.linalg.slogdet(part)[1]
        slopes += sign * along.T @ np.linalg.solve(part, along)
    return [(value, _by_cov(slopes))]


def _functional(entry: Functional, rays: Array, mean: Array, cov: Array) -> Row:
    if bowl := entry.field.quadratic:
        value, slopes = (
            bowl.expectation(mean, cov),
            np.vstack([2 * bowl.matrix @ mean + bowl.vector, bowl.matrix]),
        )
    else:
        value, slopes = _expectation(entry.field, rays, mean, cov)
    value += entry.constant.value - entry.kappa * (np.linalg.slogdet(2 * np.pi * cov)[1] + len(cov)) / 2
    return value, slopes - entry.kappa / 2 * _by_cov(np.linalg.inv(cov))


def _rays(dim: int, fineness: int) -> Array:
    """Directions that cover the sphere evenly, in opposite pairs, and with an isotropic second moment."""
    if dim == 1:
        half = np.ones((1, 1))
    elif dim == 2:
        angles = np.pi * (np.arange(64 * fineness) + 0.5) / (64 * fineness)
        half = np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        from scipy.stats import qmc

        half = ndtri(qmc.Sobol(dim, seed=0).random(512 * fineness))
        for _ in range(5):
            half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half)).T
            half /= np.linalg.norm(half, axis=1, keepdims=True)
    return np.vstack([half, -half])


def _expectation(field: Field, rays: Array, mean: Array, cov: Array) -> Row:
    """Along rays from the mean. The derivatives are means of the field times the score, so it may jump."""
    root, dim = np.linalg.cholesky(cov), len(mean)
    steps = rays @ root.T

    def along(radii: Array, which: Array | slice = slice(None)) -> Array:
        points = mean + radii[..., None] * steps[which, None]
        return np.nan_to_num(field(points.reshape(-1, dim)), posinf=1e12).reshape(points.shape[:2])

    panels = _PANELS * (64 if dim == 1 else 1)
    moments = (_across_steps if field.is_step else _by_quadrature)(along, dim, panels)
    value, whiten = moments[0].mean(), np.linalg.inv(root)
    second = (rays.T * moments[2]) @ rays / len(rays) - value * np.eye(dim)
    return value, np.vstack([moments[1] @ rays / len(rays) @ whiten, whiten.T @ second @ whiten / 2])


def _by_quadrature(along: Callable[..., Array], dim: int, panels: int) -> Array:
    """On each ray, the means of the field times 1, r and r^2, where r has the chi distribution."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    radii = ((np.arange(panels)[:, None] + (nodes + 1) / 2) * _REACH / panels).ravel()
    weights = np.tile(weights, panels) * radii ** (dim - 1) * np.exp(-(radii**2) / 2)
    return (radii ** np.arange(3)[:, None] * weights / weights.sum()) @ along(radii[None]).T


def _across_steps(along: Callable[..., Array], dim: int, panels: int) -> Array:
    """The same for a field that is constant between jumps, which are found by bisection."""
    radii = np.linspace(1e-12, _REACH, panels * _NODES)
    values = along(radii[None])
    rays, places = np.nonzero(np.diff(values))
    inner, outer, before = radii[places], radii[places + 1], values[rays, places]
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        is_before = along(middle[:, None], rays)[:, 0] == before
        inner, outer = np.where(is_before, middle, inner), np.where(is_before, outer, middle)
    jumps, found = values[rays, places + 1] - before, []
    for power in range(3):
        beyond = np.bincount(rays, jumps * gammaincc((dim + power) / 2, inner**2 / 2), len(values))
        found.append(2 ** (power / 2) * poch(dim / 2, power / 2) * (values[:, 0] + beyond))
    return np.array(found)
