"""`certify`: is a user's own solution the global optimum?"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import ArrayLike

from kantoropt.api.options import Options
from kantoropt.api.solution import Solution, solution_class
from kantoropt.api.verify import Verified
from kantoropt.errors import InputError
from kantoropt.model.distributions import Law
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array
from kantoropt.report.terminal import cost_unit, interval, number, table, verified_rows

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class Verdict:
    """The judgement of `certify`. Printing it gives a summary.

    Attributes
    ----------
    verdict : {"optimal", "suboptimal", "infeasible", "undecided"}
        "optimal": the candidate meets the task, within `tolerance` of the lower bound. "suboptimal": it
        meets the task, but `solution` is cheaper. "infeasible": it misses the task.
    cost : float
        The candidate's.
    excess : float
        `cost` less the lower bound.
    tolerance : float
        An excess up to this counts as none.
    message : str
        The reason for the verdict.
    solution : Solution
        The solver's own.

    Examples
    --------
    >>> import kantoropt as ko
    >>> problem = ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1)
    >>> found = ko.certify(problem, map=lambda x: 2 * x + 2)
    >>> found.verdict, round(found.cost, 4), round(found.excess, 4)
    ('suboptimal', 5.0, 1.0)
    """

    verdict: str
    cost: float
    excess: float
    tolerance: float
    message: str
    solution: Solution
    _constraints: list[dict[str, Any]] = field(default_factory=list, repr=False)
    _verified: Verified | None = field(default=None, repr=False)

    def __str__(self) -> str:
        unit = cost_unit(self.solution._summary)
        rows = [
            ("verdict", self.verdict),
            ("reason", self.message),
            ("candidate's cost", number(self.cost, 8) + unit),
            ("optimum", interval(self.solution.lower, self.solution.upper)),
            *verified_rows(self.solution._summary),
            ("excess", number(self.excess, 3) + unit),
            ("tolerance", number(self.tolerance, 2) + unit),
        ]
        for entry in self._constraints:
            reached = "" if entry["achieved"] is None else f"achieved {number(entry['achieved'], 8)}, "
            state = "met" if entry["met"] else "MISSED"
            rows.append(
                (
                    "constraint",
                    f"{entry['constraint']}: {reached}{state} at a tolerance of {entry['tolerance']:.2g}",
                )
            )
        return table(rows)


def certify(
    problem: Problem,
    *,
    map: Callable[[Array], ArrayLike] | Path | tuple[ArrayLike, ArrayLike] | None = None,
    final: Law | Path | ArrayLike | None = None,
    rtol: float | None = None,
    columns: Sequence[str | int] | None = None,
    schedule: Path | Mapping[str, ArrayLike] | None = None,
    verify: bool = False,
) -> Verdict:
    """Judge your own map, final distribution or schedule against the optimum. Give one of the three.

    Parameters
    ----------
    problem : Problem
    map : callable, path or pair of arrays, optional
        A transport map: a function, a table, or on one axis the arrays (x, T). For a whole potential.
    final : distribution, path or array_like, optional
        A final distribution, or a table of it, which is reached by its own optimal transport. For a whole
        potential, or for states, where it may be an array of probabilities.
    rtol : float, optional
        The relative excess that counts as none. The default is that of `solve`.
    columns : sequence of str or int, optional
        The columns of a table, by name or by position from 1.
    schedule : path or mapping, optional
        A table with a column for the time and one for each knob, or ``{"time": [...], "tilt": [...]}``.
        It is linear between its rows. For knobs.
    verify : bool, optional
        Rest the verdict on the verified lower bound. The default `rtol` is then that of `Solution.verify`.

    Returns
    -------
    Verdict
        The judgement, with the candidate's cost and the solver's own solution.

    Examples
    --------
    >>> import kantoropt as ko
    >>> problem = ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1)
    >>> ko.certify(problem, map=lambda x: x + 2).verdict
    'optimal'
    >>> ko.certify(problem, final=ko.Gaussian(1, std=1)).verdict
    'infeasible'
    """
    checked = Options(rtol).check(problem).rtol
    kind = solution_class(problem._kind_name)
    rtol = kind._proof_rtol(problem) if verify and rtol is None else checked
    offered = {"map": map, "final": final, "schedule": schedule}
    names = [name for name, candidate in offered.items() if candidate is not None]
    if len(names) != 1 or names[0] not in kind._candidates:
        wanted = "either " * (len(kind._candidates) > 1) + " or ".join(kind._candidates)
        raise InputError(
            f"For this problem, certify needs {wanted}, and was given {' and '.join(names) or 'nothing'}."
        )
    found = kind._certify(problem, names[0], offered[names[0]], rtol, columns)
    return _resting_on(found, found.solution.verify(rtol)) if verify else found


def _resting_on(found: Verdict, verified: Verified) -> Verdict:
    """The candidate's own cost is still an estimate; what it is compared with is proved."""
    found = replace(found, excess=found.cost - verified.lower, _verified=verified)
    if found.verdict == "optimal" and not abs(found.excess) <= found.tolerance:
        message = (
            "It meets the task, but the verified lower bound is too far off to show that it is the best."
        )
        return replace(found, verdict="undecided", message=message)
    return found
