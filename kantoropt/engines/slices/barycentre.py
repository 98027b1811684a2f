"""An information limit of zero. All slices end alike, so only their barycentre matters: one slice."""

from collections.abc import Callable

import numpy as np

from kantoropt.bounds.evidence import Dual
from kantoropt.bounds.slices.crossings import column_means
from kantoropt.bounds.slices.duals import SliceLevels
from kantoropt.bounds.slices.lines import SliceLines, shared_breaks
from kantoropt.bounds.slices.plans import SliceCommon, SlicePlan
from kantoropt.bounds.slices.response import best_response, with_guards
from kantoropt.bounds.slices.rule import rarity
from kantoropt.bounds.slices.tables import Densities, score_logits, sigmoid
from kantoropt.canonical.field import Field
from kantoropt.canonical.program import Program
from kantoropt.engines.base import Settings
from kantoropt.engines.slices.entropic import EntropicSolver, onward_rates
from kantoropt.engines.slices.level import SliceLevel
from kantoropt.engines.slices.linear import PricedSolver
from kantoropt.numerics.arrays import Array


def _levels(level: SliceLevel) -> Array:
    return score_logits(2 * level.cells + 1, np.sqrt(6.5**2 - 2 * np.log(rarity(level.task))))


def barycentre(level: SliceLevel) -> Densities:
    """The distribution whose quantiles are the mean of the slices' quantiles."""
    rule, logits = level.rule, _levels(level)
    edges = (rule.weights @ rule.source.quantile(logits[None]))[None]
    masses = np.where(logits[1:] <= 0, np.diff(sigmoid(logits)), -np.diff(sigmoid(-logits)))[None]
    widths = np.maximum(np.diff(edges), 1e-100)
    rises = np.pad(
        np.diff(np.log(masses / widths)) / (widths[:, 1:] + widths[:, :-1]), ((0, 0), (1, 1)), "edge"
    )
    tilts = np.clip((rises[:, 1:] + rises[:, :-1]) * widths, -1, 1)
    return Densities.exact(edges[:, :-1], edges[:, 1:], masses, tilts)


def _averaged(level: SliceLevel, field: Field, places: Array) -> Array:
    values = level.rule.lines.at(field, places[None])
    if not level.aslant:
        return level.rule.weights @ values
    means = -column_means(level.rule, field, places, -values, lambda part, _: part, aslant=True)[0]
    return np.where((values == np.inf).any(axis=0), np.inf, means)


def _common_plan(level: SliceLevel, final: Densities) -> SliceCommon:
    held = final.masses[0] > 0
    ends = np.stack([final.low[0, held], final.high[0, held]], axis=1)
    return SliceCommon(*level.head(level.scan), ends, final.masses[0, held], final.tilts[0, held])


class CommonPointwise(PricedSolver):
    def plans(self, level: SliceLevel) -> Callable[[Array], SlicePlan]:
        source, lines = barycentre(level), level.rule.lines
        breaks = shared_breaks(lines.breaks(level.task.stated_fields, level.scan))[None]
        nodes = np.sort(np.hstack([lines[:1].edges(level.scan, breaks), with_guards(level.scan, breaks)]))

        def plan_for(multipliers: Array) -> SlicePlan:
            field = level.program.lagrangian(multipliers).field
            final = best_response(
                source,
                nodes,
                lambda at, _: _averaged(level, field, at.ravel()).reshape(at.shape),
                2 * level.cells,
            )
            return _common_plan(level, final.push(source))

        return plan_for

    def dual(self, level: SliceLevel, plan: SlicePlan, multipliers: Array) -> Dual:
        assert isinstance(plan, SliceCommon)
        logits = _levels(level)
        knots = plan.table.quantile(logits[None])[0]
        kept = np.diff(knots, prepend=-np.inf) > 1e-11
        return SliceLevels(*level.head(knots[kept]), multipliers, logits[kept], np.full(2, 0.1))


class CommonEntropic(EntropicSolver):
    def __init__(self, program: Program, settings: Settings, limit: int) -> None:
        super().__init__(program, settings, None)
        self.met = limit

    def priced(self) -> int | None:
        return self.met

    def slices(self, level: SliceLevel) -> tuple[SliceLines, Densities, Array]:
        return level.rule.lines[:1], barycentre(level), np.ones(1)

    def sample(self, level: SliceLevel, lines: SliceLines, field: Field, knots: Array) -> Array:
        return _averaged(level, field, knots)[None]

    def plan(self, level: SliceLevel) -> SlicePlan:
        state = self.masses.state
        logs = np.where(self.masses.forbidden, -np.inf, state.logs - state.mesh.log_widths).T
        return _common_plan(level, Densities.log_linear(state.mesh.knots[None], logs))

    def dual(self, level: SliceLevel) -> Dual:
        state = self.masses.state
        head = level.head(state.mesh.middles[:, 0])
        return SliceLevels(*head, self.multipliers, state.logits[:, 0], onward_rates(state))


class CommonOnCircle(EntropicSolver):
    """Quantiles on a circle have no mean. So nearly all information is removed, and the marginal is taken."""

    def plan(self, level: SliceLevel) -> SlicePlan:
        state = self.masses.state
        logs = (state.log_marginal - state.mesh.log_widths).T
        logs[:, self.masses.forbidden.any(axis=1)] = -np.inf
        return _common_plan(level, Densities.log_linear(state.mesh.knots[None], logs))
