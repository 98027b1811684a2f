"""Landauer's bound in finite time, for a bit with two states.

Erasing to an error e stores the free energy kT (ln 2 - h(e)), where h is the binary entropy. It also moves
the probability W = 1/2 - e across the one edge. With N jumps on average, that dissipates at least
2 kT W artanh(W / N). So erasure needs more than W jumps, and many jumps bring the work down to Landauer's.
"""

import numpy as np
from _lesson import BLUE, GREY, ORANGE, THEORY, compare, load, panels, save
from scipy import special

import kantoropt as ko

ERROR = 0.01
moved, stored = 0.5 - ERROR, np.log(2) - special.entr([ERROR, 1 - ERROR]).sum()


def theory(jumps):
    return stored + 2 * moved * np.arctanh(moved / jumps)


def erasure(jumps):
    erased, flat = ko.Probability("x == 1") <= ERROR, ko.Work("0", initial_potential="0")
    return ko.Problem([0.5, 0.5], [erased], cost=flat, states=ko.States(x=2), activity=jumps, duration=1)


solution = ko.solve(load("bit"))
print(solution, end="\n\n")
replay = ko.simulate(solution)
compare("work with 2 jumps", solution.value, theory(2))
compare("work, by the master equation", replay.work, theory(2))
compare("jumps, by the master equation", replay.activity, 2)
compare("free energy stored", solution.protocol.free_energy_change, stored)

counts = np.geomspace(0.52, 100, 9)
works = [found.value for found in ko.sweep([erasure(count) for count in counts])]
compare("work with 100 jumps", works[-1], theory(100))

figure, (curve, drive) = panels(2)
fine = np.geomspace(0.5, 100, 200)
curve.semilogx(counts, works, "o", label="least work")
curve.plot(fine, theory(fine), **THEORY, label="closed form")
curve.axhline(stored, color=GREY, linewidth=1, label="Landauer's ln 2 - h(e)")
curve.set(title="The work to erase a bit", xlabel="mean number of jumps", ylabel="work / kT", ylim=(0, 2.6))
curve.legend()

times = np.linspace(0, 1, 200)
rates = np.array([solution.protocol.rates(t).toarray() for t in times])
drive.semilogy(times, rates[:, 1, 0], color=ORANGE, label="from 1 to 0")
drive.semilogy(times, rates[:, 0, 1], color=BLUE, label="from 0 to 1")
drive.set(title="The rates, with two jumps", xlabel="t", ylabel="rate")
drive.legend()
save(figure, "bit")
