"""A program on states, written as cones, and the dual vector that their duals give."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from kantoropt.numerics.arrays import Array
from kantoropt.states.budget import Activity
from kantoropt.states.cones import Cones, Entries
from kantoropt.states.program import Answer, Chords, Entropic, Negentropy, Part, Program, Rows, Semidefinite

_STEEPEST = 1e7  # a price beyond this, beside the others, is a wall. A lower one only relaxes the program
_FARTHEST = 1e4  # in the units of a zoom
_EMPTY_LOG = -1e3

Reader = Callable[[Array], Array]  # from Clarabel's duals


class Zoom(NamedTuple):
    """Replace each entropy by its second-order expansion round `final`, and magnify by 1 / `radius`.

    Exponential cones have an absolute accuracy, which is too little where the optimum is very small.
    """

    final: Array
    distance: float
    radius: float


def solve(program: Program, zoom: Zoom | None = None, step: float = 0.9, seconds: float = math.inf) -> Answer:
    """`step` is the share of the way to the boundary that an iteration may go."""
    form = _ConicForm(program, zoom)
    found = form.solve(step, seconds)
    return form.answer(*found) if found else Answer(np.zeros(program.size))


class _ConicForm(Cones):
    """The variables are scaled: p = centre + units x."""

    def __init__(self, program: Program, zoom: Zoom | None) -> None:
        super().__init__()
        self.program, self.zoom, graph = program, zoom, program.graph
        self.open = np.flatnonzero(program.allowed)
        # Clarabel starts with every variable near one, and stalls on a large program unless masses are too.
        self.centre, self.flow_unit = np.zeros(graph.count), 1 / graph.count
        self.units = np.full(graph.count, self.flow_unit)
        if zoom:
            self.centre, self.flow_unit = zoom.final, zoom.distance
            self.units = zoom.radius * np.sqrt(np.maximum(zoom.final, 1e-12))
        self.flow, self.distance = self.variables(len(graph.tails)), self.variables(1)
        self.masses = np.zeros(graph.count, int)
        self.masses[self.open] = self.variables(len(self.open))
        self.units = np.where(program.allowed, self.units, 0.0)
        self._add_transport()
        self.readers = self._add_cost() + [self._add_part(part) for part in program.parts]

    def of_masses(self, rows: Any, values: Any, states: Any = slice(None)) -> Entries:
        """Entries for values . (p - centre)."""
        return rows, self.masses[states], values * self.units[states]

    def answer(self, x: Array, z: Array, is_ray: bool) -> Answer:
        z = z * (1.0 if is_ray else self.cost_unit)
        dual = np.concatenate([z[self.distance_row] / self.flow_unit, *(read(z) for read in self.readers)])
        if is_ray and self.program.free_energy:
            dual[1] = 0.0
        if is_ray or not np.isfinite(x).all():
            return Answer(dual)
        final = np.maximum(self.centre + self.units * x[self.masses], 0.0)
        return Answer(dual, final, self.flow_unit * x[self.flow])

    def _add_transport(self) -> None:
        graph, unit = self.program.graph, self.flow_unit
        surplus = np.append(self.program.initial - self.centre, np.zeros(graph.nodes - graph.count))
        arrivals, departures = (graph.heads, self.flow, 1.0), (graph.tails, self.flow, -1.0)
        self.add(
            "zero", surplus / unit, arrivals, departures, self.of_masses(np.arange(graph.count), -1 / unit)
        )
        self.distance_row = self.add("zero", 0.0, (0, self.distance, 1.0), (0, self.flow, -graph.lengths))
        self.add("positive", np.zeros(len(self.flow)), (np.arange(len(self.flow)), self.flow, 1.0))
        terms = [term for part in self.program.terms if isinstance(part, Entropic) for term in part.convex]
        if self.zoom or not any(len(term.groups) == graph.count for term in terms):
            room = np.minimum(self.centre[self.open] / self.units[self.open], _FARTHEST)
            self.add("positive", room, (np.arange(len(room)), self.masses[self.open], 1.0))

    def _add_cost(self) -> list[Reader]:
        free_energy, budget, unit = self.program.free_energy, self.program.budget, self.flow_unit
        self.cost_unit = unit
        if not free_energy:
            self.costs.append((self.distance, unit))
            return []
        near, curvature = self.zoom.distance if self.zoom else 0.0, 0.0
        if isinstance(budget, Activity) and budget.total < 100 * (near or self.program.graph.diameter):
            # With u = W / total, 2 cost / total = (1 + u) ln((1 + u) / (1 - u)) + the same of -u.
            halves, share = self.variables(2), unit / budget.total
            signs = np.array([1, 2, 4, 5]), self.distance, share * np.array([1, -1, -1, 1])
            self.add("exponential", [0.0, 1, 1] * 2, (np.array([0, 3]), halves, -1.0), signs, size=2)
            self.costs.append((halves, budget.total / 2))
        else:
            curvature = budget.curvature(near) * unit**2
            self.squares[self.distance.item()] = curvature
            self.costs.append((self.distance, (budget.slope(near) - budget.curvature(near) * near) * unit))
        _, entries, readers = self._entropic(free_energy)
        self.costs += [(columns, values) for _, columns, values in entries]
        if self.zoom:
            self.cost_unit = max(curvature, *(np.abs(values).max() for _, values in self.costs))
        return [lambda z: np.concatenate([[1.0], *(read(z) for read in readers)])]

    def _add_part(self, part: Part) -> Reader:
        if isinstance(part, Rows):
            return self._add_rows(part)
        if isinstance(part, Semidefinite):
            return self._add_semidefinite(part)
        offset, entries, readers = self._entropic(part)
        unit = max(np.abs(values).max() for _, _, values in entries) if self.zoom else self.flow_unit
        room = min(-offset / unit, _FARTHEST) if self.zoom else -offset / unit
        row = self.add("positive", room, *((0, columns, -values / unit) for _, columns, values in entries))
        return lambda z: np.concatenate([z[row] / unit, *(read(z) for read in readers)])

    def _add_rows(self, part: Rows) -> Reader:
        rows, states, values = part.matrix.row, part.matrix.col, part.matrix.data
        ups, downs = np.zeros((2, part.size))
        np.maximum.at(ups, rows, values * self.units[states])
        np.maximum.at(downs, rows, -values * self.units[states])
        # A wall, which a row keeps mass away from, must not drown the entries that matter.
        is_wall = np.where(ups > downs, part.upper == 0, part.lower == 0) & (np.minimum(ups, downs) > 0)
        scales = np.minimum(np.maximum(ups, downs), np.where(is_wall, 1e3 * np.minimum(ups, downs), np.inf))
        scales = np.where(scales > 0, scales, self.flow_unit)
        values = values / scales[rows]
        at_centre = np.bincount(rows, values * self.centre[states], part.size)
        is_fixed, blocks = part.lower == part.upper, []
        for kind, sign, ends, chosen in (
            ("zero", 1, part.upper, is_fixed),
            ("positive", 1, part.upper, ~is_fixed & (part.upper < np.inf)),
            ("positive", -1, part.lower, ~is_fixed & (part.lower > -np.inf)),
        ):
            if chosen.any():
                room, kept = sign * (ends / scales - at_centre)[chosen], chosen[rows]
                room = np.minimum(room, _FARTHEST) if self.zoom and kind == "positive" else room
                places, columns, entries = self.of_masses(
                    np.cumsum(chosen)[rows[kept]] - 1, values[kept], states[kept]
                )
                entries = -sign * entries.clip(-_STEEPEST, _STEEPEST)
                blocks.append((sign, chosen, self.add(kind, room, (places, columns, entries))))

        def read(z: Array) -> Array:
            multipliers = np.zeros(part.size)
            for sign, chosen, block in blocks:
                multipliers[chosen] += sign * z[block]
            return multipliers / scales

        return read

    def _add_semidefinite(self, part: Semidefinite) -> Reader:
        size, pairs = len(part.matrices), np.tril_indices(len(part.matrices))
        weights = np.where(pairs[0] == pairs[1], 1, math.sqrt(2)) / np.abs(part.matrices * self.units).max()
        values = part.matrices[pairs] * weights[:, None]
        entries = [self.of_masses(row, line) for row, line in enumerate(values)]
        block = self.add("semidefinite", values @ self.centre, *entries, size=size)

        def read(z: Array) -> Array:
            half = np.zeros((size, size))
            half[pairs] = z[block] * weights / 2
            return (half + half.T).ravel()

        return read

    def _entropic(self, part: Entropic) -> tuple[float, list[Entries], list[Reader]]:
        """The left side of the part, as an offset and entries, and readers for the rest of its dual."""
        prices = np.where(self.program.allowed, part.prices, 0.0)
        entries: list[Entries] = []
        readers: list[Reader] = []
        least = prices[self.open].min()
        prices = np.minimum(prices, least + _STEEPEST)
        for term in part.convex:
            logs, entry, read = self._parabola(term) if self.zoom else self._exponential(term)
            prices, entries, readers = prices + logs[term.cells], [*entries, entry], [*readers, read]
        if part.chords:
            entry, read = self._chords(part.chords)
            entries, readers = [*entries, entry], [*readers, read]
        # Adding a constant to the prices changes nothing, so remove what would drown their differences.
        level = prices @ self.centre if self.zoom else prices[self.open].min()
        return level, [self.of_masses(0, prices - level), *entries], readers

    def _group_masses(self, term: Negentropy, unit: Any) -> Array:
        """Variables for the change of each group's mass, over `unit`."""
        groups, count = term.groups[term.cells], term.groups[-1] + 1
        sums, unit = self.variables(count), np.broadcast_to(unit, count)
        self.add(
            "zero", np.zeros(count), self.of_masses(groups, 1 / unit[groups]), (np.arange(count), sums, -1.0)
        )
        return sums

    def _exponential(self, term: Negentropy) -> tuple[Array, Entries, Reader]:
        used = np.bincount(term.cells[self.open], minlength=len(term.groups)) > 0
        count, unit = int(used.sum()), self.flow_unit
        rows, bounds, offsets = 3 * np.arange(count), self.variables(count), np.zeros(3 * count)
        entries = [
            (rows, bounds, -1.0),
            self.of_masses(3 * np.cumsum(used)[term.cells[self.open]] - 2, 1 / unit, self.open),
        ]
        even = (term.groups[-1] + 1) / len(term.groups)  # a cell is compared with its even share of the group
        if term.groups[-1]:
            entries.append((rows + 2, self._group_masses(term, unit)[term.groups[used]], even))
        else:
            offsets[2::3] = even / unit
        block = self.add("exponential", offsets, *entries, size=count)

        def read(z: Array) -> Array:
            logs = np.full(len(used), _EMPTY_LOG)
            logs[used] = z[block][1::3] / z[block][::3]
            logs[used] -= logs[used].max()
            return np.nan_to_num(logs).clip(-_STEEPEST, 0)

        return np.full(len(used), math.log(even)), (0, bounds, unit), read

    def _parabola(self, term: Negentropy) -> tuple[Array, Entries, Reader]:
        assert self.zoom
        radius, cells = self.zoom.radius, np.arange(len(term.groups))
        masses = np.maximum(np.bincount(term.cells, self.centre), 1e-300)
        totals = np.bincount(term.groups, masses)
        roots, bound = np.sqrt(np.maximum(masses, 1e-12)), self.variables(1)
        entries = [
            (np.arange(2), bound, 1.0),
            self.of_masses(2 + term.cells, 1 / (radius * roots[term.cells])),
        ]
        if term.groups[-1]:
            shares = masses / totals[term.groups]
            entries.append((2 + cells, self._group_masses(term, radius)[term.groups], -shares / roots))
        block = self.add("round", np.append([0.5, -0.5], 0 * roots), *entries)
        logs = np.log(masses / totals[term.groups])

        def read(z: Array) -> Array:
            return logs - np.nan_to_num(radius * z[block][2:] / z[block][:2].sum() / roots)

        return logs, (0, bound, np.array(radius**2)), read

    def _chords(self, chords: Chords) -> tuple[Entries, Reader]:
        unit, cells = self.flow_unit, np.arange(len(chords.kinks))
        bounds = self.variables(len(cells))
        rows, arcs = chords.crossings.row, self.flow[chords.crossings.col]
        first, second = (
            self.add(
                "positive",
                -(heights + np.bincount(chords.cells, slopes * self.centre)) / unit,
                (cells, bounds, 1.0),
                self.of_masses(chords.cells, -slopes / unit),
                (rows, arcs, kinks[rows] * chords.crossings.data),
            )
            for slopes, heights, kinks in zip(
                chords.slopes, chords.heights, [0 * chords.kinks, chords.kinks], strict=True
            )
        )
        return (0, bounds, np.array(unit)), lambda z: np.nan_to_num(z[second] / (z[first] + z[second]))
