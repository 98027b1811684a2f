"""The protocol and the final distribution, against closed forms and the laws that they must obey."""

import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import kantoropt as ko
from kantoropt.cli import main

BIT = ko.Mixture([ko.Gaussian(-1, std=0.3), ko.Gaussian(1, std=0.3)])
COV = np.array([[1.0, 0.6], [0.6, 0.8]])


def solve(initial, constraints=(), duration=1, diffusion=1, **more):
    return ko.solve(ko.Problem(initial, list(constraints), duration=duration, diffusion=diffusion, **more))


@pytest.fixture(scope="module")
def trap():
    return solve(
        ko.Boltzmann("x^2/2 + 3"), cost=ko.Work("(x - 5)^2/2 + 4"), duration=2, diffusion=0.5, kT=0.5
    )


@pytest.fixture(scope="module")
def split():
    return solve(ko.Gaussian(0, std=0.35), [ko.KL(BIT) <= 0.3])


@pytest.fixture(scope="module")
def erasure():
    return solve(BIT, [ko.Probability("x > 0") <= 0.1])


@pytest.fixture(scope="module")
def frozen():
    return solve(
        ko.Gaussian([0, 0], cov=COV),
        [ko.MutualInformation([["x"], ["y"]]) <= 0.05],
        cost=ko.EntropyProduction(frozen=["y"]),
    )


def test_the_moving_trap_is_that_of_schmiedl_and_seifert(trap):
    x, protocol = np.linspace(-3, 7, 41), trap.protocol
    for t in (0, 0.7, 2):
        centre = 5 * (t + 1) / 4
        assert protocol.force(t, x) == pytest.approx(centre - x, abs=1e-4)
        assert np.ptp(protocol.potential(t, x) - (x - centre) ** 2 / 2) < 1e-3
        assert protocol.density(t, x) == pytest.approx(stats.norm.pdf(x, 1.25 * t, 0.5**0.5), abs=1e-4)
        assert protocol.velocity(t, x) == pytest.approx(1.25, abs=1e-4)
    first, last = protocol.jumps(x)
    assert first == pytest.approx(-1.25 * x, abs=1e-3)
    assert protocol.potential(0, x) - first == pytest.approx(x**2 / 2 + 3)
    assert protocol.potential(2, x) + last == pytest.approx((x - 5) ** 2 / 2 + 4)
    assert (protocol.dissipation, protocol.free_energy_change) == pytest.approx((3.125, 4.125), rel=1e-4)
    assert protocol.caveat is None


def test_the_potential_keeps_the_free_energy_and_gives_the_force(split):
    x = np.linspace(-3, 3, 6001)
    for t in (0.0, 0.4, 1.0):
        density, potential = split.protocol.density(t, x), split.protocol.potential(t, x)
        assert np.trapezoid(density, x) == pytest.approx(1, abs=1e-4)
        assert np.trapezoid(density * (potential + np.log(density)), x) == pytest.approx(0, abs=1e-4)
        assert (
            np.trapezoid(density * np.abs(np.gradient(potential, x) + split.protocol.force(t, x)), x) < 0.02
        )
        assert np.abs(np.diff(np.log(density))).max() < 0.05


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.floats(0.1, 0.9), st.floats(0.2, 0.8), st.floats(0.1, 0.9))
def test_mass_is_conserved_locally(weight, limit, t):
    initial = ko.Mixture([ko.Gaussian(-1, std=0.6), ko.Gaussian(1, std=0.5)], [weight, 1 - weight])
    protocol, x = solve(initial, [ko.Expectation("x^4") <= limit]).protocol, np.linspace(-5, 5, 4001)
    change = (protocol.density(t + 0.005, x) - protocol.density(t - 0.005, x)) / 0.01
    flux = protocol.density(t, x) * protocol.velocity(t, x)
    assert np.abs((np.cumsum(change) - change / 2) * (x[1] - x[0]) + flux).max() < 0.01 * np.abs(flux).max()


def test_far_tails_are_finite_and_confine_even_under_an_inverted_trap(split):
    expansion = solve(ko.Gaussian(0, std=1), [ko.Variance() >= 9], duration=0.1)
    assert expansion.protocol.force(0.05, 1.0) > 0
    far = np.array([1e3, 1e6, 1e20])
    for s, t in ((split, 0.0), (split, 1.0), (expansion, 0.05)):
        for side in (-1, 1):
            potential = s.protocol.potential(t, side * far)
            assert np.isfinite(potential).all() and (np.diff(potential) > 0).all()
            assert (side * s.protocol.force(t, side * far) < 0).all()
            assert not s.protocol.density(t, side * far).any()


def test_a_true_step_stays_sharp():
    s = solve(ko.Boltzmann("x^2/2"), [ko.Probability("x > 0") <= 0.2], cost=ko.Work("x^2/2"))
    left, right = s.final.pdf([-1e-4, 1e-4])
    assert np.log(left / right) == pytest.approx(-s.constraints[0].multiplier, rel=0.01)
    assert s.protocol.caveat is None


