"""The reserve products of a problem, behind the interface that the rest of the solver knows."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from gridclear.market.case import Case, Flags, Floats, Ints, spans
from gridclear.solvers.lp.program import Program
from gridclear.solvers.model.arrays import Arrays
from gridclear.solvers.model.builder import ModelBuilder
from gridclear.solvers.model.grid import by_id
from gridclear.solvers.model.kind import Kind
from gridclear.solvers.model.ladders import OFFLINE, Ladders
from gridclear.solvers.model.problem import Problem
from gridclear.solvers.model.products import Awards, Products
from gridclear.solvers.model.shared import Layout, Totals
from gridclear.solvers.reserves.allocation import Allocation
from gridclear.solvers.reserves.greedy import ladders_of
from gridclear.solvers.reserves.offers import Offers, pack_offers, unit_columns
from gridclear.solvers.reserves.rows import limit_mw, write_awards
from gridclear.solvers.reserves.storage import StorageWithReserve
from gridclear.solvers.units.committable import Committable
from gridclear.solvers.units.storage import Storage


def with_products(case: Case, problem: Problem) -> Problem:
    reserves = case.reserves
    count = len(reserves.product_ids)
    units = problem.shape[1]
    awards = (
        np.argsort(by_id(reserves.product_ids))[reserves.product],
        unit_columns(problem)[reserves.unit],
    )
    requirement, k = np.nonzero(reserves.counts[problem.grid.requirements])
    places = (awards[0] * units + awards[1])[k], requirement
    counts = sparse.csr_array((np.ones(len(k)), places), (count * units, len(reserves.counts)))
    rest = np.zeros(units, np.int64)
    was_on = np.zeros(units, dtype=bool)
    storage = None
    for kind in problem.kinds:
        if isinstance(kind, Committable):
            rest[kind.units], was_on[kind.units] = (
                kind.fleet.rules["rest"],
                kind.fleet.rules["was_on"],
            )
        elif isinstance(kind, Storage):
            storage = kind
    offers = pack_offers(case, problem)
    holds = np.zeros(problem.shape, dtype=bool)
    holds.ravel()[offers.blocks["unit_period"]] = True
    products = OfferedProducts(
        count, offers, counts, awards, problem.shared.layout, rest, was_on, storage
    )
    return replace(problem, products=products, holds_products=holds)


@dataclass(frozen=True, eq=False)
class OfferedProducts(Products):
    count: int
    offers: Offers
    counts: sparse.csr_array  # by product and unit together, and by requirement
    case_awards: tuple[Ints, Ints]  # the product and the unit of each award of the case
    layout: Layout
    rest: Ints  # by unit, as in `RULES`
    was_on: Flags
    storage: Storage | None
    _latest: dict[tuple[object, ...], Awards] = field(default_factory=dict, init=False)

    @cached_property
    def _places(self) -> tuple[Ints, Ints, Ints]:
        """Each block's product, period and unit."""
        t, unit = np.divmod(self.offers.blocks["unit_period"], len(self.rest))
        return self.offers.blocks["product"], t, unit

    @cached_property
    def _to_totals(self) -> sparse.csc_array:
        """What each MW of each block adds to the totals."""
        product, t, unit = self._places
        own, requirement = self.requirements_of(product, unit)
        spinning = np.flatnonzero(self.offers.blocks["spinning"])
        totals = np.append(
            self.layout.awards(t[own], requirement), self.layout.reserve(t[spinning])
        )
        entries = np.append(np.ones(len(own)), -np.ones(len(spinning)))
        places = totals, np.append(own, spinning)
        return sparse.csc_array((entries, places), (self.layout.size, len(t)))

    def _available(self, problem: Arrays, undecided: Flags | bool = False) -> Flags:
        """The blocks that the problem's commitment allows, and all of the `undecided` units."""
        blocks = self.offers.blocks
        on = problem.order_at != problem.off_order
        t = np.arange(len(on))[:, None]
        last_on = np.maximum.accumulate(np.where(on, t, np.where(self.was_on, -1, -np.inf)))
        may_be_off = (t - last_on > self.rest) | undecided
        own = self._places[1:]
        return np.asarray(np.where(blocks["side"] == OFFLINE, may_be_off[own], on[own]))

    def write(self, builder: ModelBuilder) -> None:
        chosen = self._available(builder.problem, builder.on_columns >= 0)
        columns = write_awards(self.offers, chosen, self.rest, builder)
        entries = self._to_totals[:, chosen].tocoo()
        builder.put(entries.row, columns[entries.col], entries.data)

    def best_awards(self, problem: Arrays, mw: Floats, *, shares_ties: bool = False) -> Awards:
        key = mw.tobytes(), problem.order_at.tobytes(), *problem.shared.constraints, shares_ties
        if (awards := self._latest.get(key)) is None:
            chosen = self._available(problem)
            award_mw = np.zeros((self.count, *mw.shape))
            block_mw = self._allocation(problem, mw, chosen).solve(shares_ties=shares_ties)
            np.add.at(award_mw, tuple(place[chosen] for place in self._places), block_mw)
            awards = self.valued(problem, award_mw)
            self._latest.clear()
            self._latest[key] = awards
        return awards

    def _allocation(self, problem: Arrays, mw: Floats, chosen: Flags) -> Allocation:
        blocks, limits, weights = self.offers
        soc = np.zeros(mw.shape)
        if self.storage:
            soc[:, self.storage.units] = self.storage.soc(mw)
        room_mw = limit_mw(limits, problem) - limits["power"] * mw.ravel()[limits["unit_period"]]
        room_mw -= limits["soc"] * soc.ravel()[limits["soc_at"]]
        blocks = blocks[chosen]
        own = Program(
            blocks["price"],
            0 * blocks["mw"],
            blocks["mw"],
            sparse.csc_array(weights[:, chosen]),
            np.full(len(limits), -np.inf),
            room_mw.clip(0.0),
        )
        shared = problem.shared
        matrix = sparse.csr_array(shared.matrix @ self._to_totals[:, chosen])
        rows = np.diff(matrix.indptr) > 0
        demand = shared.shortfall(problem.totals_of(mw, 0 * mw))
        return Allocation(own, matrix[rows], demand[rows], shared.violation_price[rows])

    def _filled_mw(self, award_mw: Floats) -> Floats:
        """Of each block, on whichever side."""
        blocks = self.offers.blocks
        return np.asarray((award_mw[self._places] - blocks["from_mw"]).clip(0.0, blocks["mw"]))

    def valued(self, problem: Arrays, award_mw: Floats) -> Awards:
        blocks = self.offers.blocks
        mw = self._filled_mw(award_mw) * self._available(problem)
        cost, spinning_mw = np.zeros((2, *problem.shape))
        np.add.at(cost.ravel(), blocks["unit_period"], mw * blocks["price"])
        np.add.at(spinning_mw.ravel(), blocks["unit_period"], mw * blocks["spinning"])
        return Awards(award_mw, cost, spinning_mw)

    def requirements_of(self, product: Ints, unit: Ints) -> tuple[Ints, Ints]:
        own, entry = spans(self.counts.indptr.astype(np.int64), product * len(self.rest) + unit)
        return own, self.counts.indices[entry].astype(np.int64)

    def totals(self, award_mw: Floats) -> Floats:
        return np.asarray(award_mw.swapaxes(0, 1).reshape(self.layout.periods, -1) @ self.counts)

    def prices(self, prices: Totals) -> Floats:
        by_unit = self.counts @ prices.awards.T
        return np.asarray(by_unit.reshape(self.count, len(self.rest), -1).swapaxes(1, 2))

    def ladders(self, prices: Totals) -> Ladders:
        blocks = self.offers.blocks
        margins = self._to_totals.T @ prices.flat() - blocks["price"]
        return ladders_of(blocks, margins, self.layout.periods * len(self.rest))

    def pricing_kinds(self, problem: Arrays, kinds: tuple[Kind, ...]) -> tuple[Kind, ...]:
        if self.storage is None or self.storage not in kinds:
            return kinds
        storages = self.storage.storages
        holds = problem.holds_products[:, self.storage.units].any(axis=0)
        plain = Storage(storages["unit"][~holds], storages[~holds])
        others = (kind for kind in kinds if kind is not self.storage)
        return (*others, plain, StorageWithReserve.of(problem, storages[holds], self.offers))

    def _with_blocks(self, name: str, values: Floats | float) -> Self:
        blocks = self.offers.blocks.copy()
        blocks[name] = values
        return replace(self, offers=self.offers._replace(blocks=blocks))

    def without_costs(self) -> Self:
        return self._with_blocks("price", 0.0)

    def within(self, award_mw: Floats) -> Self:
        return self._with_blocks("mw", self._filled_mw(award_mw))

    def unpack(self, award_mw: Floats) -> Floats:
        product, unit = self.case_awards
        return award_mw[product, :, unit]

    def pack(self, case_mw: Floats) -> Floats:
        product, unit = self.case_awards
        award_mw = np.zeros((self.count, self.layout.periods, len(self.rest)))
        award_mw[product, :, unit] = case_mw
        return award_mw
