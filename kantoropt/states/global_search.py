"""The search where the task is not convex: descents from several starts, and then branch and bound."""

import numpy as np

from kantoropt.numerics.arrays import Array
from kantoropt.numerics.branching import Node, branch_and_bound
from kantoropt.states.attempts import SMALL
from kantoropt.states.bracket import beyond
from kantoropt.states.conditions import Condition
from kantoropt.states.program import Answer, Part, Program
from kantoropt.states.repair import balanced, repaired
from kantoropt.states.search import Region, Search

_FEW_STATES, _FEW_FORMS = 16, 4
_MOST_SPLITS = 32_000  # for few states. With more, a split costs more and gains less
_PATIENCE = 4096  # splits, before a gap that hardly narrows may end the search
_STARTS, _DESCENTS, _ATTEMPTS = 12, 40, 4


class GlobalSearch(Search):
    _idle: tuple[Condition, ...] = ()  # sides of equalities that a descent leaves out

    def _optimise(self) -> None:
        task, answer = self.task, self._bound(self.root)
        self.lower = self.root.lower
        if answer.final is not None:
            self._offer(answer, task.relaxed(self.root.region.box))
            self._start_widely(balanced(task, answer.final))
        if self.lower < self.enough():
            self._branch()
        parts = self._near(self.plan.final)  # a relaxation's multipliers are not the plan's
        if self.upper < np.inf and (answer := self._settled(task.program(parts))).final is not None:
            self.slopes = self._slopes(answer.dual, parts, self.plan)

    def _settled(self, program: Program, node: Node[Region] | None = None) -> Answer:
        """The first answer whose bound is close to its own cost, or else the best."""
        task, tried = self.task, []
        for answer in self._answers(program):
            lower = self._raise(node, program, answer) if node else program.lower_bound(answer.dual)
            tried.append((lower, answer))
            if lower >= self.enough() or len(tried) == _ATTEMPTS:
                break
            if answer.final is not None and answer.flow is not None:
                cost = (
                    task.budget.cost(answer.flow @ task.graph.lengths)
                    + task.lag(balanced(task, answer.final))[0]
                )
                gap = self.upper - lower if node and self.upper < np.inf else 0.0
                if abs(cost - lower) <= 0.05 * max(self.rtol * abs(lower), gap):
                    return answer
        return max(tried, key=lambda found: found[0])[1]

    def _near(self, final: Array) -> list[list[Part]]:
        return [[] if each in self._idle else each.near(final) for each in self.task.conditions]

    def _descend(self, final: Array) -> None:
        """The convex-concave procedure: solve with each concave part replaced by its tangent, and repeat."""
        task, last = self.task, np.inf
        final = repaired(task, final)
        for _ in range(_DESCENTS if task.graph.count <= SMALL else 4):
            parts = self._near(final)
            answer = self._settled(task.program(parts))
            cost = self._offer(answer, parts)
            worthwhile = max(0.01 * self.rtol * cost, 0.05 * (cost - self.upper))
            if answer.final is None or not last - cost > worthwhile:
                return
            final, last = balanced(task, answer.final), cost

    def _start_widely(self, relaxed: Array) -> None:
        task, random, count = self.task, np.random.default_rng(0), len(relaxed)
        # Of the two sides of an equality, a descent heeds the one that the relaxation breaks.
        met = [each for each in task.conditions if each.residuals(relaxed).are_met]
        owners = dict(zip(task.conditions, task.owners, strict=True))
        self._idle = tuple(
            each for each in met if owners[each] in {owners[c] for c in owners if c not in met}
        )
        starts = _STARTS if count <= SMALL // 4 and self.root.region.box.shape[1] > 1 else 1
        for start in range(starts):
            noise = np.exp(random.normal(size=count) * start / starts)
            if self.lower < self.enough():
                self._descend((relaxed + task.initial + 0.01 / count) * noise if start else relaxed)

    def _branch(self) -> None:
        task, count = self.task, self.task.graph.count
        # A better plan moves no farther than the best cost would pay for, which shrinks the boxes.
        reach = min(self.reach, task.budget.reach, task.budget.distance(self.upper) * (1 + 1e-12))
        self._bound(root := Node(0.0, Region(task.whole_box(reach))))
        self.root, self.reach = root, reach
        most = _MOST_SPLITS if count <= _FEW_STATES else _MOST_SPLITS // count
        most = max(most, _MOST_SPLITS // 320) if root.region.box.shape[1] <= _FEW_FORMS else most
        for splits, lowest in enumerate(branch_and_bound(root, self._split, self.enough, most, _PATIENCE)):
            self.lower = min(lowest.lower, beyond(task, reach))
            if splits % 2 ** max(splits.bit_length() - 3, 0) == 0:
                self._look_in(lowest.region)
            elif splits % 16 == 0 and lowest.region.answer:
                self._offer(lowest.region.answer, task.relaxed(lowest.region.box))
        self._look_in(lowest.region)

    def _look_in(self, region: Region) -> None:
        if region.answer and region.answer.final is not None and self.lower < self.enough():
            self._offer(region.answer, self.task.relaxed(region.box))
            if self.task.graph.count <= SMALL or region.box.shape[1] <= _FEW_FORMS:
                self._descend(region.answer.final)

    def _bound(self, node: Node[Region]) -> Answer:
        node.region.answer = self._settled(self.task.program(self.task.relaxed(node.region.box)), node)
        return node.region.answer

    def _split(self, node: Node[Region]) -> tuple[int, list[Node[Region]]] | None:
        """Cut the form that owes most of a miss, between its relaxed value and the middle of its range."""
        task, box, answer = self.task, node.region.box, node.region.answer
        scores, places, widths = np.zeros(box.shape[1]), box.mean(axis=0), box[1] - box[0]
        if answer and answer.final is not None and answer.flow is not None:
            found = []
            for condition, share in zip(task.conditions, task.boxes(box), strict=True):
                if condition.forms is not None:
                    loose = np.maximum(condition.looseness(answer.final, answer.flow, share), 0)
                    miss = np.nan_to_num(condition.residuals(answer.final).misses.max(), posinf=1)
                    found.append([miss * loose / (loose.sum() or 1), condition.positions(answer.final)])
            scores, places = np.hstack(found)
        form = int(np.argmax(scores if scores.any() else widths))
        if not widths[form] > 1e-14 * np.abs(box[:, form]).max():
            return None
        cut = node.region.cut = float(places[form].clip(*box[:, form]) + box[:, form].mean()) / 2
        halves = [Node(node.lower, Region(half)) for half in task.halves(box, form, cut, self.reach)]
        for half in halves:
            self._bound(half)
        return form, halves