def test_a_point_mass_and_its_gap_are_reported(erasure):
    [(place, mass)] = erasure.final.point_masses
    assert (place, mass) == pytest.approx((0, 0.4), abs=1e-5)
    assert np.mean(np.abs(erasure.final.sample(20_000, seed=1)) < 1e-5) == pytest.approx(0.4, abs=0.015)
    assert erasure.final.pdf(0.5) == 0
    with pytest.warns(ko.InaccurateWarning, match="No finite potential.*point mass.*gap.*least work"):
        assert np.isfinite(erasure.protocol.potential(1, np.linspace(-3, 3, 61))).all()


def test_on_a_circle_the_potential_closes():
    circle = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])
    s = solve(ko.Boltzmann("-cos(x - 2.5)"), cost=ko.Work("-2*cos(x + 2.5)"), domain=circle)
    x = np.linspace(-np.pi, np.pi, 2001)
    assert s.protocol.velocity(0.5, np.pi) > 0
    assert np.trapezoid(s.protocol.density(0.5, x), x) == pytest.approx(1, abs=1e-4)
    assert np.abs(np.diff(s.protocol.potential(0.5, x))).max() < 0.02
    assert s.protocol.potential(0.5, x + 4 * np.pi) == pytest.approx(s.protocol.potential(0.5, x), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "constraint", [ko.Covariance() <= 0.3 * np.eye(2), ko.Expectation("(x^2 + y^2)^2") <= 3]
)
def test_in_a_plane_the_force_is_the_drift_plus_the_score(constraint):
    diffusion = np.array([1.0, 0.4])
    s = solve(ko.Gaussian([0, 0.3], cov=COV), [constraint], diffusion=diffusion, kT=2)
    protocol, starts = s.protocol, np.random.default_rng(0).normal(size=(30, 2))
    x = (starts + s.map(starts)) / 2

    def gradient(function):
        return (
            np.stack([function(0.5, x + step) - function(0.5, x - step) for step in 0.01 * np.eye(2)], 1)
            / 0.02
        )

    assert protocol.velocity(0.5, x) == pytest.approx(s.map(starts) - starts, abs=1e-6)
    score = gradient(lambda t, at: np.log(protocol.density(t, at)))
    assert protocol.force(0.5, x) == pytest.approx(
        2 * (protocol.velocity(0.5, x) / diffusion + score), abs=0.03
    )
    assert protocol.force(0.5, x) == pytest.approx(-gradient(protocol.potential), abs=0.03)
    grid = np.stack(np.meshgrid(*[np.linspace(-3, 3, 61)] * 2), axis=-1)
    assert s.final.pdf(grid).sum() * 0.01 == pytest.approx(1, abs=2e-3)
    assert np.cov(s.final.sample(20_000).T) == pytest.approx(s.final.cov, abs=0.02)


def test_a_frozen_axis_has_a_force_but_no_potential(frozen, tmp_path):
    assert frozen.protocol.velocity(0.5, [[1.0, -1.0]])[0, 1] == pytest.approx(0, abs=1e-12)
    with pytest.raises(ko.InputError, match="frozen axes.*non-conservative"):
        frozen.protocol.potential(0.5, [[0, 0]])
    frozen.protocol.export(tmp_path / "p.npz", times=3, points=[4, [0.0, 1.0]])
    with np.load(tmp_path / "p.npz") as saved:
        assert "potential" not in saved and saved["force"].shape == (3, 4, 2, 2)
        assert saved["force"][1, 2, 1] == pytest.approx(frozen.protocol.force(0.5, [saved["x"][2], 1.0]))


@pytest.mark.parametrize("t", [-0.1, 2.1, np.nan, "1", [0, 1], None])
def test_a_bad_time_is_refused(trap, t):
    with pytest.raises(ko.InputError, match="between 0 and the duration"):
        trap.protocol.density(t, 0.0)


def test_the_command_exports_a_capped_table(trap, tmp_path, capsys):
    trap.save(result := str(tmp_path / "trap.result"))
    table = tmp_path / "trap.csv"
    assert (
        main(["export", result, "--out", str(table), "--times", "0,2", "--points=-5:10:61", "--cap", "3"])
        == 0
    )
    assert "dissipation" in capsys.readouterr().out
    header, *rows = csv.reader(table.read_text().splitlines())
    t, x, potential, force = np.array(rows, float)[61:].T
    assert header == ["t", "x", "potential", "force"] and (t == 2).all()
    bowl = (x - 3.75) ** 2 / 2
    assert potential - potential.min() == pytest.approx(np.minimum(bowl, 3), abs=1e-3)
    assert force == pytest.approx(np.where(bowl > 3, 0, 3.75 - x), abs=1e-3)


@pytest.mark.parametrize(
    "name, options",
    [
        ("p.txt", {}),
        ("p.csv", {"times": [0, 3]}),
        ("p.csv", {"cap": -1}),
        ("p.csv", {"points": [np.nan]}),
        ("p.npz", {"times": 10**4, "points": 10**4}),
        ("missing/p.csv", {}),
    ],
)
def test_a_bad_export_writes_nothing(trap, tmp_path, name, options):
    with pytest.raises(ko.InputError):
        trap.protocol.export(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
