"""A saved result keeps the density that stood for its samples."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.interpolate import BSpline

import kantoropt as ko
from kantoropt.files.problem_state import problem_from_state, problem_state
from kantoropt.model import samples

FIRST_RELEASE = Path(__file__).parent / "fixtures" / "unmatched_circle" / "ring_samples.npz"
PLACES = np.array([[-3.0], [0.0], [2.5]])


def log_density(problem):
    return problem._initial._log_density(problem._space, 1.0)(PLACES)


def ring_problem():
    return ko.load(FIRST_RELEASE.with_suffix(".toml"))


def test_a_result_of_the_first_release_gets_the_density_of_that_release(tmp_path):
    released = [-1.1960373983187307, -3.337185049868897, -1.0281522271966843]
    stored = ko.load_solution(FIRST_RELEASE)
    assert stored.check()
    stored.save(tmp_path / "again.npz")
    for solution in (stored, ko.load_solution(tmp_path / "again.npz")):
        assert log_density(solution._problem) == pytest.approx(released, rel=1e-12)
    assert log_density(ring_problem()) != pytest.approx(released, rel=1e-3)


def test_a_stored_density_is_read_and_not_made_again(monkeypatch):
    problem = ring_problem()
    document, arrays = problem_state(problem)
    unsmoothed = problem_from_state(*problem_state(problem, densities=False))
    assert (log_density(unsmoothed) == log_density(problem)).all()
    monkeypatch.setattr(samples, "smoothed", None)
    reread = problem_from_state(json.loads(json.dumps(document)), arrays)
    assert (log_density(reread) == log_density(problem)).all()


@pytest.mark.parametrize("domain", [{}, {"x": (-4, 4)}, {"x": (-np.pi, np.pi), "periodic": ["x"]}])
def test_the_manuals_formula_gives_the_stored_density(domain):
    points = np.random.default_rng(0).vonmises(2, 1, 300)
    problem = ko.Problem(ko.Samples(points), duration=1, diffusion=1, domain=ko.Domain(**domain))
    document, arrays = problem_state(problem)
    stored = document["initial"]["samples"]["density"]
    (axis,), weights = stored["axes"], arrays[stored["weights"]]
    z = stored["frame"][0][0] * (PLACES - stored["centre"]) + stored["origin"]
    cells = (z - axis["start"]) / axis["step"]
    cells = (cells % axis["count"] if axis["periodic"] else cells.clip(0, axis["count"])) - 0.5
    spline = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
    bulk = np.nan_to_num(spline(cells + 2 - np.arange(len(weights)))) @ weights
    tail = np.exp(stored["log_tail"] - (not axis["periodic"]) * z[:, 0] ** 2 / 2)
    assert stored["log_jacobian"] + np.log(bulk + tail) == pytest.approx(log_density(problem), rel=1e-12)
