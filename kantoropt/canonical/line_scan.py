"""Where functions on a line have their features: jumps, kinks, wells, and the bulk of a density."""

from collections.abc import Iterator, Sequence

import numpy as np

from kantoropt.canonical.field import Field, curved_leaves
from kantoropt.canonical.line_features import FARTHEST, NEAR, features
from kantoropt.canonical.measure import Components, does_not_confine, is_nowhere
from kantoropt.numerics.arrays import Array, PointFunction, subdivide, with_points
from kantoropt.numerics.quadrature import integrate
from kantoropt.numerics.roots import narrow_flips, zoom_minimum

NEGLIGIBLE = 80.0  # ln of the ratio below which a tail is dropped

_LADDER = np.geomspace(1 / FARTHEST, FARTHEST, 361)
_RUNGS = np.outer([-1, 1], np.append(np.arange(0, 3, 0.25), 3 * 1.3 ** np.arange(300))).ravel()
_MOST_STEEP = 24
_CLIFF = 1e12  # a rise this many times the one before it is a wall
_MOST_PEAKS = 200
_HEAVY_TAIL = 25.0  # ln of the least fall, out to FARTHEST, that shows a finite variance
_SCAN_POINTS = 4096


def ladder(anchors: Array, lower: float, upper: float, steps: Array = _LADDER) -> Array:
    """Points at every scale round each anchor, between the walls."""
    points = (anchors[:, None] + np.concatenate([-steps, [0], steps])).ravel()
    return np.unique(np.clip(points, max(lower, -FARTHEST), min(upper, FARTHEST)))


