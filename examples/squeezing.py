"""Thermal squeezing of a ring, and the price of haste.

The start is the intensity profile of a Laguerre-Gauss beam, which is far from Gaussian. The task is to cut
the variance of x from 1 to 0.1 and leave that of y alone. Only the covariance is asked for, so the best map
is linear: the ring is flattened, and stays a ring. The cost depends on the two spreads alone,

    entropy production = (initial std - final std)^2 / (D tau).

Half the time costs twice as much. Even a perfect squeeze has a finite price, 1 / (D tau).
"""

import numpy as np
from _lesson import THEORY, compare, load, panels, save

import kantoropt as ko


def theory(std, duration):
    return (1 - std) ** 2 / duration


solution = ko.solve(load("squeezing"))
print(solution, end="\n\n")
compare("entropy production", solution.value, theory(np.sqrt(0.1), 1))
compare("where x = 1 ends", solution.map([[1.0, 1.0]])[0, 0], np.sqrt(0.1))

figure, (before, after, trade_off) = panels(3)
points = np.mgrid[-2.4:2.4:161j, -2.4:2.4:161j].reshape(2, -1).T
for axes, t, title in [(before, 0, "Start"), (after, 1, "Optimal end")]:
    density = solution.protocol.density(t, points).reshape(161, 161)
    axes.imshow(density.T, origin="lower", extent=(-2.4, 2.4, -2.4, 2.4), cmap="Blues")
    axes.set(title=title, xlabel="x", ylabel="y")

# The same task in Python, for many spreads and durations.
ring = ko.Density("(x^2 + y^2)^3 * exp(-2 * (x^2 + y^2))")
stds, fine = np.linspace(0.1, 0.9, 5), np.linspace(0, 1, 100)
for duration in [0.5, 1, 2]:
    problems = [
        ko.Problem(ring, [ko.Variance("x") <= std**2], duration=duration, diffusion=1) for std in stds
    ]
    costs = [result.value for result in ko.sweep(problems)]
    compare(f"to std 0.1 in the time {duration}", costs[0], theory(stds[0], duration))
    trade_off.plot(stds, costs, "o", label=f"duration {duration}")
    trade_off.plot(fine, theory(fine, duration), **THEORY, label="theory" if duration == 2 else None)
trade_off.set(title="The trade-off", xlabel="final std of x", ylabel="entropy production / $k_B$")
trade_off.legend()
save(figure, "squeezing")
