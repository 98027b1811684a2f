"""ln of the integral of exp((psi - u) / kappa) over the box of a spline psi."""

import numpy as np

from kantoropt.bounds.entropic.cell_cloud import quadrature_grid
from kantoropt.bounds.entropic.cell_moments import ORDERS
from kantoropt.bounds.entropic.cell_rules import log_volumes, rough_cells, rule_points
from kantoropt.bounds.minimum.landscape import Landscape
from kantoropt.numerics.arrays import Array, log_sum_exp
from kantoropt.numerics.boxes import Boxes, Enclosure, guessed_enclosure
from kantoropt.numerics.cubature import NEGLIGIBLE, deviations, integrate, locate
from kantoropt.numerics.cubature_rules import Integrand, sides_of
from kantoropt.numerics.estimate import Estimate
from kantoropt.numerics.tensor_spline import Spline

_RESOLVED = 6.0  # the change of an exponent across a cell that a Gauss rule still follows


def log_partition(spline: Spline, land: Landscape, kappa: float, rtol: float) -> Estimate:
    """By Gauss rules in those of the spline's cells where u is smooth, and adaptively in the others."""
    grid, field = quadrature_grid(spline.grid), land.field
    rough, volumes = rough_cells(grid.edges, [field]), log_volumes(grid.edges).ravel()
    logs, spread = np.full((2, rough.size), -np.inf), np.zeros(rough.size)
    for rule, order in enumerate(ORDERS):
        for cells, block, shares in rule_points(grid.edges, rough, ~rough, order):
            points = block.reshape(-1, grid.dim)
            exponents = ((spline(points) - field(points)) / kappa).reshape(len(cells), -1)
            logs[rule, cells] = log_sum_exp(exponents + np.log(shares), axis=1) + volumes[cells]
            if not rule:
                spread[cells] = np.nan_to_num(np.ptp(exponents, axis=1), posinf=0)
    if rough.any():
        boxes, rest = Boxes.between(grid.edges)[rough.ravel()], float(log_sum_exp(logs[0]))
        logs[:, rough.argmax()] = _log_most(spline, land, kappa, boxes, rest, rtol)
    total = float(log_sum_exp(logs[0]))
    fine, check = np.exp(logs - total)
    # Where the rule cannot follow the exponent, a peak between its points may be higher still.
    overshoot = np.where(fine > 1e-6 / rough.size, np.maximum(spread - _RESOLVED, 0) / 4, 0.0)
    hidden = float(log_sum_exp(logs[0] + overshoot)) - total
    slack = hidden + 1e-14 * (abs(total) + np.abs(spline.coefficients).max() / kappa)
    error = float(np.abs(deviations(np.arange(rough.size), fine - check)).sum())
    if not np.isfinite(error):
        return Estimate(total, slack + 2 * abs(float(log_sum_exp(logs[1])) - total))
    return Estimate(total, slack + float(np.log1p(error)))


def _log_most(spline: Spline, land: Landscape, kappa: float, cells: Boxes, rest: float, rtol: float) -> float:
    """The upper end of the estimate over some cells. `rest` is that over the others."""

    def energy(points: Array) -> Array:
        return (land(points) - spline(points)) / kappa

    def enclose(boxes: Boxes) -> Enclosure:
        u, psi = land.enclose(boxes), guessed_enclosure(spline, boxes)
        centre, slopes, radius = u.centre - psi.centre, u.slopes - psi.slopes, u.radius + psi.radius
        reach = np.abs(slopes).sum(axis=1) + radius
        low, high = np.fmax(u.low - psi.high, centre - reach), u.high - psi.low
        return Enclosure(*(part / kappa for part in (low, high, centre, slopes, radius)))

    def sides(points: Array) -> Array:
        return sides_of(land.field.switches, points) * 2 + (land(points) < np.inf)

    # The enclosures cut a cell only if it may hide a well, since the rules follow its jumps better.
    located = locate(energy, enclose, cells, np.inf, 400, rest)
    counts = located.log_most > max(located.log_total, rest) - NEGLIGIBLE / 2
    boxes, log_dust = located.boxes[counts], log_sum_exp(np.append(located.log_most[~counts], -np.inf))
    if not len(boxes) or not located.is_complete:
        return float(log_sum_exp(located.boxes.log_volume - enclose(located.boxes).low))
    rtol *= 1 + np.exp(min(rest - located.log_total, 100))
    integrand = Integrand(lambda points: (energy(points), np.zeros((0, len(points)))), sides=sides)
    found = integrate(integrand, boxes, rtol, 5, 3e5).log_mass
    return float(
        np.logaddexp(found.value + np.log1p(found.error) if found.value > -np.inf else -np.inf, log_dust)
    )
