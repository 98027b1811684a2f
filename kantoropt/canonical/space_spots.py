"""Where a density on two or three axes has its mass: a rough Gaussian for each well of its energy."""

import itertools

import numpy as np

from kantoropt.canonical.field import Field
from kantoropt.canonical.frame import Box
from kantoropt.canonical.line_scan import FARTHEST
from kantoropt.canonical.measure import Components
from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array, PointFunction, log_sum_exp, tensor_points

_RADII = np.geomspace(1 / FARTHEST, FARTHEST, 181)
_MOST_NODES = 300_000
_MOST_SEEDS = 32
_DRAWS = 192
_DEPTH = 45.0  # a well that holds less than exp(-this) of the mass is dropped


def does_not_confine(key: str) -> InputError:
    return InputError(
        f"{key} does not confine the particle: its distribution has no finite norm and variance. "
        "Make it rise far out, or set walls in the domain."
    )


def walled(energy: Field, box: Box) -> PointFunction:
    """The energy, which is +inf beyond the walls."""

    def values(points: Array) -> Array:
        with np.errstate(all="ignore"):
            found = energy(points)
        allowed = np.isfinite(found)
        return np.where(allowed if box.is_open else allowed & box.contains(points), found, np.inf)

    return values


def find_spots(field: Field, box: Box, key: str, anchors: Array | None = None) -> Components:
    energy, dim = walled(field, box), len(box.lower)
    marks = field.marks or (np.zeros(0),) * dim
    origin = np.clip(np.zeros(dim), box.lower, box.upper)
    lines = _lines(box, [np.append(mark, at) for mark, at in zip(marks, origin, strict=True)])
    probes = np.concatenate([tensor_points(lines), _rays(origin, np.ones(dim), box).reshape(-1, dim)])
    anchors = origin[None] if anchors is None else anchors
    probes = np.concatenate([probes, anchors])
    heights = energy(probes)
    anchors = anchors[np.argsort(heights[-len(anchors) :])[: np.isfinite(heights[-len(anchors) :]).sum()]]
    if np.isinf(heights).all():
        probes = _beside_switches(field, probes, box)
        heights = energy(probes)
    if np.isinf(heights).all():
        raise InputError(
            f"{key} is zero, negative or undefined wherever it was tried. If it is not, set walls round it."
        )
    lowest = probes[heights <= heights.min() + 0.01]
    first = lowest[np.abs(lowest).max(axis=1).argmin()][None]
    mode, scale = (part[0] for part in _settle(energy, box, first, np.abs(first) / 8 + 1e-3, key))
    _require_confining(energy, box, mode, scale, key)

    rungs = np.outer([-30, -10, -5, -2.5, -1, 0, 1, 2.5, 5, 10, 30], scale) + mode
    mirrors = np.linspace(-2, 2, 13)
    wide = [np.concatenate([rungs[:, k], mirrors * np.abs(mode).max(), [-mode[k]]]) for k in range(dim)]
    seeds, steps = _grid_wells(energy, _lines(box, list(map(np.append, marks, wide))))
    others = np.vstack([mode, anchors[:_MOST_SEEDS]])
    steps = np.vstack([scale, np.tile(scale / 1024, (len(others) - 1, 1)), steps])
    places, scales = _settle(energy, box, np.vstack([others, seeds]), steps, key)
    depths = energy(places) - np.log(scales).sum(axis=1)
    kept: list[int] = []
    for index in np.argsort(depths):
        seen = any(
            (np.abs(places[index] - places[k]) < 2 * np.minimum(scales[k], scales[index])).all() for k in kept
        )
        if not seen and (not kept or depths[index] < depths[kept[0]] + 1e3 * _DEPTH):
            kept.append(int(index))
    return _fit(energy, box, places[kept], scales[kept], key)


