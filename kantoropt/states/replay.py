"""Replaying the rates: by the master equation, or by sampled trajectories."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse import linalg

from kantoropt.api.simulate import PARTICLES, STEPS, Replay, Simulation
from kantoropt.errors import InputError, suggestion
from kantoropt.numerics.arrays import Array
from kantoropt.numerics.compiled import compiled
from kantoropt.protocol.measured import Measured
from kantoropt.report.progress import ProgressLine
from kantoropt.report.replay import describe_replay, summarise_replay
from kantoropt.report.summary import plain
from kantoropt.states.conditions import Target
from kantoropt.states.entropies import divergence
from kantoropt.states.protocol import RateProtocol, moments_of

METHODS = ("auto", "master-equation", "gillespie")
_MASTER_STEPS, _BATCHES = 100, 25
_USUAL_JUMPS, _MOST_JUMPS = 3e7, 2e9  # of all trajectories together
_WEAKEST_FORCE = 1e-12
_EMPTY = 1e-150  # stands in for the mass of an empty state, so that its rates are finite


@dataclass(frozen=True, eq=False, repr=False)
class JumpSimulation(Simulation):
    """A `Simulation` on states, with three more figures.

    Attributes
    ----------
    probabilities : ndarray
        The final distribution, with one axis for each of the states' axes.
    activity, mobility : float
        Both budgets, as they were spent.
    activity_error, mobility_error : float or None
        Their standard errors. None where no trajectories were sampled.

    Examples
    --------
    >>> moved = ko.Problem([0.5, 0.5], [ko.Mean() == 0.2], states=ko.States(x=2), activity=2, duration=1)
    >>> replay = ko.simulate(ko.solve(moved), steps=100)
    >>> replay.probabilities.round(2), round(replay.activity, 2)
    (array([0.8, 0.2]), 2.0)
    """

    probabilities: Array
    activity: float
    activity_error: float | None
    mobility: float
    mobility_error: float | None

    def __str__(self) -> str:
        shown, budget = dict(self._summary), self._summary["budget"]
        shown["constraints"] = [*shown["constraints"], budget]
        for name in ("promised", "measured"):
            shown[name] = shown[name] | {"constraints": [*shown[name]["constraints"], shown[name][budget]]}
        shown["measured"]["constraint_errors"] = [
            *shown["measured"]["constraint_errors"],
            shown["measured"][f"{budget}_error"],
        ]
        heading = "Master-equation replay: {steps} steps"
        if shown["particles"]:
            heading = "Gillespie replay: {particles} trajectories, {steps} steps, seed {seed}"
            heading += "; +- is one standard error"
        return describe_replay(shown, heading.format(**shown))


class _Step(NamedTuple):
    """The protocol in the middle of a time step. Arrays run over the open jumps."""

    length: float
    rates: Array
    heats: Array  # ln(rate / reverse rate)
    masses: Array  # that the protocol promises, in each state


def _steps(protocol: RateProtocol, count: int, progress: Callable[[str], None]) -> Iterator[_Step]:
    # Steps crowd at both ends, where a state may fill or empty.
    edges = protocol._problem._duration * np.sin(np.linspace(0, np.pi / 2, count + 1)) ** 2
    tails, heads = protocol._tails, protocol._heads
    for index, (start, end) in enumerate(zip(edges, edges[1:], strict=False)):
        progress(f"replayed {index / count:.0%}")
        masses = np.maximum(protocol._masses((start + end) / 2), _EMPTY)
        rates = protocol._rates(masses)
        heats = np.log(rates) - np.log(np.roll(rates, len(rates) // 2))
        if not np.isfinite(heats).all():  # a reverse rate underflows, and only the energies tell
            energies = -np.log(masses) - protocol.force * protocol._heights
            heats = energies[tails] - energies[heads]
        yield _Step(end - start, rates, heats, masses)


def _end_energies(protocol: RateProtocol) -> tuple[Array, Array, float]:
    """In kT: the final energies, the initial ones, and a constant that their difference lacks."""
    task, final = protocol._task, protocol._plan.final
    if task.equilibrium is None or task.initial_energies is None:
        return -np.log(final), -np.log(task.initial), 0.0
    return -task.equilibrium, task.initial_energies, task.offset / task.unit


def by_master_equation(protocol: RateProtocol, steps: Iterator[_Step]) -> tuple[Array, Array]:
    """The final distribution, and the entropy production, jumps and mobility. By the midpoint rule."""
    p, tails, heads = protocol._task.initial.copy(), protocol._tails, protocol._heads
    active, places = np.unique(np.append(tails, heads), return_inverse=True)
    (first, second), totals = places.reshape(2, -1), np.zeros(3)
    diagonal, half = np.arange(len(active)), len(tails) // 2
    ends = np.concatenate([diagonal, first, second]), np.concatenate([diagonal, first, first])
    for step in steps if len(active) else ():
        shares = step.rates * step.length / 2
        matrix = sparse.csc_array((np.concatenate([np.ones(len(active)), shares, -shares]), ends))
        middle = linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0).solve(p[active])
        p[active], middle = 2 * middle - p[active], np.maximum(middle, 1e-300)
        fluxes = step.rates * middle[first]
        currents, heats = fluxes[:half] - fluxes[half:], step.heats[:half]
        forces = heats + np.log(middle[first] / middle[second])[:half]
        mobility = np.where(
            np.abs(forces) > 1e-4, currents / forces, (fluxes[:half] + fluxes[half:]) / 2
        ).sum()
        totals += step.length * np.array([currents @ forces, fluxes.sum(), mobility])
    return np.maximum(p, 0.0) / p.sum(), totals


@compiled()
def _jump(
    states: Array,
    clocks: Array,
    totals: Array,
    length: float,
    starts: Array,
    heads: Array,
    rates: Array,
    gains: Array,
    random: Any,
) -> None:
    """Move each trajectory through one step, at constant rates. A clock counts down its integrated rate."""
    exits = np.zeros(len(starts) - 1)
    for state in range(len(exits)):
        exits[state] = rates[starts[state] : starts[state + 1]].sum()
    for k in range(len(states)):
        state, left = states[k], length
        while exits[state] * left > clocks[k]:
            left -= clocks[k] / exits[state]
            clocks[k], choice, jump = (
                random.standard_exponential(),
                random.random() * exits[state],
                starts[state],
            )
            while choice > rates[jump] and jump < starts[state + 1] - 1:
                choice, jump = choice - rates[jump], jump + 1
            for column in range(gains.shape[1]):
                totals[k, column] += gains[jump, column]
            state = heads[jump]
        states[k], clocks[k] = state, clocks[k] - exits[state] * left


def by_gillespie(
    protocol: RateProtocol, steps: Iterator[_Step], count: int, seed: int
) -> tuple[Array, Array, Array]:
    """Each trajectory's first and last state, and its heat, jumps and share of the mobility."""
    random, initial, order = np.random.default_rng(seed), protocol._task.initial, np.argsort(protocol._tails)
    tails, heads = protocol._tails[order], protocol._heads[order]
    first, starts = (
        random.choice(len(initial), count, p=initial),
        np.searchsorted(tails, np.arange(len(initial) + 1)),
    )
    states, clocks, totals = first.copy(), random.standard_exponential(count), np.zeros((count, 3))
    for step in steps:
        # A jump under the force F counts tanh(F / 2) / F, whose mean rate is the edge's mobility.
        forces = np.abs(step.heats[order] + np.log(step.masses[tails] / step.masses[heads])) + 1e-30
        gains = np.column_stack([step.heats[order], np.ones(len(tails)), np.tanh(forces / 2) / forces])
        _jump(states, clocks, totals, step.length, starts, heads, step.rates[order], gains, random)
    return first, states, totals


