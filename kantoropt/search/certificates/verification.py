"""From an answer to a verified bracket: choose the effort, make certificates, and keep the best bounds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from kantoropt.formula.interval import Interval
from kantoropt.numerics.arrays import Array
from kantoropt.proof.cells import nodes_of
from kantoropt.proof.certificate import Declined, Effort, Kernel, Map, Mixture
from kantoropt.proof.checker import Checker
from kantoropt.proof.lower import lagrangian
from kantoropt.proof.statement import FAR, Statement
from kantoropt.proof.upper import ledger
from kantoropt.search.certificates.answer import Answer, Document, Solver
from kantoropt.search.certificates.duals import prices_of
from kantoropt.search.certificates.grids import Bulk
from kantoropt.search.certificates.means import covering, with_mean
from kantoropt.search.certificates.mixing import shifted_tasks, weights_for
from kantoropt.search.certificates.plans import at_rest, plan_of, refuge_for

NO_COST = 1e-12  # of the unit: a bracket this narrow is narrow, whatever the scale
_MOST_CELLS = 3_000_000
_WIDTHS_TO_THE_WALL = 1e12


def refuse_what_is_not_covered(document: Document, arrays: Mapping[str, Array]) -> None:
    Checker(document, arrays, Effort((), 0.0, 0.0, np.zeros(2), 0.0, 0))


@dataclass
class Verification:
    """`lower` and `upper` only ever take values that the checker returned."""

    document: Document
    arrays: Mapping[str, Array]
    progress: Callable[[float, str], None]
    lower: float = -np.inf
    upper: float = np.inf
    reasons: dict[str, str] = field(default_factory=dict)  # why an end is missing

    steps: int = 0

    def _step(self, end: str) -> None:
        """How many steps are needed is not known, so each fills a share of what is left."""
        self.steps += 1
        self.progress(1 - 0.8**self.steps, f"proving the {end} bound")

    def attempt(self, answer: Answer, solve: Solver, width: float, ends: tuple[str, ...]) -> None:
        """Aim at a bracket of this width. The six or so integrals behind it each get a share."""
        with np.errstate(all="ignore"):
            try:
                checker, bulk = self._prepared(answer, width / 5)
            except Declined as refusal:
                self.reasons = dict.fromkeys(ends, str(refusal))
                return
            for end in ends:
                self._step(end)
                try:
                    (self._lower if end == "lower" else self._upper)(checker, bulk, answer, solve)
                except Declined as refusal:
                    self.reasons[end] = str(refusal)

    def _prepared(self, answer: Answer, loss: float) -> tuple[Checker, Bulk]:
        rough = Effort(answer.source, answer.unit, 1e-3 * answer.unit, np.zeros(2), 0.0, _MOST_CELLS // 10)
        scout = Checker(self.document, self.arrays, rough).statement
        bulk = Bulk(scout, scout.source, loss)
        if scout.has_far_walls and (np.abs(bulk.centre) + _WIDTHS_TO_THE_WALL * bulk.widths > FAR).any():
            raise Declined(f"the distribution is too wide beside the walls that are assumed at {FAR:.3g}")
        starts = nodes_of(bulk.grid(16))
        ends = starts + answer.moves(starts)
        count = 256 if scout.dim == 1 else 32
        spans = zip(
            *np.clip(
                [np.minimum(starts, ends).min(0), np.maximum(starts, ends).max(0)], scout.lower, scout.upper
            ),
            strict=True,
        )
        grid = tuple(
            np.union1d(np.linspace(first, last, count), line)
            for (first, last), line in zip(spans, bulk.grid(count // 2), strict=True)
        )
        stray = 10 * (answer.scale + answer.unit)
        effort = Effort(grid, answer.scale, loss, _prices_of_errors(scout, answer, loss), stray, _MOST_CELLS)
        return Checker(self.document, self.arrays, effort), bulk

    def _lower(self, checker: Checker, bulk: Bulk, answer: Answer, solve: Solver) -> None:
        if not checker.statement.is_work:
            self.lower = max(self.lower, 0.0)
            if answer.scale <= NO_COST * answer.unit:
                return
        dual = covering(checker, bulk, answer, self.document, solve, lambda: self._step("lower"))
        self.lower = max(self.lower, checker.lower(dual))

    def _upper(self, checker: Checker, bulk: Bulk, answer: Answer, solve: Solver) -> None:
        statement = checker.statement
        prices = prices_of(statement, answer, statement.effort.loss)
        _, u, _ = lagrangian(statement, prices, Interval(prices.centre))
        refuge, centre = refuge_for(statement, bulk, answer, u), prices.centre
        plans: list[Map | Kernel] = []
        outcomes: list[Interval] = []

        def add(found: Answer) -> None:
            is_idle = statement.target is None and not found.moves(nodes_of(bulk.grid(64))).any()
            plans.append(
                at_rest(statement) if is_idle and not found.scale else plan_of(statement, bulk, found, u)
            )
            outcomes.append(checker.outcome(plans[-1], refuge, centre))
            if statement.needs_entropy and outcomes[-1].high[1] == np.inf:
                raise Declined(
                    "the engine's map could not be shown to be one to one, so its entropy is unknown"
                )
            self._step("upper")

        spread_axes = [k for spread in statement.spreads for k in spread.axes]
        is_free = np.isin(np.arange(statement.dim), spread_axes) & ~statement.may_shift
        is_free &= checker.means().low < checker.means().high
        add(answer)
        for boldness in (1.0, 8.0, 100.0, None):
            books = ledger(statement, outcomes, centre)
            if (found := weights_for(books)) is not None:
                try:
                    self.upper = min(self.upper, checker.upper(Mixture(tuple(plans), refuge, centre, *found)))
                    return
                except Declined:
                    pass
            for task in (
                shifted_tasks(statement, self.document, books, boldness)
                if boldness and not statement.target
                else ()
            ):
                # The best mean is known by now, and holding it saves a search.
                shifted = solve(with_mean(task, centre, is_free)) if is_free.any() else None
                if shifted := shifted or solve(task):
                    add(shifted)
        raise Declined("no mixture of the engine's plans could be shown to meet the task exactly")


def _prices_of_errors(statement: Statement, answer: Answer, loss: float) -> Array:
    """A constraint that costs nothing at first order must still be known well enough to be met cheaply."""
    dual, rows, dim = prices_of(statement, answer, loss), statement.rows, statement.dim
    floor = 10 * np.sqrt(loss * answer.unit)
    units = [np.ravel(answer.units[row.constraint]).min() for row in rows]
    prices = np.maximum(np.abs(dual.multipliers), floor / np.array(units))
    prices /= [1 + abs(row.sign) for row in rows]  # of an inequality, only one end counts
    entropy = statement.objective.kappa + prices @ [abs(row.kappa) for row in rows]
    widths = np.sqrt(answer.unit / statement.rates.high)
    moments = np.zeros((dim, dim))
    for spread, matrix in zip(statement.spreads, dual.matrices, strict=True):
        block = np.ix_(spread.axes, spread.axes)
        moments[block] += np.maximum(np.abs(matrix), floor / np.outer(widths, widths)[block])
    extra = (
        [floor / widths / 10, (moments * (2 - np.eye(dim)))[np.triu_indices(dim)]]
        if statement.spreads
        else []
    )
    # Under a fixed target, the first entry is the price of mass that is left over.
    first = 1.0 if statement.target is None else 8 * (answer.unit + answer.scale)
    return np.concatenate([[first, entropy, 1.0], prices, *extra])
