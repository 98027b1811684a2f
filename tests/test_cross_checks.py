"""Every other engine against the coupling engine, on tasks with no closed form."""

import numpy as np
import pytest

import kantoropt as ko

BIT = ko.Mixture([ko.Gaussian(-1, std=0.3), ko.Gaussian(1, std=0.4)])
CLOUD = ko.Mixture([ko.Gaussian([-0.6, -0.3], std=0.5), ko.Gaussian([0.6, 0.3], std=0.6)])
NOISY_MEMORY = ko.Mixture([ko.Gaussian([-1, -1], std=[0.4, 0.7]), ko.Gaussian([1, 1], std=[0.4, 0.7])])
CURVED = ko.Density("exp(-y^2/2 - (x - 2*cos(y))^2/0.5)")
CIRCLE = ko.Domain(x=(-np.pi, np.pi), periodic=["x"])
FEEDBACK = {"cost": ko.EntropyProduction(frozen=["y"])}
INFORMATION = ko.MutualInformation([["x"], ["y"]])

# The initial distribution, the constraints, other arguments, and the points per axis.
TASKS = {
    "line": (ko.Gaussian(0, std=0.35), [ko.KL(BIT) <= 0.3], {}, 150),
    "line, work": (BIT, [ko.Probability("x > 0") <= 0.1], {"cost": ko.Work("(x^2 - 1)^2")}, 150),
    "line, no entropy": (BIT, [ko.Expectation("exp(2*x)") <= 0.6], {}, 150),
    "line, fixed target": (ko.Gaussian(0.5, std=1), [ko.Distribution() == BIT], {}, 150),
    "circle": (
        ko.Density("exp(2*cos(x - 2.8))"),
        [ko.Expectation("sin(x)") <= -0.6],
        {"domain": CIRCLE},
        150,
    ),
    "affine": (CLOUD, [ko.Covariance() <= np.array([[0.04, -0.02], [-0.02, 0.08]])], {}, 18),
    "pointwise": (CLOUD, [ko.Expectation("(x^2 + x*y + y^2)^2") <= 0.02], {}, 18),
    "entropic": (CLOUD, [], {"cost": ko.Work("(x - 2)^4 + (y + x/2)^2 * 2")}, 18),
    "feedback, noisy memory": (NOISY_MEMORY, [INFORMATION <= 0.1], FEEDBACK, 28),
    "feedback, curved": (CURVED, [INFORMATION <= 0.05], FEEDBACK, 28),
    "feedback, all": (NOISY_MEMORY, [INFORMATION <= 0], FEEDBACK, 28),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TASKS)
def test_the_grid_optimum_is_within_the_grids_own_error_of_the_bracket(name):
    initial, constraints, more, grid = TASKS[name]
    problem = ko.Problem(initial, constraints, duration=1, diffusion=1, **more)
    on_grid = ko.solve(problem, method="coupling", grid=grid)
    points = on_grid.coupling.source, on_grid.coupling.target
    continuous = ko.solve(problem, rtol=1e-4 if points[0].ndim == 1 else 1e-2)
    assert (on_grid.status, on_grid.scope, continuous.scope) == ("optimal", "grid", "continuous")
    # Lumping a cell of width h costs about h^2 / 12 on each moving axis of each grid. Allow three times that.
    moving = slice(0, 1 if more is FEEDBACK else None)
    cells = np.concatenate([np.ptp(p.reshape(len(p), -1), axis=0)[moving] / (grid - 1) for p in points])
    error = (cells**2).sum() / 4
    assert error < 0.25 * abs(continuous.value)
    assert continuous.lower - error <= on_grid.value <= continuous.upper + error
