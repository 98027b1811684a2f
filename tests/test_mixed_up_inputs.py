"""Input that would give a true bracket about the wrong problem, and replays that cannot be trusted."""

import numpy as np
import pytest
from scipy import stats

import kantoropt as ko
from kantoropt.api.options import Options
from kantoropt.api.sweeps.points import read_points
from kantoropt.api.sweeps.values import expand
from kantoropt.files.problem_file import input_files
from kantoropt.tables import datasets

HEAD = "duration = 1\ndiffusion = 1\n"


def shifted(initial):
    return ko.solve(ko.Problem(initial, [ko.Mean() == 1], duration=1, diffusion=1))


def on_ring(constraint, ends=(-180, 180)):
    ring, units = ko.Domain(x=ends, periodic=["x"]), {"length": "deg"}
    return ko.Problem(ko.Gaussian(0, std=1), [constraint], duration=1, diffusion=1, domain=ring, units=units)


@pytest.mark.parametrize("use", [ko.Boltzmann, ko.Work, ko.FreeEnergy])
def test_a_histogram_is_no_potential_unless_its_columns_are_chosen(tmp_path, use):
    path = tmp_path / "histogram.csv"
    path.write_text("x,count\n0,1\n1,5\n2,1\n")
    with pytest.raises(ko.InputError, match="names a density and no energy"):
        use(ko.Table(path))
    use(ko.Table(path, columns=["x", "count"]))


def test_masked_values_of_a_table_are_refused():
    with pytest.raises(ko.InputError, match="masked"):
        ko.Table([0, 1, 2], np.ma.masked_greater([1.0, 999.0, 2.0], 100))


@pytest.mark.parametrize("formula", ["cos(x)", "1 + sin(2*(x - 60))^2"])
def test_waves_in_radians_are_refused_in_a_problem_in_degrees(formula):
    with pytest.raises(ko.InputError, match="take radians"):
        on_ring(ko.Expectation(formula) <= 0.5)


def test_the_advice_for_a_mean_in_degrees_can_be_followed():
    with pytest.raises(ko.InputError, match=r"cos\(x\*pi/180\)"):
        on_ring(ko.Mean() == 1)
    on_ring(ko.Expectation("cos(x*pi/180) + cos(6*x*pi/180) + cos(1)") <= 0.5)


def test_ends_in_radians_are_refused_in_a_problem_in_degrees(tmp_path):
    with pytest.raises(ko.InputError, match="period 2 pi"):
        on_ring(ko.Probability("x > 0") <= 0.1, (-np.pi, np.pi))
    path = tmp_path / "problem.toml"
    path.write_text(HEAD + 'units.length = "degree"\ndomain.x = [0, "pi"]\ninitial.density = "1"\n')
    with pytest.raises(ko.InputError, match="180 in place of pi"):
        ko.load(path)


@pytest.fixture
def traced(tmp_path):
    np.save(tmp_path / "trace.npy", np.random.default_rng(0).normal(size=50))
    path = tmp_path / "problem.toml"
    path.write_text(HEAD + 'initial.mixture = [{ samples.file = "trace.npy" }]\n')
    return str(path)


def test_data_files_count_as_inputs(traced, tmp_path):
    assert input_files(traced) == [traced, str(tmp_path / "trace.npy")]


def test_a_sweep_reads_each_data_file_once(traced, monkeypatch):
    reads, read = [], datasets.read_sheet
    monkeypatch.setattr(datasets, "read_sheet", lambda *given: reads.append(given) or read(*given))
    _, points = read_points(traced, ["duration=1,2,3"], Options(None, "auto", None, None))
    assert len(reads) == 1
    assert len({point.fingerprint for point in points}) == 3


def test_samples_on_four_axes_have_a_map_and_say_why_they_have_no_protocol():
    cloud = ko.Samples(np.random.default_rng(0).normal(size=(50, 4)))
    s = ko.solve(ko.Problem(cloud, [ko.Mean() == [1, 0, 0, 0]], duration=1, diffusion=1, axes=list("abcd")))
    assert s.map(cloud._data).mean(axis=0) == pytest.approx([1, 0, 0, 0], abs=1e-6)
    for ask in (lambda: s.protocol, lambda: s.final.sample(1)):
        with pytest.raises(ko.InputError, match="start from a Gaussian"):
            ask()


def test_a_replay_from_a_power_law_keeps_the_promise():
    replay = ko.simulate(shifted(stats.t(4)), steps=200)
    assert replay.entropy_production == pytest.approx(1, rel=0.01)
    assert replay._summary["caveat"] is None


def test_a_replay_says_when_the_tails_are_too_heavy_for_it():
    assert "may be far off" in str(ko.simulate(shifted(stats.t(2.5)), steps=5))


def test_one_unit_after_a_list_of_values_is_refused():
    with pytest.raises(ko.InputError, match="only the last value has a unit"):
        expand("1,2,5 ms")
    assert expand("0,5 ms")[0] == ["0", "5 ms"]
