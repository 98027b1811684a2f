"""Pulling a hairpin apart with optical tweezers, in piconewtons and nanometres.

The molecule's extension relaxes in microseconds, but it takes far longer to cross the barrier between
folded and unfolded. So the friction on the trap peaks where the two states balance. The best schedule
hurries to that point, creeps through it, and hurries away. It wastes several times less work than pulling
at a constant speed, which is what makes a free energy from pulling experiments accurate.

The pull lasts thousands of the fastest relaxation times. The replay shows that the work has converged in
the time step.
"""

import numpy as np
from _lesson import GREY, ORANGE, compare, load, panels, save, time_colour

import kantoropt as ko

problem = load("knob_hairpin")
ramp = ko.certify(problem, schedule={"time": [0, 20], "centre": [10, 90]})
solution = ramp.solution
print(solution, end="\n\n")
solution.protocol.export("hairpin_schedule.csv")

x, kT = np.linspace(-20, 40, 6001), 4.1143
landscape = 25 * ((x - 10) ** 2 / 100 - 1) ** 2 + 12 * x
before, after = (-kT * np.log(np.exp(-(landscape + 0.3 * (x - c) ** 2 / 2) / kT).sum()) for c in (10, 90))
change = after - before

compare("free-energy change in pN nm", solution.protocol.free_energy_change, change, "in equilibrium")
for steps in (1000, 4000):
    compare(
        f"wasted work with {steps} steps",
        ko.simulate(solution, steps=steps).work - change,
        solution.work - change,
        "promised",
    )
print(
    f"Wasted, in pN nm: {ramp.cost - change:.2f} at a constant speed, {solution.work - change:.2f} at best,"
)
print(f"and {solution.lower - change:.2f} if the potential could take any shape.")

figure, (trap, densities) = panels(2)
trap.plot([0, 20], [10, 90], color=GREY, linewidth=1, label=f"constant speed: {ramp.cost - change:.2f} pN nm")
trap.plot(
    *solution.protocol.schedule.values(), color=ORANGE, label=f"best: {solution.work - change:.2f} pN nm"
)
trap.set(title="The trap, and the work that it wastes", xlabel="time (ms)", ylabel="centre (nm)")
trap.legend()

shown = np.linspace(-12, 32, 500)
for t in (0, 5, 10, 15, 20):
    densities.plot(shown, solution.protocol.density(t, shown), color=time_colour(t / 20), label=f"{t} ms")
densities.set(title="The molecule's extension", xlabel="x (nm)", ylabel="density (1/nm)", ylim=(0, None))
densities.legend(loc="upper center")
save(figure, "knob_hairpin")
