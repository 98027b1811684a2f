"""Verify a solution under control of the whole potential. Plans for nearby tasks come from solving again."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from kantoropt.api.options import Options
from kantoropt.api.verify import Proved, out_of_reach, sentence
from kantoropt.bounds.grid.plan import GridPlan
from kantoropt.errors import IllPosed, Infeasible, InputError
from kantoropt.files.problem_state import NotStorable, problem_from_state, problem_state
from kantoropt.numerics.arrays import Array
from kantoropt.proof.certificate import Declined
from kantoropt.proof.statement import FAR
from kantoropt.search.certificates.answer import Answer, Document
from kantoropt.search.certificates.couplings import kernel_of, potential_of
from kantoropt.search.certificates.verification import NO_COST, Verification, refuse_what_is_not_covered

if TYPE_CHECKING:
    from kantoropt.api.potential.solution import PotentialSolution

_SECONDS = 60  # for each solve of a nearby task


def prove(
    solution: PotentialSolution, rtol: float, progress: Callable[[float, str], None], ends: tuple[str, ...]
) -> Proved:
    """`ends` are "lower", "upper" or both. With one, narrow means close to the estimate."""
    try:
        document, arrays = problem_state(solution._problem)
        refuse_what_is_not_covered(document, arrays)
    except NotStorable:
        return out_of_reach("A function or a distribution in Python code is known only by its values.")
    except Declined as refusal:
        return out_of_reach(sentence(f"the checker {refusal}"))
    plan = solution._evidence.plan
    on_grid = isinstance(plan, GridPlan)
    options = Options(method="coupling", grid=plan.source.count) if isinstance(plan, GridPlan) else Options()
    options = options._replace(rtol=min(options.check(solution._problem).rtol, rtol), time_limit=_SECONDS)

    def solve(task: Document) -> Answer | None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return _answer_of(type(solution)._solve(problem_from_state(task, arrays), options, False)[0])
        except (Infeasible, IllPosed, InputError):
            return None

    found, answer = Verification(document, arrays, progress), _answer_of(solution)
    if not on_grid and (solution._is_loaded or solution._rtol > rtol or solution.status != "optimal"):
        answer = solve(document) or answer  # the one in hand may be rough, or wrong
    allowed = max(rtol * answer.scale, NO_COST * answer.unit)
    if isinstance(plan, GridPlan):  # nothing is gained by enclosing far more finely than its cells
        found.attempt(answer, solve, max(allowed, answer.unit * plan.source.steps.min() ** 2 / 20), ends)
    else:
        found.attempt(answer, solve, allowed, ends)

    def width() -> float:
        lower, upper = (getattr(found, end) if end in ends else answer.value for end in ("lower", "upper"))
        return upper - lower

    if not on_grid and allowed < width() < 5 * allowed:
        loose = tuple(end for end in ends if abs(getattr(found, end) - answer.value) > allowed / 2)
        found.attempt(answer, solve, allowed / 4, loose)
    is_narrow = width() <= allowed
    missing = [found.reasons[end] for end in ends if end in found.reasons and not is_narrow]
    remarks = [sentence(reason) for reason in dict.fromkeys(missing)]
    if not (is_narrow or remarks):
        remarks = [_COARSE_GRID if on_grid else _LOOSE]
    if not np.isfinite([solution._problem._space.lower, solution._problem._space.upper]).all():
        remarks.append(f"Open axes are taken to end at ±{FAR:.2g}.")
    return Proved(found.lower, found.upper, bool(is_narrow), " ".join(remarks))


_COARSE_GRID = "The coupling's cells set the width, which falls as the square of their size."
_LOOSE = "The engine's answer is too rough for more, or the functions need more cells than are allowed."


def _answer_of(solution: PotentialSolution) -> Answer:
    task, plan, summary = solution._task, solution._evidence.plan, solution._summary
    frame, (unit, units) = task.frame, solution._scales()

    def moves(points: Array) -> Array:
        starts = frame.to_canonical(points)
        return np.nan_to_num((plan.map(task, starts) - starts) @ frame.basis.T, posinf=0.0, neginf=0.0)

    coupling: dict[str, Any] = {}
    if isinstance(plan, GridPlan):
        coupling["potential"] = lambda points: unit * potential_of(plan, task, frame.to_canonical(points))
        if np.array_equal(frame.basis, np.diag(frame.lengths)):  # turned cells are no boxes
            coupling["kernel"] = lambda to_cells: kernel_of(plan, frame, to_cells)
    spreads = np.sqrt(np.diag(frame.basis @ task.source.cov @ frame.basis.T))
    return Answer(
        solution.value,
        max(solution._scale, 0.0) if np.isfinite(solution._scale) else unit,
        unit,
        tuple(
            centre + spread * np.linspace(-6, 6, 25)
            for centre, spread in zip(frame.centre, spreads, strict=True)
        ),
        moves,
        np.array(summary["final"]["mean"], float),
        [None if c.multiplier is None else -np.asarray(c.multiplier) for c in solution.constraints],
        [np.asarray(size * condition.scale) for size, condition in zip(units, task.conditions, strict=True)],
        **coupling,
    )
