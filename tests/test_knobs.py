"""Schedules of a few knobs, against closed forms and an independent replay."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from knob_support import drag, driven, erasure, replay, stiffening_work
from scipy import stats
from scipy.optimize import brentq

import kantoropt as ko
from kantoropt.knobs.descent import Neighbourhood
from kantoropt.knobs.measure import Grid, measure
from kantoropt.knobs.schedule import Schedule
from kantoropt.knobs.solve import checked_potential

pytestmark = pytest.mark.filterwarnings("error::kantoropt.InaccurateWarning", "error::RuntimeWarning")
RING = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])


def works(solution):
    return {name: entry and entry["work"] for name, entry in solution._summary["comparison"].items()}


def work_of(problem, *rows, shares=None, rtol=1e-4):
    schedule = Schedule(
        np.linspace(0, 1, len(rows)) if shares is None else np.array(shares), np.array(rows, float)
    )
    return problem._kT * measure(Grid.first(checked_potential(problem)), schedule, rtol, 1e7).work


def test_a_dragged_trap_jumps_and_then_moves_steadily():
    s = ko.solve(drag())
    schedule = s.protocol.schedule
    assert (s.status, s.scope) == ("optimal", "knobs") and s.lower <= 25 / 3 <= s.upper
    assert schedule["c"] == pytest.approx(5 * (1 + schedule["time"]) / 3, abs=0.02)
    ramp = 25 * np.exp(-1)
    expected = {"ramp": ramp, "geodesic": ramp, "schedule": 25 / 3, "full_control": 25 / 3}
    assert works(s) == pytest.approx(expected, rel=1e-3)
    assert "global optimum" in str(s) and s.final.mean == pytest.approx(5 / 3, rel=2e-3)


@pytest.mark.parametrize("duration", [1e-3, 0.5, 1e3])
def test_a_stiffened_trap(duration):
    s = ko.solve(driven("k*x^2/2", duration=duration, knobs={"k": (1, 5)}))
    excess = stiffening_work(1, 5, duration) - np.log(5) / 2
    assert s.status == "optimal" and s.value - np.log(5) / 2 == pytest.approx(excess, rel=1e-3)


@pytest.mark.parametrize("place", [0.1, 0.52, -0.77])
def test_a_start_thinner_than_a_cell_keeps_its_place_and_its_entropy(place):
    """The potential is switched from f = 0 to f = 2, and the particle then relaxes to equilibrium."""
    problem = driven(
        "abs(x) - f*x/4", duration=100, knobs={"f": (0, 2)}, initial=ko.Gaussian(place, std=1e-5)
    )
    grid = Grid.first(checked_potential(problem))
    found = measure(grid, Schedule(np.array([0.0, 1.0]), np.full((2, 1), 2.0)), 1e-3, 1e7)
    assert found.grid.pair[0].moments(found.grid.pair[0].start[None])[0] == pytest.approx(
        0, abs=np.ptp(found.grid.pair[0].edges[:2]) / 100
    )
    entropy = np.log(1e-5 * np.sqrt(2 * np.pi * np.e))
    lost = abs(place) - place / 2 - entropy + np.log(2 + 2 / 3)
    assert found.run.produced.sum() == pytest.approx(lost, rel=5e-3)


def test_the_geodesic_of_a_stiffness_moves_the_width_steadily():
    s = ko.solve(driven("k*x^2/2", duration=100, knobs={"k": (1, 16)}))
    geodesic = s._kept.geodesic
    assert geodesic.values[:, 0] ** -0.5 == pytest.approx(1 - 0.75 * geodesic.shares, abs=2e-3)


def test_a_rate_costs_work_and_is_kept():
    s = ko.solve(drag(knob=(0, 5, None, None, 8)))
    times, centres = s.protocol.schedule.values()
    assert s.status == "best_found" and "local optimum" in str(s) and s.lower == pytest.approx(25 / 3)
    assert (centres[0], centres[-1]) == (0, 5) and np.max(np.diff(centres) / np.diff(times)) == pytest.approx(
        8
    )
    # The trap runs at its rate for a time a at each end, and at the particle's speed in between.

    def speed(a):
        return 8 * -np.expm1(-a)

    a = brentq(lambda a: 16 * a + speed(a) * (1 - 2 * a) - 5, 0, 0.5)
    lag = 8 * (2 * a - speed(a) / 8) + (speed(a) - 8) * speed(a) / 8
    assert s.value <= (8 * lag + speed(a) ** 2 * (1 - 2 * a)) * (1 + 3e-4)


def test_a_rate_that_leaves_no_freedom_gives_the_ramp():
    assert ko.solve(drag(knob=(0, 5, None, None, 5))).value == pytest.approx(25 * np.exp(-1), rel=2e-4)


def test_erasure_is_what_an_independent_replay_finds():
    s = ko.solve(erasure())
    work, x, masses = replay(
        lambda x, barrier, tilt: 4 * x**4 - 8 * barrier * x**2 + tilt * x,
        s.protocol.schedule,
        (1, 0),
        (1, 0),
        (-1.8, 1.8),
    )
    assert s.status == "best_found" and s.lower < s.value < 2.053
    assert work == pytest.approx(s.value, rel=3e-3) and masses[x > 0].sum() == pytest.approx(0.05, rel=1e-2)
    assert 0.0499 < s.constraints[0].achieved <= 0.05
    assert s.final.pdf(x) * (x[1] - x[0]) == pytest.approx(masses, abs=4e-4)
    assert not s._summary["comparison"]["ramp"]["meets_task"]


CASES = {
    "ring": (
        driven("-cos(2*x) - 2*cos(x - c)", domain=RING, knobs={"c": (0, 4)}),
        {
            "potential": lambda x, c: -np.cos(2 * x) - 2 * np.cos(x - c),
            "ends": (-np.pi, np.pi),
            "is_ring": True,
        },
    ),
    "walls": (
        driven("f*x", duration=0.2, domain=ko.Domain(x=(0, 1)), knobs={"f": (5, -5)}),
        {"potential": lambda x, f: f * x, "ends": (0, 1)},
    ),
    "out of equilibrium": (
        driven("x^4/4 + f*x", initial=ko.Gaussian(1, std=0.4), knobs={"f": (0, 0)}),
        {"potential": lambda x, f: x**4 / 4 + f * x, "ends": (-2.8, 2.8), "density": stats.norm(1, 0.4).pdf},
    ),
    "table and trap": (
        driven(
            "pmf(x) + 2*(x - c)^2",
            tables={"pmf": ko.Table(np.linspace(-2, 2, 201), np.cos(3 * np.linspace(-2, 2, 201)))},
            knobs={"c": (-1, 1)},
        ),
        {"potential": lambda x, c: np.cos(3 * x) + 2 * (x - c) ** 2, "ends": (-2, 2)},
    ),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.slow) for name in CASES])
def test_the_work_is_what_an_independent_replay_finds(name):
    problem, arguments = CASES[name]
    s, knob = ko.solve(problem), next(iter(problem._kind._knobs.values()))
    work = replay(schedule=s.protocol.schedule, start=[knob.start], end=[knob.end], steps=150, **arguments)[0]
    assert work == pytest.approx(s.value, rel=4e-3)
    assert s.lower <= s.value < works(s)["ramp"] and s.check()


@pytest.mark.parametrize(
    "problem",
    [
        erasure(ko.Probability("x > 0.2") <= 0.05, ko.Variance() <= 0.5, ko.Entropy() >= -1),
        CASES["ring"][0],
        driven(
            "k*(x - c)^2/2",
            ko.Probability("x > 1") >= 0.5,
            ko.Expectation("cos(x)") <= 0.3,
            knobs={"k": (1, 2), "c": (0, 1)},
        ),
        driven(
            "k*(x - c)^2/2 + y^2 + g*x*y",
            ko.Correlation(["x", "y"]) >= 0.1,
            ko.MutualInformation([["x"], ["y"]]) <= 0.3,
            ko.Covariance() <= np.eye(2),
            initial=ko.Gaussian([0, 1], cov=[[1, 0.4], [0.4, 0.5]]),
            diffusion=[1, 2],
            knobs={"k": (1, 2), "c": (0, 1), "g": (0, 0.5)},
        ),
    ],
    ids=["cells", "ring", "moments", "plane"],
)
def test_the_adjoint_gives_the_gradient(problem):
    potential, random = checked_potential(problem), np.random.default_rng(0)
    ramp = potential.limits.ramp().remeshed(4, potential.sizes)
    schedule = Schedule(ramp.shares, ramp.values - random.uniform(0.1, 0.3, ramp.values.shape))
    nearby = Neighbourhood(measure(Grid.first(potential), schedule, 0.1, 1e5), 1.0)
    way = 1e-4 * random.standard_normal(nearby.size)
    change = (nearby._figures(way)[0] - nearby._figures(-way)[0]) / 2
    assert nearby._origin[1] @ way == pytest.approx(change, rel=1e-4, abs=1e-11)


def test_cells_and_moments_agree():
    rows = [0.5, 2], [3, 0.3], [1, 1]
    knobs = {"k": (1, 2), "c": (0, 1)}
    by_cells = work_of(driven("k*(x - c)^2/2", domain=ko.Domain(x=(-30, 30)), knobs=knobs), *rows)
    assert by_cells == pytest.approx(work_of(driven("k*(x - c)^2/2", knobs=knobs), *rows), rel=1e-4)


@pytest.mark.parametrize("domain", [None, ko.Domain(x=(-9, 9))], ids=["moments", "cells"])
def test_a_jump_is_paid_for_however_fast_the_particle_follows(domain):
    problem = drag(knob=(0, 2), duration=1e6, domain=domain)
    assert work_of(problem, [1], [1], rtol=1e-3) == pytest.approx(1, rel=1e-3)
    assert work_of(problem, [0], [0], [2], [2], shares=[0, 0.5, 0.5 + 1e-10, 1], rtol=1e-3) == pytest.approx(
        2, rel=2e-3
    )


def test_a_thin_well_is_not_stepped_over():
    problem = driven("x^2/2 - depth*exp(-(x - 0.513)^2/2e-4)", duration=1e4, knobs={"depth": (0, 5)})
    x = np.linspace(-8, 8, 400_001)
    change = -np.log(np.trapezoid(stats.norm.pdf(x) * np.exp(5 * np.exp(-((x - 0.513) ** 2) / 2e-4)), x))
    assert 0 < work_of(problem, [0], [5], rtol=0.1) - change < 1e-3


def test_independent_axes_add_up():
    knobs = {"k": (1, 5), "c": (0, 2)}
    s = ko.solve(driven("k*x^2/2 + (y - c)^2/2", diffusion=[0.5, 2], knobs=knobs))
    assert s.status == "optimal" and s.value == pytest.approx(
        stiffening_work(1, 5, 0.5) + 4 / (2 + 2), rel=5e-4
    )
    assert s.partial_entropy_production[1] == pytest.approx(2 * (2 / 4) ** 2, rel=2e-2)


@pytest.mark.slow
def test_a_turned_trap_is_what_particles_find():
    s = ko.solve(driven("2*(x*cos(a) + y*sin(a))^2 + (y*cos(a) - x*sin(a))^2/4", knobs={"a": (0, 1.2)}))
    run = ko.simulate(s, particles=20_000, steps=300)
    assert s.status == "best_found" and abs(run.work - s.value) < 4 * run.work_error
    assert run.cov == pytest.approx(s.final.cov, abs=0.05) and run.naive.work > run.work


@pytest.mark.slow
def test_only_the_moments_of_the_start_count_in_a_trap():
    mixed = ko.Mixture([ko.Gaussian([side, 0], std=[0.6, 1]) for side in (-0.8, 0.8)])
    s = ko.solve(driven("(x - c)^2/2 + y^2/2", initial=mixed, knobs={"c": (0, 5)}), rtol=0.03)
    assert s.value == pytest.approx(25 / 3, rel=1e-3) and s._summary["entropy_production"] is None
    with pytest.raises(ko.InputError, match="not Gaussian"):
        s.final.pdf([0, 0])


def test_a_fixed_gaussian_is_reached():
    target = ko.Distribution() == ko.Gaussian(0, cov=0.5)
    s = ko.solve(driven("k*x^2/2", target, duration=0.2, knobs={"k": (1, 2)}))
    assert s.status == "optimal" and s.value == pytest.approx(
        np.log(2) / 2 + (1 - 0.5**0.5) ** 2 / 0.2, rel=1e-3
    )


def test_the_multiplier_is_the_slope_of_the_work():
    s = ko.solve(drag(ko.Mean() >= 3))  # the work is m^2 + (5 - m)^2 / 2
    assert s.value == pytest.approx(11, rel=1e-4) and s.constraints[0].multiplier == pytest.approx(
        4, rel=1e-2
    )


def test_a_condition_that_no_knob_touches_has_no_price():
    s = ko.solve(driven("(x - c)^2/2 + y^2/2", ko.Mean() == [3, 0], knobs={"c": (0, 5)}))
    assert s.constraints[0].multiplier == pytest.approx([4, 0], abs=0.05)


@pytest.mark.slow
def test_work_without_a_final_equilibrium():
    s = ko.solve(driven("-f*x", initial=ko.Gaussian(0, std=1), knobs={"f": (0, 1)}))
    assert s.value == pytest.approx(-0.25, rel=1e-3) and works(s)["geodesic"] is None


@pytest.mark.slow
def test_knobs_that_cannot_do_it_say_that_full_control_can():
    with pytest.warns(ko.InaccurateWarning, match="Full control can meet it"):
        s = ko.solve(drag(ko.Variance() <= 0.5))
    assert (s.status, s.upper) == ("inaccurate", np.inf) and s.protocol.caveat and s.check()
    with pytest.raises(ko.Infeasible, match="Not even full control"):
        ko.solve(drag(ko.Mean() >= 1, ko.Mean() <= 0))


def test_a_time_limit_leaves_a_true_bracket():
    with pytest.warns(ko.InaccurateWarning, match="time limit"):
        s = ko.solve(driven("x^4 + f*x", knobs={"f": (0, 3)}), time_limit=1e-3)
    assert s.status == "inaccurate" and s.lower <= s.value <= s.upper < np.inf


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.floats(-9, 3), st.floats(-21, 2), st.floats(-6, 3), st.floats(-100, 100))
@pytest.mark.slow
def test_units_and_origin_do_not_matter(length, energy, time, shift):
    length, energy, time = 10**length, 10**energy, 10**time
    knobs = {"f": (0, 3 * energy / length)}
    moved = f"(x - {shift * length!r})"
    problem = driven(
        f"{energy!r}*({moved}/{length!r})^4 + f*{moved}",
        duration=time,
        diffusion=length**2 / time,
        kT=energy,
        knobs=knobs,
    )
    plain = work_of(driven("x^4 + f*x", knobs={"f": (0, 3)}), [1], [2], rtol=1e-3)
    assert work_of(problem, [energy / length], [2 * energy / length], rtol=1e-3) == pytest.approx(
        energy * plain, rel=1e-3
    )


@pytest.mark.slow
def test_a_tighter_task_or_a_narrower_range_never_costs_less():
    loose = ko.solve(erasure()).value
    assert loose < ko.solve(erasure(ko.Probability("x > 0") <= 1e-4)).value
    assert loose < ko.solve(erasure(barrier=(1, 1, 0.3, 1, 10))).value
