"""`simulate`: replay a solution's protocol, and measure what it does."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from kantoropt.api.solution import Solution
from kantoropt.errors import InputError, suggestion
from kantoropt.protocol.arguments import whole_number
from kantoropt.protocol.measured import Measured
from kantoropt.report.replay import describe_replay

METHODS = ("auto", "langevin", "fokker-planck")
PARTICLES, STEPS = 100_000, 1000
_FEWEST_PARTICLES, _MOST_COORDINATES, _MOST_STEPS = 100, 10**7, 10**7
_MOST_UNASKED_STEPS = 100_000
_STEPS_TO_RELAX, _FEWEST_STEPS_TO_RELAX = 30, 2


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Measured):
    """What a protocol did when it was replayed, in the problem's units. Printing it gives a summary.

    Attributes
    ----------
    work, entropy_production : float
        The means. `work` is None where the force comes from no potential.
    constraints : tuple
        What each constraint's quantity came to. For a fixed distribution, the KL divergence from it.
    work_error, entropy_production_error, constraint_errors : float, float and tuple
        Standard errors. None where no particles were used.
    mean, cov : float or ndarray
        Of the final distribution.
    strayed : float
        The mass that ended in a forbidden place, and is left out of the work and the constraints.
    works, positions : ndarray or None
        The work done on each particle, and where it ended.
    naive : same attributes, or None
        The figures of a linear blend of the two end potentials, or a linear ramp of the knobs.
    method : str
        The one that was used.

    Examples
    --------
    >>> import kantoropt as ko
    >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1))
    >>> replay = ko.simulate(s, steps=100)
    >>> round(replay.mean, 1), round(replay.naive.mean, 1)
    (2.0, 0.7)
    """

    naive: Measured | None
    method: str
    _summary: dict[str, Any] = field(repr=False)

    def __str__(self) -> str:
        return describe_replay(self._summary)


class Replay(NamedTuple):
    """The arguments of `simulate`, whose numbers are checked."""

    particles: int | None
    seed: int | None
    steps: int | None
    method: str

    def in_continuum(self, dim: int) -> Replay:
        """With the method chosen. It has a seed if, and only if, it moves particles."""
        method, is_random = self.method, self.particles is not None or self.seed is not None
        if method not in METHODS:
            raise InputError(f"method {method!r:.60} is unknown. {suggestion(method, METHODS)}")
        if method == "auto":
            method = "langevin" if is_random or dim > 1 else "fokker-planck"
        if method == "fokker-planck" and dim > 1:
            raise InputError('method "fokker-planck" is for one dimension. Use "langevin".')
        if method == "fokker-planck" and is_random:
            raise InputError(
                'method "fokker-planck" has no particles and no seed. Leave them out, or use "langevin".'
            )
        return self._replace(method=method, seed=(self.seed or 0) if method == "langevin" else None)

    def swarm(self, relaxations: float, fewest: int, dim: int) -> tuple[int, int]:
        """The numbers of Langevin particles and steps, for a cloud that relaxes so many times over."""
        steps = self.steps or int(min(max(_STEPS_TO_RELAX * relaxations, fewest), _MOST_UNASKED_STEPS))
        if steps < _FEWEST_STEPS_TO_RELAX * relaxations:
            other = ', or use the method "fokker-planck"' if dim == 1 else ""
            raise InputError(
                f"steps: the particles relax about {relaxations:.3g} times within the duration, which "
                f"{steps} steps cannot follow. Ask for {math.ceil(_STEPS_TO_RELAX * relaxations):,} "
                f"steps{other}."
            )
        return self.particles or min(PARTICLES, max(2 * PARTICLES * STEPS // steps, 1000)), steps


def simulate(
    solution: Solution,
    *,
    particles: int | None = None,
    seed: int | None = None,
    steps: int | None = None,
    method: str = "auto",
) -> Simulation:
    """Replay the protocol with code that knows only its forces, its potential or its rates.

    In the continuum the particle obeys dx = (D / kT) F(t, x) dt + sqrt(2 D) dW.

    Parameters
    ----------
    solution : Solution
    particles : int, optional
        By default 100,000, or fewer where very many steps are needed.
    seed : int, optional
        Of the particles' noise. By default 0.
    steps : int, optional
        Time steps. By default 1000, or as many more as the particles need.
    method : {"auto", "langevin", "fokker-planck", "master-equation", "gillespie"}
        "auto" solves the Fokker-Planck equation on one axis, unless `particles` or `seed` is given.
        Otherwise it moves Langevin particles. The last two do the same on states.

    Returns
    -------
    Simulation
        The work, the entropy production and the constraints, as they were measured.

    Examples
    --------
    >>> import kantoropt as ko
    >>> s = ko.solve(ko.Problem(ko.Gaussian(0, std=1), [ko.Mean() == 2], duration=1, diffusion=1))
    >>> round(ko.simulate(s, steps=100).entropy_production, 1)
    4.0
    """
    if not isinstance(solution, Solution):
        raise InputError(f"simulate needs the result of `solve` or `load_solution`, not {solution!r:.60}.")
    if not isinstance(method, str):
        raise InputError(f"method {method!r:.60} is unknown. {suggestion(method, METHODS)}")
    if steps is not None:
        steps = whole_number(steps, "steps", 1, _MOST_STEPS)
    if particles is not None:
        most = _MOST_COORDINATES // solution._problem._space.dim
        particles = whole_number(particles, "particles", _FEWEST_PARTICLES, most)
    if seed is not None:
        seed = whole_number(seed, "seed", 0)
    return solution._simulate(Replay(particles, seed, steps, method))
