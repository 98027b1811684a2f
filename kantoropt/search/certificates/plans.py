"""A plan for the checker, from an engine's map or coupling."""

import itertools

import numpy as np

from kantoropt.formula.planes import NOWHERE
from kantoropt.numerics.arrays import Array
from kantoropt.proof.cells import Cells, nodes_of
from kantoropt.proof.certificate import Grid, Kernel, Map
from kantoropt.proof.integral import Function
from kantoropt.proof.plans import is_one_to_one
from kantoropt.proof.statement import Statement
from kantoropt.search.certificates.answer import Answer
from kantoropt.search.certificates.grids import Bulk, enclosed, following_the_map
from kantoropt.search.certificates.targets import kernel_to_target


def plan_of(statement: Statement, bulk: Bulk, answer: Answer, u: Function) -> Map | Kernel:
    """`u` is the priced constraints, which tell on which side of an edge mass should end."""
    loss = statement.effort.loss
    if answer.kernel:
        return answer.kernel(statement.needs_entropy or statement.target is not None)
    if statement.target is not None:
        return kernel_to_target(statement, bulk, answer)
    if statement.dim == 1:
        line, moves = following_the_map(bulk.grid(256)[0], statement, answer, loss / 3000)
        settled = _settled(statement, bulk, line[:, None] + moves[:, None], u)[:, 0] - line
        if not statement.needs_entropy:
            return Map((line,), settled[None])
        is_flat = np.diff(line + moves) < 1e-9 * np.diff(line)  # only a point mass minds the side of an edge
        is_atom = np.append(is_flat, False) | np.append(False, is_flat)
        return _one_to_one(statement, (line,), np.where(is_atom, settled, moves)[None])
    if statement.needs_entropy:  # where a map bends sharply, it is monotone only on a fine grid
        for finer in (1, 2.5):
            grid = bulk.grid(np.minimum(finer * bulk.counts(loss, answer), 1000))
            moves = answer.moves(nodes_of(grid)).T.reshape(2, *map(len, grid))
            plan = _one_to_one(statement, grid, moves)
            if is_one_to_one(statement, plan.grid, plan.moves):
                break
        return plan
    grid = bulk.grid(bulk.counts(12 * loss))
    # A map may jump along any curve, so each cell goes to one point.
    centres = np.mean(Cells.of_grid(grid), axis=0)
    ends = np.arange(len(centres))[:, None]
    return Kernel(
        grid, ends, np.ones(ends.shape), _settled(statement, bulk, centres + answer.moves(centres), u)
    )


def at_rest(statement: Statement) -> Map:
    grid = tuple(np.array(ends) for ends in zip(statement.lower, statement.upper, strict=True))
    return Map(grid, np.zeros((statement.dim, *[2] * statement.dim)))


def refuge_for(statement: Statement, bulk: Bulk, answer: Answer, u: Function) -> Array:
    """A small box in which mass may end, near where much of it does."""
    points = nodes_of(bulk.grid(24))
    points = np.concatenate([points + answer.moves(points), points, nodes_of(statement.effort.grid)])
    reach = np.tile(1e-3 * bulk.widths, (len(points), 1))
    for _ in range(3):
        boxes = np.array([points - reach, points + reach])
        low, high, holes = enclosed(u, *boxes)
        is_safe = (holes == NOWHERE) & (high - low < 1e99)
        is_safe &= ((statement.lower < boxes[0]) & (boxes[1] < statement.upper)).all(axis=1)
        if is_safe.any():
            break
        reach = reach / 100
    harm = high + (points - bulk.centre) ** 2 @ statement.rates.low
    return boxes[:, np.argmin(np.where(is_safe, harm, np.inf))]


def _is_inside(statement: Statement, lower: Array, upper: Array) -> Array:
    is_circle = [k in statement.circles for k in range(statement.dim)]
    return (((statement.lower < lower) & (upper < statement.upper)) | is_circle).all(axis=1)


def _settled(statement: Statement, bulk: Bulk, ends: Array, u: Function) -> Array:
    """Mass that ends on a wall or on the edge of a region is moved a hair to the better side."""
    hair = np.minimum(1e-7, statement.effort.loss / statement.effort.stray) * bulk.widths
    hair = hair + 2e3 * np.spacing(np.abs(ends).max(axis=0))

    def harm_near(places: Array) -> tuple[Array, Array]:
        low, high, holes = enclosed(u, places - hair / 8, places + hair / 8)
        return low, np.where(
            (holes == NOWHERE) & _is_inside(statement, places - hair / 8, places + hair / 8), high, np.inf
        )

    low, high = harm_near(ends)
    if (on_edge := ~(high - low < statement.effort.loss)).any():
        steps = np.array(list(itertools.product((0, -1, 1), repeat=statement.dim))) * hair
        harms = [harm_near(ends[on_edge] + step)[1] for step in steps]
        ends[on_edge] += steps[np.argmin(harms, axis=0)]
    return ends


def _one_to_one(statement: Statement, grid: Grid, moves: Array) -> Map:
    """Far out, an engine's map may flatten or fold. A little of the identity and a smaller grid mend that."""
    for axis in statement.circles:
        np.moveaxis(moves, axis + 1, 0)[-1] = moves.take(0, axis + 1)
    if statement.dim == 1 and not statement.circles:
        moves = np.maximum.accumulate(grid[0] + moves, axis=1) - grid[0]
    for trim, identity in ((0, 1e-8), (0, 1e-5), (1, 1e-5), (3, 1e-3)):
        kept = [
            slice(None) if k in statement.circles else slice(trim, -trim or None)
            for k in range(statement.dim)
        ]
        plan = Map(
            tuple(line[part] for line, part in zip(grid, kept, strict=True)), moves[:, *kept] * (1 - identity)
        )
        if is_one_to_one(statement, plan.grid, plan.moves):
            break
    return plan
