"""The same problem drawn again: its samples by the circular block bootstrap, its tables by their errors."""

from collections.abc import Iterator

import numpy as np

from kantoropt.errors import InputError
from kantoropt.model.data import data_in, with_data
from kantoropt.model.domain import Space
from kantoropt.model.problem import Problem
from kantoropt.model.samples import Samples
from kantoropt.model.series import autocorrelation_time
from kantoropt.model.table import Table
from kantoropt.numerics.arrays import Array

_FEWEST_BLOCKS = 8
_MOST_DRAWS = 100


def samples_in(problem: Problem) -> list[Samples]:
    return list(dict.fromkeys(law for law in problem._laws() if isinstance(law, Samples)))


def correlation_time(samples: Samples, space: Space) -> float:
    """The longest of any coordinate or its square, in samples. On a circle, of its cosine or sine."""
    series = []
    for k, column in enumerate((samples._data - samples._mean).T):
        if space.periodic[k]:
            angle = 2 * np.pi * column / (space.upper[k] - space.lower[k])
            series += [np.cos(angle), np.sin(angle)]
        else:
            scaled = column / column.std()
            series += [scaled, scaled**2]
    return max(map(autocorrelation_time, series))


def block_length(samples: Samples, space: Space) -> int:
    """How many consecutive samples are drawn together.

    This is twice the length of least mean squared error for a first-order autoregression (Politis and White,
    2004), because short blocks understate the error.
    """
    count, time = len(samples._data), correlation_time(samples, space)
    best = (1.5 * count * ((time - 1 / time) / 2) ** 2) ** (1 / 3)
    return max(1, min(round(2 * best), count // _FEWEST_BLOCKS))


def resampled(problem: Problem, count: int, seed: int) -> list[Problem]:
    """`count` bootstrap copies of the problem, or none if it holds no samples."""
    lengths = {samples: block_length(samples, problem._space) for samples in samples_in(problem)}
    if not lengths:
        return []
    random = np.random.default_rng(seed)
    draws = (
        {samples: _Redrawn(samples, length, random) for samples, length in lengths.items()}
        for _ in range(count)
    )
    return [with_data(problem, problem, draw) for draw in draws]


def tables_with_errors(problem: Problem) -> list[Table]:
    return [data for data in data_in(problem) if isinstance(data, Table) and data._errors is not None]


def perturbed(problem: Problem, count: int, seed: int) -> Iterator[Problem]:
    """Copies of the problem in which each value of a table is off by a normal draw of its stated error."""
    random, tables = np.random.default_rng(seed), tables_with_errors(problem)
    for _ in range(count if tables else 0):
        yield with_data(problem, problem, {table: table._perturbed(random) for table in tables})


class _Redrawn(Samples):
    """It keeps a seed and not its points, so that many copies of a long trace take no room."""

    def __init__(self, original: Samples, length: int, random: np.random.Generator) -> None:
        self.__dict__.update(original.__dict__)
        self._original, self._length = original, length
        for draws_left in range(_MOST_DRAWS, -1, -1):
            self._seed = int(random.integers(2**63))
            try:
                self._measure()
                break
            except InputError:  # a draw from very few samples may have no spread
                if not draws_left:
                    raise

    def _points(self) -> Array:
        count = len(self._data)
        starts = np.random.default_rng(self._seed).integers(count, size=-(-count // self._length))
        return self._data.take((starts[:, None] + np.arange(self._length)).ravel()[:count], 0, mode="wrap")

    def _kernel_widths(self, space: Space) -> Array:
        """The repeats in a draw would pass for fine structure."""
        return self._original._smooth(space).widths
