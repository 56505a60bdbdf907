"""The interface of the reserve products, which `reserves/` implements.

A schedule is only power and a commitment. Its awards follow from those, as the cheapest that its
units have room for. Awards are shaped (product, period, unit).
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

from gridclear.market.case import Floats, Ints
from gridclear.solvers.model.arrays import Arrays
from gridclear.solvers.model.builder import ModelBuilder
from gridclear.solvers.model.kind import Kind
from gridclear.solvers.model.ladders import Ladders
from gridclear.solvers.model.shared import Totals


class Awards(NamedTuple):
    """The last two are by period and unit."""

    mw: Floats
    cost: Floats  # hourly
    spinning_mw: Floats  # the spinning reserve that they take up


class Products(ABC):
    """The offers of all units, and the requirements that each award counts toward."""

    count: int

    @abstractmethod
    def write(self, builder: ModelBuilder) -> None:
        """Adds the awards to a program, after the kinds of unit have added their rows."""

    @abstractmethod
    def best_awards(self, problem: Arrays, mw: Floats, *, shares_ties: bool = False) -> Awards:
        """The cheapest awards for a schedule, or those that come nearest to the requirements."""

    @abstractmethod
    def valued(self, problem: Arrays, award_mw: Floats) -> Awards:
        """What some awards cost and take up, under the problem's commitment."""

    @abstractmethod
    def requirements_of(self, product: Ints, unit: Ints) -> tuple[Ints, Ints]:
        """Each position in the arguments, repeated with the requirements that it counts toward."""

    @abstractmethod
    def totals(self, award_mw: Floats) -> Floats:
        """By period and requirement."""

    @abstractmethod
    def prices(self, prices: Totals) -> Floats:
        """What each MW of each award earns."""

    @abstractmethod
    def ladders(self, prices: Totals) -> Ladders:
        """The awards that the units would choose at the prices."""

    @abstractmethod
    def pricing_kinds(self, problem: Arrays, kinds: tuple[Kind, ...]) -> tuple[Kind, ...]:
        """The kinds, with others for the units whose own pricing problem cannot follow ladders."""

    @abstractmethod
    def without_costs(self) -> Self:
        """With every offer at a price of 0."""

    @abstractmethod
    def within(self, award_mw: Floats) -> Self:
        """With each offer cut down to an award."""

    @abstractmethod
    def unpack(self, award_mw: Floats) -> Floats:
        """By the case's award and period."""

    @abstractmethod
    def pack(self, case_mw: Floats) -> Floats:
        """The reverse of `unpack`."""
