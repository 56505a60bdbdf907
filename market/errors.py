"""The ways in which a case can fail: it is malformed, it has no schedule, or time runs out."""

from collections.abc import Iterable
from typing import NamedTuple, Self

from gridclear.v1.result_pb2 import Infeasibility

_SHOWN = 20


class Fault(NamedTuple):
    """One flaw in the input. `path` is a field path, or a file, sheet, row and column."""

    path: str
    message: str

    def __str__(self) -> str:
        return f"{self.path}: {self.message}" if self.path else self.message


def _listing(lines: list[str]) -> str:
    more = [f"... and {len(lines) - _SHOWN} more"] if len(lines) > _SHOWN else []
    return "\n".join(lines[:_SHOWN] + more)


class InvalidInputError(ValueError):
    """The input is malformed; `faults` holds every flaw that was found."""

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = tuple(faults)
        super().__init__(self.faults)

    @classmethod
    def at(cls, path: str, message: str) -> Self:
        """The error for a single fault."""
        return cls([Fault(path, message)])

    def __str__(self) -> str:
        return _listing([str(fault) for fault in self.faults])


class InfeasibleError(Exception):
    """There is no schedule to return; `report` says why, and whether that is proven."""

    def __init__(self, report: Infeasibility) -> None:
        self.report = report
        super().__init__(report)

    def __str__(self) -> str:
        verdict = (
            "The market is proven infeasible."
            if self.report.proven
            else "No feasible schedule was found, though one may exist."
        )
        return _listing([verdict, *(obstacle.message for obstacle in self.report.obstacles)])


class TimeLimitError(Exception):
    """A strict time limit came before any feasible schedule. It says nothing of the market."""

    @classmethod
    def after(cls, seconds: float) -> Self:
        return cls(
            f"There is no schedule yet at the strict time limit of {seconds:g} s. "
            "The market may well have one: allow more time."
        )
