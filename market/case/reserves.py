"""A case's reserve products, with their offers and requirements, as columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridclear.market.case.columns import Flags, Floats, Ints, ReadOnly, column, series_rows
from gridclear.v1 import case_pb2 as pb

DEFAULT_SUSTAIN_MINUTES = 60.0


@dataclass(frozen=True, eq=False)
class Steps(ReadOnly):
    """Lists of priced blocks. List k owns the rows `start[k]:start[k + 1]`."""

    start: Ints
    blocks: Floats  # (block, [from_mw, mw, price])

    @classmethod
    def of(cls, lists: Sequence[Sequence[pb.Block]]) -> Self:
        rows = []
        for blocks in lists:
            from_mw = 0.0
            for block in blocks:
                rows.append((from_mw, block.mw, block.price))
                from_mw += block.mw
        start = np.array([0, *map(len, lists)], np.int64).cumsum()
        return cls(start, np.array(rows, dtype=float).reshape(-1, 3))

    @property
    def total_mw(self) -> Floats:
        owner = np.repeat(np.arange(len(self.start) - 1), np.diff(self.start))
        return np.bincount(owner, self.blocks[:, 1], len(self.start) - 1).astype(float)

    def __getitem__(self, k: int) -> Floats:
        return self.blocks[self.start[k] : self.start[k + 1]]


@dataclass(frozen=True, eq=False)
class Reserves(ReadOnly):
    """An *award* is a unit and a product that have an offer in some period.

    Units are numbered like accounts: the generators, the customers, and then the storage units.
    """

    product_ids: tuple[str, ...]
    down: Flags
    response_minutes: Floats  # infinite if it is not set
    sustain_minutes: Floats
    offline: Flags
    unit: Ints  # of each award
    product: Ints
    offer_at: Ints  # (award, period); -1 where there is no offer
    offers: Steps
    requirement_ids: tuple[str, ...]
    required_mw: Floats  # (requirement, period)
    counts: Flags  # (requirement, award): whether the one counts toward the other
    demand_curves: Steps

    @classmethod
    def from_message(cls, case: pb.Case, buses: Mapping[str, int], unit_bus: Ints) -> Self:
        units: list[pb.Generator | pb.Customer | pb.Storage] = [*case.generators, *case.customers]
        units += case.storages
        unit_row = {unit.id: i for i, unit in enumerate(units)}
        product_row = {product.id: p for p, product in enumerate(case.reserve_products)}
        pairs = [(unit_row[o.unit], product_row[o.product]) for o in case.reserve_offers]
        award_row = {pair: k for k, pair in enumerate(dict.fromkeys(pairs))}
        unit, product = np.array(list(award_row), np.int64).reshape(-1, 2).T
        offer_at = np.full((len(award_row), case.periods), -1)
        for k, (pair, offer) in enumerate(zip(pairs, case.reserve_offers, strict=True)):
            offer_at[award_row[pair], [period - 1 for period in offer.periods] or slice(None)] = k
        requirements = case.reserve_requirements
        counts = np.zeros((len(requirements), len(award_row)), dtype=bool)
        for r, requirement in enumerate(requirements):
            counts[r] = np.isin(product, [product_row[name] for name in requirement.products])
            if requirement.buses:
                counts[r] &= np.isin(unit_bus[unit], [buses[name] for name in requirement.buses])
        products = case.reserve_products
        return cls(
            product_ids=tuple(product_row),
            down=column(products, "down") > 0,
            response_minutes=column(products, "response_minutes", math.inf),
            sustain_minutes=column(products, "sustain_minutes", DEFAULT_SUSTAIN_MINUTES),
            offline=column(products, "offline") > 0,
            unit=unit,
            product=product,
            offer_at=offer_at,
            offers=Steps.of([offer.blocks for offer in case.reserve_offers]),
            requirement_ids=tuple(requirement.id for requirement in requirements),
            required_mw=series_rows(requirements, "mw", case.periods),
            counts=counts,
            demand_curves=Steps.of([requirement.shortage_blocks for requirement in requirements]),
        )

    def award_prices(self, requirement_prices: Floats) -> Floats:
        """By award and period, for prices by requirement and period."""
        return np.asarray(self.counts.T @ requirement_prices)
