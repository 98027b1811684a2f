"""The Kantorovich program from scratch, and then the same in kantoropt.

Put free-energy control (see free_energy.py) on a grid, and let plan[i, j] be the mass that goes from point i
to point j. The cost is linear in the plan, the rows must add up to the start, and the columns add up to the
end, whose KL divergence is convex. So this is a convex program, and it has no false optimum. CVXPY finds the
best end; POT finds the plan to it; the mean destination of each row is the map.

But a grid's optimum is not the true one, and nothing in it says how far off it is. Halving the spacing h
cuts the error fourfold or so, with four times the unknowns. kantoropt brackets the continuous optimum.
"""

import cvxpy as cp
import numpy as np
import ot
from _lesson import BLUE, ORANGE, THEORY, compare, load, panels, save
from scipy import stats

import kantoropt as ko


def from_scratch(points):
    x = np.linspace(-2, 2, points)
    start = stats.norm.pdf(x, 0, 0.35)
    target = stats.norm.pdf(x, -1, 0.3) + stats.norm.pdf(x, 1, 0.3)
    start, target = start / start.sum(), target / target.sum()
    cost = (x[:, None] - x[None, :]) ** 2  # divided by D tau, which is 1

    plan, end = cp.Variable((points, points), nonneg=True), cp.Variable(points)
    constraints = [
        plan.sum(axis=1) == start,
        plan.sum(axis=0) == end,
        cp.sum(cp.rel_entr(end, target)) <= 0.3,
    ]
    program = cp.Problem(cp.Minimize(cp.sum(cp.multiply(cost, plan))), constraints)
    program.solve(solver=cp.CLARABEL)

    # An interior-point solver leaves a little mass everywhere. POT's exact solver gives a clean plan.
    masses = np.maximum(end.value, 0)
    exact = ot.emd(start, masses / masses.sum(), cost)
    return x, exact, program.value, np.sum(exact * cost)


problem = load("free_energy")
solution = ko.solve(problem)
print(f"The continuous optimum lies in [{solution.lower:.8f}, {solution.upper:.8f}].")

sizes, errors = np.array([21, 41, 81]), []
for points in sizes:
    x, plan, by_cvxpy, by_pot = from_scratch(points)
    errors.append(by_cvxpy - solution.value)
    compare(f"from scratch on {points} points", by_cvxpy, solution.value, "continuum")
compare("POT's cost for the same end", by_pot, by_cvxpy, "CVXPY")

# The coupling engine is this very program, with the grid chosen for you and its parts open to view.
on_grid = ko.solve(problem, method="coupling", grid=81)
compare("the coupling engine on 81 points", on_grid.value, solution.value, "continuum")
print(f"Its scope is {on_grid.scope!r}, and its plan has {on_grid.coupling.matrix.nnz} entries.")

figure, (coupling, maps, convergence) = panels(3)
coupling.imshow(
    plan.T, origin="lower", extent=(-2.025, 2.025, -2.025, 2.025), cmap="Blues", aspect="auto", vmax=0.02
)
coupling.set(title="The plan on 81 points", xlabel="from", ylabel="to", xlim=(-1.2, 1.2))
fine = np.linspace(-1.2, 1.2, 400)
maps.plot(fine, solution.map(fine), color=ORANGE, label="kantoropt")
maps.plot(x, plan @ x / plan.sum(axis=1), ".", color=BLUE, label="from scratch")
maps.set(title="The map", xlabel="x", ylabel="T(x)", xlim=(-1.2, 1.2), ylim=(-2, 2))
maps.legend()
spacings = 4 / (sizes - 1)
convergence.loglog(spacings, np.abs(errors), "o", label="from scratch")
convergence.plot(spacings, abs(errors[-1]) * (spacings / spacings[-1]) ** 2, **THEORY, label="$h^2$")
convergence.set(title="The grid's error", xlabel="spacing h")
convergence.set_xticks(spacings, [f"{h:g}" for h in spacings])
convergence.minorticks_off()
convergence.legend()
save(figure, "kantorovich")
