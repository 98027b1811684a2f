"""What the page shows of a schedule."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from kantoropt.knobs import pictures
from kantoropt.knobs.control import Knob, control_of
from kantoropt.knobs.summary import gap_in_words
from kantoropt.numerics.arrays import Array
from kantoropt.report import wording
from kantoropt.report.page import Page, Picture
from kantoropt.report.panels import Panel, clock, curve_panel, energy_limits
from kantoropt.report.style import FINAL, INITIAL, MAP, MUTED
from kantoropt.report.terminal import number

if TYPE_CHECKING:
    from kantoropt.knobs.solution import KnobSolution

_SHARES = np.linspace(0, 1, 51)


def knob_page(solution: KnobSolution) -> Page:
    problem, control = solution._problem, control_of(solution._problem)
    is_line, states = problem._space.dim == 1, solution.protocol._states(_SHARES)
    facts = [("Potential", control._text)]
    facts += [(f"Knob {name}", _knob_words(knob)) for name, knob in control._knobs.items()]
    facts += [(f"Table {name}", str(table)) for name, table in control._tables.items()]
    facts += [fact for fact in wording.task_facts(problem) if not fact[0].endswith(" potential")]
    ends = "The initial and final distributions." + " Each ellipse is two standard deviations out." * (
        not is_line
    )
    knobs = "one knob" if len(control._knobs) == 1 else f"{len(control._knobs)} knobs"
    return Page(
        task=f"{wording.task_sentence(solution)} Only {knobs} can be turned.",
        facts=facts,
        pictures=[
            Picture(
                partial(pictures.draw_knobs, solution),
                "The knobs against time. The dots are their start and end, from and to which they may jump.",
            ),
            Picture(partial(pictures.draw_distributions, solution), ends),
            Picture(
                partial(pictures.draw_works, solution),
                f"Four works side by side. {gap_in_words(solution._summary)}",
                2.4,
            ),
        ],
        film={
            "times": clock(_SHARES * problem._duration, problem._units.get("time", "")),
            "panels": (_line_panels if is_line else _plane_panels)(solution, states),
        },
        protocol="Turn the knobs, and the density follows. Dashed: the potential outside the protocol."
        if is_line
        else "The ellipse of two standard deviations, along the first two axes.",
        caveat=solution.protocol.caveat or "",
    )


def _knob_words(knob: Knob) -> str:
    limits = {"at least": knob.min, "at most": knob.max, "at a rate of at most": knob.rate}
    words = [f"from {number(knob.start)} to {number(knob.end)}"]
    return ", ".join(
        words + [f"{name} {number(limit)}" for name, limit in limits.items() if limit is not None]
    )


def _title(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _line_panels(solution: KnobSolution, states: Array) -> list[Panel]:
    potential, line = solution._potential, pictures.visited_line(solution, states)[::2]
    frame, limits = potential.task.frame, potential.limits
    points, across = (
        frame.to_canonical(line[:, None]),
        (_title(*pictures.axis_title(solution, 0)), line[[0, -1]]),
    )
    densities = [
        np.exp(solution.protocol._dynamics.log_density(state, points) - frame.log_volume) for state in states
    ]
    guides = [("initial", INITIAL, (line, densities[0])), ("final", FINAL, (line, densities[-1]))]
    up = _title(*pictures.density_title(solution)), (0, 1.1 * np.max(densities))
    density = curve_panel("Density", across, up, [(line, each) for each in densities], guides, filled=True)

    wells, held = (
        potential(points, solution._schedule.at(_SHARES)),
        potential(points, np.array([limits.start, limits.end])),
    )
    height = "potential (kT)", energy_limits(list(wells), densities, list(held))
    guides = [("before", INITIAL, (line, held[0])), ("after", FINAL, (line, held[1]))]
    return [density, curve_panel("Potential", across, height, [(line, well) for well in wells], guides, MAP)]


def _plane_panels(solution: KnobSolution, states: Array) -> list[Panel]:
    means, covs = pictures.plane_moments(solution, states)
    curves = [pictures.ellipse(mean, cov) for mean, cov in zip(means, covs, strict=True)]
    ends = np.array([np.min(curves, axis=(0, 2)), np.max(curves, axis=(0, 2))])
    ends += 0.06 * np.ptp(ends, axis=0) * [[-1], [1]]
    across, up = ((_title(*pictures.axis_title(solution, axis)), ends[:, axis]) for axis in (0, 1))
    guides = [("initial", INITIAL, curves[0]), ("final", FINAL, curves[-1]), ("mean", MUTED, tuple(means.T))]
    return [curve_panel("Distribution", across, up, curves, guides)]
