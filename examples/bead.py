"""From a bead's trace to a protocol, in laboratory units.

The trace in bead_simulated.csv is SIMULATED, so that we know the truth: a bead in a harmonic trap, with a
std of 40 nm, filmed every 4 ms. (Delete the file, and this script makes it again.) The task in bead.toml is
to squeeze it to 15 nm within 5 ms. To use a real trace, change the file's name there.

Two uncertainties are kept apart. The bracket is about the density estimated from the trace, and is very
narrow. The sampling error says how far the optimum would move with another trace, and is what limits us.
"""

import numpy as np
from _lesson import GREY, HERE, compare, draw_protocol, load, panels, save
from scipy import signal

import kantoropt as ko

STD, GOAL, DIFFUSION, DURATION, FRAME = 40, 15, 400, 5, 4  # in nm and ms
KT = 1.380649e-2 * 295  # pN nm
TRACE = HERE / "bead_simulated.csv"

if not TRACE.exists():
    memory = np.exp(-DIFFUSION * FRAME / STD**2)
    kicks = STD * np.sqrt(1 - memory**2) * np.random.default_rng(0).standard_normal(4000)
    rows = np.column_stack([FRAME * np.arange(4000), signal.lfilter([1], [1, -memory], kicks)])
    header = "# A simulated bead in a harmonic trap. Time in ms, x in nm.\ntime,x"
    np.savetxt(TRACE, rows, fmt=["%d", "%.1f"], delimiter=",", header=header, comments="")
time, position = np.loadtxt(TRACE, delimiter=",", skiprows=2, unpack=True)

solution = ko.solve(load("bead"))
print(solution, end="\n\n")
compare(
    "entropy production, for this trace",
    solution.value,
    (position.std() - GOAL) ** 2 / (DIFFUSION * DURATION),
)
compare("entropy production, for the true trap", solution.value, (STD - GOAL) ** 2 / (DIFFUSION * DURATION))
print(f"The sampling error is {solution.sampling_error:.4f}.")
compare("dissipation in pN nm", solution.protocol.dissipation, KT * solution.value)

# Try it before the laboratory does: Langevin particles that feel only the force.
replay = ko.simulate(solution, particles=10_000, seed=0)
compare("final std of 10,000 particles", replay.positions.std(), GOAL, "promised")

# The table for the instrument. No real trap is infinitely deep, so level it off at 15 kT.
x = np.linspace(-150, 150, 301)
solution.protocol.export("bead_protocol.csv", times=21, points=x, cap=15 * KT)
print("Wrote bead_protocol.csv")

figure, (trace, densities, potentials) = panels(3)
trace.plot(time[:250], position[:250], color=GREY, linewidth=0.8)
trace.set(title="The simulated trace: its first second", xlabel="time / ms", ylabel="x / nm")
densities.hist(position, bins=40, density=True, color=GREY, alpha=0.3, label="trace")
draw_protocol(densities, potentials, solution.protocol, DURATION, x, ceiling=8 * KT)
densities.set(xlabel="x / nm", title="Density (t in ms)")
potentials.set(xlabel="x / nm", ylabel="V / pN nm")
save(figure, "bead")