def _quantities(protocol: RateProtocol, p: Array) -> list[Array]:
    p = np.where(protocol._task.allowed & (protocol._plan.final > 0), p, 0.0)
    p = p / p.sum()
    return [
        np.array(divergence(p, np.log(gauge.final))[0])
        if isinstance(gauge, Target)
        else np.array(gauge.achieved(p))
        for gauge in protocol._task.gauges
    ]


def _chosen(protocol: RateProtocol, replay: Replay) -> Replay:
    particles, seed, steps, method = replay
    is_random = particles is not None or seed is not None
    if method not in METHODS:
        raise InputError(f"method {method!r:.60} is none for states. {suggestion(method, METHODS)}")
    if method == "master-equation" and is_random:
        raise InputError(
            'method "master-equation" has no particles and no seed. Leave them out, or use "gillespie".'
        )
    if 0 < protocol.force < _WEAKEST_FORCE:
        raise InputError(
            f"This protocol cannot be replayed. Its force is {protocol.force:.2g} kT, so the fluxes along an "
            "edge and back differ by little more than their rounding."
        )
    if method != "gillespie" and not is_random:
        return Replay(None, None, steps or _MASTER_STEPS, "master-equation")
    jumps = protocol._fluxes.sum() * protocol._problem._duration
    particles = particles or int(np.clip(_USUAL_JUMPS / (1 + jumps), 100, PARTICLES))
    if particles * jumps > _MOST_JUMPS:
        raise InputError(
            f"particles: each makes about {jumps:.3g} jumps, and the limit is {_MOST_JUMPS:.0e} in all. "
            'Use fewer, or the method "master-equation".'
        )
    return Replay(particles, seed or 0, steps or STEPS, "gillespie")


