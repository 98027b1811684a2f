"""The way in: a stored problem, and the bounds that certificates give it."""

import contextlib
import hashlib
import pickle
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from kantoropt.formula.interval import Array, Interval
from kantoropt.proof.certificate import Branch, Declined, Dual, Effort, Kernel, Map, Mixture
from kantoropt.proof.lower import lower_bound
from kantoropt.proof.plans import Outcomes
from kantoropt.proof.statement import Statement
from kantoropt.proof.upper import upper_bound


class Checker:
    """Each method returns what is so, or raises `Declined`.

    `document` and `arrays` are the stored form of a problem. It remembers what it has worked out, by the
    content of the certificate, so that whoever makes one can try its parts first at no extra cost.
    """

    def __init__(self, document: Mapping[str, Any], arrays: Mapping[str, Array], effort: Effort) -> None:
        with _declining():
            self.statement = Statement(document, arrays, effort)
        self._outcomes: dict[bytes, Interval] = {}

    def lower(self, dual: Dual | Branch, means: Interval | None = None) -> float:
        """No plan that meets the task costs less. With `means`, none whose final mean is in that box."""
        with _declining():
            found = lower_bound(self.statement, dual, means)
        return found if self.statement.is_work else max(found, 0.0)

    def upper(self, mixture: Mixture) -> float:
        """Some plans meet the task, and the least that they cost is no more than this."""
        outcomes = [self.outcome(plan, mixture.refuge, mixture.centre) for plan in mixture.plans]
        with _declining():
            return upper_bound(self.statement, outcomes, mixture.weights, mixture.steering)

    def outcome(self, plan: Map | Kernel, refuge: Array, centre: Array) -> Interval:
        key = hashlib.sha256(pickle.dumps((plan, refuge, centre))).digest()
        with _declining():
            if key not in self._outcomes:
                self._outcomes[key] = Outcomes(self.statement, refuge, centre).of(plan)
        return Interval(self._outcomes[key].low.copy(), self._outcomes[key].high.copy())


@contextlib.contextmanager
def _declining() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (IndexError, ValueError, TypeError) as error:
        raise Declined(f"the certificate does not fit the problem ({error})") from None
