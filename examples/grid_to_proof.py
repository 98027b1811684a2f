"""From a grid to a proof: the coupling engine's answer bounds the continuous problem too.

The coupling engine solves Kantorovich's program on a grid, and its own bracket is about that grid alone. But
its coupling is a plan on the continuum, once each cell's mass is spread evenly over the cells that it goes
to. And its duals, interpolated, are a potential that obeys the continuum's inequality. `verify` encloses both
with rounding outwards. Each loses h^2 on cells of width h, so halving h quarters the width.

The task is to squeeze a double well to a quarter of its variance. The optimum is to halve every coordinate.
"""

import numpy as np
from _lesson import BLUE, ORANGE, THEORY, compare, panels, save

import kantoropt as ko

wells = ko.Mixture([ko.Gaussian(-1, std=0.3), ko.Gaussian(1, std=0.3)])
problem = ko.Problem(wells, [ko.Variance() <= 1.09 / 4], duration=1, diffusion=1)
exact = 1.09 / 4

sizes, on_grids, proofs = np.array([25, 50, 100, 200]), [], []
for size in sizes:
    solution = ko.solve(problem, method="coupling", grid=size)
    on_grids.append(solution.value)
    proof = solution.verify()
    proofs.append(proof)
    print(f"{size:3} cells: {solution.value:.6f} on the grid; proved [{proof.lower:.6f}, {proof.upper:.6f}]")

lower, upper = np.array([[proof.lower, proof.upper] for proof in proofs]).T
compare("lower bound from 200 cells", lower[-1], exact)
compare("upper bound from 200 cells", upper[-1], exact)
compare("power of h in the width", -np.polyfit(np.log(sizes), np.log(upper - lower), 1)[0], 2)

figure, (brackets, widths) = panels(2)
brackets.vlines(sizes, lower, upper, color=BLUE, linewidth=5, label="verified bracket")
brackets.plot(sizes, on_grids, "o", color=ORANGE, label="the grid's optimum")
brackets.axhline(exact, **THEORY, label="true optimum")
brackets.set(title="Entropy production", xscale="log")
widths.loglog(sizes, upper - lower, "o", label="verified bracket")
widths.plot(sizes, (upper - lower)[-1] * (sizes[-1] / sizes) ** 2, **THEORY, label="$h^2$")
widths.set(title="Width")
for axes in (brackets, widths):
    axes.set_xticks(sizes, sizes)
    axes.set_xlabel("cells")
    axes.minorticks_off()
    axes.legend()
save(figure, "grid_to_proof")
