"""Whether the summary that a file claims is supported by one that was derived afresh."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

_ENDS = ("lower", "upper")
# An older file may lack any other claim, which a later release added.
_REQUIRED = {*_ENDS, "value", "work", "status", "scope", "constraints", "final", "axes", "units", "kT"}
_REQUIRED |= {"entropy_production", "partial_entropy_production"}
_STATUSES = ("optimal", "inaccurate", "best_found")
_ROUNDING = 1e-12  # of a figure: another machine may round differently


@dataclass(frozen=True)
class Comparison:
    """Figures must have the same type and shape, and differ by at most `rtol` of their size.

    `scale` is the size of the cost, and `rounding` what is lost in adding a constant to it. `sizes` mirrors
    the summary, and gives the size of each figure that may be zero by chance. Any other is its own size.
    """

    rtol: float
    scale: float
    sizes: Mapping[str, Any]
    rounding: float = 0.0

    def fault(self, claims: Mapping[str, Any], derived: Mapping[str, Any]) -> str:
        """The first claim that is not supported, or an empty string."""
        if not 0 < self.rtol < 1:
            return f"The tolerance is {self.rtol}, but it must lie between 0 and 1."
        for key, found in derived.items():
            if key not in claims and key in _REQUIRED:
                return f"The claim {key} is missing."
            if key in claims and (fault := self._fault_in(key, claims[key], found, derived)):
                return fault
        lower, upper = ends(claims)
        value = upper if claims["value"] is None else claims["value"]
        if not (lower <= upper and (lower <= value <= upper or upper == math.inf)):
            return f"The claimed value {value} does not lie in the claimed bracket [{lower}, {upper}]."
        # A bracket that just met the tolerance may just miss it when it is derived again, and conversely.
        is_narrow = upper - lower <= self._allowance * (1 + self.rtol)
        is_wide = upper - lower >= self._allowance * (1 - self.rtol)
        fits = is_narrow if claims["status"] == "optimal" else is_wide and derived["status"] == "optimal"
        if claims["status"] != derived["status"] and not (fits and claims["status"] in _STATUSES):
            return f"The claimed status is {claims['status']!r:.40}, but it is {derived['status']!r}."
        return ""

    @property
    def _allowance(self) -> float:
        return self.rtol * self.scale + self.rounding

    def _fault_in(self, key: str, claimed: Any, found: Any, derived: Mapping[str, Any]) -> str:
        if key == "status":
            return ""
        if key in _ENDS:
            if claimed is not None and not _is_number(claimed):
                return _differs(f"{key} bound", claimed, found)
            sign, end = (1, ends(derived)[0]) if key == "lower" else (-1, ends(derived)[1])
            is_supported = claimed is None or sign * (claimed - end) <= self._allowance
            return "" if is_supported else _differs(f"{key} bound", claimed, end)
        if key in ("value", "work") and all(map(_is_number, (claimed, found, derived["upper"]))):
            return "" if abs(claimed - found) <= self._allowance else _differs(key, claimed, found)
        return self._mismatch(key, claimed, found, self.sizes.get(key))

    def _mismatch(self, name: str, claimed: Any, found: Any, size: Any) -> str:
        if isinstance(found, dict) and isinstance(claimed, dict) and claimed.keys() == found.keys():
            parts = [
                (f"{name}.{key}", claimed[key], found[key], size.get(key) if isinstance(size, dict) else size)
                for key in found
            ]
        elif isinstance(found, list) and isinstance(claimed, list) and len(claimed) == len(found):
            parts = [
                (f"{name}[{index}]", *pair, size[index] if isinstance(size, list) else size)
                for index, pair in enumerate(zip(claimed, found, strict=True))
            ]
        elif _is_number(found) and _is_number(claimed):
            allowed = _ROUNDING * abs(found) + self.rtol * (abs(found) if size is None else size)
            return "" if abs(claimed - found) <= allowed else _differs(name, claimed, found)
        else:
            return "" if type(claimed) is type(found) and claimed == found else _differs(name, claimed, found)
        return next(filter(None, (self._mismatch(*part) for part in parts)), "")


def ends(summary: Mapping[str, Any]) -> tuple[float, float]:
    lower, upper = summary["lower"], summary["upper"]
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308


def _differs(name: str, claimed: Any, found: Any) -> str:
    return f"The claimed {name} is {claimed!r:.80}, but the file supports {found!r:.80}."
