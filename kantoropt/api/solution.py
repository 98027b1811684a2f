"""The result of a solve, whatever the kind of control."""

from __future__ import annotations

import importlib
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from kantoropt.api.verify import Proved, Verified, beside_the_estimate, out_of_reach
from kantoropt.errors import InputError
from kantoropt.files.archive import FULL_CONTROL, Arrays, Header, read_archive, write_archive
from kantoropt.model.kinds import KINDS, module_of
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array
from kantoropt.report.progress import ProgressLine
from kantoropt.report.terminal import describe, interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from kantoropt.api.certify import Verdict
    from kantoropt.api.check import Check
    from kantoropt.api.options import Options
    from kantoropt.api.simulate import Replay, Simulation
    from kantoropt.engines.coupling.result import Coupling
    from kantoropt.knobs.protocol import KnobFinal, KnobProtocol
    from kantoropt.protocol.final import Final
    from kantoropt.protocol.protocol import Protocol
    from kantoropt.report.page import Page
    from kantoropt.states.protocol import FinalStates, RateProtocol


@dataclass(frozen=True)
class ConstraintResult:
    """What a solution does about one constraint.

    Attributes
    ----------
    constraint : str
        The constraint, in words.
    achieved : float, ndarray or None
        The quantity in the final distribution. None where that distribution is fixed.
    multiplier : float, ndarray or None
        The derivative of the cost by the bound, or None where that is infinite.

    Examples
    --------
    The cost of a shift by m is m^2, whose slope at 2 is 4.

    >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1))
    >>> round(s.constraints[0].achieved, 6), round(s.constraints[0].multiplier, 6)
    (2.0, 4.0)
    """

    constraint: str
    achieved: float | Array | None
    multiplier: float | Array | None


