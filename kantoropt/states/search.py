"""The search for a plan and for dual vectors: one convex solve, or else local solves and branching."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from kantoropt.errors import InputError
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.branching import LEAF, Node, branch_and_bound
from kantoropt.states import conic, paths
from kantoropt.states.bracket import NO_LAG, Evidence, Tree, beyond, cost_of
from kantoropt.states.conditions import Condition
from kantoropt.states.conic import Zoom
from kantoropt.states.plan import Plan, along_edges, resting, transport
from kantoropt.states.program import Answer, Entropic, Part, Program
from kantoropt.states.repair import balanced, centred, misses_of, repaired
from kantoropt.states.task import Task

MOST_CONIC_STATES, _WIDEST_SECTION = 100_000, 5_000  # beyond them the factors of the graph fill the memory
GLOBAL_STATES = 16
_SMALL = 1000  # states, up to which an interior point is quick. It spreads the mass where plans tie
_MOST_SPLITS, _STARTS, _DESCENTS, _ZOOMS = 12_000, 12, 40, 4
_TRACE = 1e-9  # of a mass, which an interior point may leave in a state that should be empty


@dataclass
class Region:
    box: Array
    answer: Answer | None = None
    is_own_bound: bool = False  # and not one that was handed down
    cut: float = 0.0


class Search:
    """Keeps the best plan and bounds, so that `evidence` is true whenever `run` is interrupted."""

    def __init__(
        self, task: Task, rtol: float, tick: Callable[[], None], seconds: Callable[[], float]
    ) -> None:
        self.task, self.rtol, self.tick, self.seconds = task, rtol, tick, seconds
        self.plan, self.slopes = resting(task.initial), tuple(np.zeros(0) for _ in task.gauges)
        self.upper, self.lower = cost_of(task, self.plan)[1], 0.0
        self.reach = float(task.graph.diameter)
        self.root = Node(0.0, Region(task.whole_box(self.reach)))
        self.idle: list[Condition] = []

    def enough(self) -> float:
        """A lower bound that would do. The cost may be small before its offset is added, or after."""
        sizes = self.upper, abs(self.upper + self.task.offset / self.task.unit)
        share = 0.01 if self.task.is_convex and self.task.graph.count <= _SMALL else 0.7
        gap = max(share * self.rtol * min(sizes), min(1e-13, self.rtol * max(sizes) / 4))
        gap = max(gap, NO_LAG) if self.task.equilibrium is not None else gap
        return self.upper - gap if self.upper < np.inf else np.inf

    @property
    def is_infeasible(self) -> bool:
        """A task that needs all the jumps allowed, to within rounding, would need an infinite force."""
        edge = self.task.budget.cost(self.task.budget.reach * (1 - 1e-12))
        return self.upper == np.inf and self.lower >= (edge if self.task.equilibrium is None else np.inf)

    def evidence(self) -> Evidence:
        nodes = list(self.root.walk())
        bounded = [node.region.is_own_bound and _is_needed(node) for node in nodes]
        duals = [node.region.answer.dual for node, kept in zip(nodes, bounded, strict=True) if kept]  # type: ignore[union-attr]
        cuts = np.array([node.region.cut for node in nodes])
        return Evidence(
            self.plan,
            self.slopes,
            Tree(self.reach, self.root.splits, cuts, np.array(bounded), np.array(duals)),
        )

    def run(self) -> None:
        task = self.task
        if task.is_hopeless or (task.target is not None and not task.is_met(task.target)):
            self.lower = np.inf
        elif task.target is not None:
            self._reach_target(task.target)
        elif self.enough() > 0 and task.is_convex:
            self._solve_convex()
        elif self.enough() > 0:
            self._search_globally()
            parts = self._near(self.plan.final)  # a relaxation's multipliers are not the plan's
            if self.upper < np.inf and (answer := self._settled(task.program(parts))).final is not None:
                self.slopes = self._slopes(answer.dual, parts, self.plan)

    def _raise(self, node: Node[Region], program: Program, answer: Answer) -> float:
        lower = program.lower_bound(answer.dual)
        if lower >= node.lower:
            node.lower, node.region.answer, node.region.is_own_bound = lower, answer, True
        return lower

    def _reach_target(self, final: Array) -> None:
        task = self.task
        self.plan, potential = transport(task.graph, task.initial, final)
        self.upper, self.slopes = cost_of(task, self.plan)[1], tuple(np.zeros(0) for _ in task.gauges)
        potential = potential - potential @ final
        dual = np.append(1.0, potential)
        if task.equilibrium is not None and self.plan.distance >= task.budget.reach:
            dual = np.concatenate([[1.0, 0.0], 0 * final, potential])
        elif task.equilibrium is not None:
            logs = np.log(np.maximum(final, 1e-300))
            slope = task.budget.slope(self.plan.distance)
            prices = slope * potential - np.where(task.allowed, logs - task.equilibrium, 0.0)
            dual = np.concatenate([[slope, 1.0], logs, prices])
        self._raise(self.root, task.program(task.relaxed(self.root.region.box)), Answer(dual))
        self.lower = self.root.lower

    def _solve_convex(self) -> None:
        parts = self.task.relaxed(self.root.region.box)
        program = self.task.program(parts)
        for answer in self._answers(program):
            self._raise(self.root, program, answer)
            self.lower = self.root.lower
            self._offer(answer, parts)
            if self.lower >= self.enough():
                return

    def _answers(self, program: Program) -> Iterator[Answer]:
        """Ever more costly attempts at one convex program."""
        graph = program.graph
        if graph.count > _SMALL and paths.serves(program):
            yield paths.solve(program, self.tick)
            if not _fits_cones(program):
                return
        if not _fits_cones(program):
            raise InputError(
                f"states: with an entropy, work or a matrix, the limit is {MOST_CONIC_STATES:,} states, "
                f"of which at most {_WIDEST_SECTION:,} may share a value of the longest axis."
            )
        for step in (0.9, 0.7):
            self.tick()
            yield (answer := conic.solve(program, None, step, self.seconds()))
            if graph.count <= _SMALL and paths.serves(program) and step == 0.9:
                yield paths.solve(program, self.tick)
            for _ in range(_ZOOMS):
                if answer.final is None:
                    break
                self.tick()
                yield (answer := conic.solve(program, self._zoom(answer), step, self.seconds()))

    def _zoom(self, answer: Answer) -> Zoom:
        """The finest scale is that of the move, or of the set that some entropy allows."""
        assert answer.final is not None and answer.flow is not None
        task = self.task
        final = repaired(task, answer.final) if task.is_convex else balanced(task, answer.final)
        distance = max(answer.flow @ task.graph.lengths, np.abs(final - task.initial).sum() / 2, 1e-14)
        distance = min(distance, task.budget.reach * (1 - 1e-9)) if task.equilibrium is not None else distance
        spreads = np.sqrt(centred(task, misses_of(task, final)) ** 2 @ final)
        return Zoom(final, distance, min(distance, spreads[spreads > 1e-9].min(initial=0.1)))

    def _offer(self, answer: Answer, parts: list[list[Part]]) -> float:
        """Make a plan of an answer and keep it if it is the best. Gives its cost."""
        task, least = self.task, np.inf
        if answer.final is None:
            return least
        for plan in self._plans(answer, task.program(parts)):
            upper = cost_of(task, plan)[1]
            if upper < self.upper:
                self.plan, self.upper, self.slopes = plan, upper, self._slopes(answer.dual, parts, plan)
            least = min(least, upper)
            if least < np.inf and not task.is_convex:
                break
        return least

    def _plans(self, answer: Answer, program: Program) -> Iterator[Plan]:
        task, graph, final = self.task, self.task.graph, answer.final
        assert final is not None and answer.flow is not None
        if answer.is_exact:
            plan = along_edges(graph, repaired(task, final), graph.tails, graph.heads, answer.flow)
            is_close = plan.farthest(graph, task.initial) <= plan.distance * (1 + self.rtol / 10)
            if is_close and task.is_met(plan.final) and plan.heights() is not None:
                yield plan
                return
        for start in _without_traces(program, answer):
            mended = repaired(task, start)
            if task.is_met(mended):
                yield transport(graph, task.initial, mended)[0]

    def _slopes(self, dual: Array, parts: list[list[Part]], plan: Plan) -> tuple[Array, ...]:
        task = self.task
        shares = task.program(parts).split(dual)[task.equilibrium is not None :]
        per_jump = 1.0 if task.equilibrium is not None else task.budget.slope(plan.distance) / dual[0]
        slopes = [np.zeros(0) for _ in task.gauges]
        for owner, condition, own in zip(task.owners, task.conditions, parts, strict=True):
            slope, shares = condition.slope(shares[: len(own)]) if own else None, shares[len(own) :]
            if slope is not None:
                slopes[owner] = per_jump * slope + (slopes[owner] if slopes[owner].size else 0)
        return tuple(slopes)

    def _settled(self, program: Program, node: Node[Region] | None = None) -> Answer:
        """The first answer whose bound is close to its own cost, or else the best."""
        task, best, highest = self.task, None, -np.inf
        for count, answer in enumerate(self._answers(program)):
            lower = self._raise(node, program, answer) if node else program.lower_bound(answer.dual)
            if best is None or lower > highest:
                best, highest = answer, lower
            if lower >= self.enough() or count == 3:
                break
            if answer.final is not None and answer.flow is not None:
                cost = (
                    task.budget.cost(answer.flow @ task.graph.lengths)
                    + task.lag(balanced(task, answer.final))[0]
                )
                if abs(cost - lower) <= 0.05 * max(
                    self.rtol * abs(lower), self.upper - lower if node and self.upper < np.inf else 0
                ):
                    return answer
        assert best is not None
        return best

    def _near(self, final: Array) -> list[list[Part]]:
        return [[] if each in self.idle else each.near(final) for each in self.task.conditions]

    def _descend(self, final: Array) -> None:
        """The convex-concave procedure: solve with each concave part replaced by its tangent, and repeat."""
        task, last = self.task, np.inf
        final = repaired(task, final)
        for _ in range(_DESCENTS):
            parts = self._near(final)
            answer = self._settled(task.program(parts))
            cost = self._offer(answer, parts)
            if answer.final is None or not last - cost > max(
                0.01 * self.rtol * cost, 0.05 * (cost - self.upper)
            ):
                return
            final, last = balanced(task, answer.final), cost

    def _search_globally(self) -> None:
        task, count = self.task, self.task.graph.count
        answer = self._bound(self.root)
        self.lower = self.root.lower
        if answer.final is not None:
            self._offer(answer, task.relaxed(self.root.region.box))
            self._start_widely(balanced(task, answer.final))
        if self.lower >= self.enough():
            return
        # A better plan moves no farther than the best cost would pay for, which shrinks the boxes.
        reach = min(self.reach, task.budget.reach)
        if self.upper < task.budget.cost(top := reach * (1 - 1e-15)):
            reach = optimize.brentq(lambda w: task.budget.cost(w) - self.upper, 0, top, xtol=1e-300) * (
                1 + 1e-12
            )
        self._bound(root := Node(0.0, Region(task.whole_box(reach))))
        self.root, self.reach = root, reach
        most = _MOST_SPLITS if count <= GLOBAL_STATES else max(_MOST_SPLITS * 4 // count, 40)
        for splits, lowest in enumerate(
            branch_and_bound(self.root, self._split, self.enough, most, patience=most)
        ):
            self.lower, found = min(lowest.lower, beyond(task, self.reach)), lowest.region.answer
            if found and found.final is not None and self.lower < self.enough() and _is_due(splits):
                self._offer(found, task.relaxed(lowest.region.box))
                self._descend(found.final)

    def _start_widely(self, relaxed: Array) -> None:
        task, random = self.task, np.random.default_rng(0)
        # Of the two sides of an equality, a descent heeds the one that the relaxation breaks.
        met = [each.residuals(relaxed).are_met for each in task.conditions]
        broken = {owner for owner, is_met in zip(task.owners, met, strict=True) if not is_met}
        self.idle = [
            each
            for each, owner, ok in zip(task.conditions, task.owners, met, strict=True)
            if ok and owner in broken
        ]
        starts = _STARTS if task.graph.count <= _SMALL // 4 and self.root.region.box.shape[1] > 2 else 1
        for start in range(starts):
            if self.lower < self.enough():
                noise = np.exp(random.normal(size=len(relaxed)) * start / starts)
                self._descend(
                    (relaxed + task.initial + 0.01 * bool(start) / len(noise)) * noise if start else relaxed
                )

    def _bound(self, node: Node[Region]) -> Answer:
        answer = self._settled(self.task.program(self.task.relaxed(node.region.box)), node)
        node.region.answer = node.region.answer or answer
        return answer

    def _split(self, node: Node[Region]) -> tuple[int, list[Node[Region]]] | None:
        task, box, answer = self.task, node.region.box, node.region.answer
        scores, places = np.zeros(box.shape[1]), box.mean(axis=0)
        if answer and answer.final is not None and answer.flow is not None:
            final, each = answer.final, [c for c in task.conditions if c.forms is not None]
            boxes = [share for share in task.boxes(box) if share.size]
            places = np.hstack([condition.forms @ final for condition in each])  # type: ignore[operator]
            loose = [
                np.maximum(c.looseness(final, answer.flow, share), 0)
                for c, share in zip(each, boxes, strict=True)
            ]
            misses = [np.nan_to_num(c.residuals(final).misses.max(), posinf=1) for c in each]
            scores = np.concatenate(
                [miss * part / (part.sum() or 1) for miss, part in zip(misses, loose, strict=True)]
            )
        widths = box[1] - box[0]
        form = int(np.argmax(scores if scores.any() else widths))
        if not widths[form] > 1e-14 * np.abs(box[:, form]).max():
            return None
        node.region.cut = float(places[form].clip(*box[:, form]) + box[:, form].mean()) / 2
        children = [
            Node(node.lower, Region(half)) for half in task.halves(box, form, node.region.cut, self.reach)
        ]
        for child in children:
            self._bound(child)
        return form, children


def _is_due(splits: int) -> bool:
    return splits < 8 or splits % 2 ** max(splits.bit_length() - 3, 2) == 0


def _is_needed(node: Node[Region]) -> bool:
    return node.axis == LEAF or not all(half.region.is_own_bound for half in node.halves)


def _fits_cones(program: Program) -> bool:
    graph = program.graph
    sizes = [size for axis, size in enumerate(graph.shape) if graph.moves(axis)] or [1]
    return graph.count <= MOST_CONIC_STATES and math.prod(sizes) / max(sizes) <= _WIDEST_SECTION


def _without_traces(program: Program, answer: Answer) -> list[Array]:
    """An interior point leaves a trace of mass in every state. An entropy's dual knows the true tails."""
    final = answer.final
    assert final is not None
    for term, share in zip(program.terms, program.split(answer.dual), strict=True):
        if isinstance(term, Entropic) and not term.chords and share[0] > 1e-7:
            for convex, logs in zip(term.convex, term.tangents(share), strict=True):
                if len(logs) == len(final) and not convex.groups[-1]:
                    tails = np.exp(logs[convex.cells])
                    return [np.where(final < _TRACE, np.minimum(tails, _TRACE), final), final]
    is_trace = final < _TRACE
    return [np.where(is_trace, 0.0, final), final] if is_trace.any() else [final]
