"""The sections of a problem file, as objects of the model."""

import math
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from kantoropt.errors import InputError, suggestion
from kantoropt.model import quantities as q
from kantoropt.model.costs import EntropyProduction, Work
from kantoropt.model.distributions import Boltzmann, Density, Gaussian, Law, Mixture
from kantoropt.model.domain import Domain
from kantoropt.model.formula import as_function
from kantoropt.model.functions import Function
from kantoropt.model.samples import Samples
from kantoropt.model.table import Table
from kantoropt.model.units import AREA, ENERGY, LENGTH, Units
from kantoropt.tables.comments import constant

LAWS = ("gaussian", "mixture", "density", "potential", "samples")
SENSES = ("equals", "at_most", "at_least")
# Each quantity's class, and the one key of its own.
QUANTITIES: dict[str, tuple[Any, str | None]] = {
    "mean": (q.Mean, "axis"),
    "variance": (q.Variance, "axis"),
    "covariance": (q.Covariance, None),
    "expectation": (q.Expectation, "of"),
    "probability": (q.Probability, "region"),
    "kl": (q.KL, "reference"),
    "entropy": (q.Entropy, None),
    "free_energy": (q.FreeEnergy, "potential"),
    "mutual_information": (q.MutualInformation, "between"),
    "correlation": (q.Correlation, "between"),
    "distribution": (q.Distribution, None),
}
_BOUND_DIMENSIONS = {"mean": LENGTH, "variance": AREA, "covariance": AREA, "free_energy": ENERGY}
_GAUSSIAN_DIMENSIONS = {"mean": LENGTH, "std": LENGTH, "cov": AREA}
_COST_KEYS = {"entropy_production": ("frozen", "weights"), "work": ("final_potential", "initial_potential")}


