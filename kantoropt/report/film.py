"""The frames behind the page's time slider, for control of the whole potential."""

import base64
from typing import Any

import numpy as np

from kantoropt.numerics.arrays import Array
from kantoropt.report.panels import (
    Limits,
    Panel,
    clock,
    curve_panel,
    energy_limits,
    mass_limits,
    ruler,
    scaled,
)
from kantoropt.report.plots import peak
from kantoropt.report.scene import Scene
from kantoropt.report.style import FINAL, INITIAL, MAP
from kantoropt.report.wording import percent

_DENSITY_CELLS, _DRIVE_CELLS, _ARROW_CELLS = 112, 75, 15


def film(scene: Scene) -> dict[str, Any]:
    shares = np.linspace(0, 1, 51 if scene.dim == 1 else 21).tolist()
    unit = scene.solution._problem._units.get("time", "")
    panels = _line_panels(scene, shares) if scene.dim == 1 else _plane_panels(scene, shares)
    return {"times": clock([scene.time(share) for share in shares], unit), "panels": panels}


def has_potential(scene: Scene) -> bool:
    return scene.solution.protocol._drive.is_conservative


def _settled(scene: Scene, frames: list[Any]) -> list[Any]:
    """The frames that set a scale. While mass collapses at the end, no scale would hold it."""
    return frames[: len(frames) * 7 // 10] if scene.singular_mass else frames


def _potential(scene: Scene, share: float, points: Array) -> Array:
    return scene.protocol._potential(scene.time(share), points) / scene.task.physics.kT


def _line_panels(scene: Scene, shares: list[float]) -> list[Panel]:
    lines, window = [scene.line(share) for share in shares], scene.window[0]
    across = scene.title(0), window
    heights = (0, 1.1 * max(peak(*line) for line in [*_settled(scene, lines), lines[-1]]))
    potentials = [_potential(scene, share, places) for share, (places, _) in zip(shares, lines, strict=True)]
    physics, places = scene.task.physics, scene.centres(0, 500)
    points = scene.frame.to_canonical(places[:, None])
    held = [("before", INITIAL, physics.initial_potential), ("after", FINAL, physics.final_potential)]
    ends = [(name, colour, (places, field(points))) for name, colour, field in held if field]
    masses = [density * np.gradient(x) for x, density in lines]
    energies = energy_limits(
        _settled(scene, potentials), _settled(scene, masses), [end[2][1] for end in ends]
    )

    guides = [("initial", INITIAL, lines[0]), ("final", FINAL, lines[-1])]
    density = curve_panel("Density", across, (scene.density_title(), heights), lines, guides, filled=True)
    density["frames"][-1]["spikes"] = [
        [scaled(x, window), f"point mass {percent(m)}"] for x, m in scene.point_masses(1)
    ]
    for place, _ in scene.point_masses(1):
        potentials[-1][np.abs(lines[-1][0] - place) < 2e-6 * np.ptp(window)] = -np.inf  # the infinite trap
    wells = [(line[0], values) for line, values in zip(lines, potentials, strict=True)]
    return [density, curve_panel("Potential", across, ("potential (kT)", energies), wells, ends, MAP)]


def _plane_panels(scene: Scene, shares: list[float]) -> list[Panel]:
    densities = [scene.plane(share, _DENSITY_CELLS if scene.dim == 2 else _DRIVE_CELLS) for share in shares]
    peaks = [mass_limits([frame], [frame])[1] for frame in _settled(scene, densities)]
    top = min(1.05 * max(peaks), 2 * float(np.median(peaks)))
    density = _field(scene, "Density", scene.density_title(2), densities, (0, top), "Blues", 0.5)
    if scene.has_stand_in:
        return [density]
    masses = [scene.marginal(share, scene.pair, _DRIVE_CELLS) for share in shares]
    drive = (_potential_field if has_potential(scene) else _force_field)(scene, shares, masses)
    places = [scaled(scene.edge_points[:, k], scene.window[k]) for k in (0, 1)]
    for panel in (density, drive):
        panel["frames"][-1]["dots"] = list(zip(*places, strict=True))
    return [density, drive]


def _field(
    scene: Scene, name: str, title: str, frames: list[Array], limits: Limits, colours: str, power: float = 1
) -> Panel:
    across, up = scene.window[scene.pair]
    return {
        "name": name,
        "across": ruler(scene.title(scene.pair[0]), across),
        "up": ruler(scene.title(scene.pair[1]), up),
        "ratio": scene.true_ratio or 1,
        "bar": ruler(title, limits, power),
        "colours": _colours(colours),
        "colour": FINAL,
        "cells": len(frames[0]),
        "frames": [{"picture": _picture(frame, limits, power)} for frame in frames],
    }


def _potential_field(scene: Scene, shares: list[float], masses: list[Array]) -> Panel:
    frames = np.full((len(shares), _DRIVE_CELLS, _DRIVE_CELLS), np.inf)
    for share, frame in zip(shares, frames, strict=True):
        shown = scene.occupied(share, _DRIVE_CELLS) if scene.is_torn else np.full(frame.shape, True)
        frame[shown] = _potential(scene, share, scene.plane_points(share, _DRIVE_CELLS)[shown.ravel()])
    low, high = mass_limits(_settled(scene, list(frames)), _settled(scene, masses))
    room = max(high - low, 2)
    limits = (low - 0.05 * room, high + 0.5 * room)
    return {**_field(scene, "Potential", "potential (kT)", list(frames), limits, "YlGnBu_r"), "bands": 20}


def _force_field(scene: Scene, shares: list[float], masses: list[Array]) -> Panel:
    count, kT = _DRIVE_CELLS, scene.task.physics.kT
    forces = [scene.protocol._force(scene.time(share), scene.plane_points(share, count)) for share in shares]
    forces = [force[:, scene.pair].reshape(count, count, 2) / kT for force in forces]
    sizes = [np.linalg.norm(force, axis=2) for force in forces]
    strongest = mass_limits(_settled(scene, sizes), _settled(scene, masses))[1] or 1.0
    panel = _field(
        scene, "Force", f"force (kT/{scene.length or 'length'})", sizes, (0, 3 * strongest), "YlGn"
    )
    spans = np.ptp(scene.window[scene.pair], axis=1) / [1, panel["ratio"]]
    for frame, force in zip(panel["frames"], forces, strict=True):
        frame["arrows"] = _arrows(force / strongest, spans)
    return panel


def _arrows(force: Array, spans: Array) -> list[list[float]]:
    """For each: its place, and a vector no longer than 1 that points as the force does on the screen."""
    step = len(force) // _ARROW_CELLS
    vectors = np.nan_to_num(force[step // 2 :: step, step // 2 :: step].reshape(-1, 2))
    sizes, turned = np.linalg.norm(vectors, axis=1, keepdims=True), vectors / spans
    turned *= np.sqrt(np.minimum(sizes, 1)) / np.linalg.norm(turned, axis=1, keepdims=True).clip(1e-300)
    places = (np.indices((_ARROW_CELLS, _ARROW_CELLS)).reshape(2, -1).T + 0.5) / _ARROW_CELLS
    return np.round(np.hstack([places, turned]), 3).tolist()


def _picture(values: Array, limits: Limits, power: float) -> str:
    """One byte a cell, row by row from the top."""
    shares = np.clip(np.nan_to_num((values - limits[0]) / (limits[1] - limits[0]), nan=1), 0, 1) ** power
    return base64.b64encode(np.round(255 * shares.T[::-1]).astype(np.uint8).tobytes()).decode()


def _colours(name: str) -> list[list[int]]:
    from matplotlib import colormaps

    return colormaps[name](np.linspace(0, 1, 256), bytes=True)[:, :3].tolist()
