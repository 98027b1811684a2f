"""A problem on states as arrays: the graph, the initial distribution, the cost and the conditions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kantoropt.numerics.arrays import Array
from kantoropt.states.budget import Budget
from kantoropt.states.conditions import Condition, Target
from kantoropt.states.entropies import Information, divergence
from kantoropt.states.graph import Graph
from kantoropt.states.program import Entropic, Negentropy, Part, Program
from kantoropt.states.symmetry import ordering


@dataclass(frozen=True, eq=False)
class Task:
    """The cost is offset + unit (entropy production + KL(p | exp(equilibrium))). Only work has the last."""

    graph: Graph
    initial: Array
    budget: Budget
    allowed: Array  # the states that may hold mass at the end
    conditions: tuple[Condition, ...]
    owners: tuple[int, ...]  # the constraint that each condition comes from
    gauges: tuple[Condition, ...]  # for each constraint, what measures its quantity
    is_hopeless: bool  # it is plain, without a solver, that nothing meets the task
    rigid: frozenset[int]  # the constraints at whose bound the cost has no finite slope
    equilibrium: Array | None = None
    unit: float = 1.0
    offset: float = 0.0
    offset_rounding: float = 0.0
    initial_energies: Array | None = None  # in kT, less the initial free energy

    @property
    def target(self) -> Array | None:
        return next((each.final for each in self.conditions if isinstance(each, Target)), None)

    @property
    def is_convex(self) -> bool:
        return self.target is not None or all(condition.forms is None for condition in self.conditions)

    @property
    def searched(self) -> tuple[Condition, ...]:
        """The conditions that a search must heed. A fixed target leaves no choice about the rest."""
        return tuple(each for each in self.conditions if isinstance(each, Target))[:1] or self.conditions

    def is_met(self, final: Array) -> bool:
        return not (self.is_hopeless or final[~self.allowed].any()) and all(
            each.residuals(final).are_met for each in self.conditions
        )

    def lag(self, final: Array) -> tuple[float, float]:
        """The divergence from the final equilibrium, if the cost is work, and its rounding."""
        return (0.0, 0.0) if self.equilibrium is None else divergence(final, self.equilibrium)[::2]

    def program(self, parts: Sequence[list[Part]]) -> Program:
        count, free_energy = self.graph.count, None
        if self.equilibrium is not None:
            joint = Negentropy(np.arange(count), np.zeros(count, int))
            free_energy = Entropic(np.where(self.allowed, -self.equilibrium, 0.0), (joint,))
        flat = tuple(part for each in parts for part in each)
        return Program(self.graph, self.initial, self.allowed, self.budget, free_energy, flat)

    def whole_box(self, distance: float) -> Array:
        return np.hstack(
            [np.zeros((2, 0)), *(each.whole_box(self.initial, distance) for each in self.searched)]
        )

    def boxes(self, box: Array) -> list[Array]:
        """The share of each searched condition."""
        ends = np.cumsum([0, *(0 if each.forms is None else each.forms.shape[0] for each in self.searched)])
        return [box[:, first:last] for first, last in zip(ends, ends[1:], strict=False)]

    def halves(self, box: Array, form: int, cut: float, distance: float) -> Iterator[Array]:
        """Two boxes that hold all of one that lies within a transport distance."""
        for side in (1, 0):
            half = box.copy()
            half[side, form] = cut
            shares = zip(self.searched, self.boxes(half), strict=True)
            yield np.hstack([each.tightened(share, distance) for each, share in shares])

    def relaxed(self, box: Array) -> list[list[Part]]:
        parts = [
            each.relaxed(share) + ([] if each.forms is None else [each.confined(share)])
            for each, share in zip(self.searched, self.boxes(box), strict=True)
        ]
        return [*parts[:-1], parts[-1] + self._ordering] if self._ordering else parts

    @cached_property
    def _ordering(self) -> list[Part]:
        is_nameless = self.equilibrium is None and self.allowed.all() and not self.is_convex
        is_nameless = is_nameless and all(isinstance(each, Information) for each in self.conditions)
        return ordering(self.graph, self.initial) if is_nameless else []
