"""The distributions and the knobs, on Matplotlib axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kantoropt.knobs.summary import RIVALS
from kantoropt.model import quantities as q
from kantoropt.numerics.arrays import Array, subdivide
from kantoropt.report.style import FINAL, INITIAL, MAP, MUTED, colours, legend, literal, tidy, titled
from kantoropt.report.terminal import cost_unit, number

if TYPE_CHECKING:
    from kantoropt.knobs.solution import KnobSolution


def axis_title(solution: KnobSolution, axis: int) -> tuple[str, str]:
    return solution._problem._space.axes[axis], solution._problem._units.get("length", "")


def density_title(solution: KnobSolution) -> tuple[str, str]:
    length = solution._problem._units.get("length")
    return "density", f"1/{length}" if length else ""


def visited_line(solution: KnobSolution, states: Array) -> Array:
    """On one axis: places that cover the mass of these states, and a little more."""
    task = solution._potential.task
    ends = solution.protocol._dynamics.extent(states, 3e-4)[:, 0]
    ends = np.clip(ends + 0.08 * np.ptp(ends) * np.array([-1, 1]), task.box.lower[0], task.box.upper[0])
    ends = np.array([task.box.lower[0], task.box.upper[0]]) if task.box.periodic[0] else ends
    return task.frame.to_user(subdivide(ends, 600)[1:-1, None])[:, 0]


def plane_moments(solution: KnobSolution, states: Array) -> tuple[Array, Array]:
    """On several axes: the means and covariances along the first two, in the user's units."""
    frame, (means, covs) = solution._potential.task.frame, solution.protocol._dynamics.moments(states)
    return frame.to_user(means)[:, :2], frame.basis[:2] @ covs @ frame.basis[:2].T


def ellipse(mean: Array, cov: Array) -> tuple[Array, Array]:
    """Two standard deviations out."""
    angles = np.linspace(0, 2 * np.pi, 97)
    across, up = mean[:, None] + 2 * np.linalg.cholesky(cov) @ [np.cos(angles), np.sin(angles)]
    return across, up


def draw_distributions(solution: KnobSolution, ax: Any) -> None:
    (_curves if solution._problem._space.dim == 1 else _ellipses)(solution, ax)
    legend(ax)


def _curves(solution: KnobSolution, ax: Any) -> None:
    problem, protocol, full = solution._problem, solution.protocol, solution._full
    line = visited_line(solution, protocol._states(np.array([0.0, 1.0])))
    for t, name, colour, width in ((0.0, "initial", INITIAL, 2.6), (problem._duration, "final", FINAL, 1.6)):
        density = protocol.density(t, line)
        ax.fill_between(line, density, color=colour, alpha=0.15, lw=0)
        ax.plot(line, density, color=colour, lw=width, label=name)
    top = ax.get_ylim()[1]
    if full.upper < np.inf:
        density = full.final.pdf(line)
        ax.plot(line, density, color=MAP, lw=1.2, ls="--", label="final, under full control")
        top = max(top, min(1.05 * density.max(), 1.5 * top))
    space = problem._space
    for given in problem._constraints:
        if isinstance(given, q.Constraint) and isinstance(given.quantity, q.Probability):
            region = given.quantity._function
            shade = {"color": MUTED, "alpha": 0.13, "lw": 0, "zorder": 0, "label": literal(f"{region!s:.28}")}
            inside = region._values(line[:, None], space.axes) > 0.5
            ax.fill_between(line, 0, 1, where=inside, transform=ax.get_xaxis_transform(), **shade)
    ax.set(xlim=line[[0, -1]], ylim=(0, top))
    tidy(ax, titled(*axis_title(solution, 0)), titled(*density_title(solution)))


def _ellipses(solution: KnobSolution, ax: Any) -> None:
    means, covs = plane_moments(solution, solution.protocol._states(np.linspace(0, 1, 41)))
    for index, name, colour in ((0, "initial", INITIAL), (-1, "final", FINAL)):
        ax.fill(*ellipse(means[index], covs[index]), color=colour, alpha=0.15, lw=0)
        ax.plot(*ellipse(means[index], covs[index]), color=colour, lw=2, label=name)
    ax.plot(*means.T, color=MAP, lw=1.5, marker="o", ms=4, markevery=[0, -1], label="mean")
    tidy(ax, *(titled(*axis_title(solution, axis)) for axis in (0, 1)))


def draw_knobs(solution: KnobSolution, ax: Any) -> None:
    """Knobs of very different sizes are each divided by a power of ten."""
    limits, schedule, problem = solution._potential.limits, solution._schedule, solution._problem
    values = np.vstack([limits.start, schedule.values, limits.end])
    sizes = np.abs(values).max(axis=0)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    powers = np.floor(np.log10(sizes)) * (sizes.max() > 12 * sizes.min())
    times, names = problem._duration * np.array([0, *schedule.shares, 1]), solution._potential.names
    for name, column, power, colour in zip(names, values.T, powers, colours(len(names)), strict=True):
        label = literal(f"{name} / {10**power:g}" if power else name)
        ax.plot(
            times, column / 10**power, color=colour, lw=2, marker="o", ms=5, markevery=[0, -1], label=label
        )
    geodesic = solution._kept.geodesic
    if len(names) == 1:
        ax.plot(times[[0, -1]], values[[0, -1]], color=MUTED, lw=1, ls=":", label="ramp")
        if geodesic and np.ptp(geodesic.values):
            ax.plot(
                problem._duration * geodesic.shares,
                geodesic.values,
                color=MUTED,
                lw=1.2,
                ls="--",
                label="geodesic",
            )
    tidy(
        ax, titled("time", problem._units.get("time", "")), literal(names[0]) if len(names) == 1 else "knobs"
    )
    legend(ax)


def draw_works(solution: KnobSolution, ax: Any) -> None:
    entries = {
        RIVALS[key]: entry
        for key, entry in solution._summary["comparison"].items()
        if entry and entry["work"] is not None
    }
    inks = {"this schedule": FINAL, "full control": MAP}
    works = [entry["work"] for entry in entries.values()]
    bars = ax.barh(list(entries), works, color=[inks.get(name, MUTED) for name in entries], height=0.6)
    labels = [
        f"{number(entry['work'], 4)}" if entry["meets_task"] else "misses the task"
        for entry in entries.values()
    ]
    for bar, entry in zip(bars, entries.values(), strict=True):
        bar.set_alpha(1 if entry["meets_task"] else 0.3)
    ax.bar_label(bars, labels, padding=4)
    ax.invert_yaxis()
    ax.margins(x=0.2)
    tidy(ax, titled("work", cost_unit(solution._summary).strip()), "")
