"""Lone dips in a table of energies: bins that were hardly sampled, and that would hold the particle."""

from typing import NamedTuple

import numpy as np

from kantoropt.numerics.arrays import Array, tensor_points

_DEEP = 3.0  # kT below the rim
_SHEER = 2.0  # times the rise beyond the rim: a smooth well goes on rising, however coarse its grid
_MATTERS = 0.01  # of the probability, or of a variance


class Dip(NamedTuple):
    place: Array
    depth: float  # in kT
    probability: float


def lone_dips(nodes: list[Array], energies: Array, periodic: list[bool]) -> list[Dip]:
    """The pits one or two nodes wide that change the equilibrium, deepest first. `energies` are in kT."""
    rim, beyond = (_filled(energies, periodic, width) for width in (3, 5))
    with np.errstate(invalid="ignore"):
        depth = rim - energies
        is_dip = np.isfinite(beyond) & (depth > _DEEP) & (depth > _SHEER * (beyond - rim))
    if not is_dip.any():
        return []
    points, dips = tensor_points(nodes), np.flatnonzero(is_dip)
    volumes = tensor_points([np.gradient(line) for line in nodes]).prod(axis=1)
    mended = np.where(is_dip, rim, energies).ravel()
    masses = volumes * np.exp(mended.min() - mended)
    # Each is weighed against the mended table, so that a deep dip does not hide another.
    odds = volumes[dips] * np.exp(np.minimum(mended.min() - energies.ravel()[dips], 300)) / masses.sum()
    reach = np.ones(len(dips))
    for column, line, is_ring in zip(points.T, nodes, periodic, strict=True):
        places = np.exp(2j * np.pi * column / (np.ptp(line) + line[1] - line[0])) if is_ring else column
        squares = np.abs(places - np.average(places, weights=masses)) ** 2
        variance = np.average(squares, weights=masses) + np.diff(line).min() ** 2 / 12 * (not is_ring)
        reach = np.maximum(reach, squares[dips] / max(variance, 1e-100))
    found = [
        Dip(points[dip], float(depth.ravel()[dip]), float(share / (1 + odds.sum())))
        for dip, share, matters in zip(dips, odds, odds * reach > _MATTERS, strict=True)
        if matters
    ]
    return sorted(found, key=lambda dip: -dip.depth)


def _filled(energies: Array, periodic: list[bool], width: int) -> Array:
    """The energies with every pit that is narrower than `width` filled to its rim. An end is a wall."""
    from scipy.ndimage import grey_closing

    for axis, is_ring in enumerate(periodic):
        margin = [(width, width) if k == axis else (0, 0) for k in range(energies.ndim)]
        energies = (
            np.pad(energies, margin, "wrap") if is_ring else np.pad(energies, margin, constant_values=np.inf)
        )
    return grey_closing(energies, size=width)[(slice(width, -width),) * energies.ndim]
