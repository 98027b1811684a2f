"""The kinds of control other than a whole potential, and how the rest of the package finds them.

A kind is a package of its own. It has a subclass of `Kind`, which the user passes to `Problem`, and two
modules, which are imported only when a problem of that kind turns up:

    files       build_problem(document, folder, loaded), problem_state(problem), and
                problem_from_state(document, arrays), as in `kantoropt.files`
    solution    SOLUTION, a subclass of `Solution`
"""

from __future__ import annotations

import importlib
from abc import ABC, abstractmethod
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from kantoropt.errors import InputError
from kantoropt.model.units import Units

if TYPE_CHECKING:
    from kantoropt.model.problem import Problem

# For each package, its argument of `Problem`. That is also its key in a problem file and in the stored form.
KINDS = {"knobs": "control", "states": "states"}


class Given(NamedTuple):
    """The arguments of `Problem` whose meaning depends on the kind, unchecked. None means left out."""

    initial: Any
    cost: Any
    diffusion: Any
    activity: Any
    mobility: Any
    domain: Any
    axes: Any
    final_family: Any
    units: Units

    def refuse(self, reason: str, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"{name} {reason}")


class Kind(ABC):
    """What the experimenter can change."""

    _name: ClassVar[str]  # in KINDS
    _rtol: ClassVar[float]  # the default

    @abstractmethod
    def _set_up(self, problem: Problem, given: Given) -> None:
        """Check the arguments, and set the problem's `_initial`, `_cost` and `_space`."""


def kind_in(document: Any) -> str | None:
    """The kind that the arguments of a problem, its file or its stored form ask for."""
    given = document if isinstance(document, dict) else {}
    names = [name for name, key in KINDS.items() if given.get(key) is not None]
    if len(names) > 1:
        raise InputError(
            f"A problem has one kind of control. Give {' or '.join(map(KINDS.__getitem__, names))}, not both."
        )
    return names[0] if names else None


def module_of(kind: str, module: str) -> ModuleType:
    return importlib.import_module(f"kantoropt.{kind}.{module}")