def breaks(fields: Sequence[Field], edges: Array) -> Array:
    """Pairs of neighbouring numbers, shape (n, 2), between which one of the fields jumps or kinks."""
    leaves = {leaf: weight for field in fields for weight, leaf in field.leaves() if leaf.is_rough}
    if not leaves:
        return np.zeros((0, 2))
    marks = np.concatenate([np.zeros(0), *(leaf.marks[0] for leaf in leaves if leaf.marks)])
    scan = with_points(edges, marks)
    scan = subdivide(scan, max(2, _SCAN_POINTS // len(scan)))
    pairs = [pair for leaf, weight in leaves.items() for pair in _breaks_of(leaf, abs(weight), scan)]
    return np.unique(np.concatenate([np.zeros((0, 2)), *pairs]), axis=0)


def _breaks_of(leaf: Field, weight: float, scan: Array) -> Iterator[Array]:
    for switch in map(Field, leaf.switches):  # a switch may be zero at one number only, or on a stretch
        levels = switch.along(scan)
        for zero in (0.0, -5e-324):
            yield _flips(switch, zero, scan, levels)
    values = leaf.along(scan)
    yield _flips(leaf, 0.5 if leaf.is_step else np.finfo(float).max, scan, values)
    if leaf.is_step or len(scan) < 2:
        return
    steep = [_cliffs(values, weight), *([_jumps(values, scan)] if leaf.is_opaque else [])]
    for cell, level in (found for cells, levels in steep for found in zip(cells, levels, strict=True)):
        yield _flips(leaf, level, scan[cell : cell + 2], values[cell : cell + 2])


def _flips(field: Field, level: float, scan: Array, values: Array) -> Array:
    at = np.flatnonzero(np.diff(values > level))
    return np.stack(narrow_flips(lambda line: field.along(line) > level, scan[at], scan[at + 1]), axis=1)


def _cliffs(values: Array, weight: float) -> tuple[Array, Array]:
    """The cells in which a wall begins that no mesh could follow, and the level of its foot in each."""
    with np.errstate(all="ignore"):
        rises = np.diff(values)
        beside = np.pad(np.abs(rises), 1, mode="edge")
        usual = 1 / np.float64(weight) + np.where(rises > 0, beside[:-2], beside[2:])
        at = np.flatnonzero((np.abs(rises) > _CLIFF * usual) & np.isfinite(rises))[:_MOST_STEEP]
    return at, np.minimum(values[at], values[at + 1]) + 100 * usual[at]


def _jumps(values: Array, scan: Array) -> tuple[Array, Array]:
    """The cells in which a callable steps, which only its values betray, and the level halfway up each."""
    with np.errstate(invalid="ignore"):
        steps = np.pad(np.nan_to_num(np.abs(np.diff(values) / np.diff(scan)), posinf=0), 1, mode="edge")
    at = np.flatnonzero(steps[1:-1] > 8 * np.maximum(steps[:-2], steps[2:]))[:_MOST_STEEP]
    return at, (values[at] + values[at + 1]) / 2


def region_marks(region: Field, lower: float, upper: float) -> Array:
    """Points on both sides of each edge of a callable region, from one very fine scan."""
    scan = np.unique(np.clip(np.sinh(np.linspace(-16, 16, 2**20)), lower, upper))
    inside = region.along(scan) > 0.5
    at = np.flatnonzero(inside[1:] != inside[:-1])[:_MOST_PEAKS]
    return np.union1d(scan[at], scan[at + 1])


def resolving(field: Field, scan: Array, tolerance: float) -> Array:
    """The scan, cut wherever quadrature finds a feature of the field that it does not resolve."""
    if field.quadratic or field.is_step:
        return scan
    scan = with_points(scan, far_features([field], scan))
    panels = integrate(
        lambda line, _: np.arcsinh(np.nan_to_num(field.along(line), posinf=0)), scan, 1e-12, tolerance
    )
    return np.union1d(scan, panels.starts)


def feature_points(fields: Sequence[Field], edges: Array) -> Array:
    """The edges, with the marks of the fields and the places where they break."""
    marks = [field.marks[0] for field in fields if field.marks]
    edges = with_points(edges, far_features(fields, edges))
    return with_points(edges, np.concatenate([breaks(fields, edges)[:, 0], *marks]))


def far_features(fields: Sequence[Field], edges: Array) -> Array:
    """Far from the source, marks come from wide cells, in which a slope or a bend hides shallow features."""
    leaves = [leaf for leaf in curved_leaves(fields) if leaf.is_rough]
    sides = [side[:: len(side) // 300 + 1] for side in (edges[edges < -NEAR], edges[edges > NEAR])]
    found = [
        features(leaf, subdivide(side, 2))
        for side in sides
        for leaf in leaves
        if len(side) > 30 and leaf.can_enclose and not leaf.is_step
    ]
    return np.concatenate([edges[:0], *found])


def wells(energy: PointFunction, scan: Array) -> tuple[Array, Array]:
    """The places of the lowest local minima of an energy, and the distance in which each rises by one."""
    values = energy(scan)
    # Rounding leaves ripples where the scan is far finer than the energy. They are no wells.
    levels = np.where(np.abs(values) < 1e6, np.round(np.clip(values, -1e6, 1e6), 10), values)
    firsts = np.flatnonzero(np.append(True, levels[1:] != levels[:-1]))
    padded = np.concatenate([[np.inf], levels[firsts], [np.inf]])
    at = firsts[(padded[1:-1] < padded[:-2]) & (padded[1:-1] < padded[2:])]
    at = at[np.argsort(values[at], kind="stable")[:_MOST_PEAKS]]
    places, depths = scan[at], values[at]
    left, right = scan[np.maximum(at - 1, 0)], scan[np.minimum(at + 1, len(scan) - 1)]
    with np.errstate(invalid="ignore"):
        unresolved = ~(np.maximum(energy(left), energy(right)) - depths < 0.1)
    if unresolved.any():
        better, lower = zoom_minimum(energy, left[unresolved], right[unresolved], 10)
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
    anchors = np.concatenate([[0.0], walls])
    even = np.linspace(lower, upper, 2049) if len(walls) == 2 else np.linspace(-100, 100, 2049)
    scan = with_points(ladder(anchors, lower, upper), np.concatenate([even, marks]))
    places, widths = wells(energy.along, scan)
    if not len(places):
        raise is_nowhere(key)
    edges = np.concatenate([[scan[0], scan[-1]], marks, *_rings(places, widths)])
    edges = np.unique(np.clip(edges, scan[0], scan[-1]))
    probes = np.union1d(edges, scan)
    logs = -energy.along(probes)
    with np.errstate(all="ignore"):
        distance = np.abs(probes - places[0])
        weight = 1.5 * np.log1p((distance / widths[0]) ** 2) + logs
    top = weight.max()
    open_ends = weight[[0, -1]][np.abs(probes[[0, -1]]) == FARTHEST]
    if not np.isfinite(top) or (open_ends >= top - _HEAVY_TAIL).any():
        raise does_not_confine(key)
    # A tail that falls only as a power is cut sooner, and the quadrature charges for the rest.
    near = distance < 1e5 * np.ptp(probes[weight >= top - 5]) + widths[0]
    felt = weight >= top - np.where(near, NEGLIGIBLE, _HEAVY_TAIL + 3)
    # Beside a pole there is mass, though no variance.
    kept = np.flatnonzero(felt | (logs >= logs[np.argmax(weight)]))
    first, last = probes[max(kept[0] - 1, 0)], probes[min(kept[-1] + 1, len(probes) - 1)]
    edges = feature_points([energy], with_points(np.linspace(first, last, 65), edges))
    if not any(leaf.is_rough for _, leaf in energy.leaves()):
        return edges
    alive = np.flatnonzero(
        np.isfinite(energy.along(edges[:-1, None] + np.diff(edges)[:, None] * _INNER)).any(1)
    )
    return edges[alive[0] : alive[-1] + 2] if len(alive) else edges


def gaussian_edges(parts: Components) -> Array:
    """As `bulk_edges`, for a mixture of Gaussians."""
    means, widths = (np.array([np.ravel(part[k])[0] for part in parts]) for k in (1, 2))
    widths = np.sqrt(2 * widths)
    reach = np.sqrt(NEGLIGIBLE + 12) * widths  # the tails of the second moment count too
    even = np.linspace((means - reach).min(), (means + reach).max(), 65)
    near = means[:, None] + widths[:, None] * np.arange(-6, 7) if len(parts) > 1 else means[:0]
    return with_points(even, np.concatenate([near.ravel(), *_rings(means, widths)]))


_INNER = np.array([0.01, 0.5, 0.99])


def _rings(places: Array, widths: Array) -> list[Array]:
    """Points round each well, out to its neighbours."""
    order = np.argsort(places)
    fences = np.concatenate([[-np.inf], places[order], [np.inf]])
    rings = []
    for rank, well in enumerate(order):
        ring = places[well] + widths[well] * _RUNGS
        rings.append(ring[(ring > fences[rank]) & (ring < fences[rank + 2])])
    return rings
