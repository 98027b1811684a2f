"""Measurement and feedback with two bits.

A blank memory y measures a fair bit x. The cheapest way flips y for one value of x only. Flipping it for both
teaches nothing, which is why this task is not convex and needs a global search.

Then the memory is held, and x is driven. With both levels of x equal at the start and at the end, the
information is the only resource. A slow protocol turns all of it into work, kT I. A fast one uses only a
part, because moving the probability W dissipates kT W^2 / (m tau).
"""

import numpy as np
from _lesson import GREY, THEORY, compare, load, panels, save
from scipy import optimize
from scipy.special import entr

import kantoropt as ko


def information(p):
    return entr(p.sum(axis=0)).sum() + entr(p.sum(axis=1)).sum() - entr(p).sum()


def flipped(w):
    return np.array([[0.5, 0], [0.5 - w, w]])


def measuring(nats):
    learn, held = ko.MutualInformation(("x", "y")) >= nats, ko.EntropyProduction(frozen=["x"])
    return ko.Problem(flipped(0), [learn], cost=held, states=ko.States(x=2, y=2), mobility=1, duration=1)


solution = ko.solve(load("two_bits"))
print(solution, end="\n\n")
needed = optimize.brentq(lambda w: information(flipped(w)) - 0.5, 0, 0.5)
compare("entropy production to learn 0.5 nats", solution.value, needed**2)

# Feedback from a memory that is wrong one time in twenty. Each row and each column keeps its half.
ERROR = 0.05


def known(error):
    return np.array([[1 - error, error], [error, 1 - error]]) / 2


def feedback(duration):
    bits, flat = ko.States(x=2, y={"count": 2, "jumps": []}), ko.Work("0", initial_potential="0")
    return ko.Problem(known(ERROR), cost=flat, states=bits, mobility=1, duration=duration)


def extracted(duration):
    def work(w):
        return w**2 / duration + information(known(ERROR + w)) - information(known(ERROR))

    return -optimize.minimize_scalar(work, bounds=(0, 0.5), options={"xatol": 1e-10}).fun


durations = np.geomspace(0.01, 100, 9)
gains = [-found.value for found in ko.sweep([feedback(duration) for duration in durations])]
for index in (2, 4, 8):
    compare(f"work extracted in the time {durations[index]:g}", gains[index], extracted(durations[index]))

figure, (cost, gain) = panels(2)
amounts, moves = [0.1, 0.3, 0.6], np.linspace(0, 0.5, 100)
costs = [found.value for found in ko.sweep([measuring(nats) for nats in amounts])]
cost.plot([*amounts, 0.5], [*costs, solution.value], "o", label="global optimum")
cost.plot([information(flipped(w)) for w in moves], moves**2, **THEORY, label="flip y for one value of x")
cost.set(title="Measurement", xlabel="information gained (nats)", ylabel="entropy production")
cost.legend()

fine = np.geomspace(0.01, 100, 60)
gain.semilogx(durations, gains, "o", label="most work")
gain.plot(fine, [extracted(duration) for duration in fine], **THEORY, label="symmetric protocol")
gain.axhline(information(known(ERROR)), color=GREY, linewidth=1, label="the information, I")
gain.set(title="Feedback", xlabel="duration τ", ylabel="work extracted / kT")
gain.legend(loc="lower right")
save(figure, "two_bits")
