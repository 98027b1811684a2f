"""The ways in which a request is refused."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The input is malformed, or beyond a stated limit.

    Examples
    --------
    >>> ko.Gaussian(0, std=-1)
    Traceback (most recent call last):
    kantoropt.errors.InputError: gaussian.std must be positive, not -1.
    """


class Infeasible(Exception):
    """No distribution meets the task. The message names the constraints that clash.

    Examples
    --------
    >>> task = [ko.Mean() >= 1, ko.Mean() <= 0]
    >>> ko.solve(ko.Problem(ko.Gaussian(0, std=1), task, duration=1, diffusion=1))  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    kantoropt.errors.Infeasible: ...
    """


class IllPosed(Exception):
    """The task can be met, but no plan is the cheapest. The message says what to ask instead.

    Examples
    --------
    Ever finer ripples lower the entropy at a vanishing cost in transport.

    >>> task = [ko.Entropy() <= 0]
    >>> ko.solve(ko.Problem(ko.Gaussian(0, std=1), task, duration=1, diffusion=1))  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    kantoropt.errors.IllPosed: ...
    """


class InaccurateWarning(UserWarning):
    """The bracket is wider than was asked, or no finite potential achieves the optimum.

    Examples
    --------
    >>> import warnings
    >>> task = [ko.Probability("x > 0") <= 0.1]
    >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), task, duration=1, diffusion=1))
    >>> with warnings.catch_warnings(action="error", category=ko.InaccurateWarning):  # doctest: +ELLIPSIS
    ...     s.protocol.potential(0.5, 0)
    Traceback (most recent call last):
    kantoropt.errors.InaccurateWarning: No finite potential achieves this optimum: ...
    """


class DataWarning(UserWarning):
    """Data were used, but something in them was left out, assumed, or looks wrong.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always", category=ko.DataWarning) as caught:
    ...     problem = ko.Problem(ko.Samples([0.3, np.nan, 1.2, 0.8]), duration=1, diffusion=1)
    >>> str(caught[0].message)[:48]
    'samples: 1 of 4 rows are left out as lost frames'
    """


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or else all of them."""
    choices = sorted(known)
    nearest = difflib.get_close_matches(str(word), choices, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(choices)}."
