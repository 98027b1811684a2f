"""Saved results: a NumPy archive that holds a JSON header, the problem, the plan and the duals."""

import dataclasses
import importlib
import json
import os
import pkgutil
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from kantoropt import bounds
from kantoropt.bounds.evidence import Dual, Plan
from kantoropt.bounds.proof import Leaf, Proof
from kantoropt.canonical.relax import Branch, Choice
from kantoropt.errors import InputError
from kantoropt.files.atomic import replacing
from kantoropt.files.problem_state import problem_from_state, problem_state
from kantoropt.model.problem import Problem
from kantoropt.numerics.arrays import Array

FORMAT = "kantoropt result"
VERSION = 1
_MOST_BYTES = 2e9
_DAMAGE = (
    KeyError,
    IndexError,
    TypeError,
    ValueError,
    AttributeError,
    EOFError,
    OverflowError,
    RecursionError,
)


@dataclass(frozen=True)
class Stored:
    problem: Problem
    placement: tuple[Array, Array]  # the centre and basis of the canonical frame
    proof: Proof
    rtol: float
    claims: dict[str, Any]  # the summary, as `solve --json` prints it


def write_result(path: str | os.PathLike[str], stored: Stored) -> None:
    document, tables = problem_state(stored.problem)
    proof = stored.proof
    arrays = {f"problem/{name}": array for name, array in tables.items()}
    arrays |= dict(zip(("frame/centre", "frame/basis"), stored.placement, strict=True))
    arrays |= {f"multipliers/{index}": array for index, array in enumerate(proof.multipliers)}
    arrays |= _arrays_of(proof.plan, "plan")
    leaves = []
    for index, leaf in enumerate(proof.leaves):
        branch = leaf.choice.branch
        arrays |= _arrays_of(leaf.dual, f"duals/{index}") if leaf.dual else {}
        leaves.append(
            {
                "kind": leaf.dual.kind if leaf.dual else None,
                "branch": [branch.lower.tolist(), branch.upper.tolist()] if branch else None,
                "no_upper": sorted(leaf.choice.no_upper),
                "no_lower": sorted(leaf.choice.no_lower),
            }
        )
    header = {"format": FORMAT, "version": VERSION, "problem": document, "rtol": stored.rtol}
    header |= {"claims": stored.claims, "plan": proof.plan.kind, "duals": leaves}
    arrays["header"] = np.frombuffer(json.dumps(header, allow_nan=False).encode(), np.uint8)
    with replacing(path) as stream:
        np.savez_compressed(stream, **arrays)  # type: ignore[arg-type]


def _arrays_of(part: Any, prefix: str) -> dict[str, Array]:
    return {
        f"{prefix}/{f.name}": np.asarray(getattr(part, f.name)) for f in dataclasses.fields(part) if f.init
    }


def read_result(path: str | os.PathLike[str]) -> Stored:
    not_a_result = (
        f"{path} is not a whole kantoropt result. Write one with `kantoropt solve FILE --out RESULT`."
    )
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {_MOST_BYTES / 1e9:g} GB.")
        with np.load(path, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != FORMAT or any(array.dtype.kind not in "biuf" for array in arrays.values()):
            raise InputError(not_a_result)
        if header["version"] != VERSION:
            raise InputError(
                f"{path} has format version {header['version']!r:.20}. Upgrade kantoropt to read it."
            )
        return _stored(header, arrays)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or 'it is damaged'}.") from None
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error, MemoryError, RuntimeError):
        raise InputError(not_a_result) from None


def _stored(header: dict[str, Any], arrays: dict[str, Array]) -> Stored:
    def under(prefix: str) -> dict[str, Array]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    problem = problem_from_state(header["problem"], under("problem/"))
    conditions = range(len(problem._constraints))
    leaves = []
    for index, entry in enumerate(header["duals"]):
        branch = Branch(*(np.array(side, float) for side in entry["branch"])) if entry["branch"] else None
        left_out = [frozenset(conditions.index(i) for i in entry[side]) for side in ("no_upper", "no_lower")]
        dual = _kinds(Dual)[entry["kind"]](**under(f"duals/{index}/")) if entry["kind"] else None
        leaves.append(Leaf(Choice(branch, *left_out), dual))
    plan = _kinds(Plan)[header["plan"]](**under("plan/"))
    proof = Proof(plan, [arrays[f"multipliers/{index}"] for index in conditions], tuple(leaves))
    placement = arrays["frame/centre"], arrays["frame/basis"]
    return Stored(problem, placement, proof, float(header["rtol"]), dict(header["claims"]))


def _kinds(base: type) -> dict[str, Any]:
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