class Solution(ABC):
    """A protocol that costs `value`, and an estimated bracket ``lower <= least cost <= upper``.

    `solve` and `load_solution` make it, and `verify` proves a bracket. Numbers are in the problem's units,
    and entropy is in units of Boltzmann's constant. Printing it gives a summary.

    Examples
    --------
    >>> import kantoropt as ko
    >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1))
    >>> s.status, round(s.value, 6), s.lower <= 4 <= s.upper
    ('optimal', 4.0, True)
    """

    # Each kind of control has a subclass, which fills in the abstract members. See `model.kinds`.
    _candidates: ClassVar[tuple[str, ...]]  # the arguments of `certify` that it can judge

    def __init__(self, problem: Problem, summary: dict[str, Any], rtol: float) -> None:
        self._problem, self._summary, self._rtol = problem, summary, rtol

    def _number(self, key: str, missing: float) -> float:
        return missing if self._summary[key] is None else self._summary[key]

    @property
    def value(self) -> float:
        """The cost of the protocol."""
        return self._number("value", np.inf)

    @property
    def lower(self) -> float:
        """The estimated lower bound on the cost. With knobs, it is that of the whole potential."""
        return self._number("lower", -np.inf)

    @property
    def upper(self) -> float:
        """The cost of a protocol that meets the task, plus its numerical error; inf if none was found."""
        return self._number("upper", np.inf)

    @property
    def status(self) -> str:
        """How the solve ended.

        ``"optimal"``: the bracket is as narrow as was asked. ``"inaccurate"``: it is wider.
        ``"best_found"``: the problem is not convex, and the best protocol found lies above the lower bound.
        """
        return self._summary["status"]

    @property
    def scope(self) -> str:
        """What the bracket is about: "continuous", "gaussian", "grid", "knobs" or "states"."""
        return self._summary["scope"]

    @property
    def entropy_production(self) -> float:
        """The unweighted entropy production, in units of Boltzmann's constant."""
        return self._number("entropy_production", np.inf)

    @property
    def partial_entropy_production(self) -> Array:
        """Each axis's share of the entropy production."""
        return np.array(self._summary["partial_entropy_production"], float)

    @property
    def work(self) -> float | None:
        """The mean work done on the particle. None unless the cost is work."""
        return self._summary["work"]

    @property
    def sampling_error(self) -> float | None:
        """The standard error of the optimum, if the problem holds samples. It is not in the bracket."""
        return self._summary.get("sampling_error")

    @property
    def table_error(self) -> float | None:
        """The standard error of the optimum, if a table has a column of errors. It is not in the bracket."""
        return self._summary.get("table_error")

    @property
    def constraints(self) -> tuple[ConstraintResult, ...]:
        """For each constraint, in order: the value achieved, and the price of moving its bound."""

        def numeric(value: Any) -> Any:
            return np.array(value, float) if isinstance(value, list) else value

        return tuple(
            ConstraintResult(entry["constraint"], numeric(entry["achieved"]), numeric(entry["multiplier"]))
            for entry in self._summary["constraints"]
        )

    @property
    def coupling(self) -> Coupling | None:
        """The coupling engine's matrix, grid and CVXPY problem. None after any other engine, or a reload."""
        return None

    def map(self, x: ArrayLike) -> Array:
        """The optimal transport map T: where the mass that starts at `x` ends.

        Only control of the whole potential has one.

        Parameters
        ----------
        x : array_like
            Any shape on one axis; otherwise ``(..., d)``.

        Returns
        -------
        ndarray
            Of the shape of `x`. On a periodic axis, it lies between the two ends.

        Examples
        --------
        >>> import kantoropt as ko
        >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1))
        >>> s.map([0, 1]).round(6)
        array([2., 3.])
        """
        raise InputError("Only control of the whole potential has a transport map. See `protocol`.")

    @property
    @abstractmethod
    def final(self) -> Final | KnobFinal | FinalStates:
        """The final distribution. Its class is that of the control: a whole potential, knobs or states."""

    @property
    @abstractmethod
    def protocol(self) -> Protocol | KnobProtocol | RateProtocol:
        """What to do at each time, and how the distribution follows: a potential, a schedule or rates."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the problem and the whole result to one file, which `load_solution` opens.

        Parameters
        ----------
        path : str or path
            By custom it ends in ``.npz``. The file is either written whole or left untouched.

        Examples
        --------
        >>> import kantoropt as ko
        >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1))
        >>> s.save("shift.npz")
        """
        write_archive(path, self._problem._kind_name or FULL_CONTROL, *self._pack())

    @abstractmethod
    def check(self) -> Check:
        """Estimate the bracket afresh from the stored result, with no search, and compare it with the claim.

        Returns
        -------
        Check
            True if they agree. It has `ok`, `lower`, `upper` and `message`.

        Examples
        --------
        >>> import kantoropt as ko
        >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1))
        >>> s.check().ok
        True
        """

    def verify(self, rtol: float | None = None) -> Verified:
        """Prove a bracket on the optimum, in interval arithmetic that rests on none of the solver's figures.

        A dual potential gives the lower end, and a mixture of plans that meets the task exactly gives the
        upper. Afterwards the summary and the report show both brackets.

        Parameters
        ----------
        rtol : float, optional
            The width to aim at, as in `solve`. By default 1e-4 on one axis, 1e-2 on two, 1e-6 with states.

        Returns
        -------
        Verified
            It has `lower`, `upper`, `ok` and `message`. What cannot be verified gives infinite ends at once.

        Examples
        --------
        >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), [ko.Variance() <= 0.25], duration=1, diffusion=1))
        >>> proof = s.verify()
        >>> proof.ok, proof.lower <= 0.25 <= proof.upper
        (True, True)
        """
        from kantoropt.api.options import Options

        rtol = Options(self._proof_rtol(self._problem) if rtol is None else rtol).check(self._problem).rtol
        with ProgressLine() as line:
            proved = self._prove(rtol, line.bar)
        is_comparable = self.scope not in ("grid", "gaussian")
        found = beside_the_estimate(proved, (self.lower, self.upper) if is_comparable else None, rtol)
        self._summary = {**self._summary, "verified": found._as_json()}
        return found

    def plot(self, ax: Axes | list[Axes] | None = None) -> Axes:
        """Draw the initial and final distributions, and beside them the map or the protocol.

        Parameters
        ----------
        ax : Axes or pair of Axes, optional
            One Matplotlib axes gets the distributions alone. By default a new figure is made.

        Returns
        -------
        Axes
            That of the distributions.

        Examples
        --------
        >>> import kantoropt as ko
        >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1))
        >>> s.plot().figure.savefig("shift.png")
        """
        from kantoropt.report.style import panels_of

        panels = panels_of(ax)
        with np.errstate(all="ignore"):
            self._draw(panels)
        return panels[0]

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page, with a time slider over the protocol.

        Parameters
        ----------
        path : str or path
            By custom it ends in ``.html``.

        Examples
        --------
        >>> import kantoropt as ko
        >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1))
        >>> s.report("shift.html")
        """
        from kantoropt.report.page import write_page

        write_page(self, path)

    @classmethod
    @abstractmethod
    def _solve(cls, problem: Problem, options: Options, bootstrap: bool) -> tuple[Solution, str]:
        """The solution, and what stopped the search early, if anything did."""

    @classmethod
    @abstractmethod
    def _certify(cls, problem: Problem, name: str, candidate: Any, rtol: float, columns: Any) -> Verdict:
        """`name` is one of `_candidates`."""

    @classmethod
    @abstractmethod
    def _unpack(cls, header: Header, arrays: Arrays) -> Solution: ...

    @abstractmethod
    def _pack(self) -> tuple[Header, Arrays]:
        """By custom the header has the stored form as "problem", and the summary as "claims"."""

    @abstractmethod
    def _simulate(self, replay: Replay) -> Simulation: ...

    @abstractmethod
    def _draw(self, panels: list[Axes]) -> None:
        """On one axes, or two."""

    @abstractmethod
    def _page(self) -> Page: ...

    @classmethod
    def _proof_rtol(cls, problem: Problem) -> float:
        return 1e-4 if problem._space.dim == 1 else 1e-2

    def _prove(self, rtol: float, progress: Callable[[float, str], None]) -> Proved:
        """`progress` takes the share that is done, and what is being done."""
        return out_of_reach("The checker does not cover this kind of control.")

    def _scales(self) -> tuple[float, list[Array]]:
        """The size of the cost, and of each constraint's quantity, beside which a figure may be dust."""
        return abs(self.value), [np.ones(()) for _ in self._summary["constraints"]]

    def _shortfall(self, stopped: str) -> str:
        """Why the status is "inaccurate"."""
        cause = stopped or "the engine reached its finest level"
        if self.upper == np.inf:
            return (
                f"No plan that meets the task was found before {cause}, so only the lower bound holds. "
                "The task may be infeasible, or lie on the very edge of what is possible."
            )
        bracket = interval(self.lower, self.upper)
        return f"The bracket {bracket} is wider than rtol {self._rtol:g}: {cause}."

    def _repr_html_(self) -> str:
        from kantoropt.report.notebook import notebook_html

        return notebook_html(self)

    def __str__(self) -> str:
        try:
            return describe(self._summary, self._problem._is_weighted)
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError("This result's claims are damaged. `check()` says which.") from error

    def __repr__(self) -> str:
        figures = f"value={self.value!r}, lower={self.lower!r}, upper={self.upper!r}"
        return f"Solution(status={self.status!r}, {figures})"


