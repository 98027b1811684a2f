"""The verified bracket, whatever the kind of control, and what it says of the estimated one."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from kantoropt.report.summary import plain
from kantoropt.report.terminal import interval, table, verified_rows


class Proved(NamedTuple):
    """What the checker returned for one solution."""

    lower: float
    upper: float
    is_narrow: bool
    remark: str  # why it is not narrow, and what it assumes


@dataclass(frozen=True)
class Verified:
    """A proof that ``lower <= least cost <= upper``, from `Solution.verify`. It is true if `ok`.

    Attributes
    ----------
    lower, upper : float
        An end that could not be shown is infinite.
    ok : bool
        The bracket is as narrow as was asked, and overlaps the estimated one.
    message : str
        What was shown and assumed, or why no more was.

    Examples
    --------
    >>> problem = ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1)
    >>> proof = ko.solve(problem).verify()
    >>> proof.ok, proof.lower <= 4 <= proof.upper
    (True, True)
    """

    lower: float
    upper: float
    ok: bool
    message: str
    _rejects: bool = False

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return table(verified_rows({"verified": self._as_json()}))

    def __repr__(self) -> str:
        return f"Verified(ok={self.ok}, lower={self.lower!r}, upper={self.upper!r})"

    def _as_json(self) -> dict[str, Any]:
        return {"lower": plain(self.lower), "upper": plain(self.upper), "message": self.message}


def sentence(reason: str) -> str:
    return f"{reason[0].upper()}{reason[1:].rstrip('.')}."


def out_of_reach(reason: str) -> Proved:
    return Proved(-math.inf, math.inf, False, reason)


def beside_the_estimate(proved: Proved, estimated: tuple[float, float] | None, rtol: float) -> Verified:
    """`estimated` is None if that bracket is about another problem, as on a grid."""
    lower, upper, is_narrow, remark = proved
    if estimated and (estimated[1] < lower or upper < estimated[0]):
        verdict = (
            f"Rejected: the proof excludes the estimated bracket {interval(*estimated)}, which is false."
        )
        return Verified(lower, upper, False, f"{verdict} {remark}".strip(), _rejects=True)
    if is_narrow:
        verdict = "Proved." if upper < math.inf else "The lower bound is proved."
    elif math.isfinite(lower) and math.isfinite(upper):
        verdict = f"Proved, but wider than {rtol:g} of the cost's scale."
    elif math.isfinite(lower) or math.isfinite(upper):
        verdict = f"Only the {'lower' if math.isfinite(lower) else 'upper'} bound is proved."
    else:
        verdict = "Not verified."
    return Verified(lower, upper, is_narrow, f"{verdict} {remark}".strip())
