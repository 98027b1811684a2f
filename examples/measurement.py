"""Measurement: a memory y learns about a system x, which it must not disturb.

Both start as independent unit Gaussians, and x is frozen. Among Gaussian final distributions, the information
I needs the correlation rho, with rho^2 = 1 - exp(-2 I). One could keep the variance of y at 1. It is cheaper
to let it shrink to 1 - rho^2, because a quiet memory needs only a small signal. The cost is then

    entropy production of y = rho^2 / (D tau).

A demand on the *correlation* gives the same cost with no restriction to Gaussians. A demand on the
information does not: see comb.py.
"""

import numpy as np
from _lesson import BLUE, GREY, ORANGE, THEORY, compare, draw_ellipse, draw_velocity, load, panels, save

import kantoropt as ko

DURATION, RHO = 1.1, np.sqrt(0.75)


def solve(constraint, **options):
    start, cost = ko.Gaussian([0, 0], std=1), ko.EntropyProduction(frozen=["x"])
    return ko.solve(ko.Problem(start, [constraint], cost=cost, duration=DURATION, diffusion=1, **options))


def keep_variance(rho):
    """What it costs to reach this correlation with the variance of y held at 1."""
    return solve(ko.Covariance() == [[1, rho], [rho, 1]]).value


solution = ko.solve(load("measurement"))
print(solution, end="\n\n")
compare("entropy production", solution.value, RHO**2 / DURATION)
compare("final variance of y", solution.final.cov[1, 1], 1 - RHO**2)
compare("with the variance of y held at 1", keep_variance(RHO), (2 - 2 * np.sqrt(1 - RHO**2)) / DURATION)
compare(
    "by correlation, over all distributions",
    solve(ko.Correlation(["x", "y"]) >= RHO).value,
    RHO**2 / DURATION,
)

informations = np.array([0.1, 0.35, 1, 1.5])
learned = ko.MutualInformation([["x"], ["y"]])
costs = [solve(learned >= information, final_family="gaussian").value for information in informations]
compare("entropy production for 1.5 nat", costs[-1], (1 - np.exp(-3)) / DURATION)

figure, (plane, trade_off) = panels(2, height=3.6)
rho = np.copysign(RHO, solution.final.cov[0, 1])  # either sign stores as much
draw_velocity(plane, solution.protocol, DURATION / 2)
draw_ellipse(plane, np.eye(2), color=GREY, label="start")
draw_ellipse(plane, solution.final.cov, color=BLUE, label="optimal end")
draw_ellipse(plane, [[1, rho], [rho, 1]], color=ORANGE, label="variance held")
plane.set_title("One bit, and the flow halfway")
plane.legend(loc="center left", bbox_to_anchor=(1, 0.5))

fine = np.linspace(0, 1.6, 100)
trade_off.plot(informations, costs, "o", label="optimal")
trade_off.plot(
    informations,
    [keep_variance(np.sqrt(1 - np.exp(-2 * i))) for i in informations],
    "o",
    label="variance held",
)
trade_off.plot(fine, (1 - np.exp(-2 * fine)) / DURATION, **THEORY, label="theory")
trade_off.plot(fine, (2 - 2 * np.exp(-fine)) / DURATION, **THEORY)
trade_off.set(
    title="The cost of knowing", xlabel="information gained / nat", ylabel="entropy production / $k_B$"
)
trade_off.legend()
save(figure, "measurement")
