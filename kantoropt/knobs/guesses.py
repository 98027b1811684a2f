"""Schedules to start from: the ramp, the geodesic, full control as the knobs can mimic it, and detours."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.optimize import least_squares, minimize

from kantoropt.knobs.measure import Grid
from kantoropt.knobs.potential import KnobPotential, Unresolved
from kantoropt.knobs.schedule import Schedule
from kantoropt.numerics.arrays import Array, subdivide
from kantoropt.protocol.drive import Drive

_CORNERS, _PARTS, _NODES = 16, 3, 96
_PARTICLES = 200


def geodesic(grid: Grid) -> Schedule | None:
    """The path of least thermodynamic length, at constant speed (Sivak and Crooks), slowed to the rates.

    It is the best schedule in the limit of a long duration. It needs an equilibrium all along.
    """
    potential, dynamics = grid.potential, grid.pair[1]
    limits = potential.limits
    if potential.task.tether:
        return None

    def lengths(path: Array) -> Array:
        values = dynamics.potential(path)
        states = dynamics.equilibria((values[1:] + values[:-1]) / 2)
        return np.sqrt(dynamics.friction(states, np.diff(values, axis=0)[:, None])[:, 0, 0].clip(0))

    def evened(path: Schedule, segments: int) -> tuple[Schedule, float]:
        """The same path, at constant speed; and its length."""
        for _ in range(3):
            shares = subdivide(path.shares, max(4 * _NODES // len(path.shares), 1))
            values = path.at(shares)
            pieces = lengths(values)
            travelled = np.append(0, np.cumsum(pieces + 1e-6 * pieces.mean() + 1e-300))
            path = Schedule(travelled / travelled[-1], values).remeshed(_NODES, potential.sizes)
        return path.remeshed(segments, potential.sizes), float(pieces.sum())

    try:
        best, length = evened(limits.ramp(), _NODES)
        if len(potential.names) > 1 and length > 0:
            bent = evened(_shortened(evened(limits.ramp(), _CORNERS)[0], lengths, length, potential), _NODES)
            best = bent[0] if bent[1] < length else best
    except Unresolved:
        return None
    return limits.enforce(best)


def _shortened(
    path: Schedule, lengths: Callable[[Array], Array], length: float, potential: KnobPotential
) -> Schedule:
    """Minimise the sum of length^2 / time over the inner nodes."""
    limits, shares = potential.limits, path.shares
    units, fine = np.maximum(np.abs(limits.end - limits.start), potential.sizes), subdivide(shares, _PARTS)

    def energies(inner: Array) -> Array:
        values = Schedule(shares, np.vstack([limits.start, inner * units, limits.end])).at(fine)
        return (lengths(values) ** 2 / np.diff(fine)).reshape(-1, _PARTS).sum(axis=1) / length**2

    def total(flat: Array) -> tuple[float, Array]:
        inner = flat.reshape(-1, len(units))
        try:
            here, slopes = energies(inner), np.zeros(inner.shape)
            for knob, parity in np.ndindex(len(units), 2):  # every other node at once: they share no segment
                nudged = inner.copy()
                nudged[parity::2, knob] += 1e-7
                change = (energies(nudged) - here) / 1e-7
                slopes[parity::2, knob] = (change[1:] + change[:-1])[parity::2]
        except Unresolved:
            return 1e6, np.zeros(flat.shape)
        return here.sum(), slopes.ravel()

    bounds = np.tile(np.column_stack([limits.least, limits.most]) / units[:, None], (len(shares) - 2, 1))
    found = minimize(
        total,
        (path.values[1:-1] / units).ravel(),
        jac=True,
        bounds=bounds,
        options={"maxfun": 120, "ftol": 1e-6},
    )
    return Schedule(shares, np.vstack([limits.start, found.x.reshape(-1, len(units)) * units, limits.end]))


def mimicry(potential: KnobPotential, drive: Drive, segments: int) -> Schedule | None:
    """At each time, the knobs whose force is nearest to that of full control, where its particles are."""
    task, limits, sizes = potential.task, potential.limits, potential.sizes
    starts = task.source.sample(_PARTICLES, np.random.default_rng(0))
    moves = task.box.shortest(drive.plan.map(task, starts) - starts)
    ramp = limits.ramp().remeshed(segments, sizes)
    values, is_free, settings = [], limits.least < limits.most, limits.start
    bounds = limits.least[is_free] / sizes[is_free], limits.most[is_free] / sizes[is_free]
    for share in ramp.shares.clip(0, 0.97) if is_free.any() else ():
        points = task.box.wrap(starts + share * moves)
        wanted = np.nan_to_num(drive.force(share, points), posinf=0, neginf=0)
        usual = np.median(np.abs(wanted)) + 1e-3

        def misfit(
            scaled: Array, points: Array = points, wanted: Array = wanted, near: Array = settings
        ) -> Array:
            trial = near.copy()
            trial[is_free] = scaled * sizes[is_free]
            return np.append(potential.force(points, trial[None])[0] - wanted, 1e-2 * (trial - near) / sizes)

        found = least_squares(
            misfit,
            (settings / sizes)[is_free].clip(*bounds),
            bounds=bounds,
            loss="soft_l1",
            f_scale=3 * usual,
            max_nfev=15,
            ftol=1e-4,
            diff_step=1e-4,
        )
        settings = settings.copy()
        settings[is_free] = found.x * sizes[is_free]
        values.append(settings)
    return limits.enforce(Schedule(ramp.shares, np.array(values))) if values else None


def detours(potential: KnobPotential, segments: int) -> Iterator[Schedule]:
    """The ramp with smooth bulges in opposite pairs, which break any symmetry that holds a descent still."""
    limits, generator = potential.limits, np.random.default_rng(0)
    ramp = limits.ramp().remeshed(segments, potential.sizes)
    spans = limits.most - limits.least
    sizes = np.where(
        np.isfinite(spans), spans / 2, np.maximum(np.abs(limits.end - limits.start) / 2, 2 * potential.sizes)
    )
    waves = np.sin(np.pi * np.outer(ramp.shares, [0.8, 2])) * [1, 0.3]
    while True:
        bulge = (
            waves
            @ (generator.choice([-1, 1], (2, len(sizes))) * generator.uniform(0.5, 1.5, (2, len(sizes))))
            * sizes
        )
        for sign in (1, -1):
            yield limits.enforce(Schedule(ramp.shares, ramp.values + sign * bulge))
