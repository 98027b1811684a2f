"""Damped Newton iteration. The caller knows the linear algebra, and what counts as progress."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from kantoropt.numerics.arrays import Array

State = TypeVar("State")
Step = TypeVar("Step")


class Iterated(NamedTuple, Generic[State]):
    state: State
    converged: bool
    steps: int


def newton(
    state: State,
    direction: Callable[[State], Step | None],
    advance: Callable[[State, Step, float], State | None],
    most_steps: int,
    shrink: float = 0.5,
    most_cuts: int = 20,
) -> Iterated[State]:
    """Take steps until `direction` gives None, which says that the state is a solution.

    `advance(state, step, length)` gives the state after that share of the step, or None if it is no
    better. The length then shrinks. If no length helps, the iteration ends without having converged.

    >>> found = newton(1.0, lambda x: None if abs(x * x - 2) < 1e-12 else 1 / x - x / 2,
    ...                lambda x, step, length: x + length * step, most_steps=20)
    >>> round(found.state, 6), found.converged
    (1.414214, True)
    """
    for steps in range(most_steps):
        if (step := direction(state)) is None:
            return Iterated(state, True, steps)
        for cuts in range(most_cuts + 1):
            if (moved := advance(state, step, shrink**cuts)) is not None:
                break
        else:
            return Iterated(state, False, steps + 1)
        state = moved
    return Iterated(state, False, most_steps)


def newton_each(
    points: Array,
    direction: Callable[[Array, Array], tuple[Array, Array]],
    advance: Callable[[Array, Array], tuple[Array, Array]],
    most_steps: int,
    shrink: float = 0.5,
    most_cuts: int = 20,
) -> tuple[Array, Array]:
    """`newton` for many small problems at once, one in each row. Gives the points, and which converged.

    Both functions take some of the points, and the numbers of their rows. `direction` gives the steps, and
    says which rows are solved. `advance` gets trial points. It gives them back, moved into their domain if
    need be, and says which are better.
    """
    points, converged = np.array(points, float), np.zeros(len(points), bool)

    def steps_of(rows: Array) -> tuple[Array, Array] | None:
        if not len(rows):
            return None
        steps, converged[rows] = direction(points[rows], rows)
        return rows[~converged[rows]], steps[~converged[rows]]

    def improved(_: Array, step: tuple[Array, Array], __: float) -> Array:
        (rows, steps), moved = step, np.zeros(len(points), bool)
        for cuts in range(most_cuts + 1):
            if not len(rows):
                break
            tried, better = advance(points[rows] + shrink**cuts * steps, rows)
            points[rows[better]], moved[rows[better]] = tried[better], True
            rows, steps = rows[~better], steps[~better]
        return np.flatnonzero(moved)

    newton(np.arange(len(points)), steps_of, improved, most_steps)
    return points, converged
