"""The shared (coupling) constraints that tie units together, and their multipliers.

Units meet only through *totals*: in each period, the power injected at each bus, the loss, the
spinning reserve, the emission, and the awards toward each reserve requirement. A *meter* is one
more total of power, over any group of units. A shared constraint is a named block of rows over
those totals,

    matrix · totals ≥ demand   (or = demand),

so no unit knows a constraint, and no constraint knows a unit. In turn, multipliers reach the units
only as a price on each total: `matrixᵀ · duals`.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple
from weakref import WeakSet

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridclear.market.case import Flags, Floats, Ints
from gridclear.v1.result_pb2 import BindingLine


class Totals(NamedTuple):
    """The totals, or their prices. `power` is shaped (period, node): buses, then meters."""

    power: Floats
    loss: Floats
    reserve: Floats
    emission: Floats
    awards: Floats  # by period and requirement

    def flat(self) -> Floats:
        return np.concatenate([part.ravel() for part in self])


class Layout(NamedTuple):
    """Where each total stands in `Totals.flat`."""

    periods: int
    buses: int
    meters: int
    requirements: int

    @property
    def nodes(self) -> int:
        return self.buses + self.meters

    @property
    def size(self) -> int:
        return self.periods * (self.nodes + 3 + self.requirements)

    @property
    def at_buses(self) -> Ints:
        """The power totals that are no meter's."""
        return self.power(np.arange(self.periods)[:, None], np.arange(self.buses)).ravel()

    def power(self, t: Ints, node: ArrayLike) -> Ints:
        return t * self.nodes + np.asarray(node, np.int64)

    def loss(self, t: Ints) -> Ints:
        return self.periods * self.nodes + t

    def reserve(self, t: Ints) -> Ints:
        return self.loss(t) + self.periods

    def emission(self, t: Ints) -> Ints:
        return self.reserve(t) + self.periods

    def awards(self, t: Ints, requirement: Ints) -> Ints:
        return self.periods * (self.nodes + 3) + t * self.requirements + requirement

    def split(self, flat: Floats) -> Totals:
        periods = self.periods
        first, end = periods * self.nodes, periods * (self.nodes + 3)
        loss, reserve, emission = flat[first:end].reshape(3, periods)
        awards = flat[end:].reshape(periods, self.requirements)
        return Totals(flat[:first].reshape(periods, self.nodes), loss, reserve, emission, awards)


class Rows(NamedTuple):
    """`matrix · totals ≥ demand`. `period` is -1 for a row over the whole horizon."""

    matrix: sparse.csr_array
    demand: Floats
    period: Ints

    @staticmethod
    def stacked(parts: Iterable["Rows"]) -> "Rows":
        matrices, demands, periods = zip(*parts, strict=True)
        matrix = sparse.csr_array(sparse.vstack(matrices, format="csr"))
        return Rows(matrix, np.concatenate(demands), np.concatenate(periods))

    def first(self, count: int) -> "Rows":
        return Rows(self.matrix[:count], self.demand[:count], self.period[:count])


@dataclass(eq=False)
class Constraint:
    """One named block of rows."""

    # Whether it has too many rows to write. It then starts empty, and overrides `violated_rows`.
    lazy: ClassVar[bool] = False
    name: str
    rows: Rows
    equality: bool = False
    # Of each unit by which a row falls short. Where rows differ in it, all have a finite one.
    violation_price: float | Floats = np.inf
    violation_weight: float = 1.0  # turns a shortfall into the MW that tolerances are stated in
    feature: str = ""  # how a method that cannot take it names it
    # The sets that it is the last of: the variants of one problem share its lazy rows.
    holders: "WeakSet[Shared]" = field(default_factory=WeakSet, init=False, repr=False)

    def violated_rows(self, totals: Totals, loading_limit: float) -> Rows | None:
        """Lazy rows that the totals violate, if limits are cut to this fraction of them."""
        return None

    def lazy_violation_mw(self, totals: Totals) -> float:
        """The worst violation among the lazy rows, whether or not they have been added."""
        return 0.0

    def binding(self, duals: Floats) -> list[BindingLine]:
        """The line limits among its rows that have a price."""
        return []

    def truncate(self, count: int) -> None:
        """Goes back to the first rows."""
        self.rows = self.rows.first(count)


