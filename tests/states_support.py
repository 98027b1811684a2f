"""Problems on states, and an independent solver: the dense coupling program, written plainly in CVXPY."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

import kantoropt as ko

FROZEN_X = ko.EntropyProduction(frozen=["x"])


def on_states(initial, constraints=(), *, jumps="line", **more):
    """Axes x, y and z, as many as `initial` has. By default the mobility and the duration are 1."""
    axes = {
        name: {"count": count, "jumps": jumps} for name, count in zip("xyz", np.shape(initial), strict=False)
    }
    defaults = {"duration": 1} | ({} if "activity" in more else {"mobility": 1})
    return ko.Problem(initial, constraints, states=ko.States(**axes), **defaults | more)


def distances(shape, jumps, frozen=()):
    """The number of jumps between all pairs of states."""
    states = list(itertools.product(*map(range, shape)))
    links = np.zeros((len(states), len(states)))
    for (i, a), (j, b) in itertools.combinations(enumerate(states), 2):
        changed = [k for k in range(len(shape)) if a[k] != b[k]]
        if len(changed) == 1 and (k := changed[0]) not in frozen:
            gap = abs(a[k] - b[k])
            listed = sorted([a[k], b[k]]) in list(map(sorted, jumps))
            links[i, j] = listed or {"line": gap == 1, "ring": gap in (1, shape[k] - 1), "all": True}.get(
                str(jumps), 0
            )
    return csgraph.shortest_path(links, directed=False)


class Drawn(NamedTuple):
    problem: ko.Problem
    dense: object  # gives the optimum, or inf if the task is infeasible


def random_convex(seed):
    """Any graph, budget and cost, with one to three convex constraints. States may be empty or barred."""
    import cvxpy as cp

    random = np.random.default_rng(seed)
    shape = [(2,), (5,), (9,), (2, 2), (3, 4), (2, 8), (2, 3, 2)][random.integers(7)]
    count, values = np.prod(shape), np.indices(shape).reshape(len(shape), -1)
    jumps = str(random.choice(["line", "ring", "all"]))
    if len(shape) == 1 and random.random() < 0.4:
        jumps = [pair for pair in map(list, itertools.combinations(range(count), 2)) if random.random() < 0.5]

    def law(holes):
        weights = np.exp(random.normal(size=count) * random.choice([0.5, 3])) * (
            random.random(count) >= holes
        )
        weights[random.integers(count)] += 0.1
        return weights / weights.sum()

    p0, is_work = law(random.choice([0, 0.4])), random.random() < 0.4
    frozen = [0] if len(shape) > 1 and not is_work and random.random() < 0.5 else []
    far = distances(shape, jumps, frozen)
    mixing = random.random((count, count)) ** 4 * np.isfinite(far)
    inside = p0 @ (mixing / mixing.sum(axis=1, keepdims=True))  # most tasks allow this distribution
    coupling = cp.Variable((count, count), nonneg=True)
    p, moved = cp.sum(coupling, axis=0), cp.sum(cp.multiply(np.nan_to_num(far, posinf=0), coupling))
    rules, constraints = [cp.sum(coupling, axis=1) == p0, cp.multiply(np.isinf(far), coupling) == 0], []
    kinds = ["mean", "expectation", "probability", "empty", "kl", "entropy", "free", "variance", "fixed"]
    for kind in random.choice(
        kinds + ["information"] * 3 * len(frozen), random.integers(1, 4), replace=False
    ):
        f, region, near = random.normal(size=count), random.random(count) < 0.3, (inside + law(0.2)) / 2
        entropy = -inside @ np.log(inside + 1e-300)
        if kind == "mean":
            constraints.append(ko.Mean() == values @ inside)
            rules.append(values @ p == values @ inside)
        elif kind == "expectation":
            constraints.append(ko.Expectation(f.reshape(shape)) >= f @ inside)
            rules.append(f @ p >= f @ inside)
        elif kind in ("probability", "empty"):
            bound = min(region @ inside, 1) * (kind == "probability")
            constraints.append(ko.Probability(region.reshape(shape)) <= bound)
            rules.append(region * 1.0 @ p <= bound)
        elif kind == "kl":
            near = (near + 1e-3) / (near + 1e-3).sum()
            bound = -entropy - inside @ np.log(near) + 1e-3
            constraints.append(ko.KL(near.reshape(shape)) <= bound)
            rules.append(cp.sum(cp.rel_entr(p, near)) <= bound)
        elif kind == "entropy":
            constraints.append(ko.Entropy() >= 0.99 * entropy)
            rules.append(cp.sum(cp.entr(p)) >= 0.99 * entropy)
        elif kind == "free":
            constraints.append(ko.FreeEnergy(f.reshape(shape)) <= f @ inside - 2 * entropy + 1e-3)
            rules.append(f @ p - 2 * cp.sum(cp.entr(p)) <= f @ inside - 2 * entropy + 1e-3)
        elif kind == "variance":
            bound = 0.99 * (values[-1] ** 2 @ inside - (values[-1] @ inside) ** 2)
            constraints.append(ko.Variance("xyz"[len(shape) - 1]) >= bound)
            rules.append(values[-1] ** 2 @ p - cp.square(values[-1] @ p) >= bound)
        elif kind == "fixed":
            constraints.append(ko.Distribution() == inside.reshape(shape))
            rules.append(p == inside)
        else:
            cells = np.eye(shape[0] * shape[1])[values[0] * shape[1] + values[1]].T
            xs, ys = np.eye(shape[0])[values[0]].T @ p0, np.eye(shape[1])[values[1]].T
            bound = 0.1 * random.random() ** 2 * (random.random() < 0.8)
            constraints.append(ko.MutualInformation(("x", "y")) <= bound)
            product = np.kron(xs[:, None], ys) @ p
            rules.append(cp.sum(cp.rel_entr(cells @ p, product)) <= bound if bound else cells @ p == product)

    total, budget = float(random.choice([0.6, 2, 20])), str(random.choice(["activity", "mobility"]))
    up, down = (total + moved) / 2, (total - moved) / 2
    cost = cp.rel_entr(up, down) + cp.rel_entr(down, up) if budget == "activity" else cp.square(moved) / total
    given = ko.EntropyProduction(frozen=["x"] * len(frozen))
    if is_work:
        before, after = random.normal(size=(2, count)) * 3
        barred = (random.random(count) < 0.1) & (np.arange(count) > 0)
        given = ko.Work(
            np.where(barred, np.inf, after).reshape(shape), initial_potential=before.reshape(shape)
        )
        cost = 2 * cost + after @ p - 2 * cp.sum(cp.entr(p)) - before @ p0 - 2 * p0 @ np.log(p0 + 1e-300)
        rules.append(barred * 1.0 @ p == 0)

    def dense():
        return cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL")

    more = {budget: total / 4, "duration": 4, "kT": 2}
    return Drawn(on_states(p0.reshape(shape), constraints, jumps=jumps, cost=given, **more), dense)
