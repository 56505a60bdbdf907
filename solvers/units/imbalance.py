"""Unserved and surplus energy, as units without ramps that offer at the case's prices for them."""

from typing import Self

import numpy as np

from gridclear.market.audit import sheddable_mw
from gridclear.market.case import Case
from gridclear.solvers.model.packer import Packer
from gridclear.solvers.units.running import Running

# In a tie they come after every order and every store.
_RELUCTANCE = 20.0


class Imbalance(Running):
    @classmethod
    def pack(cls, case: Case, packer: Packer) -> Self | None:
        none = np.zeros(case.periods)
        sides = []
        if case.shortage_price is not None:
            sides.append((none, sheddable_mw(case), none + case.shortage_price))
        if case.surplus_price is not None:
            offered_mw = np.append(case.book.max_mw, 0.0)[case.book.order_at].sum(axis=0)
            most_mw = 2 * offered_mw + np.abs(case.load_mw) + abs(case.losses.b00) + 1
            sides.append((-most_mw, none, none - abs(case.surplus_price)))
        if not sides and not packer.ids:
            sides.append((none, none, none))  # a schedule needs one column
        if not sides:
            return None
        order_at = packer.add_orders(*np.transpose(sides, (1, 2, 0))[..., None])
        columns, _, units = packer.add_units([""] * len(sides), order_at)
        units["reluctance"] = _RELUCTANCE
        return cls(columns)