@contextmanager
def within(prefix: str) -> Iterator[None]:
    """Say where in the file a refusal comes from."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def section(given: Any, key: str, known: Collection[str], required: Collection[str] = ()) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise InputError(f"{key} must hold keys ({', '.join(known)}), not be {given!r:.60}.")
    for name in given:
        if name not in known:
            alike = [other for other in known if other.lower() == str(name).lower()]
            hint = f"Did you mean {alike[0]!r}?" if alike else suggestion(name, known)
            raise InputError(f"{key} has the unknown key {name!r:.60}. {hint}")
    for name in required:
        if name not in given:
            raise InputError(f"{key} needs the key {name!r}.")
    return given


def one_of(given: dict[str, Any], choices: Collection[str], key: str) -> str:
    found = [name for name in choices if name in given]
    if len(found) != 1:
        has = " and ".join(found) or "none"
        raise InputError(f"{key} needs exactly one of {', '.join(choices)}, and has {has}.")
    return found[0]


def _chosen(word: Any, choices: Collection[str], key: str) -> str:
    if not isinstance(word, str) or word not in choices:
        raise InputError(f"{key} cannot be {word!r:.60}. {suggestion(str(word).lower(), choices)}")
    return word


def _multiples_of_pi(ends: Any) -> Any:
    if not isinstance(ends, list):
        return ends
    angles = [
        constant(end.replace(" ", "")) if isinstance(end, str) and "pi" in end else math.nan for end in ends
    ]
    return [end if math.isnan(angle) else angle for end, angle in zip(ends, angles, strict=True)]


def data_path(folder: Path, name: str) -> Path:
    if "\\" in name and not os.path.isfile(folder / name):  # written on Windows
        return folder / name.replace("\\", "/")
    return folder / name


class PartReader:
    """Reads the parts of one problem, and each of its data files once."""

    def __init__(self, units: Units, folder: Path, loaded: dict[str, Any] | None = None) -> None:
        self.units, self.folder = units, folder
        self._loaded = {} if loaded is None else loaded

    def domain(self, given: Any) -> Domain:
        if not isinstance(given, dict):
            raise InputError(f"domain must hold walls such as x = [0, 1], not be {given!r:.60}.")
        walls = {}
        for axis, ends in given.items():
            if axis != "periodic" and suggestion(axis, ["periodic"]).startswith("Did"):
                raise InputError(f"domain has the unknown key {axis!r:.60}. Did you mean 'periodic'?")
            if axis != "periodic":
                plain = _multiples_of_pi(ends)
                if self.units.in_degrees and isinstance(ends, list) and plain != ends:
                    raise InputError(f"domain.{axis}: units.length is degrees, so write 180 in place of pi.")
                walls[axis] = self.units.number(plain, LENGTH, f"domain.{axis}")
        return Domain(periodic=given.get("periodic", ()), **walls)

    def cost(self, given: Any) -> EntropyProduction | Work:
        section(given, "cost", ["kind", *(key for keys in _COST_KEYS.values() for key in keys)])
        kind = _chosen(given.get("kind", "entropy_production"), _COST_KEYS, "cost.kind")
        options = {key: value for key, value in given.items() if key != "kind"}
        for other, keys in _COST_KEYS.items():
            for key in options:
                if key in keys and other != kind:
                    raise InputError(f'cost.{key} goes with kind = "{other}", but the kind is "{kind}".')
        if kind == "entropy_production":
            return EntropyProduction(**options)
        section(options, "cost", _COST_KEYS[kind], ["final_potential"])
        return Work(**{key: self._function(value, f"cost.{key}") for key, value in options.items()})

    def constraint(self, given: Any) -> q.Constraint:
        own_keys = dict.fromkeys(key for _, key in QUANTITIES.values() if key)
        section(given, "it", ["quantity", *SENSES, *own_keys], ["quantity"])
        name = _chosen(given["quantity"], QUANTITIES, "quantity")
        kind, own = QUANTITIES[name]
        needed = [own] if own and own != "axis" else []
        section(given, name, ["quantity", *SENSES, *([own] if own else [])], needed)
        sense = one_of(given, SENSES, name)
        quantity = kind(self._argument(given[own], own, f"{name}.{own}")) if own in given else kind()
        bound, key = given[sense], f"{name}.{sense}"
        if name == "distribution" and sense == "equals":
            bound = self.law(bound, key)
        elif name in _BOUND_DIMENSIONS:
            bound = self.units.number(bound, _BOUND_DIMENSIONS[name], key)
        return q.Constraint(quantity, sense, quantity._checked(bound, sense))  # type: ignore[arg-type]

    def _argument(self, given: Any, own: str | None, key: str) -> Any:
        if own == "reference":
            return self.law(given, key)
        return self._function(given, key) if own in ("of", "potential") else given

    def law(self, given: Any, key: str) -> Law:
        kind = one_of(section(given, key, LAWS), LAWS, key)
        with within(f"{key}."):
            return self._law_of_kind(kind, given[kind])

    def _law_of_kind(self, kind: str, given: Any) -> Law:
        if kind == "gaussian":
            section(given, kind, _GAUSSIAN_DIMENSIONS, ["mean"])
            return Gaussian(
                **{
                    key: self.units.number(value, _GAUSSIAN_DIMENSIONS[key], f"gaussian.{key}")
                    for key, value in given.items()
                }
            )
        if kind == "mixture":
            return self._mixture(given)
        if kind == "samples":
            return self._from_file(Samples, given, kind)
        return (Density if kind == "density" else Boltzmann)(self._function(given, kind))

    def _mixture(self, given: Any) -> Mixture:
        if not isinstance(given, list):
            raise InputError("mixture must be a list such as [{ weight = 1, mean = 0, std = 1 }, ...].")
        parts = []
        for number, entry in enumerate(given, 1):
            key = f"mixture[{number}]"
            section(entry, key, ["weight", *_GAUSSIAN_DIMENSIONS, *LAWS])
            part = {name: value for name, value in entry.items() if name != "weight"}
            parts.append(self.law(part if part.keys() & set(LAWS) else {"gaussian": part}, key))
        weights = [entry["weight"] for entry in given if "weight" in entry]
        if 0 < len(weights) < len(parts):
            raise InputError("mixture.weight must be given for every component, or for none.")
        return Mixture(parts, weights or None)

    def _function(self, given: Any, key: str) -> Function:
        if isinstance(given, dict):
            return self._from_file(Table, given, key)
        return as_function(given, key)

    def _from_file(self, kind: type, given: Any, key: str) -> Any:
        if not isinstance(given, dict):
            raise InputError(f'{key} must be such as {{ file = "trace.csv" }}, not {given!r:.60}.')
        name = section(given, key, ["file", "columns"], ["file"])["file"]
        if not isinstance(name, str):
            raise InputError(f"{key}.file must be a path in quotes, not {name!r:.60}.")
        path = data_path(self.folder, name)
        identity = repr((kind, path, given.get("columns")))
        if identity not in self._loaded:
            with within(f"{key}: "):
                self._loaded[identity] = kind(path, columns=given.get("columns"))
        return self._loaded[identity]
