"""Replaying the protocol of a transport plan."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from kantoropt.api.simulate import PARTICLES, STEPS, Replay, Simulation
from kantoropt.canonical.task import Linear, Task
from kantoropt.errors import InputError
from kantoropt.protocol.replay.course import relaxation_rate, tail_reach
from kantoropt.protocol.replay.line_tables import coarseness
from kantoropt.protocol.replay.run import by_fokker_planck, by_langevin
from kantoropt.report.progress import ProgressLine
from kantoropt.report.replay import summarise_replay

if TYPE_CHECKING:
    from kantoropt.api.potential.solution import PotentialSolution

_MOST_UNASKED_STEPS = 100_000
_STEPS_TO_RELAX, _FEWEST_STEPS_TO_RELAX = 30, 2


def replayed(solution: PotentialSolution, replay: Replay) -> Simulation:
    dim = solution._task.dim
    particles, seed, steps, method = replay.in_continuum(dim)
    protocol = solution.protocol
    with ProgressLine() as line, np.errstate(all="ignore"):

        def progress(share: float) -> None:
            line(f"replayed {share:.0%}")

        if seed is None:
            steps = steps or STEPS
            optimal, *naive = by_fokker_planck(protocol._drive, steps, progress)
        else:
            steps = _langevin_steps(steps, relaxation_rate(protocol._drive), solution._task)
            particles = particles or min(PARTICLES, max(2 * PARTICLES * STEPS // steps, 1000))
            optimal, *naive = by_langevin(protocol._drive, particles, steps, seed, progress)
        cautions = [protocol.caveat, coarseness(tail_reach(solution._task)) if dim == 1 else None]
    caveat = " ".join(filter(None, cautions)) or None
    run = {"method": method, "particles": particles, "seed": seed, "steps": steps, "caveat": caveat}
    blend = naive[0] if naive else None
    summary = summarise_replay(solution._problem, solution._summary, run, optimal, blend)
    return Simulation(**vars(optimal), naive=blend, method=method, _summary=summary)


def _langevin_steps(given: int | None, relaxations: float, task: Task) -> int:
    entries = [entry for c in task.conditions if isinstance(c, Linear) for entry in c.functionals]
    has_step = task.dim == 1 and any(entry.field.is_step for entry in entries)
    fewest = 4 * STEPS if has_step else STEPS  # a moving step is followed less closely
    steps = given or int(np.clip(_STEPS_TO_RELAX * relaxations, fewest, _MOST_UNASKED_STEPS))
    if steps < _FEWEST_STEPS_TO_RELAX * relaxations:
        other = ', or use the method "fokker-planck"' if task.dim == 1 else ""
        raise InputError(
            f"steps: the particles relax about {relaxations:.3g} times within the duration, which "
            f"{steps} steps cannot follow. Ask for {math.ceil(_STEPS_TO_RELAX * relaxations):,} steps{other}."
        )
    return steps
