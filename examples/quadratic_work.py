"""The least work to move a harmonic trap and stiffen it.

Here there is no constraint. The trap must end in a given place, but the particle need not keep up, and it
is cheapest to let it lag. The work is the dissipation plus the rise in free energy. For a Gaussian that
ends with the mean m and the std s, from a unit trap to one of stiffness k at L, with kT = D = 1,

    W = (m^2 + (s - 1)^2) / tau  +  k ((m - L)^2 + s^2) / 2 - 1/2 - ln s.

Setting both derivatives to zero gives the theory below. kantoropt does not assume a Gaussian: its bracket is
over all distributions. The trap that does it jumps at the start and again at the end.
"""

import numpy as np
from _lesson import BLUE, GREY, THEORY, compare, load, panels, save

import kantoropt as ko

STIFFNESS, DISTANCE, DURATION = 4, 3, 1


def optimum(k, distance):
    """The final mean and std, the dissipation and the work."""
    curvature = 2 / DURATION + k
    m, s = k * distance / curvature, (1 / DURATION + np.sqrt(1 / DURATION**2 + curvature)) / curvature
    dissipation = (m**2 + (s - 1) ** 2) / DURATION
    return m, s, dissipation, dissipation + k * ((m - distance) ** 2 + s**2) / 2 - 0.5 - np.log(s)


mean, std, dissipation, work = optimum(STIFFNESS, DISTANCE)
solution = ko.solve(load("quadratic_work"))
protocol = solution.protocol
compare("work", solution.value, work)
compare("of which dissipated", protocol.dissipation, dissipation)
compare("final mean", solution.final.mean, mean)
compare("final std", np.sqrt(solution.final.cov), std)

# The force is linear in x, so its values at two places give the trap's stiffness and centre.
times = np.linspace(0, DURATION, 11)
at_zero, at_one = np.transpose([protocol.force(t, [0.0, 1.0]) for t in times])
stiffness = at_zero - at_one
centre = at_zero / stiffness

std_now = 1 + (std - 1) * times / DURATION
stiffness_theory = 1 / std_now**2 - (std - 1) / DURATION / std_now
centre_theory = mean * times / DURATION + mean / DURATION / stiffness_theory
compare("centre after the first jump", centre[0], centre_theory[0])
compare("stiffness before the last jump", stiffness[-1], stiffness_theory[-1])

replay = ko.simulate(solution)
compare("work in a Fokker-Planck replay", replay.work, work)
print(f"A linear blend of the two potentials takes the work {replay.naive.work:.3f}.")

# In the plane, a slanted trap is two such problems, one along each of its own axes.
slanted = ko.Work("(4 * (0.6 * x + 0.8 * y - 3)^2 + 0.5 * (0.8 * x - 0.6 * y)^2) / 2")
plane = ko.Problem(ko.Boltzmann("(x^2 + y^2) / 2"), cost=slanted, duration=DURATION, diffusion=1)
compare("work in the plane", ko.solve(plane).value, work + optimum(0.5, 0)[-1])

figure, both = panels(2)
for axes, title, values, theory, (first, last) in [
    (both[0], "Centre of the trap", centre, centre_theory, (0, DISTANCE)),
    (both[1], "Stiffness of the trap", stiffness, stiffness_theory, (1, STIFFNESS)),
]:
    axes.plot([-0.15, 0, 0], [first, first, values[0]], color=GREY, label="given ends, and the jumps")
    axes.plot(DURATION + np.array([0, 0, 0.15]), [values[-1], last, last], color=GREY)
    axes.plot(times, values, "o", color=BLUE, label="computed")
    axes.plot(times, theory, **THEORY, label="theory")
    axes.set(title=title, xlabel="t")
both[1].legend()
save(figure, "quadratic_work")
