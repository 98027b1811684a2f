"""The initial and final distributions and the map, on Matplotlib axes."""

import itertools
from typing import Any

import numpy as np

from kantoropt.canonical.laws import measure_of
from kantoropt.model import quantities as q
from kantoropt.numerics.arrays import Array
from kantoropt.report.scene import Scene
from kantoropt.report.shown import Shown
from kantoropt.report.style import FINAL, INITIAL, MAP, MUTED, legend, literal, tidy
from kantoropt.report.wording import percent

MASS_LEVELS = (0.9, 0.75, 0.5, 0.25)  # the mass inside each contour
MOST_RIDGES = 6
_CELLS = 120
_ENDS = ((0.0, "initial", INITIAL), (1.0, "final", FINAL))


def draw_solution(solution: Shown, panels: list[Any]) -> None:
    scene = Scene(solution)
    for draw, panel in zip((draw_distributions, draw_map), panels, strict=False):
        draw(scene, panel)


def draw_distributions(scene: Scene, ax: Any) -> None:
    {1: _curves, 2: _contours}.get(scene.dim, _ridges)(scene, ax)
    legend(ax)


def draw_map(scene: Scene, ax: Any) -> None:
    (_graph if scene.dim == 1 else _arrows)(scene, ax)
    legend(ax)


def _short(name: str) -> str:
    return literal(name if len(name) <= 28 else f"{name[:27]}…")


def peak(places: Array, density: Array) -> float:
    """The height to make room for. A spike that holds next to no mass may leave the picture."""
    masses = density * np.gradient(places)
    if not masses.sum() > 1e-6:
        return 0.0
    return min(density.max(), 2 * np.quantile(density, 0.8, weights=masses, method="inverted_cdf"))


def _curves(scene: Scene, ax: Any) -> None:
    top = 0.0
    for share, name, colour in _ENDS:
        places, density = scene.line(share)
        ax.fill_between(places, density, color=colour, alpha=0.15, lw=0)
        ax.plot(places, density, color=colour, lw=2.6 - share, label=name)
        top = max(top, peak(places, density))
    places = scene.centres(0, 1000)
    for given in scene.solution._problem._constraints:
        if isinstance(given, q.Constraint) and isinstance(given.quantity, q.KL):
            reference = measure_of(given.quantity._reference, scene.frame, scene.task.physics.kT, "kl")
            density = np.exp(
                reference.log_pdf(scene.frame.to_canonical(places[:, None])) - scene.frame.log_volume
            )
            ax.plot(places, density, color=MUTED, lw=1.2, ls="--", label="KL reference")
            top = max(top, min(density.max(), 1.5 * top))
    for name, inside in scene.regions(places[:, None]):
        shade = {"color": MUTED, "alpha": 0.13, "lw": 0, "zorder": 0, "label": _short(name)}
        ax.fill_between(places, 0, 1, where=inside, transform=ax.get_xaxis_transform(), **shade)
    for place, mass in scene.point_masses(1):
        ax.plot(
            [place, place], [0, 1.08 * top], color=FINAL, lw=2.5, marker="^", markevery=[1], clip_on=False
        )
        side = 1 if place < scene.window[0] @ [0.3, 0.7] else -1
        beside = {
            "xytext": (7 * side, 0),
            "textcoords": "offset points",
            "ha": "left" if side > 0 else "right",
        }
        ax.annotate(f"point mass\n{percent(mass)}", (place, 1.08 * top), color=FINAL, va="center", **beside)
    ax.set(xlim=scene.window[0], ylim=(0, (1.2 if scene.point_masses(1) else 1.08) * top))
    tidy(ax, literal(scene.title(0)), literal(scene.density_title()))


def _graph(scene: Scene, ax: Any) -> None:
    starts = scene.even_starts(1200)[:, None]
    ends = scene.space.wrap(starts + scene.moves_from(starts))[:, 0]
    starts, rises = starts[:, 0], np.abs(np.diff(ends))
    around = np.maximum(np.append(rises[1:], 0), np.append(0, rises[:-1]))
    breaks = 1 + np.flatnonzero((rises > 20 * around) & (rises > 0.005 * np.ptp(ends)))
    ax.plot(starts[[0, -1]], starts[[0, -1]], color=MUTED, lw=1, ls="--", label="no motion")
    ax.plot(np.insert(starts, breaks, np.nan), np.insert(ends, breaks, np.nan), color=MAP, lw=2, label="map")
    ax.set(
        xlim=scene.start_window[0], ylim=scene.window[0] + np.ptp(scene.window[0]) * np.array([-0.02, 0.02])
    )
    tidy(ax, literal(f"initial {scene.title(0)}"), literal(f"final {scene.title(0)}"))


