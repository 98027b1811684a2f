"""The comb: a bit can be measured almost for free, so measurement has no unrestricted optimum.

Information does not care about distance. Divide the y axis into cells of width d, and squeeze each cell into
its middle half, which makes a comb. Where x is negative, use cells that are offset by d / 2. The two combs
interleave, so y now tells the sign of x: one full bit. Yet no particle moves further than d / 4, and

    entropy production = d^2 / (48 D tau),

which beats the Gaussian optimum of measurement.py and tends to 0 with d. Such a memory is frail, since once
released it blurs in a time of order d^2 / D, but it meets the task. So kantoropt asks what you meant.
"""

import numpy as np
from _lesson import BLUE, ORANGE, THEORY, compare, load, panels, save
from scipy import stats

import kantoropt as ko

DURATION = 1.1


def comb(x, y, period):
    offset = np.where(x < 0, period / 2, 0)
    tooth = offset + period * np.round((y - offset) / period)
    return (y + tooth) / 2


def information(x, y, period):
    """From a histogram of the particles, with eight bins across x and four in each period of y."""
    x_edges = stats.norm.ppf(np.linspace(1e-9, 1 - 1e-9, 9))
    y_edges = period / 4 * np.arange(-round(24 / period), round(24 / period) + 1)
    counts = np.histogram2d(x, y, [x_edges, y_edges])[0]
    return stats.entropy(counts.sum(0)) + stats.entropy(counts.sum(1)) - stats.entropy(counts.ravel())


gaussian = ko.solve(load("measurement"))
compare("cost of the Gaussian optimum", gaussian.value, 0.75 / DURATION)

x, y = np.random.default_rng(0).standard_normal((2, 1_000_000))
periods, costs = np.array([2, 1, 0.5, 0.25]), []
for period in periods:
    moved = comb(x, y, period)
    costs.append(np.mean((moved - y) ** 2) / DURATION)
    compare(f"period {period:g}: information", information(x, moved, period), np.log(2))
    compare(f"period {period:g}: cost", costs[-1], period**2 / 48 / DURATION)

one_bit = ko.MutualInformation([["x"], ["y"]]) >= np.log(2)
frozen = ko.EntropyProduction(frozen=["x"])
try:
    ko.solve(ko.Problem(ko.Gaussian([0, 0], std=1), [one_bit], cost=frozen, duration=DURATION, diffusion=1))
except ko.IllPosed as refusal:
    print(f"\nWithout final_family, the solver refuses: {refusal}")

figure, (smooth, teeth, scaling) = panels(3)
for axes, points, title in [
    (smooth, gaussian.final.sample(4000).T, f"Gaussian bit: cost {gaussian.value:.3f}"),
    (teeth, (x[:4000], comb(x, y, 1)[:4000]), f"Comb of period 1: cost {costs[1]:.3f}"),
]:
    axes.scatter(*points, s=2, linewidths=0, color=np.where(points[0] < 0, BLUE, ORANGE))
    axes.set(title=title, xlabel="system x", ylabel="memory y", xlim=(-3, 3), ylim=(-3, 3))
scaling.axhline(gaussian.value, color=ORANGE, label="Gaussian optimum")
scaling.loglog(periods, costs, "o", label="comb, measured")
scaling.plot(periods, periods**2 / 48 / DURATION, **THEORY, label="$d^2 / (48 D τ)$")
scaling.set(title="The cost of one bit", xlabel="period d", ylabel="entropy production / $k_B$")
scaling.set_xticks(periods, [f"{period:g}" for period in periods])
scaling.minorticks_off()
scaling.legend(loc="lower right")
save(figure, "comb")
