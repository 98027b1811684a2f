"""Interpolation, forbidden cells, and how a table sits on a domain."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator

from kantoropt import Boltzmann, Density, Domain, InputError, Problem
from kantoropt.model.table import Table
from kantoropt.numerics.arrays import tensor_points

seeded = settings(derandomize=True, deadline=None, max_examples=25)


def at(table, points):
    return table._values(np.reshape(points, (-1, table._dim)).astype(float), "xyz")


def placed(table, **domain):
    space = Problem(Boltzmann(table), duration=1, diffusion=1, domain=Domain(**domain))._space
    return table._on_domain(space.lower, space.upper, space.periodic), space


def rough_table(seed, dim):
    random = np.random.default_rng(seed)
    nodes = [np.cumsum(random.uniform(0.2, 1, random.integers(2, 7))) for _ in range(dim)]
    return nodes, np.round(random.normal(size=tuple(map(len, nodes))) ** 3, 1), random


@seeded
@given(st.integers(0, 10**6))
def test_a_line_is_scipys_pchip(seed):
    (x,), values, random = rough_table(seed, 1)
    points = random.uniform(x[0], x[-1], 200)
    assert at(Table(x, values), points) == pytest.approx(PchipInterpolator(x, values)(points), abs=1e-12)


@seeded
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_it_meets_the_nodes_and_stays_between_the_corners_of_each_cell(seed, dim):
    nodes, values, random = rough_table(seed, dim)
    table = Table(nodes, values)
    assert at(table, tensor_points(nodes)) == pytest.approx(values.ravel(), abs=1e-12)
    for cell in np.ndindex(*(len(line) - 1 for line in nodes)):
        inside = np.stack(
            [random.uniform(*line[k : k + 2], 50) for line, k in zip(nodes, cell, strict=True)], 1
        )
        corners, found = values[tuple(slice(k, k + 2) for k in cell)], at(table, inside)
        assert corners.min() - 1e-12 <= found.min() <= found.max() <= corners.max() + 1e-12


@seeded
@given(st.integers(0, 10**6))
def test_the_gradient_is_continuous_across_cells(seed):
    (x, y), values, random = rough_table(seed, 2)
    table, step = Table((x, y), values), np.array([1e-7, 0])
    edges = tensor_points([x[1:-1], random.uniform(y[0], y[-1], 20)])
    before, on, after = (at(table, edges + k * step) for k in (-1, 0, 1))
    assert (after - on) / 1e-7 == pytest.approx((on - before) / 1e-7, abs=1e-2)


def test_a_smooth_surface_converges_at_second_order_or_better():
    def surface(points):
        return np.sin(points[:, 0] + 0.6 * points[:, 1]) + points[:, 0] * points[:, 1] / 4

    points, errors = np.random.default_rng(0).uniform(-2, 2, (5000, 2)), []
    for count in (21, 81):
        nodes = [np.linspace(-2, 2, count)] * 2
        table = Table(nodes, surface(tensor_points(nodes)).reshape(count, count))
        errors.append(np.abs(at(table, points) - surface(points)).mean())
    assert errors[1] < min(errors[0] / 16, 1e-5)


def test_an_infinite_node_forbids_its_own_cell_and_no_more():
    values = np.add.outer(np.arange(5.0), np.arange(5.0))
    values[2, 2] = values[0, 4] = np.inf
    table = Table((range(5), range(5)), values)
    points = np.random.default_rng(0).uniform(0, 4, (4000, 2))
    found = at(table, points)
    assert (np.isinf(found) == np.isinf(values[tuple(np.round(points).astype(int).T)])).all()
    assert (found >= 0).all() and found[np.isfinite(found)].max() <= 8
    assert {1.5, 2.5} <= set(table._landmarks(0))


@pytest.mark.parametrize(
    "nodes",
    [
        (np.arange(60) + 0.5) * np.pi / 30 - np.pi,
        np.arange(60) * np.pi / 30 - np.pi,
        np.arange(61) * np.pi / 30 - np.pi,
        np.arange(-2, 63) * np.pi / 30 - np.pi,
    ],
    ids=["centres", "left edges", "repeated end", "padded"],
)
def test_a_periodic_table_closes_over_the_seam(nodes):
    table, _ = placed(Table(nodes.round(5), np.sin(nodes + 0.5)), x=(-np.pi, np.pi), periodic=["x"])
    points = np.linspace(-10, 10, 2001)
    assert at(table, points) == pytest.approx(np.sin(points + 0.5), abs=2e-3)
    assert at(table, [-np.pi, np.pi]) == pytest.approx(np.sin(np.pi + 0.5), abs=1e-4)


def test_a_periodic_domain_may_start_anywhere():
    nodes = np.arange(-175, 180, 10)
    table, _ = placed(Table(nodes, np.sin(np.radians(nodes))), x=(0, 360), periodic=["x"])
    assert at(table, [200, 330]) == pytest.approx(np.sin(np.radians([200, 330])), abs=1e-3)
    assert table._landmarks(0) == pytest.approx(np.arange(5, 360, 10))


@pytest.mark.parametrize(
    ("nodes", "ends"), [(np.arange(0.05, 1, 0.1), (0, 1)), (np.arange(0, 361, 10), (0, 360))]
)
def test_a_periodic_axis_with_no_ends_takes_a_whole_turn(nodes, ends):
    _, space = placed(Table(nodes, np.arange(len(nodes))), periodic=["x"])
    assert (space.lower[0], space.upper[0]) == pytest.approx(ends)


def test_walls_may_be_up_to_a_cell_beyond_the_nodes():
    table = Table([0.5, 1.5, 2.5], [3, 1, 2])
    assert placed(table)[1].upper[0] == 2.5
    assert at(placed(table, x=(0, 3))[0], [0, 3]).tolist() == [3, 2]
    for domain in ({"x": (0, 5)}, {"x": (0, np.inf)}, {"x": (0, 360), "periodic": ["x"]}):
        with pytest.raises(InputError, match="covers 0.5 to 2.5"):
            placed(table, **domain)


def test_degrees_on_a_domain_in_radians_are_refused():
    with pytest.raises(InputError, match="same unit"):
        placed(Table(np.arange(-180, 180), np.zeros(360)), x=(-np.pi, np.pi), periodic=["x"])


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda: Table([0, 1, 2], [1, 2]), r"shape \(2,\), not \(3,\)"),
        (lambda: Table([0, 1, 1], [1, 2, 3]), "no two the same"),
        (lambda: Table([0, 1], [1, -np.inf]), "-inf"),
        (lambda: Table([0, 1], ["a", "b"]), "array of numbers"),
        (lambda: Table("pmf.dat", [1, 2]), "keyword"),
        (lambda: Table(None), "a row for each point"),
        (lambda: Density(Table([0, 1], [1, -1])), "never negative"),
    ],
)
def test_bad_arrays_are_refused(build, complaint):
    with pytest.raises(InputError, match=complaint):
        build()
