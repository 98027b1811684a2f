"""A problem as plain data that needs no other file: a JSON description, and named arrays of numbers.

This is format version 1, which docs/problem-files.md describes. It must stay readable for good.
"""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from kantoropt.errors import InputError
from kantoropt.files.density_state import density_state, restore_density
from kantoropt.files.problem_parts import QUANTITIES, PartReader, one_of, section, within
from kantoropt.model import checks
from kantoropt.model import quantities as q
from kantoropt.model.costs import Work
from kantoropt.model.distributions import Boltzmann, Density, Gaussian, Law, Mixture, ScipyLaw, as_law
from kantoropt.model.domain import Domain, Space
from kantoropt.model.formula import Formula
from kantoropt.model.functions import Function
from kantoropt.model.kinds import kind_in, module_of
from kantoropt.model.problem import Problem
from kantoropt.model.samples import Samples
from kantoropt.model.table import Table
from kantoropt.model.units import Units
from kantoropt.numerics.arrays import Array
from kantoropt.tables.grid import Grid

VERSION = 1
STORED_KEYS = (
    *("version", "axes", "duration", "diffusion", "kT", "units", "final_family"),
    *("domain", "initial", "cost", "constraint"),
)
_LAWS = ("gaussian", "mixture", "density", "potential", "samples", "scipy")


class NotStorable(InputError):
    """The problem holds code, which no file can carry."""


def problem_state(problem: Problem, densities: bool = True) -> tuple[dict[str, Any], dict[str, Array]]:
    """Equal problems give equal states, so a state can be hashed.

    Without `densities`, the smoothing of samples is left to whoever reads the state.
    """
    if problem._kind_name:
        return module_of(problem._kind_name, "files").problem_state(problem)
    return continuum_state(problem, StateWriter(problem._space if densities else None))


def continuum_state(problem: Problem, writer: "StateWriter") -> tuple[dict[str, Any], dict[str, Array]]:
    space = problem._space
    walls = [
        [end if math.isfinite(end) else None for end in ends]
        for ends in zip(space.lower.tolist(), space.upper.tolist(), strict=True)
    ]
    document = {
        "version": VERSION,
        "axes": list(space.axes),
        "duration": problem._duration,
        "diffusion": problem._diffusion.tolist(),
        "kT": problem._kT,
        "units": dict(sorted(problem._units.items())),
        "final_family": problem._final_family,
        "domain": {
            **dict(zip(space.axes, walls, strict=True)),
            "periodic": [name for name, flag in zip(space.axes, space.periodic, strict=True) if flag],
        },
        "initial": writer.law(problem._initial, "initial"),
        "cost": writer.cost(problem._cost),
        "constraint": [
            writer.constraint(constraint, f"constraint {number}")
            for number, constraint in enumerate(problem._constraints, 1)
        ],
    }
    return document, writer.arrays


