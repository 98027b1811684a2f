"""The density that stands for samples, and the block bootstrap."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

from kantoropt import KL, Domain, Gaussian, InputError, Mixture, Problem
from kantoropt.model.bootstrap import block_length, correlation_time, resampled
from kantoropt.model.samples import Samples
from kantoropt.numerics.arrays import tensor_points


def problem_of(points, **domain):
    return Problem(Samples(points), duration=1, diffusion=1, domain=Domain(**domain))


def log_density(problem, points):
    return problem._initial._log_density(problem._space, 1.0)(np.reshape(points, (-1, problem._space.dim)))


def assert_moments(problem, points, cells, tolerance):
    """By the midpoint rule, the density has mass 1 and the moments of the points."""
    points, space = points.reshape(len(points), -1), problem._space
    mean, spread = points.mean(axis=0), points.std(axis=0)
    cov = np.atleast_2d(np.cov(points.T, bias=True))
    lower = np.maximum(space.lower, np.minimum(points.min(axis=0) - 4 * spread, mean - 7 * spread))
    upper = np.minimum(space.upper, np.maximum(points.max(axis=0) + 4 * spread, mean + 7 * spread))
    grid = tensor_points([(np.arange(cells) + 0.5) / cells] * space.dim) * (upper - lower) + lower
    masses = np.exp(log_density(problem, grid)) * np.prod((upper - lower) / cells)
    z = (grid - mean) / spread
    assert masses.sum() == pytest.approx(1, abs=tolerance)
    assert masses @ z == pytest.approx(0, abs=tolerance)
    assert (z.T * masses) @ z == pytest.approx(cov / np.outer(spread, spread), abs=tolerance)
    stated = problem._initial._moments(space)
    assert stated[0] == pytest.approx(mean, rel=1e-9) and stated[1] == pytest.approx(cov, rel=1e-9, abs=0)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.integers(0, 10**6),
    st.sampled_from([7, 100, 5000]),
    st.sampled_from([(0, 1), (1e6, 1), (0, 1e-9)]),
    st.sampled_from([0.01, 1, 3, 50]),
)
def test_a_line_keeps_its_moments_with_walls_at_any_distance(seed, count, frame, gap):
    points = frame[0] + frame[1] * np.random.default_rng(seed).gamma(2, size=count)
    assert_moments(problem_of(points), points, 40_000, 1e-7)
    walls = (points.min() - gap * points.std(), points.max() + 2 * gap * points.std())
    assert_moments(problem_of(points, x=walls), points, 40_000, 1e-7)


@pytest.mark.parametrize(("dim", "cells"), [(2, 400), (3, 90)])
@pytest.mark.parametrize("walls", [{}, {"x": (0, 1)}])
def test_a_cloud_keeps_its_moments(dim, cells, walls):
    points = np.random.default_rng(0).random((300, dim)).cumsum(axis=1)
    assert_moments(problem_of(points, **walls), points, cells, 2e-4)


def test_no_moments_are_claimed_where_the_walls_leave_no_room_for_them():
    problem = problem_of([0.0, 1.0], x=(0, 1))
    assert problem._initial._moments(problem._space) is None
    assert_moments(problem_of([0.0, 1.0]), np.array([0.0, 1.0]), 40_000, 1e-7)


def test_narrow_wells_stay_apart():
    random = np.random.default_rng(0)
    problem = problem_of(random.choice([-1, 1], 20_000) + 0.1 * random.normal(size=20_000))
    x = np.linspace(-2, 2, 2001)
    truth = (stats.norm(-1, 0.1).pdf(x) + stats.norm(1, 0.1).pdf(x)) / 2
    assert np.trapezoid(np.abs(np.exp(log_density(problem, x)) - truth), x) < 0.05


def test_whole_pixels_make_no_comb():
    problem = problem_of(np.round(3 * np.random.default_rng(0).normal(size=100_000)))
    assert np.ptp(log_density(problem, np.linspace(-0.5, 0.5, 11))) < 0.03


def test_the_far_tails_are_gaussian():
    points = np.random.default_rng(0).normal(size=1000)
    near, far = log_density(problem_of(points), points.mean() + points.std() * np.array([100.0, 200.0]))
    assert far / near == pytest.approx(4, rel=0.01)


def test_a_wall_does_not_thin_the_density():
    problem = problem_of(np.random.default_rng(0).random(50_000), x=(0, 1))
    assert np.exp(log_density(problem, [0.0, 0.5, 1.0])) == pytest.approx(1, abs=0.08)


def test_a_circle_wraps_and_turns_with_its_samples():
    angles, x = np.random.default_rng(0).vonmises(3, 2, 20_000), np.linspace(-np.pi, np.pi, 1001)
    problem, turned = (problem_of(angles + turn, x=(-np.pi, np.pi), periodic=["x"]) for turn in (0, 2))
    density = np.exp(log_density(problem, x))
    assert np.trapezoid(density, x) == pytest.approx(1, abs=1e-6)
    assert density == pytest.approx(stats.vonmises(2, loc=3).pdf(x), abs=0.02)
    assert np.exp(log_density(turned, x + 2)) == pytest.approx(density, abs=1e-9)


@pytest.mark.parametrize(("sharpness", "count"), [(0.4, 200), (3, 30), (400, 100), (1e4, 5000)])
def test_a_circle_keeps_its_mean_cosine_and_sine(sharpness, count):
    angles = np.random.default_rng(0).vonmises(3, sharpness, count)
    x = np.linspace(-np.pi, np.pi, 200_000, endpoint=False)
    masses = np.exp(log_density(problem_of(angles, x=(-np.pi, np.pi), periodic=["x"]), x)) * (x[1] - x[0])
    assert masses.sum() == pytest.approx(1, abs=1e-9)
    assert masses @ np.exp(1j * x) == pytest.approx(np.exp(1j * angles).mean(), abs=1e-9)


def test_a_cylinder_keeps_the_moments_of_both_axes():
    random = np.random.default_rng(0)
    points = np.column_stack([random.vonmises(1, 1, 300), random.normal(size=300)])
    grid = tensor_points([np.linspace(-np.pi, np.pi, 200, endpoint=False), np.linspace(-9, 9, 500)])
    masses = np.exp(log_density(problem_of(points, x=(-np.pi, np.pi), periodic=["x"]), grid))
    for feature in (lambda p: np.exp(1j * p[:, 0]), lambda p: p[:, 1], lambda p: p[:, 1] ** 2):
        assert masses @ feature(grid) / masses.sum() == pytest.approx(feature(points).mean(), abs=1e-6)


def test_a_plumed_series_declares_its_circle(tmp_path):
    path = tmp_path / "COLVAR"
    path.write_text("#! FIELDS time phi\n#! SET min_phi -pi\n#! SET max_phi pi\n0 3.1\n1 -3.0\n2 2.9\n")
    space = problem_of(path)._space
    assert space.periodic[0] and space.upper[0] == np.pi


def test_many_axes_have_moments_but_no_density():
    points = np.random.default_rng(0).normal(size=(50, 4))
    problem = Problem(Samples(points), duration=1, diffusion=1, axes=list("abcd"))
    assert problem._initial._moments(problem._space)[1] == pytest.approx(np.cov(points.T, bias=True))
    with pytest.raises(InputError, match="more than 3 axes"):
        log_density(problem, points)


def test_a_data_frame_gives_its_positions():
    frame = pd.DataFrame({"frame": [0, 1, 2, 3], "y": [1.0, 5, 2, 4], "x": [0.5, 0.1, 0.2, 0.9]})
    assert Samples(frame)._data.tolist() == frame[["x", "y"]].to_numpy().tolist()
    assert Samples(frame, columns="Y")._mean == Samples(frame["y"])._mean == 3


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda: Samples([1.0, np.inf, 2.0]), "row 2"),
        (lambda: Samples([1.0, 1.0]), "do not spread"),
        (lambda: Samples([[0, 0], [1, 2], [2, 4]]), "do not spread"),
        (lambda: Samples(np.ones((2, 500))), "each sample a row"),
        (lambda: Samples([]), "no rows"),
        (lambda: Samples([1j, 2]), "real number"),
        (lambda: Samples(np.ma.masked_less([-9.0, 1, 2], 0)), "masked"),
        (lambda: problem_of([0.5, 0.7, 3], x=(0, 1)), "1 sample.s. lie outside"),
    ],
)
def test_bad_samples_are_refused(build, complaint):
    with pytest.raises(InputError, match=complaint):
        build()


@pytest.mark.parametrize(("memory", "count"), [(0.0, 20_000), (0.9, 50_000), (0.9, 300_000)])
def test_the_bootstrap_finds_the_error_of_a_correlated_mean(memory, count):
    noise = np.random.default_rng(1).normal(size=count)
    problem = problem_of(signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise))
    time = (1 + memory) / (1 - memory)
    assert correlation_time(problem._initial, problem._space) == pytest.approx(time, rel=0.2)
    assert block_length(problem._initial, problem._space) >= time
    means = [copy._initial._mean[0] for copy in resampled(problem, 150, seed=0)]
    assert np.std(means) == pytest.approx(np.sqrt(time / count), rel=0.2)


def test_the_bootstrap_reaches_every_use_of_the_samples_and_is_seeded():
    points = np.random.default_rng(0).normal(size=200)
    samples = Samples(points)
    problem = Problem(samples, [KL(Mixture([samples, Gaussian(0, std=1)])) <= 1], duration=1, diffusion=1)
    first, second = resampled(problem, 2, seed=3)
    assert first._initial is first._constraints[0].quantity._reference._parts[0]
    assert second._initial._mean != first._initial._mean == resampled(problem, 1, seed=3)[0]._initial._mean
    assert problem._initial._mean == pytest.approx(points.mean())
    assert_moments(first, first._initial._points(), 20_000, 1e-7)
    assert resampled(Problem(Gaussian(0, std=1), duration=1, diffusion=1), 5, seed=0) == []