class Shared:
    """A problem's shared constraints. A lazy one goes last, so that duals keep their places."""

    def __init__(self, layout: Layout, constraints: Iterable[Constraint]) -> None:
        self.layout = layout
        blocks = sorted(constraints, key=lambda block: block.lazy)
        self.constraints = {block.name: block for block in blocks}
        if len(self.constraints) < len(blocks) or any(block.lazy for block in blocks[:-1]):
            names = [block.name for block in blocks]
            raise ValueError(f"the constraints {names} need a name each, and only one may be lazy")
        self._last = blocks[-1]
        self._last.holders.add(self)
        self._gather()

    def _gather(self) -> None:
        blocks = self.constraints.values()
        self.matrix, self.demand, self.period = Rows.stacked(block.rows for block in blocks)
        self._by_total = self.matrix.T  # in a small case, turning it costs more than using it
        counts = [len(block.rows.demand) for block in blocks]
        ends = np.cumsum(counts).tolist()
        self._slices = {
            name: slice(end - count, end)
            for name, count, end in zip(self.constraints, counts, ends, strict=True)
        }
        self.equality = np.repeat([block.equality for block in blocks], counts)
        self.violation_price = np.concatenate(
            [np.zeros(len(block.rows.demand)) + block.violation_price for block in blocks]
        )
        self.violation_weight = np.repeat([block.violation_weight for block in blocks], counts)
        self.lowest_dual = np.where(self.equality, -np.inf, 0.0)

    def __len__(self) -> int:
        return len(self.demand)

    def __contains__(self, name: str) -> bool:
        return name in self.constraints

    @property
    def has_lazy_rows(self) -> bool:
        return self._last.lazy

    @property
    def soft(self) -> list[str]:
        """The constraints that may be violated, at a price."""
        blocks = self.constraints.values()
        return [block.name for block in blocks if np.all(block.violation_price < np.inf)]

    def rows_of(self, name: str) -> slice:
        """Where a constraint's rows and duals stand; nowhere if the problem has none."""
        return self._slices.get(name, slice(0, 0))

    def without(self, *names: str) -> "Shared":
        kept = (block for name, block in self.constraints.items() if name not in names)
        return Shared(self.layout, kept)

    def padded(self, duals: Floats | Flags) -> Floats:
        """Duals from before lazy rows were added, with 0 for those."""
        return np.append(duals, np.zeros(len(self) - len(duals)))

    def prices(self, duals: Floats | Flags) -> Totals:
        return self.layout.split(self._by_total @ self.padded(duals))

    def binding(self, duals: Floats) -> list[BindingLine]:
        return self._last.binding(self.padded(duals)[self.rows_of(self._last.name)])

    def shortfall(self, totals: Totals) -> Floats:
        return np.asarray(self.demand - self.matrix @ totals.flat())

    def penalty_and_violation(self, totals: Totals) -> tuple[float, float]:
        """What the priced shortfalls cost, and the worst of the others."""
        shortfall = self.shortfall(totals)
        soft = self.violation_price < np.inf
        violations = np.where(self.equality, np.abs(shortfall), shortfall) * self.violation_weight
        worst = max(float(violations[~soft].max(initial=0.0)), self._last.lazy_violation_mw(totals))
        return float(self.violation_price[soft] @ np.maximum(shortfall[soft], 0.0)), worst

    def separate(self, totals: Totals, loading_limit: float = 1.0) -> bool:
        """Adds the lazy rows that the totals violate, or come near. Says if there were any."""
        more = self._last.violated_rows(totals, loading_limit)
        if more is not None:
            self._last.rows = Rows.stacked([self._last.rows, more])
            for holder in list(self._last.holders):
                holder._gather()
        return more is not None

    def truncate(self, count: int) -> None:
        """Goes back to so many rows in all, as if the later ones had never been added."""
        if count < len(self):
            self._last.truncate(count - self._slices[self._last.name].start)
            for holder in list(self._last.holders):
                holder._gather()
