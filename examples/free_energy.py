"""Control of free energy: split one well into two, but only as far as needed.

The free energy of a distribution p in a potential is kT KL(p | q) above that of the equilibrium q. The task
is to come within 0.3 nat of a double well's equilibrium, from a single narrow well between the two. Going all
the way to q would cost more than twice as much: the freedom to choose the end is what is being optimised.

There is no closed form. Instead the solver estimates a bracket, `check` does so again with no solver, and
`simulate` applies the potential to the Fokker-Planck equation to see whether it keeps its promise.
"""

import matplotlib.pyplot as plt
import numpy as np
from _lesson import GREY, compare, draw_protocol, load, panels, save, time_colour
from scipy import stats

import kantoropt as ko

solution = ko.solve(load("free_energy"))
protocol = solution.protocol
print(solution, solution.check(), sep="\n\n", end="\n\n")
compare("entropy production", solution.value, 0.249, "paper")

replay = ko.simulate(solution)
compare("entropy production in a replay", replay.entropy_production, solution.value, "promised")
compare("KL divergence in a replay", replay.constraints[0], 0.3, "promised")

wells = [stats.norm(-1, 0.3), stats.norm(1, 0.3)]
all_the_way = ko.Problem(
    ko.Gaussian(0, std=0.35), [ko.Distribution() == ko.Mixture(wells)], duration=1, diffusion=1
)
print(f"Going all the way to equilibrium costs {ko.solve(all_the_way).value:.6f}.")

x = np.linspace(-2, 2, 600)
figure, (densities, potentials) = panels(2)
draw_protocol(densities, potentials, protocol, 1, x, ceiling=8)
save(figure, "free_energy")

# The picture in the README: the task, and then the protocol as five snapshots.
figure = plt.figure(figsize=(12, 3.6), layout="constrained")
task, film = figure.subfigures(1, 2, width_ratios=[1, 2.3], wspace=0.03)
ends = task.subplots()
ends.plot(x, sum(well.pdf(x) for well in wells) / 2, "--", color=GREY, linewidth=1.3, label="target")
for share, label in [(0, "start"), (1, "cheapest end")]:
    ends.fill_between(x, protocol.density(share, x), color=time_colour(share), alpha=0.25, linewidth=0)
    ends.plot(x, protocol.density(share, x), color=time_colour(share), label=label)
ends.set(xlabel="position", xlim=(-2, 2), ylim=(0, 1.25), yticks=[])
ends.spines.left.set_visible(False)
ends.legend(loc="upper left", fontsize=10, handlelength=1.3, borderaxespad=0)
task.suptitle("End within 0.3 nat of the target", fontsize=13)

frames = film.subplots(2, 5, sharex=True, sharey="row")
for (above, below), t in zip(frames.T, np.linspace(0, 1, 5), strict=True):
    potential = protocol.potential(t, x)
    above.fill_between(x, protocol.density(t, x), color=time_colour(t), alpha=0.85, linewidth=0)
    below.plot(x, potential - potential.min(), color=time_colour(t), linewidth=2.2)
    above.set(ylim=(0, 1.2), yticks=[])
    below.set(xlabel=f"t = {t:g}", xlim=(-2, 2), ylim=(-0.3, 6), xticks=[], yticks=[])
    for axes in (above, below):
        axes.spines[:].set_visible(False)
frames[0, 0].set_ylabel("density", fontsize=11)
frames[1, 0].set_ylabel("potential to apply", fontsize=11)
lower, upper = np.floor(1e7 * solution.lower) / 1e7, np.ceil(1e7 * solution.upper) / 1e7
film.suptitle(f"The optimal protocol:  {lower:.7f} ≤ least entropy production ≤ {upper:.7f}", fontsize=13)
save(figure, "hero")
