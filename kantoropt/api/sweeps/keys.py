"""The key of `--vary`, as a place in a problem file."""

import re
from typing import Any

from kantoropt.errors import InputError, suggestion
from kantoropt.files.problem_file import TOP_KEYS
from kantoropt.files.problem_parts import QUANTITIES, SENSES

Place = tuple[str | int, ...]  # keys, and positions from 0


def locate(key: str, document: dict[str, Any]) -> Place:
    """The document must describe a valid problem. Only the last part of the key may be new to it."""
    words = re.sub(r"\[(\w+)\]", r".\1", re.sub(r"^constraints?_?(\d+)", r"constraint.\1", key)).split(".")
    if words[0] in ("constraint", "constraints"):
        place, words = _in_constraint(words[1:], document)
    elif words[0] in (*QUANTITIES, *SENSES):
        place, words = _in_constraint(words, document)
    elif words[0] in TOP_KEYS:
        place = ()
    else:
        known = [*TOP_KEYS, *(entry["quantity"] for entry in document.get("constraint", []))]
        raise InputError(f"a problem file has no key {words[0]!r:.60}. {suggestion(words[0], known)}")
    part: Any = document
    for step in place:
        part = part[step]
    for count, word in enumerate(words, 1):
        if isinstance(part, list):
            position = _position(word, len(part), "entries")
            place, part = (*place, position), part[position]
        elif not isinstance(part, dict):
            raise InputError(f"the file has one value before {word!r:.60}, with no parts. Vary it whole.")
        elif word in part or count == len(words) or not place:
            place, part = (*place, word), part.get(word, {})
        else:
            raise InputError(f"the file has no {word!r:.60} there. {suggestion(word, part) if part else ''}")
    return place


def _position(word: str, count: int, things: str) -> int:
    if not re.fullmatch(r"[0-9]{1,6}", word) or not 1 <= int(word) <= count:
        raise InputError(f"{things} are numbered from 1 to {count}, so there is no {word!r:.60}.")
    return int(word) - 1


def _in_constraint(words: list[str], document: dict[str, Any]) -> tuple[Place, list[str]]:
    """The one constraint that the words pick, by number, quantity or sense, and the words left over."""
    listed = document.get("constraint", [])
    if not listed:
        raise InputError("the problem has no constraint.")
    senses = [next(sense for sense in SENSES if sense in entry) for entry in listed]
    fitting = list(range(len(listed)))
    if words and words[0].isdecimal():
        fitting, words = [_position(words[0], len(listed), "constraints")], words[1:]
    if words and words[0] in QUANTITIES:
        fitting, words = [k for k in fitting if listed[k]["quantity"] == words[0]], words[1:]
    if words and words[0] in SENSES:
        fitting = [k for k in fitting if senses[k] == words[0]]
    if len(fitting) != 1:
        choices = [f"constraint.{k + 1}.{senses[k]} ({listed[k]['quantity']})" for k in range(len(listed))]
        fault = "it fits several constraints" if fitting else "it fits no constraint"
        raise InputError(f"{fault}. Choose from: {', '.join(choices)}.")
    return ("constraint", fitting[0]), words or [senses[fitting[0]]]


def put(document: dict[str, Any], place: Place, value: Any) -> None:
    part: Any = document
    for step in place[:-1]:
        part = part.setdefault(step, {}) if isinstance(part, dict) else part[step]
    part[place[-1]] = value
