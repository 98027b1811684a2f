"""`simulate`: replay a solution's protocol, and measure what it does."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kantoropt.api.solution import Solution
from kantoropt.canonical.task import Linear, Task
from kantoropt.errors import InputError, suggestion
from kantoropt.protocol.arguments import whole_number
from kantoropt.protocol.measured import Measured
from kantoropt.report.progress import ProgressLine
from kantoropt.report.replay import describe_replay, summarise_replay

METHODS = ("auto", "langevin", "fokker-planck")
_PARTICLES, _FEWEST_PARTICLES, _MOST_COORDINATES = 100_000, 100, 10**7
_STEPS, _MOST_STEPS, _MOST_UNASKED_STEPS = 1000, 10**7, 100_000
_STEPS_TO_RELAX, _FEWEST_STEPS_TO_RELAX = 30, 2


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Measured):
    """What the optimal protocol did. `naive` is the same for a linear blend of the two end potentials."""

    naive: Measured | None
    method: str
    _summary: dict[str, Any] = field(repr=False)

    def __str__(self) -> str:
        return describe_replay(self._summary)


def simulate(
    solution: Solution,
    *,
    particles: int | None = None,
    seed: int | None = None,
    steps: int | None = None,
    method: str = "auto",
) -> Simulation:
    """Replay the protocol with code that knows only its forces or its potential.

    "auto" solves the Fokker-Planck equation in one dimension, unless `particles` or `seed` is given.
    Otherwise it moves Langevin particles: by default 100,000 of them, with seed 0, over 1000 steps or more.
    """
    from kantoropt.protocol.replay.course import relaxation_rate, tail_reach
    from kantoropt.protocol.replay.line_tables import coarseness
    from kantoropt.protocol.replay.run import by_fokker_planck, by_langevin

    if not isinstance(solution, Solution):
        raise InputError(f"simulate needs the result of `solve` or `load_solution`, not {solution!r:.60}.")
    dim = solution._task.dim
    method = _chosen(method, dim, is_random=particles is not None or seed is not None)
    if steps is not None:
        steps = whole_number(steps, "steps", 1, _MOST_STEPS)
    if particles is not None:
        particles = whole_number(particles, "particles", _FEWEST_PARTICLES, _MOST_COORDINATES // dim)
    if method == "langevin":
        seed = whole_number(0 if seed is None else seed, "seed", 0)

    protocol = solution.protocol
    with ProgressLine() as line, np.errstate(all="ignore"):

        def progress(share: float) -> None:
            line(f"replayed {share:.0%}")

        if seed is None:
            steps = steps or _STEPS
            optimal, *naive = by_fokker_planck(protocol._drive, steps, progress)
        else:
            steps = _langevin_steps(steps, relaxation_rate(protocol._drive), solution._task)
            particles = particles or min(_PARTICLES, max(2 * _PARTICLES * _STEPS // steps, 1000))
            optimal, *naive = by_langevin(protocol._drive, particles, steps, seed, progress)
        cautions = [protocol.caveat, coarseness(tail_reach(solution._task)) if dim == 1 else None]
    caveat = " ".join(filter(None, cautions)) or None
    run = {"method": method, "particles": particles, "seed": seed, "steps": steps, "caveat": caveat}
    blend = naive[0] if naive else None
    summary = summarise_replay(solution._task, solution._summary, run, optimal, blend)
    return Simulation(**vars(optimal), naive=blend, method=method, _summary=summary)


def _chosen(method: str, dim: int, is_random: bool) -> str:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method {method!r:.60} is unknown. {suggestion(method, METHODS)}")
    if method == "auto":
        return "langevin" if is_random or dim > 1 else "fokker-planck"
    if method == "fokker-planck" and dim > 1:
        raise InputError('method "fokker-planck" is for one dimension. Use "langevin".')
    if method == "fokker-planck" and is_random:
        raise InputError(
            'method "fokker-planck" has no particles and no seed. Leave them out, or use "langevin".'
        )
    return method


def _langevin_steps(given: int | None, relaxations: float, task: Task) -> int:
    entries = [entry for c in task.conditions if isinstance(c, Linear) for entry in c.functionals]
    has_step = task.dim == 1 and any(entry.field.is_step for entry in entries)
    fewest = 4 * _STEPS if has_step else _STEPS  # a moving step is followed less closely
    steps = given or int(np.clip(_STEPS_TO_RELAX * relaxations, fewest, _MOST_UNASKED_STEPS))
    if steps < _FEWEST_STEPS_TO_RELAX * relaxations:
        other = ', or use the method "fokker-planck"' if task.dim == 1 else ""
        raise InputError(
            f"steps: the particles relax about {relaxations:.3g} times within the duration, which "
            f"{steps} steps cannot follow. Ask for {math.ceil(_STEPS_TO_RELAX * relaxations):,} steps{other}."
        )
    return steps