def _outline(scene: Scene, ax: Any, share: float, colour: str, strength: float) -> None:
    count = _CELLS if scene.dim == 2 else 70
    density = scene.plane(share, count)
    ranked = np.sort(density, axis=None)[::-1]
    if not ranked[0] > 0:
        return
    levels = np.unique(ranked[np.searchsorted(np.cumsum(ranked) / ranked.sum(), MASS_LEVELS)] * (1 - 1e-6))
    lines = [scene.centres(axis, count) for axis in scene.pair]
    for level in levels:
        ax.contourf(*lines, density.T, [level, 2 * ranked[0]], colors=colour, alpha=0.13 * strength)
    if density.min() < levels[-1]:
        ax.contour(*lines, density.T, levels, colors=colour, linewidths=0.9, alpha=strength)


def _plane(scene: Scene, ax: Any) -> None:
    across, up = scene.window[scene.pair]
    ax.set(
        xlim=across,
        ylim=up,
        xlabel=literal(scene.title(scene.pair[0])),
        ylabel=literal(scene.title(scene.pair[1])),
    )
    if scene.true_ratio:
        ax.set_aspect("equal")


def _contours(scene: Scene, ax: Any) -> None:
    for share, name, colour in _ENDS:
        _outline(scene, ax, share, colour, 1)
        ax.plot([], [], color=colour, label=name)
    for name, inside in scene.regions(scene.plane_points(0, 400)):
        if inside.any():
            lines, picture = [scene.centres(axis, 400) for axis in (0, 1)], inside.reshape(400, 400).T
            ax.contourf(*lines, picture.astype(float), [0.5, 2], colors=MUTED, alpha=0.15, zorder=0)
            ax.fill([], [], color=MUTED, alpha=0.15, lw=0, label=_short(name))
    if len(scene.edge_points):
        name = f"{percent(scene.singular_mass)} on an edge or a point"
        ax.plot(*scene.edge_points.T, ".", color="#7f2704", markersize=3.5, label=name)
    _plane(scene, ax)


def _arrows(scene: Scene, ax: Any) -> None:
    _outline(scene, ax, 0, INITIAL, 0.4)
    starts, moves = scene.arrows()
    spans = np.ptp(scene.window[scene.pair], axis=1)
    moving = np.linalg.norm(moves / spans, axis=1) > 0.004
    turns = [
        (-span, 0, span) if ring else (0,)
        for span, ring in zip(spans, scene.space.periodic[scene.pair], strict=True)
    ]
    # An arrow that leaves through a seam comes in again on the other side.
    copies = [starts[moving] + shift for shift in itertools.product(*turns)]
    if moving.any():
        true_length = {"angles": "xy", "scale_units": "xy", "scale": 1}
        shape = {"units": "inches", "width": 0.011, "headwidth": 5, "headlength": 6, "headaxislength": 5}
        tiled = np.tile(moves[moving], (len(copies), 1))
        ax.quiver(*np.vstack(copies).T, *tiled.T, color=MAP, zorder=3, **true_length, **shape)
    ax.plot(*starts.T, "o", color=INITIAL, markersize=2.5, zorder=4, label="start")
    ax.plot([], [], color=MAP, label="move")
    _plane(scene, ax)


def _ridges(scene: Scene, ax: Any) -> None:
    """The distribution along each axis, one above the other."""
    axes = sorted(scene.by_cost[:MOST_RIDGES])
    for row, axis in enumerate(reversed(axes)):
        curves = [scene.marginal(share, [axis], 150) for share, _, _ in _ENDS]
        for curve, (_, name, colour) in zip(curves, _ENDS, strict=True):
            heights = row + 0.85 * curve / np.max(curves)
            ax.fill_between(scene.centres(axis, 150), row, heights, color=colour, alpha=0.15, lw=0)
            ax.plot(scene.centres(axis, 150), heights, color=colour, lw=1.4, label="" if row else name)
    ax.set_yticks(np.arange(len(axes)) + 0.3, [literal(scene.space.axes[axis]) for axis in reversed(axes)])
    ax.tick_params(left=False)
    tidy(ax, literal(f"position ({scene.length})" if scene.length else "position"), "marginal density")
    ax.spines["left"].set_visible(False)
