"""Problems with knobs, and a replay that shares no code with the package."""

import numpy as np
from scipy.linalg import eigh

import kantoropt as ko

ERASER = "4*x^4 - 8*barrier*x^2 + tilt*x"


def driven(potential, *constraints, initial=None, duration=1, diffusion=1, tables=None, knobs, **more):
    """`knobs` holds the arguments of each `Knob`, by position."""
    control = ko.Control(potential, tables=tables, **{name: ko.Knob(*given) for name, given in knobs.items()})
    return ko.Problem(initial, constraints, control=control, duration=duration, diffusion=diffusion, **more)


def drag(*constraints, knob=(0, 5), **more):
    return driven("(x - c)^2/2", *constraints, knobs={"c": knob}, **more)


def erasure(*constraints, tilt=(0, 0, -10, 10), barrier=(1, 1, 0, 1), **more):
    constraints = constraints or [ko.Probability("x > 0") <= 0.05]
    return driven(ERASER, *constraints, knobs={"barrier": barrier, "tilt": tilt}, **more)


def stiffening_work(first, last, duration):
    """Schmiedl and Seifert (2007): the width changes at a constant speed."""
    growth = (np.sqrt(1 + 2 * first * duration + first * last * duration**2) - 1 - last * duration) / (
        2 + last * duration
    )
    return growth**2 / (first * duration) - np.log(1 + growth) + last * (1 + growth) ** 2 / (2 * first) - 0.5


def replay(potential, schedule, start, end, ends, density=None, is_ring=False, cells=120, steps=100):
    """The work, and the final places and masses, at D = kT = 1.

    The potential is held still within each step, in which the chain is solved exactly, and work is done
    between the steps. `potential` takes the places and then the knobs.
    """
    x = ends[0] + (np.arange(cells) + 0.5) * (ends[1] - ends[0]) / cells
    times, *columns = schedule.values()
    edges = np.union1d(times, np.linspace(0, times[-1], steps + 1))
    links = np.eye(cells, k=1) + np.eye(cells, k=1 - cells) * is_ring
    links = (links + links.T) / (x[1] - x[0]) ** 2
    before, work = potential(x, *start), 0.0
    masses = np.exp(before.min() - before) if density is None else density(x)
    masses = masses / masses.sum()
    for first, last in zip(edges, edges[1:], strict=False):
        now = potential(x, *(np.interp((first + last) / 2, times, column) for column in columns))
        work, before, root = work + masses @ (now - before), now, np.exp((now.min() - now) / 2)
        rates, modes = eigh(links - np.diag(links @ root / root))
        masses = root * (modes @ (np.exp(rates * (last - first)) * (modes.T @ (masses / root))))
    return work + masses @ (potential(x, *end) - before), x, masses
