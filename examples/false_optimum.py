"""A false optimum: the Euler-Lagrange equation has two solutions, and only one is the answer.

For free-energy control (see free_energy.py) the paper's equation for the map T, with D tau = 1, is

    2 (T - x) p0 + lambda [ -p0 (ln q)'(T) + (p0 / T')' ] = 0,        KL(p | q) = 0.3.

It finds stationary points. The paper reports the cost 0.249 from a positive first guess of the multiplier
lambda, and 0.923 from a negative one. We solve it from both, with SciPy, and ask `certify` which is which.

T is very steep at the origin, so we solve for its inverse x(y). With v = ln x'(y), the equation becomes

    x' = exp(v),        v' = (ln q)'(y) - 2 (y - x) / lambda - (ln p0)'(x) exp(v).
"""

from functools import partial

import numpy as np
from _lesson import GREY, compare, load, panels, save
from scipy import integrate, interpolate, stats

import kantoropt as ko

START, WELL, RTOL = 0.35, 0.3, 1e-5
initial = stats.norm(0, START)


def log_target(y):
    return np.logaddexp(stats.norm.logpdf(y, -1, WELL), stats.norm.logpdf(y, 1, WELL)) - np.log(2)


def equation(y, state, multiplier):
    """The derivatives of x, of v, and of the running integrals of the KL divergence and of the cost."""
    x, v, _, _ = state
    log_final = initial.logpdf(x) + v
    target_slope = (np.tanh(y / WELL**2) - y) / WELL**2
    bend = target_slope - 2 * (y - x) / multiplier + x / START**2 * np.exp(v)
    final = np.exp(log_final)
    return np.array([np.exp(v), bend, final * (log_final - log_target(y)), final * (y - x) ** 2])


def stationary_point(multiplier):
    """Start from the map that goes all the way to q. Shrink the multiplier until the divergence is 0.3."""
    y = np.linspace(0, 3.5, 301)
    x = initial.isf((stats.norm.sf(y, -1, WELL) + stats.norm.sf(y, 1, WELL)) / 2)
    state = np.array([x, log_target(y) - initial.logpdf(x), 0 * y, 0 * y])
    for _ in range(40):
        slopes = partial(equation, multiplier=multiplier)

        def ends(centre, tail, slopes=slopes):
            """By symmetry x(0) = 0, and the half-line will do. Far out, the map is straight."""
            return np.array([centre[0], centre[2], centre[3], slopes(y[-1], tail)[1]])

        found = integrate.solve_bvp(slopes, ends, y, state, tol=1e-8, max_nodes=20_000)
        ratio = 2 * found.y[2, -1] / 0.3
        if found.success and abs(ratio - 1) < 1e-9:
            return multiplier, found
        # The divergence goes roughly as 1 / multiplier^2.
        state, multiplier = found.sol(y), multiplier * max(np.sqrt(ratio), 0.7)
    raise RuntimeError("The Euler-Lagrange equation did not converge.")


problem = load("free_energy")
figure, (maps, densities) = panels(2)
shown = np.linspace(-2.2, 2.2, 600)
densities.fill_between(shown, np.exp(log_target(shown)), color=GREY, alpha=0.3, linewidth=0, label="target q")

for sign, first_guess, reported in [("positive", 8.0, 0.249), ("negative", -8.0, 0.923)]:
    multiplier, found = stationary_point(first_guess)
    half = interpolate.CubicHermiteSpline(found.y[0], found.x, np.exp(-found.y[1]))

    def candidate(x, half=half):
        within = np.minimum(abs(x), half.x[-1])
        return np.sign(x) * (half(within) + half(within, 1) * (abs(x) - within))

    verdict = ko.certify(problem, map=candidate, rtol=RTOL)
    compare(f"cost from a {sign} multiplier", 2 * found.y[3, -1], reported, "paper")
    compare(f"the {sign} one's cost according to certify", verdict.cost, 2 * found.y[3, -1], "equation")
    print(f"lambda = {multiplier:.4f} is {verdict.verdict} at rtol {RTOL:g}: excess {verdict.excess:.2g}.\n")

    x, v, _, _ = found.sol(abs(shown))
    maps.plot(np.sign(shown) * x, shown, label=f"cost {verdict.cost:.3f}: {verdict.verdict}")
    densities.plot(shown, initial.pdf(x) * np.exp(v), label=f"λ = {multiplier:.2f}")

starts = np.linspace(-1, 1, 14)
maps.plot(starts, verdict.solution.map(starts), "k.", label="kantoropt")
maps.set(title="Two stationary maps", xlabel="x", ylabel="T(x)", xlim=(-1.1, 1.1), xticks=[-1, 0, 1])
maps.legend()
densities.set(title="Where they end: both have KL = 0.3", xlabel="x", ylim=(0, 0.85))
densities.legend(loc="upper center", ncols=3)
save(figure, "false_optimum")
