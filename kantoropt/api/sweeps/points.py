"""A problem file and its varied keys, as the problems of a sweep."""

import copy
import hashlib
import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from kantoropt.api.options import Options
from kantoropt.api.sweeps.keys import Place, locate, put
from kantoropt.api.sweeps.values import MOST_POINTS, as_entry, expand
from kantoropt.errors import InputError
from kantoropt.files.problem_file import build_problem, read_document
from kantoropt.files.problem_parts import within
from kantoropt.files.problem_state import problem_state
from kantoropt.numerics.arrays import Array
from kantoropt.report.progress import ProgressLine


@dataclass(frozen=True)
class Variation:
    key: str  # as it was typed
    place: Place
    values: list[str]
    is_logarithmic: bool


@dataclass(frozen=True)
class Point:
    values: tuple[str, ...]  # one for each variation
    document: dict[str, Any]  # with `arrays`, the stored form of the problem
    arrays: dict[str, Array]
    fingerprint: str  # of all that the result depends on


def label(variations: Sequence[Variation], values: Sequence[str]) -> str:
    return ", ".join(f"{varied.key} = {value}" for varied, value in zip(variations, values, strict=True))


def read_points(path: str, varied: Sequence[str], options: Options) -> tuple[list[Variation], list[Point]]:
    """Every combination of the values, with the last key changing fastest. Each is checked here."""
    base, folder = read_document(path), Path(path).parent
    loaded: dict[str, Any] = {}
    options.check(build_problem(base, folder, loaded))
    variations = _variations(varied, base)
    combinations = list(itertools.product(*(variation.values for variation in variations)))
    shared: dict[str, Array] = {}  # one copy of each table, however many points use it
    settings = [version("kantoropt"), *options]
    points: list[Point] = []
    with ProgressLine() as line:
        for values in combinations:
            line(f"reading point {len(points) + 1} of {len(combinations)}")
            changed = copy.deepcopy(base)
            for variation, value in zip(variations, values, strict=True):
                put(changed, variation.place, as_entry(value))
            with within(f"With {label(variations, values):.200}: "):
                document, arrays = problem_state(build_problem(changed, folder, loaded), densities=False)
            digests = {name: f"{a.shape} {hashlib.sha256(a.data).hexdigest()}" for name, a in arrays.items()}
            arrays = {name: shared.setdefault(digests[name], array) for name, array in arrays.items()}
            whole = json.dumps([settings, _nameless(document), digests], sort_keys=True)
            points.append(Point(values, document, arrays, hashlib.sha256(whole.encode()).hexdigest()))
    return variations, points


def _nameless(part: Any) -> Any:
    """A data file counts by its numbers, since its name depends on the folder that the command ran in."""
    if isinstance(part, list):
        return [_nameless(item) for item in part]
    if not isinstance(part, dict):
        return part
    is_data = "points" in part or "nodes" in part
    return {key: _nameless(value) for key, value in part.items() if not (is_data and key == "name")}


def _variations(varied: Sequence[str], document: dict[str, Any]) -> list[Variation]:
    found: list[Variation] = []
    for text in varied:
        key, equals, values = (part.strip() for part in text.partition("="))
        if not (key and equals and values):
            raise InputError(f"--vary takes KEY=V1,V2,..., as in duration=0.5,1,2, not {text!r:.60}.")
        with within(f"--vary {key:.60}: "):
            variation = Variation(key, locate(key, document), *expand(values))
            for other in found:
                if all(a == b for a, b in zip(other.place, variation.place, strict=False)):
                    raise InputError(f"it is varied already, by --vary {other.key}.")
        found.append(variation)
    count = math.prod(len(variation.values) for variation in found)
    if count > MOST_POINTS:
        raise InputError(f"--vary: {count} points are more than the limit of {MOST_POINTS}. Split the sweep.")
    return found
