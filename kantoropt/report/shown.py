"""What the reports need of a solution."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from kantoropt.bounds.bracket import Evidence
    from kantoropt.canonical.task import Task
    from kantoropt.model.problem import Problem
    from kantoropt.numerics.arrays import Array
    from kantoropt.protocol.final import Final
    from kantoropt.protocol.protocol import Protocol as DrivingProtocol


class Summarised(Protocol):
    """Any kind of control."""

    _problem: Problem
    _summary: dict[str, Any]

    def _scales(self) -> tuple[float, list[Array]]: ...

    def _page(self) -> Any: ...


class Shown(Summarised, Protocol):
    """Control of the whole potential."""

    _evidence: Evidence

    @property
    def _task(self) -> Task: ...

    @property
    def final(self) -> Final: ...

    @property
    def protocol(self) -> DrivingProtocol: ...