def simulate(protocol: RateProtocol, summary: dict[str, Any], replay: Replay) -> JumpSimulation:
    run, problem, task, promised = (
        _chosen(protocol, replay),
        protocol._problem,
        protocol._task,
        protocol._plan.final,
    )
    errors: list[Any] = [None] * 4
    spreads, works, positions = [None] * len(task.gauges), None, None
    with ProgressLine() as line, np.errstate(all="ignore"):
        steps, (after, before, constant) = _steps(protocol, run.steps or STEPS, line), _end_energies(protocol)
        if run.particles is None:
            final, totals = by_master_equation(protocol, steps)
            kept, held = promised > _EMPTY, task.initial > 0
            change = final[kept] @ after[kept] - task.initial[held] @ before[held] + constant
            gained = special.entr(final).sum() - special.entr(task.initial).sum()
            means = np.append(totals[0] + change - gained, totals)  # the first law gives the work
        else:
            first, last, totals = by_gillespie(protocol, steps, run.particles, run.seed or 0)
            final, positions = (
                np.bincount(last, minlength=len(promised)) / len(last),
                task.graph.values[last].squeeze(),
            )
            ends = (
                after[last] - before[first] + constant,
                np.log(task.initial[first]) - np.log(promised[last]),
            )
            samples = np.column_stack([totals[:, 0] + ends[0], totals[:, 0] + ends[1], totals[:, 1:]])[
                promised[last] > 0
            ]
            means, works = samples.mean(axis=0), problem._kT * samples[:, 0]
            errors = list(samples.std(axis=0) / np.sqrt(len(samples)))
            batches = [
                _quantities(protocol, np.bincount(part, minlength=len(final)))
                for part in np.array_split(last, _BATCHES)
            ]
            spreads = [
                np.std(each, axis=0, ddof=1) / np.sqrt(_BATCHES) for each in zip(*batches, strict=True)
            ]
        quantities = tuple(value[()] for value in _quantities(protocol, final))
    units = problem._kT, 1.0, 1 / problem._duration, 1 / problem._duration
    work, produced, activity, mobility = (
        (float(mean * unit), None if error is None else float(error * unit))
        for mean, error, unit in zip(means, errors, units, strict=True)
    )
    strayed = float(final[promised == 0].sum())
    measured = Measured(
        *work, *produced, quantities, tuple(spreads), *moments_of(task, final), strayed, works, positions
    )
    spent: dict[str, Any] = dict(
        zip(("activity", "activity_error", "mobility", "mobility_error"), (*activity, *mobility), strict=True)
    )
    (budget, rate), caveat = problem._budget, protocol.caveat
    record = summarise_replay(
        problem, summary, {**run._asdict(), "caveat": caveat, "budget": budget}, measured, None
    )
    record["promised"][budget] = rate if protocol.force else 0.0
    record["measured"] |= {name: plain(value) for name, value in spent.items()}
    shaped = final.reshape(task.graph.shape)
    return JumpSimulation(
        **vars(measured), naive=None, method=run.method, _summary=record, probabilities=shaped, **spent
    )
