"""The plots and the page of a result on states."""

from typing import TYPE_CHECKING, Any

import numpy as np

from kantoropt.model import quantities as q
from kantoropt.model.costs import Work
from kantoropt.model.distributions import Law
from kantoropt.numerics.arrays import Array
from kantoropt.report import panels, style, wording
from kantoropt.report.page import Page, Picture
from kantoropt.report.terminal import number
from kantoropt.states.translation import states_of

if TYPE_CHECKING:
    from kantoropt.states.solution import StateSolution

_MOST_BARS, _MOST_LEVELS, _MOST_POINTS, _FRAMES = 32, 8, 600, 41
_SEEN = 1e-6  # of the greatest probability


class View:
    """Every state, if they are few or on one axis. Otherwise the marginal on the axis that costs most."""

    def __init__(self, solution: "StateSolution") -> None:
        self.solution, self.protocol, self.graph = solution, solution.protocol, solution._task.graph
        self.axes, units = solution._problem._space.axes, solution._problem._units
        self.ranked = np.argsort(-np.nan_to_num(solution.partial_entropy_production), kind="stable")
        self.is_whole = self.graph.count <= _MOST_BARS or len(self.axes) == 1
        self.cells = np.arange(self.graph.count) if self.is_whole else self.graph.cells([self.ranked[0]])
        self.title = ", ".join(self.axes) if self.is_whole else self.axes[self.ranked[0]]
        self.ends = solution._task.initial, solution._evidence.plan.final
        mass = self.summed(self.ends[0] + self.ends[1])
        self.has_bars, seen = len(mass) <= _MOST_BARS, np.flatnonzero(mass > _SEEN * mass.max())
        first, last = (
            (0, len(mass) - 1) if self.has_bars else (max(seen[0] - 2, 0), min(seen[-1] + 2, len(mass) - 1))
        )
        self.shown = np.arange(first, last + 1)
        self.duration, self.time_unit = solution._problem._duration, units.get("time", "")
        self.energy_unit = units.get("energy", "kT" if solution._problem._kT == 1 else "")

    def summed(self, masses: Array) -> Array:
        return np.bincount(self.cells, masses.ravel())

    def labels(self) -> list[str]:
        values = self.graph.values if self.is_whole else self.shown[:, None]
        return [",".join(f"{value:.0f}" for value in row) for row in values]

    def energies(self, t: float) -> Array:
        """The mean in each cell. NaN where it is empty, or nearly so."""
        masses, energies = self.protocol.probabilities(t), self.protocol.energies(t)
        sums = self.summed(masses)
        means = self.summed(masses * np.where(masses > 0, energies, 0.0)) / sums
        return np.where(sums > (0 if self.has_bars else _SEEN * sums.max()), means, np.nan)[self.shown]

    def curve(self, values: Array, floor: float) -> tuple[Array, Array]:
        """For the film: bars that stand on a floor, or a line through at most so many points."""
        if self.has_bars:
            heights = np.column_stack([floor + 0 * values, values, values, floor + 0 * values])
            return (self.shown[:, None] + [-0.38, -0.38, 0.38, 0.38]).ravel(), np.nan_to_num(
                heights, nan=floor
            ).ravel()
        starts = np.arange(0, len(values), len(values) // _MOST_POINTS + 1)
        return self.shown[starts], np.fmax.reduceat(values, starts)


def draw_distributions(view: View, ax: Any) -> None:
    if not view.is_whole:
        return _draw_plane(view, ax)
    for masses, name, colour, side in zip(
        view.ends, ("initial", "final"), (style.INITIAL, style.FINAL), (-1, 1), strict=True
    ):
        if view.has_bars:
            ax.bar(view.shown + 0.2 * side, masses, 0.38, color=colour, label=name)
        else:
            ax.plot(view.shown, masses[view.shown], color=colour, label=name, drawstyle="steps-mid")
    _label_states(view, ax, "probability")
    ax.set_ylim(0, 1.2 * max(masses.max() for masses in view.ends))
    ax.legend(frameon=False, ncols=2, loc="upper center")
    return None


def _label_states(view: View, ax: Any, up: str) -> None:
    if view.has_bars:
        labels = view.labels()
        ax.set_xticks(view.shown, labels, rotation=90 * (sum(map(len, labels)) > 32))
    style.tidy(ax, style.literal(view.title), up)


def _draw_plane(view: View, ax: Any) -> None:
    from matplotlib.colors import to_rgb
    from matplotlib.patches import Patch
    from matplotlib.ticker import MaxNLocator

    pair = sorted(view.ranked[:2])
    cells, shape = view.graph.cells(pair), [view.graph.shape[axis] for axis in pair]
    planes = [np.bincount(cells, masses).reshape(shape).T for masses in view.ends]
    inks = [1 - np.array(to_rgb(colour)) for colour in (style.INITIAL, style.FINAL)]
    shades = [
        1 - np.sqrt(plane / plane.max())[..., None] * ink for plane, ink in zip(planes, inks, strict=True)
    ]
    ax.imshow(shades[0] * shades[1], origin="lower", aspect="auto", interpolation="nearest")
    rows, columns = np.nonzero(np.max([plane / plane.max() for plane in planes], axis=0) > 1e-4)
    ax.set(xlim=(columns.min() - 1.5, columns.max() + 1.5), ylim=(rows.min() - 1.5, rows.max() + 1.5))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True))
    keys = [Patch(color=style.INITIAL, label="initial"), Patch(color=style.FINAL, label="final")]
    ax.legend(handles=keys, frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    style.tidy(ax, *(style.literal(view.axes[axis]) for axis in pair))


def draw_energies(view: View, ax: Any) -> None:
    up = style.titled("energy" if view.is_whole else "mean energy", view.energy_unit)
    if len(view.shown) <= _MOST_LEVELS and view.has_bars:
        times = np.linspace(0, view.duration, 201)
        levels = np.array([view.energies(t) for t in times]).T
        for level, label, colour in zip(levels, view.labels(), style.colours(len(levels)), strict=True):
            ax.plot(times, level, color=colour, label=label)
        style.tidy(ax, style.titled("time", view.time_unit), up)
        ax.legend(title=style.literal(view.title), frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        return
    for share, colour in zip((0.05, 0.5, 0.95), (style.INITIAL, style.MUTED, style.FINAL), strict=True):
        t = share * view.duration
        ax.plot(
            view.shown,
            view.energies(t),
            ".-" if view.has_bars else "-",
            color=colour,
            label=f"t = {number(t, 3)}",
        )
    _label_states(view, ax, up)
    ax.legend(frameon=False)


def _film(view: View) -> dict[str, Any]:
    times = np.linspace(0, view.duration, _FRAMES)
    masses = [view.summed(view.protocol.probabilities(t))[view.shown] for t in times]
    energies = [view.energies(t) for t in times]
    low, high = np.nanmin(energies), np.nanmax(energies)
    room = 0.15 * max(high - low, view.solution._problem._kT)
    across = view.title, (view.shown[0] - 0.6, view.shown[-1] + 0.6)
    ends = ("initial", style.INITIAL, masses[0]), ("final", style.FINAL, masses[-1])
    guides = [(name, colour, view.curve(values, 0.0)) for name, colour, values in ends]
    up = "probability", (0, 1.08 * np.max(masses))
    drawn = [
        panels.curve_panel(
            "Probability", across, up, [view.curve(each, 0.0) for each in masses], guides, filled=True
        )
    ]
    up = f"energy ({view.energy_unit})" if view.energy_unit else "energy", (low - room, high + room)
    levels = [view.curve(np.nan_to_num(each, nan=high + 2 * room), low - 2 * room) for each in energies]
    drawn.append(panels.curve_panel("Energy", across, up, levels, [], style.MAP))
    for panel in drawn if view.has_bars else ():
        labels = view.labels()
        ticks = list(zip(panels.scaled(view.shown, across[1]), labels, strict=True))
        panel["across"]["ticks"] = ticks[:: 1 + sum(map(len, labels)) // 36]
    return {"times": panels.clock(times, view.time_unit), "panels": drawn}


def _facts(solution: "StateSolution") -> list[tuple[str, str]]:
    problem = solution._problem
    cost, (budget, rate), units = problem._cost, problem._budget, problem._units
    facts = [("States", "; ".join(states_of(problem)._words())), ("Starts in", _law_words(problem._initial))]
    if isinstance(cost, Work):
        facts += [("Initial potential", str(cost._initial))] * (cost._initial is not None)
        facts.append(("Final potential", str(cost._final)))
    else:
        facts += [("Frozen axes", ", ".join(cost._frozen))] * bool(cost._frozen)
    for given in problem._constraints:
        if isinstance(given, q.Constraint) and isinstance(given.quantity, q.KL):
            facts.append(("KL reference", _law_words(given.quantity._reference)))
        elif isinstance(given, q.Constraint) and isinstance(given.bound, Law):
            facts.append(("Ends in", _law_words(given.bound)))
    facts.append((budget.capitalize(), f"{number(rate)} per {units.get('time', 'unit of time')}"))
    return facts + [("kT", f"{number(problem._kT)} {units.get('energy', '')}")] * (problem._kT != 1)


def _law_words(law: Law) -> str:
    return wording.law_words(law).replace("a density", "probabilities")


def page(solution: "StateSolution") -> Page:
    view, problem = View(solution), solution._problem
    duration = f"{number(problem._duration)} {view.time_unit}".strip()
    task = (
        f"A system jumps between {view.graph.count:,} states, for a duration of {duration}. "
        f"Its rates are free, but for their {problem._budget[0]}. "
        f"Which rates meet the task with the least {wording.cost_name(solution)}?"
    )
    projected = "" if view.is_whole else f" They are averaged over all axes but {view.title}."
    darker = (
        "" if view.is_whole else " A shade is the root of the probability, on the two axes that cost most."
    )
    pictures = [
        Picture(lambda ax: draw_distributions(view, ax), "The initial and final distributions." + darker),
        Picture(lambda ax: draw_energies(view, ax), "The energies that drive it." + projected),
    ]
    caption = (
        "The distribution moves linearly in time. The energies jump at the start and at the end, and the "
        "barriers between states change with them, so that each flux stays constant." + projected
    )
    remark = f"Each edge with a current feels a force of {number(solution.protocol.force, 4)} kT."
    distance = wording.Figure("Transport distance", f"{number(solution._summary['distance'])} jumps", remark)
    return Page(
        task, _facts(solution), pictures, _film(view), caption, solution.protocol.caveat or "", [distance]
    )
