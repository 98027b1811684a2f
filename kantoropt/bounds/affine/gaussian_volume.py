"""The widths k that minimise sum((k - s)^2 - kappa ln k), with a cap on sum(ln k)."""

import numpy as np

from kantoropt.numerics.arrays import Array

_SECTIONS = np.linspace(0, 1, 33)
_MOST_CELLS = 300


def _wide_root(pulls: Array, kappa: Array | float) -> Array:
    return (pulls + np.sqrt(np.maximum(pulls**2 + 2 * kappa, 0.0))) / 2


def best_widths(pulls: Array, kappa: float, cap: float) -> tuple[Array, bool, float]:
    """The widths, whether the cap binds, and how much lower the true minimum may be.

    The pulls s are in falling order, and kappa >= 0. Under the cap the problem is not convex. But all
    widths solve 2 k (k - s) = mu for one mu, and only the last can take the smaller root. So the last
    width fixes the rest, and intervals of it that cannot meet the cap are discarded until few are left.
    """
    widths = _wide_root(pulls, kappa)
    if cap == np.inf or np.log(widths).sum() <= cap:
        return widths, False, 0.0
    others, last = pulls[:-1], pulls[-1]
    first = cap - np.log(widths[:-1]).sum() - 1e-9
    ends = np.array([[first, min(np.log(widths[-1]), cap - np.log(others / 2).sum()) + 1e-9]])
    for _ in range(10):
        logs = ends[:, :1] + np.diff(ends) * _SECTIONS
        ends = np.stack([logs[:, :-1].ravel(), logs[:, 1:].ravel()], axis=1)
        own = np.exp(ends)
        nearest = np.clip(last / 2, own[:, 0], own[:, 1])
        least, most = 2 * nearest * (nearest - last), (2 * own * (own - last)).max(axis=1)
        low = np.column_stack([_wide_root(others, least[:, None]), own[:, 0]])
        high = np.column_stack([_wide_root(others, most[:, None]), own[:, 1]])
        room = 1e-14 * (len(pulls) + abs(cap))
        kept = (np.log(low).sum(axis=1) <= cap + room) & (np.log(high).sum(axis=1) >= cap - room)
        if not kept.any():
            return widths, False, 0.0  # rounding hides the root, and the minimum with no cap is a bound
        ends, low, high = ends[kept], low[kept], high[kept]
        if len(ends) > _MOST_CELLS:
            break
    floors = np.sum((np.clip(pulls, low, high) - pulls) ** 2, axis=1)
    widths = high[floors.argmin()].copy()
    widths[-1] *= np.exp(cap - np.log(widths).sum())
    return widths, True, max(float(np.sum((widths - pulls) ** 2) - floors.min()), 0.0)


def least_rise(pulls: Array, widths: Array, depth: float, price: float, kappa: float) -> float:
    """How much a minimum at the cap rises, at least, if sum(ln k) costs `price` above a floor `depth` down.

    Scale the widths by r. Then (sum((k - s)^2) - sum(s^2)) / r is a minimum of lines in r, and so lies
    above its chord. That leaves one variable, and an error of second order in the depth.
    """
    count, total, end = len(pulls), float(pulls @ pulls), np.exp(-depth / len(pulls))
    narrow, _, error = best_widths(pulls, 0.0, float(np.log(widths).sum()) - depth)
    top = np.sum((widths - pulls) ** 2) - total
    slope = (top - (np.sum((narrow - pulls) ** 2) - error - total) / end) / (1 - end)
    if not np.isfinite(slope):
        return 0.0
    turns = np.roots([2 * slope, top - slope, (price - kappa) * count]).real
    scales = np.clip([end, 1.0, *turns], end, 1.0)
    rises = (scales - 1) * (top + scales * slope) + (price - kappa) * count * np.log(scales) + price * depth
    return max(float(rises.min()) - 1e-13 * (total / end + (price + kappa) * (count + depth)), 0.0)
