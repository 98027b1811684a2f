"""Erasure judged by its error: the laziest way across a line.

A bit is a particle in one of two wells. To reset it to 0 we ask that at most 10% of the mass ends at x > 0.
Nothing rewards going further than the line, so the nearest 40% moves to x = 0 and stops there, and the rest
stays still. The cost is the mean of x^2 over the mass that moves, divided by D tau.

That is a true limit, but it ends in a point mass beside a gap, and no finite potential makes those. Asking
for the least *work* back to the double well charges for a sharp peak, and gives a protocol one can apply.
"""

import matplotlib.pyplot as plt
import numpy as np
from _lesson import BLUE, GREY, THEORY, compare, draw_protocol, load, save
from scipy import integrate, optimize, stats

import kantoropt as ko

left_well, right_well = stats.norm(-1, 0.3), stats.norm(1, 0.3)


def initial_pdf(x):
    return (left_well.pdf(x) + right_well.pdf(x)) / 2


def theory(error):
    cut = optimize.brentq(lambda x: (left_well.sf(x) + right_well.sf(x)) / 2 - error, -1, 4)
    return integrate.quad(lambda x: x**2 * initial_pdf(x), 0, cut)[0]


solution = ko.solve(load("erasure_error"))
[(place, mass)] = solution.final.point_masses
compare("entropy production", solution.value, theory(0.1))
compare("mass gathered on the line", mass, 0.4)
print(solution.protocol.caveat)

bit = ko.Mixture([left_well, right_well])
errors = np.array([0.01, 0.05, 0.1, 0.2, 0.3, 0.4])
problems = [ko.Problem(bit, [ko.Probability("x > 0") <= error], duration=1, diffusion=1) for error in errors]
costs = [result.value for result in ko.sweep(problems)]
compare("entropy production at 1% error", costs[0], theory(0.01))

restore = ko.Work("-log((exp(-(x + 1)^2 / 0.18) + exp(-(x - 1)^2 / 0.18)) / (0.6 * sqrt(2 * pi)))")
by_work = ko.solve(ko.Problem(bit, [ko.Probability("x > 0") <= 0.1], cost=restore, duration=1, diffusion=1))
print(f"The least work to erase and restore the wells is {by_work.value:.6f} kT.")

figure, grid = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
axes = grid.ravel()
x = np.linspace(-2.2, 2.2, 900)
axes[0].fill_between(x, initial_pdf(x), color=GREY, alpha=0.3, linewidth=0, label="start")
axes[0].plot(x, solution.final.pdf(x), label="end")
axes[0].annotate(
    f"{mass:.0%}",
    (place, 0),
    (place, 0.85),
    ha="center",
    arrowprops={"arrowstyle": "<-", "color": BLUE, "linewidth": 2},
)
axes[0].set(title="Least entropy production", xlabel="x", ylim=(0, 1))
axes[0].legend(loc="upper left")
fine = np.linspace(0.005, 0.495, 30)
axes[1].plot(errors, costs, "o", label="computed")
axes[1].plot(fine, [theory(error) for error in fine], **THEORY, label="theory")
axes[1].set(title="Its cost", xlabel="error", ylabel="entropy production / $k_B$")
axes[1].legend()
draw_protocol(axes[2], axes[3], by_work.protocol, 1, x, ceiling=11, times=3)
axes[2].set_title("Least work: density")
axes[3].set_title("Least work: potential to apply")
save(figure, "erasure_error")
