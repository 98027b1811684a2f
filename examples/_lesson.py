"""What the lessons share: their problem files, one way to print a comparison, and one look for figures."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import kantoropt as ko

HERE = Path(__file__).parent
GREY, BLUE, ORANGE, GREEN = "#7b8494", "#1d5fb4", "#e2711d", "#23906b"
THEORY = {"color": "black", "linewidth": 1, "linestyle": "--"}

plt.rcParams.update(
    {
        "axes.prop_cycle": plt.cycler(color=[BLUE, ORANGE, GREEN, GREY]),
        "axes.spines.right": False,
        "axes.spines.top": False,
        "axes.titlesize": 11,
        "legend.fontsize": 9,
        "legend.frameon": False,
        "lines.linewidth": 2,
        "lines.markersize": 5,
    }
)


def load(name):
    """The problem in the file `name`.toml, beside the lessons."""
    return ko.load(HERE / f"{name}.toml")


def compare(label, computed, theory, source="theory"):
    print(f"{label:<48}  computed {computed:<12.7g}  {source} {theory:.7g}")


def panels(count, height=3.2, **options):
    """A figure with `count` axes in a row."""
    return plt.subplots(1, count, figsize=(min(4.5 * count, 11), height), layout="constrained", **options)


def time_colour(share):
    """Blue at the start of a protocol, orange at its end."""
    return plt.cm.plasma(0.05 + 0.7 * share)


def draw_protocol(density_axes, potential_axes, protocol, duration, x, ceiling, times=5):
    """The density and the potential at a few times. Each potential is measured from its own minimum."""
    for share in np.linspace(0, 1, times):
        t = share * duration
        potential = protocol.potential(t, x)
        density_axes.plot(x, protocol.density(t, x), color=time_colour(share), label=f"t = {t:g}")
        potential_axes.plot(x, potential - potential.min(), color=time_colour(share))
    density_axes.set(title="Density", xlabel="x", ylim=(0, None))
    density_axes.legend()
    potential_axes.set(title="Potential to apply", xlabel="x", ylabel="V / kT", ylim=(0, ceiling))


def draw_ellipse(axes, cov, **style):
    """The outline of a centred Gaussian, at two standard deviations."""
    angle = np.linspace(0, 2 * np.pi, 200)
    axes.plot(*(2 * np.linalg.cholesky(cov) @ [np.cos(angle), np.sin(angle)]), **style)
    axes.set(xlabel="x", ylabel="y", aspect="equal")


def draw_velocity(axes, protocol, t):
    """The mean local velocity in the plane, as arrows a quarter as long."""
    points = np.mgrid[-1.8:1.8:6j, -1.8:1.8:6j].reshape(2, -1).T
    velocity = protocol.velocity(t, points)
    axes.quiver(
        *points.T, *velocity.T, color=GREY, angles="xy", scale_units="xy", scale=4, minlength=0, alpha=0.7
    )


def save(figure, name):
    """Write `name`.png to the current directory, with a palette that keeps the file small."""
    path = f"{name}.png"
    figure.savefig(path, dpi=110)
    plt.close(figure)
    with Image.open(path) as image:
        small = image.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    small.save(path, optimize=True)
    print(f"Wrote {path}")
