"""What a plot or a page needs of a solution."""

from typing import Any, Protocol

from kantoropt.bounds.bracket import Evidence
from kantoropt.canonical.task import Task
from kantoropt.model.problem import Problem
from kantoropt.protocol.final import Final
from kantoropt.protocol.protocol import Protocol as DrivingProtocol


class Shown(Protocol):
    _problem: Problem
    _evidence: Evidence
    _summary: dict[str, Any]

    @property
    def _task(self) -> Task: ...

    @property
    def final(self) -> Final: ...

    @property
    def protocol(self) -> DrivingProtocol: ...