def _lines(box: Box, wanted: list[Array]) -> list[Array]:
    most = round(_MOST_NODES ** (1 / len(wanted)))
    lines = []
    for line, lower, upper in zip(wanted, box.lower, box.upper, strict=True):
        even = np.linspace(lower, upper, most // 5 | 1) if np.isfinite(upper - lower) else np.zeros(0)
        line = np.unique(np.clip(np.append(line, even), max(lower, -FARTHEST), min(upper, FARTHEST)))
        lines.append(
            line[np.unique(np.linspace(0, len(line) - 1, 2 * most if len(wanted) == 2 else most).astype(int))]
        )
    return lines


def _rays(origin: Array, scale: Array, box: Box) -> Array:
    """Points at every distance in many directions, shape (radii, directions, d)."""
    dim = len(origin)
    regular = [way for way in itertools.product((-1.0, 0.0, 1.0), repeat=dim) if any(way)]
    directions = np.vstack([regular, np.random.default_rng(0).standard_normal((8 * dim, dim))])
    return np.clip(origin + _RADII[:, None, None] * directions * scale, box.lower, box.upper)


def _beside_switches(field: Field, probes: Array, box: Box) -> Array:
    """Places near the hard edges and corners of a density whose support is too small to hit by chance."""
    found, dim = [probes[:1]], probes.shape[1]
    by_size = probes[np.argsort(np.abs(probes).max(axis=1))]
    starts = by_size[np.linspace(0, len(probes) - 1, 64).astype(int)]
    jitter = np.random.default_rng(0).standard_normal((96, *starts.shape))
    jitter *= np.geomspace(1e-12, 1, len(jitter))[:, None, None]
    for pair in itertools.islice(itertools.combinations_with_replacement(field.switches, 2), 36):
        places = starts
        for switch in pair * 30:
            with np.errstate(all="ignore"):
                levels, step = switch(places), 1e-7 * np.abs(places).max(axis=1, keepdims=True) + 1e-300
                slopes = np.stack([switch(places + step * unit) - levels for unit in np.eye(dim)], 1) / step
                move = slopes * (levels / (slopes**2).sum(axis=1))[:, None]
            places = np.clip(places - np.nan_to_num(move, posinf=0, neginf=0), box.lower, box.upper)
        found.append((places + jitter * np.abs(places).max(axis=1)[:, None]).reshape(-1, dim))
    return np.concatenate(found)


def _require_confining(energy: PointFunction, box: Box, mode: Array, scale: Array, key: str) -> None:
    open_axes = ~np.isfinite(box.upper - box.lower)
    scale = np.maximum(scale, 1e-6 * scale.max())  # a mode on a jump seems to have no width
    points = _rays(mode, scale / scale.max() * open_axes, box)
    reach = np.abs((points - mode) / scale).max(axis=2)
    heights = energy(points.reshape(-1, len(mode))).reshape(reach.shape) - energy(mode[None])
    # The energy may overflow on the way down, so the last finite value on each ray counts.
    last = (len(heights) - 1 - np.isfinite(heights)[::-1].argmax(axis=0), np.arange(heights.shape[1]))
    if ((reach[-1] > 1e15) & (heights[-1] < 3 * np.log1p(reach[-1]))).any() or (heights[last] < -1e30).any():
        raise does_not_confine(key)


def lowest_wells(heights: Array, most: int) -> Array:
    """The flat indices of the lowest local minima of values on a grid."""
    is_well = np.isfinite(heights)
    for axis in range(heights.ndim):
        along, well = np.moveaxis(heights, axis, 0), np.moveaxis(is_well, axis, 0)
        well[1:] &= along[1:] < along[:-1]
        well[:-1] &= along[:-1] <= along[1:]
    at = np.flatnonzero(is_well)
    return at[np.argsort(heights.ravel()[at], kind="stable")[:most]]


def _grid_wells(energy: PointFunction, lines: list[Array]) -> tuple[Array, Array]:
    """The lowest local minima on a grid, and a first step from each along each axis."""
    points = tensor_points(lines)
    heights = energy(points).reshape([len(line) for line in lines])
    at = lowest_wells(heights, _MOST_SEEDS)
    indices = np.unravel_index(at, heights.shape)
    gaps = [np.gradient(line)[index] for line, index in zip(lines, indices, strict=True)]
    return points[at], np.stack(gaps, axis=1) / 64


def _settle(energy: PointFunction, box: Box, places: Array, steps: Array, key: str) -> tuple[Array, Array]:
    """Walk downhill along the axes, with steps that adapt until each raises the energy by about one."""
    places, heights, longest = places.copy(), energy(places), (box.upper - box.lower) / 4
    steps, ceiling = np.minimum(steps, longest), np.broadcast_to(longest, steps.shape).copy()
    at = np.arange(len(places))
    for _ in range(250):
        unsettled = np.zeros(len(at), bool)
        for k, unit in enumerate(np.eye(places.shape[1])):
            step = steps[at, k]
            trials = places[at] + np.multiply.outer([-1, 1], step[:, None] * unit)
            found = energy(trials.reshape(-1, len(unit))).reshape(2, -1)
            rise = found.min(axis=0) - heights[at]
            noise = 1e-14 * np.abs(heights[at])
            moves = rise < -0.05 - noise
            places[at[moves]] = trials[found.argmin(axis=0), np.arange(len(at))][moves]
            heights[at[moves]] = found.min(axis=0)[moves]
            shrinks = (rise > 2 + noise) & (step > 1e-14 * np.abs(places[at, k]) + 1 / FARTHEST)
            grows = (rise < 0.2 + noise) & (2 * step < ceiling[at, k])
            ceiling[at, k] = np.where(moves, longest[k], np.where(shrinks, step, ceiling[at, k]))
            steps[at, k] = step * np.where(shrinks, 1 / 3, np.where(grows, 2, 1))
            unsettled |= moves | shrinks | grows
        if np.abs(places).max() + steps.max() > FARTHEST:
            raise does_not_confine(key)
        at = at[unsettled]
        if not len(at):
            break
    return box.wrap(places), steps


def _fit(energy: PointFunction, box: Box, means: Array, scales: Array, key: str) -> Components:
    """Adaptive importance sampling, which follows a thin tilted valley where steps along axes cannot."""
    count, dim = means.shape
    means, roots = means.copy(), scales[:, :, None] * np.eye(dim)
    masses, at = np.full(count, -np.inf), np.arange(count)
    generator = np.random.default_rng(0)
    for _ in range(150):
        draws = generator.standard_normal((_DRAWS // 2, dim))
        draws = 1.6 * np.concatenate([draws, -draws, np.zeros((1, dim))])
        points = means[at, None] + draws @ roots[at].transpose(0, 2, 1)
        logs = (draws**2).sum(axis=1) / (2 * 1.6**2) - energy(points.reshape(-1, dim)).reshape(len(at), -1)
        inside = ((points >= box.lower) & (points <= box.upper)).all(axis=2)
        alive = (np.isfinite(logs) & inside).any(axis=1)
        at, logs = at[alive], np.where(inside, logs, -np.inf)[alive]
        if not len(at):
            break
        masses[at] = log_sum_exp(logs, axis=1) + np.linalg.slogdet(roots[at])[1]
        # No few draws may take all the weight, or the next cloud would collapse.
        ranked = np.sort(logs, axis=1)
        cap = np.where(np.isfinite(ranked[:, -16]), ranked[:, -16], ranked[:, -1])
        weights = np.exp(np.minimum(logs - cap[:, None], 0))
        weights /= weights.sum(axis=1, keepdims=True)
        shift = weights @ draws
        spread = np.einsum("sn,ni,nj->sij", weights, draws, draws) - shift[:, :, None] * shift[:, None]
        spread += 0.02 * np.eye(dim)
        means[at] += np.einsum("sij,sj->si", roots[at], shift)
        roots[at] = roots[at] @ np.linalg.cholesky(spread)
        if np.abs(roots).max() > FARTHEST:
            raise does_not_confine(key)
        change = np.abs(np.log(np.linalg.eigvalsh(spread))).max(axis=1) + np.abs(shift).max(axis=1)
        at = at[change > 0.6]
        if not len(at):
            break
    shares = np.exp(masses - log_sum_exp(masses))
    kept = np.flatnonzero(shares > np.exp(-_DEPTH))
    return [(float(shares[k]), means[k], roots[k] @ roots[k].T) for k in kept]
