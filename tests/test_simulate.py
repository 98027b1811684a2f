"""Replays, which know only the forces or the potential, against the promises and against closed forms."""

import json

import numpy as np
import pytest

import kantoropt as ko
from kantoropt.cli import main

BIT = ko.Mixture([ko.Gaussian(-1, std=0.3), ko.Gaussian(1, std=0.3)])
WELLS = "-log(exp(-(x - 1)^2/0.18) + exp(-(x + 1)^2/0.18))"
CIRCLE = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])


def solve(initial, constraints=(), **more):
    return ko.solve(ko.Problem(initial, list(constraints), duration=1, diffusion=1, **more))


@pytest.fixture(scope="module")
def trap():
    return solve(ko.Boltzmann("x^2/2"), cost=ko.Work("(x - 3)^2/2"))


def test_the_moving_trap_and_its_naive_ramp_match_their_closed_forms(trap):
    replay = ko.simulate(trap, steps=400)
    assert replay.method == "fokker-planck"
    assert (replay.work, replay.entropy_production, replay.mean) == pytest.approx((3, 1, 1), rel=1e-3)
    assert replay.naive.work == pytest.approx(9 / np.e, rel=2e-3)


def test_particles_are_seeded_and_their_work_is_gaussian(trap):
    one, same, other = (ko.simulate(trap, particles=20_000, steps=100, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(one.works, same.works) and one.work != other.work
    assert one.work == pytest.approx(3, abs=4 * one.work_error)
    assert one.works.var() == pytest.approx(2 * 3, rel=0.05)  # Jarzynski's equality
    assert one.entropy_production == pytest.approx(1, abs=4 * one.entropy_production_error)


def test_storing_free_energy_costs_what_was_promised():
    s = solve(ko.Gaussian(0, std=0.35), [ko.KL(BIT) <= 0.3])
    replay = ko.simulate(s, steps=500)
    assert (replay.entropy_production, *replay.constraints) == pytest.approx((s.value, 0.3), rel=0.01)


def test_a_moving_step_wastes_no_work():
    s = solve(ko.Boltzmann(WELLS), [ko.Probability("x > 0") <= 0.15], cost=ko.Work(WELLS))
    replay = ko.simulate(s, steps=500)
    assert (replay.work, *replay.constraints) == pytest.approx((s.value, 0.15), rel=0.01)
    assert replay.naive.constraints[0] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("domain", [CIRCLE, ko.Domain(x=(-np.pi, np.pi))])
def test_walls_reflect_and_circles_wrap(domain):
    s = solve(ko.Boltzmann("-cos(x - 2.5)"), cost=ko.Work("-2*cos(x + 2.5)"), domain=domain)
    assert ko.simulate(s, steps=300).work == pytest.approx(s.value, abs=0.005)
    replay = ko.simulate(s, particles=20_000, steps=200)
    assert replay.work == pytest.approx(s.value, abs=4 * replay.work_error)
    assert np.abs(replay.positions).max() <= np.pi


@pytest.mark.slow
@pytest.mark.parametrize(
    "correlation, constraint, family",
    [
        (0.9, ko.MutualInformation([["x"], ["y"]]) <= 0.3, None),
        (0.0, ko.MutualInformation([["x"], ["y"]]) >= np.log(2), "gaussian"),
    ],
)
def test_feedback_and_measurement_leave_the_frozen_axis_alone(correlation, constraint, family):
    initial = ko.Gaussian([0, 0], cov=[[1, correlation], [correlation, 1]])
    s = solve(initial, [constraint], cost=ko.EntropyProduction(frozen=["y"]), final_family=family)
    replay = ko.simulate(s, particles=60_000, steps=200)
    assert replay.cov == pytest.approx(s.final.cov, rel=0.02)
    assert np.quantile(replay.positions[:, 1], [0.1587, 0.5, 0.8413]) == pytest.approx([-1, 0, 1], abs=0.025)
    assert replay.constraints[0] == pytest.approx(s.constraints[0].achieved, abs=0.02)
    assert replay.entropy_production == pytest.approx(s.entropy_production, rel=0.06)


def test_a_step_on_the_seam_holds_its_mass():
    well, beside_seam = "3*cos(x - 3.6)", ko.Probability("x < -2") >= 0.9
    replay = ko.simulate(solve(ko.Boltzmann(well), [beside_seam], cost=ko.Work(well), domain=CIRCLE))
    assert replay.constraints[0] == pytest.approx(0.9, abs=0.002)


@pytest.mark.slow
def test_feedback_that_closes_a_gap_costs_what_was_promised():
    bit = ko.Mixture([ko.Gaussian([side, side], cov=[[0.09, 0], [0, 0.25]]) for side in (-1, 1)])
    s = solve(bit, [ko.MutualInformation([["x"], ["y"]]) <= 0.2], cost=ko.EntropyProduction(frozen=["y"]))
    replay = ko.simulate(s, particles=20_000, steps=500)
    assert replay.work == pytest.approx(s.value, rel=0.06)
    assert replay.cov == pytest.approx(s.final.cov, rel=0.03)


@pytest.mark.parametrize("dim", [2, 3, 5])
def test_squeezing_in_any_dimension(dim):
    initial = ko.Gaussian(np.zeros(dim), cov=np.eye(dim) + 0.5)
    s = solve(initial, [ko.Covariance() <= 0.5 * np.eye(dim)], axes=list("abcde"[:dim]))
    replay = ko.simulate(s, particles=10_000, steps=200)
    assert replay.cov == pytest.approx(0.5 * np.eye(dim), abs=0.03)
    assert replay.entropy_production == pytest.approx(s.value, abs=4 * replay.entropy_production_error)


def test_the_command_prints_promised_measured_and_naive(trap, tmp_path, capsys):
    trap.save(result := str(tmp_path / "trap.result"))
    arguments = ["simulate", result, "--particles", "1e3", "--steps", "50"]
    assert main([*arguments, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["measured"]["work"] == pytest.approx(printed["promised"]["work"], rel=0.1)
    assert sum(printed["naive"]["work_histogram"]["counts"]) == 1000
    assert main(arguments) == 0
    assert {"promised", "measured", "naive", "+-"} <= set(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    "options",
    [
        {"particles": 0},
        {"particles": 10**9},
        {"particles": 200.5},
        {"seed": -1},
        {"steps": 0},
        {"method": "euler"},
        {"method": "fokker-planck", "particles": 1000},
        {"particles": 1000, "steps": 1},
    ],
)
def test_bad_options_are_refused(trap, options):
    with pytest.raises(ko.InputError, match="|".join(options)):
        ko.simulate(trap, **options)


def test_loops_compile_where_numba_can_keep_no_cache():
    from kantoropt.numerics.compiled import compiled

    names = {}
    exec("def double(x): return 2 * x", names)  # it has no file, so Numba finds no folder for it
    assert compiled()(names["double"])(2.0) == 4.0