class StateWriter:
    def __init__(self, space: Space | None = None) -> None:
        self.space = space  # where the samples are smoothed
        self.arrays: dict[str, Array] = {}

    def array(self, values: Array) -> str:
        for name, stored in self.arrays.items():
            if np.array_equal(stored, values):
                return name
        name = f"problem_{len(self.arrays)}"
        self.arrays[name] = np.array(values, "<f8", order="C")
        return name

    def function(self, function: Function, key: str) -> Any:
        if isinstance(function, Formula):
            tables = {name: self.function(table, key) for name, table in function.tables.items()}
            return {"formula": function.text, "tables": tables} if tables else function.text
        if not isinstance(function, Table):
            raise NotStorable(
                f"{key} is a Python function, which cannot be stored. Write it as a formula, or tabulate it "
                "with Table(x, values)."
            )
        grid = function._grid
        return {
            "name": function._name,
            "nodes": [self.array(line) for line in grid.nodes],
            "values": self.array(grid.values),
            "periods": [period and list(period) for period in grid.periods],
        }

    def law(self, law: Law, key: str) -> dict[str, Any]:
        if isinstance(law, Gaussian):
            return {"gaussian": {"mean": law._mean.tolist(), "cov": law._cov.tolist()}}
        if isinstance(law, Mixture):
            parts = [self.law(part, f"{key}.mixture[{k}]") for k, part in enumerate(law._parts, 1)]
            return {"mixture": {"components": parts, "weights": law._weights.tolist()}}
        if isinstance(law, Density | Boltzmann):
            kind = "density" if isinstance(law, Density) else "potential"
            return {kind: self.function(law._function, f"{key}.{kind}")}
        if isinstance(law, Samples):
            points, density = self.array(law._points()), density_state(law, self.space, self.array)
            return {"samples": {"name": law._name, "points": points, "density": density}}
        if isinstance(law, ScipyLaw) and _is_classic(law.frozen):
            frozen = law.frozen
            names = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
            given = {"loc": 0, "scale": 1, **dict(zip(names, frozen.args, strict=False)), **frozen.kwds}
            values = {name: float(given[name]) for name in names}
            stored = {name: value if math.isfinite(value) else str(value) for name, value in values.items()}
            return {"scipy": {"name": frozen.dist.name, "parameters": stored}}
        raise NotStorable(
            f"{key} is a distribution that cannot be stored: of SciPy's, only the named ones with one axis "
            "can, such as gamma(2). Write it as a Density, from a formula or a Table."
        )

    def cost(self, cost: Any) -> dict[str, Any]:
        if not isinstance(cost, Work):
            weights = None if cost._weights is None else cost._weights.tolist()
            return {"kind": "entropy_production", "frozen": list(cost._frozen), "weights": weights}
        given = {"final_potential": cost._final, "initial_potential": cost._initial}
        stored = {key: self.function(part, f"cost.{key}") for key, part in given.items() if part is not None}
        return {"kind": "work", **stored}

    def constraint(self, constraint: q.Constraint | q.Convex, key: str) -> dict[str, Any]:
        if isinstance(constraint, q.Convex):
            raise NotStorable(
                f"{key} is a Convex, whose Python code cannot be stored. State it with Expectation, "
                "Probability or another quantity, or keep the script that builds it."
            )
        quantity: Any = constraint.quantity
        stored: dict[str, Any] = {"quantity": quantity._key}
        own = QUANTITIES[quantity._key][1]
        if own == "axis":
            stored[own] = next(iter(quantity._axes), None)
        elif own == "between":
            stored[own] = [list(side) for side in quantity._sides]
        elif own == "reference":
            stored[own] = self.law(quantity._reference, f"{key}: kl.reference")
        elif own is not None:
            stored[own] = self.function(quantity._function, f"{key}: {quantity._key}.{own}")
        bound = constraint.bound
        stored[constraint.sense] = (
            self.law(bound, f"{key}: distribution.equals") if isinstance(bound, Law) else bound.tolist()
        )
        return stored


def _is_classic(frozen: Any) -> bool:
    """Whether its name and its parameters are all there is to it."""
    from scipy import stats

    family = getattr(frozen, "dist", None)
    named = getattr(stats, str(getattr(family, "name", "")), None)
    return isinstance(named, stats.rv_continuous) and type(named) is type(family)


def problem_from_state(document: Any, arrays: Mapping[str, Array]) -> Problem:
    """The problem that `problem_state` described. It reads no file and runs no stored code."""
    if isinstance(document, dict) and document.get("version", VERSION) != VERSION:
        raise InputError(
            f"The stored problem has format version {document['version']!r:.20}, and this kantoropt reads "
            f"version {VERSION}. Upgrade kantoropt."
        )
    try:
        with within("The stored problem is malformed: "):
            if kind := kind_in(document):
                return module_of(kind, "files").problem_from_state(document, arrays)
            return StateReader(arrays).problem(section(document, "it", STORED_KEYS, STORED_KEYS))
    except InputError:
        raise
    except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError, RecursionError) as error:
        raise InputError(f"The stored problem is malformed: {type(error).__name__}: {error}") from None


def _whole(given: Any, key: str, *names: str) -> list[Any]:
    return [section(given, key, names, names)[name] for name in names]


