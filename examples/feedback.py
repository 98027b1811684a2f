"""Feedback: use up what the memory y knows, by steering the system x.

Now y is frozen, and the information falls from ln 3 to at most I. With the correlation written as
rho = sin(angle), so that I = -ln cos(angle), the paper's result for Gaussians is

    final variance of x = cos^2(change of angle),
    entropy production  = sin^2(change of angle) / (D tau).

Unlike measurement, this task is convex, so the bracket is over all distributions, from any start. To use up
everything, each conditional distribution of x is moved to their common barycentre.
"""

import numpy as np
from _lesson import BLUE, GREY, ORANGE, THEORY, compare, draw_ellipse, draw_velocity, load, panels, save

import kantoropt as ko

DURATION, RHO = 1.1, np.sqrt(8) / 3
COV = [[1, RHO], [RHO, 1]]
known = ko.MutualInformation([["x"], ["y"]])


def solve(start, constraint):
    cost = ko.EntropyProduction(frozen=["y"])
    return ko.solve(ko.Problem(start, [constraint], cost=cost, duration=DURATION, diffusion=1))


def turn(information):
    return np.arcsin(RHO) - np.arccos(np.exp(-information))


solution = ko.solve(load("feedback"))
print(solution, end="\n\n")
compare("entropy production", solution.value, np.sin(turn(0)) ** 2 / DURATION)
compare("final variance of x", solution.final.cov[0, 0], np.cos(turn(0)) ** 2)

start = ko.Gaussian([0, 0], cov=COV)
held = solve(start, ko.Covariance() == np.eye(2))
compare("with the variance of x held at 1", held.value, (2 - 2 * np.cos(turn(0))) / DURATION)

informations = np.array([0, 0.1, 0.3, 0.6, 0.9])
partial = [solve(start, known <= information) for information in informations]
compare("leaving 0.3 nat: entropy production", partial[2].value, np.sin(turn(0.3)) ** 2 / DURATION)
compare("leaving 0.3 nat: final variance of x", partial[2].final.cov[0, 0], np.cos(turn(0.3)) ** 2)

# Beyond Gaussians: x follows y^2 / 2. There is information but no correlation, and the cure is to
# straighten the parabola, at the cost Var(y^2 / 2) / (D tau).
curved = solve(ko.Density("exp(-y^2 / 2 - 2 * (x - y^2 / 2)^2)"), known <= 0)
compare("a curved dependence, used up", curved.value, 0.5 / DURATION)

figure, (plane, trade_off) = panels(2, height=3.6)
draw_velocity(plane, solution.protocol, DURATION / 2)
draw_ellipse(plane, COV, color=GREY, label="start")
draw_ellipse(plane, solution.final.cov, color=BLUE, label="optimal end")
draw_ellipse(plane, held.final.cov, color=ORANGE, label="variance held")
plane.set_title("All used up, and the flow halfway")
plane.legend(loc="center left", bbox_to_anchor=(1, 0.5))
fine = np.log(3) * np.linspace(0, 1, 100) ** 2
trade_off.plot(informations, [result.value for result in partial], "o", label="optimal")
trade_off.plot(0, held.value, "o", label="variance held")
trade_off.plot(fine, np.sin(turn(fine)) ** 2 / DURATION, **THEORY, label="theory")
trade_off.set(
    title="The cost of acting", xlabel="information left / nat", ylabel="entropy production / $k_B$"
)
trade_off.legend()
save(figure, "feedback")
