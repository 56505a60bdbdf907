"""What every kind of unit answers: its rows in a program, its best path, and if one is allowed.

A unit is a column of the schedule, and a *cell* is one unit in one period. Its limits and costs
are in the `Problem`. A kind adds what ties one unit's cells together through time.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from gridclear.market.case import Case, Flags, Floats, Ints
from gridclear.v1.result_pb2 import Obstacle

if TYPE_CHECKING:
    from gridclear.solvers.model.jit import Kernel
    from gridclear.solvers.model.packer import Packer
    from gridclear.solvers.model.paths import Market
    from gridclear.solvers.model.problem import Problem
    from gridclear.solvers.model.sketch import Sketch


@dataclass(frozen=True, eq=False)
class Kind(ABC):
    """The units of one kind. Schedules that it is given hold all units of the problem."""

    units: slice | Ints
    # How a method that cannot take this kind names it; empty if every method can.
    feature: ClassVar[str] = ""

    @abstractmethod
    def write_rows(self, sketch: "Sketch") -> None:
        """Adds its own rows and columns to a program."""

    @abstractmethod
    def best_paths(self, market: "Market", units: Ints, paths: Floats, floors: Floats) -> int:
        """Fills in some units' cheapest paths and a floor under each. Returns the work done."""

    @abstractmethod
    def miss_mw(self, problem: "Problem", mw: Floats) -> float:
        """By how much a schedule breaks its rules."""

    @classmethod
    @abstractmethod
    def pack(cls, case: Case, packer: "Packer") -> Self | None:
        """Adds the case's units of this kind to the problem; None if there are none."""

    @staticmethod
    @abstractmethod
    def kernels() -> tuple["Kernel", ...]:
        """The compiled code that `best_paths` runs."""

    def obstacles(self, problem: "Problem") -> Iterator[Obstacle]:
        """Why some of its units have no path, whatever the others do, beyond crossed limits."""
        return iter(())

    def without_costs(self) -> Self:
        """Without those that it holds itself."""
        return self

    def decisions(self, mw: Floats) -> dict[str, Floats]:
        """Its fields of the market's `Dispatch`, if it has no account of its own."""
        return {}

    def rejoins(self, problem: "Problem", reference: Floats, paths: Floats) -> Flags:
        """Where a unit may pass from one of two paths to the other, by period and own unit."""
        joins = np.zeros(problem.cells[:, self.units].shape, dtype=bool)
        joins[0] = True
        return joins
