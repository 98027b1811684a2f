"""Steps and minima of functions on a line, for many brackets at once."""

import numpy as np

from kantoropt.numerics.arrays import Array, PointFunction

_GOLDEN = (np.sqrt(5) - 1) / 2
_SECTIONS = 32
_SHARES = np.linspace(0, 1, _SECTIONS + 1)


def bisect(is_left: PointFunction, left: Array, right: Array, steps: int) -> tuple[Array, Array]:
    """Halve each bracket, keeping the half in which a boolean function turns from true to false."""
    for _ in range(steps if left.size else 0):
        middle = (left + right) / 2
        stays = is_left(middle)
        left, right = np.where(stays, middle, left), np.where(stays, right, middle)
    return left, right


def narrow_flips(test: PointFunction, left: Array, right: Array) -> tuple[Array, Array]:
    """The neighbouring numbers between which a boolean function changes. It takes few, large calls."""
    if not len(left):
        return left, right
    rows, left_state = np.arange(len(left)), test(left)
    for _ in range(14):
        inner = np.linspace(left, right, _SECTIONS + 1, axis=1)
        changed = test(inner.ravel()).reshape(inner.shape) != left_state[:, None]
        changed[:, 0], changed[:, -1] = False, True
        first = changed.argmax(axis=1)
        left, right = inner[rows, first - 1], inner[rows, first]
        if (right <= np.nextafter(left, np.inf) + 1e-24).all():
            break
    return left, right


def zoom_minimum(function: PointFunction, left: Array, right: Array, rounds: int) -> tuple[Array, Array]:
    """The place and value of the minimum in each bracket, in few calls. Each round gains a factor of 16."""
    rows = np.arange(len(left))
    for _ in range(rounds):
        inner = left[:, None] + (right - left)[:, None] * _SHARES
        values = function(inner.ravel()).reshape(inner.shape)
        best = values.argmin(axis=1)
        left, right = inner[rows, np.maximum(best - 1, 0)], inner[rows, np.minimum(best + 1, _SECTIONS)]
    return inner[rows, best], values[rows, best]


def golden_minimum(function: PointFunction, left: Array, right: Array, steps: int) -> tuple[Array, ...]:
    """The place and value of the minimum in each bracket, and how much lower the true one may be."""
    near, far = right - _GOLDEN * (right - left), left + _GOLDEN * (right - left)
    at_left, at_near, at_far, at_right = (function(point) for point in (left, near, far, right))
    for _ in range(steps):
        leftward = np.minimum(at_left, at_near) <= np.minimum(at_far, at_right)
        left, at_left = np.where(leftward, left, near), np.where(leftward, at_left, at_near)
        right, at_right = np.where(leftward, far, right), np.where(leftward, at_far, at_right)
        new = np.where(leftward, right - _GOLDEN * (right - left), left + _GOLDEN * (right - left))
        at_new = function(new)
        near, far = np.where(leftward, new, far), np.where(leftward, near, new)
        at_near, at_far = np.where(leftward, at_new, at_far), np.where(leftward, at_near, at_new)
    places, values = np.stack([left, near, far, right]), np.stack([at_left, at_near, at_far, at_right])
    best = values.argmin(axis=0)[None]
    with np.errstate(invalid="ignore"):
        error = 2 * np.abs(at_near - at_far) + np.abs(np.minimum(at_left, at_right) - values.min(axis=0))
    error = np.where(np.isfinite(error), error, 0.0)
    return np.take_along_axis(places, best, 0)[0], values.min(axis=0), error
