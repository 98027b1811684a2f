"""Erasure judged by an exponential moment: a smooth task has a smooth protocol.

In place of the error, fix A = E[exp(gamma x)], which weighs most heavily the mass far on the wrong side.
Each particle then balances the cost of its own move against its share of A, and the optimal map is

    T(x) = x - W(alpha exp(gamma x)) / gamma,

where W is Lambert's function and alpha is chosen to meet the task. The paper takes gamma = 2 and A = 0.5631,
which leaves an error of 0.25. We solve the task, compare, and let `certify` judge that map and a rival.
"""

import numpy as np
from _lesson import THEORY, compare, draw_protocol, load, panels, save
from scipy import optimize, special, stats

import kantoropt as ko

wells = [stats.norm(-1, 0.3), stats.norm(1, 0.3)]
nodes = np.linspace(-4, 4, 2001)
masses = sum(well.pdf(nodes) for well in wells) / 2 * (nodes[1] - nodes[0])


def lambert_map(x, alpha):
    return x - special.wrightomega(np.log(alpha) + 2 * x) / 2  # W(exp(z)), with no overflow


def theory(moment):
    """The alpha that gives this moment, and its cost."""
    alpha = optimize.brentq(lambda a: masses @ np.exp(2 * lambert_map(nodes, a)) - moment, 1e-6, 1e3)
    return alpha, masses @ (lambert_map(nodes, alpha) - nodes) ** 2


problem = load("erasure_moment")
solution = ko.solve(problem)
alpha, cost = theory(0.5631)
compare("entropy production", solution.value, cost)
compare("alpha, from the multiplier", -2 * solution.constraints[0].multiplier, alpha)
compare("where x = 1.5 ends", solution.map([1.5])[0], lambert_map(1.5, alpha))

wrong_side = np.linspace(0, 3, 3001)
compare("final error", np.trapezoid(solution.final.pdf(wrong_side), wrong_side), 0.25, "paper")

shift = np.log(0.5631 / (masses @ np.exp(2 * nodes))) / 2
for name, candidate in [
    ("Lambert map", lambda x: lambert_map(x, alpha)),
    ("rigid shift", lambda x: x + shift),
]:
    verdict = ko.certify(problem, map=candidate)
    print(f"The {name} costs {verdict.cost:.6f}, and is {verdict.verdict}.")

moments = [0.25, 0.5631, 1, 2, 3, 4]
bit = ko.Mixture(wells)
problems = [ko.Problem(bit, [ko.Expectation("exp(2 * x)") == a], duration=1, diffusion=1) for a in moments]

figure, (densities, potentials, trade_off) = panels(3)
draw_protocol(densities, potentials, solution.protocol, 1, np.linspace(-2.2, 2.2, 600), ceiling=12)
fine = np.geomspace(0.2, 4.4, 30)
trade_off.plot(moments, [result.value for result in ko.sweep(problems)], "o", label="computed")
trade_off.plot(fine, [theory(moment)[1] for moment in fine], **THEORY, label="theory")
trade_off.set(title="The trade-off", xlabel="final E[exp(2x)]", ylabel="entropy production / $k_B$")
trade_off.legend()
save(figure, "erasure_moment")
