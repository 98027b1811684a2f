"""The potential in canonical coordinates and in units of kT, for many settings of the knobs at once."""

from functools import cached_property
from typing import Protocol

import numpy as np

from kantoropt.canonical.task import Task
from kantoropt.formula.syntax import Node, axes_in
from kantoropt.formula.values import value
from kantoropt.knobs.control import control_of
from kantoropt.knobs.schedule import Limits
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array

FORBIDDEN = 1e12  # kT: stands in for a potential that is infinite or undefined
_NUDGE = 1e-5  # of a knob's size
_TRIALS = 10.0 ** np.arange(-60, 60.1, 0.5)


class Tabulated(Protocol):
    def __call__(self, settings: Array, kept: slice = ...) -> Array:
        """The potential as [setting, point], at all of its points or some."""


class Unresolved(ArithmeticError):
    """These settings of the knobs cannot be followed in these steps."""


class KnobPotential:
    def __init__(self, problem: Problem, task: Task) -> None:
        control, space = control_of(problem), problem._space
        self.task, self.names, self.limits = (
            task,
            tuple(control._knobs),
            Limits.of(control, problem._duration),
        )
        self.diffusion = task.physics.kT / task.unit  # the same along every canonical axis
        self.is_quadratic = space.is_open and control._is_quadratic(space.axes)
        self._parts: dict[str, Node] = {}
        self._tree = self._folded(control._formula._on_domain(space.lower, space.upper, space.periodic).tree)

    def __call__(self, points: Array, settings: Array) -> Array:
        """As [setting, point]."""
        return self.at(points)(settings)

    def at(self, points: Array) -> Tabulated:
        """For many calls at the same points. What depends on the place alone is evaluated only here."""
        frame = self.task.frame
        places = dict(zip(frame.space.axes, frame.to_domain(points).T, strict=True))
        with np.errstate(all="ignore"):
            fixed = {name: value(part, places) for name, part in self._parts.items()}

        def tabulated(settings: Array, kept: slice = slice(None)) -> Array:
            columns = {name: column[None, kept] for name, column in fixed.items()}
            columns |= dict(zip(self.names, settings.T[:, :, None], strict=True))
            with np.errstate(all="ignore"):
                values = value(self._tree, columns) / self.task.physics.kT
            if not -FORBIDDEN < values.min(initial=0) <= values.max(initial=0) < FORBIDDEN:
                values = np.where(np.abs(values) < FORBIDDEN, values, FORBIDDEN)
            return np.broadcast_to(values, (len(settings), len(points[kept])))

        return tabulated

    def _folded(self, node: Node) -> Node:
        """With a name in place of each largest part that holds an axis and no knob."""
        if axes_in(node) and not axes_in(node) & set(self.names):
            name = f"part {len(self._parts)}"
            self._parts[name] = node
            return Node("axis", leaf=name)
        return node._replace(parts=tuple(map(self._folded, node.parts)))

    def slopes(self, tabulated: Tabulated, settings: Array) -> Array:
        """The derivatives by the knobs, as [setting, knob, point]. No knob is nudged out of its range."""
        slopes = np.zeros((len(settings), len(self.names), tabulated(settings[:1]).size))
        nudges = _NUDGE * np.maximum(self.sizes, 1e-3 * np.abs(settings))
        for knob in np.flatnonzero(self.limits.least < self.limits.most):
            below, above = settings.copy(), settings.copy()
            below[:, knob] = np.maximum(settings[:, knob] - nudges[:, knob], self.limits.least[knob])
            above[:, knob] = np.minimum(settings[:, knob] + nudges[:, knob], self.limits.most[knob])
            change = tabulated(above) - tabulated(below)
            slopes[:, knob] = (
                np.where(np.abs(change) < FORBIDDEN / 2, change, 0) / (above - below)[:, knob, None]
            )
        return slopes

    def force(self, points: Array, settings: Array) -> Array:
        """As [setting, point, axis]."""
        box, slopes = self.task.box, []
        lower, upper = np.where(box.periodic, -np.inf, box.lower), np.where(box.periodic, np.inf, box.upper)
        for axis, nudge in enumerate(np.eye(self.task.dim) * (1.0 if self.is_quadratic else _NUDGE)):
            below, above = np.maximum(points - nudge, lower), np.minimum(points + nudge, upper)
            slopes.append((self(above, settings) - self(below, settings)) / (above - below)[:, axis])
        return -np.stack(slopes, axis=-1)

    @cached_property
    def sizes(self) -> Array:
        """For each knob, a change that moves the potential by about kT across the initial distribution."""
        limits, points = self.limits, self.task.source.sample(64, np.random.default_rng(0))
        spans = np.minimum(limits.most - limits.least, limits.reach)
        known = np.where(np.isfinite(spans), spans, np.abs(limits.end - limits.start))
        sizes = np.full(len(self.names), np.inf)
        for _ in range(2):  # one knob may act only once another has been turned
            middle = (limits.start + limits.end) / 2 + np.where(np.isfinite(sizes), sizes / 2, 0)
            middle = middle.clip(limits.least, limits.most)
            for knob in np.flatnonzero(np.isinf(sizes)):
                trials = middle + np.outer(_TRIALS, np.eye(len(sizes))[knob])
                felt = np.std(self(points, trials) - self(points, middle[None]), axis=1) > 0.5
                sizes[knob] = _TRIALS[felt].min(initial=np.inf)
        sizes = np.minimum(sizes, np.where(known > 0, known, np.inf))
        return np.where(np.isfinite(sizes), sizes, np.maximum(np.abs(limits.start), 1.0))
