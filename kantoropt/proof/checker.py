"""The way in: a stored problem, and the bounds that certificates give it."""

import contextlib
import copy
import hashlib
import operator
import pickle
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from kantoropt.formula.interval import Array, Interval
from kantoropt.proof.certificate import Branch, Declined, Dual, Effort, Kernel, Map, Mixture, numbers
from kantoropt.proof.lower import lower_bound, possible_means
from kantoropt.proof.plans import outcome_of
from kantoropt.proof.statement import Statement
from kantoropt.proof.upper import upper_bound


class Checker:
    """Each method returns what is so, or raises `Declined`.

    `document` and `arrays` are the stored form of a problem. It remembers what it has worked out, by the
    content of the certificate, so that whoever makes one can try its parts first at no extra cost.
    """

    def __init__(self, document: Mapping[str, Any], arrays: Mapping[str, Array], effort: Effort) -> None:
        with declining():
            self.statement = Statement(document, arrays, effort)
        self._known: dict[bytes, Any] = {}

    def lower(self, dual: Dual | Branch, means: Interval | None = None) -> float:
        """No plan that meets the task costs less. With `means`, none whose final mean is in that box."""
        means = means or self.means()
        if isinstance(dual, Dual):
            found = self._once(lower_bound, dual, means)
            return found if self.statement.is_work else max(found, 0.0)
        with declining():
            below, above = halves(means, operator.index(dual.axis), float(numbers(dual.place)))
        return min(self.lower(dual.below, below), self.lower(dual.above, above))

    def upper(self, mixture: Mixture) -> float:
        """Some plans meet the task, and the least that they cost is no more than this."""
        outcomes = [self.outcome(plan, mixture.refuge, mixture.centre) for plan in mixture.plans]
        with declining():
            return upper_bound(self.statement, outcomes, mixture)

    def means(self) -> Interval:
        return self._once(possible_means)

    def outcome(self, plan: Map | Kernel, refuge: Array, centre: Array) -> Interval:
        return self._once(outcome_of, plan, refuge, centre)

    def _once(self, work: Callable[..., Any], *given: Any) -> Any:
        key = hashlib.sha256(pickle.dumps((work.__name__, given))).digest()
        with declining():
            if key not in self._known:
                self._known[key] = work(self.statement, *given)
        return copy.deepcopy(self._known[key])


def halves(box: Interval, axis: int, place: float) -> tuple[Interval, Interval]:
    below, above = box.high.copy(), box.low.copy()
    below[axis] = above[axis] = np.clip(place, box.low[axis], box.high[axis])
    return Interval(box.low, below), Interval(above, box.high)


@contextlib.contextmanager
def declining() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (IndexError, ValueError, TypeError) as error:
        raise Declined(f"the certificate does not fit the problem ({error})") from None
