"""Erasing a bit with a barrier and a tilt, beside a potential of any shape.

Experiments erase by lowering the barrier, tilting the well, and raising the barrier again. The search finds
the same plan. Full control does the task for a fifth less: it moves only the mass that has to move, and
leaves it just over the dividing line, where two knobs can only push on everything at once.

The problem with knobs is not convex, so its schedule is a local optimum. Full control bounds how much any
other schedule, or any further knob, could save.
"""

import numpy as np
from _lesson import GREEN, GREY, ORANGE, compare, load, panels, save

import kantoropt as ko

WELL = "4*x^4 - 8*x^2"

knobs = ko.solve(load("knob_erasure"))
print(knobs, end="\n\n")
task = [ko.Probability("x > 0") <= 0.05]
full = ko.solve(ko.Problem(ko.Boltzmann(WELL), task, cost=ko.Work(WELL), duration=1, diffusion=1))
particles = ko.simulate(knobs, particles=10_000)

compare("full control", knobs.lower, full.work, "solved alone")
compare("error", knobs.constraints[0].achieved, 0.05, "asked")
compare("work of 10,000 particles", particles.work, knobs.work, "promised")
compare("error of 10,000 particles", particles.constraints[0], 0.05, "promised")

figure, (schedule, ends, works) = panels(3)
time, barrier, tilt = knobs.protocol.schedule.values()
schedule.plot([0, *time, 1], [4, *4 * barrier**2, 4], label="height of the barrier (kT)")
schedule.plot([0, *time, 1], [0, *tilt, 0], label="tilt")
schedule.set(title="The two knobs", xlabel="time", ylim=(None, 7))
schedule.legend(loc="upper left")

x = np.linspace(-1.6, 1.6, 800)
ends.fill_between(x, knobs.protocol.density(0, x), color=GREY, alpha=0.3, linewidth=0, label="start")
ends.plot(x, knobs.final.pdf(x), color=ORANGE, label=f"two knobs: {knobs.work:.3f} kT")
ends.plot(x, full.final.pdf(x), color=GREEN, label=f"full control: {full.work:.3f} kT")
ends.set(title="Where the particle is left", xlabel="x", ylim=(0, 2.6))
ends.legend()

works.hist(particles.works, 60, density=True, color=ORANGE, alpha=0.6)
works.axvline(knobs.work, color="black", linewidth=1, label="mean")
works.set(title="The work on each particle", xlabel="W / kT")
works.legend()
save(figure, "knob_erasure")
