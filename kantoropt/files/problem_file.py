"""Problem files: TOML to a document, and a document to a Problem."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from kantoropt.errors import InputError
from kantoropt.files.problem_parts import PartReader, data_path, section, within
from kantoropt.model.kinds import KINDS, kind_in, module_of
from kantoropt.model.problem import Problem
from kantoropt.model.units import Units
from kantoropt.tables.text import decode, read_bytes

_MOST_MEGABYTES = 4
_REQUIRED = ("duration", "diffusion", "initial")
_PASSED_ON: tuple[str, ...] = ("duration", "diffusion", "kT", "temperature", "units", "axes", "final_family")
_PASSED_ON += ("activity", "mobility")
TOP_KEYS = (*_PASSED_ON, "initial", "domain", "cost", "constraint", *KINDS.values())


def load(path: str | os.PathLike[str]) -> Problem:
    """Read a problem file.

    Parameters
    ----------
    path : str or path
        A TOML file. The paths in it are relative to its folder.

    Returns
    -------
    Problem
        It holds the numbers of its data files, and needs them no more.

    Examples
    --------
    >>> import kantoropt as ko
    >>> from pathlib import Path
    >>> _ = Path("shift.toml").write_text('''
    ... duration = 1
    ... diffusion = 1
    ... initial.gaussian = { mean = 0, std = 1 }
    ... constraint = [{ quantity = "mean", equals = 2 }]
    ... ''')
    >>> ko.load("shift.toml")
    <Problem: least entropy production from Gaussian in x, duration 1: mean equals 2>
    """
    return build_problem(read_document(path), Path(path).parent)


def input_files(path: str) -> list[str]:
    """A problem file and the data files that it names, none of which an output may replace."""
    found: list[str] = [path]
    parts: list[Any] = [read_document(path)]
    while parts:
        part = parts.pop()
        if isinstance(part, dict):
            if isinstance(name := part.get("file"), str) and "\0" not in name:
                found.append(str(data_path(Path(path).parent, name)))
            parts += part.values()
        elif isinstance(part, list):
            parts += part
    return found


def read_document(path: str | os.PathLike[str]) -> dict[str, Any]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A problem file is given by its path, not by {path!r:.60}.")
    text = decode(read_bytes(Path(path), _MOST_MEGABYTES), str(path))
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_advice(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be a problem file.") from None


def _advice(text: str, complaint: str) -> str:
    place = re.search(r"at line (\d+)", complaint)
    if not place:
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()
    hints = {
        r"[“”‘’„]": "Use straight quotes.",
        "\xa0": "It holds a no-break space; type a plain one.",
        "^```": "Remove the code fence.",
        r"\\": "Write paths with /, or in single quotes.",
        r"=\s*-?\d+,\d": "Write numbers with a decimal point.",
        r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))": "A decimal point needs a digit on each side.",
        r"^\[constraint\]": "Each constraint starts with [[constraint]].",
        r"=\s*[^\"'\[{]*[A-Za-z][^\"']*$": "Formulas, names and numbers with units go in quotes.",
    }
    hint = next((hint for pattern, hint in hints.items() if re.search(pattern, line[:200])), "")
    return f" The line is {line!r:.100}. {hint}".rstrip()


def build_problem(
    document: dict[str, Any], folder: str | os.PathLike[str], loaded: dict[str, Any] | None = None
) -> Problem:
    """The problem that a document describes. The document is left as it is.

    Calls that share one `loaded`, empty at first, read each data file once.
    """
    _refuse_strays(section(document, "the problem file", TOP_KEYS))
    if kind := kind_in(document):
        return module_of(kind, "files").build_problem(document, Path(folder), loaded)
    for budget in document.keys() & {"activity", "mobility"}:
        raise InputError(f"{budget} goes with [states], which is missing. In a continuum, give diffusion.")
    section(document, "the problem file", TOP_KEYS, _REQUIRED)
    return Problem(**arguments_in(document, PartReader(units_in(document), Path(folder), loaded)))


def units_in(document: dict[str, Any]) -> Units:
    return Units(document.get("units"), document.get("kT"), document.get("temperature"))


def arguments_in(document: dict[str, Any], reader: PartReader) -> dict[str, Any]:
    """The arguments of `Problem` that the document gives, but for its kind of control."""
    section(document, "the problem file", TOP_KEYS, ["duration"])
    listed = document.get("constraint", [])
    if not isinstance(listed, list):
        raise InputError("constraint: start each one with [[constraint]], in double brackets.")
    arguments = {key: document[key] for key in _PASSED_ON if key in document}
    if "domain" in document:
        arguments["domain"] = reader.domain(document["domain"])
    if "initial" in document:
        arguments["initial"] = reader.law(document["initial"], "initial")
    if "cost" in document:
        arguments["cost"] = reader.cost(document["cost"])
    constraints = []
    for number, entry in enumerate(listed, 1):
        with within(f"constraint {number}: "):
            constraints.append(reader.constraint(entry))
    return {**arguments, "constraints": constraints}


def _refuse_strays(document: dict[str, Any]) -> None:
    """In TOML a key belongs to the last heading above it, which is easy to forget."""
    for heading, content in document.items():
        for part in content if isinstance(content, list) else [content]:
            for key in _PASSED_ON:
                if isinstance(part, dict) and key in part:
                    raise InputError(
                        f"{heading}.{key}: move {key} to the top of the file, above all headings."
                    )
