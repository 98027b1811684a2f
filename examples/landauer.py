"""Landauer's principle in finite time.

Erase a bit with no error, and leave the double well as you found it. Halving the room that the particle has
takes the work kT ln 2, however slowly it is done. In a finite time, friction adds to that.

A slow protocol ends in equilibrium within the left well. If S is the squared Wasserstein distance from the
start to that state, the work tends to kT (ln 2 + S / (D tau)). A fast protocol does better than this formula:
it leaves the particle just over the barrier, because lifting it there costs less than dragging it further.
"""

import numpy as np
from _lesson import GREY, THEORY, compare, load, panels, save, time_colour
from scipy import integrate

import kantoropt as ko

WELL = "8 * (x^2 - 1)^2"  # a barrier of 8 kT

# On a line, optimal transport matches quantiles: the one at u goes to the one at u / 2.
x = np.linspace(-2, 2, 20_001)
cumulative = integrate.cumulative_trapezoid(np.exp(-8 * (x**2 - 1) ** 2), x, initial=0)
cumulative /= cumulative[-1]
distance_squared = np.trapezoid((np.interp(cumulative / 2, cumulative, x) - x) ** 2, cumulative)

print(ko.solve(load("landauer")), end="\n\n")

durations = np.array([0.1, 0.3, 1, 3, 10, 30, 100, 1000])
erased = [ko.Probability("x > 0") <= 0]
problems = [
    ko.Problem(ko.Boltzmann(WELL), erased, cost=ko.Work(WELL), duration=t, diffusion=1) for t in durations
]
solutions = dict(zip(durations, ko.sweep(problems), strict=True))

for duration in [1, 10, 100, 1000]:
    slow = np.log(2) + distance_squared / duration
    compare(f"work in the time {duration}", solutions[duration].value, slow, "slow formula")
compare("free energy stored in the time 1000", solutions[1000].protocol.free_energy_change, np.log(2))
compare("dissipation times duration", 1000 * solutions[1000].protocol.dissipation, distance_squared)

figure, (curve, ends) = panels(2)
fine = np.geomspace(0.1, 1000, 200)
curve.loglog(durations, [solution.value for solution in solutions.values()], "o", label="least work")
curve.plot(fine, np.log(2) + distance_squared / fine, **THEORY, label="ln 2 + S / (D τ)")
curve.axhline(np.log(2), color=GREY, linewidth=1, label="Landauer's ln 2")
curve.set(title="The work to erase a bit", xlabel="duration τ", ylabel="W / kT")
curve.set_yticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
curve.legend()

shown = np.linspace(-1.6, 1.6, 800)
ends.fill_between(
    shown, solutions[1].protocol.density(0, shown), color=GREY, alpha=0.3, linewidth=0, label="start"
)
for share, duration in [(0, 0.1), (0.5, 0.3), (1, 100)]:
    ends.plot(shown, solutions[duration].final.pdf(shown), color=time_colour(share), label=f"τ = {duration}")
ends.set(title="Where the particle is left", xlabel="x", ylim=(0, 4))
ends.legend()
save(figure, "landauer")
