"""Stored functions and distributions, as enclosures. docs/problem-files.md says what each one means."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kantoropt.formula import elementary
from kantoropt.formula.cubic import Cubic
from kantoropt.formula.enclosure import enclose, enclose_log
from kantoropt.formula.interpolation import Interpolant
from kantoropt.formula.interval import Array, Interval
from kantoropt.formula.planes import Planes, on_circles
from kantoropt.formula.syntax import axes_in, parse, walk
from kantoropt.proof.certificate import Declined
from kantoropt.proof.integral import Function, filled

Matrix = Sequence[Sequence[Interval]]


def cholesky(matrix: Matrix) -> list[list[Interval]]:
    """The rows of the lower triangle. A diagonal entry may be zero unless the matrix is positive definite."""
    rows: list[list[Interval]] = []
    for i, given in enumerate(matrix):
        rows.append([])
        for j in range(i + 1):
            rest = given[j] - sum((a * b for a, b in zip(rows[i], rows[j], strict=False)), Interval(0.0))
            rows[i].append(rest / rows[j][j] if j < i else rest.within(0.0, np.inf).rising(np.sqrt))
    return rows


def is_positive_definite(matrix: Matrix) -> bool:
    return all((row[-1].low > 0).all() for row in cholesky(matrix))


class Reader:
    """`log_total` integrates a density between the walls. `rings` holds the ends of each periodic axis."""

    def __init__(
        self,
        document: Mapping[str, Any],
        arrays: Mapping[str, Array],
        rings: dict[int, tuple[float, float]],
        log_total: Callable[[Function], Interval],
    ) -> None:
        self.axes, self.kT, self.arrays = document["axes"], document["kT"], arrays
        self.rings, self.log_total = rings, log_total
        self.circles = {axis: (first, Interval(last) - first) for axis, (first, last) in rings.items()}
        self.mentioned: set[str] = set()  # the axes on which any function read so far depends

    def function(self, stored: Any, logarithm: bool = False) -> Function:
        if isinstance(stored, dict) and "formula" not in stored:
            table = self._table(stored, self.rings)
            self.mentioned.update(self.axes)
            return (lambda xs: elementary.log(table.enclose(xs))) if logarithm else table.enclose
        text, given = (stored, {}) if isinstance(stored, str) else (stored["formula"], stored["tables"])
        tables = {name: self._table(table, {}) for name, table in given.items()}
        calls = [node for node in walk(parse(text, tables)) if node.operation == "table"]
        bare = [node.leaf for node in calls if all(part.operation == "axis" for part in node.parts)]
        tables |= {name: self._table(given[name], self.rings) for name in tables if tables[name] in bare}
        tree, rule = parse(text, tables), enclose_log if logarithm else enclose
        self.mentioned.update(axes_in(tree))
        return lambda xs: on_circles(
            lambda ys: rule(tree, dict(zip(self.axes, ys, strict=True))), xs, self.circles
        )

    def _table(self, stored: dict[str, Any], rings: dict[int, tuple[float, float]]) -> Interpolant:
        own = [rings.get(axis, period) for axis, period in enumerate(stored["periods"])]
        return Interpolant(
            [self.arrays[name] for name in stored["nodes"]], self.arrays[stored["values"]], own
        )

    def log_density(self, stored: dict[str, Any]) -> Function:
        """Up to a constant."""
        ((kind, given),) = stored.items()
        if kind == "density":
            return self.function(given, logarithm=True)
        if kind == "potential":
            potential, scale = self.function(given), Interval(-self.kT).reciprocal()
            return lambda xs: potential(xs) * scale
        self.mentioned.update(self.axes)
        if kind == "gaussian":
            return self._gaussian(np.array(given["mean"]), np.array(given["cov"]))
        if kind == "samples":
            return self._samples(given["density"])
        if kind != "mixture":
            raise Declined("does not cover SciPy's distributions: write the density as a formula")
        # Walls cut Gaussians after they are mixed, and anything else before.
        read = self.log_density if _is_gaussian(stored) else self.normalised
        parts = [
            (read(part), Interval(w).log())
            for part, w in zip(given["components"], given["weights"], strict=True)
        ]
        return lambda xs: functools.reduce(elementary.logaddexp, (filled(f(xs)) + w for f, w in parts))

    def normalised(self, stored: dict[str, Any]) -> Function:
        log_density = self.log_density(stored)
        log_total = functools.cache(lambda: self.log_total(log_density))
        return lambda xs: log_density(xs) - log_total()

    def _gaussian(self, mean: Array, cov: Array) -> Function:
        """One axis after another, each given those before. On a circle it is summed over all turns."""
        order = sorted(range(len(mean)), key=lambda axis: axis in self.circles)
        root = cholesky([[Interval(cov[i, j]) for j in order] for i in order])
        turns = {
            k: root[k][k] / self.circles[axis][1] for k, axis in enumerate(order) if axis in self.circles
        }
        crowd = sum(((3 * width + 2).log() for width in turns.values()), Interval(2.0).log())

        def from_axis(xs: list[Planes], zs: list[Planes]) -> Planes:
            if (k := len(zs)) == len(order):
                return Planes.of(-sum((row[-1].log() for row in root), Interval(0.0)))
            offset = sum(
                (z * -entry for z, entry in zip(zs, root[k], strict=False)), xs[order[k]] - mean[order[k]]
            )
            z = offset * root[k][k].reciprocal()
            if k not in turns:
                return from_axis(xs, [*zs, z]) - z.square() * 0.5
            step, count = turns[k].reciprocal(), int(np.ceil(8 * turns[k].high))
            z = z - step * np.nan_to_num(np.round(z.centre / step.middle))
            images = [z + step * n for n in range(-count, count + 1)]
            terms = [from_axis(xs, [*zs, image]) - image.square() * 0.5 for image in images]
            # The turns left out are at least this far off, and add up to at most `crowd` times the nearest.
            gap = (step * (count + 1) - z.range.magnitude).within(0.0, np.inf)
            others = crowd - gap.square() * 0.5 - sum((row[-1].log() for row in root), Interval(0.0))
            return functools.reduce(elementary.logaddexp, terms, Planes.of(Interval(-np.inf, others.high)))

        return lambda xs: from_axis(xs, [])

    def _samples(self, density: dict[str, Any]) -> Function:
        """Cubic B-splines and a Gaussian tail, in coordinates z. The splines are held as a Hermite cubic."""
        jets, bins = [self.arrays[density["weights"]]], density["axes"]
        for axis in range(len(bins)):
            triples = [
                [np.moveaxis(np.moveaxis(w, axis, 0)[k : k - 2 or None], 0, axis) for k in range(3)]
                for w in jets
            ]
            jets = [(a + 4 * b + c) / 6 for a, b, c in triples] + [(c - a) / 2 for a, _, c in triples]
        splines = Cubic([np.arange(line["count"] + 2) - 0.5 for line in bins], np.array(jets))
        circles = {k: (0.0, Interval(line["count"])) for k, line in enumerate(bins) if line["periodic"]}

        def log_density(xs: list[Planes]) -> Planes:
            offsets = [x - centre for x, centre in zip(xs, density["centre"], strict=True)]
            tail, places = Planes.of(density["log_tail"]), []
            for row, origin, line in zip(density["frame"], density["origin"], bins, strict=True):
                z = sum((x * entry for x, entry in zip(offsets, row, strict=True)), Planes.of(origin))
                place = (z - line["start"]) * Interval(line["step"]).reciprocal()
                places.append(place if line["periodic"] else elementary.clip(place, 0, line["count"]))
                tail = tail if line["periodic"] else tail - z.square() * 0.5
            bulk = elementary.maximum(on_circles(splines.enclose, places, circles), Planes.of(0.0))
            return elementary.logaddexp(elementary.log(bulk), tail)

        return log_density


def _is_gaussian(stored: dict[str, Any]) -> bool:
    return "gaussian" in stored or (
        "mixture" in stored and all(map(_is_gaussian, stored["mixture"]["components"]))
    )
