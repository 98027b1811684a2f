"""The weighted front: when both sides may move, who pays for the shared bit?

x and y start independent and end as a Gaussian with one bit in common, so rho^2 = 3/4. Minimising

    (1 - w) * entropy production of x  +  w * entropy production of y

for each weight w traces the Pareto front. At w = 0 only y moves, which is the measurement of measurement.py;
at w = 1 only x does. The paper draws five of these optima. Their cost has a closed form: optimising the two
final variances leaves the lower eigenvalue of a 2 x 2 matrix,

    weighted cost = (1 - sqrt(1 - 4 w (1 - w) rho^2)) / (2 D tau).

Sharing the work is cheaper in total than leaving it to either side.
"""

import numpy as np
from _lesson import GREY, THEORY, compare, draw_ellipse, load, panels, save, time_colour

import kantoropt as ko

DURATION, RHO_SQUARED = 1.1, 0.75


def theory(w):
    """The shares of x and of y. The weighted cost is a line in w that touches the closed form."""
    root = np.sqrt(1 - 4 * w * (1 - w) * RHO_SQUARED)
    cost, slope = (1 - root) / (2 * DURATION), (1 - 2 * w) * RHO_SQUARED / (root * DURATION)
    return cost - w * slope, cost + (1 - w) * slope


# The front's weights belong to the first group, so naming y first makes them the paper's w.
front = ko.pareto_front(load("weighted_front"), points=5, between=["y", "x"])

figure, (plane, shares) = panels(2, height=3.6)
draw_ellipse(plane, np.eye(2), color=GREY, linewidth=1, label="start")
for w, of_y, of_x, solution in zip(front.weights, front.first, front.second, front.solutions, strict=True):
    x_theory, y_theory = theory(w)
    if 0 < w < 1:
        compare(f"w = {w:g}: weighted cost", solution.value, (1 - w) * x_theory + w * y_theory)
    compare(f"w = {w:g}: total entropy production", of_x + of_y, x_theory + y_theory)
    # Either sign of the correlation is optimal. Draw the positive one.
    draw_ellipse(plane, abs(solution.final.cov), color=time_colour(w), label=f"w = {w:g}")
    shares.plot(of_x, of_y, "o", color=time_colour(w), markersize=7)

plane.set_title("The optimal ends")
plane.legend(loc="center left", bbox_to_anchor=(1, 0.5))
shares.plot(*theory(np.linspace(0, 1, 100)), **THEORY, label="theory")
shares.set(title="The Pareto front", xlabel="entropy production of x", ylabel="entropy production of y")
shares.legend()
save(figure, "weighted_front")
