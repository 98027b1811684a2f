"""Two traps with one knob each, against the closed forms of Schmiedl and Seifert.

A trap that is dragged by L in the time T takes the work L^2 / (2 + T). It jumps ahead, moves at a constant
speed, and jumps again. With L = 5 and T = 1 that is 25/3, the overdamped problem of NESTbench25. A trap
that is stiffened shrinks the particle's width at a constant speed.

In both, one knob does as well as a potential of any shape, so the bracket closes and the optimum is global.
A trap that cannot jump has to pay more.
"""

import numpy as np
from _lesson import GREY, THEORY, compare, load, panels, save

import kantoropt as ko

dragged = ko.solve(load("knob_traps"))
print(dragged, end="\n\n")
ramp = ko.certify(load("knob_traps"), schedule={"time": [0, 1], "centre": [0, 5]})
compare("dragged: work", dragged.work, 25 / 3)
compare("dragged: first jump", dragged.protocol.knobs(0)["centre"], 5 / 3)
compare("dragged: work of a linear ramp", ramp.cost, 25 / np.e)

slow_trap = ko.Control("(x - centre)^2/2", centre=ko.Knob(0, 5, rate=8))
limited = ko.solve(ko.Problem(control=slow_trap, duration=1, diffusion=1))
print(f"At a speed of at most 8 the work is {limited.work:.4f}, and the status {limited.status}.")

FIRST, LAST, DURATION = 1, 5, 0.5
spring = ko.Control("k*x^2/2", k=ko.Knob(FIRST, LAST))
stiffened = ko.solve(ko.Problem(control=spring, duration=DURATION, diffusion=1))
# The width is (1 + speed t) / sqrt(FIRST).
root = np.sqrt(1 + 2 * FIRST * DURATION + FIRST * LAST * DURATION**2)
speed = (root - 1 - LAST * DURATION) / (DURATION * (2 + LAST * DURATION))
shrunk = 1 + speed * DURATION
work = speed**2 * DURATION / FIRST - np.log(shrunk) + (LAST * shrunk**2 / FIRST - 1) / 2
compare("stiffened: work", stiffened.work, work)
compare("stiffened: final variance", stiffened.final.cov, shrunk**2 / FIRST)


def draw(axes, solution, knob, start, end, **style):
    """The schedule, with its two jumps."""
    time, values = (solution.protocol.schedule[key] for key in ("time", knob))
    axes.plot([0, *time, time[-1]], [start, *values, end], **style)


figure, (left, right) = panels(2)
left.plot([0, 1], [0, 5], color=GREY, linewidth=1, label=f"ramp: {ramp.cost:.3f}")
draw(left, limited, "centre", 0, 5, color="C1", label=f"speed at most 8: {limited.work:.3f}")
draw(left, dragged, "centre", 0, 5, color="C0", label=f"best: {dragged.work:.3f}")
left.plot([0, 1], [5 / 3, 10 / 3], **THEORY, label="theory")
left.set(title="A dragged trap, and its work in kT", xlabel="time", ylabel="centre")
left.legend()

t = np.linspace(0, DURATION, 100)
draw(right, stiffened, "k", FIRST, LAST, label=f"best: {stiffened.work:.4f}")
right.plot(t, (FIRST - speed * (1 + speed * t)) / (1 + speed * t) ** 2, **THEORY, label="theory")
right.set(title="A stiffened trap", xlabel="time", ylabel="stiffness")
right.legend()
save(figure, "knob_traps")
