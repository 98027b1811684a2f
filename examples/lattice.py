"""A fine lattice beside the continuum.

A particle with the diffusion D, on a lattice of spacing h, has the mobility D / h^2. A move of mean length L
is W = L / h jumps, so it costs L^2 / (D tau). For a rigid shift that is the continuum's cost, and the lattice
approaches it as soon as it resolves the density.

For any other move the two differ, however fine the lattice. In the continuum the mobility sits where the
density is. On states only its total is limited, and it may go where the current is. So the cost is the
square of the mean move, and not the mean of its square: for squeezing a Gaussian, less by the factor 2 / pi.
"""

import numpy as np
from _lesson import BLUE, GREY, ORANGE, THEORY, compare, panels, save

import kantoropt as ko

DIFFUSION, DURATION, SHIFT, HALF_WIDTH = 0.5, 2, 1.3, 12


def on_a_lattice(h, mean, std):
    """From a unit Gaussian to another, both sampled at the spacing h."""
    half = int(np.ceil(HALF_WIDTH / h))
    x = h * np.arange(-half, half + 1)
    arrive = ko.Distribution() == ko.Boltzmann(((x - mean) / std) ** 2 / 2)
    line, mobility = ko.States(x=len(x)), DIFFUSION / h**2
    return x, ko.solve(
        ko.Problem(ko.Boltzmann(x**2 / 2), [arrive], states=line, mobility=mobility, duration=DURATION)
    )


def in_the_continuum(mean, std):
    arrive = ko.Distribution() == ko.Gaussian(mean, std=std)
    return ko.solve(ko.Problem(ko.Gaussian(0, std=1), [arrive], diffusion=DIFFUSION, duration=DURATION)).value


spacings = np.array([4, 3.5, 3, 2.5, 2, 1.5, 1, 0.5, 0.25, 0.1, 0.02])
shift, squeeze = in_the_continuum(SHIFT, 1), in_the_continuum(0, 0.5)
shifts = np.array([on_a_lattice(h, SHIFT, 1)[1].value for h in spacings])
squeezes = np.array([on_a_lattice(h, 0, 0.5)[1].value for h in spacings])
compare("shift, at the spacing 0.5", shifts[7], shift, "continuum")
compare("shift, at the spacing 0.02", shifts[-1], shift, "continuum")
compare("squeeze, as a share of the continuum's", squeezes[-1] / squeeze, 2 / np.pi)

figure, (ends, ratios) = panels(2)
x, solution = on_a_lattice(0.5, SHIFT, 1)
fine = np.linspace(-4, 5, 300)
for t, centre, colour, side in [(0, 0, BLUE, -1), (DURATION, SHIFT, ORANGE, 1)]:
    ends.bar(x + 0.1 * side, solution.protocol.probabilities(t) / 0.5, 0.2, color=colour, label=f"t = {t}")
    ends.plot(fine, np.exp(-((fine - centre) ** 2) / 2) / np.sqrt(2 * np.pi), **THEORY)
ends.set(title="A shift, at the spacing 0.5", xlabel="x", ylabel="probability / h", xlim=(-4, 5))
ends.legend()

ratios.semilogx(spacings, shifts / shift, "o-", label="shift")
ratios.semilogx(spacings, squeezes / squeeze, "o-", label="squeeze")
for level in (1, 2 / np.pi):
    ratios.axhline(level, color=GREY, linewidth=1, zorder=0)
ratios.set(title="The lattice's cost over the continuum's", xlabel="spacing h")
ratios.legend()
save(figure, "lattice")
