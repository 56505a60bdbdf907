"""Unserved and surplus energy at each bus, as units that offer at the case's prices for them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from gridclear.market.balance import bus_sheddable_mw
from gridclear.market.case import Case, Floats, Ints
from gridclear.solvers.model.packer import Packer
from gridclear.solvers.units.cut_off import CutOff, cut_off_islands
from gridclear.solvers.units.running import Running

# In a tie they come after every order and every store.
_RELUCTANCE = 20.0


@dataclass(frozen=True, eq=False)
class Imbalance(Running):
    buses: Ints  # each unit's row in the case
    bus_count: int
    cut_off: tuple[CutOff, ...]

    @classmethod
    def pack(cls, case: Case, packer: Packer) -> Self | None:
        grid = packer.grid
        none, every = np.zeros(grid.load_mw.shape), np.arange(len(grid.buses))
        sides: list[
            tuple[Any, Any, Any, Ints]
        ] = []  # each with its limits and price by period and bus, and its buses
        cut_off = cut_off_islands(case, grid, packer.loss_mw)
        if case.shortage_price is not None:
            most_mw = bus_sheddable_mw(case)[grid.buses].T
            for island in cut_off:
                more_mw = island.loss_share * island.most_loss_mw
                most_mw[island.period, grid.place[island.buses]] += more_mw
            sides.append((none, most_mw, none + case.shortage_price, every[most_mw.any(axis=0)]))
        if case.surplus_price is not None:
            offered_mw = np.append(case.book.max_mw, 0.0)[case.book.order_at].sum(axis=0)
            offered_mw += case.stores.discharge_mw.sum(axis=0)
            most_mw = none + (2 * offered_mw + np.abs(grid.load_mw).sum(axis=1) + 1)[:, None]
            sides.append((-most_mw, none, none - abs(case.surplus_price), every))
        if not packer.ids and not any(len(side[-1]) for side in sides):
            sides.append((none, none, none, every[:1]))  # a schedule needs one column
        if not any(len(side[-1]) for side in sides):
            return None
        lo, hi, price = (np.hstack([side[k][:, side[-1]] for side in sides]) for k in range(3))
        buses = np.concatenate([side[-1] for side in sides])
        order_at = packer.add_orders(lo[..., None], hi[..., None], price[..., None])
        columns, _, units = packer.add_units([""] * len(buses), order_at)
        units["bus"], units["reluctance"] = buses, _RELUCTANCE
        return cls(columns, grid.buses[buses], len(every), cut_off)

    def decisions(self, mw: Floats) -> dict[str, Floats]:
        own_mw = mw[:, self.units].T
        unserved_mw, surplus_mw = np.zeros((2, self.bus_count, len(mw)))
        np.add.at(unserved_mw, self.buses, np.maximum(own_mw, 0.0))
        np.add.at(surplus_mw, self.buses, np.maximum(-own_mw, 0.0))
        both_mw = np.minimum(unserved_mw, surplus_mw)
        unserved_mw -= both_mw
        for island in self.cut_off:
            island.spread(unserved_mw)
        return {"unserved_mw": unserved_mw, "surplus_mw": surplus_mw - both_mw}
