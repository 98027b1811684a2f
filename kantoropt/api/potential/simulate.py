"""Replaying the protocol of a transport plan."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kantoropt.api.simulate import STEPS, Replay, Simulation
from kantoropt.canonical.task import Task
from kantoropt.protocol.replay.course import relaxation_rate, tail_reach
from kantoropt.protocol.replay.line_tables import coarseness
from kantoropt.protocol.replay.run import by_fokker_planck, by_langevin
from kantoropt.report.progress import ProgressLine
from kantoropt.report.replay import summarise_replay

if TYPE_CHECKING:
    from kantoropt.api.potential.solution import PotentialSolution


def replayed(solution: PotentialSolution, replay: Replay) -> Simulation:
    dim = solution._task.dim
    particles, seed, steps, method = replay = replay.in_continuum(dim)
    protocol = solution.protocol
    with ProgressLine() as line, np.errstate(all="ignore"):

        def progress(share: float) -> None:
            line(f"replayed {share:.0%}")

        if seed is None:
            steps = steps or STEPS
            optimal, *naive = by_fokker_planck(protocol._drive, steps, progress)
        else:
            fewest = _fewest_steps(solution._task)
            particles, steps = replay.swarm(relaxation_rate(protocol._drive), fewest, dim)
            optimal, *naive = by_langevin(protocol._drive, particles, steps, seed, progress)
        cautions = [protocol.caveat, coarseness(tail_reach(solution._task)) if dim == 1 else None]
    caveat = " ".join(filter(None, cautions)) or None
    run = {"method": method, "particles": particles, "seed": seed, "steps": steps, "caveat": caveat}
    blend = naive[0] if naive else None
    summary = summarise_replay(solution._problem, solution._summary, run, optimal, blend)
    return Simulation(**vars(optimal), naive=blend, method=method, _summary=summary)


def _fewest_steps(task: Task) -> int:
    entries = task.entries
    has_step = task.dim == 1 and any(entry.field.is_step for entry in entries)
    return 4 * STEPS if has_step else STEPS  # a moving step is followed less closely