class StateReader(PartReader):
    """Costs and constraints read as in a problem file; distributions and tables are stored differently."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        self.units, self.arrays, self._loaded = Units(None), arrays, {}
        self._samples: list[tuple[Samples, dict[str, Any]]] = []  # each with its entry

    def problem(self, document: dict[str, Any], **kind: Any) -> Problem:
        """A kind of control may stand in for the initial distribution and the cost."""
        walls = dict(document["domain"])
        periodic = walls.pop("periodic")
        for axis, (lower, upper) in walls.items():
            walls[axis] = (-math.inf if lower is None else lower, math.inf if upper is None else upper)
        if not isinstance(document["constraint"], list):
            raise InputError("constraint must be a list.")
        problem = Problem(
            None if kind and document["initial"] is None else self.law(document["initial"], "initial"),
            [self.constraint(entry) for entry in document["constraint"]],
            cost=None if kind else self.cost(document["cost"]),
            **kind,
            domain=Domain(periodic=periodic, **walls),
            **{key: document[key] for key in ("axes", "duration", "diffusion", "kT", "final_family")},
        )
        for samples, entry in self._samples:
            restore_density(samples, entry, problem._space, self._array)
        # The units are labels by now, so checking a result does not need Pint.
        problem._units = dict(section(document["units"], "units", ("length", "time", "energy")))
        if not all(isinstance(name, str) for name in problem._units.values()):
            raise InputError("units must be names.")
        return problem

    def law(self, given: Any, key: str) -> Law:
        kind = one_of(section(given, key, _LAWS), _LAWS, key)
        given, key = given[kind], f"{key}.{kind}"
        if kind == "mixture":
            parts, weights = _whole(given, key, "components", "weights")
            mixture = Mixture([self.law(part, key) for part in parts], weights)
            if np.shape(weights) == mixture._weights.shape and abs(sum(weights) - 1) < 1e-14:
                mixture._weights = np.array(weights, float)  # normalising again would change the last digit
            return mixture
        if kind == "samples":
            section(given, key, ("name", "points", "density"), ("name", "points"))
            identity = json.dumps([given["points"], given.get("density")], sort_keys=True)
            if identity not in self._loaded:
                points = self._array(given["points"], 2)
                if np.isnan(points).any():
                    raise InputError(f"{key}.points must be finite.")
                self._loaded[identity] = Samples(points)
                self._loaded[identity]._name, self._loaded[identity]._provenance = str(given["name"]), None
                self._samples.append((self._loaded[identity], given))
            return self._loaded[identity]
        if kind == "scipy":
            return _scipy_law(given, key)
        return self._law_of_kind(kind, given)

    def _function(self, given: Any, key: str) -> Function:
        if not (isinstance(given, dict) and "formula" in given):
            return super()._function(given, key)
        text, tables = _whole(given, key, "formula", "tables")
        return Formula(
            text, key, {name: self._from_file(Table, table, key) for name, table in tables.items()}
        )

    def _array(self, name: Any, dim: int) -> Array:
        if not isinstance(name, str) or name not in self.arrays:
            raise InputError(f"the array {name!r:.60} is missing.")
        array = np.asarray(self.arrays[name])
        if array.dtype.kind != "f" or array.ndim != dim:
            raise InputError(f"the array {name!r:.60} must hold floats along {dim} axes.")
        return array

    def _from_file(self, kind: type, given: Any, key: str) -> Table:
        name, nodes, values, periods = _whole(given, key, "name", "nodes", "values", "periods")
        identity = json.dumps(given, sort_keys=True)
        if identity not in self._loaded:
            if np.isnan(self._array(values, len(nodes))).any():
                raise InputError(f"{key}.values hold NaN.")
            grid = Table([self._array(line, 1) for line in nodes], self._array(values, len(nodes)))._grid
            rings = []
            for period, _ in zip(periods, nodes, strict=True):
                if period is not None:
                    lower, upper = checks.numbers(period, f"{key}.periods").tolist()
                rings.append(None if period is None else (lower, upper))
            self._loaded[identity] = Table._of_grid(Grid(grid.nodes, grid.values, tuple(rings)), str(name))
        return self._loaded[identity]


def _scipy_law(given: Any, key: str) -> Law:
    from scipy import stats

    name, parameters = _whole(given, key, "name", "parameters")
    family = getattr(stats, name, None)
    if not isinstance(family, stats.rv_continuous):
        raise InputError(f"{key}: {name!r:.60} is no continuous distribution of this SciPy.")
    values = {
        part: float(value if value in ("inf", "-inf") else checks.numbers(value, f"{key}.{part}", 0))
        for part, value in parameters.items()
    }
    return as_law(family(**values), key)
