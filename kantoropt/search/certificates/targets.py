"""A kernel that ends in a fixed distribution."""

import numpy as np

from kantoropt.numerics.arrays import Array
from kantoropt.proof.cells import Cells, nodes_of
from kantoropt.proof.certificate import Grid, Kernel
from kantoropt.proof.integral import Function
from kantoropt.proof.statement import Statement
from kantoropt.search.certificates.answer import Answer
from kantoropt.search.certificates.grids import Bulk

_WINDOW = 3  # final cells on either side of a cell's image
_SWEEPS = 300


def kernel_to_target(statement: Statement, bulk: Bulk, answer: Answer) -> Kernel:
    return (_on_a_line if statement.dim == 1 else _in_a_plane)(statement, bulk, answer)


def _on_a_line(statement: Statement, bulk: Bulk, answer: Answer) -> Kernel:
    """Each cell goes to its own image."""
    (line,), first, last = (
        bulk.grid(bulk.counts(statement.effort.loss)),
        statement.lower[0],
        statement.upper[0],
    )
    images = line + answer.moves(line[:, None])[:, 0]
    if statement.circles:  # a cell's image must not lie across the seam
        seams = np.array([first, last])[(images[0] < [first, last]) & ([first, last] < images[-1])]
        line, images = np.sort([np.append(line, np.interp(seams, images, line)), np.append(images, seams)])
    middles = images[1:] / 2 + images[:-1] / 2
    if statement.circles:
        images, middles = (
            first + (part - first) % (last - first) for part in (np.append(images, first), middles)
        )
        images = np.append(images, last)
    final = np.unique(images.clip(first, last))
    ends = np.searchsorted(final[1:-1], middles)[np.diff(line) > 0, None]
    return Kernel((np.unique(line),), ends, np.ones(ends.shape), (final,))


def _in_a_plane(statement: Statement, bulk: Bulk, answer: Answer) -> Kernel:
    """Each cell is spread round its image, and Sinkhorn's scaling then gives each final cell its due."""
    from scipy.sparse import csr_array

    assert statement.target is not None
    loss = statement.effort.loss
    grid = bulk.grid(np.minimum(bulk.counts(3 * loss), 400))
    final = Bulk(statement, statement.target, loss).grid(np.array([0.8 * len(line) for line in grid]))
    centres = np.mean(Cells.of_grid(grid), axis=0)
    images, steps = centres + answer.moves(centres), nodes_of([np.arange(-_WINDOW, _WINDOW + 1.0)] * 2)
    ends, shares = np.zeros((len(centres), 1), int), np.ones((len(centres), 1))
    for k, line in enumerate(final):
        count, is_circle = len(line) - 1, k in statement.circles
        place = line[0] + (images[:, k] - line[0]) % (line[-1] - line[0]) if is_circle else images[:, k]
        place = np.interp(place, line, np.arange(count + 1))[:, None] - 0.5
        cells = np.round(place).astype(int) + steps[:, k].astype(int)
        shares = shares * np.exp(-((cells - place) ** 2) / 1.3)
        ends = ends * count + (cells % count if is_circle else cells.clip(0, count - 1))
    given, wanted = (
        _cell_masses(statement, statement.source, grid),
        _cell_masses(statement, statement.target, final),
    )
    matrix = csr_array(
        (shares.ravel(), ends.ravel(), np.arange(len(ends) + 1) * len(steps)), (len(given), len(wanted))
    )
    scaling = np.ones(len(wanted))
    for _ in range(_SWEEPS):
        arrived = scaling * (matrix.T @ (given / (matrix @ scaling)))
        scaling = np.clip(
            scaling * ((wanted + 1e-300) / (arrived + 1e-300)).clip(0.1, 10) ** 1.5, 1e-100, 1e100
        )
    return Kernel(grid, ends, shares * scaling[ends], final)


def _cell_masses(statement: Statement, log_density: Function, grid: Grid) -> Array:
    masses = statement.integrate(log_density, price_of_total=statement.effort.prices[0], grid=grid)
    found = masses.within_cells(grid).middle[:-1]
    return found / found.sum()
