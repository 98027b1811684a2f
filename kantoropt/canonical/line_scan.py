"""Where functions on a line have their features: jumps, kinks, wells, and the bulk of a density."""

from collections.abc import Sequence

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array, PointFunction, subdivide, with_points
from kantoropt.numerics.roots import find_flips, golden_minimum

FARTHEST = 1e30
NEGLIGIBLE = 80.0  # ln of the ratio below which a tail is dropped

_LADDER = np.geomspace(1 / FARTHEST, FARTHEST, 361)
_MOST_ANCHORS = 24
_MOST_PEAKS = 200
_HEAVY_TAIL = 25.0
_SCAN_POINTS = 4096


def ladder(anchors: Array, lower: float, upper: float, steps: Array = _LADDER) -> Array:
    """Points at every scale round each anchor, between the walls."""
    points = (anchors[:, None] + np.concatenate([-steps, [0], steps])).ravel()
    return np.unique(np.clip(points, max(lower, -FARTHEST), min(upper, FARTHEST)))


def breaks(fields: Sequence[Field], edges: Array) -> Array:
    """Pairs of neighbouring numbers, shape (n, 2), between which one of the fields jumps or kinks."""
    leaves = dict.fromkeys(leaf for field in fields for _, leaf in field.leaves() if not leaf.quadratic)
    if not leaves:
        return np.zeros((0, 2))
    marks = np.concatenate([np.zeros(0), *(leaf.marks[0] for leaf in leaves if leaf.marks)])
    scan = with_points(edges, marks)
    scan = subdivide(scan, max(2, _SCAN_POINTS // len(scan)))
    tests: list[PointFunction] = []
    for leaf in leaves:
        if leaf.is_step:
            tests.append(lambda line, leaf=leaf: leaf.along(line) > 0.5)  # type: ignore[misc]
        else:
            tests.append(lambda line, leaf=leaf: np.isfinite(leaf.along(line)))  # type: ignore[misc]
        for switch in leaf.switches:
            tests.append(lambda line, switch=switch: switch(line[:, None]) > 0)  # type: ignore[misc]
            tests.append(lambda line, switch=switch: switch(line[:, None]) < 0)  # type: ignore[misc]
    pairs = [np.stack(find_flips(test, scan), axis=1) for test in tests]
    return np.unique(np.concatenate(pairs), axis=0)


def feature_points(fields: Sequence[Field], edges: Array) -> Array:
    """The edges, with the marks of the fields and the places where they break."""
    marks = [field.marks[0] for field in fields if field.marks]
    return with_points(edges, np.concatenate([breaks(fields, edges)[:, 0], *marks]))


def wells(energy: PointFunction, scan: Array) -> tuple[Array, Array]:
    """The places of the lowest local minima of an energy, and the distance in which each rises by one."""
    values = energy(scan)
    padded = np.concatenate([[np.inf], values, [np.inf]])
    at = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    at = at[np.argsort(values[at], kind="stable")[:_MOST_PEAKS]]
    places, depths = scan[at], values[at]
    left, right = scan[np.maximum(at - 1, 0)], scan[np.minimum(at + 1, len(scan) - 1)]
    with np.errstate(invalid="ignore"):
        unresolved = ~(np.maximum(energy(left), energy(right)) - depths < 0.1)
    if unresolved.any():
        better, lower, _ = golden_minimum(energy, left[unresolved], right[unresolved], 60)
        places[unresolved] = np.where(lower < depths[unresolved], better, places[unresolved])
        depths[unresolved] = np.minimum(lower, depths[unresolved])
    places, depths = (
        part[depths <= depths.min(initial=np.inf) + 2 * NEGLIGIBLE] for part in (places, depths)
    )
    steps = _LADDER[::2]
    risen = np.zeros((len(places), len(steps)), bool)
    for side in (-1, 1):
        probes = places[:, None] + side * steps
        inside = (probes >= scan[0]) & (probes <= scan[-1])
        heights = energy(np.clip(probes, scan[0], scan[-1]).ravel()).reshape(probes.shape)
        risen |= inside & np.isfinite(heights) & (heights > depths[:, None] + 1)
    widths = np.where(risen.any(axis=1), steps[risen.argmax(axis=1)], (scan[-1] - scan[0]) / 8)
    return places, widths


def bulk_edges(energy: Field, lower: float, upper: float, key: str) -> Array:
    """Panel edges that resolve exp(-energy), and span all of it that is not negligible."""
    marks = energy.marks[0] if energy.marks else np.zeros(0)
    walls = np.array([wall for wall in (lower, upper) if np.isfinite(wall)])
    anchors = np.concatenate([[0.0], walls, marks[:: len(marks) // _MOST_ANCHORS + 1]])
    even = np.linspace(lower, upper, 2049) if len(walls) == 2 else np.linspace(-100, 100, 2049)
    scan = with_points(ladder(anchors, lower, upper), np.concatenate([even, marks]))
    places, widths = wells(energy.along, scan)
    if not len(places):
        raise InputError(
            f"{key} is zero, negative or undefined wherever it was tried. If it is not, set walls round it."
        )
    rungs = np.concatenate([np.arange(0, 3, 0.25), 3 * 1.3 ** np.arange(300)])
    edges = np.concatenate([[scan[0], scan[-1]], marks, *_rings(places, widths, rungs)])
    edges = np.unique(np.clip(edges, scan[0], scan[-1]))
    probes = np.union1d(edges, scan)
    with np.errstate(all="ignore"):
        distance = np.abs(probes - places[0])
        weight = 1.5 * np.log1p((distance / widths[0]) ** 2) - energy.along(probes)
    top = weight.max()
    open_ends = weight[[0, -1]][np.abs(probes[[0, -1]]) == FARTHEST]
    if not np.isfinite(top) or (open_ends > top - _HEAVY_TAIL).any():
        raise InputError(
            f"{key} does not confine the particle: its distribution has no finite norm and variance. "
            "Make it rise far out, or set walls in the domain."
        )
    kept = np.flatnonzero(weight > top - NEGLIGIBLE)
    first, last = probes[max(kept[0] - 1, 0)], probes[min(kept[-1] + 1, len(probes) - 1)]
    edges = feature_points([energy], with_points(np.linspace(first, last, 65), edges))
    alive = np.flatnonzero(
        np.isfinite(energy.along(edges[:-1, None] + np.diff(edges)[:, None] * _INNER)).any(1)
    )
    return edges[alive[0] : alive[-1] + 2] if len(alive) else edges


_INNER = np.array([0.01, 0.5, 0.99])


def _rings(places: Array, widths: Array, rungs: Array) -> list[Array]:
    """Points round each well, out to its neighbours."""
    order = np.argsort(places)
    fences = np.concatenate([[-np.inf], places[order], [np.inf]])
    rings = []
    for rank, well in enumerate(order):
        ring = places[well] + widths[well] * np.concatenate([-rungs, rungs])
        rings.append(ring[(ring > fences[rank]) & (ring < fences[rank + 2])])
    return rings
