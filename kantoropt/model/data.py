"""The tables and samples in a problem: put into its units, and searched for what the user should know."""

from __future__ import annotations

import copy
import dataclasses
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from kantoropt.errors import DataWarning
from kantoropt.model import quantities as q
from kantoropt.model.dips import lone_dips
from kantoropt.model.domain import Space
from kantoropt.model.formula import Formula
from kantoropt.model.samples import Samples
from kantoropt.model.table import Table
from kantoropt.model.units import ENERGY, LENGTH, Units
from kantoropt.tables.names import ENERGIES, LENGTHS

if TYPE_CHECKING:
    from kantoropt.model.problem import Problem

Data = TypeVar("Data", bound=Table | Samples)
Part = TypeVar("Part")
_MOST_DIPS_NAMED = 10


def data_in(problem: Problem) -> list[Table | Samples]:
    parts = [*problem._laws(), *problem._functions()]
    parts += [table for part in parts if isinstance(part, Formula) for table in part.tables.values()]
    return list(dict.fromkeys(part for part in parts if isinstance(part, Table | Samples)))


def with_data(part: Part, problem: Problem, replacements: Mapping[Any, Table | Samples]) -> Part:
    """A copy of the problem, or of a part of it, with other tables and samples. Code is shared."""
    shared: list[Any] = [*problem._functions(), *(law for law in problem._laws() if not law._functions())]
    shared += [item for item in problem._constraints if isinstance(item, q.Convex)]
    memory: dict[int, Any] = {
        id(old): new for old, new in (*zip(shared, shared, strict=True), *replacements.items())
    }
    for formula in shared:
        if isinstance(formula, Formula) and formula.tables:
            tables = {name: memory.get(id(table), table) for name, table in formula.tables.items()}
            memory[id(formula)] = Formula(formula.text, formula._key, tables)
    return copy.deepcopy(part, memory)


def convert_data(problem: Problem, units: Units) -> None:
    converted = {data: new for data in data_in(problem) if (new := in_units(data, units)) is not data}
    if converted:
        parts = problem._initial, problem._cost, problem._constraints
        problem._initial, problem._cost, problem._constraints = with_data(parts, problem, converted)


def in_units(data: Data, units: Units) -> Data:
    """The table or the samples in the problem's units, where the file states its own."""
    read = data._provenance
    if read is None or read.is_converted or not any(read.units):
        return data
    factors, converted, doubts = [], [], []
    for k, (column, unit) in enumerate(zip(read.columns, read.units, strict=True)):
        base, dimension, known = (
            ("length", LENGTH, LENGTHS) if k < data._dim else ("energy", ENERGY, ENERGIES)
        )
        key, wanted = f"{read.name}: column {column}", units.names.get(base)
        factor = units.factor(unit, dimension, key) if unit in known else None
        factors.append(factor or 1.0)
        if factor not in (None, 1):
            converted.append(f"{unit} to {wanted or f'energies with kT = {units.kT:g}'}")
        elif factor is None and wanted and unit not in ("", wanted, *LENGTHS):  # V(m) is a function of m
            doubts.append(
                f"{key} is in {unit!r:.40}, which is no known {base}. It is read as if in {wanted}."
            )
        elif factor is None and unit in known and base == "energy" and not units.has_kT:
            doubts.append(
                f"{key} is in {unit}, but the problem gives no temperature, so kT is taken to be 1 {unit}. "
                f'Give the temperature, and energy = "{unit}" under [units].'
            )
    if any(factor != 1 for factor in factors[: data._dim]):
        doubts += [
            f"{read.name}: column {column} states no unit, so it is read in {units.names['length']}, though "
            "another axis is converted."
            for column, unit in zip(read.columns[: data._dim], read.units, strict=False)
            if not unit
        ]
    scaled = data._scaled(np.array(factors)) if converted else copy.copy(data)
    scaled._provenance = dataclasses.replace(
        read, is_converted=True, converted=tuple(dict.fromkeys(converted)), warnings=(*read.warnings, *doubts)
    )
    return scaled  # type: ignore[return-value]


def warn_about_data(problem: Problem) -> None:
    for message in data_warnings(problem):
        warnings.warn(message, DataWarning, stacklevel=4)


def data_warnings(problem: Problem) -> list[str]:
    found: list[str] = []
    lengths = {}
    averaged = [
        function
        for item in problem._constraints
        if isinstance(item, q.Constraint) and isinstance(item.quantity, q.Expectation)
        for function in item.quantity._functions()
    ]
    for data in data_in(problem):
        if (read := data._provenance) is not None:
            found += read.warnings
            is_potential = isinstance(data, Table) and not data._holds_density and data not in averaged
            if isinstance(data, Table) and is_potential and data._dim == problem._space.dim:
                found += dip_warnings(data, problem._kT, problem._space)
            lengths[read.name] = read.units[: data._dim]
    stated = {name: unit for name, each in lengths.items() for unit in each[:1] if unit in LENGTHS}
    if len(set(stated.values())) > 1 and "length" not in problem._units:
        listed = ", and ".join(f"{name} is in {unit}" for name, unit in stated.items())
        found.append(f"{listed}. Nothing is converted, since [units] names no length.")
    return list(dict.fromkeys(found))


def dip_warnings(table: Table, kT: float, space: Space) -> list[str]:
    grid = table._grid
    inside = [
        np.flatnonzero(is_ring | ((line >= lower) & (line <= upper)))
        for line, lower, upper, is_ring in zip(
            grid.nodes, space.lower, space.upper, space.periodic, strict=True
        )
    ]
    if min(map(len, inside)) < 2:
        return []
    nodes = [line[kept] for line, kept in zip(grid.nodes, inside, strict=True)]
    dips = lone_dips(nodes, grid.values[np.ix_(*inside)] / kT, space.periodic.tolist())
    messages = []
    for dip in dips[:_MOST_DIPS_NAMED]:
        place = ", ".join(f"{name} = {x:g}" for name, x in zip(space.axes, dip.place, strict=True))
        messages.append(
            f"{table}: the lone bin at {place} lies {dip.depth:.3g} kT below its neighbours, and holds "
            f"{100 * dip.probability:.3g}% of the probability in equilibrium. It is used as it stands. If it "
            "was hardly sampled, write nan for its value."
        )
    more = len(dips) - len(messages)
    return messages + [f"{table} has {more} more such dips."] * (more > 0)
