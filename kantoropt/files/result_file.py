"""A saved result under full control: the problem, the plan and the duals, and what is claimed of them."""

import dataclasses
import importlib
import os
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from kantoropt import bounds
from kantoropt.bounds.bracket import Evidence, Leaf
from kantoropt.bounds.evidence import Dual, Plan
from kantoropt.canonical.relax import Branch, Choice
from kantoropt.canonical.task import Task
from kantoropt.canonical.translate import translate
from kantoropt.errors import InputError
from kantoropt.files.archive import FULL_CONTROL, Arrays, Header, inside, read_archive, under, write_archive
from kantoropt.files.migrations import migrations
from kantoropt.files.problem_state import problem_from_state, problem_state
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array


@dataclass(frozen=True)
class Stored:
    problem: Problem
    placement: tuple[Array, Array]  # the centre and basis of the canonical frame
    evidence: Evidence
    rtol: float
    claims: dict[str, Any]  # the summary, as `solve --json` prints it


def write_result(path: str | os.PathLike[str], stored: Stored) -> None:
    write_archive(path, FULL_CONTROL, *pack_result(stored))


def read_result(path: str | os.PathLike[str]) -> Stored:
    return read_archive(path, {FULL_CONTROL: unpack_result})


def pack_result(stored: Stored) -> tuple[Header, Arrays]:
    document, tables = problem_state(stored.problem)
    evidence = stored.evidence
    arrays = inside("problem", tables) | inside("plan", _arrays_of(evidence.plan))
    arrays |= dict(zip(("frame/centre", "frame/basis"), stored.placement, strict=True))
    arrays |= {f"multipliers/{index}": array for index, array in enumerate(evidence.multipliers)}
    leaves = []
    for index, leaf in enumerate(evidence.leaves):
        branch = leaf.choice.branch
        arrays |= inside(f"duals/{index}", _arrays_of(leaf.dual)) if leaf.dual else {}
        leaves.append(
            {
                "kind": leaf.dual.kind if leaf.dual else None,
                "branch": [branch.lower.tolist(), branch.upper.tolist()] if branch else None,
                "no_upper": sorted(leaf.choice.no_upper),
                "no_lower": sorted(leaf.choice.no_lower),
            }
        )
    header = {"problem": document, "rtol": stored.rtol, "claims": stored.claims}
    return header | {"plan": evidence.plan.kind, "duals": leaves}, arrays


def _arrays_of(part: Any) -> Arrays:
    return {f.name: np.asarray(getattr(part, f.name)) for f in dataclasses.fields(part) if f.init}


def unpack_result(header: Header, arrays: Arrays) -> Stored:
    problem = problem_from_state(header["problem"], under(arrays, "problem"))
    placement = arrays["frame/centre"], arrays["frame/basis"]
    task = cache(lambda: translate(problem, placement))
    conditions = range(len(problem._constraints))
    leaves = []
    for index, entry in enumerate(header["duals"]):
        branch = Branch(*(np.array(side, float) for side in entry["branch"])) if entry["branch"] else None
        left_out = [frozenset(conditions.index(i) for i in entry[side]) for side in ("no_upper", "no_lower")]
        dual = _built(Dual, entry["kind"], under(arrays, f"duals/{index}"), task) if entry["kind"] else None
        leaves.append(Leaf(Choice(branch, *left_out), dual))
    plan = _built(Plan, header["plan"], under(arrays, "plan"), task)
    evidence = Evidence(plan, [arrays[f"multipliers/{index}"] for index in conditions], tuple(leaves))
    return Stored(problem, placement, evidence, float(header["rtol"]), dict(header["claims"]))


def _built(base: type, kind: str, arrays: Arrays, task: Callable[[], Task]) -> Any:
    current = kinds(base)
    if kind not in current and kind not in migrations():
        raise InputError(f"The result holds the unknown kind {kind!r:.40}. Upgrade kantoropt to read it.")
    with np.errstate(all="ignore"):
        part = current[kind](**arrays) if kind in current else migrations()[kind](arrays, task)
    if not isinstance(part, base):
        raise TypeError(f"{kind} is no {base.__name__}")
    return part


def kinds(base: type) -> dict[str, Any]:
    """Every plan or dual that the bounds define, by its name in a file."""
    for module in pkgutil.walk_packages(bounds.__path__, f"{bounds.__name__}."):
        importlib.import_module(module.name)
    found, waiting = {}, [base]
    while waiting:
        cls = waiting.pop()
        waiting += cls.__subclasses__()
        if vars(cls).get("kind") and cls.__module__.startswith(bounds.__name__):
            found[vars(cls)["kind"]] = cls
    return found
