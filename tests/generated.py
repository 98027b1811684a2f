"""Seeded hard problems, each with a twin that is turned, shifted and rescaled, and so costs the same.

python tests/generated.py FIRST LAST [--axes 2] tries the seeds from FIRST to LAST, and prints each fault.
"""

import argparse
import re
import time
import warnings

import numpy as np

import kantoropt as ko


def _distance(place, stretch=1.0):
    """Squared, from a place. The second axis is stretched, which makes a well thin."""
    return " + ".join(
        f"({k}*({name} - {x:.4g}))^2" for name, x, k in zip("uv", place, (1, stretch), strict=False)
    )


def _recipe(random, dim):
    """The kind, the initial potential, the final one, and limits as (quantity, formula, sense, bound)."""
    direction = random.normal(size=dim)
    direction /= np.linalg.norm(direction)
    along = " + ".join(f"{x:.4g}*{name}" for name, x in zip("uv", direction, strict=False))
    bowl = f"({_distance(np.zeros(dim), round(random.uniform(1, 2), 2))})/2"
    start = bowl if random.random() < 0.6 else f"{bowl} + {random.uniform(0.3, 1.5):.3g}*cos(2*u)"
    far, width = random.uniform(3, 12), 10 ** random.uniform(-2, 0)
    well = f"exp(-({_distance(far * direction, round(10 ** random.uniform(0, 0.7), 2))})/{width**2:.4g})"
    kind = random.choice(["far well", "well to reach", "rare event", "huge wall", "thin step", "quartic"])
    if kind == "far well":
        return kind, start, f"{bowl} - {far**2 * random.uniform(0.5, 3):.4g}*{well}", []
    if kind == "well to reach":
        return kind, start, None, [(ko.Expectation, well, "ge", round(random.uniform(0.05, 0.5), 3))]
    if kind == "rare event":
        return (
            kind,
            start,
            None,
            [(ko.Probability, f"{along} > {far + 3:.4g}", "ge", 10 ** random.uniform(-6, -2))],
        )
    if kind == "huge wall":
        walled = f"({along}) + {10 ** random.uniform(8, 20):.3g}*({along} < {-random.uniform(1.5, 3):.3g})"
        return kind, start, None, [(ko.Expectation, walled, "le", -round(random.uniform(0.5, 1.2), 3))]
    if kind == "thin step":
        step = f"{bowl} + tanh(({along} - {random.uniform(0.3, 1.5):.3g})/{width / 100:.3g})"
        return kind, start, None, [(ko.Expectation, step, "le", round(random.uniform(-0.6, -0.3), 3))]
    quartic = (
        f"(({along})^2 - {far:.4g})^2/{random.uniform(2, 20):.3g} + {random.uniform(0, 2):.3g}*({along})"
    )
    return kind, start, f"{quartic} + ({bowl})/4", []


def twins(seed, dim):
    random = np.random.default_rng([seed, dim])
    kind, start, final, limits = _recipe(random, dim)
    duration, angle = 10 ** random.uniform(-0.5, 0.7), random.uniform(0, 2 * np.pi)
    turn = (
        np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
        if dim == 2
        else -np.eye(1)
    )
    scale = 10 ** random.uniform(-8, 4)

    def placed(turn, scale, shift):
        offsets = [f"({name} - {float(x)!r})" for name, x in zip("xy", shift, strict=False)]
        lines = [
            " + ".join(f"{float(a / scale)!r}*{x}" for a, x in zip(row, offsets, strict=True)) for row in turn
        ]

        def written(formula):
            return re.sub(r"\b[uv]\b", lambda name: f"({lines['uv'.index(name[0])]})", formula)

        constraints = [getattr(q(written(f)), f"__{sense}__")(bound) for q, f, sense, bound in limits]
        cost = final and ko.Work(written(final))
        return ko.Problem(
            ko.Boltzmann(written(start)), constraints, duration=duration, diffusion=scale**2, cost=cost
        )

    return (
        kind,
        placed(np.eye(dim), 1.0, np.zeros(dim)),
        placed(turn, scale, scale * random.uniform(-50, 50, dim)),
    )


def brackets(seed, dim):
    """The kind; the estimated brackets of a problem and its twin; and the twin's verified one."""
    kind, *problems = twins(seed, dim)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ko.InaccurateWarning)
        solutions = [ko.solve(problem, time_limit=60) for problem in problems]
    return kind, [*solutions, solutions[1].verify()]


def overlap(found):
    """The twin's numbers are rounded, which moves its optimum a little."""
    lower, upper = max(each.lower for each in found), min(each.upper for each in found)
    return lower <= upper + 1e-10 * abs(upper)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs=2)
    parser.add_argument("--axes", type=int, default=1)
    options = parser.parse_args()
    faults = 0
    for seed in range(options.seeds[0], options.seeds[1] + 1):
        start = time.process_time()
        try:
            kind, found = brackets(seed, options.axes)
        except (ko.Infeasible, ko.IllPosed, ko.InputError) as refusal:
            faults += 1
            print(f"{seed:4} REFUSED: {refusal}", flush=True)
            continue
        faults += not overlap(found)
        states = [*(each.status for each in found[:2]), "verified" if found[2].ok else "wide"]
        ends = " ".join(f"[{each.lower:.7g}, {each.upper:.7g}]" for each in found)
        verdict = "overlap" if overlap(found) else "FALSE"
        print(
            f"{seed:4} {verdict} {kind}: {', '.join(states)} {ends} {time.process_time() - start:.1f} s",
            flush=True,
        )
    raise SystemExit(faults > 0)


if __name__ == "__main__":
    main()