def solution_class(kind: str | None) -> type[Solution]:
    """The class that serves a kind of control. None is the whole potential."""
    if kind is None:
        return importlib.import_module("kantoropt.api.potential.solution").SOLUTION
    return module_of(kind, "solution").SOLUTION


def _unpacked(kind: str | None, header: Header, arrays: Arrays) -> Solution:
    return solution_class(kind)._unpack(header, arrays)


_NUMBERS = ("value", "lower", "upper", "entropy_production", "work")
_OTHERS = {"status": str, "scope": str, "final": dict, "constraints": list, "axes": list, "units": dict}


def load_solution(path: str | os.PathLike[str]) -> Solution:
    """Open a saved result. It reads no other file, and runs no stored code.

    Parameters
    ----------
    path : str or path
        A file from `Solution.save` or ``kantoropt solve --out``.

    Returns
    -------
    Solution
        Its figures are the file's claims until `check` has confirmed them.

    Examples
    --------
    >>> import kantoropt as ko
    >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1))
    >>> s.save("shift.npz")
    >>> ko.load_solution("shift.npz").value == s.value
    True
    """
    readers = {kind or FULL_CONTROL: partial(_unpacked, kind) for kind in (None, *KINDS)}
    solution = read_archive(path, readers)
    claims = solution._summary
    claims.pop("verified", None)  # a file's word is no proof
    whole = all(isinstance(claims.get(key, ""), float | int | None) for key in _NUMBERS)
    if not whole or not all(isinstance(claims.get(key), kind) for key, kind in _OTHERS.items()):
        raise InputError(f"{path} is damaged: some of its figures are missing.")
    return solution
